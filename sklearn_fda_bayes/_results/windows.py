"""The integral of a coefficient function over a window."""

import numbers
from typing import Any

import numpy as np

from .._common import Array, warn
from .._data.grids import as_positions
from .._draws import Function
from .._splines.bases import gauss_nodes
from .._splines.penalised import Spline

_MOST_HOURS = 48


def _integrals(spline: Spline, start: float, end: float) -> Array:
    """The exact integral of each spline function. A cyclic window can pass the period's end."""
    grid, knots = spline.grid, spline.basis.knots
    if grid.cyclic:
        end += grid.length * (end < start)
        turns = (start - knots[0]) // grid.length + np.arange(2)[:, None]
        knots = (knots + grid.length * turns).ravel()
    starts_inside = not grid.cyclic or grid.domain[0] <= start <= grid.domain[1]
    if not (starts_inside and 0 < end - start <= grid.length * (1 + 1e-9)):
        raise ValueError(
            f"A window must end after it starts, and fit in the domain ({grid.domain[0]:g}, "
            f"{grid.domain[1]:g}); got {start:g} to {end:g}. Give it in the units of the grid."
        )
    spline.read_points([start, end])
    points, weights = gauss_nodes(np.unique(np.append(knots, [start, end]).clip(start, end)))
    return weights @ spline(points)


def warn_unless_weights_are_lengths(spline: Spline) -> None:
    if abs((ratio := spline.grid.weights.sum() / spline.grid.length) - 1) > 0.15:
        warn(
            f"The quadrature weights add up to {ratio:.3g} times the length of the domain, so ∫β "
            "is not the effect of raising the curve by one unit. Refit without quadrature=."
        )


def _over_support(function: Function, windows: list[tuple[float, float]]) -> Array:
    """By the midpoint rule, in unequal numbers of steps so that few lie on a diagonal edge."""
    assert function.support is not None
    axes, parts = [], []
    for spline, (start, end), steps in zip(function.splines, windows, (1000, 997), strict=False):
        length = end - start + spline.grid.length * (end < start)
        axes.append(start + length * (np.arange(steps) + 0.5) / steps)
        parts.append(spline(axes[-1]) * length / steps)
    return np.tensordot(function.coefficients, parts[0].T @ function.support(*axes) @ parts[1], 2)


def window_draws(function: Function, start: Any, end: Any) -> Array:
    """A surface takes pairs (s, t), or numbers for s and then the whole range of t."""
    starts, ends = as_positions(start, "start"), as_positions(end, "end")
    if len(starts) != len(ends) or not 0 < len(starts) <= len(function.splines):
        raise ValueError("start and end must be numbers, or for a surface two pairs (s, t).")
    are_times = not all(isinstance(x, numbers.Real) for x in np.append(start, end).tolist())
    if are_times and (last := function.splines[0].grid.domain[1]) > _MOST_HOURS:
        raise ValueError(
            f"Times of day are read as hours, but the grid runs to {last:g}. Give start and end as "
            "numbers in its units."
        )
    windows = [*zip(starts, ends, strict=True), function.splines[-1].grid.domain]
    draws = function.coefficients
    for spline, window in zip(function.splines, windows, strict=False):
        draws = np.tensordot(draws, _integrals(spline, *window), (1, 0))
    return _over_support(function, windows) if function.support else draws
