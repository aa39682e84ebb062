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


def score_prior(model, age, draw):
    """At one draw, the scores' means and variances for a woman of `support.table`."""
    (fpca,), (latent,) = model._fitted.formula.curve_models, model._fitted.draws.latent
    slopes = fpca.score_slopes + np.pad(latent.slopes[draw], ((0, 0), (0, len(latent.minor_ridge))))
    minor = latent.noise_sd[draw] ** 2 / latent.minor_ridge
    return [1, age, 0] @ slopes, np.append(latent.eigenvalues[draw, :4], minor)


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
    (variables, functions), fpca = draws(model), model._fitted.formula.curve_models[0]
    nodes, found = np.linspace(-8, 8, 1601)[:, None], model.log_likelihood(X[:1], y[:1])
    for draw in (0, 1234, 3999):
        p = {name: values[draw] for name, values in variables.items()}
        score_means, eigenvalues = score_prior(model, X["age"][0], draw)
        latent = plain.gaussian_curve_covariance(fpca.components(), eigenvalues, 0)
        gain = np.linalg.solve(latent[:2, :2] + p["noise_sd"] ** 2 * np.eye(2), latent[:2]).T
        effect = functions["w"][draw] * np.convolve(np.full(11, 1 / 11), [0.5, 0.5])
        mean = fpca.mean() + fpca.components() @ score_means
        mean += gain @ (X.iloc[0, :2].to_numpy(float) - mean[:2])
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
    fpca = model._fitted.formula.curve_models[0]
    expected = [1, rows["age"][2], 1] @ (fpca.score_slopes + model._fitted.draws.latent[0].slopes)
    assert_allclose(empty["mean"], expected.mean(axis=0), atol=1e-12)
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
    model = JointFPCARegressor(**QUICK).fit(curves, rng.normal(size=200))
    assert model._fitted.formula.curve_models[0].components.eigenvalues[0] < 1e-4
    assert (model.coef_function()["sd"] < 100).all()


@short_chains
@pytest.mark.parametrize("share_missing", [0, 0.05])
def test_small_components_far_above_the_noise_are_kept(share_missing):
    tecator, rng = datasets.load_tecator(), np.random.default_rng(0)
    X, y = np.array(tecator.data), np.asarray(tecator.target)
    X[::10] = with_gaps(X[::10], share_missing, rng)
    model = JointFPCARegressor(**QUICK)
    assert model.fit(X[:172], y[:172]).score(X[172:], y[172:]) > 0.93
    assert model.set_params(pve=0.99).fit(X[:172], y[:172]).score(X[172:], y[172:]) < 0.5


@short_chains
def test_a_covariate_gets_none_of_a_noisy_curves_effect_and_an_honest_interval():
    t, errors = np.linspace(0, 1, 7), []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        level, slope = rng.normal(size=(2, 400, 1))
        z = 0.6 * level + 0.4 * slope + 0.7 * rng.normal(size=(400, 1))
        X = np.hstack([rng.normal(level + 3 * slope * (t - 0.5), 2), z])
        model = JointFPCARegressor(curves=slice(0, 7), k=4, **QUICK)
        found = model.fit(X, rng.normal(level[:, 0], 0.5)).summary().loc["x7"]
        errors.append((found["mean"], found["sd"]))
    bias, sd = np.transpose(errors)
    assert abs(bias.mean()) < 0.08  # it is about 0.3 if the scores ignore z
    assert 0.6 < np.sqrt(np.mean((bias / sd) ** 2)) < 1.4


@short_chains
def test_scores_are_conditional_on_the_covariates_and_include_the_minor_ones():
    X, eta = table(200)
    X.iloc[:, :12] += np.outer(X["age"] / 30, np.linspace(0, 1, 12))
    X.iloc[0, 3:12] = np.nan
    model = JointFPCARegressor(curves="w_", n_components=7, **QUICK).set_params(draws=500)
    (fpca,) = model.fit(X, outcome("gaussian", eta))._fitted.formula.curve_models
    functions, means, variances = fpca.components(), [], []
    for draw, noise_sd in enumerate(draws(model)[0]["noise_sd"]):
        mean, eigenvalues = score_prior(model, X["age"][0], draw)
        prior = np.diag(eigenvalues)
        seen = functions[:3] @ prior
        gain = np.linalg.solve(seen @ functions[:3].T + noise_sd**2 * np.eye(3), seen).T
        residual = X.iloc[0, :3].to_numpy(float) - fpca.mean()[:3] - functions[:3] @ mean
        means.append(mean + gain @ residual)
        variances.append(np.diag(prior - gain @ seen))
    found = model.curve_scores(X[:1])
    assert_allclose(found["mean"], np.mean(means, axis=0), atol=1e-8)
    assert_allclose(found["sd"] ** 2, np.mean(variances, axis=0) + np.var(means, axis=0), rtol=0.15)
