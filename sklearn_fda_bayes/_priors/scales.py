"""The parameters that NUTS samples as logarithms: standard deviations and orders of smoothness."""

from typing import Any

import numpy as np
from scipy import special

from .._common import Array

LARGEST_ORDER = 3.5  # of smoothness
_PAPER_SHAPE = _PAPER_RATE = 0.001


def smoothness(log_scale: Array) -> Array:
    """The order of smoothness ν, from the entry that `Scales.add_order` gave it."""
    return LARGEST_ORDER * special.expit(2 * log_scale)


class Scales:
    """A model's scales in order, each with the arguments of `scale_prior` in priors.stan."""

    def __init__(self) -> None:
        self.priors: list[tuple[float, float, float, float]] = []
        self.orders: list[int] = []

    def __len__(self) -> int:
        return len(self.priors)

    def _append(self, power: float, heavy: float, width: float, rate: float) -> int:
        self.priors.append((power, heavy, width, rate))
        return len(self) - 1

    def add(self, width: float, *, unit: float | None = 1.0, wall: float = 0.0) -> int:
        """Append a half-Cauchy(width) scale s, and return its position.

        `unit` · s is in the user's units. `wall` multiplies the prior by exp(−wall / s²), which
        keeps the noise of an exact fit away from zero.
        """
        return self._append(1.0, 1.0, width, wall)

    def add_order(self) -> int:
        """Append an order of smoothness with a uniform prior, and return its position.

        It is sampled like a scale s, with s² / (1 + s²) as its share of the largest order.
        """
        self.orders.append(len(self))
        return self._append(2.0, 2.0, 1.0, 0.0)

    def in_user_units(self, log_scale: Array, unit: float) -> Array:
        values = unit * np.exp(log_scale)
        values[:, self.orders] = smoothness(log_scale[:, self.orders])
        return values

    def _columns(self) -> Array:
        return np.reshape(self.priors, (-1, 4)).T

    @property
    def rates(self) -> Array:
        """Each prior has the factor exp(−rate / s²)."""
        return self._columns()[3]

    def log_density(self, log_scale: Array) -> Array:
        power, heavy, width, rate = self._columns()
        variance = np.exp(2 * log_scale)
        terms = power * log_scale - heavy * np.log1p(variance / width**2) - rate / variance
        return terms.sum(axis=-1)

    def stan_data(self, centre: Array, root: Array) -> dict[str, Any]:
        """Stan samples z, with the log scales at `centre` + `root` @ z."""
        names = ("scale_power", "scale_heavy", "scale_width", "scale_rate")
        priors = dict(zip(names, self._columns(), strict=True))
        return {"S": len(self), "scale_centre": centre, "scale_root": root, **priors}


class InverseGammaScales(Scales):
    """The paper's prior on each variance (unit · s)². A scale with no `unit` stays half-Cauchy."""

    def add(self, width: float, *, unit: float | None = 1.0, wall: float = 0.0) -> int:
        if unit is None:
            return super().add(width, wall=wall)
        return self._append(-2 * _PAPER_SHAPE, 0.0, 1.0, _PAPER_RATE / unit**2 + wall)
