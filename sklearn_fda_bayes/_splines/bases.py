"""Cubic spline bases on a grid, with exact penalties."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import BSpline, CubicSpline

from .._common import MAX_K, Array, check_choice, check_integer, is_auto, listing, warn
from .._data.grids import Grid
from .._saving import saved

_SMALLEST_K = {"cr": 3, "cc": 4, "bs": 4}
_LEAST_AUTOMATIC_K = 10  # where the grid has that many points
_MOST_UNEVEN = 1e4  # past this ratio of knot spacings, the penalty's eigenvalues drown in rounding


def clamped(knots: Array) -> Array:
    """The knot vector of cubic B-splines that end at the first and last knot."""
    return np.pad(knots, 3, mode="edge")


def gauss_nodes(knots: Array, order: int = 4) -> tuple[Array, Array]:
    """Points and weights that integrate products of cubics exactly between the knots."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(knots)[:, None] / 2
    return (knots[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


@functools.lru_cache(maxsize=8)
def _spline(kind: str, knots: tuple[float, ...]) -> Any:
    size = len(knots)
    if kind == "bs":
        return BSpline(clamped(np.array(knots)), np.eye(size + 2), 3)
    if kind == "cc":
        values = np.eye(size - 1)[np.arange(size) % (size - 1)]
        return CubicSpline(knots, values, bc_type="periodic")
    return CubicSpline(knots, np.eye(size), bc_type="natural")


@saved
@dataclass
class Basis:
    """As in mgcv, the coefficients of "cr" and "cc" are the values at the knots."""

    kind: str
    knots: Array

    @property
    def k(self) -> int:
        """The dimension, as mgcv counts it."""
        if self.kind == "cc" and len(self.knots) == 2:  # the constant alone
            return 1
        return len(self.knots) + 2 * (self.kind == "bs")

    def _spline(self) -> Any:
        return _spline(self.kind, tuple(self.knots))

    def __call__(self, points: Array) -> Array:
        spline = self._spline()
        if self.kind == "cc":
            return spline(points)
        inside = np.clip(points, self.knots[0], self.knots[-1])
        return spline(inside) + (points - inside)[:, None] * spline(inside, 1)

    def gram(self, derivative: int = 0) -> Array:
        """Integrals of the products of the functions, or of a derivative of them."""
        points, weights = gauss_nodes(self.knots)
        values = self._spline()(points, derivative)
        return values.T @ (weights[:, None] * values)


def largest_k(grid: Grid) -> int:
    """The k at which the basis interpolates the grid."""
    return len(grid.points) + (grid.cyclic and np.ptp(grid.points) < grid.length)


def place_basis(kind: str, k: int, grid: Grid) -> Basis:
    """Knots at quantiles of the grid, for any k from 1 up."""
    points = np.union1d(grid.points, grid.domain) if kind != "cr" else grid.points
    if k == 1:  # a periodic spline with no inner knot is a constant
        return Basis("cc", np.array(grid.domain))
    if kind == "bs" and k < 4:
        kind = "cr"
    return Basis(kind, np.quantile(points, np.linspace(0, 1, k - 2 if kind == "bs" else k)))


def _is_too_uneven(basis: Basis) -> bool:
    return bool(np.diff(basis.knots).max() > _MOST_UNEVEN * np.diff(basis.knots).min())


def make_basis(name: str, kind: Any, k: Any, grid: Grid, automatic_k: int = 10) -> Basis:
    """Check the user's choices, and place the basis."""
    kind, supported = check_choice(kind, "basis", _SMALLEST_K), int(largest_k(grid))
    if is_auto(k, "k"):
        k = min(automatic_k, supported)
        while k > _LEAST_AUTOMATIC_K and _is_too_uneven(place_basis(kind, k, grid)):
            k -= 1
    elif check_integer(k, "k", _SMALLEST_K[kind], MAX_K) > supported:
        warn(
            f"k={k} is more than the {len(grid.points)} grid points of {name!r} support; "
            f"it is reduced to {supported}."
        )
        k = supported
    basis = place_basis(kind, int(k), grid)
    if _is_too_uneven(basis):
        raise ValueError(
            f"The grid of {name!r} is too uneven for a spline: its knots would be "
            f"{listing(basis.knots.round(6), 10)}. Correct any stray point, or use a log scale."
        )
    return basis
