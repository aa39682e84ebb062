"""Principal components: from a covariance to eigenfunctions, and the whole FPCA of one curve."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from .._common import MAX_K, Array, check_integer, listing, warn
from .._data.grids import Grid
from .._data.layout import Layout, for_curve
from .._data.table import Table
from .._saving import saved
from .._splines.bases import largest_k, place_basis
from .._splines.smooth import Smooth, reparametrise
from .moments import smooth_covariance, smooth_mean
from .scores import Projections, project, refine

_DENSE_K = 35
_SPARSE_K = 10
# What a component must save to count as real. One fitted to noise saves roughly a χ² on the ten
# or so directions that smoothing leaves it.
_LEAST_DEVIANCE = 15


@saved
@dataclass
class Components:
    """Eigenfunctions, orthonormal under the grid's quadrature, and their eigenvalues."""

    smooth: Smooth
    coefficients: Array
    eigenvalues: Array

    def __len__(self) -> int:
        return len(self.eigenvalues)

    def __call__(self, points: Array | None = None) -> Array:
        return self.smooth(points) @ self.coefficients

    def leading(self, count: int) -> "Components":
        return Components(self.smooth, self.coefficients[:, :count], self.eigenvalues[:count])

    def covariance(self) -> Array:
        return (self.coefficients * self.eigenvalues) @ self.coefficients.T


def eigenfunctions(covariance: Array, smooth: Smooth, floor: float = 0) -> Components:
    """Decompose a covariance of spline coefficients, raising small eigenvalues to `floor`."""
    values = smooth()
    scale = np.sqrt(smooth.mean_squares())
    gram = (values.T * smooth.grid.weights) @ values
    root = linalg.cholesky(gram + np.diag(1e-13 * smooth.grid.weights.sum() * scale**2))
    eigenvalues, vectors = linalg.eigh(root @ covariance @ root.T)
    coefficients = linalg.solve_triangular(root, vectors[:, ::-1])
    # The largest value is positive; the tilt breaks the ties of a symmetric function.
    functions = values @ coefficients
    tilt = 1 - 1e-6 * (smooth.grid.points - smooth.grid.domain[0]) / smooth.grid.length
    peaks = np.abs(functions * tilt[:, None]).argmax(axis=0)
    coefficients *= np.sign(functions[peaks, np.arange(smooth.size)])
    return Components(smooth, coefficients, np.maximum(eigenvalues[::-1], floor))


