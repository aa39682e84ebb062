"""Drawing from a Regression with NUTS.

For most Gaussian outcomes the coefficients are integrated out ("collapsed"), and only the scales
are sampled. Otherwise they are sampled in coordinates in which their posterior is close to a
standard normal ("whitened").
"""

from typing import Any

import numpy as np

from ..._engines.backend import Sampler
from .collapsed import Collapsed, can_collapse
from .large_cohorts import NO_QUADRATIC, Approximation, is_large, resample_chains
from .regression import Drawn, Regression

# With _FEW_ROWS rows for each coefficient the whitened posterior is roughly a standard normal, and
# with _MANY_ROWS it is close to one.
_FEW_ROWS, _MANY_ROWS = 2, 10
_LEAST_ROWS = 100


def step_size_for(model: Regression, n_whitened: int) -> float | None:
    """A step size that spares NUTS its tuning, or None if the posterior may be far from normal.

    On a standard normal a path turns back after a length of π, and NUTS takes 1, 3, 7, … steps. So
    three steps of about 1 or seven of 0.45 or more are enough, and sizes between save no steps.
    The acceptance rate falls as dimension · size⁴ grows, so many dimensions need smaller steps.
    """
    rows_each, dimension = len(model.X) / model.n_head, len(model.scales) + n_whitened
    if rows_each < _FEW_ROWS or len(model.X) < _LEAST_ROWS:
        return None
    if rows_each < _MANY_ROWS and n_whitened:
        return min(0.47, (16 / dimension) ** 0.25)
    return 1.0 if dimension <= 27 else min(0.6, (16 / dimension) ** 0.25)


def natural_step_size(model: Regression) -> float | None:
    return step_size_for(model, 0 if can_collapse(model) else len(model.start))


def _sample_whitened(model: Regression, sampler: Sampler) -> Drawn:
    whitening, data = model.stan_data(model.mode)

    def sample(rows: dict[str, Any]) -> Drawn:
        samples = sampler(model.program, data | model.tail_data(whitening) | rows)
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
    if not can_collapse(model):
        return _sample_whitened(model, sampler)
    collapsed = Collapsed(model, model.mode)
    samples = sampler("gaussian", collapsed.stan_data())
    theta = collapsed.draw_coefficients(samples["log_scale"], sampler.rng())
    return Drawn(theta, samples["log_scale"], samples.stats)
