"""Tables that are easy to misread: each is read rightly, or the reader says what it doubts."""

import datetime
import io
import pickle
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_val_score, permutation_test_score, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sksurv.linear_model import CoxPHSurvivalAnalysis

from sklearn_fda_bayes import (
    FPCA,
    BayesianSoFR,
    PenalizedSplineTransformer,
    curves_from_long,
    survival_outcome,
)
from sklearn_fda_bayes._data.survival import read_survival
from sklearn_fda_bayes._data.table import as_table
from sklearn_fda_bayes._families import make_family

from .support import QUICK, fitted, outcome, table

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
X, ETA = table()
Y = outcome("gaussian", ETA)
TIME, EVENT = pd.Series(np.exp(-ETA)), pd.Series(np.arange(60) % 3 > 0)
NAMES = {"subject": "id", "time": "t", "value": "v"}


def read_columns(labels, **options):
    curves = X.iloc[:, : len(labels)].set_axis(labels, axis=1)
    return PenalizedSplineTransformer(k=4, **options).fit_transform(curves)


def dummies(data):
    return list(PenalizedSplineTransformer(curves={}).fit(data).get_feature_names_out())


# Survival outcomes


@pytest.mark.parametrize(
    "name", ["CNSR", "is_censored", "os.cens", "Alive", "survived", "no_event"]
)
def test_a_flag_named_for_censoring_gets_one_warning(name):
    frame = pd.DataFrame({"t": TIME, name: EVENT})
    for read in (
        lambda: survival_outcome(TIME, frame[name]),
        lambda: survival_outcome(TIME, pl.from_pandas(frame)[name]),
        lambda: read_survival(frame, as_table(X)),
        lambda: read_survival(frame.to_records(index=False), as_table(X)),
    ):
        with pytest.warns(UserWarning, match=f"'{name}' is read as the event flag") as caught:
            assert_array_equal(read()["event"], EVENT)
        assert len(caught) == 1


@pytest.mark.parametrize("name", ["died", "status", "uncensored", "not_censored", "census_death"])
def test_other_flags_get_none(name):
    for flag in (EVENT, EVENT.astype("category"), EVENT.astype(int).astype(str)):
        assert_array_equal(survival_outcome(TIME, flag.rename(name))["event"], EVENT)


def test_a_survival_outcome_keeps_its_index_through_a_split():
    order = np.random.default_rng(0).permutation(60)
    y = survival_outcome(TIME.iloc[order], EVENT.iloc[order])
    part, _, y_part, _ = train_test_split(X.iloc[order], y, random_state=0)
    assert_array_equal(read_survival(y_part, as_table(part))["time"], TIME[part.index])
    part, _, y_part, _ = train_test_split(X, y, random_state=0)
    with pytest.warns(UserWarning, match="index of the columns in y disagrees"):
        read_survival(y_part, as_table(part))


def test_a_survival_outcome_from_pandas_is_otherwise_a_plain_array():
    y, plain = survival_outcome(TIME, EVENT), survival_outcome(TIME.to_numpy(), EVENT.to_numpy())
    assert (repr(y), y.dtype, y[3], y[[]].shape) == (repr(plain), plain.dtype, plain[3], (0,))
    assert type(y["time"]) is type(y[["time"]]) is type(pickle.loads(pickle.dumps(y))) is np.ndarray
    assert_array_equal(y[y["event"]][::-1], plain[plain["event"]][::-1])


def test_scikit_survival_takes_an_outcome_from_pandas():
    y, model = survival_outcome(TIME, EVENT), CoxPHSurvivalAnalysis()
    assert_array_equal(*(cross_val_score(model, X[["age"]], form) for form in (y, np.asarray(y))))


def test_bad_survival_rows_are_named_by_their_labels():
    time = pd.Series([1, -1], index=["ann", "bo"])
    with pytest.raises(ValueError, match="negative in rows 'bo'"):
        survival_outcome(time, [1, 1])
    with pytest.raises(ValueError, match="event is missing in rows 'ann'"):
        survival_outcome(time.abs(), ["NA", "Yes"])


# Indexes


def test_an_index_that_scikit_learn_shuffled_or_reset_gets_a_warning():
    model, y = BayesianSoFR(curves="w_", k=4, **QUICK), pd.Series(Y)
    with pytest.warns(UserWarning, match="matched by position"):
        score, permuted, _ = permutation_test_score(model, X, y, cv=2, n_permutations=1)
    assert score > 0.3 > permuted[0]
    resetting = make_pipeline(FunctionTransformer(lambda part: part.reset_index(drop=True)), model)
    with pytest.warns(UserWarning, match="matched by position"):
        assert cross_val_score(resetting, X, y, cv=2, error_score="raise").mean() == score
    with pytest.warns(UserWarning, match="matched by position"):
        model.fit(X, y.set_axis(y.index + 100))


