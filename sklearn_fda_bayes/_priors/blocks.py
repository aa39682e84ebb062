"""Normal priors on coefficients, whose precisions depend on the scales."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._common import Array
from .scales import LARGEST_ORDER, smoothness

_BY_SCALE = ("penalty", "log_frequency", "variance_share")  # the fields of a Block that are dicts


@dataclass
class Block:
    """The prior of `width` consecutive coefficients, which the sampler rescales together.

    `penalty` maps a scale's position to each coefficient's precision per unit of 1/scale².
    With none, the precision is `fixed`. For a `dense` block, Stan takes the Cholesky factor of the
    posterior precision at every step; for any other, it uses only the diagonal.

    `log_frequency` and `variance_share` map the position of an order of smoothness to what
    `smoothness_factor` in priors.stan needs of each coefficient. Both are zero where that order
    does not apply.
    """

    width: int
    penalty: dict[int, Array | float] = field(default_factory=dict)
    fixed: Array | float = 0.0
    dense: bool = False
    log_frequency: dict[int, Array | float] = field(default_factory=dict)
    variance_share: dict[int, Array | float] = field(default_factory=dict)

    @property
    def can_rotate(self) -> bool:
        """Whether its curvature can be made diagonal by a rotation that keeps its prior."""
        return not self.dense and not any(map(np.ndim, self.penalty.values()))

    def copies(self, count: int) -> list["Block"]:
        """Blocks that each have this prior. An order's variance shares still add up to one."""
        shares = {order: share / count for order, share in self.variance_share.items()}
        return [replace(self, variance_share=shares)] * count


@dataclass
class TermPrior:
    """A term's features are multiplied by `scaling`, and their coefficients get this prior.

    `block` covers the first of them, and the others are standard normal (flat, under the paper's
    prior). `scales` gives a name to the position of each scale that the block uses. A grouped term
    has no block, but one scale for each feature: the s.d. of that feature's coefficients.

    The terms' blocks are factorised together, except one that `stands_apart`. That suits many
    coefficients with one prior, which a rotation makes independent at no cost for each step.
    """

    scaling: Array
    block: Block = field(default_factory=lambda: Block(0))
    scales: dict[str, int] = field(default_factory=dict)
    stands_apart: bool = False


class CoefficientPrior:
    """Independent normal priors on blocks of coefficients, the penalised ones first."""

    def __init__(self, blocks: list[Block], n_scales: int) -> None:
        self.blocks = [block for block in blocks if block.width]
        self.edges = np.cumsum([0] + [block.width for block in self.blocks])
        self.fixed = np.zeros(self.edges[-1])
        self.penalty, self.log_frequency, self.variance_share = (
            np.zeros((self.edges[-1], n_scales)) for _ in range(3)
        )
        for block, first, last in zip(self.blocks, self.edges, self.edges[1:], strict=False):
            self.fixed[first:last] = block.fixed
            for name in _BY_SCALE:
                for scale, values in getattr(block, name).items():
                    getattr(self, name)[first:last, scale] = values
        self.penalised: Array = np.asarray(self.penalty.any(axis=1))
        self.orders = np.flatnonzero(self.variance_share.any(axis=0))

    def as_block(self, which: Array, *, dense: bool) -> Block:
        """Some of the penalised coefficients, in the order given, as one block."""
        penalty, log_frequency, variance_share = (
            dict(enumerate(getattr(self, name)[which].T)) for name in _BY_SCALE
        )
        return Block(len(which), penalty, 0.0, dense, log_frequency, variance_share)

    def precision(self, log_scale: Array) -> Array:
        precision = self.fixed + np.exp(-2 * log_scale) @ self.penalty.T
        for order in self.orders:
            inside = self.log_frequency[:, order] > 0
            nu = smoothness(log_scale[..., order, None])
            decay = np.exp(-2 * nu * self.log_frequency[inside, order])
            precision[..., inside] *= decay @ self.variance_share[inside, order, None] / decay
        return precision

    def stan_data(self, which: Array) -> dict[str, Any]:
        """For these coefficients, among which the penalised ones must come first."""
        cells, penalty = np.ix_(which, self.orders), self.penalty[which[self.penalised[which]]]
        return {
            "D": len(which),
            "n_penalised": len(penalty),
            "penalty": penalty,
            "fixed_precision": self.fixed[which],
            "n_orders": len(self.orders),
            "order_scale": self.orders + 1,
            "largest_order": LARGEST_ORDER,
            "log_frequency": self.log_frequency[cells],
            "in_curve": 1.0 * (self.log_frequency[cells] > 0),
            "variance_share": self.variance_share[cells].T,
        }

    def log_normaliser(self, precision: Array) -> Array:
        return 0.5 * np.log(precision[..., self.penalised]).sum(axis=-1)
