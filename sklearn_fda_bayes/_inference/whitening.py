"""The data behind stan_models/functions/whitening.stan."""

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

    def coefficients(self, whitened: Array) -> Array:
        """From draws of Stan's `whitened`, whose last element is the log Jacobian."""
        return whitened[:, :-1] @ self.rotation.T


def whiten(quadratic: Quadratic, prior: CoefficientPrior, log_scale: Array) -> Whitening:
    """Factorise the head into a chain of blocks, each given the earlier ones.

    Later blocks and the tail are integrated out at `log_scale`, while Stan updates each block's
    own prior as its scale moves. With one scale, that is the expansion's exact conditional.
    """
    size = quadratic.n_head
    precision, pull = prior.precision(log_scale), quadratic.pull()
    share = quadratic.coupling.T / (quadratic.tail_curvature + precision[size:])
    curvature = quadratic.curvature - share @ quadratic.coupling
    curvature += np.diag(1e-13 * np.abs(np.diag(quadratic.curvature)))
    pull = pull[:size] - share @ pull[size:]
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
    return Whitening(rotation, data)
