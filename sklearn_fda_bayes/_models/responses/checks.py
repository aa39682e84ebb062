"""Warnings of what a Gaussian response's residuals show, and its model leaves out."""

import numpy as np
from scipy import stats

from ..._common import Array, warn
from ..._data.layout import Layout
from .mixed import Study, totals

_FALSE_ALARMS = 0.005  # for each warning, over all covariates
# With many curves a harmless departure is significant too, so each must also be this large.
_LEAST_VARIANCE_RATIO = 2.0


def _centred(values: Array, within: Array) -> Array:
    means = (totals(values, within).T / np.bincount(within)).T
    return values - means[within]


def _variance_trend(
    x: Array, log_size: Array, labels: Array, clusters: Array
) -> tuple[float, float]:
    """The ratio of the residual variance across x, within labels, and its p-value."""
    scale, x, log_size = x.std(), _centred(x, labels), _centred(log_size, labels)
    spread = np.ptp(np.quantile(x, [0.1, 0.9])) or np.ptp(x)
    freedom = clusters.max() - labels.max() - 1
    if freedom < 1 or x.std() <= 1e-8 * scale:
        return 1, 1
    slope = x @ log_size / (x @ x)
    left = log_size - slope * x
    # The sandwich allows for groups; the usual error is the safer one for a rare category.
    variance = max(left @ left * (x @ x) / len(x), (totals(x * left, clusters) ** 2).sum())
    error = np.sqrt(variance * (clusters.max() + 1) / freedom) / (x @ x)
    return np.exp(abs(slope) * spread), 2 * stats.t.sf(abs(slope) / max(error, 1e-300), freedom)


def _slope_variation(x: Array, residuals: Array, groups: Array) -> tuple[float, float]:
    """The F ratio for subjects' own slopes on x, pooled along the curve, and its p-value."""
    x, scale = _centred(x, groups), x.std()
    squares = totals(x**2, groups)
    varies = squares > 1e-12 * scale**2
    between, within = varies.sum() - 1, len(x) - len(squares) - varies.sum()
    if between < 1 or within < 1:
        return 1, 1
    slopes = totals(x[:, None] * residuals, groups) / np.where(varies, squares, np.inf)[:, None]
    left = residuals - x[:, None] * slopes[groups]
    slopes -= squares @ slopes / squares.sum()
    covariance = left.T @ left / within
    ratio = squares @ (slopes**2).sum(axis=1) / (between * np.trace(covariance) + 1e-300)
    # Correlated coefficients count as fewer independent ones.
    dimensions = np.trace(covariance) ** 2 / ((covariance**2).sum() + 1e-300)
    return ratio, stats.f.sf(ratio, between * dimensions, within * dimensions)


def _worst(findings: list[tuple[float, float]]) -> int | None:
    ratios = [ratio * (p < _FALSE_ALARMS / len(findings)) for ratio, p in findings]
    return int(np.argmax(ratios)) if max(ratios, default=0) > _LEAST_VARIANCE_RATIO else None


def warn_of_unequal_variance(
    residuals: Array, scalars: Array, layout: Layout, study: Study
) -> None:
    """`residuals` are the curves less the fixed effects, with NaN for their gaps."""
    free = 1 - (study.Z**2).sum(axis=1) / len(study.Z)
    squares, seen = np.nan_to_num(residuals) ** 2, ~np.isnan(residuals)
    # Against what is usual at its own points, or curves that stop early would seem to vary less.
    usual = seen @ (squares.sum(axis=0) / seen.sum(axis=0).clip(1))
    used = (free > 0.1) & (usual > 0)
    if not used.any():
        return
    sizes = squares.sum(axis=1)[used] / (usual * free)[used]
    clusters = np.arange(len(used)) if study.groups is None else study.groups
    labels, clusters = (
        np.unique(v[used], return_inverse=True)[1] for v in (study.labels, clusters)
    )
    log_size = np.log(sizes + 1e-6 * sizes.mean() + 1e-300)
    findings = [_variance_trend(x, log_size, labels, clusters) for x in scalars[used].T]
    if (worst := _worst(findings)) is None:
        return
    name = [scalar.name for scalar in layout.scalars for _ in scalar.feature_names][worst]
    remedy = f"Pass variance_by={name!r}."
    if "variance_by" in layout.roles or len(np.unique(scalars[:, worst])) > 2:
        remedy = "Add a column of a few labels that separate them, and pass it as variance_by=."
    warn(
        f"The curves' residual variance changes about {findings[worst][0]:.0f}-fold with {name!r}, "
        f"so bands are too narrow for the more variable curves and their effects. {remedy}"
    )


def warn_of_varying_slopes(residuals: Array, scalars: Array, layout: Layout, groups: Array) -> None:
    """`residuals` are the expected coefficients of each curve less its subject's mean curve."""
    residuals = _centred(residuals, groups)
    findings = [_slope_variation(x, residuals, groups) for x in scalars.T]
    if (worst := _worst(findings)) is not None:
        warn(
            f"The effect of {layout.scalar_names[worst]!r} differs between groups: their own "
            f"slopes vary {findings[worst][0]:.0f} times as much as chance explains. group= gives "
            "each a curve but no random slopes, so that effect's band is too narrow for the "
            "population. Fit each group on its own, and take their effect curves as y in a second "
            "fit."
        )
