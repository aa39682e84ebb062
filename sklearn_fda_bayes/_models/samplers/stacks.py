"""Moving rows out of regression.stan's `X`, to where their gradient costs less."""

from typing import Any

import numpy as np

from ..._common import Array
from .regression import Regression

_STACKS = 8  # more save nothing, and their product underflows sooner


def without_rows(data: dict[str, Any], rows: Array) -> dict[str, Any]:
    left = {name: np.delete(data[name], rows, axis=0) for name in ("X", "shift", "y", "w")}
    return data | left | {"N": len(left["y"])}


def with_stacks(model: Regression, data: dict[str, Any]) -> dict[str, Any]:
    """Move ungrouped Bernoulli rows of weight one into stacks, which share their logarithms.

    A stacked row ends with its shift, and is negated where y is 0. The other rows stay in `X`, and
    there is always one.
    """
    movable = np.flatnonzero(data["w"][1:] == 1) + 1
    height = len(movable) // _STACKS
    if model.family.name != "bernoulli" or model.n_groups or not height:
        return data | {"n_stacks": 0, "stack_height": 0, "stack": []}
    moved = movable[: _STACKS * height]
    rows = np.column_stack([data["X"][moved], data["shift"][moved]])
    rows *= 2 * data["y"][moved, None] - 1
    return without_rows(data, moved) | {
        "n_stacks": _STACKS,
        "stack_height": height,
        "stack": rows.reshape(_STACKS, height, -1),
    }
