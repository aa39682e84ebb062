"""The default model of response curves, from the data to draws in the user's units."""

from typing import Any

import numpy as np
from scipy import linalg, stats

from ..._common import Array
from ..._data.layout import Layout
from ..._engines.backend import Sampler
from ..._families.base import Family
from ..._families.continuous import Gaussian
from ..._fpca.components import Components, eigenfunctions, requested_count
from ..._priors import Prior
from ..._splines.smooth import Smooth
from .checks import warn_of_unequal_variance, warn_of_varying_slopes
from .coordinates import orthonormal_on_grid
from .covariance import Covariance, fit_covariances
from .draws import GroupCurves, Level, ResponseDraws, Variation, keep_components
from .mean_factor import log_mean_factor
from .mixed import Study, rows_by
from .points import DiscretePoints, GaussianPoints, Points
from .predictors import Predictors
from .prior import EffectPrior, find_directions
from .sampling import EffectSampler

_WIDE = 2.0  # the wide prior's s.d., in the curves' s.d. per s.d. of a covariate
# The eigenvalues that get draws, and rows in the summary, by default.
_LISTED_SHARE, _MOST_LISTED = 0.95, 10
_MOST_GROUP_SCORES = 20_000_000


class ResponseModel:
    """Learns the covariances once. Given them, the effects have a quadratic log-likelihood."""

    def __init__(
        self,
        predictors: Predictors,
        study: Study,
        y: Array,
        response: Smooth,
        family: Family,
        prior: Prior,
        n_components: Any,
    ) -> None:
        self.predictors, self.y, self.response, self.family = predictors, y, response, family
        self.n_components = (
            0 if n_components is None else requested_count(n_components, response.size)
        )
        self.to_smooth = orthonormal_on_grid(response)
        self.basis = response() @ self.to_smooth
        self.points: Points = (
            GaussianPoints((y - family.level) / family.unit, self.basis, study.labels)
            if isinstance(family, Gaussian)
            else DiscretePoints(y, self.basis, family, study.labels.max() + 1)
        )
        self.fit = fit_covariances(study, self.points, len(self.basis))
        self.prior = EffectPrior(prior.curve_scale)
        self._add_terms(prior)
        # From theta to vec(B), the effects of the orthogonal design.
        by_column = np.einsum("rc,ckj->rkcj", predictors.to_terms, self.functions)
        self.to_design = by_column.reshape(len(self.fit.solution.pull), -1)
        self.information = self.to_design.T @ self.fit.solution.information @ self.to_design
        self.pull = self.fit.solution.pull @ self.to_design
        self.effects = EffectSampler(self.information, self.pull, self.prior)

    def _add_terms(self, prior: Prior) -> None:
        """Give each term its functions of t, its prior and its degrees of freedom."""
        solution, size = self.fit.solution, self.response.size
        contrasts = np.linalg.pinv(self.predictors.to_terms, rtol=1e-6)
        functions: list[Array] = []
        freedom: list[float] = []
        for term in self.predictors.terms:
            contrast = contrasts[len(functions)] * term.sizes[0]
            if np.abs(contrast).max() < 1e-9:  # the data say nothing of it; borrow the intercept's
                contrast = contrasts[-1]
            complete, term_freedom = self.fit.sampling_covariance(contrast)
            (covariance,) = solution.row_covariance(np.outer(contrast, contrast).ravel())
            directions = find_directions(
                covariance, complete, size - self.response.rank, self.n_components
            )
            # The mean curve can be any number of times as large as the variation about it.
            wide_sd = _WIDE * prior.curve_scale
            if term is self.predictors.terms[-1]:
                wide_sd = prior.intercept_scale * max(1, linalg.norm(solution.mode[:size]))
            self.prior.add(term, directions, wide_sd)
            functions += [directions.functions] * len(term.sizes)
            freedom += [term_freedom] * len(term.sizes)
        self.functions, self.freedom = np.array(functions), np.array(freedom)

    def check_residuals(self, layout: Layout) -> None:
        if not isinstance(self.points, GaussianPoints) or not layout.scalar_names:
            return
        solution, scalars = self.fit.solution, self.predictors.X[:, -len(layout.scalar_names) :]
        study, functions = (
            solution.study,
            solution.mode.reshape(-1, self.response.size) @ self.basis.T,
        )
        warn_of_unequal_variance(self.points.y - study.Z @ functions, scalars, layout, study)
        if study.groups is not None:
            residuals = solution.fitted_curves() - solution.means
            warn_of_varying_slopes(residuals, scalars, layout, study.groups)

    def _with_t_tails(self, theta: Array, rng: np.random.Generator) -> Array:
        """Carry the uncertainty of the covariances into draws that were made given them.

        Integrating out an inverse-Wishart covariance turns a normal posterior into a Student t:
        each draw's distance from the mean is divided by the root of a χ²/ν.
        """
        distinct, which = np.unique(self.freedom.round(6), return_inverse=True)
        ranks = (rng.permutation(len(theta)) + rng.random(len(theta)))[:, None] / len(theta)
        stretch = np.sqrt(distinct / stats.chi2.ppf(ranks, distinct))[:, which, None]
        return theta.mean(axis=0) + (theta - theta.mean(axis=0)) * stretch

    def _components(self, covariance: Array) -> Components:
        in_smooth = self.family.unit**2 * self.to_smooth @ covariance @ self.to_smooth.T
        floor = 1e-12 * self.family.unit**2 * self.response.grid.weights.sum()
        return eigenfunctions(in_smooth, self.response, floor)

    def _level(
        self, components: Components, covariance: Covariance, n_draws: int, rng: np.random.Generator
    ) -> Level:
        """Along a fixed direction, an inverse-Wishart variance is a scaled inverse χ²."""
        values = components.eigenvalues
        enough = 1 + int(np.searchsorted(np.cumsum(values), _LISTED_SHARE * values.sum()))
        count = self.n_components or min(enough, _MOST_LISTED)
        squares = rng.chisquare(covariance.freedom, (n_draws, count))
        return Level(components, values[:count] * covariance.freedom / squares)

    def _variations(self, n_draws: int, rng: np.random.Generator) -> list[Variation]:
        fit, variations = self.fit, []
        between = [self._level(self._components(c.matrix), c, n_draws, rng) for c in fit.between]
        for label, covariance in enumerate(fit.within):
            components, parameters = self._components(fit.solution.within[label]), {}
            if isinstance(self.points, GaussianPoints):
                freedom = self.points.noise_freedom[label]
                variance = fit.noise[label] * freedom / rng.chisquare(freedom, (n_draws, 1))
                parameters["sigma"] = self.family.unit * np.sqrt(variance)
            else:
                components = self._visible(components)
            residual = self._level(components, covariance, n_draws, rng)
            group = between[min(label, len(between) - 1)] if between else None
            variations.append(Variation(residual, parameters, group))
        return variations

    def _visible(self, components: Components) -> Components:
        """Those that a discrete curve can show. Each one makes its log-likelihood dearer."""
        from_smooth = np.linalg.inv(self.to_smooth)
        information = from_smooth.T @ self.points.evidence().grams.mean(axis=0) @ from_smooth
        count = len(keep_components(components, information, None))
        return components.leading(max(count, self.n_components))

    def _group_curves(self, theta: Array, level: Level, rng: np.random.Generator) -> GroupCurves:
        """Each subject's own curve given each draw, on as many components as there is room for."""
        solution, loadings = self.fit.solution, level.components.coefficients
        n_groups, effects = len(solution.group_variance), theta @ self.to_design.T
        count = min(
            max(level.n_drawn, _MOST_GROUP_SCORES // (len(theta) * n_groups)), len(loadings)
        )
        to_scores = np.linalg.solve(loadings, self.family.unit * self.to_smooth)
        drawn, left_out = to_scores[:count], to_scores[count:]
        values, vectors = np.linalg.eigh(drawn @ solution.group_variance @ drawn.T)
        roots, slopes = vectors * np.sqrt(values.clip(0))[:, None], drawn @ solution.group_slope
        scores = np.empty((len(theta), n_groups, count))
        for group, intercept in enumerate(solution.group_intercept @ drawn.T):
            noise = rng.standard_normal((len(theta), count)) @ roots[group].T
            scores[:, group] = intercept - effects @ slopes[group].T + noise
        means = solution.group_intercept - solution.group_slope @ effects.mean(axis=0)
        return GroupCurves(scores, loadings[:, :count], means @ left_out.T @ loadings[:, count:].T)

    def _smoothing(self, hyper: Array) -> dict[str, dict[str, Array]]:
        scales, orders = self.prior.split(hyper)
        smoothing: dict[str, dict[str, Array]] = {"tau": {}, "residual_tau": {}}
        for (variable, term), values in zip(self.prior.scales, scales.T, strict=True):
            smoothing[variable][term] = values * (self.family.unit if variable == "tau" else 1)
        return smoothing | {"smoothness": dict(zip(self.prior.orders, orders.T, strict=True))}

    def sample(self, sampler: Sampler) -> tuple[ResponseDraws, dict[str, Array]]:
        rng = sampler.rng()
        theta, hyper, sampler_stats = self.effects.sample(sampler, rng)
        theta = self._with_t_tails(theta.reshape(len(theta), len(self.functions), -1), rng)
        by_column = theta.swapaxes(0, 1) @ (self.family.unit * self.to_smooth @ self.functions).mT
        coefficients = self.predictors.loadings @ by_column.swapaxes(0, 1)
        coefficients[:, 0, -1] += self.family.level  # the last function is the constant
        variations = self._variations(len(theta), rng)
        draws = ResponseDraws(
            self.predictors.centre, coefficients, self._smoothing(hyper), variations
        )
        if level := variations[0].group:
            draws.group_curves = self._group_curves(theta.reshape(len(theta), -1), level, rng)
        if self.family.support == (0, np.inf):
            for variation, rows in zip(
                variations, rows_by(self.fit.solution.study.labels), strict=True
            ):
                variation.log_mean_factor = log_mean_factor(
                    self.y[rows], self.predictors.X[rows], coefficients, self.response, rng
                )
        return draws, sampler_stats
