"""Pointwise and simultaneous intervals from draws."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array


def tail_probabilities(level: Any) -> list[float]:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return [(1 - float(level)) / 2, (1 + float(level)) / 2]


def pointwise(draws: Array, level: float) -> dict[str, Array]:
    """Summaries over the first axis."""
    lower, upper = np.quantile(draws, tail_probabilities(level), axis=0)
    return {
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
    }


def bands(
    draws: Array, level: float, support: tuple[float, float] = (-np.inf, np.inf)
) -> dict[str, Array]:
    """Add the correlation- and multiplicity-adjusted band, simultaneous over the last axis."""
    summary = pointwise(draws, level)
    mean, sd = summary["mean"], summary["sd"]
    farthest = (np.abs(draws - mean) / np.where(sd > 0, sd, 1)).max(axis=-1)
    reach = np.quantile(farthest, level, axis=0)[..., None] * sd
    return summary | {
        "cma_lower": np.clip(mean - reach, *support),
        "cma_upper": np.clip(mean + reach, *support),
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
