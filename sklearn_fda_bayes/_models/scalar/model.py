"""A scalar or survival model: from subjects to draws in the user's units."""

import numpy as np

from ..._common import MAX_COEFFICIENTS, Array, check_size, listing, totals, warn
from ..._data.replicates import warn_if_constant_within_groups
from ..._families.base import Family
from ..._priors import Block, Prior
from ..samplers.regression import Drawn, Regression
from ..terms.base import Setting
from ..terms.formula import Formula
from ..terms.spread import mean_squares
from ..terms.subjects import Subjects
from .design import standardise
from .draws import GroupDraws, ScalarDraws

# With no more groups than this, their s.d. is poorly known and their mean trades off against the
# intercept. They then sample better as columns of X than as the regression's tail.
_FEW_GROUPS = 30
# A baseline hazard needs those columns to be centred as well, and gains by it for more groups.
_FEW_GROUPS_WITH_A_BASELINE = 100


class ScalarModel:
    """Subjects and outcomes, standardised. Every weight must be positive.

    If `has_tail`, the largest factor of more than `_FEW_GROUPS` groups is kept out of the design
    matrix X, as the regression's "tail", whose cost is linear in the number of groups. Every other
    factor gets dummy columns at the start of X.
    """

    def __init__(
        self,
        formula: Formula,
        subjects: Subjects,
        y: Array,
        weights: Array,
        family: Family,
        prior: Prior,
        squares: Array | None = None,
        has_tail: bool = True,
    ) -> None:
        if len(y) < 2:
            raise ValueError("A regression needs at least two rows; got 1 sample.")
        family.learn(y, weights, subjects.offset, prior)
        self.formula, self.subjects, self.y, self.weights = formula, subjects, y, weights
        self.family, self.prior, self.scales = family, prior, prior.scales()
        features = subjects.features
        self.mean = np.average(features, axis=0, weights=weights)
        guarded = family.can_separate and prior.guards_separation
        setting = Setting(prior, self.scales, family.unit, guarded)
        self.design = standardise(
            formula,
            features,
            weights,
            setting,
            centre=np.average(features, axis=0, weights=family.centring_weights(y, weights)),
            squares=mean_squares(features, weights) if squares is None else squares,
            strata=subjects.stratum_codes,
            has_intercept=family.has_intercept,
        )
        self.group_priors = []
        for term, factor in zip(formula.grouped, subjects.factors, strict=True):
            warn_if_constant_within_groups(y, factor.groups)
            if family.information_power and factor.n_groups == len(y) and weights.max() <= 1:
                warn(
                    f"Each group of {term.name!r} has one row, so its effect cannot be told from "
                    "the noise. Leave that column out."
                )
            squares = mean_squares(factor.features, weights)
            self.group_priors.append(term.prior(factor.features, squares, setting))
        self._place_factors(has_tail)

    def _place_factors(self, has_tail: bool) -> None:
        """Set `in_tail`, the tail's factor or None, and `starts`, each other's place in theta."""
        factors = self.subjects.factors
        few = _FEW_GROUPS if self.family.has_intercept else _FEW_GROUPS_WITH_A_BASELINE
        sizes = [factor.size * (has_tail and factor.n_groups > few) for factor in factors]
        self.in_tail = int(np.argmax(sizes)) if any(sizes) else None
        self.starts: dict[int, int] = {}
        blocks: list[Block] = []
        for position, (factor, own) in enumerate(zip(factors, self.group_priors, strict=True)):
            if position != self.in_tail:
                self.starts[position] = sum(block.width for block in blocks)
                blocks += [Block(factor.n_groups, {scale: 1.0}) for scale in own.scales.values()]
        width = sum(block.width for block in blocks) * self.family.n_predictors
        names = listing(self.formula.grouped[position].name for position in self.starts)
        remedy = "Leave out a factor or its slopes, or fit fewer groups."
        if width > MAX_COEFFICIENTS:
            raise ValueError(
                f"The groups of {names} have {width:,} effects; the limit is {MAX_COEFFICIENTS:,}, "
                f"apart from the largest factor of a model with observed curves. {remedy}"
            )
        check_size(width * len(self.y), f"The design of the groups of {names}", remedy)
        self.design.make_room(blocks)
        # An intercept can make up for the groups' mean effect by a shift. A baseline hazard would
        # have to be rescaled, along a curved ridge that defeats both the mode search and NUTS. So
        # there the groups' columns are centred within each stratum.
        strata = self.subjects.stratum_codes
        self.group_centre = np.zeros((strata.max() + 1, width))
        if width and not self.family.has_intercept:
            weights = self.family.centring_weights(self.y, self.weights)[:, None]
            columns = self.matrix(self.subjects.features)[:, :width]
            self.group_centre = totals(weights * columns, strata) / totals(weights, strata)

    def matrix(self, features: Array) -> Array:
        """The regression's X, for the training rows with these features."""
        X = self.design.matrix(features)
        for position, start in self.starts.items():
            factor = self.subjects.factors[position]
            columns = (
                np.arange(start, start + factor.size, factor.n_groups) + factor.groups[:, None]
            )
            np.put_along_axis(X, columns, factor.features, axis=1)
        X[:, : self.group_centre.shape[1]] -= self.group_centre[self.subjects.stratum_codes]
        return X

    def regression(self) -> Regression:
        """Call this once, after every other scale has been added."""
        family, design, tail = self.family, self.design, self.in_tail
        family.add_scales(self.scales, self.prior, self.weights.sum())
        return Regression(
            family,
            self.prior,
            family.standardise(self.y),
            self.weights,
            self.matrix(self.subjects.features),
            (self.subjects.offset + family.level) / family.unit,
            design.blocks,
            self.scales,
            design.limit,
            None if tail is None else self.subjects.factors[tail],
            [] if tail is None else [*self.group_priors[tail].scales.values()],
        )

    def in_user_units(self, regression: Regression, drawn: Drawn) -> ScalarDraws:
        family, design, unit = self.family, self.design, self.family.unit
        theta = drawn.theta[:, : regression.n_linear]
        coefficients = unit * theta @ design.to_features.T
        # η at the mean subject. A family with no intercept takes it into its own parameters.
        level = family.level + unit * theta @ design.intercept
        level += coefficients @ (self.mean - design.centre)
        mean_offset = np.average(self.subjects.offset, weights=self.weights)
        intercept = level if family.has_intercept else np.full(len(level), -mean_offset)
        of_groups = theta[:, : self.group_centre.shape[1]] @ self.group_centre.T
        moved = (level - intercept)[:, None] - of_groups
        parameters = family.in_user_units(
            regression.parameters(drawn.theta, drawn.log_scale), moved
        )
        values = self.scales.in_user_units(drawn.log_scale, unit)
        scales = [
            {name: values[:, position] for name, position in own.scales.items()}
            for own in design.priors + self.group_priors
        ]
        groups = []
        for position, factor in enumerate(self.subjects.factors):
            effects = drawn.theta[:, self.starts.get(position, regression.n_head) :][
                :, : factor.size
            ]
            sd = values[:, [*self.group_priors[position].scales.values()]]
            groups.append(GroupDraws(unit * effects.reshape(len(sd), -1, factor.n_groups), sd))
        return ScalarDraws(self.mean, intercept, coefficients, parameters, scales, groups)
