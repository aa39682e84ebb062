"""Default fits of response curves: bands that hold, a fine enough basis, and the warnings."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks import trials
from sklearn_fda_bayes import BayesianFoFR, BayesianFoSR
from sklearn_fda_bayes._models.responses import variation

from .support import assert_clean, draws, example, fitted, short_chains, walks, with_gaps

pytestmark = short_chains
SHORT = {"chains": 1, "draws": 300, "warmup": 100, "random_state": 0}
T = np.linspace(0, 1, 50)


def smooth_curves(n, rng, t=T):
    """Curves of unit variance that vary in few directions, with a little white noise."""
    order = np.arange(12)
    sds = np.exp(-((order / 3) ** 2) / 2)
    curves = rng.normal(0, sds, (n, 12)) @ np.cos(np.pi * np.outer(order, t))
    return curves / np.sqrt((sds**2).sum() / 2) + rng.normal(0, 0.05, (n, len(t)))


def fit(x, y, **options):
    return BayesianFoSR(**SHORT | options).fit(pd.DataFrame({"x": x}), y)


def covered(table, truth):
    return np.mean((table["lower"] <= truth) & (truth <= table["upper"]))


def leaves_zero(table):
    return (table["cma_lower"] > 0) | (table["cma_upper"] < 0)


def advice(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(item.message) for item in caught if item.category is UserWarning)


@pytest.mark.parametrize("effect", [0.6 + 0 * T, 0.8 * np.cos(np.pi * T)], ids=["shift", "tilt"])
def test_an_effect_along_the_curves_own_variation_is_not_shrunk(effect):
    x, tables = np.arange(40) % 2, []
    for seed in range(20):
        y = smooth_curves(40, np.random.default_rng(seed)) + np.outer(x, effect)
        tables.append(fit(x, y).coef_function())
    assert np.mean([covered(table, effect) for table in tables]) > 0.88
    assert np.mean([table["mean"] @ effect for table in tables]) > 0.85 * effect @ effect


def test_six_curves_against_six_seldom_differ():
    fits = (fit(np.arange(12) % 2, smooth_curves(12, np.random.default_rng(s))) for s in range(60))
    assert sum(leaves_zero(model.coef_function()).any() for model in fits) <= 7


def test_auto_follows_a_transient_and_a_small_k_warns():
    rng, t, x = np.random.default_rng(0), np.linspace(0, 1, 200), np.arange(100) % 2
    spike = np.exp(-(((t - 0.4) / 0.008) ** 2) / 2)
    y = np.outer(x, spike) + 0.2 * smooth_curves(100, rng, t) + rng.normal(0, 0.1, (100, 200))
    model = BayesianFoSR(**SHORT)
    assert not advice(lambda: model.fit(x[:, None], y))
    table = model.coef_function()
    assert model.k_ > 40
    assert table["mean"].max() > 0.85
    assert not leaves_zero(table)[np.abs(t - 0.4) > 0.05].any()
    with pytest.warns(UserWarning, match="k=20 is too small.*Raise k, up to 200"):
        assert fit(x, y, k=20).k_ == 20
    with pytest.warns(UserWarning, match="response_k=20 is too small"):
        BayesianFoFR(response_k=20, k=4, **SHORT).fit(walks(100, 6, rng), y)


@pytest.mark.parametrize("share_missing", [0, 0.3])
def test_smooth_curves_need_no_more_than_the_first_basis(share_missing):
    rng = np.random.default_rng(0)
    y = with_gaps(smooth_curves(200, rng, np.linspace(0, 1, 150)), share_missing, rng)
    assert fit(rng.normal(size=200), y).k_ == 40


def test_k_is_reported():
    model, X, y = example("fofr")
    model.set_params(k="auto", response_k="auto")
    assert not advice(lambda: model.fit(X, y))
    assert (model.k_, model.response_k_) == (12, 9)
    assert model.set_params(curves={"w": "w_"}, prior="paper", response_k=3).fit(X, y).k_ == {
        "w": 10
    }
    assert fit(X["age"], np.tile(y, 3), prior="paper").k_ == 10


def unequal_groups(seed):
    x = np.repeat(["control", "patient"], [30, 6])
    return x, smooth_curves(36, np.random.default_rng(seed)) * np.where(x == "patient", 3, 1)[
        :, None
    ]


def test_unequal_variances_warn_and_variance_by_mends_them():
    x, y = unequal_groups(0)
    with pytest.warns(UserWarning, match="Pass variance_by='x'"):
        fit(x, y)
    assert not advice(lambda: fit(x, y, variance_by="x"))
    models = [fit(*unequal_groups(seed), variance_by="x") for seed in range(20)]
    assert np.mean([covered(model.coef_function(), 0) for model in models]) > 0.88
    new = pd.DataFrame({"x": ["control", "patient"]})
    widths = np.mean(
        [np.diff(model.predict_interval(new)).mean(axis=(1, 2)) for model in models], 0
    )
    assert 2.5 < widths[1] / widths[0] < 4


def test_an_arm_that_drops_out_early_is_not_taken_to_vary_less():
    x, y = np.arange(200) % 2, walks(200, 30, np.random.default_rng(0))
    y[x == 1, 10:] = np.nan
    assert "variance_by" not in advice(lambda: fit(x, y))


def test_variance_by_reaches_the_summary_and_the_log_likelihood():
    x, y = unequal_groups(1)
    model = fit(x, y, variance_by="x")
    means = model.summary()["mean"]
    assert means["sigma_patient"] / means["sigma_control"] == pytest.approx(3, rel=0.25)
    assert {"eigenvalue_control", "eigenvalue_patient"} <= set(model.posterior_.posterior)
    right, wrong = (model.log_likelihood(pd.DataFrame({"x": v}), y[30:]) for v in (x[30:], x[:6]))
    assert (right.mean(axis=0) > wrong.mean(axis=0) + 20).all()


def test_variance_by_also_splits_the_subjects_covariance():
    rng, subject = np.random.default_rng(0), np.arange(240) // 3
    x = subject % 2
    own = smooth_curves(80, rng) * (1 + 2 * x[::3, None])
    y = own[subject] + 0.3 * smooth_curves(240, rng)
    model = BayesianFoSR(k=12, group="id", variance_by="x", **SHORT)
    means = model.fit(pd.DataFrame({"x": x, "id": subject}), y).summary()["mean"]
    for label in (0, 1):
        largest = np.linalg.eigvalsh(np.cov(own[label::2].T))[-1] / 50
        assert means[f"group_eigenvalue_{label}[1]"] == pytest.approx(largest, rel=0.25)
    assert 0.6 < means["eigenvalue_1[1]"] / means["eigenvalue_0[1]"] < 1.6


def test_a_variance_that_grows_with_a_number_is_mended_by_its_thirds():
    rng = np.random.default_rng(0)
    dose = rng.uniform(1, 3, 150)
    y, model = smooth_curves(150, rng) * dose[:, None], BayesianFoSR(variance_by="x", **SHORT)
    assert "Pass variance_by='x'" in advice(lambda: fit(dose, y))
    assert not advice(lambda: model.fit(pd.DataFrame({"x": dose}), y))
    assert {"sigma_low", "sigma_middle", "sigma_high"} <= set(model.summary().index)
    widths = np.diff(model.predict_interval(pd.DataFrame({"x": [1.3, 2.7]}))).mean(axis=(1, 2))
    assert widths[1] / widths[0] == pytest.approx(2, rel=0.2)


def test_counts_whose_dispersion_differs_warn_and_variance_by_mends_their_means():
    rng, x = np.random.default_rng(0), np.arange(300) % 2
    sd = 0.2 + x[:, None]
    y = rng.poisson(np.exp(2 + sd * rng.normal(size=(300, 1)) - sd**2 / 2 + np.zeros(10)))
    assert "Pass variance_by='x'" in advice(lambda: fit(x, y, family="poisson"))
    model, X = BayesianFoSR(family="poisson", variance_by="x", **SHORT), pd.DataFrame({"x": x})
    assert not advice(lambda: model.fit(X, y))
    assert_allclose(model.predict(X[:2]).mean(axis=1), [y[::2].mean(), y[1::2].mean()], rtol=0.05)


def test_an_uncentred_interaction_is_found_with_groups():
    rng, subject = np.random.default_rng(0), np.arange(120) // 3
    X = pd.DataFrame({"arm": subject % 2, "year": 2010.0 + np.arange(120) % 3, "id": subject})
    X["both"] = X["arm"] * X["year"]
    y = np.outer(X["arm"] * (X["year"] - 2011), 2 * T) + 5e4 * T
    y += 3 * smooth_curves(40, rng)[subject] + 0.5 * smooth_curves(120, rng)
    model = BayesianFoSR(group="id", k=20, **SHORT).fit(X, y)
    table = model.coef_function("both", level=0.999)
    assert covered(table, 2 * T) == 1
    assert table["sd"].mean() < 0.15
    assert np.abs(model.predict(X) - y).mean() < 1


@pytest.mark.parametrize("n_covariates", [18, 19, 30])
def test_covariates_that_leave_no_residuals_give_wide_bands(n_covariates):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20, n_covariates))
    y = np.outer(X[:, 0], T[:8] + 1) + smooth_curves(20, rng)[:, :8]
    model = BayesianFoSR(**SHORT)
    advice(lambda: model.fit(X, y))
    assert model.score(X, y) > 0.5
    assert covered(model.coef_function("x0"), T[:8] + 1) == 1


def test_covariates_that_explain_every_group_warn():
    rng, subject = np.random.default_rng(0), np.arange(40) // 10
    y, model = smooth_curves(40, rng), BayesianFoSR(group="id", k=12, **SHORT)
    X = pd.DataFrame({"arm": np.array(list("abcd"))[subject], "id": subject})
    assert "Too few groups" in advice(lambda: model.fit(X, y))
    assert not advice(lambda: model.fit(X[["id"]], y))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance_by": "site"}, r"at least 3 curves for each label, but 'rare'"),
        ({"variance_by": "arm"}, r"variance_by='arm' matches no column"),
        ({"variance_by": "sex", "prior": "paper"}, r"Use prior='default'"),
        ({"k": "automatic"}, r"k must be"),
    ],
)
def test_bad_options_are_refused(no_sampling, options, message):
    model, X, y = example("fosr")
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(X.assign(site=["rare"] + ["usual"] * 59), y)


@pytest.mark.parametrize("slope_sd", [0, 0.7])
def test_slopes_that_differ_between_subjects_warn(slope_sd):
    rng, subject = np.random.default_rng(0), np.arange(200) // 20
    X = pd.DataFrame({"speed": rng.normal(size=200), "id": subject})
    slopes = 1 + slope_sd * smooth_curves(10, rng)[subject]
    y = smooth_curves(10, rng)[subject] + X[["speed"]].to_numpy() * slopes + smooth_curves(200, rng)
    text = advice(lambda: BayesianFoSR(group="id", k=15, **SHORT).fit(X, y))
    assert ("'speed' differs between groups" in text and "slopes" in text) == bool(slope_sd)


@pytest.mark.parametrize("room", [10**7, 1])
def test_a_subjects_curve_is_pinned_down_by_its_own_visits(monkeypatch, room):
    """With room for few scores, the other components of a subject's curve are still in its mean."""
    monkeypatch.setattr(variation, "_MOST_GROUP_SCORES", room)
    rng, subject = np.random.default_rng(0), np.arange(400) // 50
    y = 5 * walks(8, 20, rng)[subject] + rng.normal(size=(400, 20))
    model = BayesianFoSR(group=0, n_components=2, **SHORT).fit(subject[:, None], y)
    assert model._fitted.draws.group_curves[0].scores.shape[2] == (2 if room == 1 else 20)
    bands = model.mean_bands(np.arange(8)[:, None])
    assert_allclose(bands["mean"], y.reshape(8, 50, 20).mean(axis=1).ravel(), atol=0.15)
    assert room == 1 or bands["sd"].mean() == pytest.approx(50**-0.5, rel=0.15)


