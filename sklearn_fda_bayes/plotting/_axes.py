"""What the plots share: axes, labels, legends and bands."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._common import Array
from .._data.grids import Grid

_MOST_IN_LEGEND = 10


def new_axes(rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.0)) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install this package's 'plot' extra.") from error
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1]


def require(model: Any, method: str) -> None:
    if not hasattr(model, method):
        raise TypeError(
            f"This plot needs a model with {method}, which this {type(model).__name__} lacks. "
            "From a Pipeline pass pipeline[-1], and from a search its best_estimator_."
        )
    check_is_fitted(model)


def axes_or_new(ax: Any) -> Any:
    return new_axes()[0, 0] if ax is None else ax


def fine_points(grid: Grid) -> Array:
    return np.linspace(grid.domain[0], grid.domain[1], 300)


def label_axes(ax: Any, x: str, y: str, title: Any = "") -> Any:
    ax.set_xlabel(x)
    ax.set_ylabel(y)
    ax.set_title(str(title), parse_math=False)
    return ax


def add_legend(ax: Any, entries: list[tuple[Any, Any]], title: str | None = None) -> None:
    """Below the axes, where it hides no band."""
    from matplotlib.transforms import offset_copy

    if len(entries) > _MOST_IN_LEGEND:
        return
    legend = ax.legend(
        [handle for handle, _ in entries],
        ["-"] * len(entries),
        title=title,
        fontsize="small",
        frameon=False,
        ncols=min(len(entries), 4),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=offset_copy(ax.transAxes, ax.figure, y=-30, units="points"),
    )
    # Labels go in afterwards, since matplotlib reads $ as mathematics and hides a leading _.
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=str(label), parse_math=False)


def both_bands(ax: Any, table: pd.DataFrame, level: float) -> list[tuple[Any, str]]:
    entries = []
    for prefix, shade, style, kind in (
        ("cma_", "0.88", ":", "simultaneous"),
        ("", "0.7", "--", "pointwise"),
    ):
        limits = table[[f"{prefix}lower", f"{prefix}upper"]].to_numpy()
        entries.append(
            (ax.fill_between(table["t"], *limits.T, color=shade), f"{100 * level:g}% {kind}")
        )
        ax.plot(table["t"], limits, color="0.3", linestyle=style, linewidth=0.8)
    return [
        (ax.plot(table["t"], table["mean"], color="black")[0], "posterior mean"),
        *entries[::-1],
    ]


def curves_with_bands(
    ax: Any, table: pd.DataFrame, labels: Any, title: str | None, along: str = "time"
) -> None:
    """`table` holds equally long curves, one after another."""
    entries = []
    for label, rows in zip(labels, np.split(np.arange(len(table)), len(labels)), strict=True):
        curve = table.iloc[rows]
        (line,) = ax.plot(curve[along], curve["mean"])
        ax.fill_between(
            curve[along],
            curve["lower"],
            curve["upper"],
            color=line.get_color(),
            alpha=0.2,
            linewidth=0,
        )
        entries.append((line, label))
    if title is not None:
        add_legend(ax, entries, title)
