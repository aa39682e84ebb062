"""The linear mixed model on curves' spline coefficients, solved for given covariances.

Curve i has the coefficients B'z_i + u_g + e_i, where u_g is its subject's own curve. Its points
enter through a quadratic log-likelihood, which `Evidence` holds.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._common import Array, rows_by, totals


@dataclass
class Evidence:
    """Curve i's log-likelihood in its coefficients a: values[i]·a − a'grams[pattern[i]]a / 2."""

    values: Array
    pattern: Array  # curves with the same gaps and label share one
    grams: Array


@dataclass
class Study:
    """The curves' design Z, whose columns have a mean square of one and are orthogonal."""

    Z: Array
    labels: Array  # which residual covariance each curve has
    groups: Array | None = None

    @cached_property
    def group_labels(self) -> Array:
        """Subjects have a covariance for each label too, unless a label changes within one."""
        assert self.groups is not None
        labels = np.zeros(self.groups.max() + 1, dtype=int)
        labels[self.groups] = self.labels
        return labels * np.array_equal(labels[self.groups], self.labels)


@dataclass
class Moments:
    """Given the data, the cross-products of `count` effects' means, and their summed variance."""

    scatter: Array
    variance: Array
    count: int


class MixedSolution:
    """The normal posterior of B, and of every u_g and e_i, given their covariances.

    `within` and `between` hold a covariance of e, and of u, for each label. `ridge` is the prior
    precision of B, row by row. Curves that share a pattern and a subject form a cell, and cost no
    more than one curve.
    """

    def __init__(
        self, study: Study, evidence: Evidence, within: Array, between: Array | None, ridge: Array
    ) -> None:
        self.study, self.within, self.between = study, within, between
        Z, size = study.Z, evidence.values.shape[1]
        groups = np.zeros(len(Z), dtype=int) if study.groups is None else study.groups
        keys = evidence.pattern * (groups.max() + 1) + groups
        _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
        self.members, self.cell_label = rows_by(cell), study.labels[first]
        self.cell_group, self.count = groups[first], np.bincount(cell)[:, None, None]
        self.z_sum = totals(Z, cell)
        self.zz_sum = np.array([(Z[rows].T @ Z[rows]).ravel() for rows in self.members])

        # With e integrated out, the precision about a curve's mean is `weight` = `left` @ G, where
        # G is its gram and `left` = (I + GΣ)⁻¹. A pull is a precision times an estimate.
        pattern_label = study.labels[np.unique(evidence.pattern, return_index=True)[1]]
        left = np.linalg.inv(np.eye(size) + evidence.grams @ within[pattern_label])
        self.left = left[evidence.pattern[first]]
        self.weight = (left @ evidence.grams)[evidence.pattern[first]]
        pulls = self._times(self.left, evidence.values)
        blocks = self.zz_sum.T @ self.weight.reshape(-1, size**2)
        blocks = blocks.reshape(Z.shape[1], Z.shape[1], size, size).swapaxes(1, 2)
        self.information = blocks.reshape(len(ridge), len(ridge))
        self.pull = (Z.T @ pulls).ravel()
        if between is not None:
            self._integrate_groups(between, totals(pulls, groups))

        self.information = (self.information + self.information.T) / 2
        # The faint share of the diagonal outweighs rounding where the data leave a direction free.
        precision = self.information + np.diag(ridge + 1e-11 * np.abs(self.information.diagonal()))
        self.covariance = np.linalg.inv(precision)
        self.mode = np.linalg.solve(precision, self.pull)
        self.means = Z @ self.mode.reshape(-1, size)
        if between is not None:
            self.group_means = self.group_intercept - self.group_slope @ self.mode
            self.means += self.group_means[groups]
        # Each curve's gradient in its mean. Times e's covariance, that is the expected e.
        self.scores = pulls - self._times(self.weight, self.means)

    def _times(self, by_cell: Array, by_curve: Array) -> Array:
        products = np.empty_like(by_curve)
        for matrix, rows in zip(by_cell, self.members, strict=True):
            products[rows] = by_curve[rows] @ matrix.T
        return products

    def _integrate_groups(self, between: Array, pulls: Array) -> None:
        """Given B, u_g has the mean `group_intercept` − `group_slope` @ vec(B)."""
        covariance = between[self.study.group_labels]
        weight = totals(self.count * self.weight, self.cell_group)
        coupling = np.concatenate(
            [totals(z[:, None, None] * self.weight, self.cell_group) for z in self.z_sum.T], axis=2
        )
        self.group_variance = np.linalg.solve(
            np.eye(weight.shape[1]) + covariance @ weight, covariance
        )
        self.group_intercept = (self.group_variance @ pulls[..., None])[..., 0]
        self.group_slope = self.group_variance @ coupling
        self.information -= np.tensordot(coupling, self.group_slope, ([0, 1], [0, 1]))
        self.pull -= np.tensordot(self.group_intercept, coupling, 2)

    def row_covariance(self, products: Array) -> Array:
        """Var(B'z), for each flattened zz' or sum of them."""
        n_rows, size = self.study.Z.shape[1], self.within.shape[1]
        blocks = self.covariance.reshape(n_rows, size, n_rows, size).swapaxes(1, 2)
        return (products @ blocks.reshape(n_rows**2, -1)).reshape(-1, size, size)

    @cached_property
    def _group_uncertainty(self) -> tuple[Array, Array]:
        """Var(u_g) and −Cov(u_g, vec(B)), given the data."""
        crossed = self.group_slope @ self.covariance
        return self.group_variance + crossed @ self.group_slope.mT, crossed

    @cached_property
    def _mean_variance(self) -> Array:
        """Var(B'z + u) given the data, summed over each cell."""
        total = self.row_covariance(self.zz_sum)
        if self.between is not None:
            variance, crossed = self._group_uncertainty
            total += self.count * variance[self.cell_group]
            for z, part in zip(self.z_sum.T, np.split(crossed, len(self.z_sum.T), 2), strict=True):
                total -= z[:, None, None] * (part + part.mT)[self.cell_group]
        return total

    def fitted_curves(self) -> Array:
        """The expected coefficients of each whole curve."""
        return self.means + self._times(self.within[self.cell_label], self.scores)

    def fitted_variance(self) -> Array:
        """Their covariance, summed over each cell."""
        own = self.within[self.cell_label] @ self.left
        return self.count * own + self.left.mT @ self._mean_variance @ self.left

    def residual_moments(self, label: int, covariance: Array) -> Moments:
        """Of e plus the noise's part of the coefficients, which together have `covariance`."""
        cells = self.cell_label == label
        means, weight = self.scores[self.study.labels == label] @ covariance, self.weight[cells]
        learnt = (self.count[cells] * weight - weight @ self._mean_variance[cells] @ weight).sum(0)
        variance = len(means) * covariance - covariance @ learnt @ covariance
        return Moments(means.T @ means, variance, len(means))

    def group_moments(self, label: int) -> Moments:
        chosen = self.study.group_labels == label
        means = self.group_means[chosen]
        return Moments(means.T @ means, self._group_uncertainty[0][chosen].sum(axis=0), len(means))
