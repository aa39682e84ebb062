"""Binary and count response curves, with residual components on the scale of the link."""

from typing import Any

import numpy as np

from ...._common import Array
from ...._engines.backend import Sampler
from ...._families.base import Family
from ...._fpca.components import Components, eigenfunctions
from ...._fpca.moments import outer_rows
from ...._inference.optimise import backtrack
from ...._inference.quadratic import Quadratic
from ...._inference.whitening import Whitening
from ..draws import ResponseDraws, Variation, keep_components
from .design import ResponseDesign

_EM_STEPS = 40


class DiscreteResponse:
    """Holds a running fit: theta, and each curve's scores on `loadings`, given their covariance."""

    def __init__(self, design: ResponseDesign, y: Array, family: Family, n_components: Any) -> None:
        self.design, self.family = design, family
        self.observed, self.y = ~np.isnan(y), np.nan_to_num(y)
        self.theta = np.zeros(len(design.to_functions))
        self.components = self._residual_components(n_components)
        self.loadings, self.log_sd = design.add_components(
            self.components, design.prior.dispersion_scale
        )
        self.scores = np.zeros((len(y), len(self.components)))
        self.covariance = np.diag(np.exp(2 * self.log_sd))

    def _residual_components(self, n_components: Any) -> Components:
        """The residuals' components, from a Laplace-approximate EM fit with a free covariance."""
        spline, precision = self.design.response, self.design.pilot_precision()
        self.loadings = np.diag(spline.mean_squares() ** -0.5)
        self.scores = np.zeros((len(self.y), spline.size))
        self.covariance = np.eye(spline.size) / spline.size
        for _ in range(_EM_STEPS):
            self._newton_step(precision)
            self.covariance = self.scores.T @ self.scores / len(self.y) + self.score_variance.mean(
                axis=0
            )
        found = eigenfunctions(self.loadings @ self.covariance @ self.loadings.T, spline, 1e-12)
        return keep_components(found, self.information.mean(axis=0), n_components)

    def _eta(self, theta: Array, scores: Array) -> Array:
        design = self.design
        return (
            self.family.level
            + (design.X @ design.functions(theta) + scores @ self.loadings.T) @ design.basis.T
        )

    def _newton_step(self, precision: Array) -> tuple[Quadratic, float]:
        """Move theta and the scores together. Returns the expansion in theta, and the gain."""
        design, loadings = self.design, self.loadings
        slope, bend = self.family.derivatives(self.y, self._eta(self.theta, self.scores), {})
        slope = (slope * self.observed) @ design.basis
        self.information = ((bend * self.observed) @ outer_rows(design.basis)).reshape(
            -1, len(loadings), len(loadings)
        )
        score_precision = np.linalg.inv(self.covariance)
        overlap = loadings.T @ self.information
        self.score_variance = np.linalg.inv(overlap @ loadings + score_precision)
        self.absorbed = self.score_variance @ overlap
        score_slope = slope @ loadings - self.scores @ score_precision
        quadratic = Quadratic.dense(
            self.theta,
            design.gradient(slope - np.einsum("njk,nj->nk", self.absorbed, score_slope)),
            design.curvature(self.information - overlap.mT @ self.absorbed),
        )
        step = quadratic.given(precision).mode() - self.theta
        score_step = np.einsum("njk,nk->nj", self.score_variance, score_slope)
        score_step -= np.einsum("njk,nk->nj", self.absorbed, design.X @ design.functions(step))

        def split(point: Array) -> tuple[Array, Array]:
            return point[: len(step)], point[len(step) :].reshape(self.scores.shape)

        def objective(point: Array) -> float:
            theta, scores = split(point)
            with np.errstate(over="ignore", invalid="ignore"):
                fit = self.family.log_density(self.y, self._eta(theta, scores), {})[
                    self.observed
                ].sum()
            return fit - (precision @ theta**2 + np.vdot(scores @ score_precision, scores)) / 2

        point = np.append(self.theta, self.scores)
        before = objective(point)
        point, after = backtrack(objective, point, np.append(step, score_step), before) or (
            point,
            before,
        )
        self.theta, self.scores = split(point)
        return quadratic, after - before

    def _expand(self, precision: Array) -> Quadratic:
        for _ in range(50):
            quadratic, gain = self._newton_step(precision)
            if gain < 1e-3:
                break
        return quadratic

    def stan_data(self) -> tuple[Whitening, dict[str, Any]]:
        design, (n_curves, size) = self.design, self.scores.shape
        spread = np.full(size, 1 / np.sqrt(n_curves))
        whitening, data = design.whitened(self._expand, self.log_sd, spread)
        curvature = np.einsum(
            "kj,nkl,lj->nj", self.loadings, self.information, self.loadings, optimize=True
        )
        # Stan rescales each score on its own, and centres it at (pull − coupling · theta) divided
        # by its precision. Both are multiplied by that precision, so the centre is its mean.
        precision = curvature + np.exp(-2 * self.log_sd)
        coupling = np.einsum("nj,np,njk->njpk", precision, design.X, self.absorbed).reshape(
            n_curves * size, -1
        )
        coupling = coupling @ design.to_functions
        return whitening, data | {
            "family": self.family.code,
            "N": n_curves,
            "M": self.y.shape[1],
            "J": size,
            "X": design.X,
            "basis": design.basis,
            "to_functions": design.to_functions @ whitening.rotation,
            "shift": self.family.level,
            "n_observed": self.observed.sum(),
            "cell": np.flatnonzero(self.observed) + 1,
            "y": self.y[self.observed],
            "to_components": self.loadings,
            "score_curvature": curvature.ravel(),
            "score_pull": (precision * self.scores).ravel() + coupling @ self.theta,
            "score_coupling": coupling @ whitening.rotation,
        }

    def sample(self, sampler: Sampler) -> tuple[ResponseDraws, dict[str, Array]]:
        sampler.check_size(len(self.theta), self.scores.size)
        whitening, data = self.stan_data()
        samples = sampler("discrete_curves", data)
        log_scale = samples["log_scale"]
        residual = self.design.level(self.components, log_scale[:, -len(self.components) :])
        theta = whitening.coefficients(samples["whitened"])
        return self.design.draws(theta, log_scale, Variation(residual, {})), samples.stats
