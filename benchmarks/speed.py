"""Each estimator beside the plain Stan program that it exports, and beside mgcv."""

import argparse
import contextlib
import importlib.util
import io
import json
import tempfile
import time
import warnings

import joblib
import numpy as np
import pandas as pd
from sklearn.base import clone

from sklearn_fda_bayes._engines import cmdstan, embedded
from sklearn_fda_bayes._engines.run import Settings
from sklearn_fda_bayes._results.diagnostics import ess_and_r_hat

from .batches import markdown
from .cases import CASES
from .memory import PeakMemory
from .mgcv import run_mgcv

# One chain a core: the plain program's ESS per second is that of any multiple of it.
PLAIN_CHAINS = joblib.cpu_count()
REPEATS = 3


def least_ess(beta, n_chains):
    return np.nanmin(ess_and_r_hat(beta, n_chains)[0])


def _pystan(source, data, settings):
    import stan

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        fit = stan.build(source, data, random_seed=settings.seed).sample(
            num_chains=settings.chains, num_warmup=settings.warmup, num_samples=settings.draws
        )
    beta = fit["beta"].reshape(-1, settings.draws, settings.chains).T  # it interleaves its chains
    return {"beta": beta, "divergent__": fit["divergent__"]}


ENGINES = {"cmdstan": cmdstan.sample, "pystan": _pystan, "stanli": embedded.sample}


def time_fit(estimator, X, y):
    """The median whole fit over a few seeds, after one that loads the engine."""
    runs = []
    with PeakMemory() as memory:
        clone(estimator).set_params(random_state=REPEATS).fit(X, y)
    for seed in range(REPEATS):
        start = time.perf_counter()
        fitted = clone(estimator).set_params(random_state=seed).fit(X, y)
        seconds = time.perf_counter() - start
        beta = fitted._fitted.posterior().function(None)
        ess = least_ess(beta(beta.axes()), fitted.chains)
        runs.append((ess / seconds, seconds, ess, fitted))
    return (*sorted(runs, key=lambda run: run[0])[REPEATS // 2], memory.megabytes)


def time_plain(fitted, draws, engine):
    """The median run of the exported program, after a short one that compiles it.

    Unlike a fit, a run that diverges is not repeated.
    """
    with tempfile.TemporaryDirectory() as folder:
        source, data = (path.read_text() for path in fitted.export_stan(folder))
    data, runs = json.loads(data), []
    ENGINES[engine](source, data, Settings(1, 1, 1, 1, seed=1, verbose=False))
    for seed in range(1, REPEATS + 1):
        settings = Settings(PLAIN_CHAINS, draws, draws, PLAIN_CHAINS, seed, verbose=False)
        with PeakMemory() as memory:
            start = time.perf_counter()
            found = ENGINES[engine](source, data, settings)
            seconds = time.perf_counter() - start
        ess = least_ess(np.concatenate(found["beta"]), PLAIN_CHAINS)
        runs.append((ess / seconds, seconds, ess, found["divergent__"].sum(), memory.megabytes))
    return sorted(runs)[REPEATS // 2]


def measure(name, engine):
    case = CASES[name]()
    rate, seconds, ess, fitted, megabytes = time_fit(case.estimator, case.X, case.y)
    plain_rate, plain_seconds, plain_ess, divergences, plain_megabytes = time_plain(
        fitted, case.plain_draws, engine
    )
    with PeakMemory() as memory:
        fits = run_mgcv(
            case.mgcv_model,
            [case.mgcv_arrays] * (1 if "id" in case.mgcv_arrays else REPEATS),
        )
    return {
        "case": name,
        "s": f"{seconds:.2f}",
        "ESS": f"{ess:.0f}",
        "ms per ESS": f"{1000 / rate:.2f}",
        "MB": f"{megabytes:.0f}",
        "plain s": f"{plain_seconds:.1f}",
        "plain ESS": f"{plain_ess:.0f}",
        "plain ms per ESS": f"{1000 / plain_rate:.2f}",
        "plain divergences": int(divergences),
        "plain MB": f"{plain_megabytes:.0f}",
        "ratio": f"{rate / plain_rate:.1f}",
        "mgcv s": f"{np.median([fit['seconds'].iloc[0] for fit in fits]):.2f}",
        "mgcv MB": f"{memory.megabytes:.0f}",
    }


def laplace_against_nuts(name):
    case = CASES[name]()
    nuts = clone(case.estimator).set_params(random_state=0).fit(case.X, case.y)
    quick = clone(case.estimator).set_params(algorithm="laplace")
    times, mgcv = [], []
    for seeds in np.arange(20).reshape(5, 4):  # in turns, because the machine's speed drifts
        for seed in seeds:
            start = time.perf_counter()
            quick.set_params(random_state=seed).fit(case.X, case.y)
            times.append(time.perf_counter() - start)
        warm_fits = run_mgcv(case.mgcv_model, [case.mgcv_arrays] * 5)[1:]
        mgcv += [fit["seconds"].iloc[0] for fit in warm_fits]
    exact, rough = (pd.concat([model.summary(), model.coef_function()]) for model in (nuts, quick))
    gap = ((rough["mean"] - exact["mean"]) / exact["sd"]).abs().max()
    return {
        "case": name,
        "laplace s": f"{np.median(times):.3f}",
        "mgcv s": f"{np.median(mgcv):.3f}",
        "k-hat": f"{quick.diagnostics_['pareto_k']:.2f}",
        "largest gap to NUTS, in s.d.": f"{gap:.3f}",
    }


def _default_engine():
    with contextlib.suppress(ImportError, ValueError):
        import cmdstanpy

        return cmdstanpy.cmdstan_path() and "cmdstan"
    return "pystan" if importlib.util.find_spec("stan") else "stanli"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--engine", choices=ENGINES, default=_default_engine())
    options = parser.parse_args()
    warnings.simplefilter("default")
    rows = []
    for name in options.cases:
        # A process for each case, so that none inherits another's memory.
        with joblib.externals.loky.ProcessPoolExecutor(1) as pool:
            rows.append(pool.submit(measure, name, options.engine).result())
        print(rows[-1], flush=True)
    print(markdown(pd.DataFrame(rows)))
    if on_nhanes := [name for name in options.cases if name.startswith("nhanes")]:
        print(markdown(pd.DataFrame(map(laplace_against_nuts, on_nhanes))))


if __name__ == "__main__":
    main()
