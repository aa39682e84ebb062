"""Trials of mixed, concurrent and historical models, in which every random curve is a real one.

Finished batches are kept, so an interrupted run resumes. Every cell, with each figure's Monte Carlo
error, is written to mixed_trials.csv in the output folder.
"""

import itertools
import zlib

import numpy as np
import pandas as pd
from scipy import special

from sklearn_fda_bayes import BayesianFoFR, BayesianFoSR
from sklearn_fda_bayes.terms import Concurrent, Historical, Random

from .batches import markdown, run_tasks, study_parser
from .response_trials import fit_and_listen, measures, pool

CELL = ["design", "curves", "subjects", "trials", "shape"]
SLOPES = [Random("id", slopes=["within"])]
_BATCH, _MOST_REARRANGEMENTS = 10, 999


def _real_curves(name, count, rng):
    """Less their mean, and scaled to an s.d. of one."""
    found = pool(name)
    rows = rng.choice(len(found.curves), count, replace=count > len(found.curves))
    return (found.curves[rows] - found.curves.mean(axis=0)) / found.sd


def _on_points(curves, t):
    return np.array([np.interp(t, np.linspace(0, 1, len(row)), row) for row in curves])


def _effect(name, shape):
    name = name.split(" in ")[0]
    return pool(name).effect(shape) / pool(name).sd


def _table(subjects, trials, rng):
    """`trials` is one number for every subject, or a range such as "10-100"."""
    ends = [int(end) for end in trials.split("-")]
    counts = rng.integers(ends[0], ends[-1] + 1, subjects)
    subject = np.repeat(np.arange(subjects), counts)
    within = np.concatenate([rng.permutation(count) % 2 for count in counts])
    return pd.DataFrame({"within": within, "between": subject % 2, "id": subject})


def _rejects(statistics):
    """The first is the observed one."""
    return np.mean(statistics >= statistics[0] * (1 - 1e-9)) <= 0.05


def _sign_flip(differences, rng):
    """By the largest t statistic along the curve, with every pattern of signs if there are few."""
    n = len(differences)
    signs = rng.choice([1, -1], (1 + _MOST_REARRANGEMENTS, n))
    if 2**n <= len(signs):
        signs = np.array([*itertools.product([1, -1], repeat=n)])
    signs[0] = 1
    # For given squares, t rises with this ratio.
    return _rejects(((signs @ differences) ** 2 / (differences**2).sum(axis=0)).max(axis=1))


def _permutation(means, arm, rng):
    n, means = len(arm), means - means.mean(axis=0)
    others = rng.permuted(np.tile(arm, (_MOST_REARRANGEMENTS, 1)), axis=1)
    if special.comb(n, arm.sum()) <= len(others):
        every = (np.isin(range(n), ones) for ones in itertools.combinations(range(n), arm.sum()))
        others = [split for split in every if (split != arm).any()]
    sums = np.vstack([arm, *others]) @ means
    return _rejects((sums**2 / (means**2).sum(axis=0)).max(axis=1))


def _tests_of_summaries(X, y, rng):
    by_condition = pd.DataFrame(y).groupby([X["within"], X["id"]]).mean()
    treated, untreated = (by_condition.loc[side].to_numpy() for side in (1, 0))
    arm = X.groupby("id")["between"].first().to_numpy()
    return {
        "within": _sign_flip(treated - untreated, rng),
        "between": _permutation(treated + untreated, arm, rng),
    }


def _linear_predictor(X, curves, truth, rng, slope_sd=1.0):
    """Also gives the subjects' own intercept and slope curves.

    With `curves` such as "DTI in force", the trials are of one kind and the subjects of another.
    """
    names, t = curves.split(" in "), np.linspace(0, 1, len(truth))
    own, slopes = (_on_points(_real_curves(names[-1], X["id"].max() + 1, rng), t) for _ in range(2))
    x = (X[["within"]] - X[["within"]].mean()).to_numpy()
    fixed = np.outer(X["within"] + X["between"], truth)
    random = own[X["id"]] + slope_sd * x * slopes[X["id"]] + _real_curves(names[0], len(X), rng)
    return fixed + random, np.vstack([own, slope_sd * slopes])


def _both_effects(model, truth, warned):
    return [
        {"effect": name} | measures(model.coef_function(name), truth) | warned
        for name in ("within", "between")
    ]


