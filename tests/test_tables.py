"""Users' tables: each gives the result of the clean table, or a message naming the column."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import DataConversionWarning
from sklearn.pipeline import make_pipeline

from sklearn_fda_bayes import (
    FPCA,
    BayesianFoFR,
    BayesianFoSR,
    BayesianFunctionalCox,
    BayesianSoFR,
    JointFPCARegressor,
    PenalizedSplineTransformer,
)

from .support import QUICK, example, fitted, outcome, short_chains, table

pytestmark = short_chains
X, ETA = table()
Y = outcome("gaussian", ETA)
CURVES = X.iloc[:, :12]


def features(data, **options):
    return PenalizedSplineTransformer(**({"curves": slice(0, 12)} | options)).fit_transform(data)


def with_cell(column, value, row=3):
    changed = X.astype({column: object})
    changed.loc[row, column] = value
    return changed


@pytest.mark.parametrize(
    "data",
    [
        X.convert_dtypes(),
        X.convert_dtypes(dtype_backend="pyarrow"),
        X.astype({"sex": "string", "age": int}),
        X.astype({"sex": pd.CategoricalDtype(["unused", "f", "m"])}),
        X.assign(sex=X["sex"] == "m"),
        X.assign(sex=(X["sex"] == "m").astype("boolean")),
        X.astype(object),
        X.astype({"w_3": str}),
        pl.from_pandas(X),
        pl.from_pandas(X).with_columns(pl.col("sex").cast(pl.Categorical)),
        pl.from_pandas(X).with_columns(pl.col("sex").cast(pl.Enum(["f", "m"]))),
        X.to_numpy(),
        X.to_numpy().tolist(),
    ],
)
def test_other_forms_of_a_table(data):
    assert_allclose(features(data), features(X), atol=1e-12)


def test_other_forms_of_an_array():
    counts = (CURVES.to_numpy() * 50).round()
    frozen = counts.copy()
    frozen.flags.writeable = False
    for form in (
        counts.astype(np.float32),
        counts.astype(np.int16),
        frozen,
        np.ma.array(counts),
        np.asfortranarray(counts),
    ):
        assert_allclose(features(form), features(counts))


def test_masks_and_missing_markers_are_gaps():
    gaps = CURVES > 1
    expected = FPCA().fit_transform(CURVES.mask(gaps))
    for form in (
        np.ma.array(CURVES.to_numpy(), mask=gaps.to_numpy()),
        list(np.ma.array(CURVES.to_numpy(), mask=gaps.to_numpy())),
        CURVES.mask(gaps).convert_dtypes(),
        CURVES.astype(str).mask(gaps, "."),
    ):
        assert_allclose(FPCA().fit_transform(form), expected, atol=1e-7)


def test_other_forms_of_y():
    model, _, y = fitted("sofr")
    for form in (y.tolist(), pl.Series(y), pd.Series(y).convert_dtypes(), np.ma.array(y)):
        assert clone(model).fit(X, form).summary().equals(model.summary())
    with pytest.warns(DataConversionWarning):
        assert clone(model).fit(X, y[:, None]).summary().equals(model.summary())


@pytest.mark.parametrize(
    "labels",
    [np.array([False, True]), np.array([-1.0, 1.0]), np.array(["no", "yes"], dtype=object)],
)
def test_any_two_labels(labels):
    model, _, y = fitted("classifier")
    relabelled = (
        clone(model)
        .set_params(family="binomial")
        .fit(X, pd.Series(labels[1 * (y == "yes")]).convert_dtypes())
    )
    assert_array_equal(relabelled.classes_, labels)
    assert_array_equal(relabelled.predict_proba(X), model.predict_proba(X))


@pytest.mark.parametrize(
    "selector",
    [
        "w_",
        list(CURVES),
        CURVES.columns,
        range(12),
        slice("w_1", "w_12"),
        slice(None, -2),
        np.arange(14) < 12,
        {"w": "w_"},
    ],
)
def test_selectors(selector):
    assert_array_equal(features(X, curves=selector), features(X))


HOURS = np.arange(12) * 2 + 0.5


@pytest.mark.parametrize(
    "grid",
    [
        [datetime.time(int(hour), 30) for hour in HOURS],
        [f"{int(hour):02}:30" for hour in HOURS],
        pd.to_timedelta(HOURS, unit="h"),
        (HOURS * 60).astype("timedelta64[m]"),
        [datetime.timedelta(hours=hour) for hour in HOURS],
    ],
)
def test_clock_grids_are_hours(grid):
    assert_allclose(features(X, grid=grid), features(X, grid=HOURS))


@pytest.mark.parametrize("quadrature", ["trapezoid", "riemann"])
def test_a_descending_grid(quadrature):
    assert_allclose(
        features(CURVES.iloc[:, ::-1], grid=HOURS[::-1] ** 2, quadrature=quadrature),
        features(CURVES, grid=HOURS**2, quadrature=quadrature),
        atol=1e-7,
    )


def test_a_grid_that_repeats_the_periods_end_counts_it_once():
    closed = np.column_stack([CURVES, CURVES["w_1"]])
    options = {"curves": None, "basis": "cc", "domain": (0, 24)}
    assert_allclose(
        features(closed, grid=range(0, 25, 2), **options),
        features(CURVES, grid=range(0, 24, 2), **options),
        atol=1e-10,
    )


def test_columns_that_may_be_in_the_wrong_role_get_a_warning():
    with pytest.warns(UserWarning, match="'w_12' are named like those of curve"):
        features(X, curves=slice(0, 11))
    with pytest.warns(UserWarning, match="all taken as one curve"):
        features(CURVES.set_axis(list("abcdefghijkl"), axis=1), curves=None)


def test_a_categorical_y_says_which_class_is_modelled():
    y = pd.Series(pd.Categorical(np.where(Y > 0, "case", "control"), ["control", "case"]))
    with pytest.warns(UserWarning, match="models the chance of 'control'"):
        assert list(example("classifier")[0].fit(X, y).classes_) == ["case", "control"]


def test_a_known_group_in_another_spelling_is_not_taken_for_a_new_one():
    model, data, _ = fitted("grouped")
    with pytest.raises(ValueError, match="not seen at fit: 'Site 1'"):
        model.predict(data.assign(site="Site 1"))


def test_unevenly_numbered_columns_without_a_grid_get_a_warning():
    with pytest.warns(UserWarning, match="numbered unevenly"):
        features(CURVES.rename(columns={"w_12": "w_40"}))


def refused(message, data=X, y=Y, fit=None, **options):
    return pytest.param(data, y, {"curves": "w_"} | options, fit or {}, message, id=message[:45])


@pytest.mark.usefixtures("no_sampling")
@pytest.mark.parametrize(
    ("data", "y", "options", "fit", "message"),
    [
        refused("NaN or infinity in rows 3.*JointFPCARegressor", with_cell("w_2", np.nan)),
        refused("Curve 'w' has NaN or infinity in rows 3", with_cell("w_2", np.inf)),
        refused("'w' has NaN or infinity in rows 3", with_cell("w_2", "NA")),
        refused("'w_2' must hold numbers, but has '<LOD' in rows 3", with_cell("w_2", "<LOD")),
        refused("'w_2' holds numbers with commas.*decimal=','", with_cell("w_2", "0,5")),
        refused("'age' has NaN or infinity in rows 3", with_cell("age", np.nan)),
        refused(r"'age' holds numbers as text, along with '\.'", with_cell("age", ".")),
        refused("'age' holds numbers as text, along with 'old'", with_cell("age", "old")),
        refused("'age' holds numbers as text.*astype", X.astype({"age": str})),
        refused(
            "'age' holds numbers with commas",
            X.assign(age=X["age"].astype(str).str.replace(".", ",")),
        ),
        refused("'sex' has missing labels in rows 3", with_cell("sex", None)),
        refused("'sex' has missing labels", with_cell("sex", ".")),
        refused("'sex' has labels that differ only in case.*: 'M ', 'm'", with_cell("sex", "M ")),
        refused("rows 60", X.reindex(range(61)), np.append(Y, 0)),
        refused("'Unnamed: 0' looks like a row number", pd.read_csv(io.StringIO(X.to_csv()))),
        refused("'patient_id' looks like a row number or an ID", X.assign(patient_id=range(60))),
        refused("'name' has 60 labels", X.assign(name=[f"P{j}" for j in range(60)])),
        refused("'seen' holds dates", X.assign(seen=pd.Timestamp("2020-01-01"))),
        refused("duplicate column names: 'age'", pd.concat([X, X["age"]], axis=1)),
        refused("Dummy coding gives duplicate names: 'sex_m'", X.assign(sex_m=ETA)),
        refused("sorted as text: 'w_12' comes before 'w_2'", X.sort_index(axis=1)),
        refused("are sorted as text", curves=sorted(CURVES)),
        refused("out of order", X.iloc[:, [1, 0, *range(2, 14)]]),
        refused("takes in 'age'", curves=slice(0, 13)),
        refused(
            "runs to position 22", CURVES.set_axis(range(0, 24, 2), axis=1), curves=slice(0, 22)
        ),
        refused("grid runs the other way", CURVES.iloc[:, ::-1], grid=range(1, 13)),
        refused("skipinitialspace", X.rename(columns={"w_12": " w_12"})),
        refused("must be a slice, a list", curves=set(CURVES)),
        refused("group must name columns", group=np.arange(60)),
        refused("'SEQN' looks like", X.assign(SEQN=np.arange(60) + 1000)),
        refused("'PatientID' looks like", X.assign(PatientID=np.arange(60) // 2)),
        refused("too uneven", grid=[*range(11), 1e8]),
        refused("takes in 'w_total'", X.assign(w_total=ETA)),
        refused("takes in 'age', 'sex'", curves=None),
        refused("matches no column with the selector 'nir'", curves="nir"),
        refused("matches no column for 'w_13'", curves=["w_1", "w_13"]),
        refused("matches no column with the selector 'w_'.*without names", CURVES.to_numpy()),
        refused(
            "could mean labels or positions",
            CURVES.set_axis(range(1, 13), axis=1),
            curves=[1, 2, 3, 4],
        ),
        refused("'w_1' are selected twice", offset="w_1"),
        refused("offset='time' matches no column", offset="time"),
        refused(r"must be 2-D.*np\.hstack", np.ones((60, 12, 2))),
        refused("differ in length.*curves_from_long", [[1, 2], [1, 2, 3]]),
        refused("is not sorted", grid=[0, 2, 1, *range(3, 12)]),
        refused("has repeated points", grid=[*range(11), 0]),
        refused("has length 11, but the curve has 12", grid=range(11)),
        refused("must hold numbers, times of day", grid=pd.date_range("2020", periods=12)),
        refused("domain of 'w'", domain=(0.5, 1)),
        refused("quadrature of 'w'", quadrature=[1, 2]),
        refused("k has entries for 'v'", k={"v": 5}),
        refused("k=5000 is past the limit", k=5000),
        refused("k must be an integer", k=2),
        refused("basis must be one of", basis="tp"),
        refused("family must be one of", family="cox"),
        refused("prior must be", prior="flat"),
        refused("algorithm must be", algorithm="advi"),
        refused("Lower draws or chains", draws=10**8),
        refused("chains must be", chains=0),
        refused("is the same in every row", X.assign(**dict.fromkeys(CURVES, 0.3))),
        refused(
            "'age', 'months' are constant or collinear",
            X.assign(months=12 * X["age"]),
            prior="paper",
        ),
        refused(r"index of y disagrees.*y\.loc", y=pd.Series(Y)[::-1]),
        refused("X has 60 rows, but y has 59", y=Y[1:]),
        refused("'y' has NaN or infinity in rows 0", y=np.append(np.nan, Y[1:])),
        refused("y is constant", y=np.ones(60)),
        refused("Only binary classification", family="bernoulli"),
        refused("only one class", y=np.ones(60), family="bernoulli"),
        refused("needs y to be a count", family="poisson"),
        refused("count .* in rows 0", y=np.arange(60) - 1, family="negative_binomial"),
        refused("needs y to be positive", y=np.arange(60), family="gamma"),
        refused("sample_weight is negative in rows 0", fit={"sample_weight": np.arange(60) - 1}),
    ],
)
def test_bad_input_is_refused_before_sampling(data, y, options, fit, message):
    model = BayesianSoFR(**options)
    with pytest.raises(ValueError, match=message):
        model.fit(data, y, **fit)
    assert not [name for name in vars(model) if name.endswith("_")]


@pytest.mark.usefixtures("no_sampling")
@pytest.mark.parametrize(
    ("model", "data", "y", "message"),
    [
        (BayesianFoSR(), X[["age"]], Y, "y must be 2-D"),
        (BayesianFoSR(), X[["age"]], CURVES.sort_index(axis=1), "sorted as text"),
        (BayesianFoSR(), X[["age"]], CURVES[::-1], "index of y disagrees"),
        (
            BayesianFoSR(),
            X[["age"]],
            CURVES.replace(CURVES.iloc[2, 2], np.inf),
            "infinity in rows 2",
        ),
        (
            BayesianFoSR(),
            X[["age"]].set_axis(["intercept"], axis=1),
            CURVES,
            "cannot be named 'intercept'",
        ),
        (BayesianFoSR(), np.eye(60).repeat(5, axis=1), CURVES, "3,010 coefficients"),
        (BayesianFoSR(family="poisson"), X[["age"]], CURVES, "needs y to be a count"),
        (
            BayesianFoSR(family="bernoulli", group="sex", prior="paper"),
            X[["sex"]],
            CURVES > 0,
            "Use prior='default'",
        ),
        (BayesianFoFR(), CURVES.mask(CURVES > 2), CURVES, "NaN or infinity"),
        (
            BayesianFunctionalCox(curves="w_", strata="sex"),
            X,
            pd.DataFrame({"t": X["age"], "e": X["sex"] == "m"}),
            "no events in stratum 'f'",
        ),
        (JointFPCARegressor(curves="w_", strata="sex"), X, Y, "needs family='cox'"),
        (JointFPCARegressor(curves="w_", pve=95), X, Y, "pve must be"),
        (
            JointFPCARegressor(),
            np.where(np.eye(12)[np.arange(60) % 12], CURVES, np.nan),
            Y,
            "two observed points",
        ),
    ],
)
def test_bad_input_to_the_other_estimators(model, data, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(data, y)


def test_collinear_covariates_are_named():
    estimator, scalars, y = example("fosr")
    with pytest.warns(UserWarning, match="'age', 'months' are constant or collinear"):
        estimator.fit(scalars.assign(months=12 * scalars["age"]), y)


def test_the_transformers_named_output_is_never_smoothed_again():
    transformer = PenalizedSplineTransformer(curves="w_").set_output(transform="pandas")
    for curves in (None, "w_", slice(0, 10)):
        with pytest.raises(ValueError, match="come from PenalizedSplineTransformer"):
            make_pipeline(transformer, BayesianSoFR(curves=curves)).fit(X, Y)
    assert make_pipeline(transformer, BayesianSoFR(curves={}, **QUICK)).fit(X, Y).score(X, Y) > 0.5


def test_a_covariate_may_share_a_parameters_name():
    summary = BayesianSoFR(curves="w_", **QUICK).fit(X.rename(columns={"age": "tau"}), Y).summary()
    assert list(summary.index) == [
        "intercept",
        "tau",
        "sex_m",
        "sigma",
        "tau (model)",
        "null_tau",
        "smoothness",
    ]
