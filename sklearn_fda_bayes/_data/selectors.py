"""Which columns a selector means, and whether they look like one curve in order."""

import numbers
import re
from collections import Counter
from itertools import pairwise
from typing import Any

import numpy as np

from .._common import listing, warn
from .table import Table

_NUMBER = re.compile(r"(?:(?<![^\W_])-)?\d+(?:\.\d+)?")
_SPLINE_FEATURE = re.compile(r"_X[rf]\d+$")


def _is_integer(item: Any) -> bool:
    return isinstance(item, numbers.Integral) and not isinstance(item, bool)


def find_columns(items: list[Any], table: Table, what: str) -> list[int]:
    """The positions of columns given by label or by position."""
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
        if isinstance(start, str):
            start = find_columns([start], table, what)[0]
        if isinstance(stop, str):
            stop = find_columns([stop], table, what)[0] + 1
        return list(range(table.n_columns))[start : stop : selector.step]
    if not np.iterable(selector):
        raise ValueError(
            f"{what} must be a slice, a list of labels or positions, or a name prefix; "
            f"got {selector!r}."
        )
    items = list(selector)
    if len(items) == table.n_columns and all(isinstance(i, bool | np.bool_) for i in items):
        return np.flatnonzero(items).tolist()
    return find_columns(items, table, what)


def _check_one_pattern(labels: list[str], what: str) -> None:
    patterns = [_NUMBER.sub("#", label) for label in labels]
    usual, count = Counter(patterns).most_common(1)[0]
    if 1 < count < len(labels):
        strays = [
            label for label, pattern in zip(labels, patterns, strict=True) if pattern != usual
        ]
        raise ValueError(
            f"{what} takes in {listing(strays)} along with columns named like "
            f"{labels[patterns.index(usual)]!r}. Name the curve's own columns in curves=, by a "
            "longer prefix, a slice or a list."
        )


def _check_order(labels: list[str], what: str, *, listed: bool, has_grid: bool) -> None:
    if len({_NUMBER.sub("#", label) for label in labels}) > 1:
        return
    keys = [tuple(map(float, _NUMBER.findall(label))) for label in labels]
    if keys not in (sorted(keys), sorted(keys, reverse=True)):
        as_text = labels == sorted(labels)
        if listed and not as_text:
            return  # a deliberate order, such as a day that starts at noon
        turn = next(j for j, (a, b) in enumerate(pairwise(keys)) if b < a)
        raise ValueError(
            f"The columns of {what} are {'sorted as text' if as_text else 'out of order'}: "
            f"{labels[turn]!r} comes before {labels[turn + 1]!r}. Reorder them along the grid, "
            "or pass curves= a list of them in grid order."
        )
    if not has_grid and len(keys) > 2 and len(keys[0]) == 1:
        steps = np.abs(np.diff(np.ravel(keys)))
        if steps.max() > 1.5 * steps.min():
            warn(
                f"The columns of {what} are numbered unevenly, but no grid was given, so an even "
                "grid on [0, 1] is assumed. Pass grid= to say where they lie."
            )


def check_curve_labels(
    names: list[Any], what: str, *, selector: Any = None, has_grid: bool = False
) -> None:
    """Refuse column names that show that these columns are not one curve in order."""
    labels = [str(name) for name in names]
    if features := [label for label in labels if _SPLINE_FEATURE.search(label)]:
        raise ValueError(
            f"Columns {listing(features, 3)} come from PenalizedSplineTransformer and are not a "
            "curve. Remove that step: this estimator builds its own spline design."
        )
    implicit = selector is None or isinstance(selector, str)
    if implicit:
        _check_one_pattern(labels, what)
    _check_order(
        labels, what, listed=not (implicit or isinstance(selector, slice)), has_grid=has_grid
    )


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
