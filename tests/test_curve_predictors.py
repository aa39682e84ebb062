"""Curves as predictors, on the kinds of data that once gave confident wrong answers."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats
from sklearn.base import clone

from benchmarks import predictor_trials
from sklearn_fda_bayes import BayesianFunctionalCox, BayesianSoFR, JointFPCARegressor, datasets
from sklearn_fda_bayes._engines import embedded

from .support import QUICK, assert_clean, outcome, short_chains, table, walks

ONE_CHAIN = {"chains": 1, "draws": 400, "random_state": 0}
T = np.linspace(0, 1, 60)


def estimator(family, **settings):
    if family == "cox":
        return BayesianFunctionalCox(**settings)
    return BayesianSoFR(family=family, **settings)


def planted(shape, family="gaussian", seed=0, r_squared=0.9):
    rng = np.random.default_rng(seed)
    return predictor_trials.plant(walks(300, len(T), rng), family, r_squared, shape, rng)


def advice(fit):
    """The warnings of a fit, but for those about its chains."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit()
    return [str(item.message) for item in caught if item.category is UserWarning]


@short_chains
@pytest.mark.parametrize("shape", ["bump", "step", "five cycles"])
def test_bands_hold_for_a_detailed_effect(shape):
    covered = []
    for seed in range(6):
        W, y, beta = planted(shape, seed=seed)
        band = BayesianSoFR(**ONE_CHAIN).fit(W, y).coef_function()
        covered.append((band["lower"] <= beta) & (beta <= band["upper"]))
    assert np.mean(covered) >= 0.88


@short_chains
def test_the_order_of_smoothness_is_learnt():
    rng, half_cycles = np.random.default_rng(0), np.arange(2, 40)
    W, found = rng.normal(size=(1000, 100)), []
    waves = np.cos(np.pi * np.outer(half_cycles, np.linspace(0, 1, 100)))
    for order in (0.5, 1.5):
        y = W @ (rng.normal(0, half_cycles**-order) @ waves) + rng.normal(0, 0.2, 1000)
        found.append(BayesianSoFR(**ONE_CHAIN).fit(W, y).summary().loc["smoothness", "mean"])
    assert found == pytest.approx([0.5, 1.5], abs=0.35)


@short_chains
@pytest.mark.parametrize("kind", [BayesianSoFR, JointFPCARegressor])
@pytest.mark.parametrize("n_points", [11, 101])
def test_straight_lines_have_no_error_scaled_up(kind, n_points):
    rng, t = np.random.default_rng(1), np.linspace(0, 10, n_points)
    lines = rng.normal(size=(400, 1)) + rng.normal(0, 0.15, (400, 1)) * t
    y = rng.normal(0.1 * np.trapezoid(lines, t), 0.3)
    W = rng.normal(lines, 0.3 * (kind is JointFPCARegressor))
    band = kind(grid=t, **ONE_CHAIN).fit(W, y).coef_function()
    assert (np.abs(band["mean"] - 0.1) < 0.15).all()
    assert (band["sd"] < 1).all()


@short_chains
def test_normalised_curves_have_no_error_scaled_up():
    """Their plain mean is constant, so their trapezoid integral varies by its error alone."""
    rng, beta = np.random.default_rng(0), np.sin(2 * np.pi * T)
    W = walks(300, len(T), rng)
    W -= W.mean(axis=1, keepdims=True)
    y = rng.normal(np.trapezoid(W * beta, T), 0.05)
    band = BayesianSoFR(basis="cc", **ONE_CHAIN).fit(W, y).coef_function()
    assert (np.abs(band["mean"] - beta) < 0.6).all()
    assert (band["sd"] < 1.5).all()


def test_separable_spectra_give_a_clean_fit():
    tecator = datasets.load_tecator()
    model = BayesianSoFR(family="bernoulli", grid=tecator.grid, chains=2, random_state=0)
    fatty = tecator.target > 20
    assert_clean(model.fit(tecator.data[:172], fatty[:172]))
    assert model.score(tecator.data[172:], fatty[172:]) > 0.92


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "cox"])
def test_a_rare_category_with_no_events_fits_cleanly(family):
    X, eta = table(400)
    rare = np.arange(400) < 6
    y = outcome(family, np.where(rare, -30, eta))
    model = estimator(family, curves="w_", chains=2, random_state=0).fit(X.assign(rare=rare), y)
    assert_clean(model)
    assert model._fitted.stats["n_steps"].mean() < 20
    effect = model.summary().filter(like="rare", axis=0).iloc[0]
    assert -15 < effect["lower"] < effect["upper"] < 0.5