def test_counts_with_many_zeros_have_their_observed_mean():
    """People are awake or not, so the residuals on the log scale are far from normal."""
    rng, hours = np.random.default_rng(0), np.arange(24)
    awake = (hours > rng.normal(7, 2.5, (50, 1))) | (rng.random((50, 24)) < 0.05)
    y, X = rng.binomial(60, 0.5 * awake), np.arange(50)[:, None] % 2
    model = BayesianFoSR(family="poisson", **SHORT).fit(X, y)
    assert_allclose(model.predict(X).mean(axis=0), y.mean(axis=0), rtol=0.3, atol=3)
    assert model.mean_bands(X[:2])["upper"].max() < 120
    assert model.contrast(X[:2])[["lower", "upper"]].abs().max(axis=None) < 90


@pytest.mark.parametrize(
    "case", ["normalised", "free of noise", "one point a curve", "own grids", "huge mean"]
)
def test_awkward_curves_give_a_clean_fit(case):
    rng, x = np.random.default_rng(0), np.arange(120) % 2
    effect, t, y = np.cos(2 * np.pi * T), T, smooth_curves(120, rng)
    if case == "own grids":
        t = np.sort(rng.random(600))
        effect, y = np.cos(2 * np.pi * t), smooth_curves(120, rng, t)
        y[rng.permutation(600) % 120 != np.arange(120)[:, None]] = np.nan
    y = {
        "normalised": lambda: y - y.mean(axis=1, keepdims=True),
        "free of noise": lambda: rng.normal(size=(120, 2)) @ [1 + 0 * T, T],
        "one point a curve": lambda: np.where(np.eye(50)[rng.integers(50, size=120)], y, np.nan),
        "own grids": lambda: y,
        "huge mean": lambda: y + 1e3 * np.sin(5 * T),
    }[case]()
    model = fit(x, y + np.outer(x, effect), grid=t, chains=4, draws=1000, warmup=300)
    assert_clean(model)
    table = model.coef_function(level=0.999)
    assert ((table["cma_lower"] < effect) & (effect < table["cma_upper"])).all()
    assert table["sd"].median() < 1  # the s.d. of a single curve


