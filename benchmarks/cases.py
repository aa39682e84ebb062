"""The cases of the speed table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sklearn_fda_bayes import (
    FPCA,
    BayesianFoSR,
    BayesianFunctionalCox,
    BayesianSoFR,
    JointFPCARegressor,
    datasets,
    survival_outcome,
)

from . import data

GROUPED = {"curves": slice(0, 50), "group": 50}


@dataclass
class Case:
    estimator: object
    X: object
    y: object
    mgcv_model: str
    mgcv_arrays: dict
    plain_draws: int = 1000  # and as many warm-up iterations


def _arrays(curves, grid, y):
    outcome = {"y": y["time"], "event": y["event"]} if np.asarray(y).dtype.names else {"y": y}
    return {"grid": grid, "W": curves / len(grid), **outcome}


def paper_components():
    return data.read("paper_components").iloc[:, 1:].T.to_numpy()


def sofr(family):
    s = datasets.make_sofr(500, family=family, components=paper_components(), random_state=0)
    arrays = _arrays(s.data, s.grid, s.target)
    return Case(BayesianSoFR(family=family), s.data, s.target, family, arrays)


def cox():
    s = datasets.make_cox(500, components=paper_components(), random_state=0)
    return Case(BayesianFunctionalCox(), s.data, s.target, "cox", _arrays(s.data, s.grid, s.target))


def nhanes(model):
    X, frame = data.nhanes()
    if model == "cox":
        estimator, y = (
            BayesianFunctionalCox(**data.NHANES_CURVE),
            survival_outcome(frame["months"], frame["died"]),
        )
    else:
        estimator, y = BayesianSoFR(family=model, **data.NHANES_CURVE), frame["died_5y"]
    arrays = _arrays(24 * X.iloc[:, 6:], data.NHANES_CURVE["grid"], y)
    arrays |= {"period": [0, 24], "Z": pd.get_dummies(X.iloc[:, :6], drop_first=True)}
    return Case(estimator, X, y, model, arrays, 500 if model == "cox" else 1000)


def joint():
    s = datasets.make_cox(500, noise_sd=5, components=paper_components(), random_state=0)
    fpca = FPCA().fit(s.data)
    arrays = _arrays(fpca.inverse_transform(fpca.transform(s.data)), s.grid, s.target)
    return Case(JointFPCARegressor(family="cox"), s.data, s.target, "cox", arrays, 250)


def grouped_data(model, n_groups, seed=0):
    """Four rows a group, whose covariates are mostly shared, as a subject's visits would be."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(n_groups), 4)
    if model == "fosr":
        s = datasets.make_fosr(len(group), signal=4, random_state=rng)
        x = s.data[::4][group]
        functions = np.sqrt(2) * np.cos(np.pi * np.outer([1, 3], s.grid))
        y = s.target + (x - s.data) * s.beta + rng.normal(0, 2, (n_groups, 2))[group] @ functions
        return np.column_stack([x, group]), y, s
    s = datasets.make_sofr(len(group), random_state=rng)
    curves = 0.9 * s.data[::4][group] + 0.4 * s.data
    eta = curves @ s.beta / 50 + rng.normal(0, 1, n_groups)[group]
    X = np.column_stack([curves, group])
    if model == "gaussian":
        return X, rng.normal(eta, 0.7), s
    time, censoring = rng.exponential(np.exp(-eta)), rng.exponential(2, len(eta))
    return X, survival_outcome(np.minimum(time, censoring), time <= censoring), s


def grouped_estimator(model):
    if model == "fosr":
        return BayesianFoSR(group=1)
    return BayesianFunctionalCox(**GROUPED) if model == "cox" else BayesianSoFR(**GROUPED)


def grouped(model):
    X, y, s = grouped_data(model, 100)
    arrays = _arrays(X[:, :50], s.grid, y) | {"id": X[:, 50]}
    return Case(grouped_estimator(model), X, y, model, arrays)


CASES = {
    "gaussian": lambda: sofr("gaussian"),
    "bernoulli": lambda: sofr("bernoulli"),
    "nhanes_bernoulli": lambda: nhanes("bernoulli"),
    "cox": cox,
    "nhanes_cox": lambda: nhanes("cox"),
    "joint_cox": joint,
    "grouped_gaussian": lambda: grouped("gaussian"),
    "grouped_cox": lambda: grouped("cox"),
}
