"""The plain programs that export_stan writes, against the estimators' own posteriors."""

import json
import pickle
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

from sklearn_fda_bayes import (
    BayesianFoSR,
    BayesianFunctionalCox,
    BayesianSoFR,
    JointFPCARegressor,
    survival_outcome,
)
from sklearn_fda_bayes._results.diagnostics import ess_and_r_hat
from sklearn_fda_bayes.terms import Interaction, Random, Smooth

from .support import QUICK, draws, example, fitted, outcome, short_chains, table, walks, with_gaps

pytestmark = short_chains
ROOT = Path(__file__).parents[1]
# Tight enough to show in the posterior, and all different, so that none can stand in for another.
OWN_SCALES = {
    "curve_scale": 0.3,
    "scalar_scale": 0.2,
    "intercept_scale": 0.1,
    "dispersion_scale": 0.05,
    "group_scale": 0.15,
    "baseline_concentration": 4,
}


def scalar_case(family, n=48):
    """In awkward units, which the paper's prior depends on and the program must undo."""
    X, eta = table(n)
    X.iloc[:, :12] = 3 + 5 * X.iloc[:, :12]
    y = outcome(family, eta)
    options = {"curves": "w_", "k": 5, "grid": np.arange(12)}
    if family == "cox":
        return BayesianFunctionalCox(baseline_df=5, **options), X, y, {}
    y = 20 + 7 * y if family in ("gaussian", "student_t") else y
    return BayesianSoFR(family=family, **options), X, y, {}


def straight_case():
    """Straight lines do not vary along Xr, which then shares the scale of Xf."""
    model, X, y, _ = scalar_case("gaussian")
    X.iloc[:, :12] = np.linspace(X["w_1"], X["w_12"], 12).T
    return model, X, y, {}


def separated_case():
    """Only the prior's soft limit keeps the curve's effect moderate."""
    model, X, _, _ = scalar_case("bernoulli")
    level = X.iloc[:, 6:12].mean(axis=1)
    return model, X, level > level.median(), {}


