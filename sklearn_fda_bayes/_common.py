"""Types, size limits and message helpers that every stage uses."""

import inspect
import numbers
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]

MAX_K = 200
MAX_CATEGORIES = 100
MAX_COEFFICIENTS = 2_000
MAX_STORED_VALUES = 200_000_000
MAX_CURVE_VALUES = 80_000_000  # lower, as drawing a curve of counts holds eleven such arrays
CHUNK_VALUES = 2_000_000

_OWN_FRAMES = ("sklearn_fda_bayes.", "contextlib")


def chunks(n_rows: int, values_per_row: int, budget: int = CHUNK_VALUES) -> Iterator[slice]:
    """Split rows so that no piece holds many more than `budget` values."""
    step = max(1, budget // max(1, values_per_row))
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))


def totals(values: Array, which: Array) -> Array:
    """Sum along the first axis, within each value of `which`."""
    members = sparse.csr_array((np.ones(len(which)), (which, np.arange(len(which)))))
    return (members @ values.reshape(len(which), -1)).reshape(members.shape[0], *values.shape[1:])


def rows_by(keys: Array) -> list[Array]:
    """The positions of each distinct key, in the keys' order."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def count_to_reach(variances: Array, share: float) -> int:
    """How many of the first variances it takes to make up this share of their sum."""
    return 1 + int(np.searchsorted(np.cumsum(variances), share * variances.sum()))


def check_size(n_values: int, what: str, remedy: str, limit: int = MAX_STORED_VALUES) -> None:
    if n_values > limit:
        raise ValueError(f"{what} would hold {n_values:,} values; the limit is {limit:,}. {remedy}")


def check_curve_size(n_draws: int, points: Array) -> None:
    remedy = "Pass a coarser grid=, or fit with fewer draws."
    check_size(n_draws * len(points), "A curve's draws", remedy, MAX_CURVE_VALUES)


def check_integer(value: Any, name: str, minimum: int, maximum: float = float("inf")) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")
    if int(value) > maximum:
        raise ValueError(f"{name}={value} is past the limit of {maximum}. Use a smaller {name}.")
    return int(value)


def is_auto(value: Any, name: str) -> bool:
    """Whether a parameter that takes an integer or "auto" is "auto"."""
    if isinstance(value, str) and value != "auto":
        raise ValueError(f"{name} must be an integer or 'auto'; got {value!r}.")
    return isinstance(value, str)


def check_choice(value: Any, name: str, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices, 12)}; got {value!r}.")
    return value


def listing(items: Iterable[Any], most: int = 6) -> str:
    """The first few items, for a message."""
    values = [item.item() if hasattr(item, "item") else item for item in items]
    shown = ", ".join(map(repr, values[:most]))
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first line outside this package, which is the one the user can change."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OWN_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
