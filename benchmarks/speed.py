"""Each estimator beside its plain formulation on compiled Stan, and beside mgcv."""

import argparse
import contextlib
import io
import time
import warnings
from collections import namedtuple

import joblib
import numpy as np
import pandas as pd
from sklearn.base import clone

from sklearn_fda_bayes import BayesianFunctionalCox, BayesianSoFR
from sklearn_fda_bayes._results.diagnostics import ess_and_r_hat

from .batches import markdown
from .cases import CASES
from .memory import PeakMemory
from .mgcv import run_mgcv
from .plain import plain_formulation

# One chain a core: the plain formulation's ESS per second is that of any multiple of it.
PLAIN_CHAINS = joblib.cpu_count()
REPEATS = 3
PlainRun = namedtuple("PlainRun", "rate seconds divergences megabytes form")


def least_ess(function, n_chains):
    return np.nanmin(ess_and_r_hat(function.monitored(), n_chains)[0])


def _cmdstan(plain, data, draws):
    import cmdstanpy

    from sklearn_fda_bayes._engines import cmdstan

    cmdstanpy.disable_logging()
    executable = cmdstan._executable(plain.program.read_text(), cmdstan._installation())
    with PeakMemory() as memory:
        start = time.perf_counter()
        fit = cmdstanpy.CmdStanModel(exe_file=executable).sample(
            data,
            chains=PLAIN_CHAINS,
            iter_warmup=draws,
            iter_sampling=draws,
            seed=1,
            show_progress=False,
        )
        seconds = time.perf_counter() - start
    return fit.stan_variable("theta"), fit.divergences.sum(), seconds, memory.megabytes


def _pystan(plain, data, draws):
    import stan

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        model = stan.build(
            plain.program.read_text(), {k: np.asarray(v).tolist() for k, v in data.items()}
        )
        with PeakMemory() as memory:
            start = time.perf_counter()
            fit = model.sample(num_chains=PLAIN_CHAINS, num_warmup=draws, num_samples=draws)
            seconds = time.perf_counter() - start
    theta = fit["theta"].reshape(-1, draws, PLAIN_CHAINS).T  # pystan interleaves its chains
    return (
        theta.reshape(draws * PLAIN_CHAINS, -1),
        fit["divergent__"].sum(),
        seconds,
        memory.megabytes,
    )


ENGINES = {"cmdstan": _cmdstan, "pystan": _pystan}


def time_fit(estimator, X, y):
    """The median whole fit over a few seeds, after one that loads the engine."""
    runs = []
    with PeakMemory() as memory:
        clone(estimator).set_params(random_state=REPEATS).fit(X, y)
    for seed in range(REPEATS):
        start = time.perf_counter()
        fitted = clone(estimator).set_params(random_state=seed).fit(X, y)
        seconds = time.perf_counter() - start
        ess = least_ess(fitted._fitted.posterior().function(None), fitted.chains)
        runs.append((ess / seconds, seconds, ess, fitted))
    return (*sorted(runs, key=lambda run: run[0])[REPEATS // 2], memory.megabytes)


def time_plain(plain, draws, engine):
    """The better of the centred and non-centred forms."""
    runs = []
    for centred, form in enumerate(["non-centred", "centred"]):
        data = plain.data | {"centred": centred}
        theta, divergences, seconds, megabytes = ENGINES[engine](plain, data, draws)
        ess = least_ess(plain.function(theta), PLAIN_CHAINS)
        runs.append(PlainRun(ess / seconds, seconds, int(divergences), megabytes, form))
    return max(runs)


def measure(name, engine):
    case = CASES[name]()
    rate, seconds, ess, fitted, megabytes = time_fit(case.estimator, case.X, case.y)
    plain = time_plain(plain_formulation(fitted, case.X, helped=False), case.plain_draws, engine)
    helped = None
    if isinstance(fitted, BayesianSoFR | BayesianFunctionalCox):
        helped = time_plain(
            plain_formulation(fitted, case.X, helped=True), case.plain_draws, engine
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
        "ESS/s": f"{rate:.0f}",
        "MB": f"{megabytes:.0f}",
        "plain form": plain.form,
        "plain s": f"{plain.seconds:.1f}",
        "plain ESS/s": f"{plain.rate:.3g}",
        "plain divergences": plain.divergences,
        "plain MB": f"{plain.megabytes:.0f}",
        "ratio": f"{rate / plain.rate:.0f}",
        "target": case.target,
        "helped ESS/s": helped and f"{helped.rate:.3g}",
        "ratio to helped": helped and f"{rate / helped.rate:.0f}",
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
    return "pystan"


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
