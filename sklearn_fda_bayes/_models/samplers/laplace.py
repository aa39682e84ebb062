"""Draws without MCMC: Laplace approximations, corrected by importance sampling."""

import numpy as np
from scipy import special
from scipy.stats import qmc

from ..._common import Array
from ..._engines.backend import Sampler
from ..._inference.importance import pareto_smooth, resample
from ..._inference.optimise import Evidence
from .regression import Drawn, Mode, Regression

_NODES_PER_SCALE = 128
_LEAST_NODES = 64  # the effective sample size that the weighted quasi-random nodes must reach
_TAIL_DEGREES = 4
_OWN_DEGREES = 6


def _scale_nodes(
    evidence: Evidence, mode: Mode, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """A quasi-Monte Carlo rule for the log scales: nodes, weights, and `evidence` at the nodes.

    `evidence` is the scales' log posterior, with the coefficients integrated out approximately.
    """
    centre, root = mode.log_scale, np.diag(mode.spread)
    size = len(centre)
    if not size:
        return np.empty((1, 0)), np.ones(1), np.zeros(1)
    power = int(np.ceil(np.log2(_NODES_PER_SCALE * size)))
    for round_ in range(5):  # the first rule only finds where to put the second
        cube = qmc.Sobol(size, rng=rng).random_base2(power + max(0, round_ - 1))
        standard = special.stdtrit(_TAIL_DEGREES, cube.clip(1e-6, 1 - 1e-6))
        log_proposal = -(_TAIL_DEGREES + 1) / 2 * np.log1p(standard**2 / _TAIL_DEGREES).sum(axis=1)
        nodes = centre + 1.3 * standard @ root.T
        values = evidence(nodes)
        weights = special.softmax(values - log_proposal)
        if round_ and weights @ weights < 1 / _LEAST_NODES:
            break
        centre = weights @ nodes
        covariance = (nodes - centre).T * weights @ (nodes - centre)
        root = np.linalg.cholesky(covariance + np.diag(0.01 * mode.spread**2))
    return nodes, weights, values


def _proposal_noise(
    model: Regression, n_draws: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Normal, but Student t for a baseline's weights, whose posterior tails are exponential."""
    noise = rng.standard_normal((n_draws, len(model.start)))
    own = model.own(noise)
    own[:] = rng.standard_t(_OWN_DEGREES, own.shape)
    log_density = -(noise**2) / 2
    model.own(log_density)[:] = -(_OWN_DEGREES + 1) / 2 * np.log1p(own**2 / _OWN_DEGREES)
    return noise, log_density.sum(axis=1)


def sample_laplace(model: Regression, sampler: Sampler) -> Drawn:
    rng, mode = sampler.rng(), model.mode
    shape = (sampler.settings.chains, sampler.settings.draws)
    n_draws = shape[0] * shape[1]
    nodes, node_weights, evidence = _scale_nodes(
        model.evidence(mode.quadratic, mode.log_scale), mode, rng
    )
    picked = np.sort(resample(node_weights, n_draws, rng))
    log_scale = nodes[picked]
    noise, log_noise_density = _proposal_noise(model, n_draws, rng)
    theta, log_volume = mode.quadratic.draw(
        model.coefficients.precision(nodes), model.weight(nodes, mode.log_scale), noise, picked
    )
    log_proposal = evidence[picked] - log_volume + log_noise_density
    log_posterior = model.log_posterior(theta, log_scale, sampler.settings.parallel_chains)
    weights, k_hat = pareto_smooth(log_posterior - log_proposal)
    ess, effective_nodes = 1 / (weights @ weights), 1 / (node_weights @ node_weights)
    if len(model.scales) and effective_nodes < _LEAST_NODES:
        ess = min(ess, effective_nodes)
    kept = resample(weights, n_draws, rng)
    stats = {"lp": log_posterior[kept].reshape(shape), "diverging": np.zeros(shape, dtype=bool)}
    return Drawn(
        theta[kept],
        log_scale[kept],
        stats,
        {"pareto_k": k_hat, "ess": float(ess)},
    )
