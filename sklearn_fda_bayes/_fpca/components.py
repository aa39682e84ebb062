"""Principal components: from a covariance to eigenfunctions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from .._common import Array, check_integer, warn
from .._saving import saved
from .._splines.smooth import Smooth
from .moments import smooth_covariance
from .scores import project, refine

SPARSE_K = 10  # as many functions as sparse curves can support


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


def widened(components: Components, noise: float, residuals: Array) -> tuple[Components, float]:
    """Maximum likelihood within the span of these components and of the smoothest functions."""
    smooth = components.smooth
    smoothest = np.roll(np.arange(smooth.size), smooth.size - smooth.rank)[:SPARSE_K]
    room = np.zeros(smooth.size)
    room[smoothest] = (
        0.02 * components.eigenvalues[0] / smooth.grid.length / smooth.mean_squares()[smoothest]
    )
    start = eigenfunctions(components.covariance() + np.diag(room), smooth)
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
