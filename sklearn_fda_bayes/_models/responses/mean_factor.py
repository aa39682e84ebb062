"""The mean of count curves, whose residuals on the log scale are seldom normal.

A normal residual of variance v multiplies the mean by exp(v / 2). Where most counts are zero and a
few are large, v is large because of the zeros, and that factor overshoots by orders of magnitude.
So the factor E[exp(residual)] is estimated from the counts, as in Duan's (1983) smearing.
"""

import numpy as np
from scipy import special

from ..._common import Array, chunks
from ..._inference.optimise import newton
from ..._inference.quadratic import Quadratic
from ..._splines.penalised import Spline
from .coordinates import orthonormal_on_grid

_MOST_ROWS = 200  # that stand for all rows in each draw's average
_SMOOTHING = np.logspace(-3, 2, 6)


def _fit_factor(counts: Array, expected: Array, basis: Array) -> tuple[Quadratic, Array]:
    """A penalised Poisson regression of the totals along the curve, and its prior precision."""

    def log_likelihood(factor: Array) -> float:
        return counts @ basis @ factor - expected @ np.exp(basis @ factor)

    def expand(factor: Array) -> Quadratic:
        rate = expected * np.exp(basis @ factor)
        return Quadratic.dense(factor, (counts - rate) @ basis, basis.T * rate @ basis)

    def evidence(fit: tuple[Quadratic, Array]) -> float:
        quadratic, precision = fit
        volume = quadratic.given(precision).log_integral()[0] + np.log(precision).sum() / 2
        return log_likelihood(quadratic.point) + volume

    ranks = np.arange(basis.shape[1])
    precisions = 0.01 + _SMOOTHING[:, None] * ranks**3
    return max(
        ((newton(log_likelihood, expand, p, 0.0 * ranks), p) for p in precisions), key=evidence
    )


def _log_average_rate(X: Array, functions: Array) -> Array:
    """For each draw and point, the log of exp(η) averaged over the rows."""
    X = X[:: -(-len(X) // _MOST_ROWS)]
    parts = chunks(len(functions), len(X) * functions.shape[2])
    return np.vstack([np.log(np.exp(X @ functions[part]).mean(axis=1)) for part in parts])


def log_mean_factor(
    y: Array, X: Array, coefficients: Array, response: Spline, rng: np.random.Generator
) -> Array:
    """For each draw, a smooth log factor with which the rows' means add up to their counts."""
    to_spline = orthonormal_on_grid(response)
    basis = response() @ to_spline
    expected = np.exp(X @ coefficients.mean(axis=0) @ response().T) * ~np.isnan(y)
    fit, precision = _fit_factor(np.nansum(y, axis=0), expected.sum(axis=0), basis)
    inverse = np.linalg.inv(fit.curvature + np.diag(precision))

    # A draw with higher rates than the posterior mean's needs a smaller factor.
    some = np.linspace(0, len(basis) - 1, min(len(basis), 2 * response.size)).round().astype(int)
    functions = coefficients @ response()[some].T
    excess = _log_average_rate(X, functions) - _log_average_rate(
        X, functions.mean(0, keepdims=True)
    )
    excess = np.linalg.lstsq(basis[some], excess.T)[0].T @ fit.curvature
    # The totals themselves vary from sample to sample, by as much as the curves do.
    scores = (np.nan_to_num(y) - expected * np.exp(basis @ fit.point)) @ basis
    root = np.asarray(np.linalg.qr(scores, mode="r"))
    noise = rng.standard_normal((len(excess), len(root))) @ root
    return (fit.point + (noise - excess) @ inverse) @ to_spline.T


def _half_mean(sd: Array) -> Array:
    """E[exp(sd · z); z > 0] for a standard normal z."""
    return special.erfcx(-sd / np.sqrt(2)) / 2


def with_mean_factor(residuals: Array, sd: Array, log_factor: Array) -> Array:
    """Normal residuals with this s.d., changed so that E[exp(residual)] is the factor.

    Their upper half is rescaled, which leaves the chance of a zero as it is. A shift makes up
    whatever that cannot.
    """
    candidates, lower = np.linspace(0, 10, 201), _half_mean(-sd)
    upper_sd = np.interp(np.exp(log_factor) - lower, _half_mean(candidates), candidates)
    shift = log_factor - np.log(lower + _half_mean(upper_sd))
    return np.where(residuals > 0, residuals * upper_sd / sd, residuals) + shift
