"""Plots of survival curves, of mean curves and of contrasts."""

from typing import Any

import numpy as np

from .._results.bands import bands, long_frame
from ._axes import (
    add_legend,
    axes_or_new,
    both_bands,
    curves_with_bands,
    fine_points,
    label_axes,
    require,
)


def plot_survival(
    model: Any,
    X: Any,
    *,
    times: Any = None,
    landmark: float = 0.0,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """The survival curve of each row of X, with its pointwise band, from a landmark if given."""
    require(model, "survival_bands")
    times = (
        np.linspace(landmark, model.unique_times_[-1], 200)
        if times is None
        else np.sort(np.ravel(times))
    )
    table, ax = (
        model.survival_bands(X, times=times, landmark=landmark, level=level),
        axes_or_new(ax),
    )
    curves_with_bands(ax, table, table["row"].iloc[:: len(times)], "")
    ax.set_ylim(0, 1.02)
    return label_axes(ax, "time", "survival")


def plot_baseline_hazard(model: Any, *, level: float = 0.95, ax: Any = None) -> Any:
    """The hazard of the average training subject, for each stratum, with its pointwise band."""
    require(model, "baseline_hazard")
    table, ax = model.baseline_hazard(level=level), axes_or_new(ax)
    if "stratum" in table:
        curves_with_bands(ax, table, table["stratum"].unique(), "stratum")
    else:
        curves_with_bands(ax, table, [None], None)
    ax.set_ylim(bottom=0)
    return label_axes(ax, "time", "baseline hazard")


def plot_mean_curves(model: Any, X: Any, *, level: float = 0.95, ax: Any = None) -> Any:
    """The mean response curve of each row of X, with its pointwise band. X's index labels them."""
    require(model, "mean_bands")
    points = fine_points(model._fitted.response.grid)
    table, ax = model.mean_bands(X, grid=points, level=level), axes_or_new(ax)
    curves_with_bands(ax, table, table["row"].iloc[:: len(points)], "", "t")
    return label_axes(ax, "t", "mean curve")


def plot_contrast(model: Any, X: Any, *, level: float = 0.95, ax: Any = None) -> Any:
    """The mean curve or the survival curve of X's first row less that of its second, with bands."""
    if hasattr(model, "survival_bands"):
        require(model, "contrast")
        pair, survival = model._read_pair(X), model._survival()
        end = min(survival.family.bases[code].knots[-1] for code in pair.stratum_codes)
        times, labels = np.linspace(0, end, 200), ("time", "difference in survival")
        table = long_frame({"t": times}, [bands(survival.survival_difference(pair, times), level)])
    else:
        require(model, "mean_bands")
        table = model.contrast(X, grid=fine_points(model._fitted.response.grid), level=level)
        labels = "t", "difference in the mean curve"
    ax = axes_or_new(ax)
    add_legend(ax, both_bands(ax, table, level))
    ax.axhline(0, color="C3", linewidth=0.8)
    return label_axes(ax, *labels)
