"""Held-out loss, coverage and time on real data, beside tuned peers.

python -m benchmarks.league --repeats 1
"""

import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from sklearn_fda_bayes import BayesianFunctionalCox, BayesianSoFR
from sklearn_fda_bayes.terms import Additive, Kernel

from .batches import SHORT_CHAINS, markdown, run_tasks, study_parser
from .league_data import PROBLEMS, load
from .league_peers import loss, mgcv_predictions, tuned_prediction

OURS = {"linear": [], "Kernel": [Kernel()], "Additive": [Additive()]}
PEERS = ["ridge", "PLS", "SVM", "forest", "mgcv"]
# mgcv's ocat() and multinom() stop with numerical errors on the paces, and multinom() on phonemes.
_UNABLE = {"cox": ["PLS", "SVM"], "ordinal": ["mgcv"], "categorical": ["mgcv"]}


def methods_for(problem):
    return [method for method in [*OURS, *PEERS] if method not in _UNABLE.get(problem.family, [])]


def as_table(problem):
    parts = [pd.DataFrame(W).add_prefix(f"{name}_") for name, W in problem.curves.items()]
    table = pd.concat([*parts, pd.DataFrame(problem.scalars).add_prefix("scalar ")], axis=1)
    return table if problem.groups is None else table.assign(id=problem.groups)


def estimator(problem, terms, chains=SHORT_CHAINS):
    settings = {
        "curves": {name: f"{name}_" for name in problem.curves},
        "grid": problem.grids,
        "group": None if problem.groups is None else "id",
        "terms": terms,
        "random_state": 0,
        "n_jobs": 1,
        **chains,
    }
    if problem.family == "cox":
        return BayesianFunctionalCox(**settings)
    return BayesianSoFR(family=problem.family, **settings)


def our_result(method, train, test):
    start = time.process_time()
    model, new = estimator(train, OURS[method]).fit(as_table(train), train.y), as_table(test)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*far outside the training curves")
        predicted = model.predict_proba(new) if test.has_classes else model.predict(new)
        result = {"loss": loss(test, predicted), "seconds": time.process_time() - start}
        if test.family == "gaussian":
            lower, upper = model.predict_interval(new).T
            result["covered"] = np.mean((lower <= test.y) & (test.y <= upper))
    limits = zip(test.curves, model._fitted.clouds, strict=True)
    far = [model.curve_distance(new, name=name) > cloud.limit for name, cloud in limits]
    return result | {"far": np.any(far, axis=0).mean()}


def peer_result(method, train, test):
    start = time.process_time()
    predicted = tuned_prediction(method, train, test)
    return {"loss": loss(test, predicted), "seconds": time.process_time() - start}


def held_out(name, method, repeat):
    """A row for each of five folds."""
    problem = load(name)
    folds = problem.folds(5, seed=repeat)
    if method == "mgcv":
        results = [
            {"loss": loss(problem[held], predicted), "seconds": seconds}
            for (_, held), (predicted, seconds) in zip(
                folds, mgcv_predictions(problem, folds), strict=True
            )
        ]
    else:
        result = our_result if method in OURS else peer_result
        results = [result(method, problem[kept], problem[held]) for kept, held in folds]
    cell = {"name": name, "method": method, "repeat": repeat}
    return [cell | {"rows": len(held)} | row for (_, held), row in zip(folds, results, strict=True)]


def _mean_over_rows(found, column, by):
    found = found.dropna(subset=column)
    sums = found.assign(total=found[column] * found["rows"]).groupby(by, sort=False)
    return sums["total"].sum() / sums["rows"].sum()


def tables(found):
    names, ours = list(found["name"].unique()), [m for m in OURS if m in set(found["method"])]
    methods = ours + PEERS
    losses = (
        _mean_over_rows(found, "loss", ["name", "method"])
        .unstack()
        .reindex(index=names, columns=methods)
    )
    losses.loc[[load(name).family == "gaussian" for name in names]] **= 0.5
    best = losses[PEERS].min(axis=1)
    table = losses.map("{:#.3g}".format, na_action="ignore").map(
        lambda text: text.rstrip("."), na_action="ignore"
    )
    if "Kernel" in ours:
        table["Kernel ÷ best peer"] = (losses["Kernel"] / best).map("{:.2f}".format)
    ratios = losses.div(best, axis=0).apply(lambda column: stats.gmean(column.dropna()))
    table.loc["÷ best peer, geometric mean"] = ratios.map("{:.3f}".format)
    yield "loss", table.rename_axis("data").reset_index()

    shares = _mean_over_rows(found, "covered", ["name", "method"]).unstack()[ours]
    shares.loc["all rows"] = _mean_over_rows(found, "covered", "method")
    yield "coverage", shares.map("{:.1%}".format).rename_axis("data").reset_index()

    far = _mean_over_rows(found, "far", "name")
    far["all rows"] = _mean_over_rows(found.assign(all=0), "far", "all")[0]
    yield "rows warned of", far.map("{:.1%}".format).rename_axis("data").reset_index(name="share")

    seconds = (
        found.groupby(["name", "method"])["seconds"]
        .mean()
        .unstack()
        .reindex(index=names, columns=methods)
    )
    seconds = seconds.map("{:.1f}".format, na_action="ignore")
    yield "CPU seconds for each fold", seconds.rename_axis("data").reset_index()


def main():
    parser = study_parser(__doc__)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--data", nargs="+", choices=PROBLEMS, default=[*PROBLEMS])
    parser.add_argument("--ours", nargs="+", choices=OURS, default=[*OURS])
    options = parser.parse_args()
    tasks = [
        {"name": name, "method": method, "repeat": repeat}
        for repeat in range(options.repeats)
        for name in options.data
        for method in methods_for(load(name))
        if method in options.ours + PEERS
    ]
    for title, table in tables(run_tasks(held_out, tasks, options)):
        print(f"\n{title}\n\n{markdown(table)}")


if __name__ == "__main__":
    main()
