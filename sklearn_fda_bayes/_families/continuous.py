"""Families for continuous outcomes."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from .._common import Array, warn
from .._data.table import Table
from .._priors import Prior, Scales
from .._saving import saved
from .base import Family, Parameters, log_rate

# y counts as known to this share of its spread, so that an exact fit has a proper posterior.
_RESOLUTION = 1e-5
_FEWEST_TO_TELL = 20  # rows; fewer whole numbers could all be 0 or 1 by chance


@saved
class Gaussian(Family):
    name = "gaussian"
    code = 1
    is_quadratic = True
    information_power: ClassVar[tuple[float, ...]] = (-2,)
    _steepness = 0.0

    def read(self, y: Any, table: Table, strata: Array | None = None) -> Array:
        values = super().read(y, table)
        is_whole = np.asarray(y).dtype.kind in "biu"
        if (
            is_whole
            and len(values) >= _FEWEST_TO_TELL
            and np.array_equal(np.unique(values), (0, 1))
        ):
            warn(
                f"y is a yes-or-no outcome, but family={self.name!r} takes it as a measurement. "
                "Use family='bernoulli', or y.astype(float) if a linear model is meant."
            )
        return values

    def learn(self, y: Array, weights: Array, offset: Array, prior: Prior) -> None:
        values = y - offset
        if np.ptp(values) == 0:
            raise ValueError("y is constant, so there is nothing to explain.")
        self.level, self.unit = self._location_and_scale(values, weights)

    def check_curves(self, curves: Array, row_labels: pd.Index) -> None:
        """Any number will do."""

    def learn_curves(self, curves: Array, row_labels: pd.Index) -> None:
        """The unit is the spread about the mean curve, or the level if few points are shared."""
        counts, sums = (~np.isnan(curves)).sum(axis=0), np.nansum(curves, axis=0)
        self.level = float(sums.sum() / counts.sum())
        is_shared = counts[counts > 0].mean() >= 2
        centre = sums / np.maximum(counts, 1) if is_shared else self.level
        self.unit = float(np.sqrt(np.nanmean((curves - centre) ** 2)))
        if self.unit <= 1e-14 * np.nanmax(np.abs(curves)):
            raise ValueError(
                "The curves in y differ at no shared point, so there is nothing to explain."
            )

    def _location_and_scale(self, values: Array, weights: Array) -> tuple[float, float]:
        mean = np.average(values, weights=weights)
        return float(mean), float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))

    def add_scales(self, scales: Scales, prior: Prior, n: float) -> None:
        scales.add(prior.dispersion_scale, unit=self.unit, wall=n * _RESOLUTION**2 / 2)

    def parameters(self, log_dispersion: Array, own: Array) -> Parameters:
        return {"sigma": np.exp(log_dispersion[:, :1])}

    def in_user_units(self, parameters: Parameters, moved: Array) -> Parameters:
        return parameters | {"sigma": parameters["sigma"] * self.unit}

    def log_density(self, y: Array, eta: Array, parameters: Parameters) -> Array:
        sigma = parameters["sigma"]
        return -0.5 * ((y - eta) / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi))

    def marginal_log_density(
        self, y: Array, eta: Array, variance: Array, parameters: Parameters
    ) -> Array:
        return self.log_density(y, eta, {"sigma": np.sqrt(parameters["sigma"] ** 2 + variance)})

    def derivatives(self, y: Array, eta: Array, parameters: Parameters) -> tuple[Array, Array]:
        curvature = np.broadcast_to(parameters["sigma"] ** -2, eta.shape)
        return (y - eta) * curvature, curvature

    def mean(self, eta: Array, variance: Array | None = None) -> Array:
        return eta

    def draw(
        self, eta: Array, parameters: Parameters, rng: np.random.Generator, strata: Array | None
    ) -> Array:
        return rng.normal(eta, parameters["sigma"])


@saved
class StudentT(Gaussian):
    """ν = 1 + 1 / (s² + 0.001) for a scale s, so the mean exists and s → 0 is the Gaussian."""

    name = "student_t"
    code = 6
    is_quadratic = False
    information_power = (-2, 0)
    # As sigma shrinks, residuals become outliers and stop adding information. Without a limit, an
    # expansion promises an ever better fit, and the search for the mode runs off to sigma = 0.
    largest_information = 3.0
    marginal_log_density = Family.marginal_log_density

    def _location_and_scale(self, values: Array, weights: Array) -> tuple[float, float]:
        low, median, high = np.quantile(
            values, [0.25, 0.5, 0.75], weights=weights, method="inverted_cdf"
        )
        if high == low:
            return super()._location_and_scale(values, weights)
        return float(median), float((high - low) / 1.349)

    def add_scales(self, scales: Scales, prior: Prior, n: float) -> None:
        super().add_scales(scales, prior, n)
        scales.add(0.3, unit=None)  # a prior median of 12 degrees of freedom

    def parameters(self, log_dispersion: Array, own: Array) -> Parameters:
        nu = 1 + 1 / (np.exp(2 * log_dispersion[:, 1:]) + 1e-3)
        return super().parameters(log_dispersion, own) | {"nu": nu}

    def log_density(self, y: Array, eta: Array, parameters: Parameters) -> Array:
        sigma, nu = parameters["sigma"], parameters["nu"]
        constant = -special.betaln(nu / 2, 0.5) - np.log(sigma * np.sqrt(nu))
        return constant - (nu + 1) / 2 * np.log1p(((y - eta) / sigma) ** 2 / nu)

    def derivatives(self, y: Array, eta: Array, parameters: Parameters) -> tuple[Array, Array]:
        sigma, nu = parameters["sigma"], parameters["nu"]
        weight = (nu + 1) / (nu * sigma**2 + (y - eta) ** 2)
        # The observed curvature turns negative at outliers; this has the same expectation.
        return weight * (y - eta), weight * (nu + 1) / (nu + 3)

    def draw(
        self, eta: Array, parameters: Parameters, rng: np.random.Generator, strata: Array | None
    ) -> Array:
        return eta + parameters["sigma"] * rng.standard_t(parameters["nu"], eta.shape)


@saved
class Gamma(Family):
    """The scale is the coefficient of variation, 1 / √shape."""

    name = "gamma"
    code = 5
    ratio_name = "mean ratio"
    support = (0, np.inf)
    has_log_link = True
    information_power = (-2,)

    def check(self, values: Array, column: pd.Series) -> None:
        self.refuse(values <= 0, column, "y to be positive", "Choose another family.")

    def learn(self, y: Array, weights: Array, offset: Array, prior: Prior) -> None:
        self.level = log_rate(y, weights, offset)

    def add_scales(self, scales: Scales, prior: Prior, n: float) -> None:
        scales.add(prior.dispersion_scale, wall=n * (10 * _RESOLUTION) ** 2 / 2)

    def parameters(self, log_dispersion: Array, own: Array) -> Parameters:
        return {"shape": np.exp(-2 * log_dispersion)}

    def log_density(self, y: Array, eta: Array, parameters: Parameters) -> Array:
        shape, log_ratio = parameters["shape"], np.log(y) - eta
        constant = shape * np.log(shape) - special.gammaln(shape)
        return constant + shape * (log_ratio - np.exp(log_ratio)) - np.log(y)

    def derivatives(self, y: Array, eta: Array, parameters: Parameters) -> tuple[Array, Array]:
        curvature = parameters["shape"] * y * np.exp(-eta)
        return curvature - parameters["shape"], curvature

    def draw(
        self, eta: Array, parameters: Parameters, rng: np.random.Generator, strata: Array | None
    ) -> Array:
        return rng.gamma(parameters["shape"], np.exp(eta) / parameters["shape"])
