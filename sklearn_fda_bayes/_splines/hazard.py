"""M-splines for a hazard, and I-splines for its integral."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from .._common import Array
from .._saving import saved
from .bases import clamped

EVENTS_PER_KNOT = 5


@saved
@dataclass
class HazardBasis:
    """Cubic M-splines on the knots, constant after the last.

    If follow-up starts before the first knot, the first function is a constant over that stretch.
    Before the start the hazard is zero.
    """

    start: float
    knots: Array

    @property
    def edges(self) -> Array:
        return np.union1d([self.start], self.knots)

    @property
    def size(self) -> int:
        return len(self.edges) + 2

    def _spline(self) -> BSpline:
        knots = clamped(self.knots)
        return BSpline(knots, np.diag(4 / (knots[4:] - knots[:-4])), 3)

    def hazard(self, times: Array) -> Array:
        first, quiet = self.knots[0], self.knots[0] - self.start
        values = self._spline()(np.clip(times, first, self.knots[-1])) * (times >= first)[:, None]
        if not quiet:
            return values
        return np.column_stack([((self.start <= times) & (times < first)) / quiet, values])

    def cumulative(self, times: Array) -> Array:
        spline, quiet = self._spline(), self.knots[0] - self.start
        times, which = np.unique(times, return_inverse=True)  # most cohorts have many ties
        inside = np.clip(times, self.knots[0], self.knots[-1])
        beyond = np.maximum(times - inside, 0)[:, None]
        values = spline.antiderivative()(inside) + beyond * spline(self.knots[-1])
        if quiet:
            values = np.column_stack([np.clip((times - self.start) / quiet, 0, 1), values])
        return values[which]


def place_hazard_basis(
    event_times: Array, weights: Array, start: float, end: float, size: int
) -> HazardBasis:
    """At most `size` functions, with knots at quantiles of the event times."""
    n_inner = min(size - 4, int(weights.sum() // EVENTS_PER_KNOT))

    def quantiles(levels: Array) -> Array:
        return np.quantile(event_times, levels, weights=weights, method="inverted_cdf")

    # Times that differ only by rounding, as differences of ages do, are one time.
    resolution, earliest = 1e-8 * (end - start), event_times.min()
    spacing = np.diff(quantiles(np.linspace(0, 1, n_inner + 2)))
    # A cubic cannot be zero for long and then rise, so a stretch without events is set apart.
    lead = spacing[0] * (n_inner + 1) / weights.sum()  # the usual wait between the first events
    if spacing[0] <= resolution:  # they are tied, so go by the step to the next time
        lead = (event_times[event_times > earliest + resolution].min(initial=end) - earliest) / 4
    quiet_start = n_inner > 0 and earliest - start > 10 * lead > resolution
    quiet_end = n_inner > quiet_start and end - event_times.max() > spacing[-1]
    levels = np.linspace(0, 1, n_inner + 2 - quiet_start - quiet_end)
    first = earliest - lead if quiet_start else start
    inner = quantiles(levels[1 : None if quiet_end else -1])
    inner = inner[(np.diff(inner, prepend=first) > resolution) & (inner < end - resolution)]
    return HazardBasis(float(start), np.concatenate([[first], inner, [end]]))
