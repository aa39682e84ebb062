"""Whether the names of some columns look like those of one curve, in order and evenly spaced."""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, listing, warn
from .times import CLOCK, DATE, clock_hours, date_readings, start_of_night

_NUMBER = re.compile(r"(?:(?<![^\W_])-)?\d+(?:\.\d+)?(?:e[-+]\d+)?")
_SPLINE_FEATURE = re.compile(r"_X[rf]\d+$")
_LARGEST_STEP_RATIO = 1.5
_LARGEST_DRIFT = 0.02  # from an even grid, as a share of its span; calendar months stay within it


def _pattern(name: Any) -> str:
    """The name with each date, time of day or number replaced by '#'."""
    return _NUMBER.sub("#", CLOCK.sub("#", DATE.sub("#", str(name).strip())))


def named_alike(curve: list[Any], others: list[Any]) -> list[Any]:
    """Those of the other columns that are named like the points of the curve."""
    patterns = set(map(_pattern, curve))
    return [name for name in others if _pattern(name) in patterns]


def _check_one_pattern(labels: list[str], what: str) -> None:
    patterns = list(map(_pattern, labels))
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


def _drift(points: Array) -> float:
    even = np.linspace(points[0], points[-1], len(points))
    return float(np.abs(points - even).max() / (np.ptp(points) or 1))


def _turns(points: Array) -> bool:
    steps = np.diff(points)
    return bool((steps > 0).any() and (steps < 0).any())


def _find_in_each(form: re.Pattern[str], labels: list[str]) -> list[str]:
    """Each label's date or time, if the labels differ in nothing else."""
    matches = [match[0] for label in labels if (match := form.search(label))]
    rest = {form.sub("", label).strip() for label in labels}
    return matches if len(matches) == len(labels) and len(rest) == 1 else []


def _as_hours(clocks: list[str]) -> Array:
    """Times of day, counted on from 24 where they pass midnight, forwards or backwards."""
    hours = np.array([clock_hours(clock) for clock in clocks], dtype=float)
    if _turns(hours) and clocks != sorted(clocks):
        for sign in (1, -1):
            passed = np.append(0, np.cumsum(sign * np.diff(hours) < 0))
            counted_on = hours + 24 * (passed if sign > 0 else passed[-1] - passed)
            if passed[-1] == 1 and np.ptp(counted_on) <= 24:
                return counted_on
    return hours


def _named_times(names: list[Any], labels: list[str]) -> Array | None:
    """Where the names put the columns, if they are durations, dates or times of day."""
    if isinstance(index := pd.Index(names), pd.TimedeltaIndex):
        return np.asarray(index / pd.Timedelta(hours=1))
    if dates := _find_in_each(DATE, labels):
        return min(
            date_readings(dates), key=lambda days: (_turns(days), _drift(days)), default=None
        )
    if clocks := _find_in_each(CLOCK, labels):
        return _as_hours(clocks)
    return None


def _named_numbers(labels: list[str]) -> Array:
    """A row for each label, of those numbers in it that differ between the labels."""
    if len({_NUMBER.sub("#", label) for label in labels}) > 1:
        return np.empty((len(labels), 0))
    numbers = np.array([_NUMBER.findall(label) for label in labels], dtype=float)
    return numbers[:, np.ptp(numbers, axis=0) > 0]


def _check_order(labels: list[str], points: Array, what: str, *, listed: bool) -> None:
    as_text = labels == sorted(labels)
    if listed and not as_text:
        return  # a deliberate order, such as a day that starts at noon
    turn = np.flatnonzero(np.diff(points) < 0)[0]
    raise ValueError(
        f"The columns of {what} are {'sorted as text' if as_text else 'out of order'}: "
        f"{labels[turn]!r} comes before {labels[turn + 1]!r}. Reorder them along the grid. If this "
        "order is meant, as for a day that starts at noon, number them from 1 in their names."
    )


def _check_direction(
    labels: list[str], points: Array, grid: Array, what: str, *, timed: bool
) -> None:
    problem = (
        f"The columns of {what} run from {labels[0]!r} to {labels[-1]!r}, but its grid runs the "
        "other way."
    )
    if np.allclose(points[::-1], grid, rtol=0, atol=1e-9 * np.ptp(grid)):
        raise ValueError(f"{problem} Reverse one of them.")
    if timed and (points[-1] - points[0]) * (grid[-1] - grid[0]) < 0:
        warn(f"{problem} Reverse one of them, unless the grid counts time backwards.")


def _check_spacing(labels: list[str], points: Array, what: str) -> None:
    steps = np.diff(points)
    if 0 < steps.max() <= _LARGEST_STEP_RATIO * steps.min() and _drift(points) <= _LARGEST_DRIFT:
        return
    advice = "Pass grid= to say where they lie."
    if _find_in_each(DATE, labels):
        advice = "Pass grid= their days since the first date."
    elif _find_in_each(CLOCK, labels) and (start := start_of_night(points)) is not None:
        first = labels[np.abs(points - start).argmin()]
        advice += f" If they are one night, reorder them to start at {first!r}."
    warn(
        f"The columns of {what} are numbered unevenly or downwards, but no grid was given, so a "
        f"rising, even grid on [0, 1] is assumed. {advice}"
    )


def check_curve_labels(names: list[Any], what: str, *, selector: Any, grid: Array | None) -> None:
    """Refuse column names that show that these columns are not one curve in order."""
    labels = [str(name) for name in names]
    if features := [label for label in labels if _SPLINE_FEATURE.search(label)]:
        raise ValueError(
            f"Columns {listing(features, 3)} come from PenalizedSplineTransformer and are not a "
            "curve. Remove that step: this estimator builds its own spline design."
        )
    listed = not (selector is None or isinstance(selector, str | slice))
    if not listed:
        _check_one_pattern(labels, what)
    if not any(map(_NUMBER.search, labels)):
        if selector is None and grid is None and len(labels) > 1:
            warn(
                f"Columns {listing(labels)} are all taken as one curve. If they are, pass its "
                "grid; if some are covariates, say which are not with curves=."
            )
        return
    times = _named_times(names, labels)
    keys = _named_numbers(labels) if times is None else times[:, None]
    if len(labels) < 3 or not keys.size:
        return
    if _turns(ranks := np.unique(keys, axis=0, return_inverse=True)[1].ravel()):
        _check_order(labels, ranks, what, listed=listed)
    elif keys.shape[1] > 1:
        return  # names such as 'day2_hour6' give an order, but no spacing
    elif grid is None:
        _check_spacing(labels, keys[:, 0], what)
    else:
        _check_direction(labels, keys[:, 0], grid, what, timed=times is not None)


def check_left_out(curve: list[Any], others: list[Any], what: str) -> None:
    """Flag covariates that are named like the points of a curve."""
    alike = named_alike(curve, others)
    problem = f"Columns {listing(alike)} are named like those of {what}, but are not selected"
    if any(str(name) != str(name).strip() for name in alike):
        raise ValueError(
            f"{problem}. Trim the spaces in their names, "
            "or read the file with skipinitialspace=True."
        )
    if alike:
        warn(f"{problem}, so they are scalar covariates. Select, rename or drop them.")
