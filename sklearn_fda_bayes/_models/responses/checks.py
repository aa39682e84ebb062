"""Warnings of what response curves show and their model leaves out, or cannot learn."""

import numpy as np
from scipy import stats

from ..._common import Array, totals, warn
from ..._data.layout import Layout
from .mixed import Study

_FALSE_ALARMS = 0.005  # for each warning, over all covariates
# With many curves a harmless departure is significant too, so each must also be this large.
_LEAST_VARIANCE_RATIO = 2.0
_LEAST_FREE_GROUPS = 1.5  # degrees of freedom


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


def _variance_by_remedy(layout: Layout, feature: int) -> tuple[str, str]:
    """The column behind one of the scalars' features, and the advice for it."""
    name = [scalar.name for scalar in layout.scalars for _ in scalar.feature_names][feature]
    if "variance_by" in layout.roles:
        return name, "Add a column whose labels combine the two, and pass that as variance_by=."
    return name, f"Pass variance_by={name!r}."


def _outside_variance_by(layout: Layout) -> Array:
    """Which of the scalars' features are not of that column."""
    positions = [scalar.position for scalar in layout.scalars for _ in scalar.feature_names]
    return np.array(positions) != layout.roles.get("variance_by", -1)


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
    findings = [
        _variance_trend(x, log_size, labels, clusters) if is_open else (1, 1)
        for x, is_open in zip(scalars[used].T, _outside_variance_by(layout), strict=True)
    ]
    if (worst := _worst(findings)) is None:
        return
    name, remedy = _variance_by_remedy(layout, worst)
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


def warn_of_missed_totals(residuals: Array, scalars: Array, layout: Layout) -> None:
    """`residuals` are binary or count curves less their fitted means, with NaN for their gaps.

    Through the link, a latent variance that changes with a covariate biases the means along it.
    """
    x = (scalars - scalars.mean(axis=0)) * _outside_variance_by(layout)
    left = np.nansum(residuals, axis=1)
    left -= left.mean()
    errors = np.sqrt(np.maximum(left**2 @ x**2, left.var() * (x**2).sum(axis=0)))
    scores = np.abs(left @ x) / np.maximum(errors, 1e-300)
    if scores.size and scores.max() > stats.norm.isf(_FALSE_ALARMS / (2 * scores.size)):
        name, remedy = _variance_by_remedy(layout, int(scores.argmax()))
        warn(
            f"The fitted means miss the curves' totals along {name!r} by {scores.max():.0f} "
            "standard errors, so predictions and contrasts are biased. Either its effect is not "
            f"linear, or the curves' variance changes with it. For the latter: {remedy}"
        )


def warn_of_too_few_groups(layout: Layout, study: Study) -> None:
    if study.groups is None:
        return
    explained = (totals(study.Z, study.groups) ** 2).sum(axis=1) / np.bincount(study.groups)
    free = totals(1 - explained / len(study.Z), study.group_labels)
    if free.min() < _LEAST_FREE_GROUPS:
        where = ""
        if len(free) > 1:
            where = f" with the label {layout.levels['variance_by'][free.argmin()]!r}"
        warn(
            f"Too few groups{where} are left, beyond what the covariates explain, to learn how "
            "groups differ. Bands of the intercept and of effects between groups will not hold. "
            "Drop covariates that are constant within groups, or make the group a covariate in "
            "place of group=, so that results are for these groups alone."
        )
