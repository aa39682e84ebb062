"""At default settings, against mgcv 1.8-41 (REML; the fits are those of benchmarks/mgcv.R)."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import PredefinedSplit, cross_val_predict, cross_validate

from sklearn_fda_bayes import (
    FPCA,
    BayesianFoFR,
    BayesianFoSR,
    BayesianFunctionalCox,
    BayesianSoFR,
    JointFPCARegressor,
    datasets,
    survival_outcome,
)

from .support import assert_clean

COVARIATES = ["age", "gender_Male", "bmi", "chd_Yes"]
# β(t) and its standard error at every fourth point, with s(id, bs="re").
PASAT = [
    [291.6, 259.6, 227.5, 195.2, 163.4, 133.5, 107.1, 84.2, 65.0, 48.4, 32.7, 16.1,
     -1.2, -18.2, -33.3, -43.7, -46.4, -40.3, -24.6, 0.3, 32.5, 69.4, 109.2, 150.4],
    [156.3, 123.8, 97.3, 76.8, 62.6, 55.3, 51.8, 51.4, 52.1, 52.3, 53.4, 53.7,
     54.3, 55.0, 54.7, 54.9, 53.9, 52.6, 51.7, 50.9, 54.2, 63.8, 81.4, 107.2],
]  # fmt: skip


def assert_effects_near(model, estimates, errors):
    assert (
        np.abs(model.summary().loc[COVARIATES, "mean"] - estimates) < 0.5 * np.array(errors)
    ).all()


def five_folds(n):
    return PredefinedSplit(np.arange(n) % 5)


def test_nhanes_five_year_mortality(real):
    X, frame = real.nhanes()
    model = BayesianSoFR(family="bernoulli", random_state=0, **real.NHANES_CURVE).fit(
        X, frame["died_5y"]
    )
    assert_clean(model)
    assert_effects_near(model, [0.0714, 0.491, -0.0365, 0.323], [0.0083, 0.139, 0.0128, 0.191])
    mgcv = (
        np.array(
            [-0.21, -0.18, -0.34, -0.67, -1.02, -1.30, -1.42, -1.40, -1.26, -1.03, -0.72, -0.42]
        )
        / 24
    )
    band = model.coef_function()
    assert ((band["lower"] < mgcv) & (mgcv < band["upper"])).all()


def test_nhanes_survival(real):
    X, frame = real.nhanes()
    y = survival_outcome(frame["months"], frame["died"])
    model = BayesianFunctionalCox(random_state=0, **real.NHANES_CURVE).fit(X, y)
    assert_clean(model)
    assert_effects_near(model, [0.0731, 0.357, -0.0164, 0.344], [0.0047, 0.076, 0.0071, 0.103])
    assert model.score(X, y) >= 0.765
    kaplan_meier = stats.ecdf(
        stats.CensoredData.right_censored(y["time"], ~y["event"])
    ).sf.evaluate(model.unique_times_)
    assert (
        np.abs(
            model.predict_survival_function(X, return_array=True).mean(axis=0) - kaplan_meier
        ).max()
        < 0.02
    )


@pytest.mark.parametrize(
    ("name", "k", "mgcv"), [("gasoline", 30, 0.231), ("tecator", 30, 2.73), ("dti", 10, 12.55)]
)
def test_five_fold_error(request, name, k, mgcv):
    if name == "tecator":
        X, y = datasets.load_tecator().data, datasets.load_tecator().target
    elif name == "gasoline":
        X = request.getfixturevalue("real").read("gasoline")
        y = X.pop("octane")
    else:
        frame = (
            request.getfixturevalue("real").read("dti").query("visit == 1 and case == 1").dropna()
        )
        X, y = frame.filter(like="cca_"), frame["pasat"]
    folds = cross_validate(
        BayesianSoFR(k=k, random_state=0),
        X,
        y,
        cv=five_folds(len(y)),
        scoring="neg_mean_squared_error",
        return_estimator=True,
    )
    for model in folds["estimator"]:
        assert_clean(model)
    assert (
        np.sqrt(-np.average(folds["test_score"], weights=np.bincount(np.arange(len(y)) % 5)))
        <= 1.05 * mgcv
    )


def test_fpca_predicts_held_out_cd4_counts(real):
    curves, grid = real.cd4()
    curves, rng = curves.to_numpy(copy=True), np.random.default_rng(0)
    rows = np.flatnonzero((~np.isnan(curves)).sum(axis=1) > 1)
    held = rows, np.array([rng.choice(np.flatnonzero(~np.isnan(curves[row]))) for row in rows])
    truth, curves[held] = curves[held], np.nan
    fpca = FPCA(grid=grid).fit(curves)
    guesses = (
        fpca.inverse_transform(fpca.transform(curves))[held],
        fpca.mean_[held[1]],
        np.nanmean(curves[rows], axis=1),
    )
    ours, mean_curve, own_mean = (np.mean((guess - truth) ** 2) for guess in guesses)
    assert ours < min(mean_curve, own_mean)


def test_the_joint_model_keeps_every_dti_row(real):
    curves, frame = real.dti()
    model = JointFPCARegressor(family="bernoulli", random_state=0).fit(curves, frame["case"])
    assert_clean(model)
    assert curves.isna().sum(axis=None) == 36
    assert np.isfinite(model.posterior_.log_likelihood["y"]).all(["chain", "draw"]).sum() == 382


def test_fosr_finds_the_lower_anisotropy_of_cases(real):
    curves, frame = real.dti()
    first = frame["visit"] == 1
    model = BayesianFoSR(random_state=0).fit(frame.loc[first, ["case"]], curves[first])
    assert_clean(model)
    assert (model.coef_function("case")["cma_upper"] < 0).mean() > 0.8


def test_fosr_on_sparse_cd4_counts(real):
    curves, grid = real.cd4()
    model = BayesianFoSR(grid=grid, random_state=0).fit(curves[[]], curves)
    assert_clean(model)
    before, after = model.coef_function("intercept", grid=[-6, 36]).itertuples()
    assert after.cma_upper < before.cma_lower


def test_fofr_predicts_afternoon_activity_as_well_as_ridge(real):
    activity = real.nhanes()[0].iloc[:, 6:]
    morning, afternoon, folds = (
        activity.iloc[:, :6],
        activity.iloc[:, 6:],
        five_folds(len(activity)),
    )
    ours, ridge = (
        np.sqrt(
            np.mean(
                (cross_val_predict(model, morning, afternoon, cv=folds) - afternoon.to_numpy()) ** 2
            )
        )
        for model in (
            BayesianFoFR(k=6, response_k=6, random_state=0),
            RidgeCV(np.logspace(-2, 4, 13)),
        )
    )
    assert ours <= 1.01 * ridge


def test_pasat_on_repeated_visits(real):
    frame = real.read("dti").query("case == 1").dropna()
    default, like_mgcv = (
        BayesianSoFR(curves="cca_", group="id", prior=prior, random_state=0).fit(
            frame.filter(regex="^(cca_|id)"), frame["pasat"]
        )
        for prior in ("default", "paper")
    )
    assert_clean(default)
    (estimate, error), band = PASAT, default.coef_function()[::4]
    assert ((band["lower"] < estimate) & (estimate < band["upper"])).all()
    assert (np.abs(like_mgcv.coef_function()["mean"][::4] - estimate) < error).all()


@pytest.mark.parametrize("layout", ["csv", "rds"])
def test_the_nhanes_example_runs(request, layout, tmp_path):
    here = Path(__file__).parent
    path = (
        here / "reference" / "nhanes_layout.rds"
        if layout == "rds"
        else request.getfixturevalue("real").FOLDER.resolve() / "nhanes_2h.csv"
    )
    command = [sys.executable, here.parent / "docs" / "examples" / "nhanes.py", path]
    assert (
        "gender_"
        in subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    )
    assert (tmp_path / "nhanes_beta.png").exists()


@pytest.mark.parametrize("number", range(3))
def test_the_manuals_analyses_reach_their_sentences(real, monkeypatch, capsys, number):
    manual = (Path(__file__).parents[1] / "docs" / "reporting.md").read_text(encoding="utf-8")
    code = re.findall(r"```python\n(.*?)```", manual, re.S)[number]
    quoted = re.findall(r"^> (.*)", manual, re.M)[number]
    monkeypatch.chdir(real.FOLDER)
    exec(code, {})
    printed, figure = capsys.readouterr().out.splitlines()[-1], r"-?\d+\.?\d*"
    assert len(code.splitlines()) < 20
    assert re.sub(figure, "", printed) == re.sub(figure, "", quoted)
    found, expected = (np.array(re.findall(figure, text), float) for text in (printed, quoted))
    np.testing.assert_allclose(found, expected, rtol=0.04)  # for the Monte Carlo error
