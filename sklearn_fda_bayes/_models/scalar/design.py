"""Standardising features, so that no prior depends on units."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ..._common import Array, listing, warn
from ..._families.base import Family
from ..._priors import Block, CoefficientPrior, Prior, Scales
from ..._splines.penalised import Spline
from .curve_prior import default_curve_prior, paper_curve_prior

_LARGEST_DENSE_BLOCK = 60
# The soft limit on the s.d. that the curves add to the linear predictor, per unit of curve_scale.
_LARGEST_EFFECT = 5.0


def mean_squares(features: Array, weights: Array) -> Array:
    """The variance of each column, and zero where it is only rounding."""
    mean = np.average(features, axis=0, weights=weights)
    variance = np.average((features - mean) ** 2, axis=0, weights=weights)
    return np.where(variance > 1e-24 * mean**2, variance, 0)


def _check_varies(squares: Array, name: str) -> None:
    if not squares.any():
        raise ValueError(f"Curve {name!r} is the same in every row, so it can explain nothing.")


def block_scaling(spline: Spline, squares: Array, name: str) -> Array:
    """Multipliers that give the Xr block, and the Xf block, a mean squared row norm of one.

    `squares` is the mean square of each column. A block that the curves leave constant (Xf, when
    they all have the same integral) gets zero: the data say nothing about its functions.
    """
    comparable = squares / spline.mean_squares()
    _check_varies(squares, name)
    scaling = np.zeros(spline.size)
    for part in (slice(spline.rank), slice(spline.rank, None)):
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
    curve_scales: list[dict[str, int]]  # the positions of each curve's scales, by name
    limit: Array  # the prior also has the factor exp(−|limit @ theta|² / 2)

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


def _effect_limit(curve_columns: Array, weights: Array, largest_sd: float) -> Array:
    """A matrix whose product with theta has the length sd(curve_columns @ theta) / largest_sd."""
    centred = curve_columns - np.average(curve_columns, axis=0, weights=weights)
    root = np.linalg.qr(centred * np.sqrt(weights / weights.sum())[:, None], mode="r")
    return np.asarray(root) / largest_sd


def _contrast_squares(scalars: Array, squares: Array) -> Array:
    """The variances, but for a column of two values the square of their difference.

    The s.d. of a rare category's dummy is tiny, and would make the prior of its effect enormous.
    """
    low, high = scalars.min(axis=0), scalars.max(axis=0)
    two_valued = ((scalars == low) | (scalars == high)).all(axis=0) & (squares > 0)
    return np.where(two_valued, (high - low) ** 2, squares)


def standardise(
    features: Array,
    weights: Array,
    *,
    splines: dict[str, Spline],
    scalar_names: list[str],
    family: Family,
    prior: Prior,
    scales: Scales,
    centre: Array,
    squares: Array | None,
    strata: Array | None,
) -> Design:
    """Order the coefficients as curves' penalised ones, then the fixed, and add their scales."""
    squares = mean_squares(features, weights) if squares is None else squares
    scaling = scalar_scaling(squares) * prior.scalar_scale
    names = [f"{name} (line)" for name, spline in splines.items() for _ in range(spline.size)]
    names += scalar_names
    in_curves: list[int] = []
    curve_priors, start = [], 0
    for name, spline in splines.items():
        own_squares = squares[start : start + spline.size]
        _check_varies(own_squares, name)
        if not prior.paper:
            curve_prior = default_curve_prior(spline, own_squares, prior, scales)
        elif spline.rank:
            curve_prior = paper_curve_prior(spline, own_squares, family.unit, scales)
        else:
            raise ValueError(f"Curve {name!r} has too few points for prior='paper' to smooth it.")
        curve_priors.append(curve_prior)
        in_curves += range(start, start + curve_prior.block.width)
        scaling[start : start + curve_prior.block.width] = curve_prior.scaling
        start += spline.size
    guarded = family.can_separate and not prior.paper
    if guarded:
        contrasts = _contrast_squares(features[:, start:], squares[start:])
        scaling[start:] = scalar_scaling(contrasts) * prior.scalar_scale

    fixed = [j for j in range(len(scaling)) if j not in in_curves]
    # Each stratum has an intercept, so only what varies within strata can be estimated.
    within = features[:, fixed]
    for code in [] if strata is None else np.unique(strata):
        within[strata == code] -= within[strata == code].mean(axis=0)
    check_collinearity(within, squares[fixed], [names[j] for j in fixed], prior)

    # The coefficients that the prior lets move η least come first, as `Regression.whitening` needs.
    together = CoefficientPrior([curve.block for curve in curve_priors], len(scales))
    influence = (squares * scaling**2)[in_curves] / together.precision(np.zeros(len(scales)))
    order = np.argsort(influence, kind="stable")
    penalised = [in_curves[j] for j in order]
    blocks = [
        together.as_block(order, dense=True),
        Block(len(fixed) + family.has_intercept, fixed=0.0 if prior.paper else 1.0),
    ]
    to_features = np.diag(scaling)[:, penalised + fixed]
    to_features = np.pad(to_features, ((0, 0), (0, int(family.has_intercept))))
    intercept = np.zeros(to_features.shape[1])
    intercept[len(scaling) :] = prior.intercept_scale
    limit = np.empty((0, len(intercept)))
    if guarded and splines:
        largest_sd = _LARGEST_EFFECT * prior.curve_scale
        limit = _effect_limit(features[:, :start], weights, largest_sd) @ to_features[:start]
    curve_scales = [curve.scales for curve in curve_priors]
    return Design(centre, to_features, intercept, blocks, curve_scales, limit)
