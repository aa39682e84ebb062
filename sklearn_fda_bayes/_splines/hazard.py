"""M-splines for a hazard, and I-splines for its integral."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from .._common import Array
from .._saving import saved
from .bases import clamped

_EVENTS_PER_KNOT = 5


@saved
@dataclass
class HazardBasis:
    """Cubic M-splines, zero before the first knot and constant after the last."""

    knots: Array

    @property
    def size(self) -> int:
        return len(self.knots) + 2

    def _spline(self) -> BSpline:
        knots = clamped(self.knots)
        return BSpline(knots, np.diag(4 / (knots[4:] - knots[:-4])), 3)

    def hazard(self, times: Array) -> Array:
        inside = np.clip(times, self.knots[0], self.knots[-1])
        return self._spline()(inside) * (times >= self.knots[0])[:, None]

    def cumulative(self, times: Array) -> Array:
        inside = np.clip(times, self.knots[0], self.knots[-1])
        beyond = np.maximum(times - inside, 0)[:, None]
        return self._spline().antiderivative()(inside) + beyond * self.hazard(self.knots[-1:])


def place_hazard_basis(
    event_times: Array, weights: Array, start: float, end: float, size: int
) -> HazardBasis:
    """At most `size` functions, with knots at quantiles of the event times."""
    n_inner = min(size - 4, int(weights.sum() // _EVENTS_PER_KNOT))

    def quantiles(levels: Array) -> Array:
        return np.quantile(event_times, levels, weights=weights, method="inverted_cdf")

    levels = np.linspace(0, 1, n_inner + 2)
    spacing = np.diff(quantiles(levels))
    # A cubic cannot be zero for long and then rise, so a stretch without events gets its own knot.
    quiet_start = n_inner > 1 and event_times.min() - start > spacing[0]
    quiet_end = n_inner > 1 and end - event_times.max() > spacing[-1]
    levels = np.linspace(0, 1, n_inner + 2 - quiet_start - quiet_end)
    inner = quantiles(levels[(0 if quiet_start else 1) : (None if quiet_end else -1)])
    return HazardBasis(np.unique(np.concatenate([[start], inner, [end]])))
