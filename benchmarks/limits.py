"""The peak memory of requests just inside the limits of docs/limits.md, each in its own process."""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

from sklearn_fda_bayes import (
    BayesianFoSR,
    BayesianFunctionalCox,
    BayesianSoFR,
    datasets,
    survival_outcome,
)
from sklearn_fda_bayes.terms import Random

from .batches import markdown

MOST = 49_900  # values for each of 4,000 draws
POINTS = np.linspace(0, 1, MOST)
# Some whole fits take hours. More iterations would add only their draws to the memory.
BRIEF = {"chains": 1, "warmup": 5, "draws": 4}


def _sofr(n=200):
    simulated = datasets.make_sofr(n, n_points=20, random_state=0)
    return BayesianSoFR(k=5).fit(simulated.data[:200], simulated.target[:200]), simulated


def bands():
    _sofr()[0].coef_function(grid=POINTS)


def predictive_draws():
    model, simulated = _sofr(MOST)
    model.sample_predictive(simulated.data)


def survival_bands():
    simulated = datasets.make_cox(200, n_points=20, random_state=0)
    model = BayesianFunctionalCox(k=5).fit(simulated.data, simulated.target)
    model.survival_bands(simulated.data[:1], times=np.linspace(0, 10, 4 * MOST))


def curve_bands():
    """Counts in new groups take the most."""
    rng, group = np.random.default_rng(0), np.arange(120) % 15
    X = pd.DataFrame({"x": rng.normal(size=120), "group": group})
    own, shared = (rng.normal(0, 0.2, (n, 20)).cumsum(axis=1) for n in (120, 15))
    model = BayesianFoSR(k=6, family="poisson", terms=[Random("group", slopes=["x"])])
    model.fit(X, rng.poisson(np.exp(own + shared[group])))
    new, grid = X[:2].assign(group=[15, 16]), np.linspace(0, 1, 19_900)
    model.predictive_bands(new, grid=grid)
    model.contrast(new, grid=grid)


def groups():
    rng, group = np.random.default_rng(0), np.arange(2 * (MOST - 10)) // 2
    X = np.column_stack([rng.normal(size=len(group)), group])
    BayesianSoFR(curves={}, group=1).fit(
        X, rng.normal(rng.normal(size=MOST)[group])
    ).group_effects()


def covariates():
    rng = np.random.default_rng(0)
    BayesianSoFR(curves={}).fit(rng.normal(size=(3000, 1990)), rng.normal(size=3000))


def response_coefficients():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(300, 220)).cumsum(axis=1)
    BayesianFoSR(k=200).fit(rng.normal(size=(300, 9)), y)


def baseline_splines():
    rng, n = np.random.default_rng(0), 20_000
    X = np.column_stack([rng.normal(size=n), np.arange(n) % 100])
    y = survival_outcome(rng.exponential(size=n), rng.random(n) < 0.8)
    BayesianFunctionalCox(curves={}, strata=1, baseline_df=20, **BRIEF).fit(X, y)


def _crossed(n, largest, other, rng):
    rows = np.arange(n)
    return pd.DataFrame(
        {"x": rng.normal(size=n), "a": rows % largest, "b": rng.permutation(n) % other}
    )


def crossed_groups():
    rng = np.random.default_rng(0)
    X = _crossed(10_000, 2500, 1990, rng)
    y = rng.normal(rng.normal(size=2500)[X["a"]] + rng.normal(size=1990)[X["b"]])
    BayesianSoFR(curves={}, terms=[Random("a"), Random("b")], **BRIEF).fit(X, y)


def crossed_curves():
    rng = np.random.default_rng(0)
    X = _crossed(1500, 150, 99, rng)
    own, a, b = (rng.normal(size=(n, 50)).cumsum(axis=1) for n in (1500, 150, 99))
    BayesianFoSR(k=40, terms=[Random("a"), Random("b")]).fit(X, own + a[X["a"]] + b[X["b"]])


CASES = {
    case.__name__: case
    for case in (
        bands,
        predictive_draws,
        survival_bands,
        curve_bands,
        groups,
        covariates,
        response_coefficients,
        baseline_splines,
        crossed_groups,
        crossed_curves,
    )
}


def measure(name):
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    CASES[name]()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts in kB
    return {"request": name, "s": round(time.perf_counter() - start), "peak GB": round(peak, 1)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        print(markdown(pd.DataFrame(pool.map(measure, parser.parse_args().cases))))


if __name__ == "__main__":
    main()
