"""Smooth, Interaction and Random with a scalar or survival outcome, and a term of one's own."""

import pickle
from dataclasses import FrozenInstanceError, dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sklearn_fda_bayes import BayesianFunctionalCox, BayesianSoFR, JointFPCARegressor, plotting
from sklearn_fda_bayes._models.terms.base import Term
from sklearn_fda_bayes.terms import Interaction, Random, Smooth

from .support import QUICK, draws, outcome, short_chains, table

pytestmark = short_chains
SMALL = {"curves": "w_", "k": 5, **QUICK}


def study(n=240, n_subjects=40):
    """Subjects nested in four sites, crossed with six raters. Each has its own slope on dose."""
    (X, eta), rng = table(n), np.random.default_rng(3)
    subject = np.arange(n) % n_subjects
    X = X.assign(
        dose=rng.normal(5, 2, n), id=subject, site=subject % 4, rater=rng.integers(6, size=n)
    )
    own = rng.normal(0, [0.8, 0.3], (n_subjects, 2))
    return X, eta + own[subject, 0] + own[subject, 1] * (X["dose"].to_numpy() - 5), own


def test_terms_print_as_typed_and_do_not_change():
    typed = "[Smooth('age', k=6), Interaction('w', 'sex'), Random(('site', 'id'), slopes=['dose'])]"
    terms, (X, eta, _) = eval(typed), study()
    model = BayesianSoFR(terms=terms, **SMALL).fit(X, outcome("gaussian", eta))
    assert repr(terms) == typed
    assert clone(model).terms == pickle.loads(pickle.dumps(terms)) == eval(typed)
    assert [vars(term) for term in terms] == [vars(term) for term in eval(typed)]
    assert len({*terms, *eval(typed)}) == 3
    with pytest.raises(FrozenInstanceError):
        terms[0].k = 7


@dataclass(frozen=True, repr=False)
class Hinge(Term):
    """The example of docs/architecture.md: a slope that changes at a knot."""

    column: str
    knot: float

    def covariates(self):
        return [self.column]

    def learn(self, rows):
        scalar = rows.scalar(self.column, self)
        return [self.fitted(name=f"{scalar.name}>{self.knot}", scalar=scalar)]

    def features(self, rows):
        return np.maximum(rows.encode(self.scalar) - self.knot, 0)


@pytest.mark.parametrize("estimator", [BayesianSoFR, BayesianFunctionalCox, JointFPCARegressor])
def test_a_term_from_outside_the_package_is_a_column_made_by_hand(estimator):
    X, eta = table(150)
    by_hand = X.assign(**{"age>50": np.maximum(X["age"] - 50, 0)})
    y = outcome(estimator.family, eta - 0.1 * by_hand["age>50"].to_numpy())
    model = estimator(terms=[Hinge("age", 50)], **SMALL).fit(X, y)
    plain = estimator(**SMALL).fit(by_hand, y)
    ours, theirs = (fit.summary().loc["age>50"] for fit in (model, plain))
    assert abs(ours["mean"] - theirs["mean"]) < 0.4 * theirs["sd"]
    assert ours["upper"] < 0
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), plain.predict(by_hand), atol=0.15)


def test_a_smooth_recovers_a_bend_and_extends_it_linearly():
    X, eta = table(300)
    bend = np.sin(X["age"].to_numpy() / 8)
    y = outcome("gaussian", eta - X["age"].to_numpy() / 30 + bend)
    model = BayesianSoFR(terms=[Smooth("age")], **SMALL).fit(X, y)
    found = model.coef_function("age")
    truth = np.sin(found["t"] / 8) - bend.mean()
    assert ((found["cma_lower"] < truth) & (truth < found["cma_upper"])).all()
    assert (found["upper"] - found["lower"]).mean() < 0.4
    assert "age" not in model.summary().index
    at_rows = model.coef_function("age", grid=X["age"])["mean"]
    assert abs(at_rows.mean()) < 1e-10

    ages = [55, 79, 90, 101, 112]
    with pytest.warns(UserWarning, match=r"'age' has values beyond.*30 to 79.*90\.0, 101\.0"):
        predicted = model.predict(X.iloc[[0] * 5].assign(age=ages))
    with pytest.warns(UserWarning, match="straight line"):
        assert_allclose(np.diff(predicted), np.diff(model.coef_function("age", ages)["mean"]))
    assert_allclose(np.diff(predicted[1:], 2), 0, atol=1e-10)


