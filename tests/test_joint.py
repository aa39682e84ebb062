import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from sklearn_fda_bayes import FPCA, BayesianSoFR, JointFPCARegressor, datasets

from . import plain_model as plain
from .support import (
    FAMILIES,
    QUICK,
    assert_clean,
    draws,
    fitted,
    outcome,
    short_chains,
    table,
    with_gaps,
)


def test_noise_attenuates_sofr_but_not_the_joint_model():
    s = datasets.make_sofr(1500, signal=20, noise_sd=10, random_state=0)
    joint, naive = (
        kind(random_state=0).fit(s.data, s.target) for kind in (JointFPCARegressor, BayesianSoFR)
    )
    assert_clean(joint)
    slopes = [
        model.coef_function()["mean"] @ s.beta / (s.beta @ s.beta) for model in (joint, naive)
    ]
    assert slopes[0] == pytest.approx(1, abs=0.15)
    assert slopes[1] < 0.65
    assert joint.summary().loc["noise_sd", "mean"] == pytest.approx(10, rel=0.02)
    sigma = joint.summary().loc["sigma"]
    assert abs(sigma["mean"] - 1.5) < 3 * sigma["sd"] < 0.3


@pytest.mark.parametrize("noise_sd", [0, 0.01])
def test_without_noise_it_agrees_with_sofr(noise_sd):
    s = datasets.make_sofr(200, signal=10, noise_sd=noise_sd, random_state=0)
    joint, plain_fit = (
        kind(random_state=0).fit(s.data, s.target) for kind in (JointFPCARegressor, BayesianSoFR)
    )
    assert_clean(joint)
    assert_allclose(joint.predict(s.data), plain_fit.predict(s.data), atol=0.03)


@pytest.mark.parametrize("family", [*FAMILIES, "cox"])
def test_every_family_integrates_over_the_scores(family):
    X, eta = table(150)
    X.iloc[:, :12] += np.random.default_rng(1).normal(0, 0.5, (150, 12))
    X.iloc[0, 2:12] = np.nan
    y = outcome(family, eta)
    model = JointFPCARegressor(family=family, curves="w_", random_state=0).fit(X, y)
    assert_clean(model)
    (variables, functions), fpca = draws(model), model._fitted.curve_models[0]
    nodes, found = np.linspace(-8, 8, 1601)[:, None], model.log_likelihood(X[:1], y[:1])
    for draw in (0, 1234, 3999):
        p = {name: values[draw] for name, values in variables.items()}
        latent = plain.gaussian_curve_covariance(fpca.components(), p["eigenvalue"], 0)
        gain = np.linalg.solve(latent[:2, :2] + p["noise_sd"] ** 2 * np.eye(2), latent[:2]).T
        effect = functions["w"][draw] * np.convolve(np.full(11, 1 / 11), [0.5, 0.5])
        mean = fpca.mean() + gain @ (X.iloc[0, :2].to_numpy(float) - fpca.mean()[:2])
        linear = (
            p["intercept"]
            + effect @ mean
            + p["gamma"][0] * X["age"][0]
            + nodes * np.sqrt(effect @ (latent - gain @ latent[:2]) @ effect)
        )
        if family == "cox":
            cox = model._fitted.family
            terms = plain.cox_log_density(
                y[:1], linear, cox.bases[0], p["baseline_weight"] / cox.mass
            )
        else:
            terms = plain.log_density(family, y[0], linear, p)
        assert found[draw, 0] == pytest.approx(
            special.logsumexp(terms + stats.norm.logpdf(nodes)) + np.log(0.01), abs=2e-3
        )


def test_fewer_points_widen_intervals_and_none_falls_back_on_the_population():
    model, X, _ = fitted("joint")
    rows = X.iloc[[1, 1, 1]].reset_index(drop=True)
    rows.iloc[1, 2:12] = rows.iloc[2, :12] = np.nan
    with pytest.warns(UserWarning, match="no observed point in rows 2"):
        curves, scores, interval = (
            model.denoised_curves(rows),
            model.curve_scores(rows),
            model.predict_interval(rows),
        )
    assert (np.diff(curves.groupby("row")["sd"].mean()) > 0).all()
    assert np.ptp(interval[0]) < np.ptp(interval[2])
    empty = scores[scores["row"] == 2]
    assert_allclose(empty["mean"], 0, atol=1e-12)
    assert_allclose(
        empty["sd"] ** 2, model.summary().filter(like="eigenvalue", axis=0)["mean"], rtol=0.3
    )


@short_chains
def test_denoised_curves_cover_the_latent_ones():
    s = datasets.make_sofr(300, noise_sd=3, n_points=30, random_state=0)
    X = with_gaps(s.data, 0.3, np.random.default_rng(0))
    bands = JointFPCARegressor(n_components=4, **QUICK).fit(X, s.target).denoised_curves(X)
    assert (
        0.9
        < np.mean((bands["lower"] < s.latent.ravel()) & (s.latent.ravel() < bands["upper"]))
        < 0.98
    )


@short_chains
def test_several_curves_have_their_own_components():
    X, eta = table()
    model = JointFPCARegressor(
        curves={"a": slice(0, 6), "b": slice(6, 12)}, k=4, n_components={"a": 1, "b": 2}, **QUICK
    ).fit(X, outcome("gaussian", eta))
    posterior = model.posterior_.posterior
    assert (posterior["eigenvalue_a"].shape[2], posterior["eigenvalue_b"].shape[2]) == (1, 2)
    assert (
        np.corrcoef(model.denoised_curves(X, name="b")["mean"], X.iloc[:, 6:12].to_numpy().ravel())[
            0, 1
        ]
        > 0.95
    )


@short_chains
def test_components_that_fit_only_noise_are_dropped_unless_asked_for():
    def count(s, **settings):
        model = JointFPCARegressor(**QUICK, **settings).fit(s.data, s.target)
        return model.curve_scores(s.data[:1]).shape[0]

    data_sets = [datasets.make_sofr(300, noise_sd=10, random_state=seed) for seed in range(5)]
    assert min(FPCA().fit(s.data).n_components_ for s in data_sets) > 5
    assert {count(s) for s in data_sets} <= {4, 5}  # the truth has four
    assert count(data_sets[0], n_components=8) == 8


@short_chains
def test_curves_of_pure_noise_leave_a_prior_of_ordinary_size():
    rng = np.random.default_rng(0)
    curves = rng.multivariate_normal([0, 0], [[1, -0.5], [-0.5, 1]], 200)  # no shared level shows
    model = JointFPCARegressor(**QUICK)
    with pytest.warns(UserWarning, match="k=10"):
        model.fit(curves, rng.normal(size=200))
    assert model._fitted.curve_models[0].components.eigenvalues[0] < 1e-4
    assert (model.coef_function()["sd"] < 100).all()
