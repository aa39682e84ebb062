"""Survival outcomes, as structured arrays that splitters keep aligned."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, listing, warn
from .cells import as_numbers, unmasked
from .table import Table, as_table
from .targets import check_rows, require_y

_FIELDS = ("event", "time", "entry", "lower")
_LARGEST_STEP = 0.04  # in survival, at a time that is taken as exact


def _numbers(values: Any, name: str) -> Array:
    if np.ndim(values) != 1:
        raise ValueError(f"{name} must be one-dimensional; got shape {np.shape(values)}.")
    return as_numbers(pd.Series(unmasked(values), name=name))


def _refuse(bad: Array, problem: str, remedy: str) -> None:
    if bad.any():
        raise ValueError(f"{problem} in rows {listing(np.flatnonzero(bad))}. {remedy}")


def survival_outcome(time: Any, event: Any, entry: Any = None, *, lower: Any = None) -> Array:
    """Build the y of a survival model.

    Parameters
    ----------
    time : array-like
        When the event happened, or when follow-up ended without one.
    event : array-like of bool or 0/1
        True for an event, False for right censoring.
    entry : array-like, optional
        When the subject came under observation, for delayed entry (left truncation).
    lower : array-like, optional
        For an event known only to lie in an interval, ``(lower, time]``. Use 0 for left
        censoring, and NaN for exact times and right-censored rows.

    Returns
    -------
    y : structured ndarray
        With fields ``event`` and ``time``, as scikit-survival has them, followed by ``entry``
        and ``lower`` if they were given. It has no index, so it is matched with X by position.
    """
    given = {"event": event, "time": time, "entry": entry, "lower": lower}
    fields = {
        name: _numbers(values, name)
        for name, values in given.items()
        if values is not None or name in ("event", "time")
    }
    if len({len(values) for values in fields.values()}) > 1:
        lengths = {name: len(values) for name, values in fields.items()}
        raise ValueError(f"The parts of a survival outcome differ in length: {lengths}.")
    indexes = [values.index for values in given.values() if isinstance(values, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError("The parts of a survival outcome have different indexes. Align them.")
    time, event = fields["time"], fields["event"]
    entry = fields.get("entry", np.zeros(len(time)))
    lower = fields.get("lower", np.full(len(time), np.nan))
    _refuse(~np.isin(event, (0, 1)), "event is not boolean or 0/1", "Code an event as True.")
    for name, values in (("time", time), ("entry", entry)):
        _refuse(~np.isfinite(values), f"{name} is missing or infinite", "Drop or correct them.")
        _refuse(values < 0, f"{name} is negative", "Measure time from an earlier origin.")
    _refuse(entry > time, "entry is after time", "A subject must enter before leaving.")
    _refuse((lower < 0) | (lower > time), "lower is outside [0, time]", "Correct the interval.")
    _refuse((lower < time) & (event == 0), "lower is set without an event", "Set it to NaN there.")
    _refuse((lower < time) & (entry == time), "An interval ends at entry", "Correct the interval.")
    y = np.empty(len(time), dtype=[(name, bool if name == "event" else float) for name in fields])
    for name, values in fields.items():
        y[name] = values
    return y


def _columns(y: Any) -> dict[Any, Any]:
    if isinstance(y, np.ndarray) and y.dtype.names:
        return {name: y[name] for name in y.dtype.names}
    if np.ndim(y) != 2:
        raise ValueError("y must hold a time and an event flag. Build it with survival_outcome.")
    table = as_table(y, "y")
    return {column.name: column for column in table.columns(list(range(table.n_columns)))}


def _find_flag(columns: dict[Any, Any]) -> Any:
    flags = [name for name, values in columns.items() if np.asarray(values).dtype == bool]
    flags = flags or [n for n, v in columns.items() if np.isin(_numbers(v, n), (0, 1)).all()]
    if len(columns) != 2 or len(flags) != 1:
        raise ValueError(
            f"y has columns {listing(columns)}, and it is ambiguous which is the time and which "
            "the event flag (boolean or 0/1, with none missing). "
            "Build it with survival_outcome(time, event)."
        )
    if re.search("censor|^cens$|alive", str(flags[0]).lower()):
        warn(
            f"Column {flags[0]!r} of y is read as the event flag: True or 1 is an observed event. "
            "If it marks censoring, invert it."
        )
    return flags[0]


def read_survival(y: Any, table: Table) -> Array:
    """Any accepted form of y as a structured array with all four fields."""
    require_y(y)
    columns = _columns(y)
    if not {"event", "time"} <= columns.keys() <= set(_FIELDS):
        event = columns.pop(_find_flag(columns))
        columns = {"event": event, "time": columns.popitem()[1]}
    n_rows = len(columns["time"])
    check_rows(y, n_rows, table)
    outcome = survival_outcome(**{"entry": np.zeros(n_rows), "lower": columns["time"]} | columns)
    # From here on, `lower` is the last time at which the subject was known to be event-free.
    known = np.where(np.isnan(outcome["lower"]), outcome["time"], outcome["lower"])
    outcome["lower"] = np.maximum(known, outcome["entry"])
    return outcome


def warn_if_times_are_coarse(y: Array, weights: Array, where: str) -> None:
    """A smooth hazard cannot follow a step in the survival curve, and misses it by about half."""
    exact = y["event"] & (y["lower"] == y["time"])
    if not exact.any():
        return
    # Times that differ only by rounding, as differences of ages do, are one time.
    rounded = np.round(y["time"] / y["time"].max(), 8)
    _, first, which = np.unique(rounded, return_index=True, return_inverse=True)
    times, events = y["time"][first], np.bincount(which, weights * y["event"])
    tied, leaving = np.bincount(which, weights * exact), np.bincount(which, weights)
    entering = np.bincount(np.searchsorted(times, y["entry"]), weights, len(times) + 1)[:-1]
    at_risk = np.maximum(np.cumsum(entering - leaving) + leaving, leaving)
    survival_before = np.cumprod(np.append(1, 1 - events / at_risk))[:-1]
    # A step counts only if it is also beyond the sampling error of the curve.
    steps = survival_before * tied / at_risk * (tied >= max(5, np.sqrt(weights.sum())))
    if steps[worst := steps.argmax()] > _LARGEST_STEP:
        warn(
            f"{tied[worst]:g} events{where} share the time {times[worst]:g}, where survival falls "
            f"by {steps[worst]:.2f} at once. Times this coarse bias the survival curves. "
            "Pass each event as the interval in which it happened: "
            "survival_outcome(time, event, lower=np.where(event, previous_visit, np.nan)), where "
            "previous_visit is time - 1 for times rounded up to whole years."
        )
