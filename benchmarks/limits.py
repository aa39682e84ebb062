"""The peak memory of requests just inside the limits of docs/limits.md, each in its own process."""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

from sklearn_fda_bayes import BayesianFoSR, BayesianFunctionalCox, BayesianSoFR, datasets

from .batches import markdown

MOST = 49_900  # values for each of 4,000 draws
POINTS = np.linspace(0, 1, MOST)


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
    simulated = datasets.make_fosr(random_state=0)
    model = BayesianFoSR(k=10).fit(simulated.data, simulated.target)
    model.predictive_bands(simulated.data[:2], grid=POINTS)
    model.contrast(simulated.data[:2], grid=POINTS)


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
