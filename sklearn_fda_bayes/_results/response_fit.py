"""A fitted model of response curves, and its predictions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._common import Array, check_size, chunks
from .._data.layout import Layout
from .._data.response import read_response
from .._data.table import Table
from .._families.base import Family
from .._fpca.scores import project
from .._models.response import Level, ResponseDraws
from .._models.subjects import Subjects, read_subjects
from .._saving import saved
from .._splines.smooth import Smooth
from .bands import tail_probabilities
from .posterior import Function, Posterior, Variable
from .response_density import discrete_log_density, gaussian_log_density

_ALL = slice(None)
_MEAN_DRAWS = 400  # for a mean through a nonlinear link, which costs draws × curves × points


def _eigenvalues(level: Level, prefix: str = "") -> dict[str, Variable]:
    numbers = np.arange(1, len(level.components) + 1)
    return {f"{prefix}eigenvalue": Variable(level.eigenvalues, {f"{prefix}component": numbers})}


@saved
@dataclass
class ResponseFit:
    layout: Layout
    smooths: list[Smooth]
    response_layout: Layout
    response: Smooth
    family: Family
    draws: ResponseDraws
    stats: dict[str, Array]
    seed: int
    subjects: Subjects  # the training data, for the log-likelihood in posterior_
    y: Array

    def read_subjects(self, table: Table) -> Subjects:
        return read_subjects(table, self.layout, self.smooths, [])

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
        for curve, smooth in zip(self.layout.curves, self.smooths, strict=True):
            functions[curve.name] = Function(
                slopes[:, row : row + smooth.size], [smooth, self.response]
            )
            exported[f"beta_{curve.name}"] = (curve.name, [f"s_{curve.name}", f"t_{curve.name}"])
            row += smooth.size
        functions |= {
            name: Function(slopes[:, row + j], [self.response]) for j, name in enumerate(names)
        }
        if names:
            exported["beta"] = (names, ["covariate", "t"])
        variables = {name: Variable(values[:, 0]) for name, values in draws.parameters.items()}
        variables |= _eigenvalues(draws.residual)
        if draws.group is not None and draws.group_scores is not None:
            variables |= _eigenvalues(draws.group, "group_")
            axes = {"group": self.layout.levels["group"]} | variables["group_eigenvalue"].axes
            variables["group_score"] = Variable(draws.group_scores, axes, listed=False)
        if draws.taus:
            variables["tau"] = Variable(
                np.column_stack(list(draws.taus.values())), {"term": list(draws.taus)}
            )
        return Posterior(variables, functions, exported, self.stats, {})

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
        if (
            subjects.groups is not None
            and draws.group is not None
            and draws.group_scores is not None
        ):
            known = subjects.groups >= 0
            scores = draws.group_scores[kept][:, subjects.groups[known]]
            coefficients[:, known] += scores @ draws.group.components.coefficients.T
        return coefficients

    def _rows(self, subjects: Subjects, kept: slice = _ALL) -> Iterator[Array]:
        for rows in chunks(len(subjects), self.draws.coefficients[kept, 0].size):
            yield from self._spline_coefficients(subjects[rows], kept).swapaxes(0, 1)

    def mean_draws(self, subjects: Subjects, points: Array, kept: slice = _ALL) -> Iterator[Array]:
        """Each row's draws of E[y(t)], which averages over the residual components."""
        check_size(
            len(self.draws.coefficients) * len(points), "A curve's draws", "Pass a coarser grid=."
        )
        residual, basis = self.draws.residual, self.response(points)
        variance = residual.eigenvalues[kept] @ residual.components(points).T ** 2
        for coefficients in self._rows(subjects, kept):
            yield self.family.mean(coefficients @ basis.T, variance)

    def mean(self, subjects: Subjects) -> Array:
        if self.family.name == "gaussian":
            return np.array([row.mean(axis=0) for row in self._rows(subjects)]) @ self.response().T
        kept = slice(None, None, max(1, len(self.draws.coefficients) // _MEAN_DRAWS))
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
            return stream.normal(0, np.sqrt(level.eigenvalues)) @ level.components.coefficients.T

        for row, coefficients in enumerate(self._rows(subjects)):
            curve = coefficients + deviation(draws.residual, rng)
            if draws.group is not None and subjects.groups is not None and subjects.groups[row] < 0:
                # A new group's curve is shared by its rows, so it gets a stream of its own.
                curve += deviation(
                    draws.group, np.random.default_rng([group_seed, -subjects.groups[row]])
                )
            yield self.family.draw(curve @ basis.T, draws.parameters, rng, None)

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
        draws, basis = self.draws, self.response()
        n_draws, _, size = draws.coefficients.shape
        check_size(n_draws * len(y), "The log-likelihood", "Pass fewer rows at a time.")
        result = np.empty((n_draws, len(y)))
        if self.family.name != "gaussian":
            functions = draws.residual.components()
            for row, coefficients in enumerate(self._rows(subjects)):
                result[:, row] = discrete_log_density(
                    self.family,
                    y[row],
                    coefficients @ basis.T,
                    functions,
                    draws.residual.eigenvalues,
                )
            return result
        level = draws.coefficients[
            :, 0, -1
        ].mean()  # taken out so that the sums of squares stay small
        is_new = self._is_new_group(subjects)
        for new in np.unique(is_new):
            levels = [draws.residual, draws.group] if new and draws.group else [draws.residual]
            loadings = np.hstack([part.components.coefficients for part in levels])
            eigenvalues = np.hstack([part.eigenvalues for part in levels])
            chosen = np.flatnonzero(is_new == new)
            for part in chunks(len(chosen), n_draws * size):
                rows = chosen[part]
                mean = self._spline_coefficients(subjects[rows])
                mean[:, :, -1] -= level
                result[:, rows] = gaussian_log_density(
                    project(y[rows] - level, basis),
                    mean,
                    loadings,
                    eigenvalues,
                    draws.parameters["sigma"],
                )
        return result
