import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sksurv import metrics
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

from benchmarks import predictor_trials
from sklearn_fda_bayes import BayesianFunctionalCox, survival_outcome
from sklearn_fda_bayes._data.table import as_table
from sklearn_fda_bayes._families.concordance import concordance
from sklearn_fda_bayes._families.cox import Cox

from .support import QUICK, assert_clean, draws, example, fitted, outcome, short_chains, table

EFFECTS = np.array([1, -0.5])
CLOCK = np.linspace(0, 40, 40001)
TIME_AT = {
    "late": lambda cumulative: 5 + 2 * cumulative,
    "bathtub": lambda cumulative: np.interp(
        cumulative, 0.3 * np.sqrt(CLOCK) + (CLOCK / 8) ** 6, CLOCK
    ),
    "steep": lambda cumulative: 9 * cumulative ** (1 / 8),
    "weibull": lambda cumulative: 5 * cumulative ** (1 / 2),
}


def simulate(hazard, n=500):
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((n, 2))
    return Z, TIME_AT[hazard](rng.exponential(np.exp(-Z @ EFFECTS))), rng


def scalar_fit(Z, y, **options):
    return BayesianFunctionalCox(curves={}, random_state=0, **options).fit(Z, y)


def effects(model):
    return model.summary().loc[["x0", "x1"]]


@pytest.mark.parametrize("hazard", ["late", "bathtub", "steep"])
def test_awkward_hazards_agree_with_partial_likelihood_in_any_unit(hazard):
    Z, time, rng = simulate(hazard)
    end = np.minimum(rng.uniform(0, 30, len(Z)), 10)
    partial = (
        CoxPHSurvivalAnalysis().fit(Z, survival_outcome(np.minimum(time, end), time <= end)).coef_
    )
    fits = [
        scalar_fit(Z, survival_outcome(unit * np.minimum(time, end), time <= end))
        for unit in (1, 365.25)
    ]
    assert_clean(fits[0])
    years, days = map(effects, fits)
    assert (np.abs(years["mean"] - partial) < 0.5 * years["sd"]).all()
    assert (np.abs(years["mean"] - days["mean"]) < 0.1 * years["sd"]).all()


@pytest.mark.parametrize("kind", ["truncated", "interval", "current status"])
def test_truncation_and_interval_censoring_recover_the_truth(kind):
    Z, time, rng = simulate("weibull", 1200)
    visit = rng.uniform(0, 8, len(Z))
    if kind == "truncated":
        entry = np.maximum(visit - 2, 0)
        Z, y = (
            Z[time > entry],
            survival_outcome(
                time[time > entry], np.ones((time > entry).sum()), entry[time > entry]
            ),
        )
    elif kind == "interval":
        upper = visit + 2 * np.ceil((time - visit) / 2)
        y = survival_outcome(upper, np.ones(len(Z)), lower=np.maximum(upper - 2, 0))
    else:
        y = survival_outcome(visit, time <= visit, lower=np.where(time <= visit, 0, np.nan))
    model = scalar_fit(Z, y)
    assert_clean(model)
    assert (np.abs(effects(model)["mean"] - EFFECTS) < 3 * effects(model)["sd"]).all()
    times = np.array([2.0, 4, 6])
    band = model.survival_bands([[0, 0]], times=times, level=0.999)
    assert (
        (band["lower"] < np.exp(-((times / 5) ** 2)))
        & (np.exp(-((times / 5) ** 2)) < band["upper"])
    ).all()


def test_strata_have_their_own_baselines():
    Z, time, _ = simulate("weibull")
    fast = np.arange(500) % 2
    model = scalar_fit(
        np.column_stack([Z, fast]),
        survival_outcome(np.where(fast, time**2 / 20, time), np.ones(500)),
        strata=2,
    )
    assert_clean(model)
    assert (np.abs(effects(model)["mean"] - EFFECTS) < 3 * effects(model)["sd"]).all()
    medians = model.median_survival_time([[0, 0, 0], [0, 0, 1]])["median"]
    assert_allclose(medians, [5 * np.log(2) ** 0.5, 1.25 * np.log(2)], rtol=0.15)
    assert set(model.baseline_hazard()["stratum"]) == {0, 1}


