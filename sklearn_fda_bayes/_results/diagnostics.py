"""Rank-normalised R-hat and bulk ESS (Vehtari et al., 2021), for many quantities at once.

ArviZ gives the same numbers, but importing it takes longer than most fits.
"""

import numpy as np
from scipy import fft, special

from .._common import Array


def _normal_scores(values: Array) -> Array:
    """Replace each quantity's draws, shaped (quantities, chains, draws), by their normal ranks."""
    flat = values.reshape(len(values), -1)
    size = flat.shape[1]
    normal = special.ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    scores = np.empty(flat.shape)
    for row, draws in zip(scores, flat, strict=True):
        order = draws.argsort()
        # Tied draws share their mean rank, which is half the sum of the first and the last.
        edges = np.concatenate([[0], np.flatnonzero(np.diff(draws[order])) + 1, [size]])
        row[order] = np.repeat(normal[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores.reshape(values.shape)


def _variances(scores: Array) -> tuple[Array, Array]:
    """The variance within chains, and the pooled estimate."""
    within = scores.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / scores.shape[2]) + scores.mean(axis=2).var(axis=1, ddof=1)


def _ess(scores: Array, within: Array, pooled: Array) -> Array:
    _, n_chains, length = scores.shape
    padded = fft.next_fast_len(2 * length)
    spectrum = fft.rfft(scores - scores.mean(axis=2, keepdims=True), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariance = fft.irfft(power, padded)[:, : length - length % 2] / length
    correlation = 1 - (within[:, None] - autocovariance) / pooled[:, None]
    correlation[:, 0] = 1
    # Geyer's initial monotone sequence, with the next even lag added for antithetic chains.
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1)
    stop = np.minimum((pairs > 0).sum(axis=1), pairs.shape[1] - 1)
    extra = np.maximum(correlation[np.arange(len(pairs)), 2 * stop], 0)
    time = 2 * np.maximum(pairs, 0).sum(axis=1) - 1 + extra
    return n_chains * length / np.maximum(time, 1 / np.log10(n_chains * length))


@np.errstate(divide="ignore", invalid="ignore")
def ess_and_r_hat(draws: Array, n_chains: int) -> tuple[Array, Array]:
    """For draws shaped (chains · draws, quantities). A constant quantity gets NaN."""
    chains = draws.T.reshape(draws.shape[1], n_chains, -1)
    half = chains.shape[2] // 2
    split = np.concatenate([chains[:, :, :half], chains[:, :, -half:]], axis=1)
    scores = _normal_scores(split)
    within, pooled = _variances(scores)
    distance = np.abs(split - np.median(split, axis=(1, 2), keepdims=True))
    folded_within, folded_pooled = _variances(_normal_scores(distance))
    r_hat = np.sqrt(np.maximum(pooled / within, folded_pooled / folded_within))
    varies = np.ptp(draws, axis=0) > 0
    return np.where(varies, _ess(scores, within, pooled), np.nan), np.where(varies, r_hat, np.nan)
