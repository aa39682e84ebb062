"""Plots of coefficient functions and surfaces."""

from typing import Any

import numpy as np
import pandas as pd

from ._axes import (
    add_legend,
    axes_or_new,
    both_bands,
    fine_points,
    label_axes,
    new_axes,
    require,
)


def _surface(ax: Any, table: pd.DataFrame) -> None:
    mean, lower, upper = (
        table.pivot(index="t", columns="s", values=v) for v in ("mean", "cma_lower", "cma_upper")
    )
    reach = np.abs(mean.to_numpy()).max()
    mesh = ax.pcolormesh(
        mean.columns, mean.index, mean, cmap="RdBu_r", vmin=-reach, vmax=reach, shading="gouraud"
    )
    ax.figure.colorbar(mesh, ax=ax, label="β(s, t)")
    clearance = np.maximum(lower, -upper).to_numpy()
    if clearance.min() < 0 < clearance.max():
        ax.contour(mean.columns, mean.index, clearance, levels=[0], colors="black", linewidths=0.8)


def _additive_surface(ax: Any, table: pd.DataFrame) -> None:
    """t runs along the page, as it does in a plot of the curves."""
    mean, lower, upper, has_data = (
        table.pivot(index="s", columns="t", values=column)
        for column in ("mean", "cma_lower", "cma_upper", "has_data")
    )
    reach, t, s = np.abs(table["mean"][table["has_data"]]).max(), mean.columns, mean.index
    shown = mean.where(has_data)
    mesh = ax.pcolormesh(t, s, shown, cmap="RdBu_r", vmin=-reach, vmax=reach, shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label="F(value, t)")
    ax.set_facecolor("0.75")
    clearance = np.ma.masked_where(~has_data, np.maximum(lower, -upper))
    if clearance.min() < 0 < clearance.max():
        ax.contour(t, s, clearance, levels=[0], colors="black", linewidths=0.8)


def plot_coef_function(
    model: Any, name: str | None = None, *, level: float = 0.95, legend: bool = True, ax: Any = None
) -> Any:
    """β(t) with its pointwise and simultaneous bands.

    A surface β(s, t) is drawn in colour, with a line round where the simultaneous band leaves zero.
    The surface of an `Additive` term is grey where the training curves rarely go.
    """
    require(model, "summary")
    posterior = model._fitted.posterior()
    function = posterior.function(name)
    splines = function.splines
    ax = axes_or_new(ax)
    if function.seen is not None:
        grid = np.linspace(function.seen.min(), function.seen.max(), 80), function.axes()[1]
        _additive_surface(ax, model.coef_function(name, grid, level))
        return label_axes(ax, "t", str(splines[0].covariate), name or "")
    if len(splines) == 2:
        _surface(ax, model.coef_function(name, level=level))
        return label_axes(ax, splines[0].covariate or "s", "t", name or "")
    entries = both_bands(ax, model.coef_function(name, fine_points(splines[0].grid), level), level)
    if function is not posterior.functions.get("intercept"):  # a mean curve can lie far from zero
        ax.axhline(0, color="C3", linewidth=0.8)
    if legend:
        add_legend(ax, entries)
    covariate = splines[0].covariate
    return label_axes(ax, covariate or "t", f"f({covariate})" if covariate else "β(t)", name or "")


def plot_coef_panels(model: Any, *, level: float = 0.95, ax: Any = None) -> Any:
    """A panel for each coefficient function. `ax` is an array with enough axes."""
    require(model, "summary")
    functions = model._fitted.posterior().functions
    names = list(functions)
    if ax is None:
        rows = max(1, round(len(names) ** 0.5 - 0.25))
        columns = max(1, -(-len(names) // rows))
        ax = new_axes(rows, columns, (4.2 * columns, 3.0 * rows + 0.3))
    panels = np.ravel(ax)
    if len(panels) < len(names):
        raise ValueError(
            f"ax must hold {len(names)} axes, one for each function; got {len(panels)}."
        )
    last_curve = next((n for n in names[::-1] if len(functions[n].splines) == 1), None)
    for name, panel in zip(names, panels, strict=False):
        plot_coef_function(model, name, level=level, legend=name == last_curve, ax=panel)
    for panel in panels[len(names) :]:
        panel.set_visible(False)
    return ax
