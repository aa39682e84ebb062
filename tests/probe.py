"""Comparing a Stan program's log density with a plain statement of its model.

A stand-in engine hands back chosen points as if they were draws, so the estimator itself carries
them to the user's units, and the Jacobian of that whole map is taken numerically.
"""

import numpy as np
from numpy.testing import assert_allclose
from scipy import special

from sklearn_fda_bayes._engines import embedded
from sklearn_fda_bayes._engines.run import SAMPLER_STATS

from .support import draws

STEP, N_POINTS = 1e-5, 4


class Probe:
    """Evaluates a fit at a few points, and a step either side of them in the free parameters."""

    def __init__(self, monkeypatch, estimator, *arguments, latent=0):
        self.latent = latent
        monkeypatch.setattr(embedded, "sample", self._sample)
        self.model = estimator.set_params(chains=1).fit(*arguments)
        self.variables, self.functions = draws(self.model)

    def _sample(self, source, data, settings):
        self.data, self.stan = data, embedded.build(source, data)
        size = self.stan.n_unconstrained
        self.latent = (
            data[self.latent] * (data["J"] if "score_pull" in data else 1) if self.latent else 0
        )
        self.free = size - self.latent
        self.points = np.random.default_rng(0).normal(0, 0.7, (N_POINTS, size))
        self.points[:, self.free :] = 0
        steps = STEP * np.eye(size)[: self.free]
        self.stride = 1 + 2 * self.free
        starts = (self.points[:, None] + np.vstack([np.zeros(size), steps, -steps])).reshape(
            -1, size
        )
        fit = self.stan.sample(
            chains=len(starts),
            inits=starts,
            warmup=0,
            samples=1,
            step_size=1e-300,
            max_depth=1,
            adapt_engaged=False,
            refresh=0,
            parallel_chains=1,
        )
        stats = {name: np.zeros((1, len(starts))) for name in SAMPLER_STATS}
        return stats | {name: fit.draws(name).swapaxes(0, 1) for name in fit.variables}

    def lp(self, point):
        return self.stan.log_prob_grad(point)[0]

    def at(self, row):
        return {name: values[row] for name, values in self.variables.items()}

    def integrate_latent(self, point, width):
        """log ∫ exp(lp) over the latent parameters, which are independent in sets of `width`."""
        axis = np.linspace(-8, 8, 161 if width == 1 else 33)
        nodes = np.stack(np.meshgrid(*[axis] * width), axis=-1).reshape(-1, width)
        total = base = self.lp(point)
        for first in range(self.free, len(point), width):
            moved = np.tile(point, (len(nodes), 1))
            moved[:, first : first + width] = nodes
            total += special.logsumexp([self.lp(row) - base for row in moved])
        return total

    def check(self, plain_density, coordinates, stan_density=None, tolerance=2e-4):
        """`coordinates` holds, for every draw, the values that `plain_density` is a density of."""
        gaps = []
        for number, point in enumerate(self.points):
            row = number * self.stride
            ahead, behind = np.split(coordinates[row + 1 : row + self.stride], 2)
            jacobian = np.linalg.slogdet((ahead - behind)[: coordinates.shape[1]] / (2 * STEP))[1]
            gaps.append((stan_density or self.lp)(point) - plain_density(row) - jacobian)
        assert np.isfinite(gaps).all()
        assert np.ptp(gaps) < tolerance, gaps
        point = self.points[0] + 0.1
        numerical = [
            (self.lp(point + step) - self.lp(point - step)) / (2 * STEP)
            for step in STEP * np.eye(len(point))
        ]
        assert_allclose(self.stan.log_prob_grad(point)[1], numerical, rtol=1e-4, atol=1e-4)
