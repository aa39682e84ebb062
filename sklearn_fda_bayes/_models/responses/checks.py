"""Warnings of what response curves show and their model leaves out, or cannot learn."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from ..._common import Array, totals, warn
from ..terms.base import Term
from ..terms.formula import Formula
from ..terms.random import Random
from .mixed import MixedSolution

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


@dataclass
class Checks:
    """`scalars` has the training rows' values for each of the layout's `scalar_names`."""

    formula: Formula
    scalars: Array
    solution: MixedSolution

    def __post_init__(self) -> None:
        self.layout, self.study = self.formula.layout, self.solution.study
        # The column of X behind each of the scalars.
        self.sources = [scalar for scalar in self.layout.scalars for _ in scalar.feature_names]
        variance_by = self.layout.roles.get("variance_by")
        self.outside_variance_by = [scalar.position != variance_by for scalar in self.sources]

    def _variance_by_remedy(self, feature: int) -> tuple[str, str]:
        """The column behind one of the scalars, and the advice for it."""
        name = self.sources[feature].name
        if "variance_by" in self.layout.roles:
            return name, "Add a column whose labels combine the two, and pass that as variance_by=."
        return name, f"Pass variance_by={name!r}."

    def warn_of_unequal_variance(self, y: Array, basis: Array) -> None:
        """`y` is the standardised curves, with NaN for their gaps."""
        study, fitted = self.study, self.solution.shared_means()
        # Groups' intercepts stay in the residuals, since variance_by= splits their covariance too.
        for position, effect in enumerate(study.random_effects):
            if effect.is_slope:
                fitted += (
                    effect.feature[:, None] * self.solution.group_means(position)[effect.groups]
                )
        free = 1 - (study.Z**2).sum(axis=1) / study.n_curves
        squares, seen = np.nan_to_num(y - fitted @ basis.T, copy=False) ** 2, ~np.isnan(y)
        # Against what is usual at its own points, or curves that stop early would seem steadier.
        usual = seen @ (squares.sum(axis=0) / seen.sum(axis=0).clip(1))
        used = (free > 0.1) & (usual > 0)
        if not used.any():
            return
        sizes = squares.sum(axis=1)[used] / (usual * free)[used]
        clusters = np.arange(len(used)) if study.clusters is None else study.clusters
        labels, clusters = (
            np.unique(v[used], return_inverse=True)[1] for v in (study.labels, clusters)
        )
        log_size = np.log(sizes + 1e-6 * sizes.mean() + 1e-300)
        findings = [
            _variance_trend(x, log_size, labels, clusters) if is_open else (1, 1)
            for x, is_open in zip(self.scalars[used].T, self.outside_variance_by, strict=True)
        ]
        if (worst := _worst(findings)) is None:
            return
        name, remedy = self._variance_by_remedy(worst)
        warn(
            f"The curves' residual variance changes about {findings[worst][0]:.0f}-fold with "
            f"{name!r}, so bands are too narrow for the more variable curves and their effects. "
            f"{remedy}"
        )

    def warn_of_missed_totals(self, residuals: Array) -> None:
        """`residuals` are binary or count curves less their fitted means, and zero in their gaps.

        Through the link, a latent variance that changes with a covariate biases the means along it.
        """
        weights = self.study.weights
        x = (self.scalars - weights @ self.scalars / weights.sum()) * self.outside_variance_by
        left = residuals.sum(axis=1)
        left = weights * (left - np.average(left, weights=weights))
        errors = np.sqrt(np.maximum(left**2 @ x**2, left.var() * (x**2).sum(axis=0)))
        scores = np.abs(left @ x) / np.maximum(errors, 1e-300)
        if scores.size and scores.max() > stats.norm.isf(_FALSE_ALARMS / (2 * scores.size)):
            name, remedy = self._variance_by_remedy(int(scores.argmax()))
            warn(
                f"The fitted means miss the curves' totals along {name!r} by {scores.max():.0f} "
                "standard errors, so predictions and contrasts are biased. Either its effect is "
                f"not linear, or the curves' variance changes with it. For the latter: {remedy}"
            )

    def _with_slope(self, term: Term, feature: int) -> Random:
        """The term that the user would type, to give these groups one more slope."""
        position, columns = self.sources[feature].position, term.grouping_columns()
        label: Any = self.layout.names[position] if self.layout.names else position
        group = tuple(columns) if len(columns) > 1 else columns[0]
        return Random(group, slopes=[*term.covariates(), label])

    def warn_of_varying_slopes(self) -> None:
        if not self.study.factors:
            return
        residuals, names = (
            self.solution.fitted_curves() - self.solution.means,
            self.layout.scalar_names,
        )
        candidates, findings = [], []
        for term, factor in zip(self.formula.grouped, self.study.factors, strict=True):
            centred = _centred(residuals, factor.groups)
            for feature, name in enumerate(names):
                if name not in term.group_features():
                    candidates.append((term, feature))
                    findings.append(
                        _slope_variation(self.scalars[:, feature], centred, factor.groups)
                    )
        if (worst := _worst(findings)) is not None:
            term, feature = candidates[worst]
            warn(
                f"The effect of {names[feature]!r} differs between groups: their own slopes vary "
                f"{findings[worst][0]:.0f} times as much as chance explains, so that effect's band "
                f"is too narrow for the population. In place of {term!r}, put "
                f"{self._with_slope(term, feature)!r} in terms=."
            )

    def warn_of_too_few_groups(self) -> None:
        study = self.study
        for term, factor in zip(self.formula.grouped, study.factors, strict=True):
            sums = totals(study.weights[:, None] * study.Z, factor.groups)
            explained = (sums**2).sum(axis=1) / totals(study.weights, factor.groups)
            free = totals(1 - explained / study.n_curves, study.group_labels(factor))
            if free.min() >= _LEAST_FREE_GROUPS:
                continue
            where = ""
            if len(free) > 1:
                where = f" with the label {self.layout.levels['variance_by'][free.argmin()]!r}"
            warn(
                f"Too few groups{where} are left, beyond what the covariates explain, to learn how "
                f"the groups of {term.name!r} differ. Bands of the intercept and of effects "
                "between groups will not hold. Drop covariates that are constant within groups, or "
                f"make the group a covariate in place of {term!r}, so that results are for these "
                "groups alone."
            )
