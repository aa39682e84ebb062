"""Random slopes, several factors, weights and the other terms, with a curve as the response."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats
from sklearn.base import clone

from benchmarks import mixed_trials
from sklearn_fda_bayes import BayesianFoFR, BayesianFoSR, BayesianSoFR, datasets, plotting
from sklearn_fda_bayes.terms import Concurrent, Historical, Interaction, Random, Smooth

from . import plain_model as plain
from .support import draws, example, fitted, outcome, short_chains, table, walks
from .test_curve_bands import SHORT, advice, covered
from .test_curve_responses import covariance_of, holds
from .test_terms import Hinge

pytestmark = short_chains
T = np.linspace(0, 1, 12)
SLOPES = [Random("id", slopes=["reward"])]


def trials(n_subjects=8, n_trials=20, seed=0, **options):
    found = datasets.make_trials(n_subjects, 1, n_trials, n_points=12, random_state=seed, **options)
    return found.data[["id", "reward"]], found.target, found


@pytest.fixture(scope="module")
def nested():
    found = datasets.make_trials(30, 3, 12, slope_sd=1, n_points=12, random_state=0)
    model = BayesianFoSR(terms=[Random(("id", "session"), slopes=["reward"])], **SHORT)
    return model.fit(found.data, found.target), found


# Random effects


def test_a_balanced_design_gives_the_t_test_of_the_subjects_slopes():
    X, y, _ = trials(12, 40, slope_sd=2)
    X, y = X.assign(reward=np.arange(480) % 2), y - y.mean(axis=0)
    y += (X[["reward"]].to_numpy() - 0.5) * 4 * walks(12, 12, np.random.default_rng(0))[X["id"]]
    slopes = np.diff(y.reshape(12, 20, 2, 12).mean(axis=1), axis=1)[:, 0]
    found = BayesianFoSR(terms=SLOPES, **SHORT).fit(X, y).coef_function()
    assert (abs(found["mean"] - slopes.mean(axis=0)) < 0.6 * stats.sem(slopes)).all()
    assert np.median(found["sd"] / stats.sem(slopes)) == pytest.approx(1, abs=0.2)


@pytest.mark.filterwarnings("ignore:The effect of", "ignore:The curves' residual")
def test_the_band_follows_where_real_subjects_differ(real):
    """The mice's slopes differ over ten times as much at the transient as before the cue."""
    frame = real.read("lick")
    X, y = frame[["lick_rate_050", "trial", "session", "id"]], frame.filter(like="x_")
    model = BayesianFoSR(terms=[Random("id", slopes=["lick_rate_050"])], **SHORT).fit(X, y)
    lme4 = {3: 0.0171, 10: 0.0133, 15: 0.2595, 23: 0.1239, 33: 0.0526, 41: 0.0165}  # its s.e.
    ratios = model.coef_function("lick_rate_050")["sd"][[*lme4]] / [*lme4.values()]
    assert ratios.between(0.7, 1.45).all()


def test_slopes_mend_the_false_findings_of_an_intercept_alone():
    findings = []
    for seed in range(8):
        X, y, _ = trials(8, 40, seed, signal=0, slope_sd=1)
        alone, both = BayesianFoSR(group="id", **SHORT), BayesianFoSR(terms=SLOPES, **SHORT)
        assert "of group='id', put Random('id', slopes=['reward'])" in advice(
            lambda: alone.fit(X, y)  # noqa: B023
        )
        assert "slopes" not in advice(lambda: both.fit(X, y))  # noqa: B023
        findings.append([not holds(model.coef_function(), 0) for model in (alone, both)])
    without, with_slopes = np.sum(findings, axis=0)
    assert without >= 6
    assert with_slopes <= 1