def test_correlated_covariates_keep_their_own_effects():
    rng = np.random.default_rng(0)
    X = rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 200)
    bump = np.exp(-(((T - 0.5) / 0.04) ** 2) / 2)
    model = BayesianFoSR(**SHORT).fit(X, np.outer(X[:, 0], bump) + 0.5 * walks(200, 50, rng))
    assert not leaves_zero(model.coef_function("x1", level=0.99)).any()
    assert model.coef_function("x0")["mean"].max() == pytest.approx(1, abs=0.2)


def test_results_do_not_depend_on_units():
    model, X, y = fitted("fosr")
    scaled = example("fosr")[0].fit(X.assign(age=12 * X["age"] + 5), 1000 * y - 3)
    ours, theirs = draws(model)[1]["age"], draws(scaled)[1]["age"] * 12 / 1000
    assert stats.ks_2samp(ours[:, 4], theirs[:, 4]).pvalue > 0.001
    assert_allclose(theirs.std(axis=0), ours.std(axis=0), rtol=0.25)


def test_the_names_in_the_posterior():
    shared = {"intercept", "beta", "sigma", "eigenvalue", "tau", "residual_tau", "smoothness"}
    grouped, surface = (fitted(name)[0].posterior_.posterior for name in ("fosr_grouped", "fofr"))
    assert set(grouped) == shared | {"group_eigenvalue", "group_score"}
    assert grouped["group_score"].dims == ("chain", "draw", "group", "group_component")
    assert list(grouped["term"]) == ["age", "sex_m", "intercept"]
    assert set(surface) == shared | {"beta_w"}
    assert {"w s", "w t", "w plane", "w component 2", "age"} <= set(surface["term"].values)


def test_the_trials_run_and_resume(real, tmp_path, monkeypatch):
    cell = trials.DESIGNS["complete"][0], lambda: [("DTI", 40, "shift")]
    monkeypatch.setitem(trials.DESIGNS, "complete", cell)
    arguments = [
        "--studies",
        "--designs",
        "complete",
        "--replicates",
        "16",
        "--jobs",
        "1",
        "--output",
        str(tmp_path),
    ]
    found = trials.main(arguments)
    assert found["pointwise"].mean() > 0.85
    assert found["error / LS"].mean() < 1.05
    monkeypatch.setattr(BayesianFoSR, "fit", lambda *_: pytest.fail("A finished batch ran again"))
    pd.testing.assert_frame_equal(trials.main(arguments), found)
