"""A fitted model of response curves, and its predictions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from .._common import MAX_CURVE_VALUES, Array, check_curve_size, check_size, chunks, rows_by
from .._data.layout import Layout
from .._data.response import read_response, read_variance_labels
from .._data.table import Table
from .._draws import Function, Variable, thinned
from .._families.base import Family
from .._fpca.scores import project
from .._models.responses.draws import Level, ResponseDraws, Variation, random_columns
from .._models.responses.mean_factor import with_mean_factor
from .._models.terms.formula import Formula
from .._models.terms.subjects import Subjects
from .._priors import Prior
from .._saving import saved
from .._splines.penalised import Spline
from .bands import tail_probabilities
from .posterior import Posterior
from .random_curves import level_variables, random_variables
from .response_density import discrete_log_density, gaussian_log_density

_ALL = slice(None)
_MEAN_DRAWS = 400  # for a mean through a nonlinear link, which costs draws × curves × points


@saved
@dataclass
class ResponseFit:
    formula: Formula
    response_layout: Layout
    response: Spline
    family: Family
    draws: ResponseDraws
    stats: dict[str, Array]
    seed: int
    subjects: Subjects  # the training data, for the log-likelihood in posterior_
    y: Array
    prior: Prior | None = None  # formats 1 to 3 did not record it
    n_components: Any = None  # as the user gave it
    weights: Array | None = None

    def read_subjects(self, table: Table) -> Subjects:
        """Their `strata` are their labels in the `variance_by` column."""
        labels = read_variance_labels(self.formula.layout, table)
        return replace(self.formula.read(table), strata=labels)

    def read_outcome(self, y: Any, table: Table, subjects: Subjects) -> Array:
        curves = read_response(y, table, self.response_layout)
        self.family.check_curves(curves, table.row_labels)
        return curves

    # Named draws

    def posterior(self) -> Posterior:
        draws, coefficients = self.draws, self.draws.coefficients[:, 1:]
        slopes, curves = self.formula.effects(coefficients)
        intercept = draws.coefficients[:, 0] - draws.centre @ coefficients
        functions = {"intercept": Function(intercept, [self.response])}
        exported: dict[str, tuple[str | list[str], list[str]]] = {"intercept": ("intercept", ["t"])}
        for name, function in curves.items():
            functions[name] = replace(function, splines=[*function.splines, self.response])
            prefix = "f" if function.splines[0].covariate else "beta"
            exported[f"{prefix}_{name}"] = (name, [f"s_{name}", f"t_{name}"])
        for term, own in zip(self.formula.pointwise, draws.pointwise, strict=True):
            functions[term.name] = function = term.function(own)
            axes = [f"{axis}_{term.name}" for axis in "st"[-len(function.splines) :]]
            exported[f"beta_{term.name}"] = (term.name, axes)
        functions |= {name: Function(values, [self.response]) for name, values in slopes.items()}
        if slopes:
            exported["beta"] = ([*slopes], ["covariate", "t"])
        variables = self._variance_variables()
        for name, by_term in draws.smoothing.items():
            axis = "term" if name == "tau" else f"{name}_term"
            variables[name] = Variable(np.column_stack([*by_term.values()]), {axis: [*by_term]})
        return Posterior(variables, functions, exported, self.stats, {})

    def _variance_variables(self) -> dict[str, Variable]:
        """With `variance_by`, their names end in the label."""
        labels = self.formula.layout.levels.get("variance_by")
        suffixes = [f"_{label}".replace("/", "_") for label in labels] if labels else [""]
        variables = {}
        for suffix, variation in zip(suffixes, self.draws.variations, strict=True):
            for name, values in variation.parameters.items():
                variables[name + suffix] = Variable(values[:, 0])
            variables |= level_variables(variation.residual, "", suffix)
        return variables | random_variables(self.formula, self.draws, suffixes)

    def term_effect(self, position: int, subjects: Subjects) -> Array:
        """Draws of what one shared term adds to each row's curve, up to a common curve."""
        columns = self.formula.columns[position]
        own = subjects.features[:, columns] @ self.draws.coefficients[:, 1:][:, columns]
        return own @ self.response(thinned(self.response.grid.points, 3 * self.response.size)).T

    def pointwise_effect(self, position: int, subjects: Subjects) -> Array:
        """The same for a pointwise term."""
        values, own = subjects.pointwise[position], self.draws.pointwise[position]
        points = thinned(self.response.grid.points, 3 * self.response.size)
        return self.formula.pointwise[position].contribution(values, own, points)

    def observed(self) -> dict[str, Array]:
        return {"y": self.y}

    def training_log_likelihood(self) -> Array:
        log_likelihood = self.log_likelihood(self.subjects, self.y)
        if self.weights is not None:
            log_likelihood *= self.weights
        return log_likelihood

    # Curves

    def _links(self, subjects: Subjects, points: Array, draws: ResponseDraws) -> Iterator[Array]:
        """Each row's curve on the scale of the link, with the curves of its known groups."""
        n_draws = len(draws.coefficients)
        check_curve_size(n_draws, points)
        for rows in chunks(len(subjects), n_draws * max(len(points), self.response.size)):
            links = draws.link(subjects[rows], self.formula.pointwise, self.response, points)
            yield from links.swapaxes(0, 1)

    def _new_effects(self, subjects: Subjects, row: int) -> Iterator[tuple[int, float, int]]:
        """The random effects in which a row's group is new: their position, feature and group."""
        for position, (feature, groups) in enumerate(random_columns(subjects)):
            if groups[row] < 0 and feature[row]:
                yield position, feature[row], groups[row]

    def _new_group_variance(
        self, position: int, feature: float, label: int, points: Array
    ) -> Array:
        """As `_latent_variance`, for one random effect.

        It is an estimate, and not draws: from few groups, those would have too heavy a tail for a
        mean. For counts it comes from the training groups' own curves, which need not be normal.
        """
        variation = self.draws.variations[label]
        if variation.log_mean_factor is None:
            return feature**2 * variation.groups[position].estimated_variance(points)
        groups = random_columns(self.subjects)[position][1][self.subjects.stratum_codes == label]
        curves = self.draws.group_curves[position]
        return 2 * curves.log_mean_factor(np.unique(groups), feature * self.response(points))

    def mean_draws(self, subjects: Subjects, points: Array, kept: slice = _ALL) -> Iterator[Array]:
        """Each row's draws of E[y(t)], which averages over the residual and over any new group."""
        size = len(self.draws.variations) * len(self.draws.coefficients) * len(points)

        # Every label's variance is kept for its later rows, if they all fit in memory.
        @lru_cache(None if size <= MAX_CURVE_VALUES else 1)
        def variance(label: int) -> Array:
            return self._latent_variance(self.draws.variations[label], points, kept)

        links = self._links(subjects, points, self.draws.thinned(kept))
        for row, (link, label) in enumerate(zip(links, subjects.stratum_codes, strict=True)):
            new = self._new_effects(subjects, row)
            added = sum(self._new_group_variance(j, x, label, points) for j, x, _ in new)
            yield self.family.mean(link, variance(label) + added)

    def _latent_variance(self, variation: Variation, points: Array, kept: slice) -> Array:
        """Draws of the residual's variance; for counts, of v such that the mean is exp(η + v/2)."""
        if (factor := variation.log_mean_factor) is not None:
            return 2 * factor[kept] @ self.response(points).T
        return variation.residual.variance(points)[kept]

    def mean(self, subjects: Subjects, n_draws: int = _MEAN_DRAWS) -> Array:
        if self.family.is_quadratic:
            links = self._links(subjects, self.response.grid.points, self.draws.averaged())
            return np.vstack([*links])
        kept = slice(None, None, max(1, len(self.draws.coefficients) // n_draws))
        return np.array(
            [row.mean(axis=0) for row in self.mean_draws(subjects, self.response.grid.points, kept)]
        )

    def new_curves(
        self, subjects: Subjects, points: Array, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Each row's predictive draws."""
        draws, basis = self.draws, self.response(points)
        group_seed = int(rng.integers(2**31))

        def deviation(level: Level, stream: np.random.Generator, sign: float, factor: Any) -> Array:
            """For counts, `factor` is the log of the mean that exp(deviation) should have."""
            scores = sign * stream.normal(0, np.sqrt(level.all_eigenvalues()))
            values = scores @ level.components(points).T
            if factor is None:
                return values
            return with_mean_factor(values, np.sqrt(level.variance(points)), factor)

        links = self._links(subjects, points, draws)
        for row, (link, label) in enumerate(zip(links, subjects.stratum_codes, strict=True)):
            variation = draws.variations[label]
            is_count = variation.log_mean_factor is not None
            factor = variation.log_mean_factor @ basis.T if is_count else None
            link = link + deviation(variation.residual, rng, 1, factor)
            for position, feature, group in self._new_effects(subjects, row):
                # A new group's curve is shared by its rows, so it gets a stream of its own.
                stream = np.random.default_rng([group_seed, position, -group])
                if is_count:
                    factor = self._new_group_variance(position, feature, label, points) / 2
                level = variation.groups[position].times(feature)
                link += deviation(level, stream, np.sign(feature), factor)
            yield self.family.draw(link, variation.parameters, rng, None)

    def sample(self, subjects: Subjects, rng: np.random.Generator) -> Array:
        points = self.response.grid.points
        shape = (len(self.draws.coefficients), len(subjects), len(points))
        check_size(int(np.prod(shape)), "The predictive draws", "Pass fewer rows at a time.")
        curves = np.empty(shape)
        for row, values in enumerate(self.new_curves(subjects, points, rng)):
            curves[:, row] = values
        return curves

    def interval(self, subjects: Subjects, level: float) -> Array:
        tails = tail_probabilities(level)
        curves = self.new_curves(
            subjects, self.response.grid.points, np.random.default_rng(self.seed)
        )
        return np.array(
            [np.quantile(values, tails, axis=0, method="inverted_cdf").T for values in curves]
        )

    def log_likelihood(self, subjects: Subjects, y: Array) -> Array:
        n_draws = len(self.draws.coefficients)
        check_size(n_draws * len(y), "The log-likelihood", "Pass fewer rows at a time.")
        result = np.empty((n_draws, len(y)))
        # Rows have the same covariance if they share a label, and the features of their new groups.
        new = [np.abs(feature) * (groups < 0) for feature, groups in random_columns(subjects)]
        keys = np.column_stack([subjects.stratum_codes, *new])
        for rows in rows_by(np.unique(keys, axis=0, return_inverse=True)[1]):
            variation = self.draws.variations[subjects.stratum_codes[rows[0]]]
            groups = [
                variation.groups[j].times(x) for j, x, _ in self._new_effects(subjects, rows[0])
            ]
            density = self._gaussian_density if self.family.is_quadratic else self._discrete_density
            for part in chunks(len(rows), n_draws * max(self.response.size, y.shape[1] // 4)):
                chosen = rows[part]
                result[:, chosen] = density(subjects[chosen], y[chosen], variation, groups)
        return result

    def _gaussian_density(
        self, subjects: Subjects, y: Array, variation: Variation, new_groups: list[Level]
    ) -> Array:
        draws, basis = self.draws, self.response()
        # The level of y is taken out, so that the sums of squares stay small.
        mean, shift = draws.spline_coefficients(subjects), draws.coefficients[:, 0, -1].mean()
        mean[:, :, -1] -= shift
        part = draws.pointwise_part(subjects, self.formula.pointwise, self.response.grid.points)
        left = np.nan_to_num(y - shift - part)
        curves = replace(project(y, basis), values=left @ basis, sum_squares=np.vecdot(left, left))
        levels = [variation.residual, *new_groups]
        return gaussian_log_density(curves, mean, levels, variation.parameters["sigma"])

    def _discrete_density(
        self, subjects: Subjects, y: Array, variation: Variation, new_groups: list[Level]
    ) -> Array:
        """New groups enter by their leading components, since each one makes this slower."""
        residual, points = variation.residual, self.response.grid.points
        functions = [residual.components(), *(g.components()[:, : g.n_drawn] for g in new_groups)]
        eigenvalues = [residual.all_eigenvalues(), *(level.eigenvalues for level in new_groups)]
        latent = np.hstack(functions), np.hstack(eigenvalues), variation.parameters
        rows = zip(y, self._links(subjects, points, self.draws), strict=True)
        return np.transpose(
            [discrete_log_density(self.family, row, eta, *latent) for row, eta in rows]
        )
