"""Kernel and Additive, and the distance of a new curve from the training curves."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Matern

from sklearn_fda_bayes import (
    BayesianFunctionalCox,
    BayesianSoFR,
    JointFPCARegressor,
    plotting,
)
from sklearn_fda_bayes._models.terms.working import WorkingModel
from sklearn_fda_bayes._results.distance import learn_cloud
from sklearn_fda_bayes.terms import Additive, Kernel

from .probe import Probe
from .support import QUICK, draws, fitted, outcome, short_chains, table, walks

pytestmark = [short_chains, pytest.mark.filterwarnings("ignore:.*far outside")]
SMALL = {"k": 6, **QUICK}
T = np.linspace(0, 1, 12)
TRAPEZOID = np.convolve(np.diff(T), [0.5, 0.5])


def surface(values, t):
    return 3 * np.cos(1.5 * values) * (1 + t) + values


def bent(n, seed=0):
    """Curves, and the integral of `surface` along each."""
    rng = np.random.default_rng(seed)
    curves = walks(n, 12, rng) + rng.normal(0, 0.5, (n, 1))
    eta = surface(curves, T) @ TRAPEZOID
    return curves, eta - 1


def error(model, curves, eta):
    return np.std(model.predict(curves) - eta)


@pytest.fixture(scope="module")
def kernel_fit():
    curves, eta = bent(120)
    return BayesianSoFR(terms=[Kernel()], **SMALL).fit(curves, outcome("gaussian", eta)), curves


@pytest.fixture(scope="module")
def additive_fit():
    curves, eta = bent(250)
    model = BayesianSoFR(terms=[Additive()], **SMALL | {"k": 12})
    return model.fit(curves, outcome("gaussian", eta)), curves


def test_they_print_as_typed_and_survive_saving(kernel_fit, additive_fit):
    typed = "[Kernel(), Kernel('nir'), Additive(k=5), Additive('nir', k=5)]"
    assert repr(eval(typed)) == typed
    for model, curves in (kernel_fit, additive_fit):
        assert vars(model.terms[0]) == vars(clone(model).terms[0])
        opened = pickle.loads(pickle.dumps(model))
        assert_array_equal(opened.predict_interval(3 * curves), model.predict_interval(3 * curves))
        assert b"._models" not in pickle.dumps(model)


def test_the_working_models_evidence_is_a_normal_density():
    rng = np.random.default_rng(0)
    response, precision = rng.normal(size=(2, 7)), rng.gamma(2, size=(2, 7))
    working = WorkingModel(np.arange(7), response, precision, None, None, 1.0, 1.0)
    differences = []
    for noise in (0.3, 1, 2):
        covariance = np.cov(rng.normal(size=(7, 4)))
        exact = sum(
            stats.multivariate_normal(cov=covariance + np.diag(noise**2 / w)).logpdf(z)
            for z, w in zip(response, precision, strict=True)
        )
        differences.append(exact - working._log_evidence(covariance, noise))
    assert np.ptp(differences) < 1e-8


def test_the_kernel_and_what_it_leaves_out_are_a_materns(kernel_fit):
    model, curves = kernel_fit
    formula = model._fitted.formula
    term, new = formula.shared[1], np.vstack([curves[:40], curves[:5] + 3 * np.cos(6 * T)])
    subjects = model._read(new)[1]
    integrals, features = formula.by_term(subjects.features)
    points = (integrals - term.centre) * term.metric
    directions = features * term.spread + points @ term.slopes
    exact = Matern(nu=2.5)(points)
    left = exact - directions @ directions.T
    assert np.linalg.eigvalsh(left).min() > -1e-8
    assert np.abs(left[:40, :40]).max() < 0.02
    excess = np.maximum(left.diagonal() - term.usually_left_out, 0)
    assert_allclose(subjects.left_out[1] * term.spread**2, excess, atol=1e-8)

    # A normal's log density has the second difference −1 / variance.
    densities, found = model.log_likelihood(new[[-1] * 3], [-1, 0, 1]), draws(model)[0]
    added = found["tau_curve_kernel"] ** 2 * subjects.left_out[1][-1]
    assert_allclose(-1 / np.diff(densities, 2)[:, 0], found["sigma"] ** 2 + added, rtol=1e-6)
    known = found["sigma"] ** 2, model._fitted.linear_predictor(subjects)[0][:, -1]
    variance = known[0].mean() + known[1].var() + added.mean()
    assert added.mean() > 0.3 * variance
    assert_allclose(model.sample_predictive(new[[-1] * 20]).var(), variance, rtol=0.15)


def test_both_ways_of_eliminating_the_tail_give_one_density(monkeypatch):
    (curves, eta), found = bent(60), {}
    for most in (0, 10**6):
        monkeypatch.setattr("sklearn_fda_bayes._models.samplers.collapsed._MOST_PRODUCTS", most)
        probe = Probe(monkeypatch, BayesianSoFR(terms=[Kernel()], **SMALL), curves, eta)
        found[probe.data["has_products"]] = [probe.lp(point) for point in probe.points]
    assert_allclose(found[0], found[1])


def test_beta_is_the_average_slope_beside_a_kernel(kernel_fit):
    model, curves = kernel_fit
    step = 1e-5 * np.sin(5 * T)
    change = np.mean(model.predict(curves + step) - model.predict(curves - step)) / 2
    assert_allclose(change, model.coef_function()["mean"] @ (TRAPEZOID * step), rtol=1e-4)


def test_a_kernel_learns_a_bend_and_its_intervals_hold(kernel_fit):
    model, (new, eta) = kernel_fit[0], bent(500, seed=5)
    assert error(model, new, eta) < 0.3 * eta.std()
    (lower, upper), y = model.predict_interval(new).T, outcome("gaussian", eta, seed=6)
    assert 0.9 < np.mean((lower < y) & (y < upper)) < 0.99


def test_a_kernel_does_not_depend_on_units_or_the_order_of_rows(kernel_fit):
    model, curves = kernel_fit
    y = model._fitted.y
    other = clone(model).set_params(grid=40 * T).fit(1e4 * curves[::-1] + 7, 100 * y[::-1])
    assert_allclose(other.predict(1e4 * curves + 7) / 100, model.predict(curves), atol=0.15)
    ours, theirs = (fit._fitted.formula.shared[1].landmarks for fit in (model, other))
    assert_allclose(np.linalg.norm(ours), np.linalg.norm(theirs), rtol=0.02)


@pytest.mark.parametrize("term", [Kernel(), Additive(k=5)])
def test_they_shrink_away_where_the_truth_is_linear(term):
    curves, new, weights = bent(150)[0], bent(300, seed=5)[0], 4 * T * TRAPEZOID
    y = outcome("gaussian", curves @ weights)
    linear, model = (BayesianSoFR(terms=terms, **SMALL).fit(curves, y) for terms in (None, [term]))
    ours, theirs = (np.hypot(0.5, error(fit, new, new @ weights)) for fit in (model, linear))
    assert ours < 1.03 * theirs
    band, plain = model.coef_function("curve"), linear.coef_function()
    assert (abs(band["mean"] - plain["mean"]) < 0.5 * plain["sd"]).all()
    assert (band["sd"] < 1.5 * plain["sd"]).all()


@pytest.mark.parametrize("term", [Kernel(), Additive()])
@pytest.mark.parametrize(
    "model",
    [BayesianFunctionalCox(), BayesianSoFR(family="poisson"), JointFPCARegressor(n_components=3)],
)
def test_other_outcomes_take_them(model, term):
    (curves, eta), (new, truth) = bent(150), bent(200, seed=5)
    y = outcome(model.family, eta / 2)
    model = clone(model).set_params(terms=[term], **SMALL | {"k": 4}).fit(curves, y)
    found = model._fitted.linear_predictor(model._read(new)[1])[0].mean(axis=0)
    design = np.column_stack([new, np.ones(len(new))])
    best_line = design @ np.linalg.lstsq(design, truth)[0]
    assert np.std(2 * found - truth) < 0.7 * np.std(best_line - truth)


@pytest.mark.parametrize(("family", "term"), [("categorical", Kernel()), ("ordinal", Additive())])
def test_many_classes_take_them(family, term):
    (curves, eta), (new, truth) = bent(120), bent(200, seed=5)
    cuts = np.quantile(eta, [1 / 3, 2 / 3])
    y, expected = np.digitize(outcome("gaussian", eta), cuts), np.digitize(truth, cuts)
    linear, model = (
        BayesianSoFR(family=family, terms=terms, **SMALL).fit(curves, y) for terms in (None, [term])
    )
    assert model.score(new, expected) > max(0.7, linear.score(new, expected) + 0.1)


def test_rows_of_no_weight_play_no_part():
    curves, eta = bent(60)
    y, weights = outcome("gaussian", eta), np.arange(60) % 3
    model = BayesianSoFR(terms=[Kernel(), Additive(k=4)], algorithm="laplace", **SMALL)
    kept = clone(model).fit(curves[weights > 0], y[weights > 0], weights[weights > 0])
    model.fit(np.where(weights[:, None], curves, 99), y, weights)
    assert_allclose(model.predict(curves), kept.predict(curves), atol=0.1)
    assert_allclose(model.curve_distance(curves), kept.curve_distance(curves))


def test_the_surface_is_centred_and_adds_up_to_the_prediction(additive_fit):
    model, curves = additive_fit
    along = [model.coef_function("curve_additive", (curves[:, j], T[[j]])) for j in range(12)]
    values = np.column_stack([found["mean"] for found in along])
    assert_allclose(values.mean(axis=0), 0, atol=1e-8)
    assert np.ptp(model.predict(curves) - values @ TRAPEZOID) < 1e-8
    slopes = [np.polyfit(curves[:, j], values[:, j], 1)[0] for j in range(12)]
    assert_allclose(slopes, model.coef_function("curve")["mean"], atol=1e-6)
    assert_allclose([found["has_data"].mean() for found in along], 0.95, atol=0.01)


def test_a_planted_surface_is_covered(additive_fit):
    model, curves = additive_fit
    found = model.coef_function("curve_additive").query("has_data")
    truth = surface(found["s"], found["t"]) - np.interp(found["t"], T, surface(curves, T).mean(0))
    assert np.mean((found["lower"] < truth) & (truth < found["upper"])) > 0.85
    assert np.std(found["mean"] - truth) < 0.3 * truth.std()


@pytest.mark.arviz
def test_the_surface_is_plotted_where_there_are_data(additive_fit):
    model, curves = additive_fit
    ax = plotting.plot_coef_function(model, "curve_additive")
    shown = ~ax.collections[0].get_array().mask
    spans = np.ptp(np.quantile(curves, [0.025, 0.975], axis=0), axis=0)
    assert_allclose(shown.mean(axis=0), spans / np.ptp(ax.get_ylim()), atol=0.05)
    assert model.posterior_.posterior["f_curve_additive"].shape == (2, 100, 60, 12)
    assert model.report().evidence.loc["curve_additive", "p_zero"] < 0.01


def test_the_plain_programs_refuse_them(kernel_fit, additive_fit, tmp_path):
    for model, _ in (kernel_fit, additive_fit):
        with pytest.raises(NotImplementedError, match=r"does not cover (Kernel|Additive)\(\)"):
            model.export_stan(tmp_path)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (BayesianSoFR(terms=[Kernel("age")]), r"Kernel\('age'\).*the curves are named 'w'"),
        (BayesianSoFR(terms=[Additive("w", k=2)]), "k must be an integer of at least 3"),
        (BayesianSoFR(terms=[Additive("w")]), "needs 8 distinct values, but 'w' has 2"),
        (BayesianSoFR(terms=[Kernel("w"), Kernel()]), "Two terms of the model are named"),
    ],
)
def test_bad_terms_are_refused_before_sampling(no_sampling, model, message):
    X, eta = table()
    curves = X.filter(like="w_")
    X[curves.columns] = 1.0 * (curves > 0)
    with pytest.raises(ValueError, match=message):
        model.set_params(curves="w_").fit(X, eta)


# The distance of a new curve


@pytest.mark.parametrize(("n", "width"), [(30, 40), (100, 40), (1000, 5)])
def test_nine_in_ten_new_curves_are_below_one_and_few_are_far(n, width):
    rng, shares = np.random.default_rng(0), []
    for _ in range(20):
        cloud = learn_cloud(walks(n, width, rng))
        distances = cloud.distances(walks(500, width, rng))
        shares.append([np.mean(distances < 1), np.mean(distances > cloud.limit)])
    usual, far = np.mean(shares, axis=0)
    assert 0.82 < usual < 0.93
    assert far < 0.005


@pytest.mark.parametrize("name", ["sofr", "cox", "classifier", "joint"])
def test_predict_warns_of_shifted_curves_alone(name):
    model, X, _ = fitted(name)
    shifted = X.copy()
    shifted.iloc[[3, 7], :12] += 6
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.predict(X)
        distances = model.curve_distance(shifted)
    assert_array_equal(np.flatnonzero(distances > 2), [3, 7])
    with pytest.warns(UserWarning, match="'w' is far outside the training curves in rows 3, 7:"):
        model.predict(shifted)


@pytest.mark.parametrize("name", ["sofr", "joint_cox"])
def test_a_model_from_the_first_format_warns_too(name):
    stored = pickle.loads((Path(__file__).parent / f"saved/format_1/{name}.pickle").read_bytes())
    X = pd.DataFrame(stored["X"])
    X.iloc[0, :12] += 9
    with pytest.warns(UserWarning, match="far outside the training curves in rows 0:"):
        stored["model"].predict(X)


def test_the_known_outlier_among_the_biscuits_is_far(real):
    frame = real.read("biscuit")
    X, others = frame.filter(like="x_"), frame.index != 22
    model = BayesianSoFR(**QUICK).fit(X[others], frame["y"][others])
    with pytest.warns(UserWarning, match="far outside the training curves in rows 22:"):
        model.predict_interval(X)
