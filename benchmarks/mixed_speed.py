"""Mixed models of curves: beside lme4 at each point, and their time and memory as studies grow."""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

from sklearn_fda_bayes import BayesianFoSR, datasets
from sklearn_fda_bayes.terms import Random

from . import data
from .batches import markdown
from .curve_speed import LICK
from .memory import PeakMemory


def _timed_fit(slope, X, y):
    start = time.perf_counter()
    model = BayesianFoSR(terms=[Random("id", slopes=[slope])], random_state=0).fit(X, y)
    found = model.diagnostics_
    return model, {
        "s": round(time.perf_counter() - start, 2),
        "least ESS": f"{found['min_ess']:,.0f}",
        "largest R-hat": f"{found['max_r_hat']:.3f}",
        "divergences": found["divergences"],
    }


def _lme4(name, covariates):
    formula = f"y ~ {' + '.join(covariates)} + ({covariates[0]} | id)"
    with tempfile.TemporaryDirectory() as folder:
        script, output = Path(__file__).with_name("pointwise_lme4.R"), Path(folder, "fits.csv")
        table = data.FOLDER / f"{name}.csv"
        subprocess.run(["Rscript", script, table, formula, covariates[0], output], check=True)
        return pd.read_csv(output)


def _simulated(n_subjects, n_trials, n_points=50):
    found = datasets.make_trials(n_subjects, 1, n_trials, n_points=n_points, random_state=0)
    return "reward", found.data[["id", "reward"]], found.target


def beside_lme4():
    """The first covariate has a slope for each subject, and is the one that is compared."""
    for name, covariates in {"lick": LICK, "grf": ["speed"]}.items():
        frame, theirs = data.read(name), _lme4(name, covariates)
        model, run = _timed_fit(covariates[0], frame[[*covariates, "id"]], frame.filter(like="x_"))
        ours = model.coef_function(covariates[0])
        yield {
            "data": name,
            "within 1 s.e.": f"{((ours['mean'] - theirs['mean']).abs() < theirs['se']).mean():.0%}",
            "s.d. / s.e.": f"{(ours['sd'] / theirs['se']).median():.2f}",
            "lme4, s": round(theirs["seconds"][0], 2),
        } | run


def growth():
    for n_subjects, n_trials in [(20, 50), (20, 500), (200, 50)]:
        run = _timed_fit(*_simulated(n_subjects, n_trials))[1]
        yield {"subjects": n_subjects, "trials each": n_trials} | run


def memory():
    """Of 100,000 curves of 100 points, beyond the input."""
    study = _simulated(100, 1000, 100)
    with PeakMemory() as peak:
        run = _timed_fit(*study)[1]
    yield {"MB": round(peak.megabytes)} | run


PARTS = {"lme4": beside_lme4, "growth": growth, "memory": memory}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parts = parser.parse_args().parts
    warnings.simplefilter("ignore")
    _timed_fit(*_simulated(4, 5, 5))  # the first fit also loads Stan
    for part in parts:
        print(markdown(pd.DataFrame(PARTS[part]())), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
