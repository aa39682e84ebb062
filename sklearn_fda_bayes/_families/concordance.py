"""Harrell's concordance index in O(n log n)."""

import numpy as np

from .._common import Array


def _weight_below(ranks: Array, weights: Array, prefix: Array, bound: Array) -> Array:
    """For each query, the weight of the first `prefix` items whose rank is below `bound`.

    A wavelet matrix: one stable partition per bit of the ranks, with all queries moved together.
    """
    total, start, end = np.zeros(len(bound)), np.zeros_like(prefix), prefix
    for bit in reversed(range(int(ranks.max() + 1).bit_length())):
        low = (ranks >> bit) & 1 == 0
        n_low = np.append(0, np.cumsum(low))
        weight_low = np.append(0, np.cumsum(weights * low))
        high = (bound >> bit) & 1 == 1
        total += high * (weight_low[end] - weight_low[start])
        start, end = (np.where(high, n_low[-1] + at - n_low[at], n_low[at]) for at in (start, end))
        ranks, weights = (np.concatenate([v[low], v[~low]]) for v in (ranks, weights))
    return total


def _pairs(y: Array, risk: Array, weights: Array) -> Array:
    """The weight of concordant pairs, ties counting half, and of all comparable ones."""
    ranks, events = np.unique(risk, return_inverse=True)[1], y["event"]
    clock = np.unique(np.stack([y["time"], y["lower"], y["entry"]]), return_inverse=True)[1]
    time, lower, entry = 2 * clock.reshape(3, -1)
    # Whoever is event-free at an event's time outlives it, unless they entered at or after it.
    outlives = lower + ~(events & (y["lower"] == y["time"]))
    late = np.where(y["entry"] > 0, np.minimum(entry + 1, outlives), -1)
    counts = np.zeros(2)
    for sign, key in ((1, outlives), (-1, late)):
        order = np.argsort(-key)
        prefix = np.searchsorted(-key[order], -time[events])
        below, not_above = (
            _weight_below(ranks[order], weights[order], prefix, ranks[events] + step)
            for step in (0, 1)
        )
        comparable = np.append(0, np.cumsum(weights[order]))[prefix]
        counts += sign * np.stack([(below + not_above) / 2, comparable]) @ weights[events]
    return counts


def concordance(y: Array, risk: Array, weights: Array) -> float:
    """Pairs are compared within strata."""
    strata = [y["stratum"] == code for code in np.unique(y["stratum"])]
    concordant, comparable = np.sum(
        [_pairs(y[rows], risk[rows], weights[rows]) for rows in strata], axis=0
    )
    if comparable <= 0:
        raise ValueError("y has no comparable pair of subjects, so concordance is undefined.")
    return float(concordant / comparable)