def test_a_column_that_a_term_names_is_left_out_of_the_default_curve():
    X, eta = table()
    model = BayesianSoFR(terms=Smooth(12, k=4), k=5, **QUICK).fit(
        X.to_numpy()[:, :13], outcome("gaussian", eta)
    )
    assert len(model.coef_function("curve")) == 12
    assert model.coef_function("x12")["t"].max() == X["age"].max()


def test_each_category_has_its_own_function():
    X, _ = table(300)
    X["sex"] = np.array(["a", "b", "c"])[np.arange(300) % 5 % 3]
    curves, t = X.filter(like="w_").to_numpy(), np.linspace(0, 1, 12)
    weights, truth = np.convolve(np.diff(t), [0.5, 0.5]), {"a": 2 * t, "b": 0 * t, "c": 1 - 3 * t}
    y = outcome("gaussian", np.vecdot(curves * weights, np.array([*X["sex"].map(truth)])))
    model = BayesianSoFR(terms=[Interaction("w", "sex")], **SMALL).fit(X, y)
    own = {level: model.coef_function(f"w|sex={level}") for level in truth}
    for level, found in own.items():
        assert ((found["cma_lower"] < truth[level]) & (truth[level] < found["cma_upper"])).all()
        rows = X.iloc[:2].assign(sex=level, age=50.0)
        assert_allclose(np.diff(model.predict(rows)), np.diff(curves[:2] * weights @ found["mean"]))
    shares = X["sex"].value_counts(normalize=True)
    average = sum(shares[level] * found["mean"] for level, found in own.items())
    assert_allclose(model.coef_function("w")["mean"], average, atol=1e-10)
    assert_allclose(model.coef_function("w:sex_c")["mean"], own["c"]["mean"] - own["a"]["mean"])


def test_an_interaction_of_scalars_is_that_of_least_squares():
    X, _ = table(200)
    age, male = X["age"] - X["age"].mean(), (X["sex"] == "m") - 0.5
    design = np.column_stack([age, male, age * male, np.ones(200)])
    y = outcome("gaussian", design @ [0.02, 1, 0.05, 0])
    model = BayesianSoFR(curves={}, terms=[Interaction("age", "sex")], random_state=0)
    found = model.fit(X[["age", "sex"]], y).summary().loc[["age", "sex_m", "age:sex_m"]]
    assert (abs(found["mean"] - np.linalg.lstsq(design, y)[0][:3]) < 0.1 * found["sd"]).all()


@pytest.mark.parametrize("n_subjects", [12, 40])
def test_random_effects_are_those_of_the_mixed_model_equations(n_subjects):
    """Given each draw's variances, their posterior is normal, with Henderson's mean."""
    X, eta, _ = study(n_subjects=n_subjects)
    X, y = X[["dose", "id", "rater"]], outcome("gaussian", eta + X["rater"].to_numpy() / 4)
    terms = [Random("id", slopes=["dose"]), Random("rater")]
    model = BayesianSoFR(curves={}, terms=terms, chains=2, random_state=0).fit(X, y)
    found, dose = draws(model)[0], X["dose"].to_numpy()[:, None] - X["dose"].mean()
    subjects = np.eye(n_subjects)[X["id"]]
    Z = np.hstack([subjects, subjects * dose, np.eye(6)[X["rater"]], dose, np.ones((len(y), 1))])
    sds = np.column_stack([found[f"{name}_sd"] for name in ("id", "id_dose", "rater")])
    means, variances = [], []
    for sd, sigma in zip(sds[::5], found["sigma"][::5], strict=True):
        precision = np.append(np.repeat(sd, [n_subjects, n_subjects, 6]) ** -2, [0, 0])
        covariance = np.linalg.inv(Z.T @ Z / sigma**2 + np.diag(precision))
        means.append(covariance @ Z.T @ y / sigma**2)
        variances.append(covariance.diagonal())
    mean, sd = np.mean(means, 0)[:-1], np.sqrt(np.mean(variances, 0) + np.var(means, 0))[:-1]
    tables = model.group_effects("id"), model.group_effects("rater"), model.summary().loc[["dose"]]
    ours = pd.concat(tables)
    assert np.abs((ours["mean"] - mean) / sd).max() < 0.15
    assert_allclose(ours["sd"], sd, rtol=0.15)


