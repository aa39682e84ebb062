"""A normal distribution of nested groups' coefficients, solved in time linear in the groups."""

from collections.abc import Iterator

import numpy as np

from ..._common import Array, rows_by


class Tier:
    """Groups whose coefficients are independent, given those of the groups that contain them.

    `precision[g]` holds group g's rows of the joint precision matrix. Its columns are for the
    group's own coefficients, then for its parent's in the tier `above`, and so on up. `pull[g]` is
    the same rows of the precision times the mean.

    Call `eliminate` on every tier from the innermost up, and then `resolve` from the top down.
    """

    def __init__(self, precision: Array, pull: Array, above: "Tier | None", parents: Array) -> None:
        self.precision, self.pull, self.above, self.parents = precision, pull, above, parents
        self.size = pull.shape[1]
        self.children = rows_by(parents)  # of each group above

    def _ancestors(self) -> Iterator[tuple["Tier", Array]]:
        """Each tier above, and the group there that contains each of these groups."""
        if self.above is not None:
            yield self.above, self.parents
            for tier, groups in self.above._ancestors():
                yield tier, groups[self.parents]

    def eliminate(self) -> None:
        """Integrate these groups out of the tiers above.

        Given its ancestors' coefficients x, a group's are N(`intercept` − `slope` @ x, `variance`).
        """
        own, coupling = np.split(self.precision, [self.size], axis=2)
        del self.precision  # with many groups, it is large
        self.variance = np.linalg.inv(own)
        self.intercept = np.linalg.solve(own, self.pull[..., None])[..., 0]
        self.slope = self.variance @ coupling
        start = 0
        for tier, ancestors in self._ancestors():
            for group, members in enumerate(rows_by(ancestors)):
                ties = coupling[members, :, start : start + tier.size].reshape(-1, tier.size)
                slope = self.slope[members, :, start:].reshape(len(ties), -1)
                tier.precision[group] -= ties.T @ slope
                tier.pull[group] -= self.intercept[members].ravel() @ ties
            start += tier.size

    def resolve(self) -> None:
        """Set each group's `mean`, and its rows of the joint `covariance`, as in `precision`."""
        if self.above is None:
            self.mean, self.covariance = self.intercept, self.variance
            return
        means = np.hstack([tier.mean[groups] for tier, groups in self._ancestors()])
        self.mean = self.intercept - (self.slope @ means[..., None])[..., 0]
        self.covariance = np.concatenate([self.variance, self.slope], axis=2)
        for parent, members in enumerate(self.children):
            above = self.above.joint_covariance(parent)
            for group in members:
                crossed = self.slope[group] @ above
                self.covariance[group, :, : self.size] += crossed @ self.slope[group].T
                self.covariance[group, :, self.size :] = -crossed

    def joint_covariance(self, group: int) -> Array:
        """Of a group's coefficients and all its ancestors'."""
        rows = self.covariance[group]
        if self.above is None:
            return rows
        above = self.above.joint_covariance(self.parents[group])
        return np.block([[rows], [rows[:, self.size :].T, above]])

    def draw(self, group: int, ancestors: Array, rng: np.random.Generator) -> Array:
        """A group's coefficients, given each draw of its ancestors'."""
        values, vectors = np.linalg.eigh(self.variance[group])
        root = vectors * np.sqrt(values.clip(0))
        noise = rng.standard_normal((len(ancestors), self.size)) @ root.T
        return self.intercept[group] - ancestors @ self.slope[group].T + noise
