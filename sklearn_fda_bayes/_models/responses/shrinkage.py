"""A covariance of spline coefficients from few curves, under an inverse-Wishart prior."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize, special

from ..._common import Array

# The prior counts as 2 to 20 curves, or up to half as many as there are functions. The marginal
# likelihood would give noisy curves hundreds. But real curves are not normal, and bands then miss
# where they vary more than the prior expects.
_LEAST_WEIGHT, _MOST_WEIGHT = 2, 20
# For a random effect it counts as up to 7 groups, so that a pattern which they clearly share is
# kept. Where the data show their curves poorly, such a pattern is noise, and the limit rises.
_MOST_GROUPS, _MOST_UNCLEAR_GROUPS = 7, 100
# No variance is taken to be less than this share of the mean one. Curves that are normalised, or
# free of noise, have directions in which they do not vary at all.
FLOOR = 1e-9
_LEAST_RATIO = 1e-3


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


@dataclass
class _Prior:
    """An inverse-Wishart that counts as `weight` residuals of covariance `share` · `shape`."""

    shape: Array
    weight: float
    share: float
    optimism: float
    deviance: float  # −2 × the log marginal likelihood

    def estimate(self, scatter: Array, count: float) -> tuple[Array, float]:
        covariance = (scatter + self.weight * self.share * self.shape) / (count + self.weight)
        return with_least_eigenvalue(covariance, _floor(scatter, count)), self.optimism


def shrunk_covariance(scatter: Array, count: float) -> tuple[Array, float]:
    """Σ̂ from the cross-products of `count` residuals, and its optimism."""
    prior = _diagonal_prior(scatter, count, max(_MOST_WEIGHT, len(scatter) / 2))
    return prior.estimate(scatter, count)


def group_covariance(
    scatter: Array, count: float, revealed: float, within: Array, basis: Array
) -> tuple[Array, float]:
    """The same for the curves of a random effect, of which there may be very few.

    The prior's shape is a diagonal D or, if the marginal likelihood prefers it, LDL', where LL' is
    the residuals' covariance `within`. It is then rescaled to where along t the groups differ.
    `revealed` is the share of their variance that the data show.
    """
    most = min(_MOST_GROUPS / revealed**2, _MOST_UNCLEAR_GROUPS)
    prior, root = _diagonal_prior(scatter, count, most), linalg.cholesky(within, lower=True)
    whiten = np.linalg.inv(root)
    borrowed = _diagonal_prior(whiten @ scatter @ whiten.T, count, most)
    if borrowed.deviance + 2 * count * np.log(root.diagonal()).sum() < prior.deviance:
        prior = replace(borrowed, shape=root @ borrowed.shape @ root.T)
    prior.shape = _with_own_profile(prior.shape, scatter, count, basis)
    return prior.estimate(scatter, count)


def _with_own_profile(shape: Array, scatter: Array, count: float, basis: Array) -> Array:
    """Rescaled along t towards the curves' own variance at each point.

    Subjects may differ greatly at a transient and hardly at all elsewhere, which a heavy prior
    would even out. The log ratio of the two variances is taken as far as it exceeds chance.
    """
    own, expected = (np.vecdot(basis @ matrix, basis) for matrix in (scatter / count, shape))
    # The mean and the variance of the log of a χ² over its degrees of freedom.
    bias, chance = special.psi(count / 2) - np.log(count / 2), special.polygamma(1, count / 2)
    log_ratio = np.log(np.maximum(own / expected, _LEAST_RATIO))
    trust = 1 - chance / max(np.mean((log_ratio - bias) ** 2), chance)
    scaling = basis.T * np.exp(trust * log_ratio / 2) @ basis / len(basis)
    return scaling @ shape @ scaling


def _floor(scatter: Array, count: float) -> float:
    return FLOOR * max(np.trace(scatter) / (count * len(scatter)), FLOOR)


def _diagonal_prior(scatter: Array, count: float, most_weight: float) -> _Prior:
    """Its shape smooths the residuals' own variances.

    The weight and the share maximise the marginal likelihood. A share above one is ruled out: EM
    would compound it wherever the data say little.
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
    optimism = _optimism(ratios / (ratios + strength), count, weight)
    least_deviance = count * (size * best.fun + np.log(diagonal).sum())
    return _Prior(np.diag(diagonal), weight, strength / weight, optimism, least_deviance)


def with_least_eigenvalue(covariance: Array, least: float) -> Array:
    values, vectors = linalg.eigh(covariance)
    return (vectors * np.maximum(values, least)) @ vectors.T