def full_case(family):
    """With every kind of term, two curves, an offset and weights."""
    model, X, y, _ = scalar_case(family, 60)
    rng, row = np.random.default_rng(3), np.arange(len(X))
    X = X.join(pd.DataFrame(walks(len(X), 12, rng)).add_prefix("v_"))
    X = X.assign(site=row % 5, batch=row % 7, dose=rng.normal(5, 2, len(X)), lag=row / 60)
    terms = [Smooth("age", k=4), Interaction("w", "sex"), Random("site", slopes=["dose"])]
    model.set_params(curves={"w": "w_", "v": "v_"}, k=4, terms=terms, group="batch", offset="lag")
    if family != "cox":
        return model, X, y, {"sample_weight": row % 3}
    lower = np.where(y["event"] & (row % 4 == 0), y["time"] / 2, y["time"])
    y = survival_outcome(y["time"], y["event"], lower * (row % 5 == 0) / 3, lower=lower)
    model.set_params(strata="arm", baseline_df=4)
    return model, X.assign(arm=row // 30), y, {"sample_weight": rng.uniform(0.5, 2, len(X))}


def joint_case(family):
    """Five components pin down all of β(t), as the paper's prior needs. The last is a minor one."""
    _, X, y, _ = scalar_case(family, 40)
    rng = np.random.default_rng(3)
    X.iloc[:, :12] = with_gaps(rng.normal(X.iloc[:, :12], 0.3), 0.05, rng)
    options = {"curves": "w_", "k": 5, "n_components": 5, "baseline_df": 5}
    weights = 1 + (np.arange(len(X)) % 10 == 0)
    model = JointFPCARegressor(family=family, **options)
    return model, X.drop(columns="sex"), y, {"sample_weight": weights}


def response_case():
    model, X, y = example("fosr", 20)
    return model.set_params(grid=np.arange(9), n_components=2), X, 20 + 7 * y, {}


CASES = {
    "sofr gaussian": lambda: scalar_case("gaussian"),
    "sofr student_t": lambda: scalar_case("student_t"),
    "sofr gamma": lambda: scalar_case("gamma"),
    "sofr negative_binomial": lambda: scalar_case("negative_binomial"),
    "sofr poisson": lambda: scalar_case("poisson"),
    "sofr bernoulli": separated_case,
    "sofr of straight lines": straight_case,
    "sofr with everything": lambda: full_case("gaussian"),
    "cox": lambda: scalar_case("cox"),
    "cox with everything": lambda: full_case("cox"),
    "joint gaussian": lambda: joint_case("gaussian"),
    "joint bernoulli": lambda: joint_case("bernoulli"),
    "joint poisson": lambda: joint_case("poisson"),
    "joint cox": lambda: joint_case("cox"),
    "fosr": response_case,
}


def as_exported(model):
    """The model's draws as the programs name them, with several terms' variables side by side."""
    variables, functions = draws(model)
    if isinstance(model, BayesianFoSR):
        variables["intercept"] = functions.pop("intercept")
        if model.prior != "paper":  # its program takes these as data
            del variables["sigma"], variables["eigenvalue"]
    elif "eigenvalue" in variables:
        variables["eigenvalue"] = variables["eigenvalue"][:, :4]
    found = {"beta": [*functions.values()]}
    for name, values in variables.items():
        name = re.sub(r"^(tau|null_tau|smoothness)_.*", r"\1", name)
        found.setdefault(re.sub(r"^site(_dose)?_", "group_", name), []).append(values)
    return {name: np.column_stack(parts) for name, parts in found.items()}


def gaps_in_standard_errors(model, program, data):
    """For each variable, how far the program's 10%, 50% and 90% points lie from the model's."""
    plain = model.sample_stan(program, data)
    plain = {name: values.reshape(plain["lp__"].size, -1) for name, values in plain.items()}
    for name in ("beta", "intercept") if "stretch" in plain else ():
        mean = plain[name].mean(axis=0)
        plain[name] = mean + plain["stretch"] * (plain[name] - mean)
    gaps, shares = {}, np.array([0.1, 0.5, 0.9])[:, None]
    for name, ours in as_exported(model).items():
        theirs = plain[name]
        assert theirs.shape == ours.shape, name
        sizes = np.array([ess_and_r_hat(each, model.chains)[0] for each in (ours, theirs)])
        sizes = sizes.clip(max=len(ours))  # antithetic draws help a mean, but not a quantile
        assert sizes.min() > 50, f"{name} mixes too slowly to be compared"
        below = (theirs < np.quantile(ours, shares[:, 0], axis=0)[:, None]).mean(axis=1)
        error = np.sqrt(shares * (1 - shares) * (1 / sizes).sum(axis=0))
        gaps[name] = np.abs((below - shares) / error).max()
    return gaps


def fit_case(name, prior, n_draws=750):
    model, X, y, weights = CASES[name]()
    model.set_params(prior=OWN_SCALES if prior == "own" else prior, random_state=0)
    return model.set_params(chains=2, draws=n_draws, warmup=300).fit(X, y, **weights)


@pytest.mark.parametrize(
    ("name", "prior"),
    [
        *(
            (name, prior)
            for name in ("sofr gaussian", "cox", "joint gaussian", "joint cox", "fosr")
            for prior in ("default", "paper")
        ),
        ("sofr bernoulli", "default"),
        ("sofr student_t", "paper"),
        ("sofr gamma", "default"),
        ("sofr negative_binomial", "default"),
        ("sofr poisson", "own"),
        ("sofr of straight lines", "default"),
        ("sofr with everything", "own"),
        ("cox with everything", "own"),
        ("joint bernoulli", "default"),
        ("joint poisson", "own"),
        ("fosr", "own"),
    ],
)
def test_the_exported_program_gives_the_estimators_posterior(name, prior, tmp_path):
    model = fit_case(name, prior)
    gaps = gaps_in_standard_errors(model, *model.export_stan(tmp_path))
    assert max(gaps.values()) < 5, gaps


def test_the_comparison_notices_a_missing_jacobian(tmp_path):
    model = fit_case("sofr gaussian", "paper")
    program, data = model.export_stan(tmp_path)
    program.write_text(program.read_text().replace(" + sum(log(s))", ""))
    assert gaps_in_standard_errors(model, program, data)["tau"] > 5


@pytest.mark.parametrize("name", ["sofr", "cox", "joint", "fosr"])
def test_export_is_of_the_fit_even_after_pickling_and_set_params(name, tmp_path):
    model, X, y = example(name)
    model.set_params(prior={"curve_scale": 0.5}).fit(X, y)
    stored = pickle.dumps(model)
    files = model.export_stan(tmp_path / "first")
    assert pickle.dumps(model) == stored
    opened = pickle.loads(stored).set_params(prior="paper", k=4)
    if "n_components" in opened.get_params():
        opened.set_params(n_components=4)
    again = opened.export_stan(str(tmp_path / "a" / "new folder"))
    assert [path.name for path in again] == [f"{name}.stan", f"{name}.json"]
    assert again[0].read_text() == files[0].read_text()
    first, second = (json.loads(data.read_text()) for _, data in (files, again))
    assert first["curve_scale"] == 0.5
    for key, values in first.items():
        assert_allclose(second[key], values, atol=1e-12)


def test_a_changed_program_is_not_overwritten(tmp_path):
    model = fitted("sofr")[0]
    program, _ = model.export_stan(tmp_path)
    assert model.export_stan(tmp_path)[0] == program
    program.write_text("// mine")
    with pytest.raises(FileExistsError, match="another folder"):
        model.export_stan(tmp_path)
    assert program.read_text() == "// mine"


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("name", ["sofr", "fosr"])
def test_a_model_that_did_not_record_its_prior_is_refused(version, name, tmp_path):
    stored = (ROOT / "tests" / "saved" / f"format_{version}" / f"{name}.pickle").read_bytes()
    with pytest.raises(ValueError, match="Fit the model again"):
        pickle.loads(stored)["model"].export_stan(tmp_path)


def test_an_unfitted_model_is_refused(tmp_path):
    with pytest.raises(NotFittedError):
        BayesianSoFR().export_stan(tmp_path)


@dataclass(frozen=True, repr=False)
class OwnSmooth(Smooth):
    pass


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("fofr", {}, "the curve 'w' in a model of response curves"),
        ("fosr_binary", {}, "family='bernoulli' in a model of response curves"),
        ("fosr_grouped", {}, "group='site' in a model of response curves"),
        ("fosr", {"variance_by": "sex"}, "variance_by= in a model of response curves"),
        ("joint", {"family": "student_t"}, "family='student_t' in the joint model"),
        ("joint", {"terms": [Random("sex")]}, r"Random\('sex'\) in the joint model"),
        ("joint", {"curves": {"a": slice(0, 6), "b": slice(6, 12)}}, "more than one curve"),
        ("joint_cox", {"strata": "sex"}, "strata= in the joint model"),
        ("sofr", {"terms": [OwnSmooth("age", k=4)]}, r"OwnSmooth\('age', k=4\)"),
    ],
)
def test_what_no_program_covers_is_named(name, changes, message, tmp_path):
    model, X, y = example(name)
    model.set_params(**changes).fit(X, y)
    with pytest.raises(NotImplementedError, match=f"does not cover {message}"):
        model.export_stan(tmp_path)
    assert not list(tmp_path.iterdir())


