"""What every estimator owes scikit-learn, ArviZ and its users."""

import pickle
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_fda_bayes import (
    FPCA,
    BayesianFoFR,
    BayesianFoSR,
    BayesianSoFR,
    JointFPCARegressor,
    PenalizedSplineTransformer,
)

from .support import EXAMPLES, draws, example, fitted, short_chains

pytestmark = [short_chains, pytest.mark.filterwarnings("ignore:Some times lie past")]
TINY = {"chains": 1, "draws": 40, "warmup": 40, "random_state": 0}
each_estimator = pytest.mark.parametrize("name", EXAMPLES)


def expected_failures(estimator):
    failures = {}
    if getattr(estimator, "family", None) == "ordinal":
        failures["check_classifiers_classes"] = "Plain text has no order, so it is refused."
    if hasattr(estimator, "draws"):
        failures["check_sample_weight_equivalence_on_dense_data"] = (
            "Weights and repeats share a posterior, but not its Monte Carlo error."
        )
    if isinstance(estimator, BayesianFoSR):
        failures["check_estimators_empty_data_messages"] = (
            "No covariate is a valid model: a mean curve."
        )
    return failures


@pytest.mark.filterwarnings("ignore:k=", "ignore:Covariates")
@parametrize_with_checks(
    [
        PenalizedSplineTransformer(),
        FPCA(),
        BayesianSoFR(**TINY),
        BayesianSoFR(family="bernoulli", **TINY),
        BayesianSoFR(family="ordinal", **TINY),
        BayesianSoFR(family="categorical", **TINY),
        JointFPCARegressor(**TINY),
        JointFPCARegressor(family="bernoulli", **TINY),
        BayesianFoSR(**TINY),
        BayesianFoFR(**TINY),
    ],
    expected_failed_checks=expected_failures,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@each_estimator
def test_results_have_the_documented_form(name):
    model, X, y = fitted(name)
    shape = (5, *np.shape(y)[1:])
    assert model.predict(X[:5]).shape == shape
    assert model.sample_predictive(X[:5]).shape == (200, *shape)
    interval = model.predict_interval(X[:5])
    assert interval.shape == (*shape, 2)
    assert (interval[..., 0] <= interval[..., 1]).all()
    assert model.log_likelihood(X[:5], y[:5]).shape == (200, 5)
    assert list(model.summary()) == ["mean", "sd", "lower", "upper", "ess", "r_hat"]
    assert {"max_r_hat", "min_ess", "divergences"} <= set(model.diagnostics_)
    bands = model.coef_function("age" if name.startswith("fosr") else "w")
    assert list(bands)[-7:] == ["t", "mean", "sd", "lower", "upper", "cma_lower", "cma_upper"]
    assert np.isfinite(bands).all(axis=None)
    assert model.n_features_in_ == X.shape[1]
    assert list(model.feature_names_in_) == list(X)
    assert is_classifier(model) == (name == "classifier")
    assert is_regressor(model) == (name not in ("classifier", "cox", "joint_cox"))
    assert hasattr(model, "predict_proba") == (name == "classifier")
    assert hasattr(model, "predict_survival_function") == name.endswith("cox")


@each_estimator
def test_a_row_does_not_depend_on_its_neighbours_or_the_column_order(name):
    model, X, y = fitted(name)
    rows = [7, 3, 40]
    shuffled = X.iloc[rows, ::-1]
    assert_allclose(
        model.log_likelihood(shuffled, y[rows]), model.log_likelihood(X, y)[:, rows], atol=1e-4
    )
    pd.testing.assert_frame_equal(
        pd.DataFrame(model.predict(shuffled)), pd.DataFrame(model.predict(X)[rows])
    )


@each_estimator
def test_the_seed_fixes_the_draws_whatever_n_jobs_is(name):
    model, X, y = fitted(name)
    pd.testing.assert_frame_equal(
        clone(model).set_params(n_jobs=1).fit(X, y).summary(), model.summary(), check_exact=True
    )
    assert not clone(model).set_params(random_state=1).fit(X, y).summary().equals(model.summary())


@each_estimator
def test_unfitted_and_changed_columns(name):
    model, X, y = fitted(name)
    for call in (
        lambda m: m.predict(X),
        lambda m: m.summary(),
        lambda m: m.coef_function(),
        lambda m: m.posterior_,
        lambda m: m.score(X, y),
    ):
        with pytest.raises(NotFittedError):
            call(clone(model))
    with pytest.raises(ValueError, match=r"Missing: 'age'.*Unseen: 'years'"):
        model.predict(X.rename(columns={"age": "years"}))
    with pytest.raises(ValueError, match=r"'sex' has categories not seen at fit: 'x'"):
        model.predict(X.assign(sex="x"))


@each_estimator
def test_grid_search_in_parallel(name):
    estimator, X, y = example(name)
    search = GridSearchCV(
        estimator.set_params(**TINY), {"k": [4, 5]}, cv=2, n_jobs=2, error_score="raise"
    ).fit(X, y)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert search.best_estimator_.k == search.best_params_["k"]


def test_classifier_in_a_pipeline_with_roc_auc():
    estimator, X, y = example("classifier", n=200)
    scaler = ColumnTransformer(
        [("age", StandardScaler(), ["age"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    pipeline = make_pipeline(scaler.set_output(transform="pandas"), estimator)
    assert cross_val_score(pipeline, X, y, scoring="roc_auc", cv=3).mean() > 0.6


def test_fosr_behind_a_column_transformer():
    estimator, X, y = example("fosr")
    front = ColumnTransformer(
        [("sex", OneHotEncoder(drop="first"), ["sex"]), ("age", StandardScaler(), ["age"])]
    )
    estimator.set_params(draws=400)
    assert_allclose(
        make_pipeline(front, clone(estimator)).fit(X, y).predict(X),
        estimator.fit(X, y).predict(X),
        atol=0.08,
    )


@pytest.mark.parametrize("name", ["grouped", "fosr_grouped"])
def test_group_k_fold(name):
    estimator, X, y = example(name)
    assert (
        cross_val_score(
            estimator, X, y, groups=X["site"], cv=GroupKFold(2), error_score="raise"
        ).min()
        > -1
    )


@pytest.mark.arviz
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@each_estimator
def test_arviz(name, tmp_path):
    model, X, y = fitted(name)
    posterior = model.posterior_
    assert posterior is model.posterior_
    assert type(posterior).__name__ == (
        "InferenceData" if az.__version__.startswith("0.") else "DataTree"
    )
    assert posterior.sample_stats["diverging"].shape == (2, 100)
    assert posterior.observed_data["y"].shape == np.shape(y)
    assert_allclose(
        posterior.log_likelihood["y"].values.reshape(200, -1), model.log_likelihood(X, y)
    )
    beta = posterior.posterior["beta"].mean(["chain", "draw"])
    if "covariate" in beta.dims:
        assert_allclose(beta.sel(covariate="age"), model.coef_function("age")["mean"])
    else:
        assert_allclose(beta, model.coef_function("w")["mean"])
        assert_allclose(
            posterior.posterior["gamma"].sel(covariate="age").mean(),
            model.summary().loc["age", "mean"],
        )
    assert_allclose(beta["t"], np.linspace(0, 1, beta.sizes["t"]))
    assert any(str(label).startswith("intercept") for label in az.summary(posterior).index)
    assert az.loo(posterior, pointwise=True).pareto_k.shape == (60,)
    az.plot_trace(posterior, var_names=["tau"])
    pyplot.close("all")
    posterior.to_netcdf(tmp_path / "posterior.nc")
    again = az.from_netcdf(tmp_path / "posterior.nc")
    for group in ("posterior", "sample_stats", "observed_data", "log_likelihood"):
        assert again[group].equals(posterior[group])
    assert b"xarray" not in pickle.dumps(model)


@pytest.mark.arviz
def test_arviz_compare_prefers_the_model_with_the_curve():
    estimator, X, y = example("sofr", n=150)
    scalars = clone(estimator).set_params(curves={}).fit(X[["age", "sex"]], y)
    assert (
        az.compare({"scalars": scalars.posterior_, "curve": estimator.fit(X, y).posterior_}).index[
            0
        ]
        == "curve"
    )


@pytest.mark.arviz
def test_a_log_likelihood_too_large_is_left_out_and_loo_goes_in_chunks(monkeypatch):
    monkeypatch.setattr("sklearn_fda_bayes._results.inference_data.MAX_LOG_LIKELIHOOD_VALUES", 100)
    estimator, X, y = example("sofr")
    with pytest.warns(UserWarning, match="leaves out the log_likelihood"):
        assert not hasattr(estimator.fit(X, y).posterior_, "log_likelihood")

    manual = (Path(__file__).parents[1] / "docs" / "engines.md").read_text(encoding="utf-8")
    recipe = manual.split("### LOO in chunks")[1].split("```")[1].removeprefix("python")
    names = {"model": estimator, "X": X, "y": y}
    exec(recipe.replace("5000", "25"), names)
    monkeypatch.undo()
    elpd = "elpd_loo" if az.__version__.startswith("0.") else "elpd"
    whole = getattr(az.loo(clone(estimator).fit(X, y).posterior_), elpd)
    assert sum(getattr(part, elpd) for part in names["results"]) == pytest.approx(whole)


def test_a_refit_replaces_everything():
    estimator, X, y = example("sofr")
    first = estimator.fit(X, y).posterior_
    estimator.set_params(curves=slice(0, 12)).fit(X.iloc[:, :12].to_numpy(), y)
    assert "gamma" in first.posterior
    assert "gamma" not in estimator.posterior_.posterior
    assert not hasattr(estimator, "feature_names_in_")


def test_the_simultaneous_band_holds_whole_draws():
    model = fitted("sofr")[0]
    band, beta = model.coef_function(level=0.8), draws(model)[1]["w"]
    inside = (band["cma_lower"].to_numpy() <= beta) & (beta <= band["cma_upper"].to_numpy())
    assert inside.all(axis=1).mean() == pytest.approx(0.8, abs=0.006)
    assert_allclose(band[["lower", "upper"]], np.quantile(beta, [0.1, 0.9], axis=0).T)


def test_trouble_raises_one_warning():
    estimator, X, y = example("classifier")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator.set_params(draws=20).fit(X, y)
    assert_array_equal([warning.category for warning in caught], [ConvergenceWarning])
    assert "raise draws" in str(caught[0].message)
