"""Choosing the response's k: enough functions to follow the mean curve and every effect."""

import numpy as np
from scipy import stats

from ..._common import MAX_COEFFICIENTS, MAX_K, Array, is_auto, totals, warn
from ..._data.layout import CurveOptions, Layout
from ..._priors import Prior
from ..._splines.bases import largest_k
from ..._splines.penalised import Spline, make_splines
from .coordinates import orthonormal_on_grid
from .study import Study

_LEAST_K = 10
_LADDER = (40, 60, 90, 135, MAX_K)
_AFFORDABLE = 1000  # coefficients; past this, "auto" settles for fewer functions
# Those of crossed factors are integrated out by one inverse, which is cheaper than sampling them.
_AFFORDABLE_CROSSED, _MOST_CROSSED = 2000, 4000
_FALSE_ALARMS = 0.01
_TOLERATED = 1.0  # what a basis may miss at any point, in standard errors


def _interpolated(curves: Array, points: Array) -> Array:
    order, filled = np.argsort(points), np.nan_to_num(curves)
    for row in np.flatnonzero(np.isnan(curves).any(axis=1)):
        if (seen := order[~np.isnan(curves[row, order])]).size:
            filled[row] = np.interp(points, points[seen], curves[row, seen])
    return filled


def largest_misfit(y: Array, spline: Spline, study: Study) -> float:
    """The most that the basis clearly misses of the pointwise least-squares fit.

    It is in that fit's standard errors, and zero where what is missed could be chance.
    """
    Z, points, weights, clusters = study.Z, spline.grid.points, study.weights, study.clusters
    n, weighted = study.n_curves, study.Z.T * study.weights
    freedom = n - Z.shape[1] if clusters is None else clusters.max()
    if spline.size >= len(points) or freedom < 1:
        return 0.0
    basis = spline() @ orthonormal_on_grid(spline) / np.sqrt(len(points))
    # Interpolating the residuals, and not the curves, leaves no kinks that all of them share.
    fitted = weighted @ _interpolated(y, points) / n @ basis @ basis.T
    residuals = _interpolated(y - Z @ fitted, points)
    effects = weighted @ residuals / n
    residuals -= Z @ effects

    def errors(values: Array) -> Array:
        """The larger of the usual error and the sandwich's, which allows for groups."""
        usual = np.einsum("n,nm,nm->m", weights, values, values)
        if clusters is None:
            sandwich = (weighted * Z.T) @ values**2
        else:
            sandwich = np.array(
                [(totals(z[:, None] * values, clusters) ** 2).sum(0) for z in weighted]
            )
        return np.sqrt(np.maximum(usual, sandwich) / (n * max(n - Z.shape[1], 1)))

    missed = np.abs(effects - effects @ basis @ basis.T)
    # A few rows of high leverage, as of a rare category, are all that their error rests on.
    freedom = np.minimum(freedom, n**2 / (weights @ Z**4))[:, None]
    limit = stats.t.isf(_FALSE_ALARMS / (2 * missed.size), freedom)
    clear = missed > limit * errors(residuals - residuals @ basis @ basis.T)
    # Where the curves barely vary, as at a pinned end, a miss too small to see would count as huge.
    error = errors(residuals)
    error = np.maximum(error, 0.2 * error.mean() + 1e-6 * np.ptp(fitted))
    return float((missed / error)[clear].max(initial=0))


def choose_response(
    y: Array,
    layout: Layout,
    options: CurveOptions,
    study: Study,
    n_functions: int,
    prior: Prior,
    parameter: str,
) -> Spline:
    """The response's basis for a model of `n_functions` functions of t. `parameter` names its k."""
    n_crossed = max(study.n_crossed, 1)
    most = max(_LEAST_K, min(_AFFORDABLE // n_functions, _AFFORDABLE_CROSSED // n_crossed))
    ladder = sorted({prior.automatic_k(min(k, most)) for k in _LADDER})
    for k in ladder if is_auto(options.for_curve("y", ["y"]).k, "k") else ladder[:1]:
        (spline,) = make_splines(layout, options, k)
        if n_crossed * spline.size > _MOST_CROSSED:
            raise ValueError(
                f"The crossed factors, apart from the largest, have {n_crossed:,} curves of "
                f"{spline.size} coefficients each; the limit is {_MOST_CROSSED:,} in all. Lower "
                f"{parameter}, drop their slopes, or merge their groups."
            )
        if (misfit := largest_misfit(y, spline, study)) <= _TOLERATED:
            return spline
    k, largest = spline.basis.k, min(MAX_K, largest_k(spline.grid), MAX_COEFFICIENTS // n_functions)
    largest = min(largest, _MOST_CROSSED // n_crossed)
    raise_it = f"Raise {parameter}, up to {largest}, or fit" if k < largest else "Fit"
    warn(
        f"{parameter}={k} is too small to follow y: somewhere the mean curve or an effect is "
        f"missed by {misfit:.1f} standard errors, and its band will not hold there. {raise_it} "
        "shorter stretches of the curves. If that detail is of no interest, average neighbouring "
        "points."
    )
    return spline