def test_each_subjects_slope_is_recovered(nested):
    model, truth = nested
    found = model.group_effects("id")
    assert list(found)[:4] == ["effect", "group", "t", "mean"]
    slopes = found.query("effect == 'reward'")
    assert 0.9 < covered(slopes, truth.slopes.ravel()) < 0.99
    assert np.corrcoef(slopes["mean"], truth.slopes.ravel())[0, 1] > 0.9
    assert model.group_effects("id:session", grid=[0.5])["group"].tolist()[:2] == ["0:0", "0:1"]


def test_the_subjects_slopes_are_plotted():
    model = fitted("fosr_mixed")[0]
    lines = plotting.plot_group_effects(model, "site", effect="age").lines
    slopes = model.group_effects("site").query("effect == 'age'")
    assert_allclose(np.ravel([line.get_ydata() for line in lines]), slopes["mean"])


def test_the_variance_shares_are_those_of_the_simulator(nested):
    shares = nested[0].variance_shares()
    assert_allclose(shares.groupby("t")["mean"].sum(), 1)
    truth = {"id": 0.49, "id_reward": 0.25, "id:session": 0.25, "id:session_reward": 0}
    truth["residual"] = 1.04
    found = shares.groupby("source")["mean"].mean()[[*truth]]
    assert_allclose(found, np.array([*truth.values()]) / sum(truth.values()), atol=0.06)


def test_new_groups_are_integrated_over_level_by_level(nested):
    model, truth = nested
    row, curve, x = truth.data[:1].assign(reward=1), truth.target[:1], 1 - truth.data.reward.mean()
    variation, sigma = model._fitted.draws.variations[0], draws(model)[0]["sigma"]
    ratio, scaled = sigma[7] ** 2 / np.mean(sigma**2), x / truth.data.reward.std(ddof=0)
    covariance, mean = covariance_of(variation.residual, 7, sigma[7], ratio), model.predict(row)[0]
    for name, levels, new in (
        ("id:session", variation.groups[2:], row.assign(session=9)),
        ("id", variation.groups[:2], row.assign(id=99)),
    ):
        own = model.group_effects(name).groupby("effect")["mean"]
        mean = mean - own.get_group("intercept")[:12].to_numpy()
        mean = mean - x * own.get_group("reward")[:12].to_numpy()
        assert_allclose(model.predict(new)[0], mean, atol=1e-9)
        for level, feature in zip(levels, [1, scaled], strict=True):
            covariance += feature**2 * covariance_of(level, 7, minor_ratio=ratio)
        # A normal's log density has the second difference −step' Σ⁻¹ step.
        densities = model.log_likelihood(pd.concat([new] * 3), curve + np.outer([-1, 0, 1], T))
        assert_allclose(-np.diff(densities[7], 2), T @ np.linalg.solve(covariance, T))


def test_rows_of_a_new_subject_share_its_slope(nested):
    model, truth = nested
    rows = truth.data[:4].assign(id=[98, 98, 98, 99], session=0, reward=[0, 10, -9, 10])
    centre, high, low, other = (model.sample_predictive(rows) - model.predict(rows)).swapaxes(0, 1)
    assert np.corrcoef(high.ravel(), low.ravel())[0, 1] < -0.9
    assert abs(np.corrcoef(high.ravel(), other.ravel())[0, 1]) < 0.15
    assert high.std() / centre.std() == pytest.approx(9.5 / np.sqrt(2), rel=0.25)


@pytest.mark.arviz
def test_random_effects_have_their_variables(nested):
    posterior = nested[0].posterior_.posterior
    assert {"id_eigenvalue", "id_score", "id:session_reward_score"} < set(posterior.data_vars)
    assert posterior["id_reward_score"].dims[2:] == ("id_level", "id_reward_component")
    # The simulator's slopes have unit variance over a domain of length one.
    total = posterior["id_reward_eigenvalue"].median(["chain", "draw"]).sum()
    assert float(total) == pytest.approx(1, rel=0.35)


