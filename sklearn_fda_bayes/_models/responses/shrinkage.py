"""A covariance of spline coefficients from few curves, under an inverse-Wishart prior."""

import numpy as np
from scipy import linalg, optimize, special

from ..._common import Array

# The prior counts as this many curves. The marginal likelihood would give noisy curves hundreds,
# but real curves are not normal, and bands then miss where they vary more than it expects.
_WEIGHT_RANGE = (2.0, 20.0)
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


def shrunk_covariance(scatter: Array, count: float) -> tuple[Array, float]:
    """Σ̂ from the cross-products of `count` residuals, and how many curves its prior counts as.

    The prior is centred on a diagonal. Its weight and its size maximise the marginal likelihood.
    """
    size = len(scatter)
    floor = FLOOR * max(np.trace(scatter) / (count * size), FLOOR)
    diagonal = _smooth_variances(np.maximum(np.diag(scatter) / count, floor))
    ratios = linalg.eigvalsh(scatter / np.sqrt(np.outer(diagonal, diagonal))).clip(0)

    def deviance(logs: Array) -> float:
        weight, strength = np.exp(logs)
        halves = (weight + np.arange(size)) / 2
        return (
            count * size * np.log(strength)
            + (weight + count + size - 1) * np.log1p(ratios / strength).sum()
            - 2 * (special.gammaln(halves + count / 2) - special.gammaln(halves)).sum()
        ) / (count * size)

    bounds = np.log([_WEIGHT_RANGE, (1e-6, 1e3)])
    best = optimize.minimize(deviance, [2.0, 1.0], bounds=bounds, tol=1e-9)
    weight, strength = np.exp(best.x)
    covariance = (scatter + strength * np.diag(diagonal)) / (count + weight)
    return with_least_eigenvalue(covariance, floor), float(weight)


def with_least_eigenvalue(covariance: Array, least: float) -> Array:
    values, vectors = linalg.eigh(covariance)
    return (vectors * np.maximum(values, least)) @ vectors.T
