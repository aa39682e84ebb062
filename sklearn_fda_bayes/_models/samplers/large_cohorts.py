"""Sampling a large cohort without visiting every row at every step of NUTS.

With many rows, most of them add up to a log-likelihood that is almost quadratic. NUTS runs on that
quadratic and on the few rows that it would suit least. Importance weights from all the rows then
correct the draws.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special

from ..._common import Array
from ..._inference.importance import resample
from .regression import Regression

_MANY_ROWS = 2_000
_KEPT_ROWS = 500
_PILOT_DRAWS = 16
# The importance weights' effective number, as a share of the draws. It is high because weights
# cannot restore a tail that the draws did not reach.
_LEAST_EFFICIENCY = 0.9
_STEP = 1e-3  # for derivatives in a log dispersion

NO_QUADRATIC = {"n_expanded": 0, "origin": [], "origin_slope": [], "origin_curvature": []}


def is_large(model: Regression) -> bool:
    return len(model.X) >= _MANY_ROWS and not model.n_groups


def _least_quadratic_rows(model: Regression) -> Array:
    """The rows whose log density has the largest third differences across the posterior."""
    mode = model.mode
    noise = np.random.default_rng(0).standard_normal((_PILOT_DRAWS, model.n_head))
    posterior = mode.quadratic.given(model.coefficients.precision(mode.log_scale))
    steps = posterior.transform(noise, np.zeros(_PILOT_DRAWS, dtype=int)) - mode.quadratic.point

    def log_density(distance: int) -> Array:
        theta = mode.quadratic.point + distance * steps
        parameters = model.parameters(theta, np.tile(mode.log_scale, (_PILOT_DRAWS, 1)))
        return model.family.log_density(model.y, model.eta(theta), parameters)

    with np.errstate(all="ignore"):
        third = log_density(2) - 2 * log_density(1) + 2 * log_density(-1) - log_density(-2)
    errors = model.weights * np.abs(third).mean(axis=0)
    return np.sort(np.argsort(errors, kind="stable")[-_KEPT_ROWS:])


def _expansion(model: Regression, theta: Array, log_scale: Array) -> tuple[Array, Array]:
    """The log-likelihood's gradient and curvature in theta, and then in the log dispersions."""
    here, steps = model.expand(theta, log_scale), _STEP * np.eye(len(log_scale))
    steps = steps[model.first_dispersion :]

    def slope_in_dispersion(at: Array) -> Array:
        values = [[model.log_likelihood(theta, at + s * step) for s in (1, -1)] for step in steps]
        return np.reshape(values, (-1, 2)) @ [1, -1] / (2 * _STEP)

    def gradient(at: Array) -> Array:
        return np.append(model.expand(theta, at).gradient, slope_in_dispersion(at))

    curvature = np.pad(here.curvature, (0, len(steps)))
    for place, step in enumerate(steps, start=len(theta)):
        change = gradient(log_scale - step) - gradient(log_scale + step)
        curvature[place] = curvature[:, place] = change / (2 * _STEP)
    return np.append(here.gradient, slope_in_dispersion(log_scale)), curvature


@dataclass
class Approximation:
    """The `kept` rows of a model, and a quadratic about the mode for the sum of the others."""

    model: Regression

    def __post_init__(self) -> None:
        model, mode = self.model, self.model.mode
        self.kept = model.with_rows(_least_quadratic_rows(model))
        theta, log_scale = mode.quadratic.point, mode.log_scale
        self.origin = self._position(theta[None], log_scale[None])[0]
        whole, part = (_expansion(rows, theta, log_scale) for rows in (model, self.kept))
        slope, curvature = whole[0] - part[0], whole[1] - part[1]
        # The chain rule, from a baseline hazard's unconstrained coefficients to its weights.
        own = slice(model.n_linear, model.n_head)
        first, second = np.ones_like(slope), np.zeros_like(slope)
        _, first[own], second[own] = model.family.own_values(theta[own])
        self.slope = slope / first
        self.curvature = (curvature + np.diag(self.slope * second)) / np.outer(first, first)

    def _position(self, theta: Array, log_scale: Array) -> Array:
        """The quadratic's argument. It has the family's own values, not their coefficients."""
        model = self.model
        own = model.family.own_values(model.own(theta))[0]
        return np.hstack([theta[:, : model.n_linear], own, log_scale[:, model.first_dispersion :]])

    def stan_data(self, rotation: Array) -> dict[str, Any]:
        size = self.model.n_linear
        whole = linalg.block_diag(rotation[:size, :size], np.eye(len(self.origin) - size))
        return self.kept.row_data(rotation) | {
            "n_expanded": len(self.origin),
            "origin": self.origin @ whole,
            "origin_slope": self.slope @ whole,
            "origin_curvature": whole.T @ self.curvature @ whole,
        }

    def log_weights(self, theta: Array, log_scale: Array, n_threads: int) -> Array:
        """The log posterior, less that of this approximation."""
        step = self._position(theta, log_scale) - self.origin
        quadratic = np.vecdot(step, self.slope - step @ self.curvature / 2)
        whole, part = (
            m.log_posterior(theta, log_scale, n_threads) for m in (self.model, self.kept)
        )
        return whole - part - quadratic


def resample_chains(log_weights: Array, rng: np.random.Generator) -> Array | None:
    """Positions of corrected draws, or None if the weights, a row a chain, are too uneven.

    Each chain keeps its order, so that R-hat and the ESS show what the repeated draws have cost.
    """
    if not np.isfinite(log_weights).all():
        return None
    weights, n_draws = special.softmax(log_weights, axis=1), log_weights.shape[1]
    if n_draws * (weights**2).sum(axis=1).mean() > 1 / _LEAST_EFFICIENCY:
        return None
    picks = [np.sort(resample(chain, n_draws, rng)) for chain in weights]
    return (picks + n_draws * np.arange(len(weights))[:, None]).ravel()
