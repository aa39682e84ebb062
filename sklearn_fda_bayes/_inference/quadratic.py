"""A quadratic log-likelihood, and the normal posterior it gives under normal priors."""

from dataclasses import dataclass

import numpy as np

from .._common import Array, chunks


@dataclass
class Quadratic:
    """gradient'δ − δ'Hδ/2, where δ = θ − `point`, and θ is a "head" followed by a "tail".

    H is dense in the head, where it is `curvature`. The tail has m coefficients for each of many
    groups: all the groups' intercepts, then all their first slopes, and so on. No two groups share
    a row of data, so H there is an m × m block for each group.
    """

    point: Array
    gradient: Array
    curvature: Array
    coupling: Array  # tail × head
    tail_curvature: Array  # m × m × groups

    @classmethod
    def dense(cls, point: Array, gradient: Array, curvature: Array) -> "Quadratic":
        return cls(point, gradient, curvature, np.empty((0, len(point))), np.empty((1, 1, 0)))

    @property
    def n_head(self) -> int:
        return len(self.curvature)

    def pull(self) -> Array:
        """The gradient at θ = 0. Up to a constant, the quadratic is pull'θ − θ'Hθ/2."""
        head, tail = np.split(self.point, [self.n_head])
        return self.gradient + np.concatenate([
            self.curvature @ head + tail @ self.coupling,
            self.coupling @ head + _by_group(self.tail_curvature[None], tail[None])[0],
        ])  # fmt: skip

    def with_short_tail(self) -> tuple["Quadratic", Array]:
        """The same integral from fewer tail coefficients, and how many each stands for.

        The tail must have one coefficient a group, and one prior. Groups of equal curvature, such
        as those of equal size, can then be rotated until all but a few coefficients have no
        gradient and no coupling. Those only add to the determinant, so a count replaces them.
        """
        size = self.n_head
        columns = np.column_stack([self.coupling, self.gradient[size:], self.point[size:]])
        roots, curvatures, counts = [], [], []
        for value in np.unique(self.tail_curvature):
            members = columns[self.tail_curvature[0, 0] == value]
            root = np.asarray(np.linalg.qr(members, mode="r"))
            roots.append(root)
            curvatures += [value] * len(root)
            counts += [len(members) / len(root)] * len(root)
        short = np.vstack(roots)
        point, gradient = (
            np.append(self.point[:size], short[:, -1]),
            np.append(self.gradient[:size], short[:, -2]),
        )
        return Quadratic(
            point, gradient, self.curvature, short[:, :-2], np.array([[curvatures]])
        ), np.array(counts)

    def given(self, precision: Array, weight: Array | float = 1.0) -> "Normal":
        """The posteriors for rows of prior precisions, with the likelihood times `weight`."""
        return Normal(self, np.atleast_2d(precision), np.reshape(weight, (-1, 1)))

    def draw(
        self, precision: Array, weight: Array, noise: Array, which: Array
    ) -> tuple[Array, Array]:
        """A draw for each row of `noise`, from the posterior that `which` picks for it.

        Also gives the log-determinant of the map from the noise to the draw.
        """
        draws, log_volume = np.empty_like(noise), np.empty(len(noise))
        for rows in chunks(len(noise), self.n_head**2 + len(self.point)):
            used, picks = np.unique(which[rows], return_inverse=True)
            normal = self.given(precision[used], weight[used])
            draws[rows], log_volume[rows] = (
                normal.transform(noise[rows], picks),
                normal.log_volume[picks],
            )
        return draws, log_volume


def _inverse_roots(blocks: Array) -> Array:
    """For each matrix A in (batch, m, m, groups), the lower triangular R with R A R' = I.

    It is Gram-Schmidt, over all the matrices at once: LAPACK is slow on millions of tiny ones.
    """
    roots = np.zeros_like(blocks)
    for j in range(blocks.shape[1]):
        column, row = blocks[:, :, j], roots[:, j]
        row[:, j] = 1
        for k in range(j):
            row -= (roots[:, k] * column).sum(axis=1, keepdims=True) * roots[:, k]
        row /= np.sqrt((row * column).sum(axis=1, keepdims=True))
    return roots


def _by_group(blocks: Array, tails: Array) -> Array:
    """Multiply each group's part of each tail by its own matrix."""
    parts = tails.reshape(len(tails), *blocks.shape[2:])
    return np.einsum("bijg,bjg->big", blocks, parts).reshape(tails.shape)


