"""The whole FPCA of one curve: its mean, its components and its noise."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._common import MAX_K, Array, check_integer, listing, warn
from .._data.grids import Grid
from .._data.layout import Layout, for_curve
from .._data.table import Table
from .._saving import saved
from .._splines.bases import largest_k, place_basis
from .._splines.penalised import Spline, reparametrise
from .components import (
    SPARSE_K,
    Components,
    eigenfunctions,
    moment_components,
    recovered,
    refined,
    requested_count,
    widened,
)
from .moments import penalised_fit, smooth_mean, unit_basis
from .scores import Projections, missing_patterns, project, regress_scores

_DENSE_K = 35
_USUAL_PVE = 0.99
_MOST_COMPONENTS = 40
_GAP_ROUNDS = 3  # of estimates that depend on one another where curves have gaps
# How much a smoothed component must lower the deviance to count as real. One fitted to noise lowers
# it by roughly a χ² on the ten or so degrees of freedom that smoothing leaves it.
_LEAST_DEVIANCE = 15


@saved
@dataclass
class CurveModel:
    """w(t) = mean(t) + Σ ξ_j φ_j(t) + white noise.

    The scores ξ have the mean covariates @ score_slopes, or zero if there are no slopes.
    """

    mean_spline: Spline
    mean_coefficients: Array
    components: Components
    noise_variance: float
    total_variance: float
    score_slopes: Array | None = None

    def mean(self, points: Array | None = None) -> Array:
        return self.mean_spline(points) @ self.mean_coefficients

    def score_means(self, covariates: Array) -> Array:
        if self.score_slopes is None:
            return np.zeros((len(covariates), len(self.components)))
        return covariates @ self.score_slopes

    def project(
        self, curves: Array, row_labels: pd.Index, name: str, score_means: Array | None = None
    ) -> Projections:
        """What each curve says about how far its scores lie from their means."""
        residuals = curves - self.mean()
        if score_means is not None:
            residuals -= score_means @ self.components().T
        projections = project(residuals, self.components())
        if (empty := projections.n_observed == 0).any():
            warn(
                f"Curve {name!r} has no observed point in rows {listing(row_labels[empty])}. "
                "They fall back on the population distribution."
            )
        return projections


def _spline(grid: Grid, k: int) -> Spline:
    return reparametrise(place_basis("cc" if grid.cyclic else "bs", k, grid), grid)


def _fine_spline(grid: Grid, wanted: int, least: int) -> Spline:
    """As many of the `wanted` functions as keep the penalty clear of rounding error."""
    k = int(np.clip(wanted, least, max(least, MAX_K)))
    while k > least and np.diff(place_basis("cr", k, grid).knots).min() < grid.length / 2000:
        k = max(least, int(0.8 * k))
    return _spline(grid, k)


def _with_spare(k: int) -> int:
    """A sixth fewer functions than k. What such a basis cannot fit shows the size of the noise."""
    return max(1, k - max(1, k // 6))


def _likelihood_mean(
    curves: Array, spline: Spline, kept: Components, components: Components, noise: float
) -> Array:
    """The mean's coefficients by generalised least squares, under `components` and `noise`.

    An average of the points that were observed is biased if, say, subjects with high values drop
    out. The likelihood is not, since it knows where each of their curves was heading.
    """
    basis, scale, penalty = unit_basis(spline)
    observed, functions = ~np.isnan(curves), components()
    masks, pattern = missing_patterns(observed)
    # Curves with almost no noise would give their smooth part almost no weight.
    noise = max(noise, 1e-4 * components.eigenvalues.sum() / spline.grid.weights.sum())
    products = (functions[:, :, None] * np.hstack([functions, basis])[:, None]).reshape(
        len(basis), -1
    )
    sums = (masks @ products).reshape(len(masks), len(components), -1)
    grams, overlap = np.split(sums, [len(components)], axis=2)
    gain = np.linalg.solve(grams + np.diag(noise / components.eigenvalues), overlap)
    normal = basis.T @ (observed.sum(axis=0)[:, None] * basis)
    normal -= np.tensordot(np.bincount(pattern), overlap.mT @ gain, 1)

    def scores(coefficients: Array) -> Array:
        residuals = np.where(observed, curves - basis @ coefficients, 0)
        return residuals @ basis - np.einsum("nj,njk->nk", residuals @ functions, gain[pattern])

    fitted = penalised_fit(normal, penalty, scores)
    # Smoothing moves the mean most freely where subjects vary most. Along the `kept` components it
    # is moved back, so that their scores have a mean of zero.
    along = np.linalg.lstsq(basis, kept() * np.sqrt(kept.eigenvalues), rcond=1e-8)[0]
    gradient = scores(fitted).sum(axis=0) @ along
    return scale * (fitted + along @ np.linalg.lstsq(along.T @ normal @ along, gradient)[0])


def fit_curve_model(
    name: str, curves: Array, grid: Grid, n_components: Any, pve: Any, k: Any = None
) -> CurveModel:
    if not isinstance(pve, numbers.Real) or not 0 < float(pve) <= 1:
        raise ValueError(f"pve must be a proportion in (0, 1]; got {pve!r}.")
    counts = (~np.isnan(curves)).sum(axis=1)
    if (counts > 0).sum() < 2:
        raise ValueError(
            f"FPCA of {name!r} needs two or more observed curves; got {(counts > 0).sum()} sample."
        )
    has_gaps = counts.min() < curves.shape[1]
    if not (np.fmax.reduce(curves) > np.fmin.reduce(curves)).any() and not has_gaps:
        raise ValueError(f"Curve {name!r} is the same in every row. Leave it out.")
    usual_count, supported = int(counts.mean()), int(largest_k(grid))
    mean_k = usual_count if k is None else k  # what the mean misses would count as noise
    k = check_integer(np.clip(usual_count, SPARSE_K, _DENSE_K) if k is None else k, "k", 4, MAX_K)
    mean_spline = _fine_spline(grid, min(mean_k, supported), min(k, supported))
    mean = smooth_mean(curves, mean_spline)
    residuals = curves - mean_spline() @ mean
    spline = _spline(grid, min(k, _with_spare(supported)))
    components, noise = moment_components(residuals, spline)
    requested = None if n_components is None else requested_count(n_components, len(components))

    def choose(found: Components, noise: float) -> Components:
        explained = np.cumsum(found.eigenvalues)
        enough = np.searchsorted(explained, min(float(pve), 1 - 1e-6) * explained[-1]) + 1
        return found.leading(requested or int(enough))

    chosen = choose(components, noise)
    left_out = components.eigenvalues[len(chosen) :].sum()
    components, noise = recovered(*refined(chosen, residuals, noise), residuals, choose)
    if has_gaps:
        for _ in range(_GAP_ROUNDS):
            wide = widened(components, noise, residuals)
            mean = _likelihood_mean(curves, mean_spline, components, *wide)
            residuals = curves - mean_spline() @ mean
        components, noise = recovered(*refined(components, residuals, noise), residuals, choose)
    total = components.eigenvalues.sum() + left_out
    return CurveModel(mean_spline, mean, components, float(noise), float(total))


def _above_noise(
    components: Components, noise: float, residuals: Array, least_deviance: float
) -> Components:
    """Drop the trailing components that the curves cannot tell from noise.

    A regression would take them for real, and so seem to learn about β along them.
    """
    projections = project(residuals, components())

    def deviance(count: int) -> float:
        leading = projections.onto(np.eye(len(components), count))
        return leading.deviance(components.eigenvalues[:count], noise)

    count = len(components)
    while count > 1 and deviance(count - 1) - deviance(count) < least_deviance:
        count -= 1
    return components.leading(count)


def _with_small_components(model: CurveModel, residuals: Array) -> CurveModel:
    """Take every component that BIC favours, however little of the variance it has.

    The candidates are unsmoothed and on a fine basis, because smoothing a covariance erases the
    components that are small beside the sampling error of the first.
    """
    known, observed = model.components, ~np.isnan(residuals)
    wanted = _with_spare(int(observed.sum(axis=1).mean()))
    spline = _fine_spline(known.spline.grid, wanted, known.spline.basis.k)
    basis, scale, _ = unit_basis(spline)
    to_coefficients = np.linalg.pinv(basis, rtol=1e-10).T * scale
    least_deviance = spline.size * np.log(len(residuals))
    for _ in range(1 if observed.all() else _GAP_ROUNDS):
        known, noise = model.components, model.noise_variance
        expected = project(residuals, known()).means(known.eigenvalues, noise) @ known().T
        coefficients = np.where(observed, residuals, expected) @ to_coefficients
        covariance = coefficients.T @ coefficients / len(residuals)
        candidates = eigenfunctions(covariance, spline, 1e-12 * known.eigenvalues[0])
        # With more than half as many components as curves, too little is left to show the noise.
        candidates = candidates.leading(min(_MOST_COMPONENTS, max(1, len(residuals) // 2)))
        real = _above_noise(*refined(candidates, residuals, noise), residuals, least_deviance)
        if len(real) <= len(known):
            break
        components, noise = refined(real, residuals, noise)
        model = replace(model, components=components, noise_variance=float(noise))
    return model


def _given_covariates(model: CurveModel, residuals: Array, covariates: Array) -> CurveModel:
    """Regress the scores on the covariates, and rotate the components to what is left of them."""
    old = model.components
    slopes, covariance, noise = regress_scores(
        project(residuals, old()), covariates, old.eigenvalues, model.noise_variance
    )
    spline_covariance = old.coefficients @ covariance @ old.coefficients.T
    new = eigenfunctions(spline_covariance, old.spline, 1e-12 * old.eigenvalues[0])
    new = new.leading(len(old))
    rotation = (old().T * old.spline.grid.weights) @ new()
    return replace(model, components=new, noise_variance=noise, score_slopes=slopes @ rotation)


def fit_curve_models(
    layout: Layout, table: Table, used: Array, n_components: Any, pve: Any
) -> list[CurveModel]:
    """The joint model's FPCA of each curve, from the rows at the positions `used`."""
    if not layout.curves:
        raise ValueError("The joint model needs a curve. For scalars alone, use BayesianSoFR.")
    covariates, models = layout.read_covariates(table)[used], []
    for curve in layout.curves:
        values = curve.read_with_gaps(table)[used]
        count = for_curve(n_components, "n_components", curve.name, layout.curve_names, None)
        share = for_curve(pve, "pve", curve.name, layout.curve_names, None)
        model = fit_curve_model(
            curve.name, values, curve.grid, count, _USUAL_PVE if share is None else share
        )
        residuals = values - model.mean()
        if count is None:
            real = _above_noise(model.components, model.noise_variance, residuals, _LEAST_DEVIANCE)
            model = replace(model, components=real)
        if count is None and share is None:
            model = _with_small_components(model, residuals)
        if covariates.shape[1] > 1:
            model = _given_covariates(model, residuals, covariates)
        models.append(model)
    return models
