"""Kernel and Additive on planted effects, and the time that Kernel takes.

python -m benchmarks.nonlinear --parts linear surface
python -m benchmarks.nonlinear --parts time --jobs 1
"""

import time

import numpy as np
from scipy import stats

from .batches import markdown, run_tasks, study_parser
from .league import OURS, as_table, estimator
from .league_data import Problem, load
from .league_peers import mgcv_predictions, tuned_prediction

SOURCES = ["DTI, PASAT", "soil", "NHANES, five years"]  # of the curves
N_TRAIN, N_TEST = 170, 170
R_SQUARED = 0.8
# Functions of a curve's standardised value and of t, which runs from 0 to 1.
LINEAR = {"line": lambda w, t: w * np.sin(2 * np.pi * t)}
SURFACES = {
    "bowl": lambda w, t: w**2 * np.cos(np.pi * t) + w * t,
    "hill": lambda w, t: np.exp(-((w - 2 * t + 1) ** 2) / 2 - 4 * (t - 0.5) ** 2),
}


def planted(source, shape, n, rng):
    """A problem on real curves, its noiseless outcome, and the function that was planted."""
    curves = next(iter(load(source).curves.values()))
    curves = curves[rng.choice(len(curves), n, replace=n > len(curves))]
    curves = (curves - curves.mean()) / curves.std()
    if len(np.unique(curves, axis=0)) < n:
        curves += 0.1 * rng.standard_normal(curves.shape)
    t, function = np.linspace(0, 1, curves.shape[1]), (LINEAR | SURFACES)[shape]
    mean = np.trapezoid(function(curves, t), t)
    y = rng.normal(mean, mean.std() * np.sqrt(1 / R_SQUARED - 1))
    return Problem("gaussian", y, {"w": curves}, {"w": t}, np.empty((n, 0))), function


def trial(source, shape, seed):
    rng = np.random.default_rng([seed, SOURCES.index(source)])
    problem, function = planted(source, shape, N_TRAIN + N_TEST, rng)
    kept, held = np.split(np.arange(len(problem)), [N_TRAIN])
    train, test = problem[kept], problem[held]
    models = {
        method: estimator(train, OURS[method]).fit(as_table(train), train.y)
        for method in (OURS if shape in LINEAR else ["Additive"])
    }
    predicted = {method: model.predict(as_table(test)) for method, model in models.items()}
    row = {"curves": source, "shape": shape}
    if shape in SURFACES:
        predicted["te"] = mgcv_predictions(problem, [(kept, held)], "additive")[0][0]
        found, t = (
            models["Additive"].coef_function("w_additive").query("has_data"),
            train.grids["w"],
        )
        centre = function(train.curves["w"], t).mean(axis=0)
        truth = function(found["s"], found["t"]) - np.interp(found["t"], t, centre)
        row["covered"] = np.mean((found["lower"] <= truth) & (truth <= found["upper"]))
    return [row | {name: np.sqrt(np.mean((p - test.y) ** 2)) for name, p in predicted.items()}]


def _trials(shapes, options):
    tasks = [
        {"source": source, "shape": shape, "seed": seed}
        for seed in range(options.replicates)
        for source in SOURCES
        for shape in shapes
    ]
    return run_tasks(trial, tasks, options)


def linear(options):
    found = _trials(LINEAR, options)
    ratios = found[["Kernel", "Additive"]].div(found["linear"], axis=0).add_suffix(" ÷ linear")
    return ratios.groupby(found["curves"], sort=False).agg(stats.gmean).round(3).reset_index()


def surface(options):
    found = _trials(SURFACES, options)
    found["RMSE ÷ te()'s"] = found["Additive"] / found["te"]
    cells = found.groupby(["curves", "shape"], sort=False)
    return cells.agg({"covered": "mean", "RMSE ÷ te()'s": stats.gmean}).round(3).reset_index()


def timed(n, method, seed=0):
    """CPU seconds at default settings, on `n` planted rows or, for n = 0, on Tecator."""
    if n:
        problem = planted("DTI, PASAT", "hill", n, np.random.default_rng(0))[0]
    else:
        problem = load("Tecator, fat")
    start = time.process_time()
    if method in OURS:
        model = estimator(problem, OURS[method], chains={}).set_params(random_state=seed)
        model.fit(as_table(problem), problem.y)
    else:
        tuned_prediction(method, problem, problem[:1])
    seconds = round(time.process_time() - start, 1)
    return [{"rows": len(problem), "method": method, "seconds": seconds}]


def times(options):
    tasks = [
        {"n": n, "method": method, "seed": seed}
        for n, seed in [(0, 0), (0, 1), (0, 2), (1000, 0), (10_000, 0)]
        for method in ["linear", "Kernel"]
    ]
    tasks += [{"n": n, "method": "SVM"} for n in (0, 1000)]
    seconds = run_tasks(timed, tasks, options).groupby(["rows", "method"])["seconds"]
    return seconds.agg(lambda values: ", ".join(map(str, values))).unstack().reset_index()


PARTS = {"linear": linear, "surface": surface, "time": times}


def main():
    parser = study_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=[*PARTS])
    parser.add_argument("--replicates", type=int, default=10)
    options = parser.parse_args()
    for part in options.parts:
        print(f"\n{part}\n\n{markdown(PARTS[part](options))}")


if __name__ == "__main__":
    main()
