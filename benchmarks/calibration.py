"""Coverage beyond the paper's tables: null covariates on real curves, and known truths."""

import numpy as np
import pandas as pd

from sklearn_fda_bayes import (
    BayesianFoSR,
    BayesianFunctionalCox,
    JointFPCARegressor,
    datasets,
)

from . import cases, data
from .batches import SHORT_CHAINS, markdown, run_tasks, seed_batches, study_parser


def _fit(estimator, X, y, seed, **changes):
    return (
        estimator.set_params(random_state=seed, n_jobs=1, **SHORT_CHAINS, **changes)
        .fit(X, y)
        .coef_function()
    )


def _leaves_zero(table):
    return 100.0 * ((table["cma_lower"] > 0) | (table["cma_upper"] < 0)).any()


def _against(table, truth):
    """`slope` regresses the estimate on the truth, so attenuation brings it below one."""
    truth, mean = np.ravel(truth), table["mean"].to_numpy()
    return {
        "coverage %": 100 * np.mean((table["lower"] <= truth) & (truth <= table["upper"])),
        "RISE": np.sum((mean - truth) ** 2) / (truth @ truth),
        "slope": mean @ truth / (truth @ truth),
    }


def null_dti_all_visits(seed, rng):
    curves, frame = data.dti()
    subject = pd.factorize(frame["id"])[0]
    X = np.column_stack([rng.integers(0, 2, subject.max() + 1)[subject], subject])
    return {
        "leaves zero %": _leaves_zero(_fit(BayesianFoSR(group=1), X, curves, seed)),
        "leaves zero without group= %": _leaves_zero(_fit(BayesianFoSR(), X[:, :1], curves, seed)),
    }


def noisy_curves(seed, rng):
    s = datasets.make_cox(500, signal=10, noise_sd=10, random_state=rng)
    weights = np.full(50, 1 / 50)
    slopes = {
        "slope without noise": _fit(
            BayesianFunctionalCox(), s.latent, s.target, seed, quadrature=weights
        ),
        "slope ignoring noise": _fit(
            BayesianFunctionalCox(), s.data, s.target, seed, quadrature=weights
        ),
    }
    joint = _fit(JointFPCARegressor(family="cox"), s.data, s.target, seed, quadrature=weights)
    return _against(joint, s.beta) | {
        name: _against(table, s.beta)["slope"] for name, table in slopes.items()
    }


def _grouped(model):
    def check(seed, rng):
        X, y, s = cases.grouped_data(model, 100, rng)
        return _against(_fit(cases.grouped_estimator(model), X, y, seed), s.beta)

    return check


CHECKS = {
    "null_dti_all_visits": (null_dti_all_visits, 100),
    "noisy_curves": (noisy_curves, 50),
    **{f"grouped_{model}": (_grouped(model), 100) for model in ("gaussian", "cox")},
}


def calibration(check, seeds):
    results = (CHECKS[check][0](seed, np.random.default_rng(seed)) for seed in seeds)
    return [
        {"check": check, "measure": name, "value": value}
        for result in results
        for name, value in result.items()
    ]


def main():
    parser = study_parser(__doc__)
    parser.add_argument("--checks", nargs="+", choices=CHECKS, default=list(CHECKS))
    options = parser.parse_args()
    tasks = [
        {"check": check, "seeds": seeds}
        for check in options.checks
        for seeds in seed_batches(CHECKS[check][1])
    ]
    values = run_tasks(calibration, tasks, options).groupby(["check", "measure"], sort=False)[
        "value"
    ]
    print(markdown(values.agg(["count", "mean", "sem"]).map("{:.3g}".format).reset_index()))


if __name__ == "__main__":
    main()
