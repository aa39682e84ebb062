"""Trials of curves as predictors, at default settings: bands, predictions and survival curves."""

import itertools
import zlib

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import GridSearchCV, KFold

from sklearn_fda_bayes import (
    BayesianFunctionalCox,
    BayesianSoFR,
    JointFPCARegressor,
    datasets,
    survival_outcome,
)

from . import data
from .batches import SHORT_CHAINS, markdown, run_tasks, seed_batches, study_parser

# Bands for a known effect, planted on real curves

MOST_ROWS = 400
PREDICTORS = {
    "DTI": ("dti", "cca_"),
    "NHANES": ("nhanes_2h", "activity_"),
    "photometry": ("lick", "x_"),
    "gasoline": ("gasoline", "nir_"),
}
SHAPES = {
    "constant": np.ones_like,
    "linear": lambda t: 2 * t - 0.5,
    "quadratic": lambda t: 1 - 6 * (t - 0.5) ** 2,
    "bump": lambda t: np.exp(-0.5 * ((t - 0.55) / 0.04) ** 2),
    "step": lambda t: 1.0 * (t > 0.45),
    "five cycles": lambda t: np.sin(10 * np.pi * t),
}
# A Bernoulli or Cox outcome is a linear model on a latent scale, whose noise has this s.d.
NOISE_SD = {"gaussian": 1.0, "bernoulli": np.pi / np.sqrt(3), "cox": np.pi / np.sqrt(6)}
EFFECT_CELLS = [
    *itertools.product(["gaussian"], PREDICTORS, [0.3, 0.9], SHAPES),
    *itertools.product(
        ["bernoulli", "cox"], ["DTI", "photometry"], [0.6], ["quadratic", "bump", "step"]
    ),
]


def _rng(*cell, seed):
    return np.random.default_rng([zlib.crc32(repr(cell).encode()), seed])


def _settings(seed):
    return {"random_state": seed, "n_jobs": 1, **SHORT_CHAINS}


def plant(curves, family, r_squared, shape, rng):
    """Some of the curves, an outcome that they explain by this share, and the β(t) behind it."""
    curves, t = rng.permutation(curves)[:MOST_ROWS], np.linspace(0, 1, curves.shape[1])
    eta = np.trapezoid((curves - curves.mean(axis=0)) * SHAPES[shape](t), t)
    size = NOISE_SD[family] * np.sqrt(r_squared / (1 - r_squared)) / eta.std()
    eta = size * eta
    if family == "cox":
        time, censoring = rng.exponential(np.exp(-eta)), rng.exponential(3, len(eta))
        y = survival_outcome(np.minimum(time, censoring), time <= censoring)
    else:
        y = rng.normal(eta) if family == "gaussian" else rng.binomial(1, special.expit(eta))
    return curves, y, size * SHAPES[shape](t)


def planted_effect(family, predictor, r_squared, shape, seeds):
    name, prefix = PREDICTORS[predictor]
    all_curves = data.read(name).filter(regex=f"^{prefix}").dropna().to_numpy()
    cell = {"family": family, "predictor": predictor, "R²": r_squared, "shape": shape}
    rows = []
    for seed in seeds:
        rng = _rng(*cell.values(), seed=seed)
        curves, y, beta = plant(all_curves, family, r_squared, shape, rng)
        model = BayesianFunctionalCox() if family == "cox" else BayesianSoFR(family=family)
        band = model.set_params(**_settings(seed)).fit(curves, y).coef_function()
        size = np.sqrt(np.mean(beta**2))
        measures = {
            "coverage": 100 * np.mean((band["lower"] <= beta) & (beta <= band["upper"])),
            "error": np.sqrt(np.mean((band["mean"] - beta) ** 2)) / size,
            "width": np.mean(band["upper"] - band["lower"]) / size,
        }
        rows.append(cell | measures)
    return rows


