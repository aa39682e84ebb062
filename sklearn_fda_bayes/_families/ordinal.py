"""Ordered classes, with proportional odds."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._common import Array, listing, warn
from .._data import cells
from .._draws import Variable
from .._priors import Prior
from .._saving import saved
from .base import OwnExpansion, Parameters
from .classifier import ManyClasses, in_sorted_order, many_levels
from .discrete import mean_logistic
from .softplus import SoftplusFamily

_FALSE_ALARMS = 0.01  # at most this share of fits with the right order are warned all the same


@saved
class Ordinal(ManyClasses, SoftplusFamily):
    """A row's rank is the number of cutpoints below η + logistic noise.

    The cutpoints have a mean of zero, since η has an intercept, and the family's own values are
    the gaps between them. `order` lists the positions in `classes`, from the lowest rank up.
    """

    name = "ordinal"
    code = 8
    ratio_name = "odds ratio"
    fits_any_classes = False

    def learn_levels(self, column: pd.Series) -> list[Any]:
        levels = many_levels(column)
        if not (cells.is_numeric(column) or getattr(column.dtype, "ordered", False)):
            raise ValueError(
                f"family='ordinal' needs classes with an order, but y has the unordered labels "
                f"{listing(levels)}. Pass numbers, or pd.Categorical(y, categories=[lowest, ..., "
                "highest], ordered=True). If they have no order, use family='categorical'."
            )
        classes = in_sorted_order(levels)
        self.order = np.array([classes.index(level) for level in levels])
        return classes

    def encode(self, y: Array) -> Array:
        """The ranks, from zero."""
        return np.argsort(self.order)[y.astype(int)]

    def learn(self, y: Array, weights: Array, offset: Array, prior: Prior) -> None:
        cutpoints = _marginal_cutpoints(self.class_weights(y, weights, prior)[self.order])
        self.level = float(-cutpoints.mean() - np.average(offset, weights=weights))

    @property
    def _to_cutpoints(self) -> Array:
        """The cutpoints are this matrix times the gaps."""
        sums = np.tri(len(self.order) - 1, len(self.order) - 2, -1)
        return sums - sums.mean(axis=0)

    def parameters(self, log_dispersion: Array, own: Array) -> Parameters:
        return {"cutpoints": self.positive(own) @ self._to_cutpoints.T}

    def variables(self, intercept: Array, parameters: Parameters) -> dict[str, Variable]:
        """An intercept for the log odds of reaching each class, from the second up."""
        events = {"threshold": [f"y>={label}" for label in self.classes[self.order[1:]]]}
        return {"intercept": Variable(intercept[:, None] - parameters["cutpoints"], events)}

    # The distribution

    def log_density(self, y: Array, eta: Array, parameters: Parameters) -> Array:
        # expit(upper) − expit(lower) is this product, which loses no precision in the tails.
        ends = _with_ends(parameters["cutpoints"])
        width = np.log(-np.expm1(-np.diff(ends)))[:, y]
        return special.log_expit(ends[:, y + 1] - eta) + special.log_expit(eta - ends[:, y]) + width

    def derivatives(self, y: Array, eta: Array, parameters: Parameters) -> tuple[Array, Array]:
        lower, higher = _chances_beyond(y, eta, parameters["cutpoints"])
        return lower - higher, lower * (1 - lower) + higher * (1 - higher)

    def draw(
        self, eta: Array, parameters: Parameters, rng: np.random.Generator, strata: Array | None
    ) -> Array:
        latent = rng.logistic(eta)
        return self.order[sum(latent > cut[:, None] for cut in parameters["cutpoints"].T)]

    def quantiles(self, outcomes: Array, levels: list[float]) -> Array:
        return self.order[super().quantiles(self.encode(outcomes), levels)]

    def average_prediction(
        self, eta: Array, variance: Array | None, parameters: Parameters
    ) -> Array:
        def tail(sign: int) -> list[Array]:
            cuts = parameters["cutpoints"].T[..., None]
            return [mean_logistic(sign * (eta - cut), variance).mean(axis=0) for cut in cuts]

        none, all_ = np.zeros(eta.shape[1]), np.ones(eta.shape[1])
        below, above = np.array([none, *tail(-1), all_]), np.array([all_, *tail(1), none])
        # Either tail gives the chances, and the smaller one gives them with less rounding error.
        chances = np.where(below[1:] < above[:-1], below[1:] - below[:-1], above[:-1] - above[1:])
        return chances[self.encode(np.arange(len(chances)))].T

    def warn_of_misfit(self, y: Array, weights: Array, eta: Array) -> None:
        """A higher class should have a higher η. This is Dunn's rank test of each pair.

        scikit-learn's wrappers can recode the classes, which only the data then show.
        """
        place = np.unique(eta, return_inverse=True)[1]
        tied = np.bincount(place, weights)
        quantile = (np.cumsum(tied) - tied / 2)[place] / weights.sum()
        totals = self._class_totals(y, weights).clip(min=1e-12)
        means = self._class_totals(y, weights * quantile) / totals
        low, high = np.triu_indices(len(totals), 1)
        z = (means[low] - means[high]) / np.sqrt((1 / totals[low] + 1 / totals[high]) / 12)
        if len(z) * special.ndtr(-z.max()) < _FALSE_ALARMS:
            lower, higher = self.classes[self.order[[low[z.argmax()], high[z.argmax()]]]].tolist()
            warn(
                f"The data contradict the order of y's classes: X puts {higher!r} below {lower!r}. "
                "Check that order. Wrappers such as cross_val_predict recode labels "
                "alphabetically, so give them y.cat.codes. If the classes have no order, use "
                "family='categorical'."
            )

    # The gaps

    def _class_totals(self, y: Array, weights: Array) -> Array:
        return np.bincount(y, weights, len(self.order))

    def _own_from(self, gaps: Array, y: Array, weights: Array) -> Array:
        return self.rescaled(gaps, gaps / np.sqrt(1 + self._class_totals(y, weights)[1:-1]))

    def own_start(self, y: Array, weights: Array) -> Array:
        gaps = np.diff(_marginal_cutpoints(self._class_totals(y, weights)))
        return self._own_from(gaps, y, weights)

    def own_rescale(self, y: Array, weights: Array, eta: Array, own: Array) -> Array:
        return self._own_from(self.positive(own), y, weights)

    def own_log_prior(self, own: Array, prior: Prior) -> Array:
        squares = ((self.positive(own) @ self._to_cutpoints.T) ** 2).sum(axis=1)
        return special.log_expit(own).sum(axis=1) - _cutpoint_precision(prior) * squares / 2

    def own_expansion(
        self, y: Array, weights: Array, eta: Array, own: Array, prior: Prior
    ) -> OwnExpansion:
        gaps, to_cutpoints = self.positive(own), self._to_cutpoints
        lower, higher = _chances_beyond(y, eta, to_cutpoints @ gaps)
        # The prior, and the factor 1 − exp(−gap) of each row in a middle class
        curvature = _cutpoint_precision(prior) * to_cutpoints.T @ to_cutpoints
        totals, odds = self._class_totals(y, weights)[1:-1], np.exp(-gaps) / -np.expm1(-gaps)
        gradient = totals * odds - curvature @ gaps
        curvature += np.diag(totals * odds * (1 + odds))
        # The factors of each row's lower and upper cutpoint
        to_ends, cross = np.pad(to_cutpoints, ((1, 1), (0, 0))), np.zeros((len(y), len(gaps)))
        for sign, chance, to_end in ((-1, lower, to_ends[y]), (1, higher, to_ends[y + 1])):
            bend = (weights * chance * (1 - chance))[:, None] * to_end
            gradient += sign * (weights * chance) @ to_end
            curvature += to_end.T @ bend
            cross -= bend
        return self.through_softplus(own, OwnExpansion(gradient, curvature, cross))

    def stan_data(self, y: Array, weights: Array, prior: Prior) -> dict[str, Any]:
        return super().stan_data(y, weights, prior) | {
            "L": len(self.own_unit),
            "own_unit": self.own_unit,
            "n_cutpoints": len(self.order) - 1,
            "rank": y + 1,
            "rank_weight": self._class_totals(y, weights),
            "cutpoint_precision": _cutpoint_precision(prior),
        }


def _cutpoint_precision(prior: Prior) -> float:
    return prior.fixed_precision / prior.intercept_scale**2


def _marginal_cutpoints(totals: Array) -> Array:
    """Those of a model with no covariates. A class with no weight is given a little."""
    totals = np.where(totals > 0, totals, totals[totals > 0].min() / 2)
    return special.logit(np.cumsum(totals)[:-1] / totals.sum())


def _with_ends(cutpoints: Array) -> Array:
    """Rank r lies between entries r and r + 1 of the last axis."""
    end = np.full((*cutpoints.shape[:-1], 1), np.inf)
    return np.concatenate([-end, cutpoints, end], axis=-1)


def _chances_beyond(y: Array, eta: Array, cutpoints: Array) -> tuple[Array, Array]:
    """Each row's chance of a rank lower than its own, and of a higher one."""
    ends = _with_ends(cutpoints)
    return special.expit(ends[..., y] - eta), special.expit(eta - ends[..., y + 1])