def moment_components(residuals: Array, smooth: Smooth) -> tuple[Components, float]:
    """All components of the smoothed covariance, and a first estimate of the noise variance."""
    covariance, noise = smooth_covariance(residuals, smooth)
    variance = float(np.nanmean(residuals[:: max(1, len(residuals) // 1000)] ** 2))
    floor = 1e-8 * variance * smooth.grid.weights.sum()
    return eigenfunctions(covariance, smooth, floor), max(noise, 1e-8 * variance)


def refined(components: Components, residuals: Array, noise: float) -> tuple[Components, float]:
    """Undo the shrinkage that smoothing leaves in the eigenvalues, within the same span."""
    projections = project(residuals, components())
    covariance, noise = refine(projections, np.diag(components.eigenvalues), noise)
    coefficients = components.coefficients
    floor = 1e-12 * components.eigenvalues[0]
    rotated = eigenfunctions(coefficients @ covariance @ coefficients.T, components.smooth, floor)
    return rotated.leading(len(components)), noise


def recovered(
    components: Components,
    noise: float,
    residuals: Array,
    choose: Callable[[Components, float], Components],
) -> tuple[Components, float]:
    """Take up components that smoothing has erased, where BIC favours them.

    A covariance from few or gappy curves is smoothed so hard that weak components can vanish.
    The candidates come from maximum likelihood on a span widened by the smoothest functions.
    """
    smooth = components.smooth
    smoothest = np.roll(np.arange(smooth.size), smooth.size - smooth.rank)[:_SPARSE_K]
    room = np.zeros(smooth.size)
    room[smoothest] = (
        0.02 * components.eigenvalues[0] / smooth.grid.length / smooth.mean_squares()[smoothest]
    )
    start = eigenfunctions(components.covariance() + np.diag(room), smooth)
    width = int((start.eigenvalues > 1e-9 * start.eigenvalues[0]).sum())
    wide, wide_noise = refined(start.leading(width), residuals, noise)

    def deviance(model: tuple[Components, float]) -> float:
        return project(residuals, model[0]()).deviance(model[0].eigenvalues, model[1])

    best = components, noise
    for count in range(len(components), len(choose(wide, wide_noise)) + 1):
        candidate = refined(wide.leading(count), residuals, noise)
        if deviance(best) - deviance(candidate) > width * np.log(len(residuals)):
            best = candidate
        elif count > len(components):
            break
    return best


def requested_count(n_components: Any, available: int) -> int:
    count = check_integer(n_components, "n_components", 1)
    if count > available:
        warn(f"n_components={count} is more than the basis holds; it is reduced to {available}.")
    return min(count, available)


@saved
@dataclass
class CurveModel:
    """w(t) = mean(t) + Σ ξ_j φ_j(t) + white noise."""

    mean_smooth: Smooth
    mean_coefficients: Array
    components: Components
    noise_variance: float
    total_variance: float

    def mean(self, points: Array | None = None) -> Array:
        return self.mean_smooth(points) @ self.mean_coefficients

    def project(self, curves: Array, row_labels: pd.Index, name: str) -> Projections:
        projections = project(curves - self.mean(), self.components())
        if (empty := projections.n_observed == 0).any():
            warn(
                f"Curve {name!r} has no observed point in rows {listing(row_labels[empty])}. "
                "They fall back on the population distribution."
            )
        return projections


def _smooth(grid: Grid, k: int) -> Smooth:
    return reparametrise(place_basis("cc" if grid.cyclic else "bs", k, grid), grid)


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
    if not (np.fmax.reduce(curves) > np.fmin.reduce(curves)).any() and counts.min() == len(
        curves.T
    ):
        raise ValueError(f"Curve {name!r} is the same in every row. Leave it out.")
    if k is None:
        k = int(np.clip(counts.mean(), _SPARSE_K, _DENSE_K))
    k = check_integer(k, "k", 4, MAX_K)
    supported = int(largest_k(grid))
    mean_smooth = _smooth(grid, min(k, supported))
    mean = smooth_mean(curves, mean_smooth)
    residuals = curves - mean_smooth() @ mean
    # Some directions are left over, since it is they that tell noise from signal.
    smooth = _smooth(grid, max(1, min(k, supported - max(1, supported // 6))))
    components, noise = moment_components(residuals, smooth)
    requested = None if n_components is None else requested_count(n_components, len(components))

    def choose(found: Components, noise: float) -> Components:
        explained = np.cumsum(found.eigenvalues)
        enough = np.searchsorted(explained, min(float(pve), 1 - 1e-6) * explained[-1]) + 1
        return found.leading(requested or int(enough))

    chosen = choose(components, noise)
    left_out = components.eigenvalues[len(chosen) :].sum()
    components, noise = recovered(*refined(chosen, residuals, noise), residuals, choose)
    total = components.eigenvalues.sum() + left_out
    return CurveModel(mean_smooth, mean, components, float(noise), float(total))


def without_noise_components(model: CurveModel, curves: Array) -> CurveModel:
    """Drop the trailing components that the curves cannot tell from noise.

    A regression would take them for real, and so seem to learn about β along them.
    """
    components = model.components
    projections = project(curves - model.mean(), components())

    def deviance(count: int) -> float:
        leading = projections.onto(np.eye(len(components), count))
        return leading.deviance(components.eigenvalues[:count], model.noise_variance)

    count = len(components)
    while count > 1 and deviance(count - 1) - deviance(count) < _LEAST_DEVIANCE:
        count -= 1
    return replace(model, components=components.leading(count))


def fit_curve_models(layout: Layout, table: Table, n_components: Any, pve: Any) -> list[CurveModel]:
    if not layout.curves:
        raise ValueError("The joint model needs a curve. For scalars alone, use BayesianSoFR.")
    models = []
    for curve in layout.curves:
        values = curve.read_with_gaps(table)
        count = for_curve(n_components, "n_components", curve.name, layout.curve_names, None)
        share = for_curve(pve, "pve", curve.name, layout.curve_names, 0.99)
        model = fit_curve_model(curve.name, values, curve.grid, count, share)
        models.append(without_noise_components(model, values) if count is None else model)
    return models
