"""From a fit to its reported results: windows, contrasts, the report and the checks."""

import inspect
import pickle

import arviz as az
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from sklearn.base import clone
from sklearn.utils import estimator_html_repr

import sklearn_fda_bayes
from sklearn_fda_bayes import (
    BayesianFoSR,
    BayesianFunctionalCox,
    BayesianSoFR,
    plotting,
    survival_outcome,
)
from sklearn_fda_bayes.terms import Interaction, Random, Smooth

from .support import QUICK, draws, example, fitted, outcome, short_chains, table, walks

pytestmark = [short_chains, pytest.mark.filterwarnings("ignore:Some times lie past")]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_a_window_effect_is_what_raising_the_curve_there_does():
    rng, hours = np.random.default_rng(0), np.arange(0.125, 24, 0.25)
    X = walks(150, 96, rng)
    y = outcome("poisson", X @ np.cos(hours / 4) / 20)
    model = BayesianSoFR(family="poisson", grid=hours, basis="cc", domain=(0, 24), k=8, **QUICK)
    model.fit(X, y)
    for start, end, inside in [
        (6, "12:00", (hours > 6) & (hours < 12)),
        (22, 5, (hours > 22) | (hours < 5)),
    ]:
        raised = model.contrast(np.array([X[0] + inside, X[0]])).loc["rate ratio"]
        assert_allclose(model.window_effect(start, end, ratio=True), raised, rtol=2e-3)


@pytest.mark.parametrize(("name", "term"), [("cox", None), ("joint", "w"), ("fosr", "age")])
def test_a_window_effect_integrates_the_draws(name, term):
    model, t = fitted(name)[0], np.linspace(0.2, 0.7, 501)
    areas = integrate.simpson(model.coef_draws(term, t), x=t)
    expected = [areas.mean(), areas.std(ddof=1), *np.quantile(areas, [0.05, 0.95])]
    assert_allclose(model.window_effect(0.2, 0.7, term, 0.9), expected, rtol=1e-6)


def test_a_window_of_a_surface():
    model, s, t = fitted("fofr")[0], np.linspace(0.2, 0.7, 101), np.linspace(0, 1, 101)
    along_t = integrate.simpson(model.coef_draws("w", (s, t)).mean(axis=0), x=s, axis=0)
    assert_allclose(
        model.window_effect(0.2, 0.7, "w")["mean"], integrate.simpson(along_t, x=t), 1e-5
    )
    found = model.window_effect((0.2, 0), (0.7, 0.5), "w")["mean"]
    assert_allclose(found, integrate.simpson(along_t[:51], x=t[:51]), rtol=1e-5)


