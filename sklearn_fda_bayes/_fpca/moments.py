"""Smooth means and covariances, each smoothed as much as its sampling error calls for.

Everything happens in spline coordinates, so no M × M matrix is formed.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from .._common import Array
from .._splines.penalised import Spline


def _least_risk(data: Array, penalty: Array, signal: Array, variance: Array) -> Array:
    """Solve (data + λ·penalty) x = signal, all diagonal, at the λ with the least Mallows' Cp.

    `variance` is that of `signal` between subjects, so correlation along a curve is allowed for.
    """
    mixed = (data > 1e-10 * data.max()) & (penalty > 1e-12 * penalty.max())
    ratios = data[mixed] / penalty[mixed] if mixed.any() else np.ones(1)
    strengths = np.geomspace(ratios.min() * 1e-4, ratios.max() * 1e2, 80)[:, None]
    total = data + strengths * penalty
    solution = signal / total
    risk = (data * solution**2 - 2 * solution * signal + 2 * variance / total).sum(axis=1)
    return solution[risk.argmin()]


def penalised_fit(normal: Array, penalty: Array, scores: Callable[[Array], Array]) -> Array:
    """Penalised least squares. `scores(x)` gives each subject's term of X'(y − Xx)."""
    size = np.trace(normal) / len(normal)
    # A faint ridge settles whatever neither the data nor the penalty reaches.
    penalty = size * (penalty / (penalty.max() or 1) + 1e-12)
    share, vectors = linalg.eigh(normal, normal + np.diag(penalty + 1e-10 * size))
    signal = scores(np.zeros(len(normal))).sum(axis=0) @ vectors
    rough = penalty @ vectors**2
    solution = vectors @ signal
    for _ in range(2):  # the variance is that of the residuals, so it needs a fit to start from
        variance = ((scores(solution) @ vectors) ** 2).sum(axis=0)
        solution = vectors @ _least_risk(np.maximum(share, 1e-12), rough, signal, variance)
    return solution


def unit_basis(spline: Spline) -> tuple[Array, Array, Array]:
    """The functions scaled to a mean square of one: their values, their scales, their penalty."""
    scale = 1 / np.sqrt(spline.mean_squares())
    return spline() * scale, scale, np.where(np.arange(spline.size) < spline.rank, scale**2, 0)


def smooth_mean(curves: Array, spline: Spline) -> Array:
    """The mean curve's coefficients in `spline`."""
    basis, scale, penalty = unit_basis(spline)
    observed = ~np.isnan(curves)
    gram = basis.T @ (observed.sum(axis=0)[:, None] * basis)
    if observed.all():
        projections, per_curve = curves @ basis, gram / len(curves)
        return scale * penalised_fit(gram, penalty, lambda x: projections - per_curve @ x)
    return scale * penalised_fit(
        gram, penalty, lambda x: np.where(observed, curves - basis @ x, 0) @ basis
    )


def _dense_covariance(residuals: Array, basis: Array, penalty: Array) -> tuple[Array, float]:
    n_curves, n_points = residuals.shape
    roughness, vectors = linalg.eigh(np.diag(penalty / (penalty.max() or 1)), basis.T @ basis)
    roughness = np.maximum(roughness, 0)
    projections = residuals @ (basis @ vectors)
    raw = projections.T @ projections / n_curves
    if spare := n_points - len(raw):
        noise = (np.vdot(residuals, residuals) / n_curves - np.trace(raw)) / spare
    else:  # the basis interpolates: the weakest direction stands for the noise
        noise = linalg.eigvalsh(raw)[0] / (2 if n_points == 1 else 1)
    squares = projections**2
    variance = (squares.T @ squares / n_curves - raw**2) / n_curves
    smoothed = _least_risk(
        np.ones(raw.size),
        np.add.outer(roughness, roughness).ravel(),
        (raw - noise * np.eye(len(raw))).ravel(),
        variance.ravel(),
    )
    return vectors @ smoothed.reshape(raw.shape) @ vectors.T, noise


def _pooled_covariance(residuals: Array, basis: Array, penalty: Array) -> tuple[Array, float]:
    """For curves with gaps: regress the product of each two observed points on the basis.

    A point's product with itself is left out, since it includes the noise variance.
    """
    observed = (~np.isnan(residuals)).astype(float)
    values = np.nan_to_num(residuals)
    size = basis.shape[1]
    rows, columns = np.triu_indices(size)
    twice = np.where(rows == columns, 1.0, 2.0)
    squares = basis[:, rows] * basis[:, columns] * twice
    grams = (observed @ outer_rows(basis)).reshape(-1, size, size)
    projections = values @ basis

    def as_matrix(upper: Array) -> Array:
        matrix = np.empty((size, size))
        matrix[rows, columns] = matrix[columns, rows] = upper
        return matrix

    def scores(upper: Array) -> Array:
        fitted = (grams @ as_matrix(upper) @ grams)[:, rows, columns]
        all_pairs = (projections[:, rows] * projections[:, columns] - fitted) * twice
        return all_pairs - (values**2 - observed * (squares @ upper)) @ squares

    products = np.tensordot(grams, grams, (0, 0))
    a, b, c, d = rows[:, None], columns[:, None], rows, columns
    normal = (products[a, c, b, d] + products[a, d, b, c]) / 2 * np.outer(twice, twice)
    normal -= squares.T @ (observed.sum(axis=0)[:, None] * squares)
    upper = penalised_fit(normal, (penalty[rows] + penalty[columns]) * twice, scores)
    total = np.vdot(values, values)
    noise = (total - observed.sum(axis=0) @ squares @ upper) / observed.sum()
    # With few points this difference can be negative; maximum likelihood refines it afterwards.
    return as_matrix(upper), max(noise, 1e-3 * total / observed.sum())


def outer_rows(matrix: Array) -> Array:
    """Each row's outer product with itself, flattened."""
    return (matrix[:, :, None] * matrix[:, None, :]).reshape(len(matrix), matrix.shape[1] ** 2)


def smooth_covariance(residuals: Array, spline: Spline) -> tuple[Array, float]:
    """The covariance of the coefficients in `spline`, and the variance of the white noise."""
    basis, scale, penalty = unit_basis(spline)
    missing = np.isnan(residuals)
    if not missing.any() and np.linalg.matrix_rank(basis) == spline.size:
        covariance, noise = _dense_covariance(residuals, basis, penalty)
    elif ((~missing).sum(axis=1) > 1).any():
        covariance, noise = _pooled_covariance(residuals, basis, penalty)
    else:
        raise ValueError("No curve has two observed points, so no covariance can be estimated.")
    return covariance * np.outer(scale, scale), noise
