"""Smooth, Interaction and Random: beside mgcv and lme4, against a planted truth, and their cost."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from sklearn_fda_bayes import BayesianFunctionalCox, BayesianSoFR, survival_outcome
from sklearn_fda_bayes.terms import Interaction, Random, Smooth

from . import data
from .batches import SHORT_CHAINS, markdown, run_tasks, seed_batches, study_parser
from .predictor_speed import timed_fits

SMOOTHS = [Smooth("age"), Smooth("bmi")]
BY_GENDER = [Interaction("activity", "gender")]
CROSSED = [Random("subject", slopes=["x"]), Random("item")]


def run_r(model, frame):
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "data.csv"), Path(folder, "fit.csv")
        frame.to_csv(given, index=False)
        subprocess.run(
            ["Rscript", Path(__file__).with_suffix(".R"), model, given, found], check=True
        )
        return dict(list(pd.read_csv(found).groupby("name", sort=False)))


def nhanes(terms, **options):
    X, frame = data.nhanes()
    estimator = BayesianFunctionalCox(terms=terms, random_state=0, **data.NHANES_CURVE, **options)
    return estimator, X, survival_outcome(frame["months"], frame["died"])


def fit(estimator, X, y):
    return estimator.fit(X, y)


def agreement(case, ours, theirs):
    ours, theirs = ours.reset_index(), theirs.reset_index()
    distance = (ours["mean"] - theirs["estimate"]).abs() / theirs["se"]
    return {
        "case": case,
        "inside our band": f"{theirs['estimate'].between(ours['lower'], ours['upper']).mean():.0%}",
        "median distance": f"{distance.median():.2f}",
        "largest distance": f"{distance.max():.2f}",
        "s.d. / s.e.": f"{(ours['sd'] / theirs['se']).median():.2f}",
    }


def outcome(family, eta, rng):
    return rng.normal(eta) if family == "gaussian" else rng.binomial(1, special.expit(eta))


def by_gender(X):
    """A linear predictor with a β(t) for each gender in NHANES, and those functions."""
    hours, curves = data.NHANES_CURVE["grid"], X.filter(like="activity_").to_numpy()
    truth = {"Female": 0.06 * np.cos(np.pi * hours / 12)}
    truth["Male"] = truth["Female"] + 0.1 * np.exp(-(((hours - 9) / 3) ** 2) / 2)
    return 2 * np.vecdot(curves - curves.mean(axis=0), np.array([*X["gender"].map(truth)])), truth


def crossed_study(family, n_subjects, rng):
    """Each subject sees about three quarters of 16 items. Returns X, y and the true effects."""
    subject, item = np.nonzero(rng.random((n_subjects, 16)) < 0.75)
    x = rng.normal(size=len(item))
    x -= x.mean()
    intercepts, slopes = rng.normal(0, [[1], [0.6]], (2, n_subjects))
    items = rng.normal(0, 0.7, 16)
    eta = intercepts[subject] + (0.5 + slopes[subject]) * x + items[item]
    X = pd.DataFrame({"x": x, "subject": subject, "item": item})
    return X, outcome(family, eta, rng), np.concatenate([intercepts, slopes, items])


def _crossed_cases():
    lick = data.read("lick")
    x = lick["lick_rate_050"] - lick["lick_rate_050"].mean()
    X = pd.DataFrame({"x": x, "subject": pd.factorize(lick["id"])[0], "item": lick["session"]})
    yield "photometry", "gaussian", X, lick.filter(like="x_").iloc[:, 8:20].mean(axis=1)
    for family in ("gaussian", "bernoulli"):
        yield family, family, *crossed_study(family, 100, np.random.default_rng(0))[:2]


def _interaction(case, r_model, model, frame):
    for name, theirs in run_r(r_model, frame).items():
        yield agreement(f"{case}: {name}", model.coef_function(name), theirs)


def against_r(options):
    frame = data.nhanes()[1]
    model = fit(*nhanes(SMOOTHS))
    for name, theirs in run_r("smooths", frame).items():
        yield agreement(f"f({name})", model.coef_function(name), theirs)
    # The effects on mortality are weak, so each method's smoothing matters. It matters less and
    # less for a planted effect, as the noise shrinks.
    yield from _interaction("mortality", "mortality", fit(*nhanes(BY_GENDER)), frame)
    X = data.nhanes()[0]
    for noise in (0.5, 0.1):
        y = np.random.default_rng(0).normal(by_gender(X)[0], noise)
        model = BayesianSoFR(terms=BY_GENDER, k=10, random_state=0, **data.NHANES_CURVE).fit(X, y)
        yield from _interaction(f"noise {noise}", "planted", model, frame.assign(y=y))
    for case, family, X, y in _crossed_cases():
        model = BayesianSoFR(family=family, curves={}, terms=CROSSED, random_state=0).fit(X, y)
        rival = run_r(family, X.assign(y=y))
        yield agreement(f"{case}: slope", model.summary().loc[["x"]], rival["x"])
        ours = pd.concat([model.group_effects("subject"), model.group_effects("item")])
        names = "subject (Intercept)", "subject x", "item (Intercept)"
        yield agreement(f"{case}: groups' effects", ours, pd.concat([rival[n] for n in names]))


def loo(options):
    import arviz as az

    models = {"smooths": fit(*nhanes(SMOOTHS)), "slopes": fit(*nhanes(None))}
    table = az.compare({name: model.posterior_ for name, model in models.items()})
    yield from table[["elpd_diff", "dse"]].round(1).reset_index(names="model").to_dict("records")


def speed(options):
    cases = {
        "linear": None,
        "smooths": SMOOTHS,
        "interaction": BY_GENDER,
        "both": SMOOTHS + BY_GENDER,
    }
    for name, terms in cases.items():
        yield {"NHANES, Cox": name, **timed_fits(*nhanes(terms), 3).round(3)}


def _covers(table, truth):
    return np.mean((table["lower"].to_numpy() <= truth) & (truth <= table["upper"].to_numpy()))


def planted_functions(family, rng, seed):
    """In 600 NHANES adults: a β(t) for each gender, and a bend in age."""
    X = (
        data.nhanes()[0]
        .drop(columns=["race", "chd", "education", "bmi"])
        .sample(600, random_state=seed)
    )
    eta, truth = by_gender(X)
    bend = 0.5 * np.sin(X["age"].to_numpy() / 6)
    terms = [Smooth("age"), *BY_GENDER]
    model = BayesianSoFR(family=family, terms=terms, **data.NHANES_CURVE, **SHORT_CHAINS)
    model.set_params(random_state=seed).fit(X, outcome(family, eta + bend, rng))
    found, difference = model.coef_function("age"), model.coef_function("activity:gender_Male")
    own = [_covers(model.coef_function(f"activity|gender={g}"), truth[g]) for g in truth]
    return {
        "f(age)": _covers(found, 0.5 * np.sin(found["t"].to_numpy() / 6) - bend.mean()),
        "each gender's β(t)": np.mean(own),
        "their difference": _covers(difference, truth["Male"] - truth["Female"]),
    }


def planted_groups(family, rng, seed):
    X, y, truth = crossed_study(family, 40, rng)
    model = BayesianSoFR(family=family, curves={}, terms=CROSSED, random_state=seed, **SHORT_CHAINS)
    summary = model.fit(X, y).summary()
    effects = pd.concat([model.group_effects("subject"), model.group_effects("item")])
    sds = summary.loc[["subject_sd", "subject_x_sd", "item_sd"]]
    return {
        "common slope": _covers(summary.loc[["x"]], 0.5),
        "groups' effects": _covers(effects, truth),
        "their s.d.s": _covers(sds, np.array([1, 0.6, 0.7])),
    }


def term_trial(study, family, seeds):
    trial = {"functions": planted_functions, "groups": planted_groups}[study]
    return [
        {"effect": name, "family": family, "covered": value}
        for seed in seeds
        for name, value in trial(family, np.random.default_rng(seed), seed).items()
    ]


def coverage(options):
    tasks = [
        {"study": study, "family": family, "seeds": seeds}
        for study in ("functions", "groups")
        for family in ("gaussian", "bernoulli")
        for seeds in seed_batches(options.replicates)
    ]
    for effect, part in run_tasks(term_trial, tasks, options).groupby("effect", sort=False):
        shares = (100 * part["covered"]).groupby(part["family"], sort=False)
        yield {"effect": effect} | {f: f"{s.mean():.1f} ({s.sem():.1f})" for f, s in shares}


PARTS = {"r": against_r, "loo": loo, "coverage": coverage, "speed": speed}


def main():
    parser = study_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--replicates", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", FutureWarning)
    for part in options.parts:
        print(markdown(pd.DataFrame(PARTS[part](options))), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
