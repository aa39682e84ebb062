"""The five simulation tables of Jiang, Crainiceanu and Cui (2025), with two more shapes of β."""

import itertools
import zlib

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from sklearn_fda_bayes import (
    FPCA,
    BayesianFoSR,
    BayesianFunctionalCox,
    BayesianSoFR,
    JointFPCARegressor,
    datasets,
)

from . import data
from .batches import SHORT_CHAINS, markdown, run_tasks, seed_batches, study_parser
from .mgcv import residual_model, run_mgcv

MODELS = ("sofr_gaussian", "sofr_bernoulli", "cox", "joint_cox", "fosr")
# Only FoSR has the last: its true intercept is zero, which a smooth at X = 0 can exploit.
METHODS = ("default", "paper", "mgcv", "mgcv_uncentred")
SHAPES = ("quadratic", "linear", "sinusoidal")
CELL = ["model", "shape", "noise_sd", "n", "tau"]


def cells(model, shape):
    """The paper's cells for its own shape, and their corners for the other two."""
    sizes, signals = (
        ((100, 300, 500, 700), (0.5, 1, 2, 4))
        if model == "fosr"
        else ((100, 200, 300, 500), (1, 2, 3, 5))
    )
    noises = (5, 10) if model == "joint_cox" else (0,)
    if shape != "quadratic":
        noises, sizes, signals = noises[-1:], sizes[::3], signals[::3]
    return itertools.product(noises, sizes, signals)


def applies(model, shape, method):
    if method == "mgcv_uncentred" and model != "fosr":
        return False
    return shape == "quadratic" or method == "default" or model == "sofr_gaussian"


def default_replicates(model, method):
    return 200 if model == "sofr_gaussian" or (model == "fosr" and method != "paper") else 50


def simulate(model, shape, noise_sd, n, tau, components, seed):
    rng = np.random.default_rng([zlib.crc32(repr((model, shape, noise_sd, n, tau)).encode()), seed])
    common = {"signal": tau, "shape": shape, "components": components, "random_state": rng}
    if model == "fosr":
        return datasets.make_fosr(n, **common)
    if model.endswith("cox"):
        return datasets.make_cox(n, noise_sd=noise_sd, **common)
    return datasets.make_sofr(n, family=model.removeprefix("sofr_"), **common)


def fit_bayes(model, prior, simulated, seed):
    settings = {"prior": prior, "random_state": seed, "n_jobs": 1, **SHORT_CHAINS}
    weights = np.full(len(simulated.grid), 1 / len(simulated.grid))  # the sum that made the data
    if model == "fosr":
        estimator = BayesianFoSR(**settings)
    elif model == "cox":
        estimator = BayesianFunctionalCox(quadrature=weights, **settings)
    elif model == "joint_cox":
        estimator = JointFPCARegressor(family="cox", quadrature=weights, **settings)
    else:
        estimator = BayesianSoFR(family=model.removeprefix("sofr_"), quadrature=weights, **settings)
    table = estimator.fit(simulated.data, simulated.target).coef_function()
    return table.assign(diverged=estimator.diagnostics_["divergences"] > 0)


def mgcv_arrays(model, method, simulated):
    X, y = simulated.data, simulated.target
    if model == "fosr":
        return {
            "grid": simulated.grid,
            "x": X - X.mean() * (method == "mgcv"),
            "Y": y,
            **residual_model(X, y),
        }
    if model == "joint_cox":  # the paper's two-step rival
        fpca = FPCA().fit(X)
        X = fpca.inverse_transform(fpca.transform(X))
    outcome = {"y": y["time"], "event": y["event"]} if model.endswith("cox") else {"y": y}
    return {"grid": simulated.grid, "W": X / X.shape[1], **outcome}


def fit_mgcv(model, method, data_sets):
    name = "fosr_whitened" if model == "fosr" else model.split("_")[-1]
    for fit in run_mgcv(name, [mgcv_arrays(model, method, simulated) for simulated in data_sets]):
        estimate, reach = fit["estimate"].to_numpy(), 1.96 * fit["se"].to_numpy()
        yield pd.DataFrame(
            {
                "mean": estimate,
                "lower": estimate - reach,
                "upper": estimate + reach,
                "diverged": False,
            }
        )


def simulation(method, seeds, components, **cell):
    """One batch of replicates. Every method sees the same data for a seed."""
    model = cell["model"]
    data_sets = [simulate(**cell, components=components, seed=seed) for seed in seeds]
    if method.startswith("mgcv"):
        fits = fit_mgcv(model, method, data_sets)
    else:
        fits = (fit_bayes(model, method, *pair) for pair in zip(data_sets, seeds, strict=True))
    rows = []
    for seed, simulated, fit in zip(seeds, data_sets, fits, strict=True):
        beta, error = simulated.beta, fit["mean"].to_numpy() - simulated.beta
        new = datasets.make_sofr(500, components=components, random_state=seed).latent
        measures = {
            "rise": error @ error / (beta @ beta),
            "coverage": 100 * np.mean((fit["lower"] <= beta) & (beta <= fit["upper"])),
            "prediction": np.mean((new @ error) ** 2) / np.mean((new @ beta) ** 2),
            "diverged": bool(fit["diverged"].any()),
        }
        if model == "fosr":
            del measures["prediction"]
        rows.append({**cell, "method": method, **measures})
    return rows


