"""The design of a model of response curves: its columns, its groups, and how they nest."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._common import Array
from ..terms.subjects import Factor


@dataclass
class RandomEffect:
    """A factor's intercept, or one of its slopes: each group has a curve, times `feature`."""

    feature: Array
    groups: Array
    labels: Array  # which covariance each group's curve has
    is_slope: bool


def _is_nested(inner: Factor, outer: Factor) -> bool:
    return len(np.unique(inner.groups * outer.n_groups + outer.groups)) == inner.n_groups


@dataclass
class Study:
    """The curves' design Z, whose columns have a mean square of one and are orthogonal."""

    Z: Array
    labels: Array  # which residual covariance each curve has
    factors: list[Factor] = field(default_factory=list)
    sample_weight: Array | None = None

    @cached_property
    def weights(self) -> Array:
        """How often each curve occurs."""
        return np.ones(len(self.Z)) if self.sample_weight is None else self.sample_weight

    @property
    def n_curves(self) -> float:
        return float(self.weights.sum())

    @property
    def clusters(self) -> Array | None:
        """The groups of the factor with the fewest, which are the nearest to independent."""
        return min(self.factors, key=lambda f: f.n_groups).groups if self.factors else None

    def group_labels(self, factor: Factor) -> Array:
        """Groups have a covariance for each label too, unless a label changes within one."""
        labels = np.zeros(factor.n_groups, dtype=int)
        labels[factor.groups] = self.labels
        return labels * np.array_equal(labels[factor.groups], self.labels)

    @cached_property
    def random_effects(self) -> list[RandomEffect]:
        """Factor by factor, the intercept and then the slopes."""
        return [
            RandomEffect(feature, factor.groups, self.group_labels(factor), position > 0)
            for factor in self.factors
            for position, feature in enumerate(factor.features.T)
        ]

    @cached_property
    def nested(self) -> list[int]:
        """The largest factor, then one whose groups contain its groups, and so on outwards."""
        factors = self.factors
        chain: list[int] = []
        for position in sorted(range(len(factors)), key=lambda j: -factors[j].size):
            if all(
                _is_nested(factors[j], factors[position])
                or _is_nested(factors[position], factors[j])
                for j in chain
            ):
                chain.append(position)
        return sorted(chain, key=lambda j: -factors[j].n_groups)

    @property
    def n_crossed(self) -> int:
        """The number of curves of the other factors, which must all be solved for at once."""
        return sum(f.size for j, f in enumerate(self.factors) if j not in self.nested)

    @cached_property
    def tiers(self) -> tuple[list[Factor], list[tuple[int, Array, Array]]]:
        """The whole design as strictly nested factors, innermost first, and ending in Z.

        Crossed factors become a single group, with a feature for each of their curves. Also gives,
        for each random effect, its tier, and the group and the feature there of each of its curves.
        """
        tiers, everyone = [self.factors[j] for j in self.nested], np.zeros(len(self.Z), dtype=int)
        places, crossed = [], np.empty((len(self.Z), 0))
        for position, factor in enumerate(self.factors):
            groups = np.arange(factor.n_groups)
            for column, feature in enumerate(factor.features.T):
                if position in self.nested:
                    places.append((self.nested.index(position), groups, 0 * groups + column))
                else:
                    places.append((len(self.nested), 0 * groups, crossed.shape[1] + groups))
                    dummies = factor.groups[:, None] == groups
                    crossed = np.hstack([crossed, feature[:, None] * dummies])
        if crossed.size:
            tiers.append(Factor(crossed, everyone))
        return [*tiers, Factor(self.Z, everyone)], places
