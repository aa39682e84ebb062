"""Whole fits of real response curves at default settings: their time and their diagnostics."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

from sklearn_fda_bayes import BayesianFoFR, BayesianFoSR

from . import data
from .batches import markdown

LICK = ["lick_rate_050", "trial", "session"]


def _fosr(name, covariates, prefix="x_", rows=None, **options):
    def case():
        frame = data.read(name) if rows is None else rows(data.read(name))
        return BayesianFoSR(**options), frame[covariates], frame.filter(like=prefix)

    return case


def _fofr(name, predictor, response):
    def case():
        frame = data.read(name)
        return BayesianFoFR(), frame.filter(like=predictor), frame.filter(like=response)

    return case


def _complete_first_visits(frame):
    return frame.query("visit == 1").drop(columns="pasat").dropna()


def _cd4():
    curves, grid = data.cd4()
    return BayesianFoSR(grid=grid), curves[[]], curves


def _minutes():
    return BayesianFoSR(), np.arange(50)[:, None] % 2, np.log1p(data.read("nhanes_minutes"))


CASES = {
    "DTI, first visits": _fosr("dti", ["case", "sex"], "cca_", _complete_first_visits),
    "force": _fosr("grf", ["speed"]),
    "photometry": _fosr("lick", LICK),
    "temperature": _fosr("canadian_weather", ["region"]),
    "phonemes": _fosr("phoneme", ["y"]),
    "NHANES minutes": _minutes,
    "DTI, all visits, with gaps and group=": _fosr("dti", ["case", "id"], "cca_", group="id"),
    "photometry, group=, k=30": _fosr("lick", [*LICK, "id"], group="id", k=30),
    "CD4, sparse": _cd4,
    "licking, binary": _fosr("lick", LICK[:1], "z_", lambda frame: frame[::7], family="bernoulli"),
    "gait, FoFR": _fofr("gait", "z_", "x_"),
    "weather, FoFR": _fofr("canadian_weather", "x_", "z_"),
}


def measure(name, n_seeds):
    estimator, X, y = CASES[name]()
    runs = []
    for seed in range(n_seeds):
        start = time.perf_counter()
        estimator.set_params(random_state=seed).fit(X, y)
        runs.append({"seconds": time.perf_counter() - start, **estimator.diagnostics_})
    runs = pd.DataFrame(runs)
    return {
        "case": name,
        "curves × points": "{:,} × {:,}".format(*y.shape),
        "k": getattr(estimator, "response_k_", getattr(estimator, "k_", "")),
        "s": f"{runs['seconds'].median():.2f}",
        "least ESS": f"{runs['min_ess'].min():,.0f}",
        "largest R-hat": f"{runs['max_r_hat'].max():.3f}",
        "divergences": runs["divergences"].sum(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # several of these models are too simple, and say so
    print(markdown(pd.DataFrame([measure(name, options.seeds) for name in options.cases])))


if __name__ == "__main__":
    main()