@pytest.mark.parametrize("size", [10, 300, 1000])  # a large cohort keeps 500 rows as they are
def test_the_posterior_of_a_category_with_no_events_is_its_integral(size):
    inside = np.arange(3000) < size
    model = BayesianSoFR(family="bernoulli", curves={}, random_state=0)
    found = model.fit(1.0 * inside[:, None], np.arange(3000) % 2 * ~inside).summary().loc["x0"]
    effects = np.linspace(-30, 10, 4001)  # the other rows fix the intercept at zero
    density = stats.norm.pdf(effects, 0, 5) * special.expit(-effects) ** size
    below = np.interp(found[["lower", "upper"]], effects, density.cumsum() / density.sum())
    assert below == pytest.approx([0.025, 0.975], abs=0.015)
    assert found["mean"] == pytest.approx(np.average(effects, weights=density), abs=0.3)


@short_chains
@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "cox"])
def test_replicate_scans_are_told_to_average(family):
    (X, eta), sample = table(40), np.repeat(np.arange(40), 3)
    scans = X.iloc[sample, :12] + np.random.default_rng(0).normal(0, 0.05, (120, 12))
    scans["sample"], y = sample, outcome(family, eta)
    model = estimator(family, group="sample", algorithm="laplace", **QUICK)
    (told,) = advice(lambda: model.fit(scans, y[sample]))
    assert "constant within groups" in told and "Average" in told
    assert not advice(lambda: model.fit(scans, outcome(family, eta[sample])))
    assert not advice(lambda: model.set_params(group=None).fit(scans.groupby("sample").mean(), y))


@short_chains
def test_auto_takes_what_the_grid_supports_without_a_warning():
    rng = np.random.default_rng(0)
    X, y = walks(80, 200, rng), rng.normal(size=80)
    model = BayesianSoFR(algorithm="laplace", **QUICK)

    def k_of(X, **settings):
        fitted = clone(model).set_params(**settings)
        assert not advice(lambda: fitted.fit(X, y))
        return fitted.k_

    assert (k_of(X), k_of(X[:, :7]), k_of(X, prior="paper"), k_of(X, k=12)) == (40, 7, 10, 12)
    assert (k_of(X, basis="bs"), k_of(X[:, :12], basis="cc", domain=(0, 1.1))) == (40, 13)
    assert 10 <= k_of(X, grid=np.geomspace(1e-4, 2, 200)) < 40
    four = {name: slice(50 * j, 50 * j + 50) for j, name in enumerate("abcd")}
    assert k_of(X, curves=four, k={"a": 5}) == {"a": 5, "b": 30, "c": 30, "d": 30}
    with pytest.raises(ValueError, match="k must be an integer or 'auto'"):
        model.set_params(k="many").fit(X, y)


@pytest.mark.parametrize(("name", "version"), [("sofr", 1), ("cox", 2), ("joint", 2)])
def test_models_saved_earlier_have_their_k(name, version):
    path = Path(__file__).parent / "saved" / f"format_{version}" / f"{name}.pickle"
    assert pickle.loads(path.read_bytes())["model"].k_ == 5


@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "cox", "joint"])
def test_a_k_that_is_too_small_is_warned_of(monkeypatch, family):
    def stop(*arguments):
        raise StopIteration

    def warned(shape, seed):
        W, y, _ = planted(shape, family.replace("joint", "gaussian"), seed, 0.7)
        model = JointFPCARegressor(k=6) if family == "joint" else estimator(family, k=6)

        def fit():
            with pytest.raises(StopIteration):
                model.fit(W, y)

        found = advice(fit)
        return any("k=6 is too small" in message and "k=40" in message for message in found)

    monkeypatch.setattr(embedded, "sample", stop)
    assert all(warned("five cycles", seed) for seed in range(2))
    assert not any(warned("quadratic", seed) for seed in range(5))
