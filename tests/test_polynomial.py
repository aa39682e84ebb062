"""Large cohorts, whose rows are summed into a polynomial, against the models that visit each."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklearn_fda_bayes import BayesianFunctionalCox, BayesianSoFR, survival_outcome
from sklearn_fda_bayes._engines import embedded
from sklearn_fda_bayes._models import polynomial

from .support import QUICK, draws, outcome, short_chains
from .test_log_density import check_regression, design, fit_scalar

pytestmark = short_chains
N, CURVE = 12_000, {"a": slice(0, 6)}
DOCUMENTED = 1e-3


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


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "cox"])
def test_log_density(monkeypatch, family):
    X, eta, groups, offset, weights = design(N, CURVE, 2)
    X[:, -1] = np.arange(N) % 6000 == 7  # a rare category
    y = outcome(family, eta)
    probe, model = fit_scalar(monkeypatch, estimator(family), X, y, groups, offset, weights)
    assert probe.data["n_pairs"] > 0
    assert 1 < probe.data["N"] < N / 4  # Stan keeps one row in any case
    check_regression(probe, model, groups, offset, tolerance=DOCUMENTED)


def test_log_density_with_strata_ties_late_entry_and_intervals(monkeypatch):
    X, eta, groups, offset, weights = design(N, CURVE, 1)
    rng, strata = np.random.default_rng(1), np.arange(N) % 2
    time = rng.exponential(np.exp(-eta)).round(2) + 0.01
    kind = rng.choice(["exact", "right", "interval"], N, p=[0.6, 0.35, 0.05])
    lower = np.where(kind == "interval", 0.6 * time, np.nan)
    y = survival_outcome(time, kind != "right", time * rng.uniform(0, 0.5, N), lower=lower)
    probe, model = fit_scalar(monkeypatch, estimator("cox"), X, y, groups, offset, weights, strata)
    assert probe.data["n_pairs"] > 0
    assert probe.data["n_intervals"] == (kind == "interval").sum()
    check_regression(probe, model, groups, offset, strata, tolerance=DOCUMENTED)


@pytest.mark.parametrize("family", ["bernoulli", "cox"])
def test_draws_match_those_of_all_rows(monkeypatch, runs, family):
    X, eta, *_ = design(N, CURVE, 1)
    y, model = outcome(family, eta), estimator(family).set_params(draws=500)
    summed = draws(model.fit(X, y))[0]["gamma"]
    assert runs[-1]["n_pairs"] > 0
    monkeypatch.setattr(polynomial, "_MANY_ROWS", np.inf)
    visited = draws(model.fit(X, y))[0]["gamma"]
    assert runs[-1]["n_pairs"] == 0
    # About four Monte Carlo errors of each difference
    assert summed.mean() == pytest.approx(visited.mean(), abs=0.2 * visited.std())
    assert summed.std() == pytest.approx(visited.std(), rel=0.2)


def test_a_polynomial_that_misses_is_replaced_by_the_rows(monkeypatch, runs):
    X, eta, *_ = design(N, CURVE, 2)
    X[:, -1] = np.arange(N) % 1000 == 7
    y, model = outcome("bernoulli", eta), estimator("bernoulli")
    monkeypatch.setattr(polynomial, "_MARGIN", 1e-9)  # admits the rare category's rows too
    repeated = draws(model.fit(X, y))[0]["gamma"]
    assert runs[0]["n_pairs"] > 0
    assert runs[-1]["n_pairs"] == 0
    monkeypatch.setattr(polynomial, "_MANY_ROWS", np.inf)
    assert_array_equal(repeated, draws(model.fit(X, y))[0]["gamma"])


def test_many_groups_are_not_summed(runs):
    X, eta, groups, *_ = design(N, CURVE, 0, 100)
    model = estimator("poisson").set_params(group=6, draws=10, warmup=10)
    model.fit(np.column_stack([X, groups]), outcome("poisson", eta))
    assert {(run["n_pairs"], run["N"]) for run in runs} == {(0, N)}