def test_crossed_items_widen_the_band_of_an_effect_between_items():
    (X, y, _), rng = trials(10, 24), np.random.default_rng(1)
    X, items = X.assign(item=np.arange(240) % 12, kind=np.arange(240) % 2), 2 * walks(12, 12, rng)
    model = BayesianFoSR(terms=[*SLOPES, Random("item")], **SHORT).fit(X, y + items[X["item"]])
    expected = np.hypot(*(stats.sem(items[kind::2]) for kind in (0, 1)))
    assert np.median(model.coef_function("kind")["sd"] / expected) == pytest.approx(1, abs=0.3)
    assert np.corrcoef(model.group_effects("item")["mean"], items.ravel())[0, 1] > 0.8


def test_group_is_a_random_intercept():
    model, X, y = fitted("fosr_grouped")
    spelt = clone(model).set_params(group=None, terms=[Random("site")]).fit(X, y)
    assert_array_equal(spelt.predict(X), model.predict(X))
    assert_array_equal(draws(spelt)[0]["site_score"], draws(model)[0]["group_score"])


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_discrete_curves_take_random_slopes(family):
    X, eta, truth = trials(20, 16, slope_sd=1.5)
    model = BayesianFoSR(family=family, terms=SLOPES, **SHORT).fit(X, y := outcome(family, eta / 2))
    assert holds(model.coef_function(level=0.99), truth.beta / 2)
    slopes = model.group_effects().query("effect == 'reward'")
    assert covered(slopes, truth.slopes.ravel() / 2) > 0.85
    assert model.score(X, y) > model.score(X.assign(id=-1), y) + 0.03
    new = X[:1].assign(id=-1, reward=1)
    assert model.predict(new).mean() == pytest.approx(y[X["reward"] == 1].mean(), rel=0.15)
    assert model.sample_predictive(new).mean() == pytest.approx(model.predict(new).mean(), rel=0.2)


def test_a_new_subjects_counts_are_sane_where_subjects_are_far_from_normal():
    rng, subject = np.random.default_rng(0), np.arange(120) // 6
    awake = np.arange(12) > rng.normal(4, 2, (20, 1))
    y = rng.poisson(30 * awake[subject])
    model = BayesianFoSR(family="poisson", group=0, **SHORT).fit(subject[:, None], y)
    assert_allclose(model.predict([[-1]])[0], y.mean(axis=0), rtol=1, atol=5)


def test_the_negative_binomial_learns_its_dispersion():
    rng, x = np.random.default_rng(0), np.arange(160)[:, None] % 2
    y = outcome("negative_binomial", 2 + x * np.linspace(0, 1, 40) + walks(160, 40, rng) / 3)
    model = BayesianFoSR(family="negative_binomial", k=8, **SHORT).fit(x[:120], y[:120])
    assert model.summary().loc["phi", "mean"] == pytest.approx(3, rel=0.12)
    lower, upper = np.moveaxis(model.predict_interval(x[120:], 0.9), 2, 0)
    assert 0.88 < np.mean((lower <= y[120:]) & (y[120:] <= upper)) < 0.96


def test_a_count_curves_log_likelihood_integrates_over_a_new_group():
    model, X, y = fitted("fosr_counts")
    variation, rng = model._fitted.draws.variations[0], np.random.default_rng(0)
    variables, functions = draws(model)
    age = (X["age"] - X["age"].mean()) / X["age"].std(ddof=0)
    errors = model.log_likelihood(X[:10].assign(site="new"), y[:10])[7]
    for row in range(10):
        own, slope = (covariance_of(level, 7) for level in variation.groups)
        covariance = covariance_of(variation.residual, 7) + own + age[row] ** 2 * slope
        eta = functions["intercept"][7] + X["age"][row] * functions["age"][7]
        eta = eta + (X["sex"][row] == "m") * functions["sex_m"][7]
        eta = rng.multivariate_normal(eta, covariance, 20_000)
        phi = variables["phi"][7]
        terms = stats.nbinom.logpmf(y[row], phi, phi / (phi + np.exp(eta))).sum(axis=1)
        errors[row] -= special.logsumexp(terms, b=1 / len(terms))
    assert np.abs(errors).mean() < 0.15


