"""Large cohorts, which NUTS samples on a quadratic, against runs that visit every row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_fda_bayes import BayesianFunctionalCox, BayesianSoFR, survival_outcome
from sklearn_fda_bayes._engines import embedded
from sklearn_fda_bayes._models.samplers import large_cohorts, nuts

from .support import FAMILIES, QUICK, outcome, short_chains
from .test_log_density import check_regression, design, fit_scalar

pytestmark = short_chains
N, CURVE = 2_500, {"a": slice(0, 6)}


def estimator(family):
    if family == "cox":
        return BayesianFunctionalCox(curves=CURVE, k=4, baseline_df=4, **QUICK)
    return BayesianSoFR(family=family, curves=CURVE, k=4, **QUICK)


@pytest.fixture
def runs(monkeypatch):
    """The data of each Stan run."""
    sample, seen = embedded.sample, []

    def recorded(source, data, settings):
        seen.append(data)
        return sample(source, data, settings)

    monkeypatch.setattr(embedded, "sample", recorded)
    return seen


def check_weighted_density(monkeypatch, model, X, y, groups, offset, weights, strata=None):
    """Stan's density times the importance weight must be the plain model's, on every row."""
    seen = []

    def unmoved(log_weights, rng):
        seen.append(log_weights.ravel())
        return np.arange(log_weights.size)

    monkeypatch.setattr(nuts, "resample_chains", unmoved)
    probe, plain = fit_scalar(monkeypatch, model, X, y, groups, offset, weights, strata)
    assert probe.data["n_expanded"] > 0 and probe.data["N"] <= 500
    log_weights = seen[-1][:: probe.stride]
    assert np.ptp(log_weights) < 0.5

    def weighted(point):
        return probe.lp(point) + log_weights[(probe.points == point).all(axis=1).argmax()]

    strata = 0 if strata is None else strata
    check_regression(probe, plain, groups, offset, strata, stan_density=weighted, tolerance=1e-3)


@pytest.mark.parametrize("family", [*FAMILIES[1:], "ordinal"])
def test_log_density(monkeypatch, family):
    X, eta, groups, offset, weights = design(N, CURVE, 2)
    X[:, -1] = np.arange(N) % 1000 == 7  # a rare category
    y = outcome(family, eta)
    check_weighted_density(monkeypatch, estimator(family), X, y, groups, offset, weights)


def test_log_density_with_strata_ties_late_entry_and_intervals(monkeypatch):
    X, eta, groups, offset, weights = design(N, CURVE, 1)
    rng, strata = np.random.default_rng(1), np.arange(N) % 2
    time = rng.exponential(np.exp(-eta)).round(2) + 0.01
    kind = rng.choice(["exact", "right", "interval"], N, p=[0.6, 0.35, 0.05])
    lower = np.where(kind == "interval", 0.6 * time, np.nan)
    y = survival_outcome(time, kind != "right", time * rng.uniform(0, 0.5, N), lower=lower)
    check_weighted_density(monkeypatch, estimator("cox"), X, y, groups, offset, weights, strata)


@pytest.mark.parametrize(("shift", "visits_every_row"), [(0.25, False), (3, True)])
def test_a_poor_quadratic_is_corrected_or_dropped(monkeypatch, runs, shift, visits_every_row):
    """The quadratic is spoilt so that it moves an effect by `shift` of its s.d."""
    X, eta, *_ = design(N, CURVE, 1)
    y, model = outcome("poisson", eta), estimator("poisson").set_params(draws=4000)
    with monkeypatch.context() as plain:
        plain.setattr(large_cohorts, "_MANY_ROWS", np.inf)
        exact = model.fit(X, y).summary().loc["x6"]
    expand = large_cohorts.Approximation.__post_init__

    def spoil(self):
        expand(self)
        self.slope[-2] += shift * np.sqrt(self.model.mode.quadratic.curvature[-2, -2])

    monkeypatch.setattr(large_cohorts.Approximation, "__post_init__", spoil)
    found = model.fit(X, y).summary().loc["x6"]
    assert (runs[-1]["N"] == N) == visits_every_row
    assert_allclose(found["mean"], exact["mean"], atol=0.08 * exact["sd"], rtol=0)
    assert_allclose(found["sd"], exact["sd"], rtol=0.1)
