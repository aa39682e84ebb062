"""Drawing the effects and their smoothing parameters with stan_models/curve_effects.stan.

H is the information matrix of the coefficients theta.
"""

from typing import Any

import numpy as np
from scipy.sparse import csgraph

from ..._common import Array, rows_by
from ..._engines.backend import Sampler
from ..._inference.optimise import guarded, maximise_scales, scan_scales
from .prior import EffectPrior

_ROUNDING = 1e-6  # a smaller correlation in H counts as none


def _coupled_blocks(information: Array, variance: Array) -> Array:
    """The coefficients that H ties together, a block in each row.

    Complete curves give a small block for each function of t. Gaps or groups give one large block.
    """
    root = np.sqrt(information.diagonal().clip(0) + _ROUNDING / variance)
    ties = np.abs(information) > _ROUNDING * np.outer(root, root)
    blocks = [rows for rows in rows_by(csgraph.connected_components(ties)[1]) if len(rows) > 1]
    if len({len(rows) for rows in blocks}) > 1:
        blocks = [np.concatenate(blocks)]
    return np.array(blocks) if blocks else np.empty((0, 0), dtype=int)


class EffectSampler:
    """The posterior of theta under the log-likelihood pull·theta − theta'·information·theta / 2."""

    def __init__(self, information: Array, pull: Array, prior: EffectPrior) -> None:
        self.prior, self.pull = prior, pull
        self.diagonal = information.diagonal().clip(0)
        hyper = np.zeros(len(prior))
        self.blocks = _coupled_blocks(information, prior.variance(hyper))
        self.block_information = information[self.blocks[:, :, None], self.blocks[:, None, :]]
        for _ in range(2 if self.blocks.size else 1):
            hyper, marginal = self._most_probable(hyper)
        self.order = np.append(self.blocks, np.setdiff1d(np.arange(len(pull)), self.blocks))
        self.data = self._stan_data(hyper) | prior.coordinates(hyper, marginal)

    def _posterior(self, hyper: Array) -> tuple[Array, Array, Array]:
        """Each coefficient's mean and variance given `hyper`, and each block's covariance."""
        precision, blocks = 1 / self.prior.variance(hyper), self.blocks
        variance = 1 / (self.diagonal + precision)
        mean = variance * self.pull
        ridge = precision[blocks] + 1e-12 * self.diagonal[blocks]
        covariance = np.linalg.inv(
            self.block_information + ridge[:, None] * np.eye(blocks.shape[1])
        )
        mean[blocks] = (covariance @ self.pull[blocks][..., None])[..., 0]
        variance[blocks] = np.einsum("bjj->bj", covariance)
        return mean, variance, covariance

    def _most_probable(self, start: Array) -> tuple[Array, Array]:
        """The mode of `hyper`, and the information about each coefficient that it rests on.

        That is what remains once the others in its block are integrated out at `start`.
        """
        mean, variance, covariance = self._posterior(start)
        information = self.diagonal.copy()
        explained = (self.block_information * covariance).sum(axis=2)
        information[self.blocks] = explained.clip(0) / variance[self.blocks]
        square_score = (mean / variance) ** 2 / np.where(information > 0, information, np.inf)

        def log_posterior(hyper: Array) -> Array:
            gain = 1 + information * self.prior.variance(hyper)
            return self.prior.log_density(hyper) - (np.log(gain) + square_score / gain).sum(1) / 2

        evidence = guarded(log_posterior, len(mean))
        is_scale = np.arange(len(start)) < len(self.prior.scales)
        start = scan_scales(evidence, start, is_scale)
        return maximise_scales(evidence, start, np.ones(len(start), dtype=bool))[0], information

    def _stan_data(self, hyper: Array) -> dict[str, Any]:
        point, _, covariance = self._posterior(hyper)
        blocks = self.blocks
        gradient = self.pull * (self.diagonal > 0) - self.diagonal * point
        gradient[blocks] = self.pull[blocks] - (
            self.block_information * point[blocks][:, None]
        ).sum(2)
        root = np.sqrt(self.diagonal + 1 / self.prior.variance(hyper))[blocks]
        values, vectors = np.linalg.eigh(covariance * root[:, None] * root[..., None])
        return self.prior.stan_data(self.order) | {
            "point": point[self.order],
            "gradient": gradient[self.order],
            "information": self.diagonal[self.order],
            "n_blocks": len(blocks),
            "width": blocks.shape[1],
            "block": self.block_information,
            # The symmetric root keeps each z close to its own coefficient.
            "correlation_root": vectors * np.sqrt(np.abs(values))[:, None] @ vectors.mT,
        }

    def sample(
        self, sampler: Sampler, rng: np.random.Generator
    ) -> tuple[Array, Array, dict[str, Array]]:
        """Draws of theta and of the hyperparameters, and the sampler's statistics."""
        samples = sampler("curve_effects", self.data)
        hyper = np.hstack([samples["log_scale"], samples["logit_order"]])
        variance = self.prior.variance(hyper)
        theta = np.empty_like(variance)
        coupled, free = np.split(self.order, [self.blocks.size])
        theta[:, coupled] = self.data["point"][: len(coupled)] + samples["step"]
        spread = (self.diagonal[free] + 1 / variance[:, free]) ** -0.5
        theta[:, free] = spread * (spread * self.pull[free] + rng.standard_normal(spread.shape))
        return theta, hyper, samples.stats