def _with_error(values, digits):
    return f"{np.mean(values):.{digits}f} ({stats.sem(values):.{digits}f})"


def effect_tables(options):
    keys = ("family", "predictor", "r_squared", "shape")
    tasks = [
        dict(zip(keys, cell, strict=True), seeds=seeds)
        for cell in EFFECT_CELLS
        for seeds in seed_batches(options.replicates or 20)
    ]
    cells = run_tasks(planted_effect, tasks, options).groupby(
        ["family", "predictor", "R²", "shape"], sort=False
    )
    for measure, digits in (("coverage", 1), ("error", 2), ("width", 2)):
        table = cells[measure].agg(_with_error, digits).unstack(sort=False)[list(SHAPES)]
        yield measure, table.reset_index()


# Predictions of real outcomes

N_FOLDS = 5
OUTCOMES = ("Tecator", "gasoline", "biscuit", "nirsoil", "fuel", "medfly", "DTI")
METHODS = ("BayesianSoFR", "JointFPCARegressor", "ridge", "PLS")


def real_outcome(name):
    """The curves as one array, y, and the estimators' arguments that describe the curves."""
    if name == "Tecator":
        tecator = datasets.load_tecator()
        return np.asarray(tecator.data), np.asarray(tecator.target), {}
    frame = data.read(name.lower())
    if name == "DTI":
        frame = frame.query("visit == 1 and case == 1").dropna()
    prefix, y = {"gasoline": ("nir", "octane"), "DTI": ("cca", "pasat")}.get(name, ("[xz]", "y"))
    curves = frame.filter(regex=f"^{prefix}_")
    names, points = np.transpose([label.split("_") for label in curves])
    described = {
        "curves": {str(n): np.flatnonzero(names == n).tolist() for n in np.unique(names)},
        "grid": {str(n): points[names == n].astype(float) for n in np.unique(names)},
    }
    return curves.to_numpy(), frame[y].to_numpy(), described


def _predictor(method, n_columns, described):
    if method == "ridge":
        return RidgeCV(np.logspace(-10, 8, 73))
    if method == "PLS":
        return GridSearchCV(
            PLSRegression(scale=False),
            {"n_components": range(1, min(n_columns, 25) + 1)},
            scoring="neg_mean_squared_error",
            cv=KFold(10, shuffle=True, random_state=0),
        )
    kind = BayesianSoFR if method == "BayesianSoFR" else JointFPCARegressor
    return kind(**described, **_settings(0))


def held_out_errors(outcome, method):
    """Row i is held out in fold i mod 5."""
    X, y, described = real_outcome(outcome)
    errors = np.empty(len(y))
    for fold in range(N_FOLDS):
        test = np.arange(len(y)) % N_FOLDS == fold
        model = _predictor(method, X.shape[1], described).fit(X[~test], y[~test])
        errors[test] = np.ravel(model.predict(X[test])) - y[test]
    rmse = np.sqrt(np.mean(errors**2))
    error = stats.sem(errors**2) / (2 * rmse)
    return [{"outcome": outcome, "method": method, "rmse": rmse, "error": error}]


def prediction_tables(options):
    tasks = [{"outcome": name, "method": method} for name in OUTCOMES for method in METHODS]
    found = run_tasks(held_out_errors, tasks, options).set_index(["outcome", "method"])
    text = found.apply(lambda row: f"{row['rmse']:.3g} ({row['error']:.2g})", axis=1)
    rmse, table = found["rmse"].unstack(sort=False), text.unstack(sort=False)
    ratios = {
        "SoFR / better rival": rmse["BayesianSoFR"] / rmse[["ridge", "PLS"]].min(axis=1),
        "joint / SoFR": rmse["JointFPCARegressor"] / rmse["BayesianSoFR"],
    }
    for name, ratio in ratios.items():
        table.loc[list(OUTCOMES), name] = ratio.map("{:.2f}".format)
        table.loc["geometric mean", name] = f"{stats.gmean(ratio):.2f}"
    yield "five-fold RMSE", table.reset_index()


