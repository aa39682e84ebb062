"""The two kinds of named result: draws of variables, and draws of functions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._common import Array, check_size
from ._splines.penalised import Spline

_SURFACE_POINTS = 60
_MONITORED_POINTS = 20


def thinned(points: Array, most: int) -> Array:
    if len(points) <= most:
        return points
    return points[np.linspace(0, len(points) - 1, most).round().astype(int)]


@dataclass
class Variable:
    """Draws with labelled axes. `summary` has a row for each element unless `listed` is off."""

    draws: Array
    axes: dict[str, Any] = field(default_factory=dict)
    listed: bool = True


@dataclass
class Function:
    """Draws of a number, a curve or a surface: coefficients with an axis for each spline.

    Where data inform only part of a surface, `seen` has the least and greatest s at each grid point
    of t.
    """

    coefficients: Array
    splines: list[Spline]
    seen: Array | None = None
    # For a surface that is zero elsewhere: whether it exists, at each s and t.
    support: Callable[[Array, Array], Array] | None = None

    def axes(self, grid: Any = None) -> list[Array]:
        if len(self.splines) == 1:
            return [self.splines[0].read_points(grid)]
        if grid is None:
            return [thinned(spline.grid.points, _SURFACE_POINTS) for spline in self.splines]
        if not hasattr(grid, "__len__") or len(grid) != 2:
            raise ValueError("The grid of a surface is a pair: (points in s, points in t).")
        return [
            spline.read_points(points) for spline, points in zip(self.splines, grid, strict=True)
        ]

    def __call__(self, axes: list[Array]) -> Array:
        size = len(self.coefficients) * int(np.prod([len(points) for points in axes]))
        check_size(size, "The draws of this function", "Pass a coarser grid=.")
        values = self.coefficients @ self.splines[-1](axes[-1]).T
        values = values if len(axes) == 1 else self.splines[0](axes[0]) @ values
        return values * self.support(*axes) if self.support else values

    def has_data(self, s: Array, t: Array) -> Array:
        assert self.seen is not None
        grid = self.splines[1].grid
        order, period = np.argsort(grid.points), grid.length if grid.cyclic else None
        low, high = (
            np.interp(t, grid.points[order], end[order], period=period) for end in self.seen
        )
        return (low <= s[:, None]) & (s[:, None] <= high)

    def monitored(self) -> Array:
        """Values at enough points to judge the chains by."""
        most = _MONITORED_POINTS // len(self.splines)
        axes = [thinned(spline.grid.points, min(spline.size, most)) for spline in self.splines]
        return self(axes).reshape(len(self.coefficients), -1)
