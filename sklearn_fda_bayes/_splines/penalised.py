"""A basis in the coordinates where its penalty is the identity on some and zero on the rest."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from .._common import Array, listing, warn
from .._data.grids import Grid, as_positions
from .._data.layout import CurveOptions, Layout
from .._saving import saved
from .bases import Basis, gauss_nodes, make_basis


@saved
@dataclass
class Spline:
    """The `rank` penalised functions, smoothest first, then the line (if any) and the constant.

    All are orthogonal in L², so the split into Xr and Xf does not depend on how the basis is
    written down. A penalised function has ∫f''² = 1, and the others have a mean square of one.
    """

    grid: Grid
    basis: Basis
    to_basis: Array
    rank: int
    covariate: str | None = None  # the column that it is a function of, if it is not one of t

    @property
    def size(self) -> int:
        return len(self.to_basis)

    def __call__(self, points: Array | None = None) -> Array:
        return self.basis(self.grid.points if points is None else points) @ self.to_basis

    def integrator(self) -> Array:
        """The matrix that takes a curve's values to its row of [Xr, Xf]."""
        return self.grid.weights[:, None] * self()

    def mean_squares(self) -> Array:
        squares = np.einsum("ji,jk,ki->i", self.to_basis, self.basis.gram(), self.to_basis)
        return squares / np.ptp(self.basis.knots)

    def relative_roughness(self) -> Array:
        """∫f''² of each function at a mean square of one, over the smoothest penalised one's."""
        squares = self.mean_squares()
        return np.where(np.arange(self.size) < self.rank, squares[0] / squares, 0)

    def frequencies(self) -> Array:
        """Roughly each penalised function's number of half-cycles, which is above one."""
        return (np.ptp(self.basis.knots) ** 3 / self.mean_squares()) ** 0.25 / np.pi

    def mgcv_scale(self) -> float:
        """The prior s.d. of a penalised coefficient per unit of σ_b, once mgcv has rescaled S."""
        penalty_norm = linalg.norm(self.basis.gram(2), 1)
        return float(np.sqrt(penalty_norm) / linalg.norm(self.basis(self.grid.points), np.inf))

    def read_points(self, points: Any) -> Array:
        """Points at which the user wants a function; by default the fitted grid."""
        if points is None:
            return self.grid.points
        points = as_positions(points, "grid")
        start, end = self.grid.domain
        outside = np.abs(points - np.clip(points, start, end)) > 1e-9 * self.grid.length
        if outside.any() and self.covariate:
            warn(
                f"{self.covariate!r} has values beyond the fitted range ({start:g} to {end:g}): "
                f"{listing(np.unique(points[outside]))}. Its effect is extended as a straight line."
            )
        elif outside.any() and not self.grid.cyclic:
            raise ValueError(
                f"grid has points outside the domain ({start:g}, {end:g}): "
                f"{listing(points[outside])}. Give them in the units of the fitted grid."
            )
        return points


def reparametrise(basis: Basis, grid: Grid) -> Spline:
    length = np.ptp(basis.knots)
    gram = basis.gram() / length
    roughness, vectors = linalg.eigh(basis.gram(2), gram)
    n_null = 1 if basis.kind == "cc" else 2
    # The null space is written out, since eigh returns an arbitrary rotation of it.
    points, weights = gauss_nodes(basis.knots)
    line = np.sqrt(12) * ((points - basis.knots[0]) / length - 0.5)
    null_values = np.column_stack([line, np.ones_like(line)])[:, -n_null:]
    null = linalg.solve(gram, (basis(points).T * weights / length) @ null_values)
    penalised = vectors[:, n_null:] / np.sqrt(roughness[n_null:])
    penalised *= np.sign(np.exp(-np.arange(len(gram))) @ penalised)  # the same on any LAPACK
    return Spline(grid, basis, np.hstack([penalised, null]), len(gram) - n_null)


def make_splines(layout: Layout, options: CurveOptions, automatic_k: int = 10) -> list[Spline]:
    """Where k is "auto", it is `automatic_k`, or as much of that as the grid supports."""
    splines = []
    for curve in layout.curves:
        own = options.for_curve(curve.name, layout.curve_names)
        basis = make_basis(curve.name, own.basis, own.k, curve.grid, automatic_k)
        splines.append(reparametrise(basis, curve.grid))
    return splines
