"""The log density of whole response curves, with their scores integrated out."""

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._common import Array
from .._families.base import Family
from .._fpca.moments import outer_rows
from .._fpca.scores import Projections

_IMPORTANCE_NODES = 16  # and as many mirror images


def gaussian_log_density(
    curves: Projections, mean: Array, loadings: Array, eigenvalues: Array, sigma: Array
) -> Array:
    """`curves` are projected on the spline basis, and `mean` is (draws, curves, basis)."""
    variance = sigma**2
    fitted = np.einsum("nkl,snl->snk", curves.grams[curves.pattern], mean, optimize=True)
    squares = curves.sum_squares + np.einsum("snk,snk->sn", mean, fitted - 2 * curves.values)
    left = (curves.values - fitted) @ loadings
    covariances = curves.onto(loadings).covariances(eigenvalues, variance[:, 0])
    for pattern in range(len(curves.grams)):
        rows = curves.pattern == pattern
        squares[:, rows] -= (left[:, rows] @ covariances[:, pattern] * left[:, rows]).sum(
            axis=2
        ) / variance
    log_volume = np.linalg.slogdet(covariances)[1] - np.log(eigenvalues).sum(axis=1, keepdims=True)
    return (
        log_volume[:, curves.pattern]
        - squares / variance
        - curves.n_observed * np.log(2 * np.pi * variance)
    ) / 2


def discrete_log_density(
    family: Family, y: Array, eta: Array, functions: Array, eigenvalues: Array
) -> Array:
    """One curve, by importance sampling from each draw's Laplace approximation, on fixed nodes."""
    seen = ~np.isnan(y)
    y, eta, functions = y[seen], eta[:, seen], functions[seen]
    size = functions.shape[1]
    products = outer_rows(functions)

    def newton(base: Array, variances: Array, scores: Array, steps: int) -> tuple[Array, Array]:
        for _ in range(steps):
            slope, bend = family.derivatives(y, base + scores @ functions.T, {})
            precision = (bend @ products).reshape(-1, size, size) + np.eye(size) / variances[
                :, None
            ]
            step = np.linalg.solve(precision, (slope @ functions - scores / variances)[..., None])[
                ..., 0
            ]
            scores = scores + step / np.abs(step @ functions.T).max(
                axis=1, keepdims=True, initial=1
            )
        return scores, precision

    typical = newton(
        eta.mean(axis=0, keepdims=True),
        eigenvalues.mean(axis=0, keepdims=True),
        np.zeros((1, size)),
        25,
    )[0]
    mode, precision = newton(eta, eigenvalues, typical, 2)
    root = np.linalg.cholesky(np.linalg.inv(precision))
    nodes = special.ndtri(qmc.Sobol(size, rng=0).random(_IMPORTANCE_NODES))
    terms = []
    for node in (*nodes, *-nodes):
        scores = mode + root @ node
        fit = family.log_density(y, eta + scores @ functions.T, {}).sum(axis=1)
        terms.append(fit + (node @ node - (scores**2 / eigenvalues).sum(axis=1)) / 2)
    log_volume = np.log(np.diagonal(root, axis1=1, axis2=2) / np.sqrt(eigenvalues)).sum(axis=1)
    return special.logsumexp(terms, axis=0) - np.log(len(terms)) + log_volume
