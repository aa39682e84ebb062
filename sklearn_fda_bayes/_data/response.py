"""Reading y where it is a matrix of curves, and the labels by which its variance differs."""

from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, listing, warn
from . import cells
from .layout import CurveOptions, Layout, find_column, learn_layout
from .table import Table, as_table
from .targets import check_rows, read_weights, require_y

_FEWEST, _MOST_LABELS = 3, 20


def _curves(layout: Layout, response: Table, y: Any, table: Table) -> Array:
    check_rows(y, response.n_rows, table)
    return layout.curves[0].read_with_gaps(response)


def learn_response(y: Any, table: Table, options: CurveOptions) -> tuple[Layout, Array]:
    require_y(y)
    response = as_table(y, "y", options.grid)
    layout = learn_layout(response, {"y": None}, options)
    curves = _curves(layout, response, y, table)
    empty = np.isnan(curves).all(axis=1)
    if (~empty).sum() < 2:
        raise ValueError(f"y needs two or more observed curves; got {(~empty).sum()} sample.")
    if empty.any():
        warn(
            f"y has no observed point in rows {listing(table.row_labels[empty])}. They add nothing."
        )
    return layout, curves


def read_response(y: Any, table: Table, layout: Layout) -> Array:
    require_y(y)
    return _curves(layout, layout.align(y, "the model", "y"), y, table)


def learn_variance_labels(layout: Layout, table: Table, variance_by: Any) -> None:
    """Note the column whose labels each get their own covariance. It keeps any other role.

    A number with too many values to be labels is cut into thirds.
    """
    if variance_by is None:
        return
    position = find_column(variance_by, table, "variance_by")
    (column,) = table.columns([position])
    layout.roles["variance_by"] = position
    layout.levels["variance_by"] = levels = cells.learn_levels(column)
    counts = np.bincount(cells.level_codes(column, levels))
    are_labels = len(levels) <= 3 or (counts.min() >= _FEWEST and len(levels) <= _MOST_LABELS)
    if cells.is_numeric(column) and not are_labels:
        values = cells.as_finite_numbers(column)
        cuts = np.quantile(values, [1 / 3, 2 / 3], method="inverted_cdf")
        cuts = np.minimum(cuts, values[values < values.max()].max())  # the top part is never empty
        layout.levels["variance_cuts"] = np.unique(cuts).tolist()
        is_thirds = len(layout.levels["variance_cuts"]) == 2
        layout.levels["variance_by"] = levels = ["low", *["middle"] * is_thirds, "high"]
        counts = np.bincount(_parts(layout, column))
    if rare := [level for level, count in zip(levels, counts, strict=True) if count < _FEWEST]:
        raise ValueError(
            f"variance_by={variance_by!r} needs at least {_FEWEST} curves for each label, but "
            f"{listing(rare)} have fewer. Merge rare labels, or leave variance_by= out."
        )
    if len(levels) > _MOST_LABELS:
        raise ValueError(
            f"variance_by={variance_by!r} has {len(levels)} labels; the limit is {_MOST_LABELS}. "
            "Merge them into fewer."
        )


def read_curve_weights(sample_weight: Any, table: Table, labels: Array | None) -> Array:
    """How often each curve occurs. `labels` are the rows' positions among those of variance_by."""
    weights = read_weights(sample_weight, table)
    least = 2 if labels is None else _FEWEST
    total = weights.sum() if labels is None else np.bincount(labels, weights).min()
    if total < least:
        raise ValueError(
            f"sample_weight counts how often each curve occurs, and must add up to at least {least}"
            f"{'' if labels is None else ' for each label of variance_by'}; got {total:g}. Scale "
            "the weights to add up to the number of curves."
        )
    return weights


def _parts(layout: Layout, column: pd.Series) -> Array:
    return np.searchsorted(layout.levels["variance_cuts"], cells.as_finite_numbers(column))


def read_variance_labels(layout: Layout, table: Table) -> Array | None:
    if "variance_cuts" not in layout.levels:
        return layout.read_codes(table, "variance_by")
    return _parts(layout, table.columns([layout.roles["variance_by"]])[0])
