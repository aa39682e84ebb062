"""A fitted model of response curves, and its predictions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._common import Array, check_size, chunks, rows_by
from .._data.layout import Layout
from .._data.response import read_response, read_variance_labels
from .._data.table import Table
from .._draws import Function, Variable, thinned
from .._families.base import Family
from .._fpca.scores import project
from .._models.responses.draws import Level, ResponseDraws, Variation
from .._models.responses.mean_factor import with_mean_factor
from .._models.terms.formula import Formula
from .._models.terms.subjects import Subjects
from .._priors import Prior
from .._saving import saved
from .._splines.penalised import Spline
from .bands import tail_probabilities
from .posterior import Posterior
from .response_density import discrete_log_density, gaussian_log_density

_ALL = slice(None)
_MEAN_DRAWS = 400  # for a mean through a nonlinear link, which costs draws × curves × points


def _eigenvalues(level: Level, prefix: str, suffix: str) -> dict[str, Variable]:
    axes = {f"{prefix}component{suffix}": np.arange(1, level.n_drawn + 1)}
    return {f"{prefix}eigenvalue{suffix}": Variable(level.eigenvalues, axes)}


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
            exported[f"beta_{name}"] = (name, [f"s_{name}", f"t_{name}"])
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
            variables |= _eigenvalues(variation.residual, "", suffix)
            if variation.group:
                variables |= _eigenvalues(variation.group, "group_", suffix)
        if curves := self.draws.group_curves:
            first = variables[f"group_eigenvalue{suffixes[0]}"]
            scores = curves.scores[..., : first.draws.shape[1]]
            axes = {"group": self.formula.grouped[0].levels} | first.axes
            variables["group_score"] = Variable(scores, axes, listed=False)
        return variables

    def term_effect(self, position: int, subjects: Subjects) -> Array:
        """Draws of what one shared term adds to each row's curve, up to a common curve."""
        columns = self.formula.columns[position]
        own = subjects.features[:, columns] @ self.draws.coefficients[:, 1:][:, columns]
        return own @ self.response(thinned(self.response.grid.points, 3 * self.response.size)).T

    def observed(self) -> dict[str, Array]:
        return {"y": self.y}

    def training_log_likelihood(self) -> Array:
        return self.log_likelihood(self.subjects, self.y)

    # Curves

    def _is_new_group(self, subjects: Subjects) -> Array:
        return subjects.factors[0].groups < 0 if subjects.factors else np.zeros(len(subjects), bool)

    def _spline_coefficients(self, subjects: Subjects, kept: slice = _ALL) -> Array:
        """Of each row's curve on the link scale, with its group's curve where that is known."""
        draws = self.draws
        X = np.column_stack([np.ones(len(subjects)), subjects.features - draws.centre])
        coefficients = X @ draws.coefficients[kept]
        if curves := draws.group_curves:
            known = subjects.factors[0].groups >= 0
            groups = subjects.factors[0].groups[known]
            coefficients[:, known] += curves.scores[kept][:, groups] @ curves.loadings.T
            coefficients[:, known] += curves.remainder[groups]
        return coefficients

    def _rows(self, subjects: Subjects, kept: slice = _ALL) -> Iterator[Array]:
        for rows in chunks(len(subjects), self.draws.coefficients[kept, 0].size):
            yield from self._spline_coefficients(subjects[rows], kept).swapaxes(0, 1)

    def mean_draws(self, subjects: Subjects, points: Array, kept: slice = _ALL) -> Iterator[Array]:
        """Each row's draws of E[y(t)], which averages over the residual components."""
        check_size(
            len(self.draws.coefficients) * len(points), "A curve's draws", "Pass a coarser grid=."
        )
        basis = self.response(points)
        variances = [self._latent_variance(v, points, kept) for v in self.draws.variations]
        for coefficients, label in zip(
            self._rows(subjects, kept), subjects.stratum_codes, strict=True
        ):
            yield self.family.mean(coefficients @ basis.T, variances[label])

    def _latent_variance(self, variation: Variation, points: Array, kept: slice) -> Array:
        """Draws of the residual's variance; for counts, of v such that the mean is exp(η + v/2)."""
        if (factor := variation.log_mean_factor) is not None:
            return 2 * factor[kept] @ self.response(points).T
        return variation.residual.variance(points)[kept]

    def mean(self, subjects: Subjects, n_draws: int = _MEAN_DRAWS) -> Array:
        if self.family.is_quadratic:
            return np.array([row.mean(axis=0) for row in self._rows(subjects)]) @ self.response().T
        kept = slice(None, None, max(1, len(self.draws.coefficients) // n_draws))
        return np.array(
            [row.mean(axis=0) for row in self.mean_draws(subjects, self.response.grid.points, kept)]
        )

    def new_curves(
        self, subjects: Subjects, points: Array, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Each row's predictive draws."""
        draws, basis = self.draws, self.response(points)
        check_size(
            len(draws.coefficients) * len(points), "A curve's draws", "Pass a coarser grid=."
        )
        group_seed = int(rng.integers(2**31))

        def deviation(level: Level, stream: np.random.Generator) -> Array:
            scores = stream.normal(0, np.sqrt(level.all_eigenvalues()))
            return scores @ level.components.coefficients.T

        for row, (mean, label) in enumerate(
            zip(self._rows(subjects), subjects.stratum_codes, strict=True)
        ):
            variation = draws.variations[label]
            residual = deviation(variation.residual, rng) @ basis.T
            if variation.log_mean_factor is not None:
                sd = np.sqrt(variation.residual.variance(points))
                residual = with_mean_factor(residual, sd, variation.log_mean_factor @ basis.T)
            if variation.group and subjects.factors[0].groups[row] < 0:
                # A new group's curve is shared by its rows, so it gets a stream of its own.
                mean = mean + deviation(
                    variation.group,
                    np.random.default_rng([group_seed, -subjects.factors[0].groups[row]]),
                )
            yield self.family.draw(mean @ basis.T + residual, variation.parameters, rng, None)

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
        # Rows of one label have the same covariance, unless only some are of a new group.
        for rows in rows_by(2 * subjects.stratum_codes + self._is_new_group(subjects)):
            variation = self.draws.variations[subjects.stratum_codes[rows[0]]]
            for part in chunks(len(rows), n_draws * self.response.size):
                chosen = rows[part]
                result[:, chosen] = self._log_density(subjects[chosen], y[chosen], variation)
        return result

    def _log_density(self, subjects: Subjects, y: Array, variation: Variation) -> Array:
        basis, mean = self.response(), self._spline_coefficients(subjects)
        levels = [variation.residual]
        if not self.family.is_quadratic:
            residual = levels[0].components(), levels[0].all_eigenvalues()
            rows = zip(y, mean.swapaxes(0, 1), strict=True)
            return np.transpose(
                [
                    discrete_log_density(self.family, row, eta @ basis.T, *residual)
                    for row, eta in rows
                ]
            )
        if variation.group and self._is_new_group(subjects).all():
            levels.append(variation.group)
        # The level of y is taken out, so that the sums of squares stay small.
        shift = self.draws.coefficients[:, 0, -1].mean()
        mean[:, :, -1] -= shift
        curves = project(y - shift, basis)
        return gaussian_log_density(curves, mean, levels, variation.parameters["sigma"])
