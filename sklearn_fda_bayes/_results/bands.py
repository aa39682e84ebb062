"""Pointwise and simultaneous intervals from draws."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, chunks


def tail_probabilities(level: Any) -> list[float]:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return [(1 - float(level)) / 2, (1 + float(level)) / 2]


def _column_chunks(draws: Array) -> list[Array]:
    """Pieces along the last axis. Summarising all of a large array at once would copy it twice."""
    if draws.ndim == 1 or not draws.size:
        return [draws]
    return [draws[..., part] for part in chunks(draws.shape[-1], draws[..., 0].size)]


def _summarise(draws: Array, level: float) -> dict[str, Array]:
    lower, upper = np.quantile(draws, tail_probabilities(level), axis=0)
    sd = draws.std(axis=0, ddof=1)
    return {"mean": draws.mean(axis=0), "sd": sd, "lower": lower, "upper": upper}


def pointwise(draws: Array, level: float) -> dict[str, Array]:
    """Summaries over the first axis."""
    first, *others = (_summarise(part, level) for part in _column_chunks(draws))
    if not others:
        return first
    return {
        name: np.concatenate([part[name] for part in (first, *others)], axis=-1) for name in first
    }


def of_ratio(draws: Array, level: float) -> dict[str, Array]:
    """Its mean is the geometric one, which turns into its inverse when the ratio does."""
    return pointwise(draws, level) | {"mean": np.exp(np.log(draws).mean(axis=0))}


def _farthest(draws: Array) -> Array:
    """Each draw's largest distance from the mean along the last axis, in standard deviations."""
    sd = draws.std(axis=0, ddof=1)
    return (np.abs(draws - draws.mean(axis=0)) / np.where(sd > 0, sd, 1)).max(axis=-1)


def bands(
    draws: Array, level: float, support: tuple[float, float] = (-np.inf, np.inf)
) -> dict[str, Array]:
    """Add the band that is simultaneous over the last axis.

    "cma" is the paper's name for it: correlation- and multiplicity-adjusted.
    """
    if not draws.shape[-1]:
        raise ValueError("The grid is empty. Give at least one point, or None for the default.")
    summary = pointwise(draws, level)
    farthest = np.max([_farthest(part) for part in _column_chunks(draws)], axis=0)
    reach = np.quantile(farthest, level, axis=0)[..., None] * summary["sd"]
    return summary | {
        "cma_lower": np.clip(summary["mean"] - reach, *support),
        "cma_upper": np.clip(summary["mean"] + reach, *support),
    }


def long_frame(axes: Mapping[str, Any], parts: list[dict[str, Array]]) -> pd.DataFrame:
    """A row for each combination of the axes, the last varying fastest. Parts follow the first."""
    places = np.indices([len(labels) for labels in axes.values()]).reshape(len(axes), -1)
    columns = {
        name: pd.Index(labels).to_flat_index()[place]
        for (name, labels), place in zip(axes.items(), places, strict=True)
    }
    values = {name: np.concatenate([part[name].ravel() for part in parts]) for name in parts[0]}
    return pd.DataFrame(columns | values)
