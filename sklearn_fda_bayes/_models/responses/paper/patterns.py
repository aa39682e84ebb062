"""Independent units of response curves, gathered by the covariance that they share.

A unit is one curve, or all visits of one subject. Visits with the same gaps are rotated into their
mean, which carries the subject's curve, and contrasts, which are free of it.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._common import Array
from ...._fpca.scores import Projections
from ..mixed import rows_by


@dataclass
class Pattern:
    """Units, the `members`, that have the same gaps and numbers of visits, and so one covariance.

    With B the P × K spline coefficients and x a member's row of `X`, its residuals, projected on
    its Q components, are `seen` − Σ overlap · B'x. The sum runs over slots, one for each set of
    gaps among the unit's visits.
    """

    members: Array  # rows, or groups
    count: float
    gram: Array
    scale: Array  # which component each score belongs to, the subject's before the visit's
    overlap: Array  # slots × Q × K
    X: Array  # members × slots × P
    seen: Array  # members × Q
    is_rows: bool = False
    is_groups: bool = False

    @cached_property
    def scatter_root(self) -> tuple[Array, Array]:
        """A few rows with the same cross-products as all the members' projected residuals.

        They are intercept − slope · vec(B), so Stan's cost does not grow with the members.
        """
        flat = self.X.reshape(len(self.X), -1)
        root = np.asarray(np.linalg.qr(np.hstack([flat, self.seen]), mode="r"))
        X = root[:, : flat.shape[1]].reshape(len(root), *self.X.shape[1:])
        slope = np.einsum("rup,uqk->rqpk", X, self.overlap)
        return root[:, flat.shape[1] :], slope.reshape(*slope.shape[:2], -1)


def _curve_pattern(
    rows: Array, count: float, gram: Array, X: Array, values: Array, within: Array, first: int
) -> Pattern:
    overlap = within.T @ gram
    scale = first + np.arange(len(overlap))
    return Pattern(
        rows,
        count,
        overlap @ within,
        scale,
        overlap[None],
        X[:, None],
        values @ within,
        count == len(rows),
    )


def single_level_patterns(X: Array, curves: Projections, within: Array) -> list[Pattern]:
    """`curves` are projected on the spline basis, and `within` holds the components in it."""
    return [
        _curve_pattern(
            rows,
            len(rows),
            curves.grams[curves.pattern[rows[0]]],
            X[rows],
            curves.values[rows],
            within,
            0,
        )
        for rows in rows_by(curves.pattern)
    ]


def two_level_patterns(
    X: Array, curves: Projections, groups: Array, between: Array, within: Array
) -> list[Pattern]:
    n_between, n_within = between.shape[1], within.shape[1]
    data = np.hstack([X, curves.values])
    by_signature, contrasts = defaultdict(list), defaultdict(list)
    for rows in rows_by(groups):
        slots = [rows[same] for same in rows_by(curves.pattern[rows])]
        signature = tuple((curves.pattern[slot[0]], len(slot)) for slot in slots)
        means = [data[slot].mean(axis=0) for slot in slots]
        by_signature[signature].append((groups[rows[0]], means))
        for slot, mean in zip(slots, means, strict=True):
            if len(slot) > 1:
                contrasts[curves.pattern[slot[0]]].append(data[slot] - mean)

    patterns = []
    for gaps, parts in contrasts.items():
        rows = np.vstack(parts)
        design, values = np.split(rows, [X.shape[1]], axis=1)
        count = len(rows) - len(parts)
        patterns.append(
            _curve_pattern(
                np.arange(len(rows)), count, curves.grams[gaps], design, values, within, n_between
            )
        )
    for signature, members in by_signature.items():
        gaps, visits = np.array(signature).T
        scaled = np.array([means for _, means in members]) * np.sqrt(visits)[:, None]
        design, values = np.split(scaled, [X.shape[1]], axis=2)
        own = np.kron(np.eye(len(gaps))[:, :, None], within.T[None])
        loadings = np.concatenate([np.sqrt(visits)[:, None, None] * between.T, own], axis=1)
        overlap = loadings @ curves.grams[gaps]
        patterns.append(
            Pattern(
                members=np.array([group for group, _ in members]),
                count=len(members),
                gram=(overlap @ loadings.mT).sum(axis=0),
                scale=np.append(
                    np.arange(n_between), np.tile(n_between + np.arange(n_within), len(gaps))
                ),
                overlap=overlap,
                X=design,
                seen=np.einsum("muk,uqk->mq", values, loadings),
                is_groups=True,
            )
        )
    return patterns