def slopes(design, curves, subjects, trials, shape, rng, seed):
    """Subjects' curves, their slopes and the trials' residuals all vary equally.

    In the design "peaked", the slopes' s.d. follows the effect, and is 0.1 where that is zero.
    """
    X, truth = _table(subjects, trials, rng), _effect(curves, shape)
    y, own = _linear_predictor(X, curves, truth, rng, 0.1 + truth if design == "peaked" else 1)
    if design == "gaps":
        y[rng.random(y.shape) < 0.2] = np.nan
    model = BayesianFoSR(terms=SLOPES)
    rows = _both_effects(model, truth, fit_and_listen(model, X, y, seed))
    rival = {} if design == "gaps" else _tests_of_summaries(X, y, rng)
    own_coverage = measures(model.group_effects(), own)["pointwise"]
    return [r | {"test finding": rival.get(r["effect"]), "own curves": own_coverage} for r in rows]


def needless(design, curves, subjects, trials, shape, rng, seed):
    """No subject has a slope of its own. The model with slopes is set beside that without."""
    X, truth = _table(subjects, trials, rng), _effect(curves, shape)
    y, _ = _linear_predictor(X, curves, truth, rng, slope_sd=0)
    model, plain = BayesianFoSR(terms=SLOPES), BayesianFoSR(group="id")
    rows = _both_effects(model, truth, fit_and_listen(model, X, y, seed))
    others = _both_effects(plain, truth, fit_and_listen(plain, X, y, seed))
    pairs = zip(rows, others, strict=True)
    return [row | {"width ratio": row["width"] / other["width"]} for row, other in pairs]


def two_factors(design, curves, subjects, trials, shape, rng, seed):
    """Four sessions within each subject, which have slopes too; or eight items, seen by all."""
    X, truth = _table(subjects, trials, rng), _effect(curves, shape)
    y, _ = _linear_predictor(X, curves, truth, rng)
    if design == "nested":
        X["session"], terms = rng.integers(4, size=len(X)), [Random(("id", "session"), "within")]
        y += _linear_predictor(X.assign(id=4 * X["id"] + X["session"]), curves, 0 * truth, rng)[0]
    else:
        X["item"], terms = rng.integers(8, size=len(X)), [*SLOPES, Random("item")]
        y += _real_curves(curves, 8, rng)[X["item"]]
    model = BayesianFoSR(terms=terms)
    return _both_effects(model, truth, fit_and_listen(model, X, y, seed))


