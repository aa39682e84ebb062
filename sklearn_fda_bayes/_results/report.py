"""A fitted model's results in the order of a results section."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array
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


def p_zero(draws: Array) -> float:
    """One less the highest level at which the simultaneous band of these values leaves zero."""
    draws = draws.reshape(len(draws), -1)
    mean, sd = draws.mean(axis=0), draws.std(axis=0, ddof=1)
    sd[sd <= 1e-9 * sd.max()] = np.inf  # a value that the model fixes says nothing
    farthest = (np.abs(draws - mean) / sd).max(axis=1)
    return (1 + (farthest >= np.abs(mean / sd).max()).sum()) / (1 + len(draws))


def _whole_effect(fit: Any, positions: list[int]) -> Array:
    """Draws of how these terms set some training rows apart: all zero if they have no effect."""
    features = np.hstack([fit.subjects.features[:, fit.formula.columns[j]] for j in positions])
    if features.shape[1] == len(positions):  # slopes: a number's two ends, or each category
        rows = np.union1d(features.argmax(axis=0), features.sum(axis=1).argmin())
    else:
        rows = thinned(np.arange(len(features)), _COMPARED_ROWS)
    effect: Any = sum(fit.term_effect(position, fit.subjects[rows]) for position in positions)
    return effect - effect.mean(axis=1, keepdims=True)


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
    posterior, references = fit.posterior(), fit.formula.references()
    effects = _effects(posterior, references, level, ratio)
    scale = f", as {ratio_name(fit.family)}s" if ratio else ""
    wholes = fit.formula.headings().items()
    evidence = pd.Series(
        {name: p_zero(_whole_effect(fit, own)) for name, own in wholes}, dtype=float
    )
    return Report(
        f"Effects{scale}, with {100 * level:g}% intervals",
        effects,
        evidence.rename_axis("term").to_frame("p_zero"),
        _stretches(posterior, references, level),
        posterior.summary(level).drop(index=effects.index),
    )
