"""How time and memory grow with rows, grid points and groups."""

import argparse
import time
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import special

from sklearn_fda_bayes import (
    FPCA,
    BayesianFoSR,
    BayesianFunctionalCox,
    BayesianSoFR,
    datasets,
    survival_outcome,
)

from . import cases, data
from .batches import markdown
from .memory import PeakMemory


def timed(what, function):
    with PeakMemory() as memory:
        start = time.perf_counter()
        function()
        seconds = time.perf_counter() - start
    return {
        "what": what,
        "seconds": f"{seconds:.2f}",
        "MB beyond the input": f"{memory.megabytes:.0f}",
    }


def cohort(n):
    """Minute-level activity in float32, 14 covariates and a linear predictor, like the paper's."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 1454), dtype=np.float32)
    harmonics = np.arange(1, 9)[:, None]
    waves = (
        np.cos(2 * np.pi * (harmonics // 2) * np.arange(1440) / 1440 + harmonics % 2 * np.pi / 2)
        / harmonics
    )
    for rows in np.array_split(np.arange(n), n // 1000):
        X[rows, :1440] += rng.standard_normal((len(rows), 8)) @ waves
    eta = (
        X[:, :1440] @ (waves[1] + waves[2]).astype(np.float32) / 300
        + X[:, 1440:].sum(axis=1) / 8
        - 2
    )
    return X, eta, rng


def large_cohorts():
    X, frame = data.nhanes()
    reference = BayesianSoFR(family="bernoulli", random_state=0, **data.NHANES_CURVE).fit(
        X, frame["died_5y"]
    )
    yield timed("nhanes_2h.csv: fit", lambda: reference.fit(X, frame["died_5y"]))
    model = BayesianSoFR(family="bernoulli", curves=slice(0, 1440), basis="cc", random_state=0)
    for n in (7_605, 76_050):
        X, eta, rng = cohort(n)
        y = rng.random(n) < special.expit(eta)
        yield timed(f"{n:,} × 1,440: fit", lambda X=X, y=y: model.fit(X, y))
        yield timed(f"{n:,} × 1,440: predict_proba", lambda X=X: model.predict_proba(X))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "posterior_ leaves out")
            yield timed(f"{n:,} × 1,440: posterior_", lambda: model.posterior_)
    yield timed(
        f"{n:,} × 1,440: fit, laplace", lambda: model.set_params(algorithm="laplace").fit(X, y)
    )


def large_survival_cohorts():
    case = cases.CASES["nhanes_cox"]()
    reference = case.estimator.set_params(random_state=0).fit(case.X, case.y)
    yield timed("nhanes_2h.csv: Cox fit", lambda: reference.fit(case.X, case.y))
    model = BayesianFunctionalCox(curves=slice(0, 1440), basis="cc", random_state=0)
    for n in (7_605, 76_050):
        curves, eta, rng = cohort(n)
        event, censoring = rng.weibull(1.3, n) * np.exp(-eta / 1.3), rng.uniform(0.5, 1.5, n)
        outcome = survival_outcome(np.minimum(event, censoring), event <= censoring)
        yield timed(f"{n:,} × 1,440: Cox fit", lambda X=curves, y=outcome: model.fit(X, y))


def fpca():
    curves = datasets.make_sofr(10_000, n_points=1440, noise_sd=1, random_state=0).data
    yield timed("10,000 × 1,440: FPCA", lambda: FPCA().fit_transform(curves))
    yield timed(
        "10,000 × 1,440: numpy's thin SVD", lambda: np.linalg.svd(curves, full_matrices=False)
    )


def fosr():
    from sklearn_fda_bayes._engines import embedded

    sample, spent = embedded.sample, []

    def recorded(*arguments):
        start = time.perf_counter()
        draws = sample(*arguments)
        spent.append(time.perf_counter() - start)
        return draws

    embedded.sample = recorded
    for n in (100, 1_000, 10_000):
        s = datasets.make_fosr(n, n_points=1440, random_state=0)
        row = timed(
            f"FoSR, {n:,} × 1,440: fit",
            lambda s=s: BayesianFoSR(random_state=0).fit(s.data, s.target),
        )
        if n > 100:  # the first loads the engine
            yield row
            yield {"what": "… of which Stan", "seconds": f"{spent[-1]:.2f}"}


def groups():
    for model in ("gaussian", "cox", "fosr"):
        estimator = cases.grouped_estimator(model).set_params(random_state=0)
        estimator.fit(*cases.grouped_data(model, 40)[:2])
        for n_groups in (100, 1000):
            X, y, _ = cases.grouped_data(model, n_groups)
            yield timed(
                f"{model}, {n_groups:,} groups of 4: fit", lambda X=X, y=y, e=estimator: e.fit(X, y)
            )


PARTS = {
    part.__name__: part for part in (large_cohorts, large_survival_cohorts, fpca, fosr, groups)
}


def _rows(part):
    return list(PARTS[part]())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    for part in parser.parse_args().parts:
        with joblib.externals.loky.ProcessPoolExecutor(1) as pool:
            print(markdown(pd.DataFrame(pool.submit(_rows, part).result())), flush=True)


if __name__ == "__main__":
    main()
