"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

import numpy as np
from scipy import special

from .._common import Array


def _fit_pareto(excess: Array) -> tuple[float, float]:
    """Shape and scale of a generalised Pareto for sorted values (Zhang and Stephens, 2009)."""
    n = len(excess)
    size = 30 + int(np.sqrt(n))
    quartile = max(excess[int(n / 4 + 0.5) - 1], 1e-300)
    rates = 1 / excess[-1] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = special.softmax(n * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = np.log1p(-rate * excess).mean()
    return (n * shape + 5) / (n + 10), -shape / rate


def pareto_smooth(log_weights: Array) -> tuple[Array, float]:
    """Normalised weights with a smoothed tail, and the tail's shape k-hat."""
    weights = np.exp(log_weights - log_weights.max())
    n_tail = int(np.ceil(min(len(weights) / 5, 3 * np.sqrt(len(weights)))))
    order = np.argsort(weights)
    cutoff, tail = weights[order[-n_tail - 1]], order[-n_tail:]
    if n_tail < 5 or cutoff < 1e-200:
        return weights / weights.sum(), np.inf
    if cutoff > 0.99:  # the proposal is exact, and the tail would be that of rounding errors
        return weights / weights.sum(), 0.0
    shape, scale = _fit_pareto(weights[tail] - cutoff)
    survival = 1 - (np.arange(n_tail) + 0.5) / n_tail
    weights[tail] = np.minimum(cutoff + scale * np.expm1(-shape * np.log(survival)) / shape, 1)
    return weights / weights.sum(), float(shape)


def resample(weights: Array, size: int, rng: np.random.Generator) -> Array:
    """Systematic resampling, which repeats draws no more than it must, in random order."""
    picks = np.searchsorted(np.cumsum(weights), (rng.random() + np.arange(size)) / size)
    return rng.permutation(np.minimum(picks, len(weights) - 1))
