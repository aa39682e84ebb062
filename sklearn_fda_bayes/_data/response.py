"""Reading y where it is a matrix of curves."""

from typing import Any

import numpy as np

from .._common import Array, listing, warn
from .layout import CurveOptions, Layout, learn_layout
from .table import Table, as_table
from .targets import check_rows, require_y


def _curves(layout: Layout, response: Table, y: Any, table: Table) -> Array:
    check_rows(y, response.n_rows, table)
    return layout.curves[0].read_with_gaps(response)


def learn_response(y: Any, table: Table, options: CurveOptions) -> tuple[Layout, Array]:
    require_y(y)
    response = as_table(y, "y")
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