# New tables


@pytest.mark.parametrize("name", ["sofr", "fosr"])
def test_predict_ignores_columns_that_the_model_does_not_use(name):
    model, data, _ = fitted(name)
    wider = data.assign(id=range(60), note=None, w_total=1.0).iloc[:, ::-1]
    assert_array_equal(model.predict(wider), model.predict(data))
    assert wider.shape[1] == data.shape[1] + 3


def test_predict_refuses_more_points_of_a_curve():
    model, data, _ = fitted("sofr")
    with pytest.raises(ValueError, match=r"not there at fit: 'w_6\.5'"):
        model.predict(data.assign(**{"w_6.5": 0.0}))


def test_a_pickled_survival_curve_holds_no_row_of_the_training_data():
    model, data, y = fitted("cox")
    curves, times = model.predict_survival_function(data[:2]), [0.1, 0.5]
    stored = pickle.dumps(curves)
    assert b"sklearn_fda_bayes._" not in stored
    assert not [age for age in data["age"] if np.float64(age).tobytes() in stored]
    assert y["time"][:3].tobytes() not in stored
    assert y["event"].tobytes() not in stored
    for curve, expected in zip(
        pickle.loads(stored), model.predict_survival_function(data[:2], times=times), strict=True
    ):
        assert_allclose(curve(times), expected)
        assert_array_equal(curve.x, model.unique_times_)
        with pytest.warns(UserWarning, match="past the last follow-up"):
            curve(1e3)


# The names of a curve's columns

DAYS = pd.date_range("2020-01-29", periods=6)
EVEN = [
    ["06:00", "06:15", "06:30", "06:45", "07:00"],
    ["hr_22:00", "hr_23:00", "hr_00:00", "hr_01:00"],
    ["10:00 AM", "11:00 AM", "12:00 PM", "1:00 PM", "2:00 PM"],
    [datetime.time(hour % 24) for hour in range(12, 36, 6)],
    ["d1_00:00", "d1_12:00", "d2_00:00", "d2_12:00", "d3_00:00"],
    pd.to_timedelta(range(0, 60, 12), unit="h"),
    pd.date_range("2020-01-31 22:00", periods=5, freq="h"),
    pd.date_range("2021-02-01", periods=5, freq="MS"),
    pd.period_range("2020-11", periods=5, freq="M"),
    *(DAYS.strftime(form) for form in ("w_%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y")),
    ["v2_0.00", "v2_0.33", "v2_0.67", "v2_1.00"],
]


@pytest.mark.parametrize("labels", EVEN, ids=lambda labels: str(labels[0]))
def test_even_labels_pass_and_their_swaps_do_not(labels):
    assert_array_equal(read_columns(labels), read_columns(range(len(labels))))
    with pytest.raises(ValueError, match="out of order"):
        read_columns([labels[0], labels[2], labels[1], *labels[3:]])


