"""The priors, stated for a standardised design."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ._common import Array, listing

_PAPER_SHAPE = _PAPER_RATE = 0.001


@dataclass(frozen=True)
class Prior:
    """The user's choice. Scales are in units of the linear predictor, for a standardised y."""

    paper: bool = False
    curve_scale: float = 1.0
    scalar_scale: float = 5.0
    intercept_scale: float = 10.0
    dispersion_scale: float = 1.0
    group_scale: float = 1.0
    baseline_concentration: float = 1.0


def read_prior(prior: Any) -> Prior:
    if isinstance(prior, str) and prior in ("default", "paper"):
        return Prior(paper=prior == "paper")
    names = [item.name for item in fields(Prior)][1:]
    if not isinstance(prior, Mapping) or not set(prior) <= set(names):
        raise ValueError(
            f"prior must be 'default', 'paper' or a dict with keys among {listing(names)}; "
            f"got {prior!r}."
        )
    for name, value in prior.items():
        if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
            raise ValueError(f"prior[{name!r}] must be a positive number; got {value!r}.")
    return Prior(**prior)


@dataclass
class Scales:
    """The scale parameters of a model, in order, each with a prior on its logarithm."""

    paper: bool
    terms: list[tuple[float, float, float, float]] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.terms)

    def add(self, width: float, *, unit: float | None = 1.0, wall: float = 0.0) -> int:
        """Append a half-Cauchy(width) scale s, and return its position.

        The paper's prior is instead inverse-gamma on (unit · s)²; a `unit` of None opts out.
        `wall` adds exp(−wall / s²), which keeps the noise of an exact fit away from zero.
        """
        if self.paper and unit is not None:
            self.terms.append((-2 * _PAPER_SHAPE, 0.0, 1.0, _PAPER_RATE / unit**2 + wall))
        else:
            self.terms.append((1.0, 1.0, width, wall))
        return len(self.terms) - 1

    def _columns(self) -> Array:
        return np.reshape(self.terms, (-1, 4)).T

    def log_density(self, log_scale: Array) -> Array:
        power, heavy, width, rate = self._columns()
        variance = np.exp(2 * log_scale)
        terms = power * log_scale - heavy * np.log1p(variance / width**2) - rate / variance
        return terms.sum(axis=-1)

    def stan_data(self, centre: Array, spread: Array) -> dict[str, Any]:
        names = ("scale_power", "scale_heavy", "scale_width", "scale_rate")
        priors = dict(zip(names, self._columns(), strict=True))
        return {"S": len(self), "scale_centre": centre, "scale_spread": spread, **priors}


@dataclass
class Block:
    """Coefficients that are whitened together.

    `penalty` maps a scale's position to each coefficient's precision per unit of 1/scale².
    With none, the precision is `fixed`. Unless `dense`, all coefficients have the same prior.
    """

    width: int
    penalty: dict[int, Array | float] = field(default_factory=dict)
    fixed: Array | float = 0.0
    dense: bool = False


class CoefficientPrior:
    """Independent normal priors on blocks of coefficients, the penalised ones first."""

    def __init__(self, blocks: list[Block], n_scales: int) -> None:
        self.blocks = [block for block in blocks if block.width]
        self.edges = np.cumsum([0] + [block.width for block in self.blocks])
        self.fixed = np.zeros(self.edges[-1])
        self.penalty = np.zeros((self.edges[-1], n_scales))
        for block, first, last in zip(self.blocks, self.edges, self.edges[1:], strict=False):
            self.fixed[first:last] = block.fixed
            for scale, weights in block.penalty.items():
                self.penalty[first:last, scale] = weights
        self.penalised: Array = np.asarray(self.penalty.any(axis=1))

    def precision(self, log_scale: Array) -> Array:
        return self.fixed + np.exp(-2 * log_scale) @ self.penalty.T

    def log_normaliser(self, precision: Array) -> Array:
        return 0.5 * np.log(precision[..., self.penalised]).sum(axis=-1)