# Weights


@pytest.mark.filterwarnings("ignore:The effect of", "ignore:response_k=4")
@pytest.mark.parametrize("name", ["fosr_mixed", "fosr_counts", "fofr", "fofr_terms"])
def test_weights_are_repeats(name):
    (estimator, X, y), weights = example(name), np.arange(60) % 3 * 2
    estimator.set_params(chains=1, draws=600)
    repeated = clone(estimator).fit(X.loc[X.index.repeat(weights)], y.repeat(weights, axis=0))
    estimator.fit(X, y, weights)
    for function in draws(estimator)[1]:
        ours, theirs = (model.coef_function(function) for model in (estimator, repeated))
        assert (abs(ours["mean"] - theirs["mean"]) <= 0.3 * theirs["sd"]).all()
        assert_allclose(ours["sd"], theirs["sd"], rtol=0.25)


# Terms of scalars


def test_a_term_from_outside_the_package_is_a_column_made_by_hand():
    estimator, X, y = example("fosr")
    by_hand = X.assign(**{"age>50": np.maximum(X["age"] - 50, 0)})
    model = clone(estimator).set_params(terms=[Hinge("age", 50)]).fit(X, y)
    pd.testing.assert_frame_equal(
        model.coef_function("age>50"), estimator.fit(by_hand, y).coef_function("age>50")
    )


def test_a_smooth_and_an_interaction_are_recovered():
    X, rng = table(200)[0][["age", "sex"]], np.random.default_rng(0)
    X = X.assign(dose=rng.normal(size=200))
    bend, product = np.sin(X["age"] / 8), X["dose"] * (X["sex"] == "m")
    y = np.outer(bend, 1 + T) + np.outer(product, T) + walks(200, 12, rng) / 2
    model = BayesianFoSR(terms=[Interaction("dose", "sex"), Smooth("age")], **SHORT).fit(X, y)
    surface = model.coef_function("age")
    truth = (np.sin(surface["s"] / 8) - bend.mean()) * (1 + surface["t"])
    assert covered(surface, truth) > 0.85
    assert np.sqrt(np.mean((surface["mean"] - truth) ** 2)) < 0.15
    assert holds(model.coef_function("dose:sex_m", level=0.99), T)
    rows = X[:2].assign(age=[40, 60], sex="f", dose=0)
    at_ages = model.coef_function("age", ([40, 60], T))["mean"].to_numpy().reshape(2, -1)
    assert_allclose(np.diff(model.predict(rows), axis=0), np.diff(at_ages, axis=0))


def test_a_surface_differs_by_category():
    X, rng = table(200)[0], np.random.default_rng(1)
    area = integrate.trapezoid(X.filter(like="w_"), T) * (X["sex"] == "m")
    model = BayesianFoFR(curves="w_", k=4, response_k=4, terms=[Interaction("w", "sex")], **SHORT)
    model.fit(X, np.outer(area, 3 * T) + rng.normal(0, 0.3, (200, 12)))
    men, women = (model.coef_function(f"w|sex={sex}", level=0.99) for sex in "mf")
    assert holds(men, 3 * men["t"])
    assert holds(women, 0)
    assert not holds(men, 0)


# Pointwise terms


def window_integrals(W, beta, lag):
    """The plain statement of a historical term, on the grid T."""
    windows = ((t - lag - 1e-9 <= T) & (t >= T) for t in T)
    parts = (integrate.trapezoid(W[:, s] * beta[s, j], T[s]) for j, s in enumerate(windows))
    return np.column_stack([*parts])


@pytest.fixture(scope="module", params=[None, 4 / 11])
def historical(request):
    rng, lag = np.random.default_rng(0), request.param
    W, age = walks(150, 12, rng) + rng.normal(1, 0.5, (150, 12)), T - T[:, None]
    beta = 4 * np.exp(-2 * age) * (age >= 0) * (age <= (lag or 1) + 1e-9)
    y = window_integrals(W, beta, lag or 1) + walks(150, 12, rng) / 4
    return BayesianFoFR(terms=[Historical("curve", lag)], **SHORT).fit(W, y), W, beta, lag or 1


