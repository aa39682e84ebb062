"""Rows of X, reduced to what a model needs of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._common import Array
from ..._fpca.scores import Projections
from ..._saving import saved


@saved
@dataclass
class Factor:
    """A grouped term's features, and whose coefficients each row takes. New groups are negative."""

    features: Array
    groups: Array

    def __getitem__(self, rows: slice | Array) -> "Factor":
        return Factor(self.features[rows], self.groups[rows])

    def times(self, effects: Array) -> Array:
        """What `effects`, shaped (draws, features, groups), add to η; zero for a new group."""
        features = self.features * (self.groups >= 0)[:, None]
        return np.einsum("sjn,nj->sn", effects[..., self.groups.clip(0)], features)

    @property
    def n_groups(self) -> int:
        """For the training rows, in which every group occurs."""
        return int(self.groups.max()) + 1

    @property
    def size(self) -> int:
        """The number of its coefficients."""
        return self.n_groups * self.features.shape[1]


@saved
@dataclass
class Subjects:
    """`features` has those of the terms whose coefficients all rows share, side by side.

    In the joint model a curve's features are those of the mean curve given a subject's
    `covariates`, and `projections` holds what the subject's own points say. For new rows,
    `left_out` has what `Term.left_out` gives, by the term's position.
    """

    features: Array
    offset: Array
    factors: list[Factor]
    strata: Array | None
    projections: list[Projections] = field(default_factory=list)
    covariates: Array | None = None
    left_out: dict[int, Array] | None = None
    pointwise: Sequence[Array] = ()  # the features of each of the formula's pointwise terms

    def __len__(self) -> int:
        return len(self.features)

    def __getitem__(self, rows: slice | Array) -> "Subjects":
        return Subjects(
            self.features[rows],
            self.offset[rows],
            [factor[rows] for factor in self.factors],
            None if self.strata is None else self.strata[rows],
            [projections[rows] for projections in self.projections],
            None if self.covariates is None else self.covariates[rows],
            self.left_out and {term: values[rows] for term, values in self.left_out.items()},
            [values[rows] for values in self.pointwise],
        )

    @property
    def stratum_codes(self) -> Array:
        return np.zeros(len(self), dtype=int) if self.strata is None else self.strata