def test_uncovered_outcomes_and_weights_are_named(tmp_path):
    model, X, y = example("sofr")
    with pytest.raises(NotImplementedError, match="sample_weight that is not a whole number"):
        model.fit(X, y, sample_weight=np.full(len(y), 1.5)).export_stan(tmp_path)
    model, X, y = example("fosr")
    with pytest.raises(NotImplementedError, match="too few points to smooth"):
        model.set_params(prior="paper", k="auto").fit(X, np.nan_to_num(y[:, [2, 7]])).export_stan(
            tmp_path
        )
    model, X, y = example("joint_cox")
    y = survival_outcome(y["time"], y["event"], lower=y["time"] * np.where(y["event"], 0.8, 1))
    with pytest.raises(NotImplementedError, match="interval-censored events in the joint model"):
        model.fit(X, y).export_stan(tmp_path)


@pytest.mark.parametrize("columns", ["w_", "age"])
def test_a_model_of_only_a_curve_or_only_a_scalar_runs(columns, tmp_path):
    X, eta = table()
    model = BayesianSoFR(curves="w_" if columns == "w_" else {}, k=5, **QUICK)
    model.fit(X.filter(like=columns), outcome("gaussian", eta))
    plain, ours = model.sample_stan(*model.export_stan(tmp_path)), model.summary().loc["sigma"]
    assert abs(plain["sigma"].mean() - ours["mean"]) < ours["sd"] / 2


def test_the_manuals_page_adds_a_feature(monkeypatch, tmp_path):
    page = (ROOT / "docs" / "own_model.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    found = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), found)
    clinic, residuals = found["clinic"], found["y"] - found["model"].predict(found["s"].data)
    low, high = np.quantile(found["draws"]["sd_ratio"], [0.025, 0.975])
    assert 1.5 < low < residuals[clinic].std() / residuals[~clinic].std() < high
