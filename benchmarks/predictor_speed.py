"""Default fits of the hardest real cases, and how each family's time grows with the rows.

Only the public interface is used, so another checkout can be timed by putting it on the path.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import clone

from sklearn_fda_bayes import (
    BayesianFunctionalCox,
    BayesianSoFR,
    JointFPCARegressor,
    datasets,
    survival_outcome,
)

from . import cases, data
from .batches import markdown
from .mgcv import run_mgcv

OUTCOMES = {
    "gaussian": lambda eta, rng: rng.normal(eta),
    "student_t": lambda eta, rng: eta + rng.standard_t(4, len(eta)),
    "bernoulli": lambda eta, rng: rng.binomial(1, special.expit(eta)),
    "poisson": lambda eta, rng: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda eta, rng: rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
    "gamma": lambda eta, rng: rng.gamma(4, np.exp(eta) / 4),
    "cox": lambda eta, rng: survival_outcome(rng.exponential(np.exp(-eta)), np.ones(len(eta))),
}


def timed_fits(estimator, X, y, n_seeds):
    """The median over seeds, after a tiny fit that loads the engine and the program."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        clone(estimator).set_params(chains=1, draws=4, warmup=1, random_state=0).fit(X, y)
    runs = []
    for seed in range(n_seeds):
        model = clone(estimator).set_params(random_state=seed)
        start, cpu_start = time.perf_counter(), time.process_time()
        found = model.fit(X, y).diagnostics_
        runs.append(
            {"s": time.perf_counter() - start, "CPU s": time.process_time() - cpu_start} | found
        )
    return pd.DataFrame(runs).median()


def real_cases():
    """Each case's name, estimator, X, y and number of seeds."""
    frame = data.read("phoneme").query("y in ['sh', 'iy']")
    yield "separable phonemes", BayesianSoFR(family="bernoulli"), frame.iloc[:, 1:], frame["y"], 3
    frame = data.read("phoneme")
    yield "five phonemes", BayesianSoFR(family="categorical"), frame.iloc[:, 1:], frame["y"], 3
    frame = data.read("grf")
    for family in ("ordinal", "categorical"):
        estimator = BayesianSoFR(family=family)
        yield f"three paces, {family}", estimator, frame.filter(like="x_"), frame["pace"], 3
    frame = data.read("ovarian")
    y = survival_outcome(frame.pop("time"), frame.pop("event"))
    yield "ovarian, Cox", BayesianFunctionalCox(curves="x_"), frame, y, 5
    for family in ("bernoulli", "cox"):
        case = cases.CASES[f"nhanes_{family}"]()
        yield f"NHANES, {family}", case.estimator, case.X, case.y, 3
    frame = data.read("dti_pasat")
    joint = JointFPCARegressor(curves={"cca": "x_", "rcst": "z_"})
    yield "DTI, joint, both tracts", joint, frame.filter(regex="^[xz]_"), frame["y"], 1


def real():
    for name, *arguments in real_cases():
        yield {"case": name, **timed_fits(*arguments).round(2)}


def rows():
    for family, draw in OUTCOMES.items():
        estimator = BayesianFunctionalCox() if family == "cox" else BayesianSoFR(family=family)
        seconds = {}
        for n in (3_000, 30_000):
            simulated = datasets.make_sofr(n, noise_sd=1, random_state=0)
            eta = simulated.latent @ simulated.beta
            y = draw(0.7 * eta / eta.std(), np.random.default_rng(0))
            seconds[f"{n:,} rows, s"] = timed_fits(estimator, simulated.data, y, 1)["s"]
        few, many = seconds.values()
        yield {"family": family, **pd.Series(seconds).round(2), "ratio": round(many / few, 1)}


def beside_mgcv():
    for family in ("bernoulli", "cox"):
        case = cases.CASES[f"nhanes_{family}"]()
        ours = timed_fits(case.estimator, case.X, case.y, 5)["s"]
        theirs = [fit["seconds"].iloc[0] for fit in run_mgcv(family, [case.mgcv_arrays] * 5)]
        yield {"NHANES": family, "ours, s": round(ours, 2), "mgcv, s": np.median(theirs).round(2)}


PARTS = {"real": real, "mgcv": beside_mgcv, "rows": rows}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    for part in parser.parse_args().parts:
        print(markdown(pd.DataFrame(PARTS[part]())), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