def test_a_historical_effect_is_recovered_and_is_its_plain_statement(historical):
    model, W, beta, lag = historical
    surface, inside = model.coef_function(), beta.ravel() > 0
    assert covered(surface[inside], beta.ravel()[inside]) > 0.9
    assert np.mean((surface["mean"] - beta.ravel()) ** 2) < 0.05 * np.mean(beta**2)
    assert not surface[~inside].drop(columns=["s", "t"]).any(axis=None)
    effect = window_integrals(W - W.mean(axis=0), surface["mean"].to_numpy().reshape(12, 12), lag)
    assert_allclose(model.predict(W), model.coef_function("intercept")["mean"].to_numpy() + effect)


def test_a_historical_window_effect_leaves_out_the_future(historical):
    model, fine = historical[0], (np.arange(150) + 0.5) / 150
    surface = model.coef_draws(grid=(fine * 0.499, fine)).mean()
    assert model.window_effect(0, 0.499)["mean"] == pytest.approx(0.499 * surface, rel=0.01)
    assert not model.window_effect((0.6, 0), (1, 0.5)).any()
    assert model.report().evidence.loc["curve", "p_zero"] < 0.01


def test_a_historical_prediction_ignores_the_future(historical):
    model, W, _, _ = historical
    changed, grid = W[:3] + 100 * (T > 0.5), [0.2, T[5], T[6] - 1e-6, T[6]]
    assert_array_equal(model.predict(changed)[:, :6], model.predict(W[:3])[:, :6])
    before, after = (model.mean_bands(rows[:1], grid=grid)["upper"] for rows in (W, changed))
    assert (before == after).tolist() == [True, True, True, False]


def test_a_concurrent_effect_is_recovered_and_is_its_plain_statement():
    rng, t = np.random.default_rng(0), np.linspace(3, 0, 30)
    W = 5 + walks(80, 30, rng) + rng.normal(0, 0.3, (80, 30))
    y = W * np.sin(2 * t) + walks(80, 30, rng) + rng.normal(0, 0.1, (80, 30))
    y[1:][rng.random((79, 30)) < 0.1] = np.nan
    model = BayesianFoFR(terms=[Concurrent("curve")], grid=t, response_grid=t, response_k=12)
    found = model.set_params(**SHORT).fit(W, y).coef_function(level=0.99)
    assert holds(found, np.sin(2 * t))
    assert found["sd"].mean() < 0.08
    variables, functions = draws(model)
    means = functions["intercept"] + (W[0] - W.mean(axis=0)) * functions["curve"]
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(W)[0], means.mean(axis=0))
    sigma, residual = variables["sigma"], model._fitted.draws.variations[0].residual
    covariance = covariance_of(residual, 7, sigma[7], sigma[7] ** 2 / np.mean(sigma**2))
    expected = stats.multivariate_normal.logpdf(y[0], means[7], covariance)
    assert model.log_likelihood(W[:1], y[:1])[7, 0] == pytest.approx(expected)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_concurrent_band_is_wide_only_where_the_predictor_is_constant():
    rng = np.random.default_rng(0)
    W = rng.normal(size=(100, 12)) * (T > 0.4)
    model = BayesianFoFR(terms=[Concurrent("curve")], **SHORT)
    found = model.fit(W, W * (1 + T) + walks(100, 12, rng)).coef_function(level=0.99)
    assert holds(found, 1 + T)
    assert found["sd"][T > 0.4].max() < 0.1 < found["sd"][0]


