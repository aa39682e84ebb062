"""The mean of count curves, whose residuals on the log scale are seldom normal.

A normal residual of variance v multiplies the mean by exp(v / 2). Where most counts are zero and a
few are large, v is large because of the zeros, and that factor overshoots by orders of magnitude.
So the factor is estimated from the counts themselves, as in Duan's (1983) smearing, and the upper
half of the residuals' distribution is rescaled to give it.
"""

import numpy as np
from scipy import special

from ..._common import Array, chunks
from ..._inference.optimise import newton
from ..._inference.quadratic import Quadratic
from ..._splines.smooth import Smooth
from .coordinates import orthonormal_on_grid

_DRAWS = 200


def log_mean_factor(y: Array, X: Array, coefficients: Array, response: Smooth) -> Array:
    """A smooth log factor that makes the fitted means add up to the counts along the curve."""
    functions = coefficients[:: max(1, len(coefficients) // _DRAWS)] @ response().T
    expected = np.zeros(y.shape[1])
    for rows in chunks(len(y), len(functions) * y.shape[1]):
        expected += (np.exp(X[rows] @ functions).mean(axis=0) * ~np.isnan(y[rows])).sum(axis=0)
    counts, to_smooth = np.nansum(y, axis=0), orthonormal_on_grid(response)
    basis = response() @ to_smooth

    def log_likelihood(factor: Array) -> float:
        return counts @ basis @ factor - expected @ np.exp(basis @ factor)

    def expand(factor: Array) -> Quadratic:
        rate = expected * np.exp(basis @ factor)
        return Quadratic.dense(factor, (counts - rate) @ basis, basis.T * rate @ basis)

    precision = np.arange(1, response.size + 1) ** 3 / 9
    return to_smooth @ newton(log_likelihood, expand, precision, np.zeros(response.size)).point


def _half_mean(sd: Array) -> Array:
    """E[exp(sd · z); z > 0] for a standard normal z."""
    return special.erfcx(-sd / np.sqrt(2)) / 2


def upper_stretch(log_factor: Array, sd: Array) -> Array:
    """What to multiply a positive residual by, for E[exp(residual)] to be the factor."""
    candidates = np.linspace(0, 10, 1001)
    wanted = np.exp(log_factor) - _half_mean(-sd)
    return np.interp(wanted, _half_mean(candidates), candidates) / sd


def equivalent_variance(sd: Array, stretch: Array) -> Array:
    """The variance of a normal residual with the same E[exp(residual)] as the stretched one."""
    return 2 * np.log(_half_mean(-sd) + _half_mean(stretch * sd))
