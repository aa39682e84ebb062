"""How often `p_zero` and the check of proportional hazards fall below 0.05, on real curves."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

from sklearn_fda_bayes import BayesianFoSR, BayesianFunctionalCox, BayesianSoFR, survival_outcome

from .batches import SHORT_CHAINS, markdown, run_tasks, seed_batches, study_parser
from .response_trials import pool

N = 120
OUTCOMES = {
    "gaussian": lambda eta, rng: rng.normal(eta),
    "bernoulli": lambda eta, rng: rng.binomial(1, special.expit(2 * eta)),
    "cox": lambda eta, rng: survival_outcome(rng.exponential(np.exp(-eta)), rng.random(N) < 0.7),
}


def _p_values(outcome, size, rng, seed):
    """The curve's effect, and one of four categories, each move the outcome by `size` s.d.s."""
    found = pool(("DTI", "photometry")[seed % 2])
    curves = found.curves[rng.choice(len(found.curves), N, replace=False)]
    kind = rng.choice(list("abcd"), N, p=[0.4, 0.3, 0.2, 0.1])
    X, options = pd.DataFrame({"kind": kind}), SHORT_CHAINS | {"random_state": seed}
    if outcome == "curve":
        y = curves + 2 * size * np.outer(kind == "b", found.effect("shift") / 0.6)
        return BayesianFoSR(**options).fit(X, y).report().evidence["p_zero"].to_dict()
    effect = (curves - curves.mean(axis=0)) @ np.sin(np.linspace(0, np.pi, curves.shape[1]))
    y = OUTCOMES[outcome](size * (effect / effect.std() + 2 * (kind == "b")), rng)
    model = BayesianFunctionalCox() if outcome == "cox" else BayesianSoFR(family=outcome)
    model.set_params(curves="curve_", **options).fit(
        X.join(pd.DataFrame(curves).add_prefix("curve_")), y
    )
    p_values = model.report().evidence["p_zero"].to_dict()
    if outcome == "cox":
        p_values["proportional hazards"] = model.check_proportional_hazards()["p"].iloc[-1]
    return p_values


def evidence_trial(outcome, size, seeds):
    warnings.simplefilter("ignore")
    return [
        {"outcome": outcome, "size": size, "test": test, "found": p < 0.05}
        for seed in seeds
        for test, p in _p_values(outcome, size, np.random.default_rng(seed), seed).items()
    ]


def main():
    options = study_parser(__doc__).parse_args()
    tasks = [
        {"outcome": outcome, "size": size, "seeds": seeds}
        for size, replicates in ((0, 150), (0.3, 50))
        for outcome in (*OUTCOMES, "curve")
        for seeds in seed_batches(replicates)
    ]
    rows = run_tasks(evidence_trial, tasks, options)
    shares = (100 * rows["found"]).groupby(
        [rows[key] for key in ("outcome", "test", "size")], sort=False
    )
    table = shares.agg(lambda share: f"{share.mean():.1f} ({share.sem():.1f})").unstack()
    print(markdown(table.set_axis(["no effect", "an effect"], axis=1).reset_index()))


if __name__ == "__main__":
    main()
