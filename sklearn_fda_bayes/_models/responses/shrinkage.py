"""A covariance of spline coefficients from few curves, under an inverse-Wishart prior."""

import numpy as np
from scipy import linalg, optimize, special

from ..._common import Array

# The prior counts as 2 to 20 curves, or up to half as many as there are functions. The marginal
# likelihood would give noisy curves hundreds. But real curves are not normal, and bands then miss
# where they vary more than the prior expects.
_LEAST_WEIGHT, _MOST_WEIGHT = 2, 20
# A shape that was learnt from the same kind of curves can be trusted further.
_MOST_BORROWED_WEIGHT = 100
# No variance is taken to be less than this share of the mean one. Curves that are normalised, or
# free of noise, have directions in which they do not vary at all.
FLOOR = 1e-9


def _smooth_variances(variances: Array) -> Array:
    """A cubic in log j for the log variance of the j-th function, by gamma regression.

    Unlike least squares on the logs, that is not dragged down by one variance near zero.
    """
    powers = np.vander(np.log(np.arange(1, len(variances) + 1)), 4)
    projection = powers @ np.linalg.pinv(powers)
    fitted = projection @ np.log(variances)
    for _ in range(20):
        fitted += projection @ np.minimum(variances * np.exp(-fitted) - 1, 3)
    return np.exp(fitted)


def _optimism(leverages: Array, count: float, weight: float) -> float:
    """By how many times weighting by Σ̂⁻¹ overstates what the same residuals say of an effect.

    Σ̂ is small where those residuals happen to be. This is the ratio of the leave-one-out sandwich
    variance to the nominal one, for a design that favours no direction. `leverages` has the
    residuals' share of Σ̂ along each direction, the rest being the prior's.
    """
    in_sample = (count + weight) / count * leverages @ (1 - leverages) / (1 - leverages).sum()
    return max(in_sample / max(1 - leverages.sum() / count, 0.2) ** 2, 1)


def shrunk_covariance(
    scatter: Array, count: float, like: Array | None = None
) -> tuple[Array, float]:
    """Σ̂ from the cross-products of `count` residuals, and its optimism.

    The prior is centred on a diagonal matrix D or, if the marginal likelihood prefers it, on LDL',
    where LL' is the covariance `like`.
    """
    most = max(_MOST_WEIGHT, len(scatter) / 2)
    covariance, optimism, deviance = _towards_diagonal(scatter, count, most)
    if like is not None:
        root = linalg.cholesky(like, lower=True)
        whiten = np.linalg.inv(root).T
        other, other_optimism, other_deviance = _towards_diagonal(
            whiten.T @ scatter @ whiten, count, _MOST_BORROWED_WEIGHT
        )
        if other_deviance + 2 * count * np.log(root.diagonal()).sum() < deviance:
            covariance, optimism = root @ other @ root.T, other_optimism
    return with_least_eigenvalue(covariance, _floor(scatter, count)), optimism


def _floor(scatter: Array, count: float) -> float:
    return FLOOR * max(np.trace(scatter) / (count * len(scatter)), FLOOR)


def _towards_diagonal(
    scatter: Array, count: float, most_weight: float
) -> tuple[Array, float, float]:
    """Σ̂, its optimism, and −2 × the log marginal likelihood.

    Σ̂ = (scatter + weight · share · diagonal) / (count + weight), where the diagonal smooths the
    residuals' own variances. The weight and the share maximise the marginal likelihood. A share
    above one is ruled out: EM would compound it wherever the data say little.
    """
    size = len(scatter)
    diagonal = _smooth_variances(np.maximum(np.diag(scatter) / count, _floor(scatter, count)))
    ratios = linalg.eigvalsh(scatter / np.sqrt(np.outer(diagonal, diagonal))).clip(0)

    def deviance(logs: Array) -> tuple[float, Array]:
        weight, strength = np.exp(np.cumsum(logs))
        halves, power = (weight + np.arange(size)) / 2, weight + count + size - 1
        volume = np.log1p(ratios / strength).sum()
        gammas = special.gammaln(halves + count / 2) - special.gammaln(halves)
        value = count * size * np.log(strength) + power * volume - 2 * gammas.sum()
        by_strength = count * size - power * (ratios / (strength + ratios)).sum()
        by_weight = weight * (
            volume - (special.psi(halves + count / 2) - special.psi(halves)).sum()
        )
        gradient = np.array([by_weight + by_strength, by_strength])
        return value / (count * size), gradient / (count * size)

    bounds = np.log([(_LEAST_WEIGHT, most_weight), (1e-6, 1)])
    best = optimize.minimize(deviance, [2.0, -1.0], jac=True, bounds=bounds, tol=1e-9)
    weight, strength = np.exp(np.cumsum(best.x))
    covariance = (scatter + strength * np.diag(diagonal)) / (count + weight)
    optimism = _optimism(ratios / (ratios + strength), count, weight)
    return covariance, optimism, count * (size * best.fun + np.log(diagonal).sum())


def with_least_eigenvalue(covariance: Array, least: float) -> Array:
    values, vectors = linalg.eigh(covariance)
    return (vectors * np.maximum(values, least)) @ vectors.T
