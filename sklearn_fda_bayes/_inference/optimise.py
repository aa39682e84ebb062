"""Finding the coefficients and scales around which the posterior is expanded."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg, optimize, special

from .._common import Array, chunks
from .quadratic import Quadratic

# The log posterior of the scales, with the coefficients integrated out. It takes a matrix with a
# row of log scales for each point, and gives a value for each row.
Evidence = Callable[[Array], Array]

_STEP = 1e-3
_REACH = 25.0


def _definite(quadratic: Quadratic, precision: Array) -> Quadratic:
    """Add to the diagonal until the posterior is concave, as away from the mode it may not be."""
    size = np.diag(np.abs(np.diag(quadratic.curvature)) + 1e-12)
    for damping in (0, *np.logspace(-8, 3, 12)):
        damped = replace(quadratic, curvature=quadratic.curvature + damping * size)
        try:
            damped.given(precision)
        except np.linalg.LinAlgError:
            continue
        return damped
    raise RuntimeError("The log-likelihood has no usable curvature; check y for extreme values.")


def newton(
    log_likelihood: Callable[[Array], float],
    expand: Callable[[Array], Quadratic],
    precision: Array,
    start: Array,
) -> Quadratic:
    """The expansion at the penalised mode."""

    def objective(theta: Array) -> float:
        with np.errstate(all="ignore"):
            return log_likelihood(theta) - precision @ theta**2 / 2

    theta, value = start, objective(start)
    for _ in range(100):
        quadratic = _definite(expand(theta), precision)
        step = quadratic.given(precision).mode() - theta
        if step @ (quadratic.gradient - precision * theta) < 1e-3:
            break
        improved = backtrack(objective, theta, step, value)
        if improved is None:
            break
        theta, value = improved
    return quadratic


def backtrack(
    objective: Callable[[Array], float], point: Array, step: Array, value: float
) -> tuple[Array, float] | None:
    for fraction in 0.5 ** np.arange(40):
        candidate = point + fraction * step
        if (reached := objective(candidate)) > value:
            return candidate, reached
    return None


def guarded(evidence: Evidence, values_per_row: int) -> Evidence:
    """Evaluate in chunks, with -inf at scales so extreme that the algebra fails."""

    def safely(points: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                return np.nan_to_num(evidence(points), nan=-np.inf, neginf=-np.inf)
        except np.linalg.LinAlgError:
            if len(points) == 1:
                return np.array([-np.inf])
            return np.concatenate([safely(half) for half in np.array_split(points, 2)])

    return lambda points: np.concatenate(
        [safely(points[rows]) for rows in chunks(len(points), values_per_row)]
    )


def scan_scales(evidence: Evidence, start: Array, together: Array) -> Array:
    """The best start on a coarse grid that shifts the log scales marked in `together` alike.

    Their density can have two modes, and a local search would only find the nearer one.
    """
    candidates = start + np.linspace(-8, 12, 21)[:, None] * together
    return candidates[evidence(candidates).argmax()]


def maximise_scales(evidence: Evidence, start: Array, free: Array) -> tuple[Array, Array]:
    """The most probable log scales, moving only the `free` ones, and a rough s.d. for each."""
    centre, spread = start.copy(), np.ones(len(start))
    axes = np.eye(len(start))[free]
    if not len(axes):
        return centre, spread

    def stencil(values: Array, step: float) -> tuple[float, Array, Array]:
        centre[free] = values
        found = evidence(centre + np.vstack([np.zeros(len(start)), step * axes, -step * axes]))
        ahead, behind = np.maximum(found[1:], -1e30).reshape(2, -1)
        return max(found[0], -1e30), ahead, behind

    def loss(values: Array) -> tuple[float, Array]:
        here, ahead, behind = stencil(values, _STEP)
        return -here, (behind - ahead) / (2 * _STEP)

    bounds = [(-_REACH, _REACH)] * len(axes)
    options = {"gtol": 0.02, "ftol": 1e-12, "maxfun": 100}
    best = optimize.minimize(loss, start[free], jac=True, bounds=bounds, options=options).x
    here, ahead, behind = stencil(best, 0.1)
    spread[free] = 0.1 / np.sqrt(np.clip(2 * here - ahead - behind, 0.01, 1e6))
    return centre, spread


def covariance_root(evidence: Evidence, centre: Array, spread: Array, free: Array) -> Array:
    """A square root of the log scales' covariance, from the curvature at their mode.

    Those that are not `free` are independent, with the s.d. in `spread`.
    """
    root, steps = np.diag(spread), np.diag(spread / 2)[free]
    if not len(steps):
        return root
    values = np.empty((4, len(steps), len(steps)))
    for rows in chunks(len(steps), 4 * steps.size):  # hundreds of scales would take gigabytes
        sums, differences = steps[rows, None] + steps, steps[rows, None] - steps
        corners = centre + np.stack([sums, -sums, differences, -differences])
        found = np.maximum(evidence(corners.reshape(-1, len(centre))), -1e30)
        values[:, rows] = found.reshape(corners.shape[:-1])
    ahead, behind, left, right = values
    curvatures, axes = linalg.eigh((left + right - ahead - behind) / np.outer(*[spread[free]] * 2))
    # A flat direction would get a spread far wider than its prior's, which is about one.
    root[np.ix_(free, free)] = axes / np.sqrt(np.clip(curvatures, 1, 1e8))
    # A log scale's density often has a long plateau on one side, which the curvature misses. So
    # measure the s.d. along each axis, and widen the axis to match.
    distances = np.linspace(-6, 6, 17)
    for axis in np.flatnonzero(free):
        chances = special.softmax(evidence(centre + distances[:, None] * root[:, axis]))
        sd = np.sqrt(chances @ (distances - chances @ distances) ** 2)
        root[:, axis] *= max(1, 0.8 * sd)  # the full s.d. makes steps too long for the peak
    return root
