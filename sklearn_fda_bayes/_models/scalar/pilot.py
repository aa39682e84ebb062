"""The working model of a pilot fit, from which some terms learn their settings."""

import numpy as np

from ..._common import Array
from ..._draws import thinned
from ..._priors import CoefficientPrior
from ..samplers.regression import Regression
from ..terms.working import WorkingModel
from .design import Design

# The working model costs the cube of its number of rows, so it takes at most this many.
_MOST_ROWS = 600
_LEAST_PRECISION = 1e-4  # stands in for a flat prior, and for a row that says next to nothing


def working_model(model: Regression, design: Design, positions: Array) -> WorkingModel:
    """At the model's mode. `positions` gives the place of each of its rows in the table."""
    theta, log_scale = model.mode.quadratic.point[None], model.mode.log_scale
    eta = model.eta(theta)
    derivatives = model.family.derivatives(model.y, eta, model.parameters(theta, log_scale[None]))
    eta, slope, curvature = (values.reshape(-1, len(positions)) for values in (eta, *derivatives))
    curvature = np.maximum(curvature, _LEAST_PRECISION * curvature.mean())
    response, precision = eta - model.shift + slope / curvature, model.weights * curvature
    # Rows are taken evenly along the size of η, so that the choice does not depend on their order.
    kept = thinned(np.argsort((eta**2).sum(axis=0), kind="stable"), _MOST_ROWS)

    prior = CoefficientPrior(design.blocks, len(log_scale))
    is_flat = ~prior.penalised & (prior.fixed == 0)
    X = model.X[kept] / np.sqrt(prior.precision(log_scale) + _LEAST_PRECISION * is_flat)
    is_smooth = np.repeat([block.dense for block in prior.blocks], np.diff(prior.edges))
    smooth, other = (X[:, which] @ X[:, which].T for which in (is_smooth, ~is_smooth))
    if not model.family.has_intercept:  # its own coefficients leave the level of η free
        other += model.prior.intercept_scale**2
    if model.tail:
        tail, own = model.tail[kept], slice(model.n_head, model.n_head + model.tail.size)
        by_group = model.coefficients.precision(log_scale)[own].reshape(-1, model.n_groups).T
        same_group = tail.groups[:, None] == tail.groups
        other += (tail.features / by_group[tail.groups]) @ tail.features.T * same_group

    noise_sds = np.exp(log_scale[model.information_power == -2])
    return WorkingModel(
        positions[kept],
        response[:, kept],
        precision[:, kept],
        smooth,
        other,
        noise_sd=noise_sds[0] if len(noise_sds) else None,
        total_precision=precision.sum(axis=1).mean(),
    )
