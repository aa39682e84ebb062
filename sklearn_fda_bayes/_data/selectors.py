"""Which columns a selector means."""

import numbers
from collections.abc import Hashable, Set
from typing import Any

import numpy as np

from .._common import listing
from .table import Table


def _is_integer(item: Any) -> bool:
    return isinstance(item, numbers.Integral) and not isinstance(item, bool)


def find_columns(items: list[Any], table: Table, what: str) -> list[int]:
    """The positions of columns given by label or by position."""
    if not all(isinstance(item, Hashable) for item in items):
        raise ValueError(
            f"{what} must name columns of X by label or position, not hold values or lists. "
            "Put the values in X as one column, and pass its label."
        )
    lookup = {name: position for position, name in enumerate(table.names or [])}
    width = table.n_columns
    by_label = [lookup[item] for item in items] if all(item in lookup for item in items) else None
    in_range = [_is_integer(item) and -width <= item < width for item in items]
    by_position = [int(item) % width for item in items] if all(in_range) else None
    if by_label is None:
        if by_position is not None:
            return by_position
        unknown = [i for i, ok in zip(items, in_range, strict=True) if not ok and i not in lookup]
        raise ValueError(
            f"{what} matches no column for {listing(unknown or items)}. Give labels or positions; "
            f"X has {width} columns" + (f": {listing(lookup)}." if lookup else " without names.")
        )
    if by_position not in (None, by_label):
        raise ValueError(
            f"{what} could mean labels or positions, since X has integer column labels. "
            "Use a slice, or make the labels text with X.columns.astype(str)."
        )
    return by_label


def _positions(selector: Any, table: Table, what: str) -> list[int]:
    if isinstance(selector, str):
        names = table.names or []
        return [j for j, name in enumerate(names) if str(name).startswith(selector)]
    if isinstance(selector, slice):
        start, stop = selector.start, selector.stop
        if not (start is None or _is_integer(start)):
            start = find_columns([start], table, what)[0]
        if not (stop is None or _is_integer(stop)):
            stop = find_columns([stop], table, what)[0] + 1
        if stop is not None and stop > table.n_columns:
            raise ValueError(
                f"{what} runs to position {stop}, but X has {table.n_columns} columns. A slice of "
                "integers means positions; select integer labels with a list."
            )
        return list(range(table.n_columns))[start : stop : selector.step]
    if not np.iterable(selector) or isinstance(selector, Set):
        raise ValueError(
            f"{what} must be a slice, a list of labels or positions, or a name prefix; "
            f"got {selector!r}."
        )
    items = list(selector)
    if len(items) == table.n_columns and all(isinstance(i, bool | np.bool_) for i in items):
        return np.flatnonzero(items).tolist()
    return find_columns(items, table, what)


def select_curve(selector: Any, table: Table, reserved: list[int], what: str) -> list[int]:
    """The positions of a curve's columns. `None` means all that have no other role."""
    if selector is None:
        positions = [j for j in range(table.n_columns) if j not in reserved]
    else:
        positions = _positions(selector, table, what)
    if not positions:
        raise ValueError(
            f"{what} matches no column with the selector {selector!r}. X has {table.n_columns} "
            + (f"columns: {listing(table.names)}." if table.names else "columns, without names.")
        )
    return positions
