"""Each refusal or warning about a table names a remedy. These tests follow it."""

import contextlib
import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sklearn_fda_bayes import (
    FPCA,
    BayesianFoFR,
    BayesianFoSR,
    BayesianFunctionalCox,
    BayesianSoFR,
    PenalizedSplineTransformer,
    curves_from_long,
    survival_outcome,
)

from .support import outcome, table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, ETA = table()
Y = pd.Series(outcome("gaussian", ETA))
CURVES, AGE = X.iloc[:, :12], X["age"]
TIME, EVENT = pd.Series(np.exp(-Y)), pd.Series(np.arange(60) % 3 > 0)
NAMES = {"subject": "id", "time": "t", "value": "v"}


class Accepted(Exception):
    """The input got as far as Stan."""


@pytest.fixture(autouse=True)
def stop_at_stan(monkeypatch):
    def stop(*_):
        raise Accepted

    monkeypatch.setattr("sklearn_fda_bayes._engines.embedded.sample", stop)


def objection(call):
    """What a call objects to, by an error or a warning; None if it goes through."""
    try:
        with contextlib.suppress(Accepted):
            call()
    except (ValueError, TypeError, UserWarning) as error:
        return str(error)
    return None


def run_advice(message, pattern, **names):
    """Runs the code that a message suggests, as it stands."""
    code = re.search(pattern, message)[0]
    return eval(code, {"np": np, "pd": pd, "survival_outcome": survival_outcome} | names)


def sofr(data=X, y=Y, sample_weight=None, **options):
    return BayesianSoFR(**{"curves": "w_", "k": 4} | options).fit(data, y, sample_weight)


def cox(y, data=X, **options):
    return BayesianFunctionalCox(curves="w_", k=4, **options).fit(data, y)


def fosr(data=X[["age"]], y=CURVES, **options):
    return BayesianFoSR(k=4, **options).fit(data, y)


def features(data=CURVES, **options):
    return PenalizedSplineTransformer(**{"k": 4} | options).fit_transform(data)


def covariate(column):
    return features(pd.DataFrame({"z": column}), curves={})


def long(records, **options):
    return curves_from_long(records, **NAMES | options)


@pytest.mark.parametrize(
    ("column", "pattern", "expected"),
    [
        (AGE.astype(str), r"pd\.to_numeric\(column\)", AGE),
        (AGE.map("{:g} mg".format), r"pd\.to_numeric.*?strip\(\)\)", AGE),
        (AGE.map("{:g}%".format), r"pd\.to_numeric.*?strip\(\)\)", AGE),
        (AGE.map("${:g}".format), r"pd\.to_numeric.*?strip\(\)\)", AGE),
        (pd.to_timedelta(AGE, unit="D"), r"column / pd\.Timedelta\(days=1\)", AGE),
        *(
            (pd.Series(labels * 20, dtype=dtype), r"column\.astype.*}\)", ["a", "b", "b"] * 20)
            for labels in (["a", "site 1", "site1"], ["a", "é", "e\u0301"], ["a", "x", "x\u200b"])
            for dtype in (None, "category")
        ),
        (pd.Series(["1", "2", "2"] * 20), r"column\.astype\('category'\)", ["a", "b", "b"] * 20),
    ],
)
def test_the_suggested_code_mends_a_covariate(column, pattern, expected):
    mended = run_advice(objection(lambda: covariate(column)), pattern, column=column)
    assert_allclose(covariate(mended), covariate(expected))


@pytest.mark.parametrize(
    "event",
    [
        EVENT + 1,
        (EVENT + 1).astype(str),
        EVENT.map({True: "Yes", False: "No"}),
        EVENT.map({True: "Dead", False: "Living"}).astype("category"),
        EVENT.astype(int).mask(EVENT.index == 0, 2),
        pl.Series(np.where(EVENT, "TRUE", "FALSE")),
    ],
)
def test_the_suggested_code_mends_an_event_flag(event):
    message = objection(lambda: survival_outcome(TIME, event))
    y = run_advice(message, r"survival_outcome\(.*?\)", time=TIME, event=event)
    assert_array_equal(y["event"], EVENT)