# Survival curves under awkward hazards

N_SUBJECTS = 2000
# Each is a mixture of distributions of the event time, with their shares.
HAZARDS = {
    "constant": [(1, stats.expon(scale=10))],
    "steeply falling": [(1, stats.weibull_min(0.4, scale=10))],
    "late and steep": [(1, stats.weibull_min(12, scale=80))],
    "two distant waves": [(0.5, stats.gamma(25, scale=0.2)), (0.5, stats.norm(100, 5))],
    "three waves": [(1 / 3, stats.norm(centre, 1)) for centre in (10, 30, 90)],
    "long thin tail": [(0.9, stats.gamma(8, scale=0.75)), (0.1, stats.gamma(8, scale=40))],
    "heavy tail": [(1, stats.lognorm(2.5))],
    "bathtub": [(0.2, stats.expon(scale=0.1)), (0.8, stats.weibull_min(6, scale=70))],
    "a brief spike": [(0.85, stats.expon(scale=30)), (0.15, stats.uniform(20, 0.5))],
}


def awkward_times(hazard, n, rng):
    """Event times, and the true survival function."""
    shares, parts = zip(*HAZARDS[hazard], strict=True)
    times = np.choose(rng.choice(len(parts), n, p=shares), [part.rvs(n, rng) for part in parts])
    return times, lambda at: np.dot(shares, [part.sf(at) for part in parts])


def survival_curve(hazard, seeds):
    rows = []
    for seed in seeds:
        rng = _rng(hazard, seed=seed)
        times, survival = awkward_times(hazard, N_SUBJECTS, rng)
        censoring = rng.uniform(0, 4 * np.quantile(times, 0.98), N_SUBJECTS)
        y = survival_outcome(np.minimum(times, censoring), times <= censoring)
        # Evenly in rank and evenly in time, so that quiet stretches are judged too.
        ranked = np.quantile(awkward_times(hazard, 100_000, rng)[0], np.linspace(0.02, 0.98, 49))
        at = np.append(ranked, np.linspace(ranked[0], ranked[-1], 49))
        model = BayesianFunctionalCox(curves={}, **_settings(seed))
        band = model.fit(rng.normal(size=(N_SUBJECTS, 1)), y).survival_bands([[0.0]], times=at)
        observed = stats.ecdf(stats.CensoredData.right_censored(y["time"], ~y["event"])).sf
        covered = (band["lower"] <= survival(at)) & (survival(at) <= band["upper"])
        gap = np.abs(band["mean"] - observed.evaluate(at)).max()
        rows.append({"hazard": hazard, "gap": gap, "coverage": 100 * covered.mean()})
    return rows


def survival_tables(options):
    tasks = [
        {"hazard": hazard, "seeds": seeds}
        for hazard in HAZARDS
        for seeds in seed_batches(options.replicates or 50)
    ]
    cells = run_tasks(survival_curve, tasks, options).groupby("hazard", sort=False)
    table = {
        "largest gap to Kaplan-Meier": cells["gap"].agg(_with_error, 4),
        "in the worst replicate": cells["gap"].max().map("{:.3f}".format),
        "coverage": cells["coverage"].agg(_with_error, 1),
    }
    yield "survival curves", pd.DataFrame(table).reset_index()


STUDIES = {"effects": effect_tables, "prediction": prediction_tables, "survival": survival_tables}


def main(options, studies=tuple(STUDIES)):
    """`options` has those of `study_parser`, and `replicates`, which may be None."""
    for study in studies:
        for title, table in STUDIES[study](options):
            print(f"\n### {title}\n\n{markdown(table)}", flush=True)


if __name__ == "__main__":
    parser = study_parser(__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--replicates", type=int, help="a cell; by default 20, or 50 for survival")
    arguments = parser.parse_args()
    main(arguments, arguments.studies)
