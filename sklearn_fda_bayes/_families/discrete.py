"""Families for classes and counts."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from .._common import Array, listing, warn
from .._data import cells
from .._priors import Prior
from .._saving import saved
from .base import Family, Parameters, log_rate
from .classifier import Classifier

_LARGEST_RATE = 1e18  # NumPy draws no Poisson count above this


@functools.cache
def _normal_mixture() -> list[tuple[float, float]]:
    """The logistic as a mixture of normals, to 1e-5, so that a normal term adds in closed form."""
    scales, points = np.geomspace(0.8, 4.2, 8), np.linspace(-14, 0, 141)
    truth = special.expit(points)
    weights = optimize.nnls(
        special.ndtr(points[:, None] / scales) / np.sqrt(truth)[:, None], np.sqrt(truth)
    )[0]
    return list(zip(scales, weights / weights.sum(), strict=True))


def mean_logistic(eta: Array, variance: Array | None) -> Array:
    """The mean of expit(η), where η may itself be normal with this variance."""
    if variance is None:
        return special.expit(eta)
    parts = (
        weight * special.ndtr(eta / np.sqrt(scale**2 + variance))
        for scale, weight in _normal_mixture()
    )
    return np.where(variance > 0, sum(parts), special.expit(eta))


@saved
class Bernoulli(Classifier):
    name = "bernoulli"
    code = 2
    ratio_name = "odds ratio"
    support = (0, 1)

    def learn_levels(self, column: pd.Series) -> list[Any]:
        numeric = cells.is_numeric(column)
        fractional = numeric and (cells.as_finite_numbers(column) % 1 != 0).any()
        levels = cells.learn_levels(column)
        if len(levels) > 2:
            kind = "Unknown label type: continuous" if fractional else "Its type is multiclass"
            raise ValueError(
                f"Only binary classification is supported, but y has {len(levels)} values: "
                f"{listing(levels)}. {kind}. Use family='categorical', or family='ordinal' if the "
                "classes have an order. For counts out of a total, give the successes and the "
                "failures as two rows with sample_weight."
            )
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        if declared and levels != sorted(levels):
            levels = sorted(levels)
            warn(
                f"As in scikit-learn, the classes are sorted, so this models the chance of "
                f"{levels[-1]!r}. To model {levels[0]!r}, pass y == {levels[0]!r}."
            )
        return levels

    def check(self, values: Array, column: pd.Series) -> None:
        self.refuse(~np.isin(values, (0, 1)), column, "y to be 0 or 1", "Recode it.")

    def learn(self, y: Array, weights: Array, offset: Array, prior: Prior) -> None:
        if np.ptp(y) == 0:
            raise ValueError("y has only one class; family='bernoulli' needs two.")
        rate = np.average(y, weights=weights)
        self.level = float(special.logit(rate) - np.average(offset, weights=weights))

    def log_density(self, y: Array, eta: Array, parameters: Parameters) -> Array:
        against = (1 - 2 * y) * eta
        return -np.maximum(against, 0) - np.log1p(np.exp(-np.abs(against)))

    def rough_log_likelihood(
        self, y: Array, weights: Array, eta: Array, parameters: Parameters
    ) -> Array:
        against = eta.astype(np.float32) * (1 - 2 * y).astype(np.float32)
        return -(np.log(1 + np.exp(against)) @ weights)

    def derivatives(self, y: Array, eta: Array, parameters: Parameters) -> tuple[Array, Array]:
        chance = special.expit(eta)
        return y - chance, chance * (1 - chance)

    def mean(self, eta: Array, variance: Array | None = None) -> Array:
        return mean_logistic(eta, variance)

    def draw(
        self, eta: Array, parameters: Parameters, rng: np.random.Generator, strata: Array | None
    ) -> Array:
        return (rng.random(eta.shape) < special.expit(eta)).astype(float)

    def average_prediction(
        self, eta: Array, variance: Array | None, parameters: Parameters
    ) -> Array:
        chance = self.mean(eta, variance).mean(axis=0).clip(max=1 - 1e-16)
        return np.column_stack([1 - chance, chance])


@saved
class Poisson(Family):
    name = "poisson"
    code = 3
    ratio_name = "rate ratio"
    support = (0, np.inf)
    has_log_link = True
    can_separate = True

    def check(self, values: Array, column: pd.Series) -> None:
        bad = (values < 0) | (values % 1 != 0)
        remedy = "For rates, give the counts, with the log exposure as offset=."
        self.refuse(bad, column, "y to be a count (a non-negative integer)", remedy)

    def learn(self, y: Array, weights: Array, offset: Array, prior: Prior) -> None:
        if not y.any():
            raise ValueError("Every count in y is zero, so there is nothing to explain.")
        self.level = log_rate(y, weights, offset)

    def log_density(self, y: Array, eta: Array, parameters: Parameters) -> Array:
        return y * eta - np.exp(eta) - special.gammaln(y + 1)

    def derivatives(self, y: Array, eta: Array, parameters: Parameters) -> tuple[Array, Array]:
        rate = np.exp(eta)
        return y - rate, rate

    def draw(
        self, eta: Array, parameters: Parameters, rng: np.random.Generator, strata: Array | None
    ) -> Array:
        return rng.poisson(np.exp(np.minimum(eta, np.log(_LARGEST_RATE)))).astype(float)


@saved
class NegativeBinomial(Poisson):
    """The variance is μ + μ²/φ, with φ = 1 / (s² + 1e-6) for a scale s."""

    name = "negative_binomial"
    code = 4
    information_power = (0,)

    def parameters(self, log_dispersion: Array, own: Array) -> Parameters:
        return {"phi": 1 / (np.exp(2 * log_dispersion) + 1e-6)}

    def log_density(self, y: Array, eta: Array, parameters: Parameters) -> Array:
        phi = parameters["phi"]
        counts, which = np.unique(y, return_inverse=True)
        ways = special.gammaln(counts + phi) - special.gammaln(phi) - special.gammaln(counts + 1)
        return ways[:, which] + y * (eta - np.log(phi)) - (y + phi) * np.log1p(np.exp(eta) / phi)

    def derivatives(self, y: Array, eta: Array, parameters: Parameters) -> tuple[Array, Array]:
        phi = parameters["phi"]
        share = special.expit(eta - np.log(phi))
        return y - (y + phi) * share, (y + phi) * share * (1 - share)

    def draw(
        self, eta: Array, parameters: Parameters, rng: np.random.Generator, strata: Array | None
    ) -> Array:
        frailty = rng.gamma(parameters["phi"], 1 / parameters["phi"], eta.shape)
        return super().draw(eta + np.log(np.maximum(frailty, 1e-300)), parameters, rng, strata)
