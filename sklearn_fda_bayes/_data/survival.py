"""Survival outcomes, as structured arrays that splitters keep aligned."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, listing, warn
from .cells import (
    as_column,
    as_numbers,
    as_text,
    is_numeric,
    learn_levels,
    parse,
    rows_where,
    unmasked,
)
from .table import Table, as_table
from .targets import check_rows, differing_positions, require_y

_FIELDS = ("event", "time", "entry", "lower")
_LARGEST_STEP = 0.04  # in survival, at a time that is taken as exact
# Names of a flag that is 1 where there was no event, and words for an event.
_CENSORING = re.compile(
    r"(?<!un)(?<!not_)(?<!not )(?<!non)censor|cnsr|(?<![a-z])(cens|surviv(ed|or)|living)(?![a-z])"
    r"|alive|(event|disease)[_ .]?free|(?<![a-z])no[_ .]?event"
)
_EVENT = re.compile(r"y(es)?|t(rue)?|dea(d|th)|died|deceased|event", re.IGNORECASE)


class _LabelledOutcome(np.ndarray):
    """An outcome that remembers the index of its columns, for `fit` to compare with that of X.

    A selection of rows keeps its labels. Anything else, a pickle included, is a plain array.
    """

    row_labels: pd.Index | None = None

    def __getitem__(self, key: Any) -> Any:
        part = np.asarray(self)[key]
        names_fields = isinstance(key, str | list) and np.asarray(key).dtype.kind == "U"
        if self.row_labels is None or names_fields or np.ndim(part) != 1:
            return part
        return _labelled(part, self.row_labels[np.arange(len(self))[key]])

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _labelled(y: Array, index: pd.Index) -> Array:
    labelled = y.view(_LabelledOutcome)
    labelled.row_labels = index
    return labelled


def _as_columns(given: dict[str, Any]) -> dict[str, pd.Series]:
    """The parts of an outcome, under one index."""
    for name, values in given.items():
        if np.ndim(values) != 1:
            raise ValueError(
                f"{name} must be one-dimensional; got shape {np.shape(values)}. Pass one column."
            )
    lengths = {name: len(values) for name, values in given.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The parts of a survival outcome differ in length: {lengths}. "
            "Take them from one table."
        )
    indexes = [values.index for values in given.values() if isinstance(values, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError(
            "The parts of a survival outcome have different indexes. Align them, as in "
            "event.loc[time.index]."
        )
    index = indexes[0] if indexes else pd.RangeIndex(lengths["time"])
    return {name: as_column(values, name).set_axis(index) for name, values in given.items()}


def _read_event(column: pd.Series) -> Array:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if is_numeric(column):
        values = as_numbers(column)
        missing = np.isnan(values)
    else:
        spellings, which = as_text(column)
        values, missing = parse(spellings)[0][which], pd.isna(spellings)[which]
    if missing.any():
        raise ValueError(
            f"event is missing in rows {rows_where(column, missing)}. Drop or correct them."
        )
    if np.isin(values, (0, 1)).all():
        return values
    labels = learn_levels(column)
    likely = next((label for label in labels if _EVENT.fullmatch(str(label))), labels[:2][-1])
    raise ValueError(
        f"event is not boolean or 0/1: it holds {listing(labels)}. Say which value marks the "
        f"event, as in survival_outcome(time, event == {listing([likely])}). The other rows then "
        "count as censored."
    )


def _warn_if_named_for_censoring(name: Any) -> None:
    if _CENSORING.search(str(name).lower()):
        warn(
            f"Column {name!r} is read as the event flag, so True or 1 is an observed event, but "
            "its name suggests the opposite. If 1 marks censoring, use survival_outcome(time, "
            "np.asarray(flag) == 0). If 1 does mark an event, rename the column 'event'."
        )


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
        and ``lower`` if they were given. Its rows are matched with X by position. If they came
        from pandas, ``fit`` warns where their index disagrees with that of X.
    """
    optional = {"entry": entry, "lower": lower}
    given = {"event": event, "time": time} | {k: v for k, v in optional.items() if v is not None}
    columns = _as_columns(given)
    fields = {
        name: _read_event(column) if name == "event" else as_numbers(column)
        for name, column in columns.items()
    }
    _warn_if_named_for_censoring(getattr(event, "name", None))

    def refuse(bad: Array, problem: str, remedy: str) -> None:
        if bad.any():
            raise ValueError(f"{problem} in rows {rows_where(columns['time'], bad)}. {remedy}")

    time, event = fields["time"], fields["event"]
    entry = fields.get("entry", np.zeros(len(time)))
    lower = fields.get("lower", np.full(len(time), np.nan))
    for name, values in (("time", time), ("entry", entry)):
        refuse(~np.isfinite(values), f"{name} is missing or infinite", "Drop or correct them.")
        refuse(values < 0, f"{name} is negative", "Measure time from an earlier origin.")
    refuse(entry > time, "entry is after time", "Correct or drop them.")
    refuse((lower < 0) | (lower > time), "lower is outside [0, time]", "Correct the interval.")
    refuse((lower < time) & (event == 0), "lower is set without an event", "Set it to NaN there.")
    refuse((lower < time) & (entry == time), "An interval ends at entry", "Correct the interval.")
    y = np.empty(len(time), dtype=[(name, bool if name == "event" else float) for name in fields])
    for name, values in fields.items():
        y[name] = values
    has_index = any(isinstance(values, pd.Series) for values in given.values())
    return _labelled(y, columns["time"].index) if has_index else y


def _columns(y: Any) -> dict[Any, pd.Series]:
    if isinstance(y, np.ndarray) and y.dtype.names:
        return {name: pd.Series(unmasked(y[name]), name=name) for name in y.dtype.names}
    if np.ndim(y) != 2:
        raise ValueError("y must hold a time and an event flag. Build it with survival_outcome.")
    table = as_table(y, "y")
    return {column.name: column for column in table.columns(list(range(table.n_columns)))}


def _find_flag(columns: dict[Any, pd.Series]) -> Any:
    flags = [name for name, column in columns.items() if np.asarray(column).dtype == bool]
    flags = flags or [name for name, c in columns.items() if c.isin([0, 1, "0", "1"]).all()]
    if len(columns) != 2 or len(flags) != 1:
        raise ValueError(
            f"y has columns {listing(columns)}, and it is ambiguous which is the time and which "
            "the event flag (boolean or 0/1, with none missing). "
            "Build it with survival_outcome(time, event)."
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
    index = getattr(y, "row_labels", None)
    if index is not None and differing_positions(index, table):
        warn(
            "The index of the columns in y disagrees with that of X, and the rows are matched by "
            "position. To match them by label, use survival_outcome(time.loc[X.index], "
            "event.loc[X.index]). If their order is right, pass np.asarray(y)."
        )
    defaults: dict[str, Any] = {"entry": np.zeros(n_rows), "lower": columns["time"]}
    outcome = np.asarray(survival_outcome(**defaults | columns))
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
