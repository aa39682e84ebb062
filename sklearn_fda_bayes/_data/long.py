"""From long records to a table with a row per subject."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, check_integer, check_size, listing, warn
from .cells import as_column, as_labels, as_numbers, learn_levels, rows_where
from .grids import as_positions, read_points
from .times import clock_hours, start_of_night

# Exact times are kept while the table has at most this many cells per record.
_MAX_CELLS_PER_RECORD = 10
_MAX_POINTS = 200


def _nearest(times: Array, grid: Array) -> Array:
    order = np.argsort(grid)
    ascending = grid[order]
    half_step = np.diff(ascending).max(initial=0) / 2
    outside = (times < ascending[0] - half_step) | (times > ascending[-1] + half_step)
    if outside.any():
        raise ValueError(
            f"Times {listing(np.unique(times[outside]))} lie outside the grid, which runs from "
            f"{ascending[0]:g} to {ascending[-1]:g}. Drop those records or widen the grid."
        )
    return order[np.searchsorted((ascending[1:] + ascending[:-1]) / 2, times)]


def _merge_roundings(times: Array) -> Array:
    """Times that differ only by rounding, as differences of dates do, become one."""
    distinct, which = np.unique(times, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > 1e-10 * np.ptp(distinct)
    return distinct[is_new][np.cumsum(is_new) - 1][which]


def _read_times(column: pd.Series, grid: Array | None) -> Array:
    times = _merge_roundings(as_positions(column, f"Column {column.name!r}"))
    if clock_hours(column.iloc[0]) is None:
        return times
    if grid is not None:
        # On a grid that counts on past midnight, the early hours belong to the next day.
        is_nearer_then = times + 24 - grid.max() < grid.min() - times
        return times + 24 * ((grid.max() >= 24) & (times < grid.min()) & is_nearer_then)
    if (start := start_of_night(times)) is not None:
        night = np.unique(np.where(times < start, times + 24, times))
        warn(
            f"The times of day in {column.name!r} seem to cross midnight, but the curves run from "
            f"{times.min():g} to {times.max():g} hours, with the evening last. For one night, pass "
            f"a grid that counts on past 24, as in grid=np.linspace({night[0]:g}, {night[-1]:g}, "
            f"{min(len(night), _MAX_POINTS)}). For one day, pass a grid within 0 to 24."
        )
    return times


def choose_grid(
    times: Array, n_subjects: int, max_points: int = _MAX_POINTS, domain: Any = ()
) -> Array:
    """The times themselves, or even points if they are too many.

    If the curves have gaps, the grid spans `domain`, since new ones may be seen anywhere in it.
    """
    distinct = np.unique(_merge_roundings(times))
    n_cells = n_subjects * len(distinct)
    exact = n_cells <= _MAX_CELLS_PER_RECORD * len(times) or len(distinct) <= max_points
    if n_cells > len(times):
        distinct = np.unique(_merge_roundings(np.append(distinct, domain)))
    return distinct if exact else np.linspace(distinct[0], distinct[-1], max_points)


def curves_from_long(
    frame: Any,
    *,
    subject: Hashable,
    time: Hashable,
    value: Hashable,
    aggregate: str | Callable[..., float] | None = None,
    grid: Any = None,
    max_points: int = _MAX_POINTS,
) -> tuple[pd.DataFrame, Array]:
    """Turn long records into the wide table and grid that the estimators take.

    Parameters
    ----------
    frame : DataFrame
        One row per observation, in pandas or polars.
    subject, time, value : column labels
        Whose record it is, where on the curve it lies, and what was measured. Times of day and
        timedeltas become hours.
    aggregate : str or callable, optional
        How to combine records with the same subject and time, such as ``"mean"``. Without it
        they are an error.
    grid : array-like, optional
        The grid to use, such as that of the training data. Each record goes to its nearest point.
        For a night, count on past 24: ``"01:00"`` then goes to 25.
    max_points : int, default=200
        The resolution where subjects have their own times. If there are more distinct times than
        this, and over 90% of the exact table would be empty, records go to the nearest of
        `max_points` even points. A warning says how far they moved; records of one subject that
        then share a point are averaged.

    Returns
    -------
    curves : DataFrame
        A row per subject, indexed by the sorted subject labels, with columns ``<value>_<time>``
        and NaN where nothing was observed.
    grid : ndarray
        The time of each column.
    """
    max_points = check_integer(max_points, "max_points", 2)
    if not hasattr(frame, "columns") or not hasattr(frame, "__len__"):
        raise TypeError(f"frame must be a DataFrame; got a {type(frame).__name__}.")
    if absent := [name for name in (subject, time, value) if list(frame.columns).count(name) != 1]:
        raise ValueError(
            f"frame needs one column named {listing(absent)}; it has {listing(frame.columns)}. "
            "Give subject=, time= and value= from those."
        )
    if not len(frame):
        raise ValueError("frame has no records.")
    subjects, times, values = (as_column(frame[name], name) for name in (subject, time, value))
    points = None if grid is None else read_points(grid, len(grid), str(value))
    if times.isna().any():
        raise ValueError(
            f"Column {time!r} is missing in rows {rows_where(times, times.isna())}. Drop them."
        )
    index = pd.Index(learn_levels(subjects), name=subject)
    records = pd.DataFrame({
        "row": index.get_indexer(as_labels(subjects)),
        "time": _read_times(times, points),
        "value": as_numbers(values),
    }).dropna()  # fmt: skip
    if records.empty:
        raise ValueError(f"Column {value!r} has no observed value.")
    if (repeated := records.duplicated(["row", "time"])).any():
        if aggregate is None:
            pairs = zip(index[records["row"][repeated]], records["time"][repeated], strict=True)
            raise ValueError(
                f"Duplicate records for ({subject}, {time}) = {listing(pairs)}. "
                "Remove them, or say how to combine them, as in aggregate='mean'."
            )
        records = records.groupby(["row", "time"], as_index=False)["value"].agg(aggregate)

    exact = records["time"].to_numpy()
    if points is None:
        points = choose_grid(exact, len(index), max_points)
    check_size(len(index) * len(points), "The wide table", "Pass a coarser grid=.")
    records["column"] = _nearest(exact, points)
    cells = records.groupby(["row", "column"], as_index=False)["value"].mean()
    moved = np.abs(points[records["column"]] - exact).max(initial=0)
    if moved > 1e-9 * np.ptp(points):
        warn(
            f"Times were moved by up to {moved:.3g} onto a grid of {len(points)} points, and "
            f"{len(records) - len(cells):,} records were averaged with a neighbour. "
            "Pass a finer grid= to move them less."
        )
    wide = np.full((len(index), len(points)), np.nan)
    wide[cells["row"], cells["column"]] = cells["value"]
    labels = [f"{value}_{np.format_float_positional(point, trim='-')}" for point in points]
    return pd.DataFrame(wide, index=index, columns=labels), points
