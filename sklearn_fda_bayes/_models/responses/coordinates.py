"""Spline coefficients in the order of their roughness: the constant, the line, and so on."""

import numpy as np
from scipy import linalg

from ..._common import Array
from ..._splines.smooth import Smooth


def by_roughness(smooth: Smooth) -> Array:
    """The smooth's own coefficients of functions with a mean square of one, smoothest first."""
    order = np.r_[np.arange(smooth.rank, smooth.size)[::-1], : smooth.rank]
    return np.diag(smooth.mean_squares() ** -0.5)[:, order]


def orthonormal_on_grid(smooth: Smooth) -> Array:
    """The same, made orthogonal over the grid's points, so that white noise stays white in them."""
    functions = by_roughness(smooth)
    values = smooth() @ functions
    # The ridge keeps a function that vanishes on the whole grid from being scaled without limit.
    root = linalg.cholesky(values.T @ values / len(values) + 1e-10 * np.eye(smooth.size))
    return linalg.solve_triangular(root, functions.T, trans="T").T
