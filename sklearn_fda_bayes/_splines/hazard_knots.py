"""Adding knots to a baseline hazard where those at quantiles cannot follow the event times.

A spline between quantiles spreads its events over their whole distance. That fails across a quiet
stretch between two waves of events, or along a thin tail. The search ignores the covariates.
"""

from itertools import pairwise

import numpy as np

from .._common import Array
from .hazard import EVENTS_PER_KNOT, HazardBasis

# What a knot must add to the log-likelihood. A needless knot costs less than a missing one.
_LEAST_GAIN = 3.0
_MOST_ROWS = 500
_EM_STEPS = 60


def _thinned(rows: Array, weights: Array) -> tuple[Array, Array]:
    """The distinct rows and their weights. If too many, neighbours merge into their middle one."""
    rows, which = np.unique(rows, axis=0, return_inverse=True)
    weights = np.bincount(which.ravel(), weights)
    if len(rows) <= _MOST_ROWS:
        return rows, weights
    edges = np.linspace(0, len(rows), _MOST_ROWS + 1).astype(int)
    return rows[(edges[:-1] + edges[1:]) // 2], np.add.reduceat(weights, edges[:-1])


class _FollowUp:
    """Survival outcomes with no covariates."""

    def __init__(self, y: Array, weights: Array) -> None:
        self.entries = _thinned(y["entry"], weights)
        self.exits = _thinned(y["lower"], weights)
        windows = np.column_stack([y["lower"], y["time"]])[y["event"]]
        self.windows, self.events = _thinned(windows, weights[y["event"]])

    def best_log_likelihood(self, basis: HazardBasis) -> float:
        """The maximum over the splines' weights, by EM."""
        (exits, leaving), (entries, entering) = self.exits, self.entries
        lower, upper = self.windows.T
        times = np.concatenate([exits, entries, lower, upper])
        at_exit, at_entry, at_lower, at_upper = np.split(
            basis.cumulative(times), np.cumsum([len(exits), len(entries), len(lower)])
        )
        exposure = np.maximum(leaving @ at_exit - entering @ at_entry, 0)
        exact = lower == upper
        # The hazard at an exact time, or its integral over the window of a censored event.
        rates = np.where(exact[:, None], basis.hazard(upper), np.maximum(at_upper - at_lower, 0))
        full_exposure = np.maximum(exposure + (self.events * ~exact) @ rates, 1e-3)

        def chances(weights: Array) -> Array:
            totals = np.maximum(rates @ weights, 1e-300)
            return totals if exact.all() else np.where(exact, totals, -np.expm1(-totals))

        weights = self.events.sum() / basis.size / full_exposure
        for _ in range(_EM_STEPS):
            weights *= self.events / chances(weights) @ rates / full_exposure
        return float(self.events @ np.log(chances(weights)) - exposure @ weights)

    def candidates(self, knots: Array) -> list[float]:
        """In each span, the event times at their quartiles and on either side of its middle."""
        times, found = np.unique(self.windows), []
        resolution = 1e-8 * np.ptp(knots)
        for start, end in pairwise(knots):
            if (inside := times[(start + resolution < times) & (times < end - resolution)]).size:
                after = np.searchsorted(inside, (start + end) / 2)
                ranks = np.append(np.arange(1, 4) * len(inside) // 4, [after - 1, after])
                found += inside[np.unique(ranks.clip(0, len(inside) - 1))].tolist()
        return found


def with_needed_knots(
    basis: HazardBasis, y: Array, weights: Array, size: int, least_gain: float = _LEAST_GAIN
) -> HazardBasis:
    """Add knots while they raise the likelihood by more than chance would, up to `size` splines."""
    size = min(size, 4 + int(weights @ y["event"] // EVENTS_PER_KNOT))
    follow_up = _FollowUp(y, weights)
    reached = follow_up.best_log_likelihood(basis)

    def gain(knot: float) -> float:
        wider = HazardBasis(basis.start, np.union1d(basis.knots, [knot]))
        return follow_up.best_log_likelihood(wider) - reached

    while basis.size < size:
        gains = {knot: gain(knot) for knot in follow_up.candidates(basis.knots)}
        promising = sorted((k for k in gains if gains[k] > least_gain), key=gains.__getitem__)
        if not promising:
            break
        # Each is tried again in turn, since a better one may have mended the same misfit.
        for knot in reversed(promising):
            if basis.size < size and (found := gain(knot)) > least_gain:
                basis = HazardBasis(basis.start, np.union1d(basis.knots, [knot]))
                reached += found
    return basis
