"""The ordinal and categorical families, as a user meets them."""

import functools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import get_scorer
from sklearn.model_selection import cross_val_predict

from sklearn_fda_bayes import FPCA, BayesianSoFR, JointFPCARegressor, plotting
from sklearn_fda_bayes._data.table import as_table
from sklearn_fda_bayes._estimators import scalar_outcome
from sklearn_fda_bayes._families import make_family
from sklearn_fda_bayes.terms import Interaction, Random, Smooth

from .support import QUICK, draws, outcome, short_chains, table, walks, with_gaps

pytestmark = short_chains
each_family = pytest.mark.parametrize("family", ["ordinal", "categorical"])
GRADES = ["none", "mild", "bad", "worst"]  # not in sorted order
N = 160
X, ETA = table(N)
GROUPED = X.assign(id=np.arange(N) % 32)


def grades(family):
    shifts = np.random.default_rng(3).normal(0, 1.5, 32)[GROUPED["id"]]
    return pd.Series(pd.Categorical.from_codes(outcome(family, ETA + shifts), GRADES, ordered=True))


def estimator(family, **changes):
    return BayesianSoFR(**{"family": family, "curves": "w_", "k": 5} | QUICK | changes)


@functools.cache
def with_terms(family):
    terms = [Smooth("age", k=4), Interaction("w", "sex"), Random("id", slopes=["age"])]
    return estimator(family, terms=terms).fit(GROUPED, grades(family))


@each_family
@pytest.mark.parametrize("new_groups", [False, True])
def test_the_predictions_agree_with_each_other(family, new_groups):
    model, rows = with_terms(family), GROUPED[:40].assign(id=lambda X: X["id"] + 99 * new_groups)
    chances = model.predict_proba(rows)
    assert_allclose(chances.sum(axis=1), 1)
    assert_array_equal(model.predict(rows), model.classes_[chances.argmax(axis=1)])
    assert_allclose(model.decision_function(rows), np.log(chances))
    sampled = np.vstack([model.sample_predictive(rows, random_state=seed) for seed in range(20)])
    for position, label in enumerate(model.classes_):
        density = np.exp(model.log_likelihood(rows, np.full(40, label))).mean(axis=0)
        assert_allclose(density, chances[:, position], atol=0.03 if new_groups else 1e-12)
        assert_allclose((sampled == position).mean(axis=0), density, atol=0.035)
    assert_allclose(model.predict_proba(rows[5:7]), chances[5:7])
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict_proba(rows), chances)


@each_family
def test_scorers_read_the_columns_as_meant(family):
    model, y = with_terms(family), grades(family)
    assert list(model.classes_) == sorted(set(y))
    own = np.exp(model.log_likelihood(GROUPED, y)).mean(axis=0)
    assert get_scorer("neg_log_loss")(model, GROUPED, y) == pytest.approx(np.log(own).mean())
    assert get_scorer("roc_auc_ovr")(model, GROUPED, y) > 0.7
    assert model.score(GROUPED, y) == np.mean(model.predict(GROUPED) == y)


def test_a_new_group_has_the_reported_spread_between_any_two_classes():
    model = estimator("categorical", group="id").fit(GROUPED, grades("categorical"))
    row = GROUPED[:1].assign(id=99)
    variance = model._fitted.linear_predictor(model._read(row)[1])[1]
    assert_allclose(2 * variance[:, 0], draws(model)[0]["group_sd"] ** 2)


@pytest.mark.parametrize("sd", [0.3, 1, 3])
def test_the_softmax_is_integrated_over_new_groups(sd):
    family, eta = make_family("categorical"), np.array([-6.0, 1, 2])[:, None, None]
    family.classes = np.arange(3)
    nodes, weights = special.roots_hermitenorm(40)
    grid = np.reshape(np.meshgrid(nodes, nodes, nodes), (3, -1))
    mass = np.prod(np.meshgrid(weights, weights, weights), axis=0).ravel() / weights.sum() ** 3
    exact = special.softmax(eta[:, 0] + sd * grid, axis=0) @ mass
    variance = np.full((1, 3), sd**2)
    found = family.marginal_log_density(np.arange(3), np.tile(eta, 3), variance, {})
    assert_allclose(found[0], np.log(exact), atol=0.05)


@pytest.mark.parametrize("kind", [BayesianSoFR, JointFPCARegressor])
def test_an_order_that_a_wrapper_loses_is_noticed(kind):
    rows, eta = table(400)
    y = pd.Series(pd.Categorical.from_codes(outcome("ordinal", 3 * eta), GRADES, ordered=True))
    model = kind(family="ordinal", curves="w_", k=5, chains=1, draws=4, warmup=10, random_state=0)
    with pytest.warns(UserWarning, match="contradict the order of y's classes.*y.cat.codes"):
        cross_val_predict(model, rows, y, cv=2, method="predict_proba")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The data contradict")
        cross_val_predict(model, rows, y.cat.codes, cv=2, method="predict_proba")