@pytest.fixture(scope="module")
def nested():
    X, eta, _ = study()
    X = X.assign(id=X["id"] // 4)  # the same ten labels at every site
    terms = [Random(("site", "id"), slopes=["dose"])]
    return BayesianSoFR(terms=terms, **SMALL).fit(X, outcome("gaussian", eta)), X


def test_new_groups_are_integrated_over_level_by_level(nested):
    model, X = nested
    found, row = draws(model)[0], X.iloc[[0]].assign(dose=9.0)
    assert model.group_effects("site:id")["group"].tolist()[:2] == ["0:0", "0:1"]
    dose, mean = 9 - X["dose"].mean(), model.predict(row)[0]
    variance = found["sigma"] ** 2
    for name, new in (("site:id", row.assign(id=99)), ("site", row.assign(site=99))):
        mean -= np.mean(found[f"{name}_effect"][:, 0] + dose * found[f"{name}_dose_effect"][:, 0])
        variance = variance + found[f"{name}_sd"] ** 2 + (dose * found[f"{name}_dose_sd"]) ** 2
        assert_allclose(model.predict(new), mean)
        # A normal's log density has the second difference −1 / variance.
        densities = model.log_likelihood(pd.concat([new] * 3), [-1, 0, 1])
        assert_allclose(-1 / np.diff(densities, 2)[:, 0], variance)


def test_rows_of_a_new_group_share_its_effects(nested):
    model, X = nested
    rows = X.iloc[[0] * 3].assign(id=[98, 98, 99], dose=9.0)
    first, same, other = model.sample_predictive(rows).T
    assert np.var(first - same) < 0.4 * np.var(first - other)
    noise = (first - same) / np.sqrt(2) / draws(model)[0]["sigma"]
    assert stats.kstest(noise, "norm").pvalue > 0.01


def test_group_is_a_random_intercept():
    X, eta, _ = study()
    y = outcome("poisson", eta / 2)
    short, spelt = (
        BayesianSoFR(family="poisson", **SMALL, **options).fit(X, y)
        for options in ({"group": "id"}, {"terms": [Random("id")]})
    )
    assert_array_equal(short.predict(X), spelt.predict(X))
    assert_array_equal(draws(short)[0]["group_effect"], draws(spelt)[0]["id_effect"])


@pytest.mark.parametrize("algorithm", ["nuts", "laplace"])
@pytest.mark.parametrize("strata", [None, "sex"])
def test_a_few_groups_that_do_not_differ_have_a_small_frailty(algorithm, strata):
    X, eta = table(160)
    model = BayesianFunctionalCox(group="site", strata=strata, algorithm=algorithm, **SMALL)
    model.set_params(draws=300).fit(X.assign(site=np.arange(160) % 4), outcome("cox", eta))
    assert np.median(draws(model)[0]["group_sd"]) < 0.5
    assert model.diagnostics_["min_ess"] > 100


def test_groups_of_one_row_warn():
    X, eta = table()
    with pytest.warns(UserWarning, match="Each group of 'group' has one row"):
        BayesianSoFR(group="id", **SMALL).fit(X.assign(id=np.arange(60)), outcome("gaussian", eta))


def test_the_joint_model_takes_repeated_visits_with_gaps():
    X, eta, own = study()
    X.iloc[::3, 2:6] = np.nan
    terms = [Random("id", slopes=["dose"]), Smooth("age", k=4), Interaction("w", "sex")]
    model = JointFPCARegressor(terms=terms, n_components=2, **SMALL)
    found = model.fit(X.drop(columns=["site", "rater"]), outcome("gaussian", eta)).group_effects()
    truth = own.T.ravel()
    assert np.mean((found["lower"] < truth) & (truth < found["upper"])) > 0.85
    assert np.corrcoef(found["mean"], truth)[0, 1] > 0.85


def test_the_joint_models_weights_are_repeats():
    X, eta = table()
    X.iloc[::3, 2:6] = np.nan
    X["site"], weights, y = np.arange(60) % 5, np.arange(60) % 3 * 3, outcome("gaussian", eta)
    model = JointFPCARegressor(group="site", n_components=2, **SMALL)
    repeated = clone(model).fit(X.loc[X.index.repeat(weights)], y.repeat(weights))
    ours, theirs = (fit.summary() for fit in (model.fit(X, y, weights), repeated))
    assert (abs(ours["mean"] - theirs["mean"]) < 0.4 * theirs["sd"]).all()
    (ours,), (theirs,) = (fit._fitted.formula.curve_models for fit in (model, repeated))
    assert_allclose(ours.components(), theirs.components())
    with pytest.raises(ValueError, match="whole number in rows 1, 4"):
        model.fit(X, y, weights / 2)


def test_a_grid_search_prefers_the_right_terms():
    X, eta = table(120)
    y = outcome("gaussian", eta + np.cos(X["age"].to_numpy() / 6))
    grid = {"terms": [None, [Smooth("age")], [Interaction("w", "sex")]]}
    with pytest.warns(UserWarning, match="beyond the fitted range"):
        search = GridSearchCV(BayesianSoFR(**SMALL), grid, cv=2).fit(
            X.assign(age=X["age"] + y / 99), y
        )
    assert search.best_params_ == {"terms": [Smooth("age")]}


@pytest.mark.arviz
def test_every_term_has_its_variables_and_its_plot():
    X, eta, _ = study()
    X = X.drop(columns=["site", "rater"]).rename(columns={"dose": "mg/kg"})
    terms = [Smooth("age"), Interaction("w", "sex"), Random("id", slopes="mg/kg")]
    model = BayesianFunctionalCox(terms=terms, **SMALL).fit(X, outcome("cox", eta))
    posterior = model.posterior_.posterior
    assert {"beta", "beta_w:sex_m", "beta_w|sex=f", "tau_age", "id_sd"} < set(posterior.data_vars)
    assert posterior["id_mg_kg_effect"].shape == (2, 100, 40)
    assert_allclose(posterior["f_age"].mean(["chain", "draw"]), model.coef_function("age")["mean"])
    assert plotting.plot_coef_function(model, "age").get_xlabel() == "age"
    points = plotting.plot_group_effects(model, effect="mg/kg").lines[-1].get_xdata()
    assert_allclose(points, np.sort(draws(model)[0]["id_mg/kg_effect"].mean(axis=0)))


def test_a_curve_and_a_column_may_share_a_name():
    X, eta = table()
    y = outcome("gaussian", eta)
    model = BayesianSoFR(**SMALL).fit(X.rename(columns={"age": "w"}), y)
    assert_array_equal(model.summary(), BayesianSoFR(**SMALL).fit(X, y).summary())


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([Smooth("bmi")], r"Smooth\('bmi'\).*matches no column for 'bmi'"),
        ([Interaction("tract", "sex")], "the curves are named 'w'"),
        ([Random("id", slopes=["bmi"])], "matches no column for 'bmi'"),
        ([Smooth("sex")], "'sex' holds categories"),
        ([Smooth("rater")], "'rater' has 6. Use k=6"),
        ([Smooth("age", k=2)], "k must be an integer of at least 3"),
        ([Smooth("w")], "belongs to a curve"),
        ([Smooth("w_3")], "belongs to a curve"),
        ([Smooth("age"), Smooth("age", k=5)], "Two terms of the model are named 'age'"),
        ([Interaction("w", "w")], "and then another column"),
        ([Interaction("w", "one")], "'one' to vary"),
        ([Random("id", slopes=["sex"])], "'sex_m' never varies within a group of 'id'"),
        ([Random("one")], "'one' has only one label"),
        ([Random(("id", "site"))], "'id' and 'id:site' make the same groups"),
        (["age"], "terms must be a list of terms"),
    ],
)
def test_bad_terms_are_refused_before_sampling(no_sampling, terms, message):
    X, eta, _ = study()
    if not any(isinstance(term, Random) and "id" in term.group for term in terms):
        X = X.drop(columns="id")
    with pytest.raises(ValueError, match=message):
        BayesianSoFR(terms=terms, **SMALL).fit(X.assign(one=1.0), eta)