def test_bad_windows_and_ratios_are_refused():
    model, X, y = fitted("sofr")
    for window, message in [
        ((0.5, 0.2), "end after it starts"),
        ((0.5, 1.2), "outside the domain"),
        (((0, 0), (1, 1)), "must be numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.window_effect(*window)
    with pytest.raises(ValueError, match="a difference, not a ratio"):
        model.report(ratio=True)
    with pytest.warns(UserWarning, match="add up to 12 times"):
        clone(model).set_params(quadrature=np.ones(12)).fit(X, y).window_effect(0, 1)


def test_windows_in_the_wrong_units_and_areas_as_ratios_are_refused():
    X, eta = table()
    minutes = {"grid": np.arange(60, 1440, 120), "basis": "cc", "domain": (0, 1440)}
    model = BayesianSoFR(family="poisson", curves="w_", terms=[Smooth("age")], **minutes, **QUICK)
    model.fit(X, outcome("poisson", eta))
    with pytest.raises(ValueError, match="read as hours, but the grid runs to 1440"):
        model.window_effect("12:00", "20:00", "w")
    with pytest.raises(ValueError, match="fit in the domain"):
        model.window_effect(2000, 2010, "w")
    for fit, window in [(model, (50, 60)), (fitted("fosr_binary")[0], (0, 1))]:
        with pytest.raises(ValueError, match="not the log of any ratio"):
            fit.window_effect(*window, "age", ratio=True)


def test_the_evidence_finds_a_rare_category_wherever_its_rows_lie():
    X, eta = table(400)
    X["sex"] = np.where(np.arange(400) % 16 == 5, "m", "f")
    y = outcome("gaussian", eta + 1.5 * (X["sex"] == "m") * X.filter(like="w_").mean(axis=1))
    model = BayesianSoFR(curves="w_", k=5, terms=[Interaction("w", "sex")], **QUICK)
    for order in (np.arange(400), np.argsort(X["sex"])):
        assert model.fit(X.iloc[order], y[order]).report().evidence.loc["w:sex", "p_zero"] < 0.02


def test_a_new_groups_difference_in_survival_varies_as_the_known_groups_do():
    rng, site = np.random.default_rng(0), np.arange(600) % 20
    X = pd.DataFrame({"dose": rng.normal(size=600), "site": site})
    y = outcome("cox", rng.normal(0, 0.8, 20)[site] * X["dose"].to_numpy())
    model = BayesianFunctionalCox(curves={}, terms=[Random("site", ["dose"])], **QUICK).fit(X, y)
    pair = pd.DataFrame({"dose": [1, -1]})
    known = [model.contrast(pair.assign(site=j), times=[0.5])["mean"].iloc[1] for j in range(20)]
    assert model.contrast(pair, times=[0.5])["sd"].iloc[1] == pytest.approx(np.std(known), rel=0.3)


def test_a_contrast_of_classes():
    model, X, _ = fitted("classifier")
    pair = X.iloc[[0, 0]].assign(age=[60, 50])
    found = model.contrast(pair)
    assert_allclose(found.loc["difference", "mean"], -np.diff(model.predict_proba(pair)[:, 1]))
    assert_allclose(
        found.loc["odds ratio", "mean"], np.exp(10 * draws(model)[0]["gamma"][:, 0].mean())
    )
    with pytest.raises(ValueError, match="two rows, but X has 3"):
        model.contrast(X[:3])
    with pytest.raises(ValueError, match="for survival models"):
        model.contrast(pair, times=[1])


def test_a_contrast_of_survival():
    model, X, _ = fitted("cox")
    pair = X.iloc[[0, 2]]
    found = model.contrast(pair, times=[0.2, 0.5], horizon=1)["mean"]
    assert list(found.index[[0, 2, 3]]) == [
        "hazard ratio",
        "survival difference at 0.5",
        "restricted mean difference to 1",
    ]
    first, second = model.predict_survival_function(pair, times=[0.2, 0.5])
    assert_allclose(found.iloc[1:3], first - second)
    t = np.linspace(0, 1, 801)
    first, second = model.predict_survival_function(pair, times=t)
    assert_allclose(found.iloc[3], integrate.simpson(first - second, x=t), atol=1e-5)
    assert "hazard ratio" not in model.contrast(X[:2], horizon=1).index  # they differ in stratum
    with pytest.raises(ValueError, match="Pass times= or horizon="):
        model.contrast(X[:2])


@pytest.mark.parametrize("name", ["grouped", "terms", "fosr_grouped"])
def test_a_contrast_needs_no_group(name):
    model, X, _ = fitted(name)
    without = X[:2].drop(columns="site")
    pd.testing.assert_frame_equal(model.contrast(without), model.contrast(X[:2].assign(site="new")))
    assert "site" not in without


def test_survival_from_a_landmark_is_the_ratio_of_survivals():
    """Survivors of a new group have a lower frailty, and the ratio allows for that."""
    X, eta = table(200)
    site = np.arange(200) % 20
    y = outcome("cox", eta + np.random.default_rng(0).normal(0, 1.5, 20)[site])
    model = BayesianFunctionalCox(curves="w_", k=5, group="site", random_state=0, chains=1)
    rows, times = X[:2].assign(site=99), [0.1, 0.3, 0.6, 1.0]
    whole = model.fit(X.assign(site=site), y).predict_survival_function(rows, times=times)
    found = model.predict_survival_function(rows, times=times, landmark=0.3)
    assert_allclose(found, np.minimum(whole / whole[:, [1]], 1), atol=0.01)
    curves = pickle.loads(pickle.dumps(model.predict_survival_function(rows, landmark=0.3)))
    assert_allclose([curve(times) for curve in curves], found)
    assert_allclose(model.survival_bands(rows, times=times, landmark=0.3)["mean"], found.ravel())


def test_splitting_follow_up_into_start_stop_rows_leaves_the_likelihood():
    model, X, y = fitted("cox")
    cut = y["time"] / 3
    first = model.log_likelihood(X, survival_outcome(cut, np.zeros(60, dtype=bool)))
    rest = model.log_likelihood(X, survival_outcome(y["time"], y["event"], entry=cut))
    assert_allclose(first + rest, model.log_likelihood(X, y))


def test_the_report_leads_with_the_effects():
    model = fitted("classifier")[0]
    report, gamma, summary = model.report(ratio=True), draws(model)[0]["gamma"], model.summary()
    assert report.effects["reference"].to_dict() == {"age": "", "sex_m": "f"}
    ratios = np.exp(summary.loc[["age", "sex_m"], ["mean", "lower", "upper"]])
    assert_allclose(report.effects[["estimate", "lower", "upper"]], ratios)
    assert_allclose(
        report.effects["p_direction"], (gamma * np.median(gamma, axis=0) > 0).mean(axis=0)
    )
    assert list(report.parameters.index) == ["intercept", "tau", "null_tau", "smoothness"]
    assert list(report.evidence.index) == ["w", "age", "sex"]
    assert repr(report).startswith("Effects, as odds ratios, with 95% intervals")


def test_the_evidence_for_a_factor_is_that_of_the_analysis_of_means():
    """With equal groups, it refers the largest deviation from their mean to a multivariate t."""
    rng, level = np.random.default_rng(0), np.arange(90) % 3
    y = rng.normal(size=90)
    y += np.array([0.35, -0.05, -0.3])[level] - (np.bincount(level, y) / 30)[level]
    sd = np.sqrt(np.var(y - (np.bincount(level, y) / 30)[level]) * 90 / 87)
    noise = rng.normal(size=(100_000, 3)) / np.sqrt(30 * rng.chisquare(87, (100_000, 1)) / 87)
    expected = np.mean(sd * np.abs(noise - noise.mean(axis=1, keepdims=True)).max(axis=1) > 0.35)
    for labels in ("abc", "cba"):
        X = pd.DataFrame({"kind": np.array(list(labels))[level]})
        report = BayesianSoFR(curves={}, random_state=0).fit(X, y).report()
        assert report.evidence.loc["kind", "p_zero"] == pytest.approx(expected, abs=0.015)


@pytest.mark.parametrize("name", ["sofr", "joint", "terms", "fofr"])
def test_the_evidence_tells_a_real_effect_from_none(name):
    evidence = fitted(name)[0].report().evidence["p_zero"]
    assert evidence["w"] < 0.01 < evidence["sex"]


def test_the_stretches_are_where_the_band_leaves_zero():
    rng, t, x = np.random.default_rng(0), np.arange(30), np.arange(80) % 2
    effect = 2.0 * ((t >= 5) & (t <= 9)) - 2.0 * (t >= 20)
    model = BayesianFoSR(grid=t, **QUICK)
    model.fit(pd.DataFrame({"arm": np.array(["a", "b"])[x]}), rng.normal(np.outer(x, effect)))
    found = model.report().stretches.reset_index().to_numpy().tolist()
    assert found == [["arm_b", "a", 5, 9, "above"], ["arm_b", "a", 20, 29, "below"]]


def test_the_check_of_proportional_hazards_is_the_partial_likelihoods_score_test():
    rng, n = np.random.default_rng(0), 150
    X = pd.DataFrame(
        {"drifts": rng.integers(2, size=n), "steady": rng.normal(size=n), "ward": np.arange(n) % 2}
    )
    time = rng.exponential(np.exp(-X["steady"] / 2)) ** np.where(X["drifts"], 2, 0.7)
    entry, event, weights = (
        time * rng.random(n) * (rng.random(n) < 0.3),
        rng.random(n) < 0.8,
        rng.integers(1, 3, n),
    )
    time[0], entry[0], event[0] = 0, 0, True  # a death on the first day
    model = BayesianFunctionalCox(curves={}, strata="ward", **QUICK)
    found = model.fit(
        X, survival_outcome(time, event, entry=entry), weights
    ).check_proportional_hazards()

    risk, score, information = weights * np.exp(model.predict(X)), 0, 0
    for row in sorted(np.flatnonzero(event), key=time.__getitem__):
        at_risk = ((entry < time[row]) | (entry == 0)) & (time >= time[row])
        rank = (weights * event) @ (np.sign(time[row] - time) + 1)
        Z = np.kron([1, rank / 200], X[["drifts", "steady"]])
        own = risk * at_risk * (X["ward"] == X["ward"][row])
        score += weights[row] * (Z[row] - np.average(Z, axis=0, weights=own))
        information += (
            weights[row] * np.cov(Z.T, aweights=own, ddof=0) if (own > 0).sum() > 1 else 0
        )

    def statistic(columns):
        return score[columns] @ np.linalg.solve(
            information[np.ix_(columns, columns)], score[columns]
        )

    expected = [statistic([0, 1, *added]) - statistic([0, 1]) for added in ([2], [3], [2, 3])]
    assert_allclose(found["chi2"], expected, rtol=1e-6)
    assert_allclose(found["p"], stats.chi2.sf(expected, [1, 1, 2]), rtol=1e-5)
    assert found.loc["drifts", "p"] < 0.001


def test_a_latent_curve_is_checked_and_shows_its_components():
    model, X, _ = fitted("joint_cox")
    assert model.check_proportional_hazards()["df"].to_dict() == {
        "w": 1,
        "age": 1,
        "sex": 1,
        "all terms": 3,
    }
    found, scores = model.curve_components(), model.curve_scores(X[:1])["mean"].to_numpy()
    functions = found[["component_1", "component_2"]]
    assert_allclose(found["mean"] + functions @ scores, model.denoised_curves(X[:1])["mean"])
    assert_allclose(plotting.plot_components(model).lines[1].get_ydata(), functions["component_2"])


@pytest.mark.arviz
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_checks_the_posterior_predictive():
    model, X, y = fitted("sofr")
    data, is_old = model.with_posterior_predictive(), az.__version__.startswith("0.")
    assert_array_equal(
        data.posterior_predictive["y"].values.reshape(200, -1), model.sample_predictive(X)
    )
    assert not hasattr(model.posterior_, "posterior_predictive")
    pit = az.loo_pit(data, y="y") if is_old else az.loo_pit(data)["y"]
    assert stats.spearmanr(pit, y - model.predict(X)).statistic > 0.95
    (az.plot_ppc if is_old else az.plot_ppc_dist)(data)
    assert fitted("fosr")[0].with_posterior_predictive().posterior_predictive["y"].shape == (
        2,
        100,
        60,
        9,
    )


def test_plots_of_mean_curves_and_contrasts():
    model, X, _ = fitted("fosr_grouped")
    pair = X[:2].drop(columns="site").set_axis(["one", "other"])
    means = plotting.plot_mean_curves(model, pair)
    assert [text.get_text() for text in means.get_legend().get_texts()] == ["one", "other"]
    first, second = (line.get_ydata() for line in means.lines)
    assert_allclose(plotting.plot_contrast(model, pair).lines[4].get_ydata(), first - second)
    model, X, _ = fitted("cox")
    line = plotting.plot_contrast(model, X[:2]).lines[4]
    first, second = model.predict_survival_function(X[:2], times=line.get_xdata())
    assert_allclose(line.get_ydata(), first - second, atol=1e-12)


def test_panels_are_balanced_and_a_mean_curve_keeps_its_own_range():
    estimator, X, y = example("fosr")
    panels = plotting.plot_coef_panels(estimator.fit(X.assign(z=np.cos(X["age"])), y + 100))
    assert panels.shape == (2, 2)
    assert panels[0, 0].get_ylim()[0] > 90
    panels[0, 0].figure.canvas.draw()
    legend = panels[1, 1].get_legend().get_window_extent()
    assert not any(legend.overlaps(panel.get_window_extent()) for panel in panels.flat)


def test_ratios_are_plotted_per_round_step():
    model = fitted("classifier")[0]
    ax, slopes = plotting.plot_scalar_effects(model, ratio=True), model.summary()["mean"]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["age, per 20", "sex_m"]
    assert_allclose(ax.lines[-1].get_xdata(), np.exp([20 * slopes["age"], slopes["sex_m"]]))
    assert ax.get_xscale() == "log"


def test_showing_a_model_is_cheap_and_short():
    model = pickle.loads(pickle.dumps(fitted("sofr")[0]))
    assert "diagnostics_" in dir(model)
    estimator_html_repr(model)
    assert "_cache" not in vars(model)
    model = BayesianSoFR(curves={"a": [f"w{j}" for j in range(99)]}, grid=np.arange(99.0))
    assert (
        "".join(repr(model).split())
        == "BayesianSoFR(curves={'a':['w0','w1',...,'w98']},grid=[0.0,1.0,...,98.0])"
    )


class Mine(BayesianSoFR):
    pass


def test_classes_have_their_source_and_pickle_by_name():
    for name in filter(lambda name: name[0].isupper(), sklearn_fda_bayes.__all__):
        assert f"class {name}" in inspect.getsource(getattr(sklearn_fda_bayes, name))
    assert b"sklearn_fda_bayes._" not in pickle.dumps(Smooth("age"))
    assert type(pickle.loads(pickle.dumps(Mine()))) is Mine