@pytest.mark.parametrize(
    "labels",
    [
        ["06:00", "06:15", "06:30", "07:00", "12:00"],
        ["22:00", "23:00", "00:00", "06:00"],
        ["00:00", "01:00", "22:00", "23:00"],
        ["01:00", "00:00", "23:00", "22:00"],
        [900, 902, 904, 906, 909, 912, 915, 918],
        ["v2_1", "v2_2", "v2_3", "v2_9"],
        pd.to_timedelta([0, 1, 2, 30], unit="h"),
        DAYS[::-1],
        DAYS[[0, 1, 2, 5]].strftime("%d/%m/%Y"),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_uneven_or_reversed_labels_need_a_grid(labels):
    with pytest.warns(UserWarning, match="unevenly or downwards.*grid="):
        read_columns(labels)


def test_times_sorted_as_text_are_not_taken_for_a_night():
    with pytest.raises(ValueError, match="sorted as text"):
        read_columns(["10:00", "11:00", "8:00", "9:00"])


def test_a_grid_that_runs_against_the_labels():
    clocks = ["09:00", "08:00", "07:00", "06:00"]
    with pytest.raises(ValueError, match="runs the other way"):
        read_columns(clocks, grid=sorted(clocks))
    with pytest.warns(UserWarning, match="runs the other way"):
        read_columns(DAYS[::-1], grid=range(6))


@given(start=st.integers(13, 23), length=st.integers(2, 11))
def test_records_of_a_night_are_noticed_and_those_of_a_day_are_not(start, length):
    hours = start + np.arange(length + 1)
    records = pd.DataFrame({"id": 1, "t": [f"{hour % 24:02}:00" for hour in hours], "v": hours})
    assert_array_equal(curves_from_long(records, grid=hours, **NAMES)[0], [hours])
    if hours[-1] < 24:
        assert_array_equal(curves_from_long(records, **NAMES)[1], hours)
    else:
        with pytest.warns(UserWarning, match=rf"midnight.*linspace\({start}, {hours[-1]},"):
            curves_from_long(records, **NAMES)


# Text and categories


@pytest.mark.parametrize(
    "form",
    [
        "{}%",
        "{} mg",
        "{}.5kg/m2",
        "${}",
        "{} µmol/L",
        "2020-01-{:02}",
        "{}/3/2021",
        "{} Jan 2020",
        "08:{:02}",
    ],
)
def test_quantities_and_dates_as_text_do_not_become_dummies(form):
    column = pd.DataFrame({"z": [form.format(1 + row % 12) for row in range(60)]})
    with pytest.raises(ValueError, match=r"'z' holds (quantities with units|dates|times of day)"):
        dummies(column)


@pytest.mark.parametrize(
    "labels",
    [
        ["0 mg", "10 mg", "20 mg"],
        ["<20", *(f"{age}-{age + 9}" for age in range(20, 90, 10)), "90+"],
        ["1st", "2nd", "3rd", *(f"{grade}th" for grade in range(4, 13))],
        ["0", "1a", "1b", "1c", "2a", "2b", "3a", "3b", "3c", "4"],
        [f"site {number}" for number in range(12)],
    ],
    ids=lambda labels: labels[0],
)
def test_labels_with_numbers_in_them_stay_labels(labels):
    assert len(dummies(pd.DataFrame({"z": labels * 5}))) == len(labels) - 1


def test_numbers_as_spreadsheets_write_them():
    curves = X.iloc[:, :12]
    typeset = curves.map(lambda value: repr(value).replace("-", "−"))
    assert_allclose(FPCA(k=4).fit_transform(typeset), FPCA(k=4).fit_transform(curves), atol=1e-7)
    with pytest.raises(ValueError, match=r"'z' holds numbers with commas.*thousands=','"):
        dummies(pd.DataFrame({"z": [f"{1000.5 * row:,}" for row in range(1, 9)]}))


def categorical_forms(values, order):
    """One column of categories, as each library holds it."""
    for ordered in (True, False):
        column = pd.Series(pd.Categorical(values, order, ordered=ordered), name="z")
        yield column
        stored = io.BytesIO(column.to_frame().to_parquet())
        yield pd.read_parquet(stored, dtype_backend="pyarrow")["z"]
    yield pl.Series("z", values, dtype=pl.Enum(order))


def test_the_order_of_categories_is_kept_in_x_and_in_long_records():
    order = ["low", "mid", "high"]
    for column in categorical_forms(["high", "mid", "low"] * 4, order):
        assert dummies(column.to_frame()) == ["z_mid", "z_high"]
        library = pl if isinstance(column, pl.Series) else pd
        records = library.DataFrame({"id": column, "t": np.arange(12), "v": np.ones(12)})
        assert list(curves_from_long(records, **NAMES)[0].index) == order


def test_a_categorical_y_of_any_library_says_which_class_is_modelled():
    values, order = ["case", "control"] * 30, ["control", "case"]
    forms = list(categorical_forms(values, order))
    for y in (*forms, forms[0].to_frame().iloc[:, 0].array, pa.array(forms[0])):
        with pytest.warns(UserWarning, match="models the chance of 'control'"):
            assert_array_equal(make_family("bernoulli").read(y, as_table(X)), [0, 1] * 30)


@pytest.mark.parametrize(
    "other",
    [
        "Zoë 1 ",
        "Zoë\u00a01",
        "Zoë  1",
        "Zoë 1\0",
        "\ufeffZoë 1",
        "Zoë \uff11",
        unicodedata.normalize("NFD", "Zoë 1"),
    ],
    ids=ascii,
)
def test_one_subject_in_two_spellings_is_not_two_subjects(other):
    records = pd.DataFrame({"id": ["Zoë 1", other, "Zoe 1"], "t": [0, 1, 0], "v": 1})
    with pytest.raises(ValueError, match=r"differ only in case.*spaces"):
        curves_from_long(records, **NAMES)
    assert len(curves_from_long(records[1:], **NAMES)[0]) == 2