def test_a_right_order_is_rarely_doubted():
    rng, family = np.random.default_rng(0), make_family("ordinal")
    family.read(np.arange(N) % 4, as_table(X), np.zeros(N, int))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(1000):  # an η that says nothing is the worst case, and ties must not matter
            family.warn_of_misfit(rng.integers(4, size=N), np.ones(N), rng.poisson(3, N))
    assert len(caught) <= 15


def test_an_ordered_categorical_gives_the_fit_of_its_ranks():
    y = grades("ordinal")
    named, ranked = (estimator("ordinal").fit(X, labels) for labels in (y, 10 * y.cat.codes))
    assert list(named.summary().index[:3]) == [f"intercept[y>={name}]" for name in GRADES[1:]]
    assert_array_equal(named.summary(), ranked.summary())
    assert_array_equal(named.predict_proba(X), ranked.predict_proba(X)[:, np.argsort(GRADES)])
    ends = named.classes_[named.predict_interval(X, 0.5)]
    assert_array_equal(ends, np.array(GRADES)[ranked.predict_interval(X, 0.5)])
    assert named.summary().loc["age", "lower"] > 0


def test_the_order_of_the_labels_does_not_matter():
    """A narrow prior, under which a reference class would show."""
    y = outcome("categorical", 2 * ETA)
    model = estimator("categorical", prior={"scalar_scale": 0.2, "curve_scale": 0.1}, draws=1000)
    first, second = (clone(model).fit(X, labels) for labels in (y, (y + 1) % 3))
    assert_allclose(first.predict_proba(X), second.predict_proba(X)[:, [1, 2, 0]], atol=0.02)
    one, other = first.summary().loc["age[0]"], second.summary().loc["age[1]"]
    assert_allclose(one[["mean", "sd"]], other[["mean", "sd"]], atol=0.12 * one["sd"])


@each_family
def test_two_classes_give_logistic_regression(family):
    y = outcome("bernoulli", ETA)
    found, expected = (estimator(f, draws=1000).fit(X, y) for f in (family, "bernoulli"))
    assert_allclose(found.predict_proba(X), expected.predict_proba(X), atol=0.02)
    assert found.decision_function(X).shape == (N,)


@pytest.mark.parametrize("algorithm", ["nuts", "laplace"])
def test_weighted_slopes_match_scikit_learn(algorithm):
    y, weights = outcome("categorical", ETA), np.random.default_rng(0).uniform(10, 50, N)
    scalars = X[["age", "w_9"]]
    peer = LogisticRegression(C=1e9, solver="newton-cg", tol=1e-9).fit(scalars, y, weights)
    model = estimator("categorical", curves={}, algorithm=algorithm, draws=500)
    slopes = model.fit(scalars, y, weights).summary().filter(regex="age|w_9", axis=0)
    assert (np.abs(slopes["mean"] - peer.coef_.T.ravel()) < 0.2 * slopes["sd"]).all()


def test_laplace_agrees_with_nuts_on_ordered_classes():
    exact, found = (
        estimator("ordinal", algorithm=algorithm, draws=1000).fit(X, grades("ordinal")).summary()
        for algorithm in ("nuts", "laplace")
    )
    assert (np.abs(found["mean"] - exact["mean"]) < 0.15 * exact["sd"])[:5].all()
    assert_allclose(found["sd"][:5], exact["sd"][:5], rtol=0.12)


@each_family
def test_the_expansion_has_the_derivatives_of_the_likelihood(family, monkeypatch):
    """A wrong one would cost only speed, so no test of the posterior would show it."""
    seen = []
    monkeypatch.setattr(scalar_outcome, "natural_step_size", seen.append)
    monkeypatch.setattr(BayesianSoFR, "_sample", lambda *_: None)
    estimator(family, terms=[Random("id", slopes=["age"])]).fit(GROUPED, grades(family), 1 + ETA**2)
    (model,), rng = seen, np.random.default_rng(0)
    theta, step = rng.normal(0, 0.1, (2, len(model.start))) * [[1], [1e-3]]
    scales = np.zeros(len(model.scales))
    behind, here, ahead = (model.expand(theta + sign * step, scales) for sign in (-1, 0, 1))
    rise = model.log_likelihood(theta + step, scales) - model.log_likelihood(theta - step, scales)
    assert here.gradient @ step == pytest.approx(rise / 2, rel=1e-4)
    here.point, here.gradient = step, 0 * step  # so that its pull is the curvature times the step
    assert_allclose(here.pull(), (behind.gradient - ahead.gradient) / 2, atol=1e-6)


