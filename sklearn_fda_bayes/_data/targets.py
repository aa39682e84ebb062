"""Reading y and sample_weight, row for row with X."""

import traceback
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from .._common import Array, listing, warn
from .cells import (
    as_categorical,
    as_finite_numbers,
    as_text,
    is_numeric,
    parse,
    rows_where,
    unmasked,
)
from .table import Table


def differing_positions(index: pd.Index, table: Table) -> list[int]:
    """Where the index disagrees with that of X, if X has one."""
    if table.index is None or index.equals(table.index):
        return []
    pairs = enumerate(zip(index, table.index, strict=True))
    return [position for position, (left, right) in pairs if str(left) != str(right)]


def _called_by_scikit_learn() -> bool:
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(module.startswith("sklearn.") for module in modules)


def check_rows(values: Any, n_rows: int, table: Table, what: str = "y") -> None:
    """Rows are matched by position, so object to an index that says otherwise."""
    if n_rows != table.n_rows:
        raise ValueError(
            f"X has {table.n_rows} rows, but {what} has {n_rows}. Keep the same subjects in both, "
            "in the same order."
        )
    if not isinstance(values, pd.Series | pd.DataFrame):
        return
    index, own = values.index, table.row_labels
    if not (differ := differing_positions(index, table)):
        return
    can_align = index.is_unique and own.isin(index).all()
    was_reset = not can_align and any(i.equals(pd.RangeIndex(n_rows)) for i in (index, own))
    # scikit-learn shuffles y with its index in a permutation test, and a Pipeline can reset X's.
    if was_reset or _called_by_scikit_learn():
        warn(
            f"The index of {what} disagrees with that of X, and the rows are matched by position. "
            f"If that is right, pass {what}.to_numpy(); if not, pass {what}.loc[X.index], before "
            "any step that resets the index."
        )
        return
    by_label = f"Align them with {what}.loc[X.index]" if can_align else "Give them the same index"
    raise ValueError(
        f"The index of {what} disagrees with that of X, at positions {listing(differ)}. "
        f"{by_label}, or pass {what}.to_numpy() to match by position."
    )


def require_y(y: Any) -> None:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")


def read_vector(values: Any, table: Table, what: str = "y") -> pd.Series:
    """One value per row of X, named and indexed for messages."""
    require_y(values)
    array = unmasked(values)
    if array.ndim == 2 and array.shape[1] == 1:
        warn(
            f"A column-vector {what} was passed when a 1d array was expected; it is read as one.",
            DataConversionWarning,
        )
        array = array[:, 0]
    if array.ndim != 1 or array.dtype.names:
        raise ValueError(
            f"{what} should be a 1d array with a value per row; got shape {array.shape} and dtype "
            f"{array.dtype}. For curves as y use BayesianFoSR; for survival, "
            "BayesianFunctionalCox or the joint model's family='cox'."
        )
    check_rows(values, len(array), table, what)
    categories = as_categorical(values.iloc[:, 0] if isinstance(values, pd.DataFrame) else values)
    return pd.Series(array if categories is None else categories, index=table.row_labels, name=what)


def check_not_two_words(column: pd.Series, family: str) -> None:
    """For a y that must be numbers, but holds two classes such as 'Yes' and 'No'."""
    if is_numeric(column):
        return
    spellings = as_text(column)[0]
    words = spellings[parse(spellings)[1]]
    if len(words) == pd.notna(spellings).sum() == 2:
        raise ValueError(
            f"y holds the two classes {listing(words)}, but family={family!r} needs numbers. "
            "Use family='bernoulli'."
        )


def read_weights(sample_weight: Any, table: Table) -> Array:
    if sample_weight is None:
        return np.ones(table.n_rows)
    if np.isscalar(sample_weight):
        sample_weight = np.full(table.n_rows, sample_weight)
    column = read_vector(sample_weight, table, "sample_weight")
    weights = as_finite_numbers(column)
    if (weights < 0).any():
        raise ValueError(
            f"sample_weight is negative in rows {rows_where(column, weights < 0)}. "
            "A weight counts how often its row occurs; give 0 to leave a row out."
        )
    if not weights.any():
        raise ValueError("Every sample_weight is zero. At least one weight must be positive.")
    return weights
