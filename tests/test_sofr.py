import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sklearn_fda_bayes import BayesianSoFR, datasets
from sklearn_fda_bayes._families.discrete import Bernoulli

from . import plain_model as plain
from .support import (
    FAMILIES,
    QUICK,
    assert_clean,
    draws,
    example,
    fitted,
    outcome,
    short_chains,
    table,
    walks,
)

TRUE_DISPERSION = {
    "gaussian": {"sigma": 0.5},
    "student_t": {"sigma": 0.5, "nu": 4},
    "gamma": {"shape": 4},
    "negative_binomial": {"phi": 3},
}


def eta_draws(model, X):
    variables, functions = draws(model)
    weights = np.convolve(np.full(11, 1 / 11), [0.5, 0.5])
    scalars = np.column_stack([X["age"], X["sex"] == "m"])
    return (
        variables["intercept"][:, None]
        + functions["w"] @ (X.iloc[:, :12].to_numpy() * weights).T
        + variables["gamma"] @ scalars.T
    )


def oracle_estimates(family, X, y, eta):
    """Maximum likelihood by someone who knows the curves' true effect."""
    dispersion = TRUE_DISPERSION.get(family, {})
    Z = np.column_stack([np.ones(len(X)), (X["age"] - 55) / 30, X["sex"] == "m"])

    def loss(values):
        parameters = dict(zip(dispersion, np.exp(values[3:]), strict=True))
        return -plain.log_density(family, y, eta + Z @ values[:3], parameters).sum()

    best = optimize.minimize(loss, np.append([0, 0, 0], np.log(list(dispersion.values())))).x
    return pd.Series(
        [(1 + best[1]) / 30, best[2], *np.exp(best[3:])], ["age", "sex_m", *dispersion]
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_families_recover_the_truth_and_predict_by_their_definitions(family):
    X, eta = table(900)
    y = outcome(family, eta)
    model = BayesianSoFR(family=family, curves="w_", k=6, random_state=0).fit(X[:500], y[:500])
    assert_clean(model)
    oracle = oracle_estimates(family, X[:500], y[:500], eta[:500])
    summary = model.summary(0.8).loc[oracle.index]
    assert ((summary["lower"] < oracle) & (oracle < summary["upper"])).all()

    X, y = X[500:], y[500:]
    linear, parameters = (
        eta_draws(model, X),
        {name: v[:, None] for name, v in draws(model)[0].items()},
    )
    assert_allclose(
        model.log_likelihood(X, y), plain.log_density(family, y, linear, parameters), atol=1e-6
    )
    mean = {"gaussian": linear, "student_t": linear, "bernoulli": special.expit(linear)}.get(
        family, np.exp(linear)
    ).mean(axis=0)
    assert_allclose(
        model.predict_proba(X)[:, 1] if family == "bernoulli" else model.predict(X), mean, atol=1e-9
    )
    new = model.sample_predictive(X)
    assert (np.abs(new.mean(axis=0) - mean) < 5 * new.std(axis=0) / np.sqrt(len(new))).all()
    truth = plain.distribution(
        family, linear[:50], {name: v[:50] for name, v in parameters.items()}
    )
    below, up_to = truth.cdf(new[:50] - 1e-9), truth.cdf(new[:50])
    assert (
        stats.kstest(np.random.default_rng(0).uniform(below, up_to).ravel(), "uniform").pvalue
        > 0.001
    )
    lower, upper = model.predict_interval(X, level=0.8).T
    other = model.sample_predictive(X, random_state=1)
    assert (
        np.mean((lower < other) & (other < upper)) - 0.005
        < 0.8
        < np.mean((lower <= other) & (other <= upper)) + 0.005
    )


def assert_same_posterior(first, second):
    assert (np.abs(first["mean"] - second["mean"]) < 0.12 * first["sd"]).all()
    assert_allclose(first["upper"] - first["lower"], second["upper"] - second["lower"], rtol=0.15)


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_units_change_no_prediction(family):
    X, eta = table(150)
    y, scale = outcome(family, eta), 1e4 if family == "gaussian" else 1
    model = BayesianSoFR(family=family, curves="w_", random_state=0).fit(X, y)
    other = (X.iloc[:, :12] * 1e-5 + 3).assign(age=X["age"] * 365 + 1e6, sex=X["sex"])
    rescaled = (
        clone(model)
        .set_params(grid=np.linspace(900, 1700, 12), random_state=1)
        .fit(other, scale * y + 7)
    )
    method = "predict" if family == "gaussian" else "decision_function"
    moved = (getattr(rescaled, method)(other) - 7 * (family == "gaussian")) / scale
    assert (
        np.abs(moved - getattr(model, method)(X)) < 0.12 * eta_draws(model, X).std(axis=0)
    ).all()
    assert_same_posterior(model.coef_function(), rescaled.coef_function() * (800 * 1e-5 / scale))


@pytest.mark.parametrize("family", ["gaussian", "negative_binomial"])
def test_weights_are_repeated_rows(family):
    X, eta = table(80)
    y, weights = outcome(family, eta), np.arange(80) % 4
    model = BayesianSoFR(family=family, curves="w_", random_state=0)
    weighted, repeated = (
        clone(model).fit(X, y, weights),
        model.fit(X.loc[X.index.repeat(weights)], y.repeat(weights)),
    )
    assert_same_posterior(weighted.coef_function(), repeated.coef_function())
    assert_same_posterior(weighted.summary()[:3], repeated.summary()[:3])


def test_an_offset_is_a_column_with_a_coefficient_of_one():
    X, eta = table(300)
    X["log_years"] = np.random.default_rng(3).normal(2, 1, 300)
    model = BayesianSoFR(family="poisson", curves="w_", offset="log_years", random_state=0).fit(
        X, outcome("poisson", eta + X["log_years"].to_numpy())
    )
    assert "log_years" not in model.summary().index
    assert model.summary().loc["age", "mean"] == pytest.approx(1 / 30, rel=0.1)
    assert_allclose(
        model.predict(X.assign(log_years=X["log_years"] + np.log(2))), 2 * model.predict(X)
    )


@short_chains
def test_a_dict_sets_the_priors_scales():
    estimator, X, y = example("sofr")
    tight = estimator.set_params(prior={"scalar_scale": 1e-3}).fit(X, y).summary()
    assert tight.loc["age", "sd"] == pytest.approx(1e-3 * y.std() / X["age"].std(), rel=0.25)


@short_chains
@pytest.mark.filterwarnings("ignore:Covariates")
@pytest.mark.parametrize(
    "trouble",
    [
        "separation",
        "separated by the curve",
        "constant",
        "duplicate",
        "n < k",
        "rare events",
        "exact fit",
        "same integral",
    ],
)
@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_degenerate_data_give_a_finite_posterior(trouble, family):
    X, eta = table(6 if trouble == "n < k" else 80)
    y = {
        "separation": X["sex"] == "m",
        "separated by the curve": X["w_12"] > 0,
        "rare events": np.arange(len(X)) == 3,
        "exact fit": X["age"] if family == "gaussian" else X["age"] > 50,
    }.get(trouble, eta > np.median(eta))
    if trouble == "same integral":
        X.iloc[:, :12] -= np.trapezoid(X.iloc[:, :12], dx=1 / 11)[:, None]
    X = X.assign(
        **{"constant": {"extra": 0.1}, "duplicate": {"extra": 2 * X["age"]}}.get(trouble, {})
    )
    model = BayesianSoFR(
        family=family, curves="w_", basis="cc" if trouble == "same integral" else "cr", **QUICK
    ).fit(X, 1.0 * y)
    assert np.isfinite(model.summary()).all(axis=None)
    assert np.isfinite(model.coef_function()).all(axis=None)
    assert np.isfinite(model.log_likelihood(X, 1.0 * y)).all()
    if trouble in ("separation", "exact fit"):
        assert model.score(X, 1.0 * y) > 0.95


@pytest.mark.parametrize("algorithm", ["nuts", "laplace"])
@pytest.mark.parametrize("seed", [32, 48, 61, 92])  # where an expansion leads towards sigma = 0
@short_chains
def test_student_t_finds_the_noise_in_few_rows(algorithm, seed):
    X, eta = table(30, seed)
    y = eta + 0.3 * np.random.default_rng(seed).standard_t(2, 30)
    model = BayesianSoFR(family="student_t", curves="w_", algorithm=algorithm, **QUICK).fit(X, y)
    sigma = model.summary(0.99).loc["sigma"]
    assert sigma["lower"] < 0.3 < sigma["upper"]


@pytest.mark.parametrize("family", [*FAMILIES, "cox"])
def test_laplace_agrees_with_nuts(family):
    X, eta = table(500)
    model = (
        example("cox")[0].set_params(chains=4, warmup=300)
        if family == "cox"
        else BayesianSoFR(family=family, curves="w_", random_state=0)
    ).set_params(draws=3000)  # a band's width has a Monte Carlo error of 5% at the default
    y = outcome(family, eta)
    quick = clone(model).set_params(algorithm="laplace").fit(X, y)
    assert quick.diagnostics_["pareto_k"] < 0.7
    assert_same_posterior(model.fit(X, y).coef_function(), quick.coef_function())
    assert_same_posterior(model.summary().loc[["age"]], quick.summary().loc[["age"]])


@pytest.mark.parametrize("family", ["bernoulli", "cox"])
def test_laplace_counts_a_weight_as_repeated_rows(family):
    X, eta = table(500)
    model = example("cox" if family == "cox" else "classifier")[0]
    model.set_params(algorithm="laplace", draws=6000)
    y, counts = outcome(family, eta), 1 + 3 * (X["sex"] == "m").to_numpy()
    rows = np.repeat(np.arange(500), counts)
    weighted = clone(model).fit(X, y, sample_weight=counts).summary().loc[["age"]]
    assert_same_posterior(model.fit(X.iloc[rows], y[rows]).summary().loc[["age"]], weighted)


def test_laplace_warns_when_it_cannot_be_trusted():
    X, eta = table(400)
    X["subject"] = np.arange(400) // 2
    y = outcome("bernoulli", eta + np.random.default_rng(5).normal(0, 3, 200).repeat(2))
    with pytest.warns(ConvergenceWarning, match="k-hat.*algorithm='nuts'"):
        BayesianSoFR(
            family="bernoulli", curves="w_", group="subject", algorithm="laplace", random_state=0
        ).fit(X, y)


def test_two_curves_are_told_apart():
    simulated = datasets.make_sofr(400, signal=20, random_state=0)
    X = np.hstack([simulated.data, walks(400, 20, np.random.default_rng(1))])
    model = BayesianSoFR(
        curves={"real": slice(0, 50), "null": slice(50, 70)}, k={"null": 5}, random_state=0
    ).fit(X, simulated.target)
    assert_clean(model)
    real, null = model.coef_function("real"), model.coef_function("null")
    assert ((real["cma_lower"] < simulated.beta) & (simulated.beta < real["cma_upper"])).all()
    # These curves have four components, which leave finer detail, and so the CMA band, wide open.
    assert (real["lower"][20:30] > 0).all()
    assert (null["cma_lower"] * null["cma_upper"] < 0).all()
    assert model.posterior_.posterior["beta_null"].dims == ("chain", "draw", "t_null")
    with pytest.raises(ValueError, match="'real', 'null'"):
        model.coef_function()


@pytest.mark.parametrize(
    ("family", "n_groups"), [("gaussian", 60), ("poisson", 60), ("poisson", 6)]
)
def test_groups_recover_their_effects(family, n_groups):
    X, eta = table(360)
    effects, X["id"] = (
        np.random.default_rng(4).normal(0, 0.8, n_groups),
        np.arange(360) // (360 // n_groups),
    )
    model = BayesianSoFR(family=family, curves="w_", group="id", random_state=0).fit(
        X, outcome(family, eta + effects[X["id"]])
    )
    assert_clean(model)
    assert (
        model.summary(0.999).loc["group_sd", "lower"]
        < 0.8
        < model.summary(0.999).loc["group_sd", "upper"]
    )
    assert np.corrcoef(draws(model)[0]["group_effect"].mean(axis=0), effects)[0, 1] > 0.8


def test_known_groups_use_their_effect_and_new_ones_are_integrated_over():
    model, X, y = fitted("grouped")
    X, y, variables = X[:4], y[:4], draws(model)[0]
    linear = eta_draws(model, X)
    assert_allclose(
        model.predict(X), np.exp(linear + variables["group_effect"][:, :4]).mean(axis=0)
    )
    new, sd = X.assign(site=["new", "new", "other", "another"]), variables["group_sd"][:, None]
    assert_allclose(model.predict(new), np.exp(linear + np.median(sd**2) / 2).mean(axis=0))
    nodes = np.linspace(-8, 8, 801)[:, None, None]
    terms = (
        plain.log_density("poisson", y, linear + nodes * sd, {})
        + stats.norm.logpdf(nodes)
        + np.log(0.02)
    )
    assert_allclose(model.log_likelihood(new, y), special.logsumexp(terms, axis=0), atol=2e-3)


@short_chains
def test_rows_of_one_new_group_share_its_effect():
    X, eta = table(120)
    X["id"] = np.arange(120) // 4
    y = outcome("gaussian", eta + np.random.default_rng(0).normal(0, 3, 30).repeat(4))
    model = BayesianSoFR(curves="w_", group="id", **QUICK).fit(X, y)
    correlation = pd.DataFrame(model.sample_predictive(X[:3].assign(id=[-5, -5, -6]))).corr()
    assert correlation.loc[0, 1] > 0.9
    assert abs(correlation.loc[0, 2]) < 0.3


@short_chains
def test_a_group_of_zero_weight_counts_as_new():
    estimator, X, y = example("grouped")
    used = (X["site"] != "site 2").to_numpy()
    estimator.set_params(draws=2000, warmup=300)
    assert_allclose(
        clone(estimator).fit(X, y, used).predict(X),
        estimator.fit(X[used], y[used]).predict(X),
        rtol=0.05,
    )


@pytest.mark.parametrize("sd", [0.01, 1, 10])
def test_the_logistic_normal_integral(sd):
    eta, nodes = np.linspace(-12, 12, 49), np.linspace(-9, 9, 3601)
    expected = special.expit(eta[:, None] + sd * nodes) @ stats.norm.pdf(nodes) * 0.005
    assert_allclose(Bernoulli().mean(eta, np.full(49, sd**2)), expected, atol=1e-5)
