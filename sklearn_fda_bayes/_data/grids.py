"""Grids, their domains and their quadrature weights."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, check_choice, listing
from .._saving import saved
from .times import clock_hours


@saved
@dataclass
class Grid:
    """Where a curve's columns lie, in the order of the columns."""

    points: Array
    weights: Array
    domain: tuple[float, float]
    cyclic: bool

    @property
    def length(self) -> float:
        return self.domain[1] - self.domain[0]


def _position(value: Any) -> float | None:
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(value) / pd.Timedelta(hours=1)
    if (hours := clock_hours(value)) is not None:
        return hours
    if isinstance(value, datetime.date | np.datetime64):
        return None
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def as_positions(values: Any, what: str) -> Array:
    """Positions as floats; times of day and timedeltas become hours."""
    array = np.atleast_1d(np.asarray(values))
    if array.ndim != 1:
        raise ValueError(f"{what} must be one-dimensional; got shape {array.shape}.")
    read = array if array.dtype.kind in "fiu" else [_position(value) for value in array]
    if unread := [value for value, position in zip(array, read, strict=True) if position is None]:
        raise ValueError(
            f"{what} must hold numbers, times of day or timedeltas; got {listing(unread, 3)}. "
            "Correct those; read dates with pd.to_datetime, and subtract a starting date."
        )
    positions = np.array(read, dtype=float)
    if (bad := ~np.isfinite(positions)).any():
        raise ValueError(
            f"{what} has NaN or infinity at positions {listing(np.flatnonzero(bad))}. Correct them."
        )
    return positions


def read_points(points: Any, n_columns: int, name: str) -> Array:
    if points is None:
        return np.linspace(0, 1, n_columns)
    what = f"The grid of {name!r}"
    points = as_positions(points, what)
    if len(points) != n_columns:
        raise ValueError(
            f"{what} has length {len(points)}, but the curve has {n_columns} columns. "
            "Give one point per column."
        )
    if (repeated := pd.Index(points).duplicated()).any():
        raise ValueError(
            f"{what} has repeated points: {listing(points[repeated])}. Combine those columns; "
            "if the last one closes a period, give it the period's end (24, not 0)."
        )
    direction = np.sign(np.diff(points))
    if (turns := np.flatnonzero(direction[1:] != direction[:-1])).size:
        raise ValueError(
            f"{what} is not sorted: it turns at {points[turns[0] + 1]:g}. "
            "Sort the grid and the curve's columns together. If it passes midnight, count on from "
            "24 instead: '25:00' or 25 for '01:00'."
        )
    return points


def _read_domain(domain: Any, points: Array, name: str) -> tuple[float, float]:
    first, last = float(points.min()), float(points.max())
    if domain is None:
        return first, last if last > first else first + 1
    ends = np.sort(as_positions(domain, f"The domain of {name!r}"))
    slack = 1e-9 * (last - first)
    if len(ends) != 2 or ends[0] == ends[1] or ends[0] > first + slack or ends[1] < last - slack:
        raise ValueError(
            f"The domain of {name!r} must be (start, end) around its grid, which runs from "
            f"{first:g} to {last:g}; got {domain!r}. Pass grid= in the same units."
        )
    return min(float(ends[0]), first), max(float(ends[1]), last)


def _rule_weights(rule: str, points: Array, domain: tuple[float, float], cyclic: bool) -> Array:
    """Weights for ascending points."""
    gaps = np.diff(points)
    before, after = points[0] - domain[0], domain[1] - points[-1]
    if rule == "riemann":
        return np.append(gaps, before + after if cyclic or not gaps.size else gaps[-1])
    if cyclic:
        before = after = (before + after) / 2
    return np.append(before, gaps / 2) + np.append(gaps / 2, after)


def make_grid(
    name: str, n_columns: int, points: Any, domain: Any, quadrature: Any, *, cyclic: bool
) -> Grid:
    points = read_points(points, n_columns, name)
    domain = _read_domain(domain, points, name)
    if isinstance(quadrature, str) or not np.ndim(quadrature):
        rule = check_choice(quadrature, "quadrature", ("trapezoid", "riemann"))
        ascending = slice(None, None, 1 if points[0] <= points[-1] else -1)
        weights = _rule_weights(rule, points[ascending], domain, cyclic)[ascending].copy()
    else:
        weights = as_positions(quadrature, f"The quadrature of {name!r}")
        if len(weights) != n_columns or (weights < 0).any() or not weights.any():
            raise ValueError(
                f"The quadrature of {name!r} must be 'trapezoid', 'riemann' or {n_columns} "
                "non-negative weights, one per column and not all zero."
            )
    return Grid(points, weights, domain, cyclic)
