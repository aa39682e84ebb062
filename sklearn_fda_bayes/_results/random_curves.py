"""The results of a response model's random effects: the groups' curves, and their variances."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, check_curve_size
from .._draws import Variable
from .._models.responses.draws import Level, ResponseDraws
from .._models.terms.base import Term
from .._models.terms.formula import Formula
from .._splines.penalised import Spline
from .bands import bands, long_frame, pointwise


def _random_effects(formula: Formula) -> Iterator[tuple[Term, str, str, float]]:
    """Each one's term, its name within that, its name in the model, and its feature's unit."""
    for term in formula.grouped:
        for position, (effect, unit) in enumerate(term.group_features().items()):
            yield term, effect, f"{term.name}_{effect}" if position else term.name, unit


def level_variables(level: Level, prefix: str, suffix: str) -> dict[str, Variable]:
    axes = {f"{prefix}component{suffix}": np.arange(1, level.n_drawn + 1)}
    return {f"{prefix}eigenvalue{suffix}": Variable(level.eigenvalues, axes)}


def random_variables(
    formula: Formula, draws: ResponseDraws, suffixes: list[str]
) -> dict[str, Variable]:
    """Eigenvalues for each label's suffix, and the groups' scores on the first's components."""
    variables: dict[str, Variable] = {}
    for position, (term, _, name, unit) in enumerate(_random_effects(formula)):
        for suffix, variation in zip(suffixes, draws.variations, strict=True):
            level = variation.groups[position].times(1 / unit)
            variables |= level_variables(level, f"{name}_", suffix)
        first = variables[f"{name}_eigenvalue{suffixes[0]}"]
        scores = draws.group_curves[position].scores[..., : first.draws.shape[1]]
        axes = {term.axis(): term.levels} | first.axes
        variables[f"{name}_score"] = Variable(scores if unit == 1 else scores / unit, axes, False)
    return variables


def group_effects(
    formula: Formula, draws: ResponseDraws, response: Spline, name: Any, grid: Any, level: float
) -> pd.DataFrame:
    chosen, points = formula.grouped[formula.find_grouped(name)], response.read_points(grid)
    check_curve_size(len(draws.coefficients), points)
    basis = response(points)
    parts = [
        bands(curves[group] @ basis.T / unit, level)
        for (term, _, _, unit), curves in zip(
            _random_effects(formula), draws.group_curves, strict=True
        )
        if term is chosen
        for group in range(len(term.levels))
    ]
    axes = {"effect": [*chosen.group_features()], "group": chosen.levels, "t": points}
    return long_frame(axes, parts)


def _variance_draws(level: Level, points: Array) -> Array:
    """The variance at one point is as uncertain as that along one component.

    Summing the components' own draws would average their errors away.
    """
    error = level.eigenvalues[:, :1] / level.components.eigenvalues[0]
    return error * level.estimated_variance(points)


def variance_shares(
    formula: Formula, draws: ResponseDraws, response: Spline, grid: Any, level: float
) -> pd.DataFrame:
    """A slope's feature has a mean square of one, so its curves' variance is its average part."""
    points, parts = response.read_points(grid), []
    check_curve_size(len(draws.coefficients), points)
    for variation in draws.variations:
        variances = [_variance_draws(v, points) for v in [*variation.groups, variation.residual]]
        variances[-1] += variation.parameters.get("sigma", 0) ** 2
        parts += [pointwise(variance / sum(variances), level) for variance in variances]
    axes = {
        "source": [name for _, _, name, _ in _random_effects(formula)] + ["residual"],
        "t": points,
    }
    labels = formula.layout.levels.get("variance_by")
    return long_frame({"label": labels} | axes if labels else axes, parts)
