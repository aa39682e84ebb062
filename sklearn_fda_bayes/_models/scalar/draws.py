"""What a fitted model of a scalar or survival outcome keeps, in the user's units."""

from dataclasses import dataclass, field

import numpy as np

from ..._common import Array
from ..._families.base import Parameters
from ..._saving import saved
from ..terms.subjects import Factor
from .latent import LatentDraws


@saved
@dataclass
class GroupDraws:
    """A grouped term's coefficients, (draws, features, groups), and each feature's s.d. of them."""

    effects: Array
    sd: Array

    def at_median_variance(self) -> "GroupDraws":
        typical = np.sqrt(np.median(self.sd**2, axis=0))
        return GroupDraws(self.effects, np.broadcast_to(typical, self.sd.shape))

    def variance_of_new_groups(self, factor: Factor, kept: slice) -> Array:
        return self.sd[kept] ** 2 @ factor.features.T**2 * (factor.groups < 0)

    def draw_new_groups(self, factor: Factor, seed: int) -> Array:
        """A new group's effects are shared by its rows, so they get a random stream each."""
        added = np.zeros((len(self.sd), len(factor.groups)))
        for row in np.flatnonzero(factor.groups < 0):
            stream = np.random.default_rng([seed, -factor.groups[row]])
            added[:, row] = stream.normal(0, self.sd) @ factor.features[row]
        return added


@saved
@dataclass
class ScalarDraws:
    """η = intercept + (features − centre) · coefficients + offset + the groups' effects."""

    centre: Array
    intercept: Array
    coefficients: Array
    parameters: Parameters
    scales: list[dict[str, Array]]  # of each shared and then each grouped term, by name
    groups: list[GroupDraws]
    latent: list[LatentDraws] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.intercept)
