"""Laying out a logistic regression's rows so that regression.stan takes few logarithms."""

from typing import Any

import numpy as np

from .regression import Regression

_STACKS = 8  # more save nothing, and their product underflows sooner


def with_stacks(model: Regression, data: dict[str, Any]) -> dict[str, Any]:
    """Move ungrouped Bernoulli rows of weight one out of Stan's `X`, into stacks of equal height.

    A stacked row ends with its shift, and is negated where y is 0. The other rows stay in `X`, and
    there is always one.
    """
    movable = np.flatnonzero(model.weights[1:] == 1) + 1
    height = len(movable) // _STACKS
    if model.family.name != "bernoulli" or model.n_groups or not height:
        return data | {"n_stacks": 0, "stack_height": 0, "stack": []}
    moved = movable[: _STACKS * height]
    rows = np.column_stack([data["X"][moved], data["shift"][moved]])
    rows *= 2 * data["y"][moved, None] - 1
    left = {name: np.delete(data[name], moved, axis=0) for name in ("X", "shift", "y", "w")}
    return data | {
        **left,
        "N": len(left["y"]),
        "n_stacks": _STACKS,
        "stack_height": height,
        "stack": rows.reshape(_STACKS, height, -1),
    }
