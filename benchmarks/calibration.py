"""Coverage beyond the paper's tables: null covariates on real curves, and known truths."""

import numpy as np
import pandas as pd
from scipy import special

from sklearn_fda_bayes import (
    BayesianFoFR,
    BayesianFoSR,
    BayesianFunctionalCox,
    JointFPCARegressor,
    datasets,
)

from . import cases, data
from .batches import SHORT_CHAINS, markdown, run_tasks, seed_batches, study_parser
from .mgcv import residual_model, run_mgcv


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


def null_dti_first_visits(seed, rng):
    curves, frame = data.dti()
    curves = curves[frame["visit"] == 1]
    return {
        "leaves zero %": _leaves_zero(
            _fit(BayesianFoSR(), rng.integers(0, 2, (len(curves), 1)), curves, seed)
        )
    }


def null_nhanes(seed, rng):
    curves = data.nhanes()[0].iloc[:, 6:].sample(300, random_state=rng)
    model = BayesianFoSR(
        **{name: value for name, value in data.NHANES_CURVE.items() if name != "curves"}
    )
    return {"leaves zero %": _leaves_zero(_fit(model, rng.integers(0, 2, (300, 1)), curves, seed))}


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


def fofr(seed, rng):
    s = datasets.make_fofr(200, random_state=rng)
    rival = run_mgcv("fofr", [cases.fofr_arrays(s)])[0]["estimate"].to_numpy()
    found = _against(_fit(BayesianFoFR(), s.data, s.target, seed), s.beta)
    return found | {"mgcv RISE": np.sum((rival - s.beta.ravel()) ** 2) / np.sum(s.beta**2)}


def _unlike_the_mean(n, signal, shape, components=None):
    """In the paper's design the mean curve is 20 β, which helps. Here it is an unrelated bump."""

    def check(seed, rng):
        s = datasets.make_fosr(
            n, signal=signal, shape=shape, components=components and components(), random_state=rng
        )
        x = s.data - s.data.mean()
        y = s.target - s.data.mean() * s.beta + 3 * np.exp(-((s.grid - 0.3) ** 2) / 0.03)
        arrays = {"grid": s.grid, "x": x, "Y": y, **residual_model(x, y)}
        rival = run_mgcv("fosr_whitened", [arrays])[0]
        error = rival["estimate"] - s.beta
        return _against(_fit(BayesianFoSR(), x, y, seed), s.beta) | {
            "mgcv coverage %": 100 * np.mean(error.abs() < 1.96 * rival["se"]),
            "mgcv RISE": error @ error / (s.beta @ s.beta),
        }

    return check


def _grouped(model):
    def check(seed, rng):
        X, y, s = cases.grouped_data(model, 100, rng)
        return _against(_fit(cases.grouped_estimator(model), X, y, seed), s.beta)

    return check


def _discrete(family):
    def check(seed, rng):
        s = datasets.make_sofr(100, n_points=30, random_state=rng)
        x = rng.standard_normal((100, 1))
        eta = 0.4 * s.latent + x * s.beta
        y = (
            rng.random(eta.shape) < special.expit(eta)
            if family == "bernoulli"
            else rng.poisson(np.exp(eta))
        )
        return _against(_fit(BayesianFoSR(family=family), x, y, seed), s.beta)

    return check


CHECKS = {
    **{
        check.__name__: (check, 200)
        for check in (null_dti_first_visits, null_nhanes, null_dti_all_visits)
    },
    "noisy_curves": (noisy_curves, 50),
    "fofr": (fofr, 50),
    "fosr_unlike_the_mean": (_unlike_the_mean(300, 1, "quadratic", cases.paper_components), 50),
    "fosr_along_a_component": (_unlike_the_mean(100, 2, "sinusoidal"), 50),
    **{f"grouped_{model}": (_grouped(model), 100) for model in ("gaussian", "cox", "fosr")},
    **{f"fosr_{family}": (_discrete(family), 50) for family in ("bernoulli", "poisson")},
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
