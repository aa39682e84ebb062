"""Learning the covariances by EM, with a flat prior on the effects as in REML."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..._common import Array, totals
from .mixed import MixedSolution, Moments
from .points import Points
from .pointwise import PointwiseDesign
from .shrinkage import FLOOR, group_covariance, shrunk_covariance, with_least_eigenvalue
from .study import Study

_MOST_STEPS = 80
_TOLERANCE = 0.01  # in the log of the information about a coefficient, from one step to the next
_UNGROUPED_STEPS = 2


@dataclass
class Covariance:
    """Σ̂, how many independent residuals the data hold about it, and its optimism as a weight."""

    matrix: Array
    count: float = 0
    optimism: float = 1

    @property
    def freedom(self) -> float:
        """Those of the t: count + 2, which keeps its variance finite.

        Adding the prior's whole weight would overstate what is known of the leading variances,
        since the prior's diagonal is fitted to the same residuals.
        """
        return self.count + 2

    def updated(
        self, moments: Moments, within: Array | None = None, basis: Array | None = None
    ) -> "Covariance":
        """A random effect also needs the covariance `within` its groups, and the `basis`."""
        # EM's step, accelerated: r · Σ̂ is taken off the summed posterior variance and r off the
        # count, with r as large as leaves a covariance. The fixed point stays. With complete curves
        # and no groups, what remains is the residuals' cross-products on n − P degrees of freedom.
        repeated = linalg.eigvalsh(moments.variance, self.matrix)[0].clip(0, moments.count - 0.5)
        scatter = moments.scatter + moments.variance - repeated * self.matrix
        count = max(moments.count - np.trace(moments.variance) / np.trace(self.matrix), 0.5)
        data = scatter, moments.count - repeated
        if within is None or basis is None:
            matrix, optimism = shrunk_covariance(*data)
        else:
            matrix, optimism = group_covariance(*data, count / moments.count, within, basis)
        return Covariance(matrix, count, optimism)


@dataclass
class CovarianceFit:
    """A covariance of the residuals for each label, and the same for each random effect.

    `within` includes the white noise's share of each coefficient; `solution.within` does not.
    Which of them an estimate depends on is judged in the mixed model for one number, whose
    variances are their traces.
    """

    solution: MixedSolution
    within: list[Covariance]
    between: list[list[Covariance]]

    @property
    def _all(self) -> list[Covariance]:
        return [covariance for by_label in [self.within, *self.between] for covariance in by_label]

    @property
    def _sizes(self) -> Array:
        return np.array([np.trace(covariance.matrix) for covariance in self._all])

    @cached_property
    def _random_design(self) -> tuple[sparse.csr_array, Array]:
        """A column for each group of each random effect, and the position of its covariance."""
        study, first = self.solution.study, len(self.within)
        rows = np.arange(len(study.Z))
        columns, which = [sparse.csr_array((len(rows), 0))], [np.empty(0, dtype=int)]
        for effect, by_label in zip(study.random_effects, self.between, strict=True):
            columns.append(sparse.csr_array((effect.feature, (rows, effect.groups))))
            which.append(first + effect.labels)
            first += len(by_label)
        return sparse.hstack(columns, format="csr"), np.concatenate(which)

    def _weighted(self, columns: Array) -> Array:
        """V⁻¹ @ columns, where V is the covariance of the rows."""
        study, (U, which) = self.solution.study, self._random_design
        precision = (study.weights / self._sizes[study.labels])[:, None]
        if which.size:
            inner = U.T @ (U * precision) + sparse.diags_array(1 / self._sizes[which])
            columns = columns - U @ splu(inner.tocsc()).solve(U.T @ (precision * columns))
        return precision * columns

    def _parts(self, influence: Array) -> Array:
        """The multiple of each covariance in the variance of the estimates influence' @ y."""
        study, (U, which) = self.solution.study, self._random_design
        squares = np.vstack([influence**2 / study.weights[:, None], (U.T @ influence) ** 2])
        return totals(squares.sum(axis=1), np.append(study.labels, which))

    def _shares(self, parts: Array) -> Array:
        return parts * self._sizes / (parts @ self._sizes)

    def _freedom(self, parts: Array) -> float:
        """By Satterthwaite's rule."""
        return 1 / (self._shares(parts) ** 2 / [each.freedom for each in self._all]).sum()

    def design_information(self) -> Array:
        """About the effects of Z's columns."""
        Z = self.solution.study.Z
        return Z.T @ self._weighted(Z)

    def sampling_covariance(self, contrast: Array) -> tuple[Array, float]:
        """The covariance that the estimate of contrast @ B would have with complete curves.

        Also gives its degrees of freedom.
        """
        Z = self.solution.study.Z
        weighted = self._weighted(Z)
        parts = self._parts(weighted @ np.linalg.solve(Z.T @ weighted, contrast[:, None]))
        return np.tensordot(parts, [each.matrix for each in self._all], 1), self._freedom(parts)

    def optimism(self, columns: Array) -> tuple[float, float]:
        """That of an effect whose design is like these columns, and its degrees of freedom."""
        parts = self._parts(self._weighted(columns))
        optimism = self._shares(parts) @ [each.optimism for each in self._all]
        return float(optimism), self._freedom(parts)


