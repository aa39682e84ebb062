"""Draws of how curves vary about their means: principal components, noise and groups' curves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._common import Array, count_to_reach
from ..._fpca.components import Components, eigenfunctions
from ..._splines.penalised import Spline
from .covariance import CovarianceFit
from .draws import GroupCurves, Level, Variation
from .points import Points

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
            [self._level(self._components(c.matrix), c.freedom, n_draws, rng) for c in by_label]
            for by_label in fit.between
        ]
        for label, covariance in enumerate(fit.within):
            components = self._components(fit.solution.within[label])
            count = max(self.points.worth_keeping(components, self.to_spline), self.n_components)
            parameters = self.points.parameters(label, n_draws, rng)
            residual = self._level(components.leading(count), covariance.freedom, n_draws, rng)
            groups = [by_label[min(label, len(by_label) - 1)] for by_label in between]
            variations.append(Variation(residual, parameters, groups))
        return variations

    def group_curves(
        self, shared: Array, levels: Sequence[Level], rng: np.random.Generator
    ) -> list[GroupCurves]:
        """Given each draw of the shared coefficients, on as many components as will fit."""
        solution, found, readers = self.fit.solution, [], []
        sizes = [len(effect.labels) for effect in solution.study.random_effects]
        for level, n_groups in zip(levels, sizes, strict=True):
            loadings = level.components.coefficients
            count = max(_MOST_GROUP_SCORES // (len(shared) * sum(sizes)), level.n_drawn)
            readers.append(np.linalg.solve(loadings, self.unit * self.to_spline)[:count])
            scores = np.empty((len(shared), n_groups, len(readers[-1])))
            remainder = np.empty((n_groups, len(loadings)))
            found.append(GroupCurves(scores, loadings[:, :count], remainder))
        for position, group, draws in solution.group_draws(shared, rng):
            curves, mean = found[position], draws.mean(axis=0)
            curves.scores[:, group] = draws @ readers[position].T
            drawn = curves.loadings @ readers[position] @ mean
            curves.remainder[group] = self.unit * self.to_spline @ mean - drawn
        return found