class Normal:
    """A batch of normal posteriors, with the tail eliminated so that the cost is linear in it."""

    def __init__(self, quadratic: Quadratic, precision: Array, weight: Array) -> None:
        size, coupling = quadratic.n_head, quadratic.coupling
        width, _, n_groups = quadratic.tail_curvature.shape
        self.quadratic, self.weight = quadratic, weight
        # At a huge precision, `log_integral` subtracts this from a number that is all but equal.
        # It is made slightly larger, so that rounding cannot make such scales look probable.
        self.prior_term = precision @ quadratic.point**2 * (1 + 2e-13)
        pull = weight * quadratic.gradient - precision * quadratic.point
        blocks = weight[..., None, None] * quadratic.tail_curvature
        blocks = blocks + np.eye(width)[..., None] * precision[:, size:].reshape(
            len(precision), width, 1, n_groups
        )
        self.tail_root, self.tail_pull = _inverse_roots(blocks), pull[:, size:]
        self.tail_mean = self._solve_tail(self.tail_pull, 0.0, slice(None))
        self.head_pull = pull[:, :size] - weight * (self.tail_mean @ coupling)
        explained = np.zeros((len(precision), size, size))
        layers = coupling.reshape(width, n_groups, size)
        for batch in chunks(len(precision) if coupling.size else 0, coupling.size):
            whitened = np.einsum("bijg,jgd->bigd", self.tail_root[batch], layers)
            whitened = whitened.reshape(-1, *coupling.shape)
            explained[batch] = weight[batch, :, None] * (whitened.mT @ whitened)
        self.head_precision = weight[..., None] * (quadratic.curvature - explained)
        # Rounding can leave a collinear design slightly indefinite.
        jitter = 1e-13 * weight * np.abs(np.diag(quadratic.curvature))
        self.head_precision[:, range(size), range(size)] += precision[:, :size] + jitter
        self.root = np.linalg.cholesky(self.head_precision)
        self.log_volume = np.log(np.einsum("bjjg->bjg", self.tail_root)).sum(axis=(1, 2))
        self.log_volume -= np.log(np.diagonal(self.root, axis1=1, axis2=2)).sum(axis=1)

    def _solve(self, vectors: Array) -> Array:
        return np.linalg.solve(self.head_precision, vectors[..., None])[..., 0]

    def _solve_tail(self, pull: Array, noise: Array | float, which: Array | slice) -> Array:
        root = self.tail_root[which]
        return _by_group(root.swapaxes(1, 2), _by_group(root, pull) + noise)

    def log_integral(self) -> Array:
        """log ∫ exp(weight · quadratic − θ'Pθ/2) dθ, up to a constant."""
        head = np.vecdot(self.head_pull, self._solve(self.head_pull))
        tail = np.vecdot(self.tail_pull, self.tail_mean)
        return (head + tail - self.prior_term) / 2 + self.log_volume

    def _with_tail(self, head: Array, tail_noise: Array | float, which: Array | slice) -> Array:
        pull = self.tail_pull[which] - self.weight[which] * (head @ self.quadratic.coupling.T)
        return self.quadratic.point + np.hstack([head, self._solve_tail(pull, tail_noise, which)])

    def transform(self, noise: Array, which: Array) -> Array:
        """Turn rows of standard normal `noise` into draws, from the posteriors that `which` picks.

        The head's last coefficients depend on the last of its noise alone, so laplace.py can give
        a baseline hazard's coefficients heavier tails.
        """
        head_noise, tail_noise = np.split(noise, [self.quadratic.n_head], axis=1)
        # Substitution by hand, since NumPy has no batched triangular solve.
        root, pull = self.root, self.head_pull.copy()
        for i in range(pull.shape[1]):
            pull[:, i] = (pull[:, i] - np.vecdot(root[:, i, :i], pull[:, :i])) / root[:, i, i]
        head = pull[which] + head_noise
        for i in reversed(range(head.shape[1])):
            column = root[:, i:, i][which]
            head[:, i] = (head[:, i] - np.vecdot(column[:, 1:], head[:, i + 1 :])) / column[:, 0]
        return self._with_tail(head, tail_noise, which)

    def mode(self) -> Array:
        """The mode of the first posterior in the batch."""
        return self._with_tail(self._solve(self.head_pull), 0.0, slice(None))[0]