def test_the_suggested_code_inverts_a_censoring_flag():
    flag = (1 - EVENT).rename("CNSR")
    message = objection(lambda: cox(pd.concat([TIME, flag], axis=1)))
    y = run_advice(message, r"survival_outcome\(.*== 0\)", time=TIME, flag=flag)
    assert_array_equal(y["event"], EVENT)
    assert objection(lambda: cox(y)) is None


def test_the_suggested_code_aligns_an_outcome():
    time, event, y = TIME[::-1], EVENT[::-1], Y[::-1]
    message = objection(lambda: cox(survival_outcome(time, event)))
    aligned = run_advice(message, r"survival_outcome\(.*\]\)", time=time, event=event, X=X)
    assert_array_equal(aligned, survival_outcome(TIME, EVENT))
    assert run_advice(objection(lambda: sofr(y=y)), r"y\.loc\[X\.index\]", y=y, X=X).equals(Y)
    assert ".loc" not in objection(lambda: sofr(X.set_axis(X.index + 5), y.set_axis(y.index + 9)))


def test_the_suggested_code_fills_the_gaps_of_a_predictor_curve():
    gappy, model = CURVES.mask(np.eye(60, 12, dtype=bool)), BayesianFoFR(k=4, response_k=4)
    message = objection(lambda: model.fit(gappy, CURVES))
    filled = run_advice(message, r"fpca\.inverse.*\)", fpca=FPCA(), curves=gappy)
    assert np.abs(filled - CURVES).mean(axis=None) < 0.15
    responses = np.random.default_rng(0).normal(size=(60, 8)) + Y.to_numpy()[:, None]
    assert objection(lambda: model.fit(filled, responses)) is None


