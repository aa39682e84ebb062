"""Standardising the terms' features, so that no prior depends on units."""

from dataclasses import dataclass

import numpy as np

from ..._common import Array
from ..._priors import Block, CoefficientPrior, TermPrior
from ..terms.base import Setting
from ..terms.formula import Formula
from ..terms.spread import check_collinearity

# The soft limit on the s.d. that the curves and smooths add to η, per unit of curve_scale. It keeps
# their effects finite where they could predict y perfectly.
_LARGEST_EFFECT = 5.0


@dataclass
class Design:
    """The map from theta, the standardised coefficients that are sampled, to the terms' own.

    Coefficients on the features are `to_features @ theta`, in units of the standardised y.
    """

    centre: Array
    to_features: Array
    intercept: Array  # the intercept is `intercept @ theta`
    blocks: list[Block]
    priors: list[TermPrior]
    limit: Array  # the prior also has the factor exp(−|limit @ theta|² / 2)

    def matrix(self, features: Array) -> Array:
        return (features - self.centre) @ self.to_features + self.intercept

    def make_room(self, blocks: list[Block]) -> None:
        """Put groups' effects first in theta. The caller fills in their columns of `matrix`."""
        before = (sum(block.width for block in blocks), 0)
        self.blocks, self.intercept = blocks + self.blocks, np.pad(self.intercept, before)
        self.to_features = np.pad(self.to_features, ((0, 0), before))
        self.limit = np.pad(self.limit, ((0, 0), before))


def _effect_limit(features: Array, weights: Array, largest_sd: float) -> Array:
    """A matrix whose product with b has the length sd(features @ b) / largest_sd."""
    centred = features - np.average(features, axis=0, weights=weights)
    root = np.linalg.qr(centred * np.sqrt(weights / weights.sum())[:, None], mode="r")
    return np.asarray(root) / largest_sd


def standardise(
    formula: Formula,
    features: Array,
    weights: Array,
    setting: Setting,
    *,
    centre: Array,
    squares: Array,
    strata: Array,
    has_intercept: bool,
) -> Design:
    """Scale each feature as its term's prior asks. `squares` is the variance of each feature.

    theta holds the coefficients whose prior s.d. is learnt, then those whose prior is fixed, and
    then the intercept.
    """
    prior, n_features = setting.prior, features.shape[1]
    priors, names = [], []
    scaling, is_penalised = np.empty(n_features), np.zeros(n_features, dtype=bool)
    is_apart = np.zeros(n_features, dtype=bool)
    for term, columns in zip(formula.shared, formula.columns, strict=True):
        priors.append(own := term.prior(features[:, columns], squares[columns], setting))
        scaling[columns] = own.scaling
        is_penalised[columns][: own.block.width] = True
        is_apart[columns][: own.block.width] = own.stands_apart
        names += [term.name + " (line)" * bool(own.block.width)] * len(own.scaling)
    penalised, fixed = np.flatnonzero(is_penalised), np.flatnonzero(~is_penalised)

    # Each stratum has an intercept, so only what varies within strata can be estimated.
    within = features[:, fixed]
    for code in np.unique(strata):
        within[strata == code] -= within[strata == code].mean(axis=0)
    check_collinearity(within, squares[fixed], [names[j] for j in fixed], prior)

    # The coefficients that the prior lets move η least come first, as `Regression.whitening` needs.
    n_scales = len(setting.scales)
    together = CoefficientPrior([own.block for own in priors if not own.stands_apart], n_scales)
    joined = np.flatnonzero(is_penalised & ~is_apart)
    influence = (squares * scaling**2)[joined] / together.precision(np.zeros(n_scales))
    order = np.argsort(influence, kind="stable")
    blocks = [
        together.as_block(order, dense=True),
        *(own.block for own in priors if own.stands_apart),
        Block(len(fixed) + has_intercept, fixed=prior.fixed_precision),
    ]
    to_features = np.diag(scaling)[:, np.r_[joined[order], np.flatnonzero(is_apart), fixed]]
    to_features = np.pad(to_features, ((0, 0), (0, int(has_intercept))))
    intercept = np.zeros(to_features.shape[1])
    intercept[n_features:] = prior.intercept_scale
    limit = np.empty((0, len(intercept)))
    if setting.guards_separation and len(penalised):
        largest_sd = _LARGEST_EFFECT * prior.curve_scale
        limit = _effect_limit(features[:, penalised], weights, largest_sd) @ to_features[penalised]
    return Design(centre, to_features, intercept, blocks, priors, limit)
