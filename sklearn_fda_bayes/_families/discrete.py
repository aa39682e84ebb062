"""Families for classes and counts."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special
from sklearn.metrics import accuracy_score

from .._common import Array, listing, warn
from .._data import cells
from .._data.table import Table
from .._data.targets import read_vector
from .._priors import Prior
from .._saving import saved
from .base import Family, Parameters, log_rate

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


@saved
class Bernoulli(Family):
    name = "bernoulli"
    code = 2
    ratio_name = "odds ratio"
    support = (0, 1)
    can_separate = True

    def read(self, y: Any, table: Table, strata: Array | None = None) -> Array:
        column = read_vector(y, table)
        if self.classes is None:
            self.classes = self._learn_classes(column)
        return cells.level_codes(column, self.classes.tolist()).astype(float)

    @staticmethod
    def _learn_classes(column: pd.Series) -> Array:
        numeric = cells.is_numeric(column)
        fractional = numeric and (cells.as_finite_numbers(column) % 1 != 0).any()
        levels = cells.learn_levels(column)
        if len(levels) > 2:
            kind = "Unknown label type: continuous" if fractional else "Its type is multiclass"
            raise ValueError(
                f"Only binary classification is supported, but y has {len(levels)} values: "
                f"{listing(levels)}. {kind}. Recode y to two classes, or choose another family; "
                "give successes and failures as two rows with sample_weight."
            )
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        if declared and levels != sorted(levels):
            levels = sorted(levels)
            warn(
                f"As in scikit-learn, the classes are sorted, so this models the chance of "
                f"{levels[-1]!r}. To model {levels[0]!r}, pass y == {levels[0]!r}."
            )
        return np.array(levels, dtype=None if numeric or column.dtype != object else object)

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
        if variance is None:
            return special.expit(eta)
        parts = (
            weight * special.ndtr(eta / np.sqrt(scale**2 + variance))
            for scale, weight in _normal_mixture()
        )
        return np.where(variance > 0, sum(parts), special.expit(eta))

    def draw(
        self, eta: Array, parameters: Parameters, rng: np.random.Generator, strata: Array | None
    ) -> Array:
        return (rng.random(eta.shape) < special.expit(eta)).astype(float)

    def decide(self, prediction: Array) -> Array:
        assert self.classes is not None
        return self.classes[(prediction > 0.5).astype(int)]

    def score(
        self, y: Any, table: Table, strata: Array | None, prediction: Array, weights: Array
    ) -> float:
        labels = read_vector(y, table).tolist(), self.decide(prediction).tolist()
        return accuracy_score(*labels, sample_weight=weights)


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