def test_replicate_scans_are_averaged_as_the_warning_says():
    scans = X.assign(sample=np.arange(60) // 2, y=Y[::2].repeat(2).to_numpy())
    message = objection(lambda: sofr(scans.drop(columns="y"), scans["y"], group="sample"))
    assert "mean() for numbers, and first() for labels" in message
    samples = scans.groupby("sample")
    averaged = samples.mean(numeric_only=True).assign(sex=samples["sex"].first())
    assert objection(lambda: sofr(averaged.drop(columns="y"), averaged["y"])) is None


def test_a_fit_that_would_take_hours_says_so_at_once():
    curves = np.random.default_rng(0).normal(size=(60, 800))
    model = BayesianSoFR(curves={f"w{j}": slice(200 * j, 200 * j + 200) for j in range(4)}, k=190)
    assert "may take hours. Lower k" in objection(lambda: model.fit(curves, Y))
    assert objection(lambda: model.set_params(k=8).fit(curves, Y)) is None


def test_the_suggested_baseline_df_mends_too_many_splines(monkeypatch):
    monkeypatch.setattr("sklearn_fda_bayes._families.cox.MAX_COEFFICIENTS", 15)
    rows, eta = table(300)
    y = survival_outcome(np.random.default_rng(0).exponential(np.exp(-eta)), np.ones(300, bool))
    model = BayesianFunctionalCox(curves="w_", k=8, strata="sex", baseline_df=10)
    message = objection(lambda: model.fit(rows, y))
    assert "2 strata would have 20 splines" in message
    model.set_params(baseline_df=int(re.search(r"baseline_df=(\d+)", message)[1]))
    assert objection(lambda: model.fit(rows, y)) is None


def test_every_missing_covariate_is_reported_at_once():
    data = X.assign(site=["a", "b"] * 30, dose=AGE**2)
    holed = data.assign(age=AGE.mask(X.index == 1), dose=data["dose"].mask(X.index == 1, np.inf))
    holed.loc[2, "sex"], holed.loc[3, "site"] = "NA", None
    transformer = PenalizedSplineTransformer(curves="w_", k=4).fit(data)
    for call in (lambda: sofr(holed, group="site"), lambda: transformer.transform(holed)):
        places = dict(re.findall(r"'(\w+)' in rows (\d+)", objection(call)))
        assert places == {"age": "1", "dose": "1", "sex": "2", "site": "3"}
    assert objection(lambda: sofr(holed.drop([1, 2, 3]), Y.drop([1, 2, 3]), group="site")) is None


def test_the_suggested_grid_puts_a_night_in_order():
    records = pd.DataFrame({"id": 1, "t": ["22:00", "23:30", "01:00"], "v": [1, 2, 3]})
    grid = run_advice(objection(lambda: long(records)), r"np\.linspace\(.*?\)")
    assert_array_equal(long(records, grid=grid)[0], [[1, 2, 3]])
    assert_array_equal(long(records, grid=[1, 22, 23.5])[0], [[3, 1, 2]])


IDS = X[["age"]].assign(id=np.arange(60) // 4)
CODES = X.assign(code=[f"P{row * 3 // 5}" for row in range(60)])
DATES = pd.date_range("2020-01-01", periods=60)
BELOW_LIMIT, DOTTED = (AGE.astype(str).mask(AGE.index == 0, text) for text in ("<5", "."))
NOON_FIRST = CURVES.set_axis([f"h_{hour % 24}" for hour in range(12, 36, 2)], axis=1)
NIGHT = CURVES.iloc[:, :4].set_axis(["00:00", "01:00", "22:00", "23:00"], axis=1)
VISITS = CURVES.set_axis(DATES[[*range(11), 30]], axis=1)
COMMAS, SPACED = CURVES.to_csv(sep=";", decimal=",", index=False), X.to_csv(index=False)
RECORDS = pd.DataFrame({"id": [1, 1, 2], "t": [0, 0, 0.4], "v": 1})
WORDS = np.where(Y > 0, "Yes", "No")


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


# What the message must say, the call that gets it, and the call that does as it says.
REMEDIES = [
    ("group='id'", lambda: fosr(IDS), lambda: fosr(IDS, group="id")),
    ("group='code'", lambda: sofr(CODES), lambda: sofr(CODES, group="code")),
    ("rename it", lambda: fosr(IDS), lambda: fosr(IDS.rename(columns={"id": "dose"}))),
    ("index_col=", lambda: sofr(read(X.to_csv())), lambda: sofr(read(X.to_csv(), index_col=0))),
    ("family='bernoulli'", lambda: sofr(y=Y > 0), lambda: sofr(y=Y > 0, family="bernoulli")),
    ("y.astype(float)", lambda: sofr(y=1 * (Y > 0)), lambda: sofr(y=(Y > 0).astype(float))),
    ("family='bernoulli'", lambda: sofr(y=WORDS), lambda: sofr(y=WORDS, family="bernoulli")),
    ("y.to_numpy()", lambda: sofr(y=Y[::-1]), lambda: sofr(y=Y[::-1].to_numpy())),
    ("give 0", lambda: sofr(sample_weight=Y), lambda: sofr(sample_weight=Y.clip(0))),
    (
        "np.asarray(y)",
        lambda: cox(survival_outcome(TIME[::-1], EVENT[::-1])),
        lambda: cox(np.asarray(survival_outcome(TIME[::-1], EVENT[::-1]))),
    ),
    (
        "rename the column 'event'",
        lambda: survival_outcome(TIME, EVENT.rename("cens")),
        lambda: survival_outcome(TIME, EVENT.rename("event")),
    ),
    (
        "event.loc[time.index]",
        lambda: survival_outcome(TIME, EVENT[::-1]),
        lambda: survival_outcome(TIME, EVENT[::-1].loc[TIME.index]),
    ),
    (
        "survival_outcome(time, event)",
        lambda: cox(pd.DataFrame({"t": TIME, "e": EVENT, "age": AGE})),
        lambda: cox(survival_outcome(TIME, EVENT)),
    ),
    (
        "Set it to NaN",
        lambda: survival_outcome(TIME, EVENT, lower=TIME / 2),
        lambda: survival_outcome(TIME, EVENT, lower=(TIME / 2).where(EVENT)),
    ),
    (
        "limit of detection",
        lambda: covariate(BELOW_LIMIT),
        lambda: covariate(pd.to_numeric(BELOW_LIMIT.replace("<5", "2.5"))),
    ),
    (
        "limit of detection",
        lambda: features(CURVES.assign(w_1=BELOW_LIMIT)),
        lambda: features(CURVES.assign(w_1=BELOW_LIMIT.replace("<5", "2.5"))),
    ),
    ("impute", lambda: covariate(DOTTED), lambda: covariate(AGE.mask(DOTTED == ".", AGE.mean()))),
    (
        "astype('category')",
        lambda: covariate(["NA", "EU"] * 9),
        lambda: covariate(pd.Series(["NA", "EU"] * 9).astype("category")),
    ),
    (
        "pd.to_datetime",
        lambda: covariate(DATES.astype(str)),
        lambda: covariate((pd.to_datetime(DATES.astype(str)) - DATES[0]).days),
    ),
    (
        "decimal=','",
        lambda: features(read(COMMAS, sep=";")),
        lambda: features(read(COMMAS, sep=";", decimal=",")),
    ),
    (
        "skipinitialspace=True",
        lambda: sofr(read(SPACED.replace(",", ", "))),
        lambda: sofr(read(SPACED.replace(",", ", "), skipinitialspace=True)),
    ),
    (
        "number them from 1",
        lambda: fosr(y=NOON_FIRST),
        lambda: fosr(y=NOON_FIRST.set_axis(range(1, 13), axis=1)),
    ),
    ("start at '22:00'", lambda: features(NIGHT), lambda: features(NIGHT.iloc[:, [2, 3, 0, 1]])),
    (
        "days since the first date",
        lambda: features(VISITS),
        lambda: features(VISITS, grid=(VISITS.columns - DATES[0]).days),
    ),
    (
        "subtract a starting date",
        lambda: features(grid=DATES[:12]),
        lambda: features(grid=DATES[:12] - DATES[0]),
    ),
    (
        "'25:00'",
        lambda: features(NIGHT.to_numpy(), grid=["22:00", "23:00", "00:00", "01:00"]),
        lambda: features(NIGHT.to_numpy(), grid=["22:00", "23:00", "24:00", "25:00"]),
    ),
    (
        "a longer prefix or a list",
        lambda: sofr(X.assign(w_total=Y)),
        lambda: sofr(X.assign(w_total=Y), curves=list(CURVES)),
    ),
    (
        "Use a slice",
        lambda: features(CURVES.set_axis(range(1, 13), axis=1), curves=[1, 2, 3, 4]),
        lambda: features(CURVES.set_axis(range(1, 13), axis=1), curves=slice(0, 12)),
    ),
    (
        "toarray()",
        lambda: features(sparse.csr_array(CURVES)),
        lambda: features(sparse.csr_array(CURVES).toarray()),
    ),
    (
        "to_pandas()",
        lambda: features(pa.table(CURVES)),
        lambda: features(pa.table(CURVES).to_pandas()),
    ),
    (
        "collect()",
        lambda: features(pl.LazyFrame(CURVES)),
        lambda: features(pl.LazyFrame(CURVES).collect()),
    ),
    (
        "np.hstack",
        lambda: features(np.dstack([CURVES, CURVES])),
        lambda: features(
            np.hstack([CURVES, CURVES]), curves={"first": slice(0, 12), "second": slice(12, 24)}
        ),
    ),
    ("aggregate='mean'", lambda: long(RECORDS), lambda: long(RECORDS, aggregate="mean")),
    (
        "finer grid=",
        lambda: long(RECORDS[1:], grid=[0, 1]),
        lambda: long(RECORDS[1:], grid=[0, 0.4, 1]),
    ),
    (
        "widen the grid",
        lambda: long(RECORDS[1:], grid=[0, 0.1]),
        lambda: long(RECORDS[1:], grid=[0, 0.1, 0.4]),
    ),
]


@pytest.mark.parametrize(("advice", "wrong", "mended"), REMEDIES, ids=[r[0] for r in REMEDIES])
def test_doing_as_the_message_says_works(advice, wrong, mended):
    assert advice in objection(wrong)
    assert objection(mended) is None
