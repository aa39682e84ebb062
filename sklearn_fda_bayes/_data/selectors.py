"""Which columns a selector means, and whether they look like one curve in order."""

import numbers
import re
from collections import Counter
from collections.abc import Hashable, Set
from itertools import pairwise
from typing import Any

import numpy as np

from .._common import Array, listing, warn
from .table import Table

_NUMBER = re.compile(r"(?:(?<![^\W_])-)?\d+(?:\.\d+)?(?:e[-+]\d+)?")
_SPLINE_FEATURE = re.compile(r"_X[rf]\d+$")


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


def _check_one_pattern(labels: list[str], what: str) -> None:
    patterns = [_NUMBER.sub("#", label) for label in labels]
    usual, count = Counter(patterns).most_common(1)[0]
    if 1 < count < len(labels):
        strays = [
            label for label, pattern in zip(labels, patterns, strict=True) if pattern != usual
        ]
        raise ValueError(
            f"{what} takes in {listing(strays)} along with columns named like "
            f"{labels[patterns.index(usual)]!r}. Drop those, or name the curve's own columns in "
            "curves=, by a longer prefix or a list."
        )


def _check_order(labels: list[str], what: str, *, listed: bool, grid: Array | None) -> None:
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
    if len(keys) > 2 and len(keys[0]) == 1:
        numbers_, steps = np.ravel(keys), np.diff(np.ravel(keys))
        if grid is not None and np.array_equal(numbers_[::-1], grid):
            raise ValueError(
                f"The columns of {what} run from {labels[0]!r} to {labels[-1]!r}, but its grid "
                "runs the other way. Reverse one of them."
            )
        if grid is None and (steps.max() < 0 or steps.max() > 1.5 * steps.min()):
            warn(
                f"The columns of {what} are numbered unevenly or downwards, but no grid was given, "
                "so a rising, even grid on [0, 1] is assumed. Pass grid= to say where they lie."
            )


def check_curve_labels(names: list[Any], what: str, *, selector: Any, grid: Array | None) -> None:
    """Refuse column names that show that these columns are not one curve in order."""
    labels = [str(name) for name in names]
    if features := [label for label in labels if _SPLINE_FEATURE.search(label)]:
        raise ValueError(
            f"Columns {listing(features, 3)} come from PenalizedSplineTransformer and are not a "
            "curve. Remove that step: this estimator builds its own spline design."
        )
    implicit = selector is None or isinstance(selector, str)
    if implicit or isinstance(selector, slice):
        _check_one_pattern(labels, what)
    if (
        selector is None
        and grid is None
        and len(labels) > 1
        and not any(map(_NUMBER.search, labels))
    ):
        warn(
            f"Columns {listing(labels)} are all taken as one curve. If they are, pass its grid; "
            "if some are covariates, say which are not with curves=."
        )
    _check_order(labels, what, listed=not (implicit or isinstance(selector, slice)), grid=grid)


def check_left_out(curve: list[Any], others: list[Any], what: str) -> None:
    """Flag covariates that are named like the points of a curve."""
    patterns = {_NUMBER.sub("#", str(name)) for name in curve}
    alike = [name for name in others if _NUMBER.sub("#", str(name).strip()) in patterns]
    problem = f"Columns {listing(alike)} are named like those of {what}, but are not selected"
    if any(str(name) != str(name).strip() for name in alike):
        raise ValueError(
            f"{problem}. Trim the spaces in their names, "
            "or read the file with skipinitialspace=True."
        )
    if alike:
        warn(f"{problem}, so they are scalar covariates. Select, rename or drop them.")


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