def discrete(design, curves, subjects, trials, shape, rng, seed):
    """The same curves on the scale of the link, where each has an s.d. of 0.7."""
    X, truth = _table(subjects, trials, rng), _effect(curves, shape)
    eta = 0.7 * _linear_predictor(X, curves, truth / 0.7, rng)[0] - truth
    y = {
        "bernoulli": lambda: rng.binomial(1, special.expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "negative_binomial": lambda: rng.poisson(np.exp(eta + 1) * rng.gamma(2, 1 / 2, eta.shape)),
    }[design]()
    model = BayesianFoSR(family=design, terms=SLOPES)
    return _both_effects(model, truth, fit_and_listen(model, X, y, seed))


def pointwise(design, curves, subjects, trials, shape, rng, seed):
    """Real predictors, interpolated to the points of real residual curves.

    A historical effect explains half of the variance. With several trials, each subject adds a real
    curve of its own to both sides.
    """
    X, names = _table(subjects, trials, rng)[["id"]], curves.split(" on ")
    y, W = (_real_curves(name, len(X), rng) for name in names)
    if is_grouped := len(X) > subjects:
        y += _real_curves(names[0], subjects, rng)[X["id"]]
        W += _real_curves(names[1], subjects, rng)[X["id"]]
    t = np.linspace(0, 1, y.shape[1])
    W = _on_points(W, t)
    if design == "concurrent":
        term, truth, inside = Concurrent("w"), _effect(names[0], shape), np.ones(len(t), bool)
        y += W * truth
    else:
        age = t - t[:, None]
        term = Historical("w", lag=t[round(0.3 * len(t))] if shape == "lagged" else None)
        inside = (age >= 0) & (age <= (term.lag or 1) + 1e-9)
        truth = inside * {
            "smooth": np.outer(np.sin(np.pi * t), np.cos(np.pi * t)) + np.outer(t, t),
            "fading": np.exp(-np.abs(age) / 0.15),
            "lagged": np.sin(np.pi * age / 0.3) * (0.5 + t),
        }[shape]  # fmt: skip
        steps = (inside[1:] & inside[:-1]) * t[1] / 2  # the trapezoid rule in each window
        weights = np.pad(steps, [(1, 0), (0, 0)]) + np.pad(steps, [(0, 1), (0, 0)])
        signal = W @ (weights * truth)
        size = np.sqrt(y.var(axis=0).mean() / signal.var(axis=0).mean())
        y, truth = y + size * signal, size * truth
    frame = pd.DataFrame(W).add_prefix("w_").join(X[["id"] * is_grouped])
    model = BayesianFoFR(curves="w_", terms=[term], group="id" if is_grouped else None)
    warned = fit_and_listen(model, frame, y, seed)
    kept = (slice(None, None, len(t) // 30),) * truth.ndim
    table = model.coef_function(grid=t[kept] if truth.ndim == 1 else (t[kept[0]],) * 2)
    truth, inside = truth[kept].ravel(), inside[kept].ravel()
    found = measures(table[inside], truth[inside])
    relative = {"error / signal": found["error"] / np.mean(truth[inside] ** 2)}
    return [{"effect": "w"} | found | relative | warned]


def _null_and(shape, *design):
    return [(*design, "none"), (*design, shape)]


# Each design's trial, and its cells.
DESIGNS = {
    "slopes": (
        slopes,
        [
            *_null_and("bump", "DTI", 8, "10"),
            *_null_and("pulse", "photometry", 8, "100"),
            *_null_and("bump", "force in photometry", 8, "10-100"),
            *_null_and("ramp", "force", 12, "10-100"),
            *_null_and("component", "photometry", 30, "10"),
            *_null_and("shift", "DTI", 30, "100"),
        ],
    ),
    "peaked": (slopes, [("photometry", 8, "10-100", "pulse")]),
    "gaps": (slopes, [("photometry", 8, "10-30", "none")]),
    "needless": (needless, [("DTI", 8, "10", "bump"), ("photometry", 8, "100", "pulse")]),
    "nested": (two_factors, [("photometry", 8, "30-60", "none")]),
    "crossed": (two_factors, [("DTI", 8, "10-30", "none")]),
    "bernoulli": (discrete, [("photometry", 8, "10-20", "pulse")]),
    "poisson": (discrete, [("DTI", 12, "10", "none")]),
    "negative_binomial": (discrete, [("DTI", 8, "10", "bump")]),
    "concurrent": (
        pointwise,
        [
            ("DTI on photometry", 40, "1", "component"),
            ("photometry on force", 40, "1", "pulse"),
            ("force on DTI", 150, "1", "bump"),
            ("photometry on phonemes", 12, "1", "shift"),
            ("photometry on DTI", 8, "10-30", "ramp"),
        ],
    ),
    "historical": (
        pointwise,
        [
            ("DTI on photometry", 40, "1", "smooth"),
            ("photometry on force", 40, "1", "fading"),
            ("force on DTI", 150, "1", "fading"),
            ("photometry on phonemes", 150, "1", "lagged"),
            ("photometry on DTI", 8, "10-30", "lagged"),
        ],
    ),
}


def mixed_trial(seeds, **cell):
    trial, key = DESIGNS[cell["design"]][0], zlib.crc32(repr([*cell.values()]).encode())
    return [
        cell | {"seed": seed} | row
        for seed in seeds
        for row in trial(**cell, rng=np.random.default_rng([key, seed]), seed=seed)
    ]


def report(replicates, folder):
    values = replicates.drop(columns="seed").set_index([*CELL, "effect"]).astype(float)
    by_cell = values.groupby(level=[*CELL, "effect"], sort=False)
    means, errors = by_cell.mean(), by_cell.sem().add_suffix(" MC error")
    counts = by_cell.size().rename("replicates").to_frame()
    counts.join([means, errors]).to_csv(folder / "mixed_trials.csv", float_format="%.3g")
    for design, part in means.groupby(level="design", sort=False):
        table = part.droplevel("design").dropna(axis=1, how="all").round(3).reset_index()
        print(f"\n### {design}\n\n{markdown(table)}")


def main(arguments=None):
    parser = study_parser(__doc__)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--replicates", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=100)
    options = parser.parse_args(arguments)
    seeds = range(options.first_seed, options.first_seed + options.replicates)
    tasks = [
        dict(zip(CELL, (design, *cell), strict=True)) | {"seeds": [*seeds[start : start + _BATCH]]}
        for design in options.designs
        for cell in DESIGNS[design][1]
        for start in range(0, len(seeds), _BATCH)
    ]
    replicates = run_tasks(mixed_trial, tasks, options)
    report(replicates, options.output)
    return replicates


if __name__ == "__main__":
    main()