def test_counts_take_a_concurrent_effect():
    W = np.random.default_rng(0).normal(size=(80, 12))
    model = BayesianFoFR(family="poisson", terms=[Concurrent("curve")], response_k=6, **SHORT)
    model.fit(W, y := outcome("poisson", 1 + W * T))
    assert holds(model.coef_function(level=0.99), T)
    best = plain.log_density("poisson", y, 1 + W * T, {}).sum(axis=1).mean()
    assert model.log_likelihood(W, y).mean() == pytest.approx(best, abs=0.5)


# Bad input


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": [Random("one")]}, "'one' has only one label"),
        ({"terms": [Random("site"), Random("copy")]}, "'site' and 'copy' make the same groups"),
        ({"terms": [Concurrent("w")]}, "on the grid of y, but it has 12 points.*y has 9"),
        ({"terms": [Concurrent("age")]}, "needs a curve's name, and those are 'w'"),
        ({"terms": [Concurrent("w"), Historical("w")]}, "Two terms of the model are named 'w'"),
        ({"terms": [Historical("w", lag=0)]}, "must be a positive number"),
        ({"terms": [Historical("w", lag=0.01)]}, "No window of .* holds two points"),
        ({"terms": [Historical("w")], "grid": 5 * T}, "Pass response_grid="),
        ({"terms": [Historical("w")], "prior": "paper"}, "has no terms but a random intercept"),
        ({"terms": [Smooth("age")], "prior": "paper"}, "has no terms but a random intercept"),
        ({"terms": [Random("site", ["age"])], "prior": "paper"}, "has no random slopes"),
        ({"family": "poisson", "prior": "paper"}, "for binary or count curves"),
        ({"sample_weight": 2, "prior": "paper"}, "has no sample_weight"),
        ({"sample_weight": 1 / 60}, "must add up to at least 2"),
    ],
)
def test_what_cannot_be_fitted_is_refused_before_sampling(no_sampling, options, message):
    estimator, X, y = example("fofr")
    extra = {"one": 1, "site": np.arange(60) % 5, "copy": np.arange(60) % 5 + 10}
    X = X.assign(**{name: values for name, values in extra.items() if repr(name) in str(options)})
    parameters = {name: value for name, value in options.items() if name != "sample_weight"}
    with pytest.raises(ValueError, match=message):
        estimator.set_params(**parameters).fit(X, y.round().clip(0), options.get("sample_weight"))


def test_large_crossed_factors_are_refused(no_sampling):
    X = np.random.default_rng(0).integers(450, size=(3000, 2))
    with pytest.raises(ValueError, match="crossed factors, apart from the largest, have 4"):
        BayesianFoSR(terms=[Random(0), Random(1)]).fit(X, walks(3000, 12, np.random.default_rng(1)))


def test_weights_and_pointwise_terms_are_not_exported_as_if_absent(tmp_path):
    estimator, X, y = example("fosr")
    with pytest.raises(NotImplementedError, match="sample_weight"):
        estimator.fit(X, y, 2).export_stan(tmp_path)
    model = BayesianFoFR(terms=[Concurrent("curve")], **SHORT)
    with pytest.raises(NotImplementedError, match="the curve 'curve'"):
        model.fit(walks(60, 9, np.random.default_rng(0)), y).export_stan(tmp_path)


def test_other_estimators_refuse_pointwise_terms(no_sampling):
    X, eta = table()
    with pytest.raises(ValueError, match=r"cannot take Concurrent\('w'\). Use BayesianFoFR"):
        BayesianSoFR(curves="w_", terms=[Concurrent("w")]).fit(X, eta)


def test_the_trials_rival_tests_have_their_level():
    rng, arm = np.random.default_rng(0), np.arange(8) % 2
    samples = [walks(8, 5, rng) for _ in range(200)]
    assert 0.02 < np.mean([mixed_trials._sign_flip(y, rng) for y in samples]) < 0.08
    assert 0.01 < np.mean([mixed_trials._permutation(y, arm, rng) for y in samples]) < 0.06
    assert mixed_trials._sign_flip(samples[0] + 3, rng)
    assert mixed_trials._permutation(samples[0] + 9 * arm[:, None], arm, rng)
