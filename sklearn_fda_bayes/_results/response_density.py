"""The log density of whole response curves, with their scores integrated out."""

import functools
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._common import Array
from .._families.base import Family, Parameters
from .._fpca.moments import outer_rows
from .._fpca.scores import Projections
from .._models.responses.draws import Level

_IMPORTANCE_NODES = 16  # and as many mirror images
_DEGREES = 4


def _less_minor_components(
    curves: Projections, levels: list[Level], variance: Array
) -> tuple[Projections, Array]:
    """Integrate out the components that have no draws, and give each pattern's log determinant.

    Their variances are taken to move with the noise's, so that this is done once for all draws.
    """
    minor = np.hstack([level.minor_loadings() for level in levels]) / np.sqrt(variance.mean())
    inner = np.eye(minor.shape[1]) + minor.T @ curves.grams @ minor
    gain = minor @ np.linalg.solve(inner, minor.T)
    explained = np.einsum("nkl,...nl->...nk", gain[curves.pattern], curves.values)
    left = replace(
        curves,
        values=curves.values
        - np.einsum("nkl,...nl->...nk", curves.grams[curves.pattern], explained),
        grams=curves.grams - curves.grams @ gain @ curves.grams,
        sum_squares=curves.sum_squares - np.vecdot(curves.values, explained),
    )
    return left, np.linalg.slogdet(inner)[1]


def gaussian_log_density(
    curves: Projections, mean: Array, levels: list[Level], sigma: Array
) -> Array:
    """`curves` are projected on the spline basis, and `mean` is (draws, curves, basis).

    The curves' values and sums of squares may differ from draw to draw, along a first axis.
    """
    variance = sigma**2
    curves, minor_volume = _less_minor_components(curves, levels, variance)
    loadings = np.hstack([level.components.coefficients[:, : level.n_drawn] for level in levels])
    eigenvalues = np.hstack([level.eigenvalues for level in levels])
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
        (log_volume - minor_volume)[:, curves.pattern]
        - squares / variance
        - curves.n_observed * np.log(2 * np.pi * variance)
    ) / 2


@functools.cache
def _importance_rule(size: int) -> tuple[Array, Array]:
    """Heavy-tailed nodes in mirrored pairs, weighted to integrate exp(−|x|²/2) to exactly one."""
    half = special.stdtrit(_DEGREES, qmc.Sobol(size, rng=0).random(_IMPORTANCE_NODES))
    nodes = np.vstack([half, -half])
    log_weights = (_DEGREES + 1) / 2 * np.log1p(nodes**2 / _DEGREES).sum(axis=1)
    return nodes, log_weights - special.logsumexp(log_weights - (nodes**2).sum(axis=1) / 2)


def discrete_log_density(
    family: Family,
    y: Array,
    eta: Array,
    functions: Array,
    eigenvalues: Array,
    parameters: Parameters,
) -> Array:
    """One curve, by importance sampling from each draw's Laplace approximation, on fixed nodes."""
    seen = ~np.isnan(y)
    y, eta, functions = y[seen], eta[:, seen], functions[seen]
    size = functions.shape[1]
    products = outer_rows(functions)

    def find_mode(
        base: Array, variances: Array, scores: Array, parameters: Parameters
    ) -> tuple[Array, Array]:
        prior = np.eye(size) / variances[:, None]
        for _ in range(50):
            slope, bend = family.derivatives(y, base + scores @ functions.T, parameters)
            precision = (bend @ products).reshape(-1, size, size) + prior
            gradient = slope @ functions - scores / variances
            step = np.linalg.solve(precision, gradient[..., None])[..., 0]
            largest_move = np.abs(step @ functions.T).max(axis=1, keepdims=True, initial=1)
            scores = scores + step / largest_move
            if (step * gradient).sum(axis=1).max() < 0.01:
                break
        return scores, precision

    first = {name: values[:1] for name, values in parameters.items()}
    typical = find_mode(
        eta.mean(axis=0)[None], eigenvalues.mean(axis=0)[None], np.zeros((1, size)), first
    )
    mode, precision = find_mode(eta, eigenvalues, typical[0], parameters)
    root = np.linalg.cholesky(np.linalg.inv(precision))
    nodes, log_weights = _importance_rule(size)
    terms = []
    for node in nodes:
        scores = mode + root @ node
        fit = family.log_density(y, eta + scores @ functions.T, parameters).sum(axis=1)
        terms.append(fit - (scores**2 / eigenvalues).sum(axis=1) / 2)
    log_volume = np.log(np.diagonal(root, axis1=1, axis2=2) / np.sqrt(eigenvalues)).sum(axis=1)
    return special.logsumexp(np.transpose(terms) + log_weights, axis=1) + log_volume