def summarise(replicates):
    """A row per cell, method and metric. A median's error is from the bootstrap."""
    rng, rows = np.random.default_rng(0), []
    for key, group in replicates.groupby([*CELL, "method"], sort=False):
        for metric, statistic in (
            ("rise", np.median),
            ("coverage", np.mean),
            ("prediction", np.median),
        ):
            if (values := group.reindex(columns=[metric])[metric].dropna().to_numpy()).size:
                error = statistic(rng.choice(values, (1000, len(values))), axis=1).std()
                rows.append(
                    (*key, metric, statistic(values), error, len(values), group["diverged"].sum())
                )
    summary = pd.DataFrame(
        rows, columns=[*CELL, "method", "metric", "value", "error", "replicates", "diverged"]
    )
    if not (data.FOLDER / "paper_tables.csv").exists():
        return summary.assign(printed=np.nan)
    printed = data.read("paper_tables").fillna({"noise_sd": 0}).assign(shape="quadratic")
    printed = printed.rename(columns={"bayes": "printed"}).drop(columns="mgcv")
    return summary.astype({"tau": float, "noise_sd": float}).merge(printed, how="left")


def plot(summary, path):
    """RISE against the signal, for the paper's shape, as a geometric mean over the sample sizes."""
    rise = summary.query("metric == 'rise' and shape == 'quadratic'")
    models = dict(list(rise.groupby("model", sort=False)))
    figure = Figure((2.4 * len(models), 3.2), layout="constrained")
    for ax, (model, table) in zip(
        figure.subplots(1, len(models), squeeze=False)[0], models.items(), strict=True
    ):
        means = np.exp(
            np.log(table["value"]).groupby([table["tau"], table["method"]]).mean()
        ).unstack()
        for method in [name for name in METHODS if name in means]:
            ax.plot(means[method], "o-", color=f"C{METHODS.index(method)}", label=method)
        ax.set(title=model, xlabel="signal τ", yscale="log")
        ax.yaxis.set(
            major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}", minor_formatter=""
        )
    figure.axes[0].set_ylabel("RISE")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=len(METHODS))
    figure.savefig(path, dpi=100)


def headlines(summary):
    rows = []
    for model, table in summary.groupby("model", sort=False):
        rise = table.query("metric == 'rise' and shape == 'quadratic'")
        wide = rise.pivot_table("value", CELL, "method").join(rise.groupby(CELL)["printed"].first())
        pairs = [
            ("default", "printed"),
            ("default", "paper"),
            ("default", "mgcv"),
            ("default", "mgcv_uncentred"),
            ("paper", "printed"),
        ]
        row = {
            f"{a} / {b}": f"{np.exp(np.log(wide[a] / wide[b]).mean()):.3f}"
            for a, b in pairs
            if {a, b} <= set(wide)
        }
        coverage = (
            table.query("metric == 'coverage' and method == 'default'")
            .groupby("shape", sort=False)["value"]
            .min()
        )
        rows.append(
            {
                "model": model,
                **row,
                **{f"least coverage, {shape}": f"{value:.1f}" for shape, value in coverage.items()},
            }
        )
    return pd.DataFrame(rows)


def main(arguments=None):
    parser = study_parser(__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=SHAPES)
    parser.add_argument(
        "--replicates", type=int, help="a cell; by default 200 or 50. The paper has 500"
    )
    parser.add_argument(
        "--components", help="a CSV of t and the components, such as paper_components.csv"
    )
    options = parser.parse_args(arguments)
    components = (
        options.components and pd.read_csv(options.components).iloc[:, 1:].T.to_numpy().tolist()
    )
    tasks = [
        {
            "model": model,
            "shape": shape,
            "noise_sd": noise_sd,
            "n": n,
            "tau": tau,
            "method": method,
            "seeds": seeds,
            "components": components,
        }
        for model in options.models
        for shape in options.shapes
        for noise_sd, n, tau in cells(model, shape)
        for method in options.methods
        if applies(model, shape, method)
        for seeds in seed_batches(options.replicates or default_replicates(model, method))
    ]
    summary = summarise(run_tasks(simulation, tasks, options))
    summary.to_csv(options.output / "simulation.csv", index=False)
    print(markdown(headlines(summary)))
    if "quadratic" in options.shapes:
        plot(summary, options.output / "simulation.png")
    return summary


if __name__ == "__main__":
    main()