def test_shared_frailty_is_recovered():
    Z, _, rng = simulate("weibull", 400)
    eta = Z @ EFFECTS + rng.normal(0, 0.8, 80).repeat(5)
    model = scalar_fit(np.column_stack([Z, np.arange(400) // 5]), outcome("cox", eta), group=2)
    assert_clean(model)
    found = model.summary().loc[["x0", "x1", "group_sd"]]
    assert (np.abs(found["mean"] - [*EFFECTS, 0.8]) < 3 * found["sd"]).all()


def test_weights_are_repeated_rows():
    Z, time, _ = simulate("weibull", 120)
    y, weights = survival_outcome(np.minimum(time, 6), time < 6), np.arange(120) % 3
    weighted = BayesianFunctionalCox(curves={}, random_state=0).fit(Z, y, weights).summary()
    repeated = scalar_fit(Z.repeat(weights, axis=0), y.repeat(weights)).summary()
    assert (np.abs(weighted["mean"] - repeated["mean"]) < 0.12 * weighted["sd"]).all()


@pytest.mark.parametrize(
    "kind", ["ties censored", "ties events", "zeros", "no censoring", "97% censoring"]
)
def test_edge_cases_fit(kind):
    X, eta = table(103)
    time = np.random.default_rng(0).exponential(np.exp(-eta))
    tied = np.append([1, 2, 3], np.full(100, 5))
    y = {
        "ties censored": (tied, tied < 5),
        "ties events": (tied, np.ones(103)),
        "zeros": (np.where(np.arange(103) < 10, 0, time), np.arange(103) % 3 > 0),
        "no censoring": (time, np.ones(103)),
        "97% censoring": (time, np.arange(103) < 3),
    }[kind]
    model = BayesianFunctionalCox(curves="w_", random_state=0).fit(X, survival_outcome(*y))
    assert model.diagnostics_["max_r_hat"] < 1.02
    assert np.isfinite(model.log_likelihood(X, survival_outcome(*y))).all()
    assert np.isfinite(model.predict_survival_function(X[:3], return_array=True)).all()


@pytest.mark.usefixtures("no_sampling")
@pytest.mark.parametrize(
    ("make_y", "message"),
    [
        (lambda t, e: survival_outcome(np.append(-1, t[1:]), e), "time is negative in rows 0"),
        (
            lambda t, e: survival_outcome(np.append(t[1:], np.nan), e),
            "time is missing or infinite in rows 59",
        ),
        (
            lambda t, e: survival_outcome(t, e, t + (np.arange(60) == 4)),
            "entry is after time in rows 4",
        ),
        (lambda t, e: survival_outcome(t, 0 * e), "no events"),
        (lambda t, e: survival_outcome(t, 1 + e), "event is not boolean"),
        (lambda t, e: survival_outcome(t, e, lower=t / 2), "lower is set without an event"),
        (lambda t, e: survival_outcome(t, e[1:]), "differ in length"),
        (lambda t, e: survival_outcome(0 * t, e), "no follow-up"),
        (lambda t, e: pd.DataFrame({"a": 1 * (t > 1), "b": 1 * e}), "ambiguous"),
        (lambda t, e: pd.DataFrame({"a": t, "b": 1 + e}), "ambiguous"),
        (lambda t, e: t, "survival_outcome"),
    ],
)
def test_bad_outcomes_are_refused(make_y, message):
    X, eta = table()
    y = outcome("cox", eta)
    with pytest.raises(ValueError, match=message):
        BayesianFunctionalCox(curves="w_").fit(X, make_y(y["time"], y["event"]))


@short_chains
def test_every_form_of_y_gives_the_same_fit():
    model, X, y = fitted("cox")
    for form in (
        Surv.from_arrays(y["event"], y["time"], "died", "months"),
        pd.DataFrame({"months": y["time"], "died": y["event"]}),
        pd.DataFrame({"died": 1 * y["event"], "months": y["time"]}),
    ):
        assert clone(model).fit(X, form).summary().equals(model.summary())


@pytest.mark.parametrize("name", ["cox", "joint_cox"])
def test_survival_predictions_agree_with_one_another(name):
    model, X, y = fitted(name)
    X, times = X[:4], np.linspace(0, 1, 2001)
    survival = model.predict_survival_function(X, times=times)
    functions = model.predict_survival_function(X)
    assert_allclose([function(times) for function in functions], survival)
    assert_allclose(functions[0].x, np.unique(y["time"]))
    assert isinstance(functions[0](0.5), float)
    assert_allclose(model.survival_bands(X, times=times)["mean"], survival.ravel())
    assert_allclose(
        model.restricted_mean_survival_time(X, horizon=1)["mean"],
        integrate.trapezoid(survival, times),
        rtol=1e-4,
    )
    cumulative = model.cumulative_hazard_bands(X, times=[0.5])
    assert_allclose(
        model.predict_cumulative_hazard_function(X, times=[0.5])[:, 0], cumulative["mean"]
    )
    assert_allclose(
        np.exp(-cumulative["lower"]), model.survival_bands(X, times=[0.5])["upper"], atol=1e-3
    )
    with pytest.warns(UserWarning, match="past the last follow-up"):
        drawn = np.vstack([model.sample_predictive(X, random_state=seed) for seed in range(20)])
    assert_allclose((drawn > 0.5).mean(axis=0), survival[:, 1000], atol=0.035)
    riskiest = X.iloc[[model.predict(X).argmax()]]
    median = model.median_survival_time(riskiest, level=0.5)["median"].item()
    assert model.survival_bands(riskiest, times=[median], level=1e-6)[
        "lower"
    ].item() == pytest.approx(0.5, abs=0.01)


@short_chains
def test_the_baseline_is_the_average_subjects_and_stays_constant_past_follow_up():
    Z, time, _ = simulate("weibull", 100)
    model = BayesianFunctionalCox(curves={}, **QUICK).fit(
        Z + 50, survival_outcome(time, np.ones(100))
    )
    average = Z.mean(axis=0, keepdims=True) + 50
    assert_allclose(
        model.predict(Z + 50),
        (Z - Z.mean(axis=0)) @ draws(model)[0]["gamma"].mean(axis=0),
        atol=1e-9,
    )
    assert_allclose(
        model.baseline_hazard(times=[3], cumulative=True)["mean"],
        model.predict_cumulative_hazard_function(average, times=[3])[0],
    )
    assert model.predict_survival_function(average, return_array=True).shape == (
        1,
        len(model.unique_times_),
    )
    last = model.baseline_hazard(times=[time.max()])["mean"].item()
    with pytest.warns(UserWarning, match="held constant"):
        later = model.predict_cumulative_hazard_function(average, times=time.max() + np.arange(3))
    assert_allclose(np.diff(later), last)


def c_index(y, risk, weights):
    return concordance(Cox(5, None).read(y, as_table(risk[:, None])), risk, weights)


@given(seed=st.integers(0, 1000), n=st.integers(12, 60))
def test_concordance_equals_scikit_survivals(seed, n):
    rng = np.random.default_rng(seed)
    y = survival_outcome(
        np.append(0, rng.integers(0, 8, n - 1)), np.append(True, rng.random(n - 1) < 0.6)
    )
    risk = rng.integers(0, 9, n).astype(float)
    assert c_index(y, risk, np.ones(n)) == pytest.approx(
        metrics.concordance_index_censored(y["event"], y["time"], risk)[0]
    )


@given(seed=st.integers(0, 1000))
def test_concordance_with_entry_and_weights_counts_pairs_at_risk(seed):
    rng = np.random.default_rng(seed)
    entry, event, risk, weights = (
        rng.integers(0, 4, 40),
        rng.random(40) < 0.7,
        rng.random(40),
        rng.random(40),
    )
    time = entry + rng.integers(1, 6, 40)
    pairs = [
        (i, j)
        for i, j in itertools.permutations(range(40), 2)
        if event[i] and entry[j] < time[i] and (time[j], not event[j]) > (time[i], False)
    ]
    expected = np.average(
        [risk[i] > risk[j] for i, j in pairs], weights=[weights[i] * weights[j] for i, j in pairs]
    )
    assert c_index(survival_outcome(time, event, entry), risk, weights) == pytest.approx(expected)


@short_chains
@pytest.mark.parametrize(
    ("wrap", "least"),
    [
        (lambda model: metrics.as_concordance_index_ipcw_scorer(model, tau=1), 0.6),
        (lambda model: metrics.as_cumulative_dynamic_auc_scorer(model, times=[0.3, 0.6]), 0.6),
        (
            lambda model: metrics.as_integrated_brier_score_scorer(model, times=[0.3, 0.6, 0.9]),
            -0.23,
        ),
    ],
)
def test_scikit_survival_scorers_in_a_search(wrap, least):
    estimator, X, y = example("cox", n=200)
    y = survival_outcome(np.minimum(y["time"], 1.5), y["event"] & (y["time"] < 1.5))
    search = GridSearchCV(
        wrap(estimator.set_params(strata=None)), {"estimator__k": [4, 6]}, cv=2, error_score="raise"
    )
    assert search.fit(X, y).best_score_ > least


@short_chains
def test_survival_curves_through_a_pipeline():
    model, X, y = fitted("cox")
    pipeline = make_pipeline(FunctionTransformer(), clone(model)).fit(X, y)
    assert pipeline.score(X, y) == model.score(X, y) > 0.6
    curves = pipeline[-1].predict_survival_function(pipeline[:-1].transform(X), times=[1])
    assert stats.spearmanr(curves[::2, 0], pipeline.predict(X)[::2]).statistic < -0.95


@short_chains
def test_tied_first_events_and_rounding_leave_the_knots_sound():
    Z, time, rng = simulate("late", 200)
    age, whole = rng.uniform(40, 80, 200), np.ceil(time)
    exact, rounded = (
        BayesianFunctionalCox(curves={}, **QUICK).fit(Z, survival_outcome(times / 10, np.ones(200)))
        for times in (whole, (age + whole) - age)
    )
    assert exact.predict_survival_function([[0, 0]], times=[0.49]).item() > 0.98
    assert_allclose(rounded._fitted.family.bases[0].knots, exact._fitted.family.bases[0].knots)


@short_chains
def test_no_covariates_give_kaplan_meier_and_an_offset_keeps_the_average_subject():
    time = simulate("weibull", 300)[1]
    y, offset = survival_outcome(time, np.ones(300)), np.full((300, 1), 5.0)
    model = BayesianFunctionalCox(curves={}, offset=0, **QUICK).fit(offset, y)
    assert_allclose(model.predict(offset), 0, atol=1e-12)
    cumulative = model.baseline_hazard(times=[np.median(time)], cumulative=True)["mean"].item()
    assert cumulative == pytest.approx(np.log(2), rel=0.1)


@short_chains
def test_warnings_for_a_stratums_own_covariate_and_for_early_entry():
    Z, time, _ = simulate("weibull", 100)
    X, y = (
        np.column_stack([Z[:, 0], Z[:, 1] > 0, Z[:, 1] > 0]),
        survival_outcome(time + 5, np.ones(100), np.full(100, 5)),
    )
    with pytest.warns(UserWarning, match="'x1' are constant or collinear"):
        model = BayesianFunctionalCox(curves={}, strata=2, **QUICK).fit(X, y)
    with pytest.warns(UserWarning, match="enter before any training subject"):
        model.log_likelihood(X[:1], survival_outcome([6], [True], [4]))


@short_chains
@pytest.mark.parametrize("hazard", ["two distant waves", "long thin tail", "a brief spike"])
def test_the_baseline_follows_an_awkward_hazard(hazard):
    found = pd.DataFrame(predictor_trials.survival_curve(hazard, [100, 101]))
    assert found["gap"].max() < 0.025


@short_chains
def test_knots_are_added_only_where_needed_and_a_small_baseline_df_is_warned_of():
    rng = np.random.default_rng(0)
    Z, events = rng.normal(size=(600, 1)), np.ones(600)
    plain, waves = (
        survival_outcome(predictor_trials.awkward_times(name, 600, rng)[0], events)
        for name in ("constant", "two distant waves")
    )
    model = BayesianFunctionalCox(curves={}, **QUICK)
    assert model.fit(Z, plain)._fitted.family.bases[0].size <= 11
    assert model.fit(Z, waves)._fitted.family.bases[0].size > 12
    with pytest.warns(UserWarning, match="10 splines cannot follow.*baseline_df='auto'"):
        assert model.set_params(baseline_df=10).fit(Z, waves)._fitted.family.bases[0].size == 10


@short_chains
@pytest.mark.parametrize("hazard", ["constant", "three waves"])
def test_coarse_times_are_warned_of_and_are_right_as_intervals(hazard):
    rng, step = np.random.default_rng(0), 2 if hazard == "constant" else 10
    exact = predictor_trials.awkward_times(hazard, 1000, rng)[0]
    visits, Z = step * np.arange(1, 7), np.empty((1000, 0))
    time, event = np.minimum(step * np.ceil(exact / step), visits[-1]), exact < visits[-1]
    model = BayesianFunctionalCox(curves={}, **QUICK)
    with pytest.warns(UserWarning, match="share the time.*lower="):
        model.fit(Z, survival_outcome(time, event))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*share the time")
        model.fit(Z, survival_outcome(np.ceil(8 * exact) / 8, np.ones(1000)))
        model.fit(Z, survival_outcome(time, event, lower=np.where(event, time - step, np.nan)))
    found = model.predict_survival_function(Z[:1], times=visits)[0]
    assert_allclose(found, (exact[:, None] > visits).mean(axis=0), atol=0.02)
