"""What the models need of an outcome family."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.metrics import r2_score

from .._common import Array
from .._data.cells import as_finite_numbers, rows_where
from .._data.table import Table
from .._data.targets import check_not_two_words, read_vector
from .._draws import Variable
from .._priors import Prior, Scales

# A family's parameters by name, with a row per draw. Linear predictors are (draws, subjects).
Parameters = dict[str, Array]

# Nodes x and log-weights for ∫f(x)dx: a trapezoid rule under sinh, which reaches into heavy tails.
_STEPS = np.linspace(-3.3, 3.3, 23)
_NODES, _LOG_WEIGHTS = np.sinh(_STEPS), np.log(np.cosh(_STEPS) * (_STEPS[1] - _STEPS[0]))


@dataclass
class OwnExpansion:
    """Derivatives in a family's own coefficients, prior included. Curvatures are −Hessians."""

    gradient: Array
    curvature: Array
    cross: Array  # with each subject's linear predictor


class Family(ABC):
    """A distribution of y given a linear predictor η.

    While a model is fitted, y and η are divided by `unit`. Dispersion parameters are sampled as
    log scales. A family may also have coefficients of its own, as Cox has its baseline.
    """

    name: ClassVar[str]
    code: ClassVar[int]  # its branch in stan_models/functions/families.stan
    support: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # of the mean
    ratio_name: ClassVar[str | None] = None  # what exp(an effect) is called
    has_log_link: ClassVar[bool] = False
    # Whether the log density is exactly quadratic in η, so that a sampler can integrate η out.
    is_quadratic: ClassVar[bool] = False
    has_intercept: ClassVar[bool] = True  # else its own coefficients set the level
    # Whether the likelihood can keep rising as an effect grows without end, as it does for classes
    # that a curve separates, or for a category with no events.
    can_separate: ClassVar[bool] = False
    # The curvature in η is proportional to each dispersion scale raised to this power.
    information_power: ClassVar[tuple[float, ...]] = ()
    largest_information: ClassVar[float] = np.inf  # relative to that of an expansion

    classes: Array | None = None  # a classifier's labels
    unit = 1.0
    level = 0.0  # a rough intercept, at which its prior is centred

    @property
    def n_predictors(self) -> int:
        """How many linear predictors a row has. It is known once y has been read."""
        return 1

    # Reading y

    def read(self, y: Any, table: Table, strata: Array | None = None) -> Array:
        """y as a plain array, once checked."""
        column = read_vector(y, table)
        check_not_two_words(column, self.name)
        values = as_finite_numbers(column)
        self.check(values, column)
        return values

    def check(self, values: Array, column: pd.Series) -> None:  # noqa: B027
        """Refuse values that the family cannot produce."""

    def refuse(self, bad: Array, column: pd.Series, needs: str, remedy: str) -> None:
        if bad.any():
            raise ValueError(
                f"family={self.name!r} needs {needs}, but y is not in rows "
                f"{rows_where(column, bad)}. {remedy}"
            )

    @abstractmethod
    def learn(self, y: Array, weights: Array, offset: Array, prior: Prior) -> None:
        """Set what depends on the training outcomes, such as `unit` and `level`."""

    def check_curves(self, curves: Array, row_labels: pd.Index) -> None:
        rows, points = np.nonzero(~np.isnan(curves))
        self.check(curves[rows, points], pd.Series(0, index=row_labels[rows]))

    def learn_curves(self, curves: Array, row_labels: pd.Index) -> None:
        """`learn`, where the outcomes are curves with NaN for their gaps."""
        self.check_curves(curves, row_labels)
        values = curves[~np.isnan(curves)]
        self.learn(values, np.ones(len(values)), np.zeros(len(values)), Prior())

    def encode(self, y: Array) -> Any:
        """y in the form that the methods below take. It can be indexed by rows."""
        return y

    def standardise(self, y: Array) -> Any:
        return self.encode(y) if self.unit == 1 else self.encode(y / self.unit)

    def centring_weights(self, y: Array, weights: Array) -> Array:
        """Weights for the mean at which the intercept is least tied to the other coefficients."""
        return weights

    # The distribution

    @abstractmethod
    def log_density(self, y: Any, eta: Array, parameters: Parameters) -> Array: ...

    @abstractmethod
    def derivatives(self, y: Any, eta: Array, parameters: Parameters) -> tuple[Array, Array]:
        """The slope of the log density in η, and a positive curvature."""

    def mean(self, eta: Array, variance: Array | None = None) -> Array:
        """E[y], where η may itself be normal with this variance. The link is the log."""
        return np.exp(eta if variance is None else eta + variance / 2)

    @abstractmethod
    def draw(
        self, eta: Array, parameters: Parameters, rng: np.random.Generator, strata: Array | None
    ) -> Array: ...

    def warn_if_extrapolated(self, largest: Array, strata: Array | None) -> None:  # noqa: B027
        """`largest` is the largest outcome of interest, for each row or for all."""

    def warn_if_unsupported(self, y: Array) -> None:  # noqa: B027
        """Warn of outcomes outside the range that the training data speak for."""

    def warn_of_misfit(self, y: Any, weights: Array, eta: Array) -> None:  # noqa: B027
        """Warn of what the training rows' fitted η shows to be wrong with the family."""

    def rough_log_likelihood(
        self, y: Any, weights: Array, eta: Array, parameters: Parameters
    ) -> Array:
        """The weighted sum, for importance weights. It may use float32, and overwrite `eta`."""
        return self.log_density(y, eta, parameters) @ weights

    def marginal_log_density(
        self, y: Any, eta: Array, variance: Array, parameters: Parameters
    ) -> Array:
        """The log density with a normal term of η integrated out, by adaptive quadrature."""
        spread = np.sqrt(variance)
        mode = np.zeros_like(eta)
        with np.errstate(over="ignore", divide="ignore"):
            for _ in range(50):
                slope, curvature = self.derivatives(y, eta + spread * mode, parameters)
                width = 1 / np.sqrt(1 + variance * curvature)
                step = (spread * slope - mode) * width**2
                mode += step / np.maximum(1, np.abs(step) * spread * self._steepness)
                if np.abs(step / width).max() < 0.1:
                    break
            total = np.full_like(eta, -np.inf)
            for node, log_weight in zip(_NODES, _LOG_WEIGHTS, strict=True):
                latent = mode + width * node
                density = self.log_density(y, eta + spread * latent, parameters)
                total = np.logaddexp(total, density - latent**2 / 2 + log_weight)
        return total + np.log(width / np.sqrt(2 * np.pi))

    _steepness: ClassVar[float] = 1.0  # a Newton step moves η by at most the inverse of this

    # Predictions

    def prediction(self, eta: Array, variance: Array | None) -> Array:
        """What `predict` averages over the draws."""
        return self.mean(eta, variance)

    def average_prediction(
        self, eta: Array, variance: Array | None, parameters: Parameters
    ) -> Array:
        return self.prediction(eta, variance).mean(axis=0)

    def differences(
        self, eta: Array, variance: Array | None, parameters: Parameters
    ) -> dict[str, Array]:
        """Draws of what is predicted for the first of two rows, less that for the second."""
        first, second = self.prediction(eta, variance).T
        return {"difference": first - second}

    def quantiles(self, outcomes: Array, levels: list[float]) -> Array:
        """Of draws of y, shaped (draws, rows)."""
        return np.quantile(outcomes, levels, axis=0, method="inverted_cdf")

    def decide(self, prediction: Array) -> Array:
        """What `predict` returns for that average."""
        return prediction

    def score(
        self, y: Any, table: Table, strata: Array | None, prediction: Array, weights: Array
    ) -> float:
        return r2_score(self.read(y, table), prediction, sample_weight=weights)

    # Parameters

    def variables(self, intercept: Array, parameters: Parameters) -> dict[str, Variable]:
        """The intercept and the family's parameters, under their names in `posterior_`."""
        own = {name: Variable(values[:, 0]) for name, values in parameters.items()}
        return {"intercept": Variable(intercept), **own}

    def effect_names(self, name: str) -> list[str]:
        """What an effect is called in each linear predictor that the results show."""
        return [name]

    def add_scales(self, scales: Scales, prior: Prior, n: float) -> None:
        for _ in self.information_power:
            scales.add(prior.dispersion_scale)

    def parameters(self, log_dispersion: Array, own: Array) -> Parameters:
        return {}

    def in_user_units(self, parameters: Parameters, moved: Array) -> Parameters:
        """The parameters for the user's y, once `moved` (draws, strata) has been taken out of η."""
        return parameters

    def own_start(self, y: Any, weights: Array) -> Array:
        return np.empty(0)

    def own_rescale(self, y: Any, weights: Array, eta: Array, own: Array) -> Array:
        """Move the family's own coefficients to coordinates that suit this fit."""
        return own

    def own_values(self, own: Array) -> tuple[Array, Array, Array]:
        """What the likelihood sees of the own coefficients, and its first two derivatives."""
        return own, np.ones_like(own), np.zeros_like(own)

    def own_log_prior(self, own: Array, prior: Prior) -> Array:
        return np.zeros(len(own))

    def own_expansion(
        self, y: Any, weights: Array, eta: Array, own: Array, prior: Prior
    ) -> OwnExpansion:
        return OwnExpansion(np.empty(0), np.empty((0, 0)), np.empty((len(eta), 0)))

    def stan_data(self, y: Any, weights: Array, prior: Prior) -> dict[str, Any]:
        vectors = (
            "own_unit",
            "rank",
            "rank_weight",
            "baseline_mass",
            "hazard_weight",
            "interval_row",
            "interval_weight",
        )
        matrices = ("in_stratum", "exposure", "hazard", "interval")
        return {
            "family": self.code,
            "N": len(weights),
            "y": y,
            "w": weights,
            "n_dispersion": len(self.information_power),
            "concentration": prior.baseline_concentration,
            "intercept_scale": prior.intercept_scale,
            "cutpoint_precision": 0.0,
            **dict.fromkeys(("L", "n_cutpoints", "n_strata", "n_times", "n_intervals"), 0),
            **{name: [] for name in vectors + matrices},
        }


def log_rate(y: Array, weights: Array, offset: Array) -> float:
    """The intercept that matches the mean of y under a log link."""
    top = offset.max()
    return float(np.log(max(weights @ y, 1e-300) / (weights @ np.exp(offset - top))) - top)
