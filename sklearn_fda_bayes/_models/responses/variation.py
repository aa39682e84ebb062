"""Draws of how curves vary about their means: principal components, noise and subjects' curves."""

from dataclasses import dataclass

import numpy as np

from ..._common import Array, count_to_reach
from ..._fpca.components import Components, eigenfunctions
from ..._splines.penalised import Spline
from .covariance import CovarianceFit
from .draws import GroupCurves, Level, Variation, keep_components
from .points import GaussianPoints, Points

# By default the components that explain this share, up to this many, get draws and summary rows.
_LISTED_SHARE, _MOST_LISTED = 0.95, 10
_MOST_GROUP_SCORES = 20_000_000


@dataclass
class VariationSampler:
    """`to_spline` takes the fit's coefficients to those of `response`, for y divided by `unit`."""

    fit: CovarianceFit
    points: Points
    response: Spline
    to_spline: Array
    unit: float
    n_components: int  # zero, unless the user chose it

    def _components(self, covariance: Array) -> Components:
        in_spline = self.unit**2 * self.to_spline @ covariance @ self.to_spline.T
        floor = 1e-12 * self.unit**2 * self.response.grid.weights.sum()
        return eigenfunctions(in_spline, self.response, floor)

    def _visible(self, components: Components) -> Components:
        """Those that a discrete curve can show. Each one makes its log-likelihood slower."""
        from_spline = np.linalg.inv(self.to_spline)
        information = from_spline.T @ self.points.evidence().grams.mean(axis=0) @ from_spline
        count = len(keep_components(components, information, None))
        return components.leading(max(count, self.n_components))

    def _level(
        self, components: Components, freedom: float, n_draws: int, rng: np.random.Generator
    ) -> Level:
        """Along a fixed direction, an inverse-Wishart variance is a scaled inverse χ²."""
        values = components.eigenvalues
        count = self.n_components or min(count_to_reach(values, _LISTED_SHARE), _MOST_LISTED)
        return Level(
            components, values[:count] * freedom / rng.chisquare(freedom, (n_draws, count))
        )

    def variations(self, n_draws: int, rng: np.random.Generator) -> list[Variation]:
        """One for each label of `variance_by`."""
        fit, variations = self.fit, []
        between = [
            self._level(self._components(covariance.matrix), covariance.freedom, n_draws, rng)
            for covariance in fit.between
        ]
        for label, covariance in enumerate(fit.within):
            components, parameters = self._components(fit.solution.within[label]), {}
            if isinstance(self.points, GaussianPoints):
                freedom = self.points.noise_freedom[label]
                variance = self.points.noise[label] * freedom / rng.chisquare(freedom, (n_draws, 1))
                parameters["sigma"] = self.unit * np.sqrt(variance)
            else:
                components = self._visible(components)
            residual = self._level(components, covariance.freedom, n_draws, rng)
            group = between[min(label, len(between) - 1)] if between else None
            variations.append(Variation(residual, parameters, group))
        return variations

    def group_curves(self, effects: Array, level: Level, rng: np.random.Generator) -> GroupCurves:
        """Each subject's curve given each draw of vec(B), on as many components as will fit."""
        solution, loadings = self.fit.solution, level.components.coefficients
        shape = len(effects), len(solution.group_variance)
        count = int(np.clip(_MOST_GROUP_SCORES // np.prod(shape), level.n_drawn, len(loadings)))
        drawn, left_out = np.split(np.linalg.solve(loadings, self.unit * self.to_spline), [count])
        values, vectors = np.linalg.eigh(drawn @ solution.group_variance @ drawn.T)
        roots, slopes = vectors * np.sqrt(values.clip(0))[:, None], drawn @ solution.group_slope
        scores = np.empty((*shape, count))
        for group, intercept in enumerate(solution.group_intercept @ drawn.T):
            noise = rng.standard_normal((len(effects), count)) @ roots[group].T
            scores[:, group] = intercept - effects @ slopes[group].T + noise
        means = solution.group_intercept - solution.group_slope @ effects.mean(axis=0)
        return GroupCurves(scores, loadings[:, :count], means @ left_out.T @ loadings[:, count:].T)
