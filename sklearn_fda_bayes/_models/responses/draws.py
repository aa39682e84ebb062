"""What a fitted model of response curves keeps, in the user's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._common import Array
from ..._fpca.components import Components, requested_count
from ..._saving import saved
from ..._splines.penalised import Spline
from ..terms.pointwise import PointwiseTerm
from ..terms.subjects import Subjects

# A component is kept if its variance, as a curve shows it, is at least this share of the noise's.
_NEGLIGIBLE = 0.2
_POOLED_CURVES = 400  # over the groups and the draws, for an average


@saved
@dataclass
class Level:
    """The principal components of the residuals, or of a random effect's curves.

    `eigenvalues` holds draws for the leading components. Any others stay at their estimates.
    """

    components: Components
    eigenvalues: Array

    @property
    def n_drawn(self) -> int:
        return self.eigenvalues.shape[1]

    def all_eigenvalues(self) -> Array:
        others = self.components.eigenvalues[self.n_drawn :]
        return np.hstack([self.eigenvalues, np.tile(others, (len(self.eigenvalues), 1))])

    def variance(self, points: Array) -> Array:
        """Draws of the variance at each point."""
        return self.all_eigenvalues() @ self.components(points).T ** 2

    def estimated_variance(self, points: Array) -> Array:
        return self.components(points) ** 2 @ self.components.eigenvalues

    def times(self, feature: float) -> "Level":
        """For the curves multiplied by this number."""
        components = replace(self.components, eigenvalues=feature**2 * self.components.eigenvalues)
        return Level(components, feature**2 * self.eigenvalues)

    def minor_loadings(self) -> Array:
        """The components without draws, each times its standard deviation."""
        components = self.components
        return (components.coefficients * np.sqrt(components.eigenvalues))[:, self.n_drawn :]


@saved
@dataclass
class Variation:
    """How the curves of one `variance_by` label, or all curves, vary about their means."""

    residual: Level
    parameters: dict[str, Array]  # the family's: sigma, phi, or none
    groups: Sequence[Level] = ()  # one for each random effect
    # Under a log link, draws of the spline coefficients of log E[exp(residual)]. Without them, the
    # residuals are taken to be normal.
    log_mean_factor: Array | None = None


@saved
@dataclass
class GroupCurves:
    """A group's curve has the spline coefficients scores @ loadings.T + remainder."""

    scores: Array  # draws × groups × components
    loadings: Array
    remainder: Array  # groups × K: the expected value of what those components leave out

    def __getitem__(self, groups: Array | int) -> Array:
        """Draws of these groups' spline coefficients."""
        return self.scores[:, groups] @ self.loadings.T + self.remainder[groups]

    def log_mean_factor(self, groups: Array, basis: Array) -> Array:
        """The log factor that takes the population's curve to the mean count of these groups.

        The common curve is as uncertain as the groups' average one, which alone would raise the
        posterior mean of its exponential. The factor allows for that.
        """
        groups = groups[:: -(-len(groups) // _POOLED_CURVES)]
        scores = self.scores[:: -(-len(self.scores) // _POOLED_CURVES), groups]
        functions, average = basis @ self.loadings, scores.mean(axis=1, keepdims=True)
        remainder = self.remainder[groups] - self.remainder[groups].mean(axis=0)
        stride = max(1, len(scores) * len(groups) // _POOLED_CURVES)
        curves = (scores - average)[::stride] @ functions.T + remainder @ basis.T
        spread = special.logsumexp(curves, axis=1, b=1 / len(groups)).mean(axis=0)
        return spread - (average[:, 0] @ functions.T).var(axis=0) / 2


@saved
@dataclass
class ResponseDraws:
    """A row's mean curve has the spline coefficients [1, features − centre] @ coefficients.

    To that come its groups' curves, and what the pointwise terms add.
    """

    centre: Array
    coefficients: Array
    smoothing: dict[str, dict[str, Array]]  # by their variable in posterior_, and then by term
    variations: list[Variation]
    group_curves: Sequence[GroupCurves] = ()  # one for each random effect
    pointwise: Sequence[Array] = ()  # the coefficients of each such term

    def _reduced(self, reduce: Callable[[Array], Array]) -> "ResponseDraws":
        return replace(
            self,
            coefficients=reduce(self.coefficients),
            group_curves=[replace(c, scores=reduce(c.scores)) for c in self.group_curves],
            pointwise=[reduce(own) for own in self.pointwise],
        )

    def thinned(self, kept: slice) -> "ResponseDraws":
        """With only these draws of the mean curves."""
        return self._reduced(lambda draws: draws[kept])

    def averaged(self) -> "ResponseDraws":
        """With the mean curves' posterior mean as their only draw."""
        return self._reduced(lambda draws: draws.mean(axis=0, keepdims=True))

    def spline_coefficients(self, subjects: Subjects) -> Array:
        """Of each row's mean curve, with its known groups' curves but no pointwise term."""
        X = np.column_stack([np.ones(len(subjects)), subjects.features - self.centre])
        coefficients = X @ self.coefficients
        for curves, (feature, groups) in zip(
            self.group_curves, random_columns(subjects), strict=True
        ):
            known = groups >= 0
            coefficients[:, known] += feature[known, None] * curves[groups[known]]
        return coefficients

    def pointwise_part(
        self, subjects: Subjects, terms: Sequence[PointwiseTerm], points: Array
    ) -> Array | float:
        parts = zip(terms, subjects.pointwise, self.pointwise, strict=True)
        return sum(term.contribution(values, own, points) for term, values, own in parts)

    def link(
        self, subjects: Subjects, terms: Sequence[PointwiseTerm], response: Spline, points: Array
    ) -> Array:
        """Each row's whole mean curve on the scale of the link: (draws, rows, points)."""
        smooth = self.spline_coefficients(subjects) @ response(points).T
        return smooth + self.pointwise_part(subjects, terms, points)


def random_columns(subjects: Subjects) -> list[tuple[Array, Array]]:
    """For each random effect, the rows' feature and their groups."""
    return [(x, factor.groups) for factor in subjects.factors for x in factor.features.T]


def curves_of_scores(scores: Array, level: Level) -> GroupCurves:
    """For subjects whose curves are made of the level's components alone."""
    loadings = level.components.coefficients
    return GroupCurves(scores, loadings, np.zeros((scores.shape[1], len(loadings))))


def keep_components(components: Components, information: Array, n_components: object) -> Components:
    """`information` is a typical curve's precision about its spline coefficients."""
    if n_components is not None:
        return components.leading(requested_count(n_components, len(components)))
    coefficients = components.coefficients
    visible = components.eigenvalues * np.einsum(
        "kj,kl,lj->j", coefficients, information, coefficients
    )
    return components.leading(1 + int(np.flatnonzero(visible > _NEGLIGIBLE).max(initial=0)))
