"""Drawing from a Regression with NUTS, collapsed for a Gaussian outcome and whitened otherwise."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg

from ..._common import Array
from ..._engines.backend import Sampler
from ..._inference.quadratic import Quadratic
from .large_cohorts import NO_QUADRATIC, Approximation, is_large, resample_chains
from .regression import Mode, Regression
from .stacks import with_stacks

# Rows for each coefficient, from which whitening gives a rough standard normal, and a close one.
_FEW_ROWS, _MANY_ROWS = 2, 10
_LEAST_ROWS = 100


@dataclass
class Drawn:
    """Draws of a model's standardised parameters, with the chains one after another."""

    theta: Array
    log_scale: Array
    stats: dict[str, Array]
    importance: dict[str, float] = field(default_factory=dict)


class Collapsed:
    """A Gaussian regression, rotated so that most coefficients form a diagonal tail."""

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
        # So can the intercept, which centring has made orthogonal to the rest.
        in_tail[-1] |= np.abs(curvature[-1, :-1]).max(initial=0) < 1e-13 * diagonal.max()
        head, tail = np.flatnonzero(~in_tail), np.flatnonzero(in_tail)
        self.order = np.concatenate([head, tail])
        return Quadratic(
            (full.point @ self.rotation)[self.order],
            (full.gradient @ self.rotation)[self.order],
            curvature[np.ix_(head, head)],
            curvature[np.ix_(tail, head)],
            diagonal[tail],
        )

    def stan_data(self) -> dict[str, Any]:
        model, quadratic, prior = self.model, self.quadratic, self.model.coefficients
        count = np.ones(len(quadratic.tail_curvature))
        if model.n_groups:
            quadratic, count = quadratic.with_short_tail()
        order = self.order[: len(quadratic.point)]
        # Stan wants the penalised coefficients first.
        stan_order = np.argsort(~prior.penalised[order], kind="stable")
        place = np.argsort(stan_order) + 1
        in_prior = order[stan_order]
        residuals = model.y - model.eta(self.mode.quadratic.point[None])[0]
        coupling = np.abs(quadratic.coupling).max(initial=0)
        jitter = np.diag(1e-13 * np.diag(quadratic.curvature))
        return {
            **model.scale_data(self.mode),
            **prior.smoothness_data(in_prior),
            "n": model.weights.sum(),
            "residual_squares": model.weights @ residuals**2,
            "D": quadratic.n_head,
            "G": len(quadratic.tail_curvature),
            "n_penalised": int(prior.penalised[order].sum()),
            "penalty": prior.penalty[in_prior[prior.penalised[in_prior]]],
            "fixed_precision": prior.fixed[in_prior],
            "point": quadratic.point[stan_order],
            "gradient": quadratic.gradient[stan_order],
            "in_head": place[: quadratic.n_head],
            "in_tail": place[quadratic.n_head :],
            "curvature": (quadratic.curvature + quadratic.curvature.T) / 2 + jitter,
            "coupling": quadratic.coupling,
            "is_coupled": int(coupling > 1e-13 * quadratic.tail_curvature.max()),
            "tail_curvature": quadratic.tail_curvature,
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


def step_size_for(model: Regression, n_whitened: int) -> float | None:
    """The best step for a standard normal, if there are rows enough for whitening to give one.

    NUTS turns after half an orbit, which takes three steps of size 1 or seven of 0.45 or more, and
    sizes between gain nothing. Acceptance depends on dimension · size⁴.
    """
    rows_each, dimension = len(model.X) / model.n_head, len(model.scales) + n_whitened
    if rows_each < _FEW_ROWS or len(model.X) < _LEAST_ROWS:
        return None
    if rows_each < _MANY_ROWS and n_whitened:
        return min(0.47, (16 / dimension) ** 0.25)
    return 1.0 if dimension <= 27 else min(0.6, (16 / dimension) ** 0.25)


def natural_step_size(model: Regression) -> float | None:
    return step_size_for(model, 0 if model.family.name == "gaussian" else len(model.start))


def _sample_whitened(model: Regression, sampler: Sampler) -> Drawn:
    whitening, data = model.stan_data(model.mode)

    def sample(rows: dict[str, Any]) -> Drawn:
        samples = sampler("regression", with_stacks(model, data | rows))
        theta = np.hstack([whitening.coefficients(samples["whitened"]), samples["group_effect"]])
        return Drawn(theta, samples["log_scale"], samples.stats)

    if is_large(model):
        approximation = Approximation(model)
        drawn = sample(approximation.stan_data(whitening.rotation))
        n_threads, shape = sampler.settings.parallel_chains, drawn.stats["lp"].shape
        log_weights = approximation.log_weights(drawn.theta, drawn.log_scale, n_threads)
        if (picks := resample_chains(log_weights.reshape(shape), sampler.rng())) is not None:
            lp = (drawn.stats["lp"].ravel() + log_weights)[picks].reshape(shape)
            return Drawn(drawn.theta[picks], drawn.log_scale[picks], drawn.stats | {"lp": lp})
    return sample(model.row_data(whitening.rotation) | NO_QUADRATIC)


def sample_nuts(model: Regression, sampler: Sampler) -> Drawn:
    if model.family.name != "gaussian":
        return _sample_whitened(model, sampler)
    collapsed = Collapsed(model, model.mode)
    samples = sampler("gaussian", collapsed.stan_data())
    theta = collapsed.draw_coefficients(samples["log_scale"], sampler.rng())
    return Drawn(theta, samples["log_scale"], samples.stats)
