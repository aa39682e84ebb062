"""Learning the residual covariances by EM, with a flat prior on the effects as in REML."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..._common import Array, totals
from .mixed import MixedSolution, Moments, Study
from .points import Points
from .shrinkage import FLOOR, shrunk_covariance, with_least_eigenvalue

_MOST_STEPS = 80
_TOLERANCE = 0.01  # in the log of the information about a coefficient, from one step to the next
_UNGROUPED_STEPS = 2


@dataclass
class Covariance:
    """Σ̂, and how many independent residuals the data hold about it."""

    matrix: Array
    count: float = 0

    @property
    def freedom(self) -> float:
        """Those of the t: count + 2, which keeps its variance finite.

        Adding the prior's whole weight would overstate what is known of the leading variances,
        since the prior's diagonal is fitted to the same residuals.
        """
        return self.count + 2

    def updated(self, moments: Moments) -> "Covariance":
        # EM's step, accelerated: r · Σ̂ is taken off the summed posterior variance and r off the
        # count, with r as large as leaves a covariance. The fixed point stays. With complete curves
        # and no groups, what remains is the residuals' cross-products on n − P degrees of freedom.
        repeated = linalg.eigvalsh(moments.variance, self.matrix)[0].clip(0, moments.count - 0.5)
        scatter = moments.scatter + moments.variance - repeated * self.matrix
        count = max(moments.count - np.trace(moments.variance) / np.trace(self.matrix), 0.5)
        return Covariance(shrunk_covariance(scatter, moments.count - repeated), count)


@dataclass
class CovarianceFit:
    """`within` includes the white noise's share of each coefficient; `solution.within` does not."""

    solution: MixedSolution
    within: list[Covariance]
    between: list[Covariance]

    def _weighted_design(self) -> tuple[Array, Array]:
        """V⁻¹Z in the mixed model for one number, and its variances: the covariances' traces."""
        study = self.solution.study
        sizes = np.array([np.trace(covariance.matrix) for covariance in self.within + self.between])
        precision = 1 / sizes[study.labels, None]
        weighted = precision * study.Z
        if study.groups is not None:
            between = sizes[len(self.within) + study.group_labels, None]
            means = totals(weighted, study.groups) / (1 / between + totals(precision, study.groups))
            weighted -= precision * means[study.groups]
        return weighted, sizes

    def design_information(self) -> Array:
        """About the effects of Z's columns, in that model."""
        return self.solution.study.Z.T @ self._weighted_design()[0]

    def sampling_covariance(self, contrast: Array) -> tuple[Array, float]:
        """The covariance that the estimate of contrast @ B would have with complete curves.

        Also gives its degrees of freedom, by Satterthwaite's rule.
        """
        study, covariances = self.solution.study, self.within + self.between
        weighted, sizes = self._weighted_design()
        influence = weighted @ np.linalg.solve(study.Z.T @ weighted, contrast)
        parts = totals(influence**2, study.labels)
        if study.groups is not None:
            parts = np.append(
                parts, totals(totals(influence, study.groups) ** 2, study.group_labels)
            )
        shares = parts * sizes / (parts @ sizes)
        freedom = 1 / (shares**2 / [covariance.freedom for covariance in covariances]).sum()
        return np.tensordot(parts, [covariance.matrix for covariance in covariances], 1), freedom


def _solve(
    study: Study, points: Points, within: list[Covariance], between: list[Covariance], white: Array
) -> MixedSolution:
    smooth_parts = []
    for covariance, noise in zip(within, white, strict=True):
        least = FLOOR * np.trace(covariance.matrix) / len(covariance.matrix)
        covariance.matrix = with_least_eigenvalue(covariance.matrix, noise + least)
        smooth_parts.append(covariance.matrix - noise * np.eye(len(covariance.matrix)))
    return MixedSolution(
        study if between else replace(study, groups=None),
        points.evidence(),
        np.array(smooth_parts),
        np.array([covariance.matrix for covariance in between]) if between else None,
        np.tile(points.ridge, study.Z.shape[1]),
    )


def fit_covariances(study: Study, points: Points, n_points: int) -> CovarianceFit:
    n_rows, n_columns = study.Z.shape
    if n_columns > max(n_rows - 2, 1):
        # The covariates leave next to no residuals. The covariance about the mean curve includes
        # their effects, and so errs on the safe side.
        fit = fit_covariances(replace(study, Z=np.ones((n_rows, 1))), points, n_points)
        white = points.noise / n_points
        return replace(fit, solution=_solve(study, points, fit.within, fit.between, white))
    start = np.diag(0.5 / np.arange(1, len(points.ridge) + 1) ** 2)
    within = [Covariance(start) for _ in points.noise]
    between: list[Covariance] = []
    before = np.zeros(1)
    for step in range(_MOST_STEPS + 1):
        # Steps that ignore the groups find the total covariance, which is then split in half.
        if study.groups is not None and step == _UNGROUPED_STEPS:
            within = [Covariance(covariance.matrix / 2) for covariance in within]
            between = [replace(part) for part in within[: study.group_labels.max() + 1]]
            before = np.zeros(1)
        solution = _solve(study, points, within, between, points.noise / n_points)
        information = np.log1p(solution.information.diagonal().clip(0))
        settled = np.abs(information - before).max() < _TOLERANCE
        if step == _MOST_STEPS or (step and settled and (between or study.groups is None)):
            break
        before = information
        within = [
            covariance.updated(solution.residual_moments(label, covariance.matrix))
            for label, covariance in enumerate(within)
        ]
        between = [
            covariance.updated(solution.group_moments(label))
            for label, covariance in enumerate(between)
        ]
        points.update(solution)
    return CovarianceFit(solution, within, between)
