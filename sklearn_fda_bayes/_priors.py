"""The priors, stated for a standardised design."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from scipy import special

from ._common import Array, listing

_PAPER_SHAPE = _PAPER_RATE = 0.001
_LARGEST_ORDER = 3.5  # of smoothness
_BY_SCALE = ("penalty", "log_frequency", "variance_share")  # the fields of a Block that are dicts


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


def smoothness(log_scale: Array) -> Array:
    """The order of smoothness ν, from the entry that `Scales.add_order` gave it."""
    return _LARGEST_ORDER * special.expit(2 * log_scale)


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

    def add_order(self) -> int:
        """Append an order of smoothness, and return its position.

        Its prior is uniform. It is sampled like a scale s, with s² / (1 + s²) as its share of the
        largest order.
        """
        self.terms.append((2.0, 2.0, 1.0, 0.0))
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
    With none, the precision is `fixed`. A `dense` block is factorised afresh as the scales move.

    `log_frequency` and `variance_share` map the position of an order of smoothness to what
    stan_models/functions/curve_prior.stan needs of each coefficient. Both are zero where that order
    does not apply.
    """

    width: int
    penalty: dict[int, Array | float] = field(default_factory=dict)
    fixed: Array | float = 0.0
    dense: bool = False
    log_frequency: dict[int, Array | float] = field(default_factory=dict)
    variance_share: dict[int, Array | float] = field(default_factory=dict)

    @property
    def can_rotate(self) -> bool:
        """Whether it is made diagonal beforehand. Its coefficients must then have one prior."""
        return not self.dense and not any(map(np.ndim, self.penalty.values()))


class CoefficientPrior:
    """Independent normal priors on blocks of coefficients, the penalised ones first."""

    def __init__(self, blocks: list[Block], n_scales: int) -> None:
        self.blocks = [block for block in blocks if block.width]
        self.edges = np.cumsum([0] + [block.width for block in self.blocks])
        self.fixed = np.zeros(self.edges[-1])
        self.penalty, self.log_frequency, self.variance_share = (
            np.zeros((self.edges[-1], n_scales)) for _ in range(3)
        )
        for block, first, last in zip(self.blocks, self.edges, self.edges[1:], strict=False):
            self.fixed[first:last] = block.fixed
            for name in _BY_SCALE:
                for scale, values in getattr(block, name).items():
                    getattr(self, name)[first:last, scale] = values
        self.penalised: Array = np.asarray(self.penalty.any(axis=1))
        self.orders = np.flatnonzero(self.variance_share.any(axis=0))

    def as_block(self, which: Array, *, dense: bool) -> Block:
        """Some of the penalised coefficients, in the order given, as one block."""
        penalty, log_frequency, variance_share = (
            dict(enumerate(getattr(self, name)[which].T)) for name in _BY_SCALE
        )
        return Block(len(which), penalty, 0.0, dense, log_frequency, variance_share)

    def precision(self, log_scale: Array) -> Array:
        precision = self.fixed + np.exp(-2 * log_scale) @ self.penalty.T
        for order in self.orders:
            inside = self.log_frequency[:, order] > 0
            nu = smoothness(log_scale[..., order, None])
            decay = np.exp(-2 * nu * self.log_frequency[inside, order])
            precision[..., inside] *= decay @ self.variance_share[inside, order, None] / decay
        return precision

    def smoothness_data(self, which: Array) -> dict[str, Any]:
        """The data of `smoothness_factor` in Stan, for these coefficients."""
        cells = np.ix_(which, self.orders)
        return {
            "n_orders": len(self.orders),
            "order_scale": self.orders + 1,
            "largest_order": _LARGEST_ORDER,
            "log_frequency": self.log_frequency[cells],
            "in_curve": 1.0 * (self.log_frequency[cells] > 0),
            "variance_share": self.variance_share[cells].T,
        }

    def log_normaliser(self, precision: Array) -> Array:
        return 0.5 * np.log(precision[..., self.penalised]).sum(axis=-1)
