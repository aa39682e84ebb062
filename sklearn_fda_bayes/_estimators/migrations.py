"""Bringing a fitted model from an earlier saved format up to date, as it is opened."""

from typing import Any

import numpy as np

from .._models.responses.draws import ResponseDraws, Variation, curves_of_scores
from .._models.scalar.draws import GroupDraws, ScalarDraws
from .._models.terms.formula import Formula, linear_terms
from .._models.terms.random import Grouping, GroupParameter
from .._models.terms.subjects import Factor
from .._results.distance import learn_clouds


def _add_formula(fit: Any) -> None:
    """Before format 4, a model had curves, scalars and at most one group, and no terms."""
    old = vars(fit)
    layout, splines = old.pop("layout"), old.pop("splines")
    widths = [spline.size for spline in splines] + [1] * len(layout.scalar_names)
    shared = linear_terms(layout, splines)
    fit.formula = Formula(layout, splines, old.pop("curve_models", []), shared, widths, [])
    fit.subjects.factors = []
    if (groups := vars(fit.subjects).pop("groups")) is not None:
        position, levels = layout.roles.pop("group"), layout.levels.pop("group")
        grouping = Grouping([position], [levels], np.arange(len(levels))[:, None])
        fitted = {"name": "group", "grouping": grouping, "varying": [], "slope_units": np.empty(0)}
        fit.formula.grouped.append(GroupParameter(position).fitted(**fitted))
        fit.subjects.factors.append(Factor(np.ones((len(groups), 1)), groups))


def _name_scales(draws: ScalarDraws, formula: Formula) -> None:
    """Before format 4, each kind of scale was an array with a column for each curve."""
    old = vars(draws)
    draws.scales, draws.groups = [{} for _ in formula.shared], []
    for name, field in {"tau": "taus", "null_tau": "null_taus", "smoothness": "smoothness"}.items():
        if (values := old.pop(field, None)) is not None:
            for curve, column in enumerate(values.T):
                draws.scales[curve][name] = column
    sd, effects = old.pop("group_sd"), old.pop("group_effects")
    if sd is not None:
        draws.scales.append({"intercept": sd})
        draws.groups.append(GroupDraws(effects[:, None], sd[:, None]))


def _add_variations(draws: ResponseDraws) -> None:
    """Before format 3, all curves had one covariance, and tau was the only smoothing parameter."""
    old = vars(draws)
    taus, group, scores = old.pop("taus"), old.pop("group", None), old.pop("group_scores", None)
    draws.smoothing = {"tau": taus} if taus else {}
    draws.variations = [Variation(old.pop("residual"), old.pop("parameters"))]
    vars(draws.variations[0])["group"] = group
    if group is not None:
        old["group_curves"] = curves_of_scores(scores, group)


def _list_random_effects(draws: ResponseDraws) -> None:
    """Before format 4, there was at most one."""
    for variation in draws.variations:
        level = vars(variation).pop("group", None)
        variation.groups = [level] if level else []
    curves = vars(draws).get("group_curves")
    draws.group_curves = [curves] if curves else []


def upgrade(fit: Any, version: int) -> None:
    if version < 3 and isinstance(fit.draws, ResponseDraws):
        _add_variations(fit.draws)
    if version < 4:
        _add_formula(fit)
        if isinstance(fit.draws, ScalarDraws):
            _name_scales(fit.draws, fit.formula)
        else:
            _list_random_effects(fit.draws)
    if isinstance(fit.draws, ScalarDraws) and "clouds" not in vars(fit):
        fit.clouds = learn_clouds(fit.formula, fit.subjects)
