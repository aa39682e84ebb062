"""Sampling a Gaussian regression with gaussian.stan, which integrates the coefficients out."""

from typing import Any

import numpy as np
from scipy import linalg

from ..._common import Array
from ..._inference.quadratic import Quadratic
from .regression import Mode, Regression

# Each step factorises the head, at a cost that grows as its cube. With more coefficients of
# groups or kernels in it than this, it is quicker to sample the coefficients.
_MOST_IN_HEAD = 90
_MOST_PRODUCTS = 1_000_000  # values in gaussian.stan's `coupling_products`


def can_collapse(model: Regression) -> bool:
    widths = sorted(block.width for block in model.blocks if block.penalty and not block.dense)
    in_head = sum(widths if model.n_groups else widths[:-1])  # the widest can become the tail
    is_small = in_head <= _MOST_IN_HEAD and len(model.tail_scales) <= 1
    return model.family.is_quadratic and is_small


class Collapsed:
    """A Gaussian regression, split into a dense "head" and a "tail" whose curvature is diagonal.

    The tail is cheap to integrate out. It is the groups' effects, or with no large factor, the
    coefficients that a rotation can make diagonal.
    """

    def __init__(self, model: Regression, mode: Mode) -> None:
        self.model, self.mode = model, mode
        unit_noise = np.append(mode.log_scale[:-1], 0)
        full = model.expand(mode.quadratic.point, unit_noise)
        self.rotation = np.eye(model.n_head)
        self.order = np.arange(len(full.point))
        self.quadratic = full if model.n_groups else self._diagonalise(full)

    def _diagonalise(self, full: Quadratic) -> Quadratic:
        prior = self.model.coefficients
        # Coefficients with the same prior can be rotated freely; take the largest such set.
        _, kind = np.unique(
            np.column_stack([prior.penalty, prior.log_frequency, prior.fixed]),
            axis=0,
            return_inverse=True,
        )
        in_tail = kind.ravel() == np.bincount(kind.ravel()).argmax()
        cells = np.ix_(in_tail, in_tail)
        self.rotation[cells] = linalg.eigh(full.curvature[cells])[1]
        curvature = self.rotation.T @ full.curvature @ self.rotation
        diagonal = np.maximum(np.diag(curvature), 0)
        # The intercept joins the tail too, if centring has made it orthogonal to the rest.
        in_tail[-1] |= np.abs(curvature[-1, :-1]).max(initial=0) < 1e-13 * diagonal.max()
        head, tail = np.flatnonzero(~in_tail), np.flatnonzero(in_tail)
        self.order = np.concatenate([head, tail])
        return Quadratic(
            (full.point @ self.rotation)[self.order],
            (full.gradient @ self.rotation)[self.order],
            curvature[np.ix_(head, head)],
            curvature[np.ix_(tail, head)],
            diagonal[tail][None, None],
        )

    def stan_data(self) -> dict[str, Any]:
        model, quadratic, prior = self.model, self.quadratic, self.model.coefficients
        count = np.ones(len(quadratic.coupling))
        if model.n_groups:
            quadratic, count = quadratic.with_short_tail()
        order = self.order[: len(quadratic.point)]
        # Stan wants the penalised coefficients first.
        stan_order = np.argsort(~prior.penalised[order], kind="stable")
        place = np.argsort(stan_order) + 1
        residuals = model.y - model.eta(self.mode.quadratic.point[None])[0]
        coupling, size = quadratic.coupling, quadratic.n_head
        is_coupled = np.abs(coupling).max(initial=0) > 1e-13 * quadratic.tail_curvature.max()
        has_products = is_coupled and size * coupling.size <= _MOST_PRODUCTS
        jitter = np.diag(1e-13 * np.diag(quadratic.curvature))
        return {
            **model.scale_data(self.mode),
            **prior.stan_data(order[stan_order]),
            "n": model.weights.sum(),
            "residual_squares": model.weights @ residuals**2,
            "H": size,
            "G": len(quadratic.coupling),
            "point": quadratic.point[stan_order],
            "gradient": quadratic.gradient[stan_order],
            "in_head": place[: quadratic.n_head],
            "in_tail": place[quadratic.n_head :],
            "curvature": (quadratic.curvature + quadratic.curvature.T) / 2 + jitter,
            "coupling": coupling,
            "is_coupled": int(is_coupled),
            "has_products": int(has_products),
            "coupling_products": linalg.khatri_rao(coupling.T, coupling.T) if has_products else [],
            "tail_curvature": quadratic.tail_curvature[0, 0],
            "tail_count": count,
        }

    def draw_coefficients(self, log_scale: Array, rng: np.random.Generator) -> Array:
        """Draws from the coefficients' exact conditional."""
        precision = self.model.coefficients.precision(log_scale)[:, self.order]
        weight = np.exp(-2 * log_scale[:, -1])
        theta = np.empty_like(precision)
        noise, each = rng.standard_normal(theta.shape), np.arange(len(theta))
        theta[:, self.order] = self.quadratic.draw(precision, weight, noise, each)[0]
        theta[:, : self.model.n_head] = theta[:, : self.model.n_head] @ self.rotation.T
        return theta
