"""The data behind stan_models/functions/whitening.stan.

To "whiten" is to sample the coefficients in coordinates in which their posterior is close to a
standard normal. `Quadratic` explains "head", "tail" and "pull".
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from .._common import Array
from .._priors import CoefficientPrior
from .quadratic import Quadratic


@dataclass
class Whitening:
    """Stan's `theta` is in rotated coordinates: coefficients = rotation @ theta."""

    rotation: Array
    data: dict[str, Any]
    tail_data: dict[str, Any]

    def coefficients(self, whitened: Array) -> Array:
        """From draws of Stan's `whitened`, whose last element is the log Jacobian."""
        return whitened[:, :-1] @ self.rotation.T


def _whiten_tail(
    quadratic: Quadratic, precision: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Integrate out the tail's layers, last first. A layer is one coefficient of every group.

    Gives the head's curvature and pull, and then each layer's coupling, curvature and pull once the
    later layers are gone.
    """
    size, blocks = quadratic.n_head, quadratic.tail_curvature.copy()
    shape, curvature = blocks.shape[1:], quadratic.curvature.copy()
    pull, pulls = np.split(quadratic.pull(), [size])
    coupling, pulls = quadratic.coupling.reshape(*shape, size).copy(), pulls.reshape(shape)
    for layer, own_precision in reversed(list(enumerate(precision[size:].reshape(shape)))):
        variance = 1 / (blocks[layer, layer] + own_precision)
        curvature -= coupling[layer].T * variance @ coupling[layer]
        pull -= (variance * pulls[layer]) @ coupling[layer]
        gain = variance * blocks[:layer, layer]
        blocks[:layer, :layer] -= gain[:, None] * blocks[layer, :layer]
        coupling[:layer] -= gain[..., None] * coupling[layer]
        pulls[:layer] -= gain * pulls[layer]
    return curvature, pull, coupling.reshape(quadratic.coupling.shape), blocks, pulls


def whiten(quadratic: Quadratic, prior: CoefficientPrior, log_scale: Array) -> Whitening:
    """Factorise the head into a chain of blocks, each given the earlier ones.

    Later blocks and the tail are integrated out at `log_scale`, while Stan updates each block's
    own prior as its scale moves. With one scale, that is the expansion's exact conditional.
    """
    size = quadratic.n_head
    precision = prior.precision(log_scale)
    curvature, pull, coupling, tail_curvature, tail_pull = _whiten_tail(quadratic, precision)
    curvature += np.diag(1e-13 * np.abs(np.diag(quadratic.curvature)))
    edges = prior.edges[prior.edges <= size]
    blocks = prior.blocks[: len(edges) - 1]
    rotation = np.eye(size)
    for block, first, last in reversed(list(zip(blocks, edges, edges[1:], strict=False))):
        own, earlier = slice(first, last), slice(first)
        # Made semi-definite, so that it stays usable however weak the prior becomes.
        values, vectors = linalg.eigh(curvature[own, own])
        values = np.maximum(values, 1e-13 * np.abs(values).max())
        curvature[own, own] = (vectors * values) @ vectors.T
        if block.can_rotate:
            rotation[own, own] = vectors
        gain = np.linalg.solve(
            curvature[own, own] + np.diag(precision[own]), curvature[own, earlier]
        ).T
        curvature[earlier, earlier] -= gain @ curvature[own, earlier]
        pull[earlier] -= gain @ pull[own]
    curvature = rotation.T @ curvature @ rotation
    curvature = np.tril(curvature) + np.tril(curvature, -1).T
    np.fill_diagonal(curvature, np.maximum(np.diag(curvature), 0))
    data = prior.stan_data(np.arange(size)) | {
        "curvature": curvature,
        "pull": pull @ rotation,
        "n_blocks": len(blocks),
        "block_edge": edges,
        "is_dense": [int(block.dense) for block in blocks],
    }
    tail_data = {
        "group_coupling": coupling @ rotation,
        "group_curvature": tail_curvature.reshape(len(tail_pull) ** 2, tail_pull.shape[1]).T,
        "group_pull": tail_pull.T,
    }
    return Whitening(rotation, data, tail_data)
