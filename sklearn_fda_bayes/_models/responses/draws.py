"""What a fitted model of response curves keeps, in the user's units."""

from dataclasses import dataclass

import numpy as np

from ..._common import Array
from ..._fpca.components import Components, requested_count
from ..._saving import saved

# A component is kept if its variance, as a curve shows it, is at least this share of the noise's.
_NEGLIGIBLE = 0.2


@saved
@dataclass
class Level:
    """The principal components of the residuals, or of the subjects' own curves.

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

    def minor_loadings(self) -> Array:
        """The components without draws, each times its standard deviation."""
        components = self.components
        return (components.coefficients * np.sqrt(components.eigenvalues))[:, self.n_drawn :]


@saved
@dataclass
class Variation:
    """How the curves of one `variance_by` label, or all curves, vary about their means."""

    residual: Level
    parameters: dict[str, Array]  # the family's: sigma, or none
    group: Level | None = None
    # Under a log link, draws of the spline coefficients of log E[exp(residual)]. Without them, the
    # residuals are taken to be normal.
    log_mean_factor: Array | None = None


@saved
@dataclass
class GroupCurves:
    """Each subject's own curve has the spline coefficients scores @ loadings.T + remainder."""

    scores: Array  # draws × subjects × components
    loadings: Array
    remainder: Array  # subjects × K: the expected value of what those components leave out


@saved
@dataclass
class ResponseDraws:
    """A row's mean curve has the spline coefficients [1, features − centre] @ coefficients."""

    centre: Array
    coefficients: Array
    smoothing: dict[str, dict[str, Array]]  # by their variable in posterior_, and then by term
    variations: list[Variation]
    group_curves: GroupCurves | None = None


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
