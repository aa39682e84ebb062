"""Reading y and sample_weight, row for row with X."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from .._common import Array, listing, warn
from .cells import as_finite_numbers, rows_where, unmasked
from .table import Table


def check_rows(values: Any, n_rows: int, table: Table, what: str = "y") -> None:
    """Rows are matched by position, so refuse an index that says otherwise."""
    if n_rows != table.n_rows:
        raise ValueError(f"X has {table.n_rows} rows, but {what} has {n_rows}. They must match.")
    if table.index is None or not isinstance(values, pd.Series | pd.DataFrame):
        return
    if not values.index.equals(table.index):
        pairs = enumerate(zip(values.index, table.index, strict=True))
        differ = [position for position, (left, right) in pairs if str(left) != str(right)]
        raise ValueError(
            f"The index of {what} disagrees with that of X, at positions {listing(differ)}. "
            f"Align them with {what}.loc[X.index], or pass {what}.to_numpy() to match by position."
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
    declared = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
    return pd.Series(
        pd.Categorical(values) if declared else array, index=table.row_labels, name=what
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
            "A weight counts how often its row occurs."
        )
    if not weights.any():
        raise ValueError("Every sample_weight is zero. At least one weight must be positive.")
    return weights
