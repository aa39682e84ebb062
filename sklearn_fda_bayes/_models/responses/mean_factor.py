"""The mean of count curves, whose residuals on the log scale are seldom normal.

A normal residual of variance v multiplies the mean by exp(v / 2). Where most counts are zero and a
few are large, v is large because of the zeros, and that factor overshoots by orders of magnitude.
So the factor E[exp(residual)] is estimated from the counts, as in Duan's (1983) smearing.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..._common import Array, chunks
from ..._inference.optimise import newton
from ..._inference.quadratic import Quadratic
from ..._splines.penalised import Spline
from ..terms.pointwise import PointwiseTerm
from ..terms.subjects import Subjects
from .coordinates import orthonormal_on_grid
from .draws import ResponseDraws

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


def log_mean_factor(
    y: Array,
    subjects: Subjects,
    weights: Array,
    draws: ResponseDraws,
    terms: Sequence[PointwiseTerm],
    response: Spline,
    rng: np.random.Generator,
) -> Array:
    """For each draw, a smooth log factor with which the rows' means add up to their counts."""
    to_spline = orthonormal_on_grid(response)
    basis = response() @ to_spline
    mean, points = draws.averaged(), response.grid.points
    expected = np.exp(mean.link(subjects, terms, response, points)[0]) * ~np.isnan(y)
    fit, precision = _fit_factor(weights @ np.nan_to_num(y), weights @ expected, basis)
    inverse = np.linalg.inv(fit.curvature + np.diag(precision))

    # A draw with higher rates than the posterior mean's needs a smaller factor.
    some = np.linspace(0, len(basis) - 1, min(len(basis), 2 * response.size)).round().astype(int)
    # Taken at random, since every m-th row could fall in step with the design.
    rows = rng.permutation(len(y))[:_MOST_ROWS]

    def log_total_rate(draws: ResponseDraws) -> Array:
        parts = chunks(len(rows), len(draws.coefficients) * len(some))
        rates = (
            weights[rows[part]]
            @ np.exp(draws.link(subjects[rows[part]], terms, response, points[some]))
            for part in parts
        )
        return np.log(sum(rates))

    excess = log_total_rate(draws) - log_total_rate(mean)
    excess = np.linalg.lstsq(basis[some], excess.T)[0].T @ fit.curvature
    # The totals themselves vary from sample to sample, by as much as the curves do.
    scores = (np.nan_to_num(y) - expected * np.exp(basis @ fit.point)) @ basis
    root = np.asarray(np.linalg.qr(np.sqrt(weights)[:, None] * scores, mode="r"))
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
