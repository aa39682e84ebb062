"""A fitted model of response curves, and its predictions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._common import Array, check_size, chunks
from .._data.layout import Layout
from .._data.response import read_response, read_variance_labels
from .._data.table import Table
from .._families.base import Family
from .._fpca.scores import project
from .._models.responses.draws import Level, ResponseDraws, Variation
from .._models.responses.mean_factor import with_mean_factor
from .._models.responses.mixed import rows_by
from .._models.terms.subjects import Subjects, read_subjects
from .._saving import saved
from .._splines.penalised import Spline
from .bands import tail_probabilities
from .posterior import Function, Posterior, Variable
from .response_density import discrete_log_density, gaussian_log_density

_ALL = slice(None)
_MEAN_DRAWS = 400  # for a mean through a nonlinear link, which costs draws × curves × points


def read_curve_subjects(table: Table, layout: Layout, splines: list[Spline]) -> Subjects:
    """Their `strata` are their labels in the `variance_by` column."""
    subjects = read_subjects(table, layout, splines, [])
    return replace(subjects, strata=read_variance_labels(layout, table))


def _eigenvalues(level: Level, prefix: str, suffix: str) -> dict[str, Variable]:
    axes = {f"{prefix}component{suffix}": np.arange(1, level.n_drawn + 1)}
    return {f"{prefix}eigenvalue{suffix}": Variable(level.eigenvalues, axes)}


def _labels(subjects: Subjects) -> Array:
    return np.zeros(len(subjects), dtype=int) if subjects.strata is None else subjects.strata


@saved
@dataclass
class ResponseFit:
    layout: Layout
    splines: list[Spline]
    response_layout: Layout
    response: Spline
    family: Family
    draws: ResponseDraws
    stats: dict[str, Array]
    seed: int
    subjects: Subjects  # the training data, for the log-likelihood in posterior_
    y: Array

    def read_subjects(self, table: Table) -> Subjects:
        return read_curve_subjects(table, self.layout, self.splines)

    def read_outcome(self, y: Any, table: Table, subjects: Subjects) -> Array:
        curves = read_response(y, table, self.response_layout)
        self.family.check_curves(curves, table.row_labels)
        return curves

    # Named draws

    def posterior(self) -> Posterior:
        draws, names = self.draws, self.layout.scalar_names
        slopes = draws.coefficients[:, 1:]
        functions = {
            "intercept": Function(draws.coefficients[:, 0] - draws.centre @ slopes, [self.response])
        }
        exported: dict[str, tuple[str | list[str], list[str]]] = {"intercept": ("intercept", ["t"])}
        row = 0
        for curve, spline in zip(self.layout.curves, self.splines, strict=True):
            functions[curve.name] = Function(
                slopes[:, row : row + spline.size], [spline, self.response]
            )
            exported[f"beta_{curve.name}"] = (curve.name, [f"s_{curve.name}", f"t_{curve.name}"])
            row += spline.size
        functions |= {
            name: Function(slopes[:, row + j], [self.response]) for j, name in enumerate(names)
        }
        if names:
            exported["beta"] = (names, ["covariate", "t"])
        variables = self._variance_variables()
        for name, by_term in draws.smoothing.items():
            axis = "term" if name == "tau" else f"{name}_term"
            variables[name] = Variable(np.column_stack([*by_term.values()]), {axis: [*by_term]})
        return Posterior(variables, functions, exported, self.stats, {})

    def _variance_variables(self) -> dict[str, Variable]:
        """With `variance_by`, their names end in the label."""
        labels = self.layout.levels.get("variance_by")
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
            axes = {"group": self.layout.levels["group"]} | first.axes
            variables["group_score"] = Variable(scores, axes, listed=False)
        return variables

    def observed(self) -> dict[str, Array]:
        return {"y": self.y}

    def training_log_likelihood(self) -> Array:
        return self.log_likelihood(self.subjects, self.y)

    # Curves

    def _is_new_group(self, subjects: Subjects) -> Array:
        return (
            np.zeros(len(subjects), dtype=bool) if subjects.groups is None else subjects.groups < 0
        )

    def _spline_coefficients(self, subjects: Subjects, kept: slice = _ALL) -> Array:
        """Of each row's curve on the link scale, with its group's curve where that is known."""
        draws = self.draws
        X = np.column_stack([np.ones(len(subjects)), subjects.features - draws.centre])
        coefficients = X @ draws.coefficients[kept]
        if subjects.groups is not None and (curves := draws.group_curves):
            known = subjects.groups >= 0
            groups = subjects.groups[known]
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
        for coefficients, label in zip(self._rows(subjects, kept), _labels(subjects), strict=True):
            yield self.family.mean(coefficients @ basis.T, variances[label])

    def _latent_variance(self, variation: Variation, points: Array, kept: slice) -> Array:
        """Draws of the residual's variance; for counts, of v such that the mean is exp(η + v/2)."""
        if (factor := variation.log_mean_factor) is not None:
            return 2 * factor[kept] @ self.response(points).T
        return variation.residual.variance(points)[kept]

    def mean(self, subjects: Subjects, n_draws: int = _MEAN_DRAWS) -> Array:
        if self.family.name == "gaussian":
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
            zip(self._rows(subjects), _labels(subjects), strict=True)
        ):
            variation = draws.variations[label]
            residual = deviation(variation.residual, rng) @ basis.T
            if variation.log_mean_factor is not None:
                sd = np.sqrt(variation.residual.variance(points))
                residual = with_mean_factor(residual, sd, variation.log_mean_factor @ basis.T)
            if variation.group and subjects.groups is not None and subjects.groups[row] < 0:
                # A new group's curve is shared by its rows, so it gets a stream of its own.
                mean = mean + deviation(
                    variation.group, np.random.default_rng([group_seed, -subjects.groups[row]])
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
        for rows in rows_by(2 * _labels(subjects) + self._is_new_group(subjects)):
            variation = self.draws.variations[_labels(subjects)[rows[0]]]
            for part in chunks(len(rows), n_draws * self.response.size):
                chosen = rows[part]
                result[:, chosen] = self._log_density(subjects[chosen], y[chosen], variation)
        return result

    def _log_density(self, subjects: Subjects, y: Array, variation: Variation) -> Array:
        basis, mean = self.response(), self._spline_coefficients(subjects)
        levels = [variation.residual]
        if self.family.name != "gaussian":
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
