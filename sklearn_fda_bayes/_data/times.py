"""Recognising times of day and dates, as objects or written in text."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array

CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?(?: ?([ap])m\b)?", re.IGNORECASE)

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR = r"(?:19|20)\d\d"
DATE = re.compile(
    rf"""(?<!\d)(?:
        {_YEAR} [-/.] \d\d? [-/.] \d\d?              # 2020-01-31
      | {_YEAR} - (?:0\d|1[012])                     # 2020-01
      | \d\d? [-/.] \d\d? [-/.] (?:{_YEAR}|\d\d)     # 31.01.2020, 1/31/20
      | \d\d? [- ]? {_MONTH} [- ]? (?:{_YEAR}|\d\d)  # 31-Jan-20, 31JAN2020
      | {_MONTH} [- ] (?:\d\d?,?[ ])? {_YEAR}        # Jan 31, 2020; Jan 2020
    )(?!\d) (?: [ T] {CLOCK.pattern.replace(" ", "[ ]")} (?:Z|[-+]\d\d:\d\d)? )?""",
    re.IGNORECASE | re.VERBOSE,
)

_SHORTEST_DAYTIME = 6  # hours without a record, between the end of a night and its start


def clock_hours(value: Any) -> float | None:
    """A time of day in hours since midnight, or None if the value is something else."""
    text = value.isoformat() if isinstance(value, datetime.time) else value
    if not isinstance(text, str) or not (clock := CLOCK.fullmatch(text.strip())):
        return None
    *parts, half = clock.groups()
    hours = sum(float(part or 0) / 60**place for place, part in enumerate(parts))
    return hours if half is None else hours % 12 + 12 * (half.lower() == "p")


def date_readings(texts: list[str]) -> list[Array]:
    """The dates as days since the first of them, read with the month first and the day first."""
    readings = [
        pd.to_datetime(texts, format="mixed", dayfirst=dayfirst, errors="coerce", utc=True)
        for dayfirst in (False, True)
    ]
    day = pd.Timedelta(days=1)
    return [np.asarray((dates - dates[0]) / day) for dates in readings if not dates.hasnans]


def start_of_night(hours: Array) -> float | None:
    """Where times of day would start, if they lie closer together across midnight than by day."""
    distinct = np.unique(hours)
    gaps = np.diff(distinct)
    if not gaps.size or distinct[-1] > 24:
        return None
    across_midnight = distinct[0] + 24 - distinct[-1]
    if gaps.max() <= max(_SHORTEST_DAYTIME, 2 * across_midnight) or not across_midnight:
        return None
    return float(distinct[gaps.argmax() + 1])
