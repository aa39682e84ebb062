"""Noticing rows that repeat one outcome, as replicate scans of a sample do."""

import numpy as np

from .._common import Array, warn

_LEAST_EXPECTED = 8  # changes of y within groups; if fewer, seeing none may be chance
_NEARLY_NONE = 0.05  # of the expected changes, so that a few typing errors do not stop the warning


def warn_if_constant_within_groups(y: Array, groups: Array) -> None:
    """The group effects would then explain all of y, and leave nothing to the covariates."""
    _, outcomes, counts = np.unique(y, return_inverse=True, return_counts=True)
    order = np.argsort(groups, kind="stable")
    same_group = np.diff(groups[order]) == 0
    changes = np.count_nonzero(np.diff(outcomes[order])[same_group])
    expected = same_group.sum() * (1 - np.sum((counts / len(y)) ** 2))
    if expected >= _LEAST_EXPECTED and changes <= _NEARLY_NONE * expected:
        warn(
            f"y is {'almost ' if changes else ''}constant within groups, as for replicate scans of "
            "one sample. The group effects then explain all of it, and the other effects and their "
            "bands are wrong. Average each group's rows into one, in both X and y: "
            "groupby(group).mean() for numbers, and first() for labels. Then leave out group= or "
            "the Random term."
        )
