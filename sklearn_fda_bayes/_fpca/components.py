"""Principal components: from a covariance to eigenfunctions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from .._common import Array, check_integer, warn
from .._saving import saved
from .._splines.penalised import Spline
from .moments import smooth_covariance
from .scores import project, refine

SPARSE_K = 10  # as many functions as sparse curves can support


@saved
@dataclass
class Components:
    """Eigenfunctions, orthonormal under the grid's quadrature, and their eigenvalues."""

    spline: Spline
    coefficients: Array
    eigenvalues: Array

    def __len__(self) -> int:
        return len(self.eigenvalues)

    def __call__(self, points: Array | None = None) -> Array:
        return self.spline(points) @ self.coefficients

    def leading(self, count: int) -> "Components":
        return Components(self.spline, self.coefficients[:, :count], self.eigenvalues[:count])

    def covariance(self) -> Array:
        return (self.coefficients * self.eigenvalues) @ self.coefficients.T


def eigenfunctions(covariance: Array, spline: Spline, floor: float = 0) -> Components:
    """Decompose a covariance of spline coefficients, raising small eigenvalues to `floor`."""
    values = spline()
    scale = np.sqrt(spline.mean_squares())
    gram = (values.T * spline.grid.weights) @ values
    root = linalg.cholesky(gram + np.diag(1e-13 * spline.grid.weights.sum() * scale**2))
    eigenvalues, vectors = linalg.eigh(root @ covariance @ root.T)
    coefficients = linalg.solve_triangular(root, vectors[:, ::-1])
    # The largest value is positive; the tilt breaks the ties of a symmetric function.
    functions = values @ coefficients
    tilt = 1 - 1e-6 * (spline.grid.points - spline.grid.domain[0]) / spline.grid.length
    peaks = np.abs(functions * tilt[:, None]).argmax(axis=0)
    coefficients *= np.sign(functions[peaks, np.arange(spline.size)])
    return Components(spline, coefficients, np.maximum(eigenvalues[::-1], floor))


def moment_components(residuals: Array, spline: Spline) -> tuple[Components, float]:
    """All components of the smoothed covariance, and a first estimate of the noise variance."""
    covariance, noise = smooth_covariance(residuals, spline)
    variance = float(np.nanmean(residuals[:: max(1, len(residuals) // 1000)] ** 2))
    floor = 1e-8 * variance * spline.grid.weights.sum()
    return eigenfunctions(covariance, spline, floor), max(noise, 1e-8 * variance)


def refined(components: Components, residuals: Array, noise: float) -> tuple[Components, float]:
    """Undo the shrinkage that smoothing leaves in the eigenvalues, within the same span."""
    projections = project(residuals, components())
    covariance, noise = refine(projections, np.diag(components.eigenvalues), noise)
    coefficients = components.coefficients
    floor = 1e-12 * components.eigenvalues[0]
    rotated = eigenfunctions(coefficients @ covariance @ coefficients.T, components.spline, floor)
    return rotated.leading(len(components)), noise


def widened(components: Components, noise: float, residuals: Array) -> tuple[Components, float]:
    """Maximum likelihood within the span of these components and of the smoothest functions."""
    spline = components.spline
    smoothest = np.roll(np.arange(spline.size), spline.size - spline.rank)[:SPARSE_K]
    room = np.zeros(spline.size)
    room[smoothest] = (
        0.02 * components.eigenvalues[0] / spline.grid.length / spline.mean_squares()[smoothest]
    )
    start = eigenfunctions(components.covariance() + np.diag(room), spline)
    width = int((start.eigenvalues > 1e-9 * start.eigenvalues[0]).sum())
    return refined(start.leading(width), residuals, noise)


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
    wide, wide_noise = widened(components, noise, residuals)

    def deviance(model: tuple[Components, float]) -> float:
        return project(residuals, model[0]()).deviance(model[0].eigenvalues, model[1])

    best = components, noise
    for count in range(len(components), len(choose(wide, wide_noise)) + 1):
        candidate = refined(wide.leading(count), residuals, noise)
        if deviance(best) - deviance(candidate) > len(wide) * np.log(len(residuals)):
            best = candidate
        elif count > len(components):
            break
    return best


def requested_count(n_components: Any, available: int) -> int:
    count = check_integer(n_components, "n_components", 1)
    if count > available:
        warn(f"n_components={count} is more than the basis holds; it is reduced to {available}.")
    return min(count, available)
