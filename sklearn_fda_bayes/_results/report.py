"""A fitted model's results in the order of a results section."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._draws import thinned
from .._families.base import Family
from .bands import pointwise
from .posterior import Posterior

_COMPARED_ROWS = 40


@dataclass(repr=False)
class Report:
    """What `report` returns. It prints as text, and each part is a DataFrame."""

    heading: str
    effects: pd.DataFrame
    evidence: pd.DataFrame
    stretches: pd.DataFrame
    parameters: pd.DataFrame

    def __repr__(self) -> str:
        parts = {
            self.heading: self.effects,
            "Evidence of any effect (read p_zero like a p-value)": self.evidence,
            "Where the simultaneous band leaves zero": self.stretches,
            "Other parameters": self.parameters,
        }
        return "\n\n".join(
            f"{title}\n{table.to_string(float_format='{:.4g}'.format, index_names=False)}"
            for title, table in parts.items()
            if len(table)
        )


def ratio_name(family: Family) -> str:
    if family.ratio_name is None:
        raise ValueError(
            f"With family={family.name!r} an effect is a difference, not a ratio. Leave ratio= out."
        )
    return family.ratio_name


def _p_zero(fit: Any, positions: list[int]) -> float:
    """The share of the draws of these terms' effect that are as far from their mean as zero is."""
    features = np.hstack([fit.subjects.features[:, fit.formula.columns[j]] for j in positions])
    if are_slopes := features.shape[1] == len(positions):  # compare the extremes, or categories
        rows = np.union1d(features.argmax(axis=0), features.sum(axis=1).argmin())
    else:  # from the most ordinary row to the most extreme, whatever their order in X
        distances = np.linalg.norm(features - features.mean(axis=0), axis=1)
        rows = thinned(np.argsort(distances, kind="stable"), _COMPARED_ROWS)
    effect: Any = sum(fit.term_effect(position, fit.subjects[rows]) for position in positions)
    return _share_as_far(effect, are_slopes=are_slopes)


def _share_as_far(effect: Any, *, are_slopes: bool) -> float:
    draws = (effect - effect.mean(axis=1, keepdims=True)).reshape(len(effect), -1)
    deviations = np.vstack([0 * draws[:1], draws]) - draws.mean(axis=0)
    if are_slopes:  # the largest deviation in s.d.s, as in a simultaneous band
        sd = draws.std(axis=0)
        distances = np.abs(deviations / np.where(sd > 0, sd, 1)).max(axis=1)
    else:  # the sum of squares, since the largest deviation would follow a function's noisy detail
        distances = np.linalg.norm(deviations, axis=1)
    return float(np.mean(distances >= distances[0]))


def _effects(
    posterior: Posterior, references: dict[str, Any], level: float, ratio: bool
) -> pd.DataFrame:
    gamma = posterior.variables.get("gamma")
    names, draws = (gamma.axes["covariate"], gamma.draws) if gamma else ([], np.empty((2, 0)))
    found, above = pointwise(draws, level), (draws > 0).mean(axis=0)
    table = pd.DataFrame(found, index=pd.Index(names, name="effect")).drop(columns="sd")
    table = (np.exp(table) if ratio else table).rename(columns={"mean": "estimate"})
    table.insert(0, "reference", [references.get(name, "") for name in names])
    return table.assign(p_direction=np.maximum(above, 1 - above))


def _stretches(posterior: Posterior, references: dict[str, Any], level: float) -> pd.DataFrame:
    found = []
    for name, function in posterior.functions.items():
        if name == "intercept" or len(function.splines) > 1:
            continue
        table = posterior.table(name, None, level).sort_values("t")
        side = 1 * (table["cma_lower"] > 0) - (table["cma_upper"] < 0)
        for _, run in table["t"].groupby(side.ne(side.shift()).cumsum()[side != 0]):
            sign = "above" if side[run.index[0]] > 0 else "below"
            found.append((name, references.get(name, ""), run.min(), run.max(), sign))
    columns = ["function", "reference", "start", "end", "side"]
    return pd.DataFrame(found, columns=columns).set_index("function")


def make_report(fit: Any, level: float, ratio: bool) -> Report:
    posterior, names = fit.posterior(), fit.family.effect_names
    references = {own: x for name, x in fit.formula.references().items() for own in names(name)}
    effects = _effects(posterior, references, level, ratio)
    scale = f", as {ratio_name(fit.family)}s" if ratio else ""
    wholes = fit.formula.headings().items()
    evidence = pd.Series({name: _p_zero(fit, own) for name, own in wholes}, dtype=float)
    for position, term in enumerate(fit.formula.pointwise):
        rows = fit.subjects[thinned(np.arange(len(fit.subjects)), _COMPARED_ROWS)]
        evidence[term.name] = _share_as_far(fit.pointwise_effect(position, rows), are_slopes=False)
    return Report(
        f"Effects{scale}, with {100 * level:g}% intervals",
        effects,
        evidence.rename_axis("term").to_frame("p_zero"),
        _stretches(posterior, references, level),
        posterior.summary(level).drop(index=effects.index),
    )
