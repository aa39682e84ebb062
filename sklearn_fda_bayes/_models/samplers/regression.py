"""A standardised regression: its log posterior, its mode, and its Stan data.

Its parameters are the coefficients, theta, and the "scales": the priors' s.d.s, the orders of
smoothness and the family's dispersions. An "expansion" is the second-order Taylor approximation of
the log-likelihood in theta, which the samplers use to choose their coordinates.
"""

import copy
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..._common import Array, chunks, totals
from ..._families.base import Family, Parameters
from ..._inference.optimise import (
    Evidence,
    covariance_root,
    guarded,
    maximise_scales,
    newton,
    scan_scales,
)
from ..._inference.quadratic import Quadratic
from ..._inference.whitening import Whitening, whiten
from ..._priors import Block, CoefficientPrior, Prior, Scales
from ..terms.subjects import Factor

_CACHE_SIZED = 150_000
_DRAWS_PER_TASK = 500
# Coefficients need no joint factorisation while the ratios of their information to their prior
# precision add up to less than this.
_WEAK_INFORMATION = 2.0


@dataclass
class Mode:
    """The expansion at the coefficients' mode, given the most probable log scales.

    `spread` is a rough posterior s.d. of each log scale.
    """

    quadratic: Quadratic
    log_scale: Array
    spread: Array


@dataclass
class Drawn:
    """Draws of a model's standardised parameters, with the chains one after another."""

    theta: Array
    log_scale: Array
    stats: dict[str, Array]
    importance: dict[str, float] = field(default_factory=dict)


