"""Small data sets and checks that several test files share."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.exceptions import ConvergenceWarning

from sklearn_fda_bayes import (
    BayesianFoFR,
    BayesianFoSR,
    BayesianFunctionalCox,
    BayesianSoFR,
    JointFPCARegressor,
    survival_outcome,
)
from sklearn_fda_bayes.terms import Concurrent, Historical, Interaction, Random, Smooth

QUICK = {"chains": 2, "draws": 100, "warmup": 100, "random_state": 0}
short_chains = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
FAMILIES = ["gaussian", "bernoulli", "poisson", "negative_binomial", "gamma", "student_t"]


def assert_clean(model):
    found = model.diagnostics_
    assert found["max_r_hat"] <= 1.01, found
    assert found["min_ess"] >= 400, found
    assert found["divergences"] == 0, found


def walks(n, n_points, rng):
    return rng.standard_normal((n, n_points)).cumsum(axis=1) / np.sqrt(n_points)


def with_gaps(curves, share, rng):
    return np.where(rng.random(np.shape(curves)) < share, np.nan, curves)


def table(n=60, seed=0):
    """A curve `w_1` … `w_12`, a number and a category; and a linear predictor."""
    rng = np.random.default_rng(seed)
    curves = walks(n, 12, rng) + 0.1 * rng.standard_normal((n, 12))
    X = pd.DataFrame(curves, columns=[f"w_{j}" for j in range(1, 13)])
    X["age"], X["sex"] = (
        rng.integers(30, 80, n).astype(float),
        np.where(np.arange(n) % 2, "m", "f").astype(object),
    )
    return X, curves[:, 6:].mean(axis=1) + (X["age"].to_numpy() - 55) / 30


def outcome(family, eta, seed=1):
    rng = np.random.default_rng(seed)
    if family == "cox":
        time, censoring = rng.exponential(np.exp(-eta)), rng.exponential(2, len(eta))
        return survival_outcome(np.minimum(time, censoring), time <= censoring)
    return {
        "gaussian": lambda: rng.normal(eta, 0.5),
        "student_t": lambda: eta + 0.5 * rng.standard_t(4, eta.shape),
        "bernoulli": lambda: rng.binomial(1, special.expit(eta)),
        "ordinal": lambda: np.digitize(rng.logistic(eta), [-1, 0, 1.5]),
        "categorical": lambda: rng.gumbel([eta, -eta, 0 * eta]).argmax(axis=0),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "negative_binomial": lambda: rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, eta.shape)),
        "gamma": lambda: rng.gamma(4, np.exp(eta) / 4),
    }[family]()


def example(name, n=60):
    """An unfitted estimator of each kind, with X and y."""
    X, eta = table(n)
    rng = np.random.default_rng(2)
    curves = eta[:, None] * np.linspace(0, 1, 9) + walks(n, 9, rng) + rng.normal(0, 0.2, (n, 9))
    gappy = X.copy()
    gappy.iloc[::3, 2:5] = np.nan
    grouped = X.assign(site=[f"site {row % 7}" for row in range(n)])
    nested = grouped.assign(visit=np.arange(n) % 3, rater=np.arange(n) % 4)
    two_curves = grouped.join(pd.DataFrame(walks(n, 9, np.random.default_rng(3))).add_prefix("v_"))
    scalars, spline = ["age", "sex"], {"curves": "w_", "k": 5}
    estimator, X, y = {
        "sofr": (BayesianSoFR(**spline), X, outcome("gaussian", eta)),
        "classifier": (
            BayesianSoFR(family="bernoulli", **spline),
            X,
            np.array(["no", "yes"])[outcome("bernoulli", eta)],
        ),
        "grouped": (
            BayesianSoFR(family="poisson", group="site", **spline),
            grouped,
            outcome("poisson", eta),
        ),
        "laplace": (
            BayesianSoFR(family="gamma", algorithm="laplace", **spline),
            X,
            outcome("gamma", eta),
        ),
        "terms": (
            BayesianSoFR(
                terms=[
                    Smooth("dose", k=4),
                    Interaction("w", "sex"),
                    Random("site", slopes=["age"]),
                ],
                **spline,
            ),
            grouped.assign(dose=np.arange(n) % 6),
            outcome("gaussian", eta),
        ),
        "cox": (
            BayesianFunctionalCox(strata="sex", baseline_df=5, **spline),
            X,
            outcome("cox", eta),
        ),
        "joint": (JointFPCARegressor(n_components=2, **spline), gappy, outcome("gaussian", eta)),
        "joint_cox": (
            JointFPCARegressor(family="cox", n_components=2, baseline_df=5, **spline),
            gappy,
            outcome("cox", eta),
        ),
        "fosr": (BayesianFoSR(k=5), X[scalars], with_gaps(curves, 0.1, rng)),
        "fosr_binary": (
            BayesianFoSR(family="bernoulli", k=4, n_components=1),
            X[scalars],
            curves > 0,
        ),
        "fosr_grouped": (
            BayesianFoSR(k=4, group="site", n_components=2),
            grouped[[*scalars, "site"]],
            curves,
        ),
        "fofr": (BayesianFoFR(curves="w_", k=4, response_k=4, n_components=2), X, curves),
        "fosr_mixed": (
            BayesianFoSR(
                k=4,
                terms=[
                    Random(("site", "visit"), "age"),
                    Random("rater"),
                    Interaction("age", "sex"),
                ],
            ),
            nested[[*scalars, "site", "visit", "rater"]],
            curves,
        ),
        "fosr_counts": (
            BayesianFoSR(family="negative_binomial", k=4, terms=[Random("site", "age")]),
            grouped[[*scalars, "site"]],
            outcome("negative_binomial", 1 + curves / 2),
        ),
        "fofr_terms": (
            BayesianFoFR(
                curves={"w": "w_", "v": "v_"},
                terms=[Historical("w"), Concurrent("v")],
                group="site",
                k=4,
                response_k=4,
            ),
            two_curves,
            curves,
        ),
    }[name]
    return estimator.set_params(**QUICK), X, y


EXAMPLES = [
    "sofr",
    "classifier",
    "grouped",
    "laplace",
    "terms",
    "cox",
    "joint",
    "joint_cox",
    "fosr",
    "fosr_binary",
    "fosr_grouped",
    "fofr",
    "fosr_mixed",
    "fosr_counts",
    "fofr_terms",
]


@functools.cache
def fitted(name):
    estimator, X, y = example(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return estimator.fit(X, y), X, y


def draws(model):
    """The model's named draws, with the chains one after another."""
    posterior = model._fitted.posterior()
    functions = {name: function(function.axes()) for name, function in posterior.functions.items()}
    return {name: variable.draws for name, variable in posterior.variables.items()}, functions
