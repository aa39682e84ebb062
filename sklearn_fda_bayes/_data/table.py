"""One view of every accepted kind of table, which reads large ones in chunks."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._common import Array, chunks, listing
from .cells import as_categorical, as_column, as_numbers, unmasked
from .long import choose_grid, curves_from_long


@dataclass
class Table:
    """A DataFrame or a 2-D array, which may be memory-mapped or lazy."""

    values: Any
    grid: Array | None = None  # where the container carries its own
    domain: tuple[float, float] | None = None
    index: pd.Index | None = None  # the user's own row labels, if any

    @property
    def n_rows(self) -> int:
        return self.values.shape[0]

    @property
    def n_columns(self) -> int:
        return self.values.shape[1]

    @property
    def names(self) -> list[Any] | None:
        return self.values.columns.tolist() if isinstance(self.values, pd.DataFrame) else None

    @property
    def labels(self) -> list[Any]:
        return self.names or [f"x{position}" for position in range(self.n_columns)]

    @property
    def row_labels(self) -> pd.Index:
        return pd.RangeIndex(self.n_rows) if self.index is None else self.index

    def columns(self, positions: list[int]) -> list[pd.Series]:
        if isinstance(self.values, pd.DataFrame):
            columns = (self.values.iloc[:, position] for position in positions)
            return [as_column(column, column.name) for column in columns]
        block, labels = np.asarray(self.values[:, positions]), self.labels
        return [
            pd.Series(block[:, j], name=labels[position]) for j, position in enumerate(positions)
        ]

    def number_chunks(self, positions: list[int]) -> Iterator[Array]:
        """These columns as float64, a few rows at a time."""
        is_frame = isinstance(self.values, pd.DataFrame)
        dtypes = set(self.values.dtypes.iloc[positions]) if is_frame else {self.values.dtype}
        if not all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in dtypes):
            yield np.column_stack([as_numbers(column) for column in self.columns(positions)])
            return
        # A slice spares the copy that a list of positions makes.
        run = slice(positions[0], positions[-1] + 1)
        picked = run if positions == list(range(run.start, run.stop)) else positions
        for rows in chunks(self.n_rows, len(positions)):
            block = (
                self.values.iloc[rows].iloc[:, picked] if is_frame else self.values[rows, picked]
            )
            yield np.asarray(block, dtype=float, order="C")


def _from_functional_data(data: Any, grid: Any) -> Table:
    """scikit-fda's FDataGrid and FDataIrregular, known by their attributes."""
    if data.dim_domain != 1 or data.dim_codomain != 1:
        raise ValueError(
            "Functional data must be real-valued curves on a line. Put several curves side by "
            "side in one table and name them with curves=."
        )
    if hasattr(data, "data_matrix"):
        grid = np.asarray(data.grid_points[0], dtype=float)
        return Table(data.data_matrix[:, :, 0], grid, data.domain_range[0])
    counts = np.diff(data.start_indices, append=len(data.points))
    records = pd.DataFrame({
        "curve": np.repeat(np.arange(len(counts)), counts),
        "point": data.points[:, 0],
        "value": data.values[:, 0],
    })  # fmt: skip
    if isinstance(grid, Mapping):  # by curve name, and there is one curve
        grid = next(iter(grid.values()), None)
    if grid is None:
        grid = choose_grid(data.points[:, 0], len(counts), domain=data.domain_range[0])
    wide, grid = curves_from_long(records, subject="curve", time="point", value="value", grid=grid)
    return Table(wide.reindex(range(len(counts))).to_numpy(), grid, data.domain_range[0])


def _from_polars(frame: Any) -> pd.DataFrame:
    columns = {}
    for column in frame.get_columns():
        categories = as_categorical(column)
        columns[column.name] = column.to_numpy() if categories is None else categories
    return pd.DataFrame(columns, copy=False)


def _as_array(data: Any, what: str) -> Any:
    if hasattr(data, "chunks") and hasattr(data, "compute_chunk_sizes"):  # Dask
        return data.copy().compute_chunk_sizes() if np.isnan(data.shape).any() else data
    try:
        array = unmasked(data)
    except ValueError:
        raise ValueError(
            f"The rows of {what} differ in length. Mark unobserved points with NaN, or build "
            "the table with curves_from_long."
        ) from None
    # Rows that mix numbers and text would otherwise become all text.
    return np.asarray(data, dtype=object) if array.dtype.kind in "US" else array


def as_table(data: Any, what: str = "X", grid: Any = None) -> Table:
    """Wrap the user's table. Irregular functional data goes onto `grid` if there is one."""
    if sparse.issparse(data):
        raise TypeError(f"{what} is sparse, and curves are dense. Convert it with toarray().")
    if hasattr(data, "data_matrix") or hasattr(data, "start_indices"):
        return _from_functional_data(data, grid)
    if isinstance(data, pd.DataFrame):
        if data.columns.has_duplicates:
            repeated = data.columns[data.columns.duplicated()].unique()
            raise ValueError(
                f"{what} has duplicate column names: {listing(repeated)}. Rename them."
            )
        return Table(data, index=data.index)
    if hasattr(data, "get_columns"):
        return Table(_from_polars(data))
    if isinstance(data, Mapping) or hasattr(data, "collect") or hasattr(data, "column_names"):
        raise TypeError(
            f"{what} is a {type(data).__name__}. Convert it to a DataFrame: pd.DataFrame() takes a "
            "dict, collect() runs a lazy frame, and to_pandas() converts an Arrow table."
        )
    array = _as_array(data, what)
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: pass a real {what}.")
    if array.ndim > 2:
        raise ValueError(
            f"{what} has shape {array.shape}, but must be 2-D: a row per subject and a column per "
            "grid point. Put several curves side by side, as in np.hstack([first, second]), and "
            "name them with curves={'first': slice(0, M), 'second': slice(M, 2 * M)}."
        )
    if array.ndim < 2:
        raise ValueError(
            f"{what} must be 2-D, with a row per subject; got shape {array.shape}. Reshape your "
            "data with reshape(1, -1) for one subject, or reshape(-1, 1) for one column; in "
            "pandas, select with double brackets."
        )
    return Table(array)