@dataclass
class Regression:
    """theta holds the coefficients of X, then the family's own, then those of the `tail`.

    The family's own coefficients are those of a baseline hazard; with those of X they are the
    "head". The tail is the one grouping factor that is too large to be among the columns of X.
    `tail_scales` has the position in `scales` of the s.d. of its intercepts and of each slope. In
    the joint model the tail has an effect for each row instead: what its uncertain curve adds to
    η, whose `latent_variance` depends on the coefficients. The family's dispersions are the last
    of `scales`.
    """

    family: Family
    prior: Prior
    y: Any
    weights: Array
    X: Array
    shift: Array
    blocks: list[Block]
    scales: Scales
    limit: Array  # the prior has the factor exp(−|limit @ theta|² / 2); see scalar/design.py
    tail: Factor | None = None
    tail_scales: list[int] = field(default_factory=list)
    latent_variance: Callable[[Array], Array] | None = None
    held: dict[int, float] = field(default_factory=dict)  # log scales that `mode` does not move
    program: ClassVar[str] = "regression"

    def __post_init__(self) -> None:
        own = self.family.own_start(self.y, self.weights)
        self.n_linear = sum(block.width for block in self.blocks)
        self.n_head = self.n_linear + len(own)
        self.n_groups = self.tail.n_groups if self.tail else 0
        tail = [Block(self.n_groups, {scale: 1.0}) for scale in self.tail_scales]
        blocks = [*self.blocks, Block(len(own)), *(tail or [Block(self.n_groups)])]
        self.coefficients = CoefficientPrior(blocks, len(self.scales))
        self.start = np.zeros(len(self.coefficients.fixed))
        self.start[self.n_linear : self.n_head] = own
        self.free = ~np.isin(np.arange(len(self.scales)), list(self.held))
        self.first_dispersion = len(self.scales) - len(self.family.information_power)
        self.information_power = np.zeros(len(self.scales))
        self.information_power[self.first_dispersion :] = self.family.information_power

    def with_rows(self, rows: Array) -> "Regression":
        """An ungrouped model with the same prior and coordinates, on some of the rows."""
        part = copy.copy(self)
        part.y, part.weights = self.y[rows], self.weights[rows]
        part.X, part.shift = self.X[rows], self.shift[rows]
        return part

    def eta(self, theta: Array) -> Array:
        eta = theta[:, : self.n_linear] @ self.X.T
        eta += self.shift
        if self.tail:
            eta += self.tail.times(theta[:, self.n_head :].reshape(len(theta), -1, self.n_groups))
        return eta

    def own(self, theta: Array) -> Array:
        return theta[:, self.n_linear : self.n_head]

    def parameters(self, theta: Array, log_scale: Array) -> Parameters:
        return self.family.parameters(log_scale[:, self.first_dispersion :], self.own(theta))

    def _scale_free_log_prior(self, theta: Array) -> Array:
        """The limit on the curves' effect, and the prior of the family's own coefficients."""
        beyond = theta[:, : self.n_linear] @ self.limit.T
        return self.family.own_log_prior(self.own(theta), self.prior) - (beyond**2).sum(axis=1) / 2

    def log_likelihood(self, theta: Array, log_scale: Array) -> float:
        """At one point. It includes the parts of the prior that depend on no scale."""
        parameters = self.parameters(theta[None], log_scale[None])
        terms = self.family.log_density(self.y, self.eta(theta[None]), parameters)[0]
        return terms @ self.weights + self._scale_free_log_prior(theta[None])[0]

    def log_posterior(self, theta: Array, log_scale: Array, n_threads: int) -> Array:
        """At each draw: a row of theta and of log_scale. Only as precise as weights need to be."""

        def evaluate(rows: slice) -> Array:
            with np.errstate(all="ignore"):
                return np.nan_to_num(self._log_posterior(theta[rows], log_scale[rows]), nan=-np.inf)

        with ThreadPoolExecutor(n_threads) as pool:
            return np.concatenate(list(pool.map(evaluate, chunks(len(theta), 1, _DRAWS_PER_TASK))))

    def _log_posterior(self, theta: Array, log_scale: Array) -> Array:
        precision = self.coefficients.precision(log_scale)
        total = self.coefficients.log_normaliser(precision) - (precision * theta**2).sum(axis=1) / 2
        total += self.scales.log_density(log_scale) + self._scale_free_log_prior(theta)
        for rows in chunks(len(theta), len(self.X), max(_CACHE_SIZED, 16 * len(self.X))):
            parameters = self.parameters(theta[rows], log_scale[rows])
            total[rows] += self.family.rough_log_likelihood(
                self.y, self.weights, self.eta(theta[rows]), parameters
            )
        return total

    def expand(self, theta: Array, log_scale: Array) -> Quadratic:
        eta, X = self.eta(theta[None]), self.X
        derivatives = self.family.derivatives(
            self.y, eta, self.parameters(theta[None], log_scale[None])
        )
        slope, bend = (self.weights * values[0] for values in derivatives)
        own = self.family.own_expansion(
            self.y, self.weights, eta[0], self.own(theta[None])[0], self.prior
        )
        with_eta = np.hstack([bend[:, None] * X, own.cross])
        top = X.T @ with_eta
        limit = self.limit.T @ self.limit
        top[:, : self.n_linear] += limit
        curvature = np.block([[top], [top[:, self.n_linear :].T, own.curvature]])
        gradient = np.concatenate([slope @ X - limit @ theta[: self.n_linear], own.gradient])
        if not self.tail:
            return Quadratic.dense(theta, gradient, curvature)
        groups, features = self.tail.groups, self.tail.features
        gradient = np.append(gradient, totals(slope[:, None] * features, groups).T)
        coupling = np.vstack([totals(z[:, None] * with_eta, groups) for z in features.T])
        blocks = totals(bend[:, None, None] * features[:, :, None] * features[:, None], groups)
        return Quadratic(theta, gradient, curvature, coupling, blocks.T)

    def weight(self, log_scale: Array, reference: Array) -> Array:
        """The log-likelihood's curvature at these scales, relative to that at the reference.

        For a Gaussian outcome it is the inverse ratio of the noise variances.
        """
        ratio = np.exp((log_scale - reference) @ self.information_power)
        return np.minimum(ratio, self.family.largest_information)

    def evidence(self, quadratic: Quadratic, reference: Array) -> Evidence:
        """The scales' log posterior, with theta integrated out of an expansion at `reference`."""
        point = quadratic.point[None]
        eta = self.eta(point)

        def evaluate(log_scale: Array) -> Array:
            precision = self.coefficients.precision(log_scale)
            total = quadratic.given(precision, self.weight(log_scale, reference)).log_integral()
            total += self.coefficients.log_normaliser(precision) + self.scales.log_density(
                log_scale
            )
            if self.family.information_power:
                total += (
                    self.family.log_density(self.y, eta, self.parameters(point, log_scale))
                    @ self.weights
                )
            return total

        return guarded(evaluate, len(self.X) + self.n_head**2)

    def _coefficient_mode(self, theta: Array, log_scale: Array) -> Quadratic:
        theta = theta.copy()
        own = self.own(theta[None])[0]
        own[:] = self.family.own_rescale(self.y, self.weights, self.eta(theta[None])[0], own)
        if self.latent_variance:
            variance = self.latent_variance(theta[: self.n_linear])
            self.coefficients.fixed[self.n_head :] = 1 / np.maximum(variance, 1e-12)

        def expand(point: Array) -> Quadratic:
            # A baseline hazard's coefficients have a curvature of about one at the mode. Far from
            # there it can vanish and make Newton's step huge, so it is given a floor.
            quadratic, own = self.expand(point, log_scale), np.arange(self.n_linear, self.n_head)
            quadratic.curvature[own, own] = np.maximum(quadratic.curvature[own, own], 0.3)
            return quadratic

        return newton(
            lambda point: self.log_likelihood(point, log_scale),
            expand,
            self.coefficients.precision(log_scale),
            theta,
        )

    @cached_property
    def mode(self) -> Mode:
        """Alternate between the coefficients and the scales until the scales settle."""
        log_scale = np.zeros(len(self.scales))
        log_scale[list(self.held)] = list(self.held.values())
        smoothing = self.coefficients.penalty[: self.n_linear].sum(axis=0) > 0
        quadratic = self._coefficient_mode(self.start, log_scale)
        for round_ in range(10):
            evidence = self.evidence(quadratic, log_scale)
            start = scan_scales(evidence, log_scale, smoothing) if round_ < 2 else log_scale
            found, spread = maximise_scales(evidence, start, self.free)
            moved, log_scale = np.abs(found - log_scale) / spread, found
            quadratic = self._coefficient_mode(quadratic.point, log_scale)
            if round_ and moved.max(initial=0) < 0.2:
                break
        return Mode(quadratic, log_scale, spread)

    def scale_data(self, mode: Mode) -> dict[str, Any]:
        """The scales' priors, and coordinates in which they are close to a standard normal."""
        evidence = self.evidence(mode.quadratic, mode.log_scale)
        root = covariance_root(evidence, mode.log_scale, mode.spread, self.free)
        return self.scales.stan_data(mode.log_scale, root)

    def whitening(self, mode: Mode) -> Whitening:
        """Coordinates in which the coefficients' posterior is close to a standard normal.

        To save Stan's time, only the spline coefficients that the data inform are factorised
        together. The others, which come first, follow their prior at any likely scales, and so
        are treated as independent.
        """
        prior, blocks = self.coefficients, []
        shifts = 2 * np.diag(mode.spread)
        likely = mode.log_scale + np.vstack([np.zeros(len(shifts)), shifts, -shifts])
        least_precision = prior.precision(likely).min(axis=0)
        for block, first, last in zip(prior.blocks, prior.edges, prior.edges[1:], strict=False):
            if not block.dense:
                blocks.append(block)
                continue
            own = np.arange(first, last)
            information = mode.quadratic.curvature[own, own] / least_precision[own]
            weak = np.cumsum(information) < _WEAK_INFORMATION
            blocks.append(prior.as_block(own[weak], dense=False))
            blocks.append(prior.as_block(own[~weak], dense=True))
        split = CoefficientPrior(blocks, len(self.scales))
        split.fixed = prior.fixed  # which holds the latent variances at the mode
        return whiten(mode.quadratic, split, mode.log_scale)

    def row_data(self, rotation: Array) -> dict[str, Any]:
        """The part of the Stan data that has an entry for each row."""
        X = self.X @ rotation[: self.n_linear, : self.n_linear]
        return self.family.stan_data(self.y, self.weights, self.prior) | {
            "X": X,
            "shift": self.shift,
        }

    def stan_data(self, mode: Mode) -> tuple[Whitening, dict[str, Any]]:
        """The data of regression.stan, but for the rows and the tail. joint.stan shares it."""
        whitening = self.whitening(mode)
        rotation, linear = whitening.rotation, slice(self.n_linear)
        return whitening, {
            **self.scale_data(mode),
            **whitening.data,
            "n_limits": len(self.limit),
            "limit": self.limit @ rotation[linear],
            "information_power": self.information_power,
            "to_own": rotation[self.n_linear :],
        }

    def tail_data(self, whitening: Whitening) -> dict[str, Any]:
        return whitening.tail_data | {
            "G": self.n_groups,
            "M": len(self.tail_scales),
            "n_group_features": len(self.tail_scales),
            "group_scale": [scale + 1 for scale in self.tail_scales],
            "group": self.tail.groups + 1 if self.tail else [],
            "group_feature": self.tail.features if self.tail else [],
        }
