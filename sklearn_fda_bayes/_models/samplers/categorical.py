"""A regression with several linear predictors on the same columns, for unordered classes."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from scipy import linalg, special

from ..._common import Array, totals
from ..._families.categorical import Categorical
from ..._inference.quadratic import Quadratic
from ..._inference.whitening import Whitening
from .regression import Regression


@dataclass
class CategoricalRegression(Regression):
    """Each block of theta is repeated for each predictor, and so are the tail's layers.

    `columns[p]` has the positions in theta of predictor p's coefficients. Whitening takes the
    copies of a block one after another, so a step factorises several small matrices and not one
    large one.
    """

    family: Categorical
    columns: Array = field(kw_only=True)
    program: ClassVar[str] = "categorical"

    @classmethod
    def repeating(cls, one: Regression, family: Categorical) -> Self:
        """Every predictor gets the columns and the prior of `one`, and they share its scales."""
        count = family.n_predictors
        widths = [block.width for block in one.blocks]
        parts = np.split(np.arange(count * one.n_linear), count * np.cumsum(widths)[:-1])
        columns = np.hstack([part.reshape(count, -1) for part in parts])
        limit = linalg.block_diag(*[one.limit] * count)[:, np.argsort(columns.ravel())]
        blocks = [copy for block in one.blocks for copy in block.copies(count)]
        rows = one.y, one.weights, one.X, one.shift
        tail = one.tail, one.tail_scales * count
        return cls(family, one.prior, *rows, blocks, one.scales, limit, *tail, columns=columns)

    def by_class(self, theta: Array) -> Array:
        """Each class's coefficients of X and then of the tail, shaped (classes, draws, ...)."""
        count, n_tail = len(self.columns), theta.shape[1] - self.n_head
        tail = self.n_head + np.arange(n_tail).reshape(count, n_tail // count)
        return np.tensordot(
            self.family.contrasts, theta[:, np.hstack([self.columns, tail])], (1, 1)
        )

    def eta(self, theta: Array) -> Array:
        head, tail = np.split(self.by_class(theta), [self.X.shape[1]], axis=2)
        eta = head @ self.X.T
        if self.tail:
            eta += [self.tail.times(own.reshape(len(theta), -1, self.n_groups)) for own in tail]
        return eta

    def expand(self, theta: Array, log_scale: Array) -> Quadratic:
        X, columns, contrasts = self.X, self.columns, self.family.contrasts
        chances = special.softmax(self.eta(theta[None])[:, 0], axis=0)
        slopes = self.weights * (contrasts.T @ (self.family.indicators(self.y) - chances))
        means = contrasts.T @ chances

        def bends(p: int) -> Array:
            """The curvature between predictor p and each predictor, by row."""
            return self.weights * ((contrasts.T * contrasts[:, p]) @ chances - means[p] * means)

        curvature = self.limit.T @ self.limit
        gradient = -curvature @ theta[: self.n_head]
        gradient[columns] += slopes @ X
        for p, own in enumerate(columns):
            for other, bend in zip(columns, bends(p), strict=True):
                curvature[np.ix_(own, other)] += X.T * bend @ X
        if not self.tail:
            return Quadratic.dense(theta, gradient, curvature)

        groups, features = self.tail.groups, self.tail.features
        layers = [(p, z) for p in range(len(columns)) for z in features.T]
        gradient = np.append(gradient, [totals(slopes[p] * z, groups) for p, z in layers])
        coupling = np.empty((len(layers), self.n_groups, self.n_head))
        blocks = np.empty((len(layers), len(columns), features.shape[1], self.n_groups))
        for layer, (p, z) in enumerate(layers):
            for q, bend in enumerate(z * bends(p)):
                coupling[layer][:, columns[q]] = totals(bend[:, None] * X, groups)
                blocks[layer, q] = totals(bend[:, None] * features, groups).T
        by_layer = blocks.reshape(len(layers), len(layers), -1)
        return Quadratic(theta, gradient, curvature, np.vstack([*coupling]), by_layer)

    def row_data(self, rotation: Array) -> dict[str, Any]:
        """The predictors are rotated differently, so Stan rotates theta back and leaves X alone."""
        size = len(self.limit) // len(self.columns)
        return self.family.stan_data(self.y, self.weights, self.prior) | {
            "X": self.X,
            "to_predictors": rotation[self.columns.ravel()],
            "n_limits": size,
            "limit": self.limit[:size, self.columns[0]],
        }

    def tail_data(self, whitening: Whitening) -> dict[str, Any]:
        data = super().tail_data(whitening)
        return data | {"n_group_features": data["M"] // len(self.columns)}
