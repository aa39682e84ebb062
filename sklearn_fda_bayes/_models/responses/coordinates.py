"""Spline coefficients in the order of their roughness: the constant, the line, and so on."""

import numpy as np
from scipy import linalg

from ..._common import Array
from ..._splines.penalised import Spline


def by_roughness(spline: Spline) -> Array:
    """The spline's own coefficients of functions with a mean square of one, smoothest first."""
    order = np.r_[np.arange(spline.rank, spline.size)[::-1], : spline.rank]
    return np.diag(spline.mean_squares() ** -0.5)[:, order]


def orthonormal_on_grid(spline: Spline) -> Array:
    """The same, made orthogonal over the grid's points, so that white noise stays white in them."""
    functions = by_roughness(spline)
    values = spline() @ functions
    # The ridge keeps a function that vanishes on the whole grid from being scaled without limit.
    root = linalg.cholesky(values.T @ values / len(values) + 1e-10 * np.eye(spline.size))
    return linalg.solve_triangular(root, functions.T, trans="T").T
