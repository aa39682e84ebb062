"""Fixed steps against tuned ones, simulation-based calibration, and the diagnostics."""

import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from benchmarks import sbc
from sklearn_fda_bayes import BayesianFunctionalCox, BayesianSoFR
from sklearn_fda_bayes._engines import embedded
from sklearn_fda_bayes._estimators import scalar_outcome
from sklearn_fda_bayes._inference.importance import pareto_smooth
from sklearn_fda_bayes._results.diagnostics import ess_and_r_hat

from .support import outcome, table


@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "cox"])
def test_a_fixed_step_reaches_the_tails_as_a_tuned_run_does(monkeypatch, family):
    X, eta = table(300)
    estimator = BayesianFunctionalCox() if family == "cox" else BayesianSoFR(family=family)

    def sample():
        """Five default fits: in one long fit every chain may diverge, and the run is then tuned."""
        found, step_size = [], []
        for seed in range(5):
            estimator.set_params(curves="w_", random_state=seed).fit(X, outcome(family, eta))
            posterior = estimator._fitted.posterior()
            found += [np.hstack([posterior._scalars()[1], posterior.function(None).monitored()])]
            step_size += [posterior.stats["step_size"]]
        return np.vstack(found), np.vstack(step_size)

    fixed, step_size = sample()
    assert np.isin(step_size, [1, 0.6]).all()  # a chain that diverges runs again at 0.6
    monkeypatch.setattr(scalar_outcome, "natural_step_size", lambda model: None)
    tuned = sample()[0]
    for share in (0.01, 0.5, 0.99):
        below = [values < np.quantile(tuned, share, axis=0) for values in (fixed, tuned)]
        variance = sum(flags.reshape(40, 500, -1).mean(axis=1).var(axis=0) / 39 for flags in below)
        assert (np.abs(below[0].mean(axis=0) - share) < 4.5 * np.sqrt(variance)).all()


@pytest.mark.parametrize(
    "case",
    [
        "gaussian.stan",
        "regression.stan, bernoulli",
        "regression.stan, cox",
        "joint.stan, bernoulli",
        "curve_effects.stan, independent",
        "curve_effects.stan, tied",
        "gaussian_curves.stan, single",
        "discrete_curves.stan",
    ],
)
def test_simulation_based_calibration(case):
    assert sbc.uniformity(sbc.sbc(case, range(50))) > 0.001


def test_calibration_fails_without_a_jacobian(monkeypatch):
    build, case, jacobian = embedded.build, "gaussian.stan", "dot_product(power, log_scale)"
    monkeypatch.setattr(
        embedded, "build", lambda source, data: build(source.replace(jacobian, " + 0"), data)
    )
    # Without a Jacobian the density is improper, and each replicate is slow.
    assert sbc.uniformity(sbc.sbc(case, range(15))) < 0.001


@pytest.mark.parametrize("correlation", [-0.4, 0, 0.8])
def test_diagnostics_equal_arviz(correlation):
    chains = signal.lfilter(
        [1], [1, -correlation], np.random.default_rng(0).standard_t(5, (4, 1000))
    )
    chains[0] *= 1.3
    ess, r_hat = ess_and_r_hat(chains.reshape(-1, 1), 4)
    assert_allclose(ess, az.ess(chains), rtol=0.02)
    assert_allclose(r_hat, az.rhat(chains), rtol=1e-6)


@pytest.mark.parametrize("shape", [0.2, 0.5, 0.9])
def test_pareto_smoothing_finds_a_known_tail(shape):
    weights, k_hat = pareto_smooth(np.log(stats.genpareto.rvs(shape, size=400_000, random_state=0)))
    assert k_hat == pytest.approx(shape, abs=0.12)
    assert weights.sum() == pytest.approx(1)