def _solve(
    study: Study,
    points: Points,
    pointwise: PointwiseDesign | None,
    within: list[Covariance],
    between: list[list[Covariance]],
) -> MixedSolution:
    smooth_parts = []
    for covariance, noise in zip(within, points.noise / len(points.basis), strict=True):
        least = FLOOR * np.trace(covariance.matrix) / len(covariance.matrix)
        covariance.matrix = with_least_eigenvalue(covariance.matrix, noise + least)
        smooth_parts.append(covariance.matrix - noise * np.eye(len(covariance.matrix)))
    return MixedSolution(
        study if between else replace(study, factors=[]),
        points.evidence(),
        np.array(smooth_parts),
        [np.array([covariance.matrix for covariance in by_label]) for by_label in between],
        np.append(np.tile(points.ridge, study.Z.shape[1]), pointwise.ridge if pointwise else []),
        pointwise.M if pointwise else None,
    )


def fit_covariances(
    study: Study, points: Points, pointwise: PointwiseDesign | None = None
) -> CovarianceFit:
    if study.Z.shape[1] > max(study.n_curves - 2, 1):
        # The covariates leave next to no residuals. The covariance about the mean curve includes
        # their effects, and so errs on the safe side.
        fit = fit_covariances(replace(study, Z=np.ones((len(study.Z), 1))), points, pointwise)
        return replace(fit, solution=_solve(study, points, pointwise, fit.within, fit.between))
    start = np.diag(0.5 / np.arange(1, len(points.ridge) + 1) ** 2)
    within, effects = [Covariance(start) for _ in points.noise], study.random_effects
    between: list[list[Covariance]] = []
    before, step = np.zeros(1), 0
    while True:
        # Steps that ignore the groups find the total covariance, which is then split evenly.
        if effects and step == _UNGROUPED_STEPS:
            within = [Covariance(covariance.matrix / (1 + len(effects))) for covariance in within]
            between = [[replace(part) for part in within[: e.labels.max() + 1]] for e in effects]
            before = np.zeros(1)
        solution = _solve(study, points, pointwise, within, between)
        information = np.log1p(solution.information.diagonal().clip(0))
        settled = np.abs(information - before).max() < _TOLERANCE
        if step == _MOST_STEPS or (step and settled and len(between) == len(effects)):
            return CovarianceFit(solution, within, between)
        before, step = information, step + 1
        between = [
            [
                part.updated(
                    solution.group_moments(position, label), within[label].matrix, points.basis
                )
                for label, part in enumerate(by_label)
            ]
            for position, by_label in enumerate(between)
        ]
        within = [
            covariance.updated(solution.residual_moments(label, covariance.matrix))
            for label, covariance in enumerate(within)
        ]
        points.update(solution, pointwise.beyond_basis(solution.a) if pointwise else None)
        del solution  # or two would be held at once
