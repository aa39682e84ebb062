"""Draws of what the joint model learns about a latent curve, and what they say of a subject."""

from dataclasses import dataclass

import numpy as np

from ..._common import Array
from ..._draws import Variable
from ..._fpca.minor import MinorScores, split_scores
from ..._fpca.scores import Projections
from ..._saving import saved


@saved
@dataclass
class LatentDraws:
    """One latent curve. `loading` takes its spline coefficients to the effect of each score.

    Scores are measured from the means that FPCA gave them. The first few are "leading": their
    variances are sampled, and their prior mean is covariates @ slopes. The others are "minor": the
    variance of each is that of the noise, divided by its entry in `minor_ridge`.
    """

    loading: Array
    eigenvalues: Array
    noise_sd: Array
    slopes: Array | None = None
    minor_ridge: Array | None = None

    @property
    def n_leading(self) -> int:
        return len(self.loading) - (0 if self.minor_ridge is None else len(self.minor_ridge))

    def variables(self, suffix: str) -> dict[str, Variable]:
        components = {f"component{suffix}": np.arange(1, self.eigenvalues.shape[1] + 1)}
        return {
            f"eigenvalue{suffix}": Variable(self.eigenvalues, components),
            f"noise_sd{suffix}": Variable(self.noise_sd),
        }

    def _split(
        self, projections: Projections, covariates: Array | None, kept: slice
    ) -> tuple[Projections, MinorScores, Array]:
        """The results of `split_scores`, and the leading scores' posterior precision times mean.

        That last one is by draw and row.
        """
        ridge = np.empty(0) if self.minor_ridge is None else self.minor_ridge
        leading, minor = split_scores(projections, ridge)
        pull = leading.values / self.noise_sd[kept, None, None] ** 2
        if self.slopes is not None:
            pull += covariates @ self.slopes[kept] / self.eigenvalues[kept, None, : self.n_leading]
        return leading, minor, pull

    def effect_of_scores(
        self, projections: Projections, covariates: Array | None, coefficients: Array, kept: slice
    ) -> tuple[Array, Array]:
        """The mean and the variance of what the scores add to η, by kept draw and row."""
        leading, minor, pull = self._split(projections, covariates, kept)
        pattern, noise = leading.pattern, self.noise_sd[kept] ** 2
        direct, minor_effect = np.split(coefficients[kept] @ self.loading.T, [self.n_leading], 1)
        # By draw and pattern of gaps. Given the observed points, raising a leading score lowers
        # the minor ones by `minor.shift`, so their effect is taken off its own.
        effect = direct[:, None] - (minor_effect @ minor.shift).swapaxes(0, 1)
        reach = leading.covariance_times(self.eigenvalues[kept, : self.n_leading], noise, effect)
        variance = np.vecdot(reach, effect)
        variance += (noise * ((minor_effect @ minor.root.mT) ** 2).sum(axis=2)).T
        mean = np.vecdot(reach[:, pattern], pull) + minor_effect @ minor.means.T
        return mean, variance[:, pattern]

    def scores(
        self, projections: Projections, covariates: Array | None, normals: Array, kept: slice
    ) -> tuple[Array, Array]:
        """The scores' means, and the deviations that `normals` make, by row and kept draw."""
        leading, minor, pull = self._split(projections, covariates, kept)
        pattern, noise_sd = leading.pattern, self.noise_sd[kept]
        covariances = leading.covariances(self.eigenvalues[kept, : self.n_leading], noise_sd**2)
        own, minor_normals = np.split(normals, [self.n_leading], axis=1)
        mean = np.einsum("snjk,snk->nsj", covariances[:, pattern], pull)
        minor_mean = minor.means[:, None] - mean @ minor.shift[pattern].mT
        step = np.einsum("sujk,sk->usj", np.linalg.cholesky(covariances), own)
        minor_step = (noise_sd[:, None] * minor_normals) @ minor.root - step @ minor.shift.mT
        return np.dstack([mean, minor_mean]), np.dstack([step, minor_step])[pattern]