@pytest.mark.arviz
def test_each_class_has_its_own_results():
    model = with_terms("categorical")
    posterior, summary = model.posterior_.posterior, model.summary()
    assert {"intercept[mild]", "sex_m[bad]", "tau", "id_sd", "id_age_sd"} <= set(summary.index)
    mild = posterior.sel(category="mild").mean(["chain", "draw"])
    assert_allclose(mild["beta"], model.coef_function("w[mild]")["mean"])
    assert_allclose(mild["f_age"], model.coef_function("age[mild]")["mean"])
    effects = model.group_effects().query("effect == 'age[mild]'")
    assert_allclose(mild["id_age_effect"], effects["mean"])
    # The outcome's first class, "none", rises with age, and its second falls.
    assert model.coef_function("age[none]")["mean"].iloc[-1] > 0 > mild["f_age"][-1]
    assert model.posterior_.log_likelihood["y"].shape == (2, 100, N)


@each_family
@pytest.mark.parametrize("group", [3, 99])
def test_a_contrast_is_that_of_the_probabilities(family, group):
    model, pair = with_terms(family), GROUPED[:2].assign(id=group)
    found, (first, second) = model.contrast(pair)["mean"], model.predict_proba(pair)
    differences = found[[f"difference[{label}]" for label in model.classes_]]
    assert_allclose(differences, first - second, atol=0.02)
    assert len(found.filter(like="odds ratio")) == (1 if family == "ordinal" else 3)


def test_the_report_has_a_slope_for_each_class_and_tests_whole_terms():
    report = estimator("categorical").fit(X, outcome("categorical", 2 * ETA)).report(ratio=True)
    assert report.effects.loc["sex_m[2]", "reference"] == "f"
    assert report.evidence.loc["age", "p_zero"] < 0.05 < report.evidence.loc["sex", "p_zero"]


def test_plots():
    model = estimator("categorical", group="id").fit(GROUPED, y := grades("categorical"))
    titles = [ax.get_title() for ax in plotting.plot_coef_panels(model).ravel()]
    assert titles == ["w[bad]", "w[mild]", "w[none]"]
    assert plotting.plot_scalar_effects(model).get_yticklabels()[1].get_text() == "age[mild]"
    assert len(plotting.plot_group_effects(model, effect="intercept[bad]").get_yticks()) == 0
    assert len(plotting.plot_predictive_check(model, GROUPED, y, n_replicates=3).lines) == 4
    pyplot.close("all")


def test_too_small_a_k_is_noticed_in_any_class():
    rng = np.random.default_rng(0)
    curves = walks(600, 30, rng) + rng.normal(size=(600, 30))
    y = rng.gumbel([0 * curves[:, 0], curves[:, 14] - curves[:, 15], 0 * curves[:, 0]]).argmax(0)
    with pytest.warns(UserWarning, match="k=4 is too small"):
        estimator("categorical", curves=None, k=4, draws=4).fit(curves, y)


@each_family
def test_a_class_with_no_weight_stays_and_is_unlikely(family):
    y = outcome(family, ETA)
    assert estimator(family).fit(X, y, y != 1).predict_proba(X)[:, 1].mean() < 0.04
    with pytest.raises(ValueError, match="class 1 has a weight of zero"):
        estimator(family, prior="paper").fit(X, y, y != 1)


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("bernoulli", np.arange(N) % 3, "family='categorical', or family='ordinal'"),
        ("ordinal", grades("ordinal").astype(str), r"ordered=True"),
        ("ordinal", grades("ordinal").cat.as_unordered(), r"ordered=True"),
        ("ordinal", ETA, "continuous"),
        ("ordinal", np.ones(N), "only one class"),
        ("categorical", np.ones(N), "only one class"),
        ("categorical", np.arange(N), "160 classes; the limit is 100"),
        ("categorical", grades("ordinal").shift(), "missing labels in rows 0"),
    ],
)
def test_refused_outcomes(no_sampling, family, y, message):
    with pytest.raises(ValueError, match=message):
        estimator(family).fit(X, y)


def test_what_unordered_classes_cannot_have():
    y = grades("categorical")
    with pytest.raises(ValueError, match="takes no offset"):
        estimator("categorical", offset="age").fit(X, y)
    with pytest.raises(ValueError, match="Use predict_proba"):
        with_terms("categorical").predict_interval(GROUPED)
    W = with_gaps(X.filter(like="w_"), 0.1, np.random.default_rng(0))
    with pytest.raises(ValueError, match="BayesianSoFR") as refusal:
        JointFPCARegressor(family="categorical").fit(W, y)
    names = {"FPCA": FPCA, "W": W}
    exec(str(refusal.value).split(" with ")[-1].rstrip("."), names)
    assert estimator("categorical", curves=None).fit(names["W"], y).score(names["W"], y) > 0.4
