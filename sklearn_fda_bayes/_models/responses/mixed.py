"""The linear mixed model on curves' spline coefficients, solved for given covariances.

Curve i has the coefficients B'z_i + M_i a + Σ x_i u_g + e_i. The sum is over the random effects:
u_g is the curve of i's group, and x_i is one for an intercept. M_i a is what pointwise terms add.
The curve's points enter through a quadratic log-likelihood, which `Evidence` holds.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._common import Array, rows_by, totals
from ..terms.subjects import Factor
from .elimination import Tier
from .study import Study


@dataclass
class Evidence:
    """Curve i's log-likelihood in its coefficients c: values[i]·c − c'grams[pattern[i]]c / 2."""

    values: Array
    pattern: Array  # curves with the same gaps and label share one
    grams: Array


@dataclass
class Moments:
    """Given the data, the cross-products of `count` effects' means, and their summed variance."""

    scatter: Array
    variance: Array
    count: float


class MixedSolution:
    """The normal posterior of the shared coefficients (vec(B), a), and of every u_g and e_i.

    `within` holds a covariance of e for each label, and `between` the same for each random effect.
    `ridge` is the prior precision of the shared coefficients. M is shaped (curves, K, len(a)).
    Curves that share a pattern and an innermost group form a cell, and cost no more than one curve.
    """

    def __init__(
        self,
        study: Study,
        evidence: Evidence,
        within: Array,
        between: list[Array],
        ridge: Array,
        M: Array | None = None,
    ) -> None:
        self.study, self.within, self.size = study, within, evidence.values.shape[1]
        self.M = np.empty((*evidence.values.shape, 0)) if M is None else M
        self.factors, self.places = study.tiers
        keys = evidence.pattern * self.factors[0].n_groups + self.factors[0].groups
        _, self.first, self.cell = np.unique(keys, return_index=True, return_inverse=True)
        self.members, self.cell_label = rows_by(self.cell), study.labels[self.first]
        self.count = totals(study.weights, self.cell)[:, None, None]
        X = np.hstack([factor.features for factor in self.factors])
        self.products = np.array([X[r].T * study.weights[r] @ X[r] for r in self.members])

        # With e integrated out, the precision about a curve's mean is `weight` = `left` @ G, where
        # G is its gram and `left` = (I + GΣ)⁻¹. A pull is a precision times an estimate.
        pattern_label = study.labels[np.unique(evidence.pattern, return_index=True)[1]]
        left = np.linalg.inv(np.eye(self.size) + evidence.grams @ within[pattern_label])
        self.left = left[evidence.pattern[self.first]]
        self.weight = (left @ evidence.grams)[evidence.pattern[self.first]]
        pulls = self._times(self.left, evidence.values)
        self.tiers = self._tiers(pulls * study.weights[:, None])
        self._solve(between, ridge)

        self.B = self.mode[: study.Z.shape[1] * self.size].reshape(-1, self.size)
        self.a = self.mode[self.B.size :]
        self.means = self.shared_means()
        for position, effect in enumerate(study.random_effects):
            self.means += effect.feature[:, None] * self.group_means(position)[effect.groups]
        # Each curve's gradient in its mean. Times e's covariance, that is the expected e.
        self.scores = pulls - self._times(self.weight, self.means)

    def _times(self, by_cell: Array, by_curve: Array) -> Array:
        products = np.empty_like(by_curve)
        for matrix, rows in zip(by_cell, self.members, strict=True):
            products[rows] = by_curve[rows] @ matrix.T
        return products

    def _products_by_tier(self) -> Iterator[tuple[Factor, Array]]:
        """Each cell's products of a tier's features with those of that tier and the ones above."""
        start = 0
        for factor in self.factors:
            stop = start + factor.features.shape[1]
            yield factor, self.products[:, start:stop, start:]
            start = stop

    def _tiers(self, pulls: Array) -> list[Tier]:
        """The log-likelihood of all the coefficients. Those of a come last in the top tier."""
        size, n_pointwise = self.size, self.M.shape[2]
        weighted = self.M * self.study.weights[:, None, None]
        for weight, rows in zip(self.weight, self.members, strict=True):
            weighted[rows] = weight @ weighted[rows]
        tiers: list[Tier] = []
        outer = np.zeros(len(pulls), dtype=int)
        for factor, products in reversed([*self._products_by_tier()]):
            height, width = (size * n for n in products.shape[1:])
            precision = np.empty((factor.n_groups, height, width + n_pointwise))
            pull = np.empty((factor.n_groups, height))
            by_group = zip(rows_by(factor.groups[self.first]), rows_by(factor.groups), strict=True)
            for group, (cells, rows) in enumerate(by_group):
                blocks = np.tensordot(products[cells], self.weight[cells], (0, 0))
                precision[group, :, :width] = blocks.swapaxes(1, 2).reshape(height, width)
                ties = np.tensordot(factor.features[rows], weighted[rows], (0, 0))
                precision[group, :, width:] = ties.reshape(height, n_pointwise)
                pull[group] = (factor.features[rows].T @ pulls[rows]).ravel()
            if not tiers:
                own = np.tensordot(self.M, weighted, ([0, 1], [0, 1]))
                precision = np.block([[precision[0]], [precision[0, :, width:].T, own]])[None]
                pull = np.append(pull, np.tensordot(pulls, self.M, 2))[None]
            parents = np.empty(factor.n_groups, dtype=int)
            parents[factor.groups], outer = outer, factor.groups
            tiers.insert(0, Tier(precision, pull, tiers[0] if tiers else None, parents))
        return tiers

    def _blocks(self, rows: Array, position: int) -> tuple[Array, tuple]:
        """A tier's `rows` as K × K blocks, and the index of a random effect's own among them."""
        _, groups, columns = self.places[position]
        count = rows.shape[1] // self.size
        blocks = rows[..., : rows.shape[1]].reshape(len(rows), count, self.size, count, self.size)
        return blocks, (groups, columns, slice(None), columns)

    def _solve(self, between: list[Array], ridge: Array) -> None:
        for position, effect in enumerate(self.study.random_effects):
            blocks, own = self._blocks(self.tiers[self.places[position][0]].precision, position)
            blocks[own] += np.linalg.inv(between[position])[effect.labels]
        *inner, top = self.tiers
        for tier in inner:
            tier.eliminate()
        self.information, self.pull = (top.precision[0] + top.precision[0].T) / 2, top.pull[0]
        # The faint share of the diagonal outweighs rounding where the data leave a direction free.
        faint = 1e-11 * np.abs(self.information.diagonal())
        top.precision[0] = self.information + np.diag(ridge + faint)
        top.eliminate()
        for tier in reversed(self.tiers):
            tier.resolve()
        self.mode, self.covariance = top.mean[0], top.covariance[0]

    def shared_means(self) -> Array:
        """The expected B'z + M a of each curve."""
        return self.study.Z @ self.B + self.M @ self.a

    def group_means(self, position: int) -> Array:
        """The expected u of each group, for the random effect at this position."""
        tier, groups, columns = self.places[position]
        means = self.tiers[tier].mean
        return means.reshape(len(means), -1, self.size)[groups, columns]

    def group_draws(
        self, shared: Array, rng: np.random.Generator
    ) -> Iterator[tuple[int, int, Array]]:
        """Each random effect's position, each of its groups, and u given each draw of `shared`."""

        def descend(depth: int, parent: int, ancestors: Array) -> Iterator[tuple[int, int, Array]]:
            for group in self.tiers[depth].children[parent]:
                own = self.tiers[depth].draw(group, ancestors, rng)
                curves = own.reshape(len(own), -1, self.size)
                for position, (tier, groups, columns) in enumerate(self.places):
                    for found in np.flatnonzero((groups == group) & (tier == depth)):
                        yield position, int(found), curves[:, columns[found]]
                if depth:
                    yield from descend(depth - 1, group, np.hstack([own, ancestors]))

        if self.places:
            yield from descend(len(self.tiers) - 2, 0, shared)

    def contrast_covariance(self, contrast: Array) -> Array:
        """Var(contrast @ B)."""
        blocks = self.covariance[: self.B.size, : self.B.size].reshape(2 * self.B.shape)
        return np.einsum("p,pkql,q->kl", contrast, blocks, contrast, optimize=True)

    @cached_property
    def _mean_variance(self) -> Array:
        """The variance of a curve's mean given the data, summed over each cell."""
        size, half = self.size, np.zeros_like(self.weight)  # to be added to its transpose
        for tier, (factor, products) in zip(self.tiers, self._products_by_tier(), strict=True):
            n_own, n_all = products.shape[1:]
            products = products * np.where(np.arange(n_all) < n_own, 0.5, 1)
            for group, cells in enumerate(rows_by(factor.groups[self.first])):
                rows = tier.covariance[group, : n_own * size, : n_all * size]
                blocks = rows.reshape(n_own, size, n_all, size)
                half[cells] += np.tensordot(products[cells], blocks, ([1, 2], [0, 2]))
        if self.a.size:
            half += self._half_pointwise_variance()
        return half + half.mT

    def _half_pointwise_variance(self) -> Array:
        """Var(M a) / 2 + Cov(the rest of the mean, M a), summed over each cell."""
        last = slice(-self.a.size, None)
        crossed = self.M @ self.covariance[last, last] / 2
        for tier, factor in zip(self.tiers, self.factors, strict=True):
            n_own = factor.features.shape[1]
            for group, rows in enumerate(rows_by(factor.groups)):
                own = tier.covariance[group, : n_own * self.size, last].reshape(
                    n_own, self.size, -1
                )
                crossed[rows] += np.tensordot(factor.features[rows], own, 1)
        crossed *= self.study.weights[:, None, None]
        return np.array(
            [np.tensordot(crossed[r], self.M[r], ([0, 2], [0, 2])) for r in self.members]
        )

    def fitted_curves(self) -> Array:
        """The expected coefficients of each whole curve."""
        return self.means + self._times(self.within[self.cell_label], self.scores)

    def fitted_variance(self) -> Array:
        """Their covariance, averaged over each cell."""
        own = self.within[self.cell_label] @ self.left
        return own + self.left.mT @ self._mean_variance @ self.left / self.count

    def residual_moments(self, label: int, covariance: Array) -> Moments:
        """Of e plus the noise's part of the coefficients, which together have `covariance`."""
        cells, rows = self.cell_label == label, self.study.labels == label
        means, weight = self.scores[rows] @ covariance, self.weight[cells]
        learnt = (self.count[cells] * weight - weight @ self._mean_variance[cells] @ weight).sum(0)
        count = self.count[cells].sum()
        variance = count * covariance - covariance @ learnt @ covariance
        return Moments(means.T * self.study.weights[rows] @ means, variance, count)

    def group_moments(self, position: int, label: int) -> Moments:
        chosen = self.study.random_effects[position].labels == label
        means = self.group_means(position)[chosen]
        blocks, own = self._blocks(self.tiers[self.places[position][0]].covariance, position)
        return Moments(means.T @ means, blocks[own][chosen].sum(axis=0), len(means))
