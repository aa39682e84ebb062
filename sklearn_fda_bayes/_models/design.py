"""Standardising features, so that no prior depends on units."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from .._common import Array, listing, warn
from .._priors import Block, Prior, Scales
from .._splines.smooth import Smooth

_LARGEST_DENSE_BLOCK = 60
_MANY_ROWS = 2000  # beside whose likelihood a Cholesky factor costs little


def mean_squares(features: Array, weights: Array) -> Array:
    """The variance of each column, and zero where it is only rounding."""
    mean = np.average(features, axis=0, weights=weights)
    variance = np.average((features - mean) ** 2, axis=0, weights=weights)
    return np.where(variance > 1e-24 * mean**2, variance, 0)


def block_scaling(smooth: Smooth, squares: Array, name: str) -> Array:
    """Multipliers that give the Xr block, and the Xf block, a mean squared row norm of one.

    `squares` is the mean square of each column. A block that the curves leave constant (Xf, when
    they all have the same integral) gets zero: the data say nothing about its functions.
    """
    comparable = squares / smooth.mean_squares()
    if not comparable.any():
        raise ValueError(f"Curve {name!r} is the same in every row, so it can explain nothing.")
    scaling = np.zeros(smooth.size)
    for part in (slice(smooth.rank), slice(smooth.rank, None)):
        if comparable[part].sum() > 1e-18 * comparable.sum():
            scaling[part] = squares[part].sum() ** -0.5
    return scaling


def scalar_scaling(squares: Array) -> Array:
    return np.where(squares > 0, squares, 1) ** -0.5


def check_collinearity(features: Array, squares: Array, names: list[str], prior: Prior) -> None:
    """Name the covariates whose effects the data cannot tell apart."""
    if not names:
        return
    standard = (features - features.mean(axis=0)) * np.where(
        squares > 0, scalar_scaling(squares), 0
    )
    values, vectors = linalg.eigh(standard.T @ standard / len(standard))
    involved = (vectors[:, values < 1e-10] ** 2).sum(axis=1) > 1e-8
    if not involved.any():
        return
    culprits = listing(dict.fromkeys(np.array(names)[involved]), 12)
    problem = (
        f"Covariates {culprits} are constant or collinear, so the data "
        f"cannot separate their effects."
    )
    if prior.paper:
        raise ValueError(f"{problem} Drop the redundant ones, or use prior='default'.")
    warn(f"{problem} Their intervals come from the prior; drop the redundant ones.")


@dataclass
class Design:
    """Coefficients on the features are `to_features @ theta`, in units of the standardised y."""

    centre: Array
    to_features: Array
    intercept: Array  # the intercept column's row, in theta's order
    blocks: list[Block]
    tau_scales: list[int]
    null_scales: list[int]  # of each curve's Xf, unless the prior leaves it flat

    def matrix(self, features: Array) -> Array:
        return (features - self.centre) @ self.to_features + self.intercept


def factorised_together(blocks: list[Block]) -> list[Block]:
    """Merge the penalised blocks, if they are small, where they may be all but collinear."""
    penalised = [block for block in blocks if block.penalty]
    width = sum(block.width for block in penalised)
    if len(penalised) < 2 or width > _LARGEST_DENSE_BLOCK:
        return blocks
    penalty: dict[int, Any] = defaultdict(lambda: np.zeros(width))
    first = 0
    for block in penalised:
        for scale, weights in block.penalty.items():
            penalty[scale][first : first + block.width] = weights
        first += block.width
    return [Block(width, dict(penalty), dense=True), *blocks[len(penalised) :]]


def standardise(
    features: Array,
    weights: Array,
    *,
    smooths: dict[str, Smooth],
    scalar_names: list[str],
    prior: Prior,
    scales: Scales,
    centre: Array,
    unit: float,
    has_intercept: bool,
    squares: Array | None,
    strata: Array | None,
) -> Design:
    """Order the coefficients as curves' penalised ones, then the fixed, and add their scales."""
    squares = mean_squares(features, weights) if squares is None else squares
    scaling = scalar_scaling(squares) * prior.scalar_scale
    names = [f"{name} (line)" for name, smooth in smooths.items() for _ in range(smooth.size)]
    names += scalar_names
    penalised: list[int] = []
    blocks, tau_scales, null_scales, start = [], [], [], 0
    for name, smooth in smooths.items():
        columns = slice(start, start + smooth.size)
        multipliers = block_scaling(smooth, squares[columns], name)
        # The paper's prior leaves Xf flat, and is on σ_b = τ · ratio.
        width = smooth.rank if prior.paper else smooth.size
        ratio = multipliers[0] / smooth.mgcv_scale() if width and prior.paper else 0
        scaling[start : start + width] = multipliers[:width]
        if not width:
            raise ValueError(f"Curve {name!r} has too few points for prior='paper' to smooth it.")
        tau_scales.append(scales.add(prior.curve_scale, unit=unit * (ratio or 1)))
        if not prior.paper:
            # Xf goes first: its few coefficients fix their scale poorly, and whiten best alone.
            null_scales.append(scales.add(prior.curve_scale))
            blocks.append(Block(width - smooth.rank, {null_scales[-1]: 1.0}))
            penalised += range(start + smooth.rank, start + width)
        blocks.append(Block(smooth.rank, {tau_scales[-1]: 1.0}))
        penalised += range(start, start + smooth.rank)
        start += smooth.size
    fixed = [j for j in range(len(scaling)) if j not in penalised]
    # Each stratum has an intercept, so only what varies within strata can be estimated.
    within = features[:, fixed]
    for code in [] if strata is None else np.unique(strata):
        within[strata == code] -= within[strata == code].mean(axis=0)
    check_collinearity(within, squares[fixed], [names[j] for j in fixed], prior)
    if len(smooths) > 1 or len(features) >= _MANY_ROWS:
        blocks = factorised_together(blocks)
    blocks.append(Block(len(fixed) + has_intercept, fixed=0.0 if prior.paper else 1.0))
    to_features = np.pad(np.diag(scaling)[:, penalised + fixed], ((0, 0), (0, int(has_intercept))))
    intercept = np.zeros(to_features.shape[1])
    intercept[len(scaling) :] = prior.intercept_scale
    return Design(centre, to_features, intercept, blocks, tau_scales, null_scales)
