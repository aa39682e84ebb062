"""Plots of fitted models. Each takes matplotlib axes as `ax`, or makes them, and returns them."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ._common import Array, check_choice, check_integer
from ._data.grids import Grid
from ._draws import thinned

__all__ = [
    "plot_baseline_hazard",
    "plot_coef_function",
    "plot_coef_panels",
    "plot_components",
    "plot_denoised_curve",
    "plot_group_effects",
    "plot_predictive_check",
    "plot_scalar_effects",
    "plot_survival",
]

_MOST_IN_LEGEND = 10
_MOST_TICKS = 30


def _subplots(rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.0)) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install this package's 'plot' extra.") from error
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1]


def _require(model: Any, method: str) -> None:
    if not hasattr(model, method):
        raise TypeError(
            f"This plot needs a model with {method}, which this {type(model).__name__} lacks. "
            "From a Pipeline pass pipeline[-1], and from a search its best_estimator_."
        )
    check_is_fitted(model)


def _axes(ax: Any) -> Any:
    return _subplots()[0, 0] if ax is None else ax


def _fine(grid: Grid) -> Array:
    return np.linspace(grid.domain[0], grid.domain[1], 300)


def _label(ax: Any, x: str, y: str, title: Any = "") -> Any:
    ax.set_xlabel(x)
    ax.set_ylabel(y)
    ax.set_title(str(title), parse_math=False)
    return ax


def _legend(ax: Any, entries: list[tuple[Any, Any]], title: str | None = None) -> None:
    """Labels go in afterwards, since matplotlib reads $ as mathematics and hides a leading _."""
    if len(entries) <= _MOST_IN_LEGEND:
        legend = ax.legend(
            [handle for handle, _ in entries], ["-"] * len(entries), title=title, fontsize="small"
        )
        for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
            text.set(text=str(label), parse_math=False)


def _both_bands(ax: Any, table: pd.DataFrame, level: float) -> list[tuple[Any, str]]:
    entries = []
    for prefix, shade, style, kind in (
        ("cma_", "0.88", ":", "simultaneous"),
        ("", "0.7", "--", "pointwise"),
    ):
        limits = table[[f"{prefix}lower", f"{prefix}upper"]].to_numpy()
        entries.append(
            (ax.fill_between(table["t"], *limits.T, color=shade), f"{100 * level:g}% {kind}")
        )
        ax.plot(table["t"], limits, color="0.3", linestyle=style, linewidth=0.8)
    return [
        (ax.plot(table["t"], table["mean"], color="black")[0], "posterior mean"),
        *entries[::-1],
    ]


def _curves_with_bands(ax: Any, table: pd.DataFrame, labels: Any, title: str | None) -> None:
    """`table` holds equally long curves, one after another."""
    entries = []
    for label, rows in zip(labels, np.split(np.arange(len(table)), len(labels)), strict=True):
        curve = table.iloc[rows]
        (line,) = ax.plot(curve["time"], curve["mean"])
        ax.fill_between(
            curve["time"],
            curve["lower"],
            curve["upper"],
            color=line.get_color(),
            alpha=0.2,
            linewidth=0,
        )
        entries.append((line, label))
    if title:
        _legend(ax, entries, title)


def _surface(ax: Any, table: pd.DataFrame) -> None:
    mean, lower, upper = (
        table.pivot(index="t", columns="s", values=v) for v in ("mean", "cma_lower", "cma_upper")
    )
    reach = np.abs(mean.to_numpy()).max()
    mesh = ax.pcolormesh(
        mean.columns, mean.index, mean, cmap="RdBu_r", vmin=-reach, vmax=reach, shading="gouraud"
    )
    ax.figure.colorbar(mesh, ax=ax, label="β(s, t)")
    clearance = np.maximum(lower, -upper).to_numpy()
    if clearance.min() < 0 < clearance.max():
        ax.contour(mean.columns, mean.index, clearance, levels=[0], colors="black", linewidths=0.8)


def plot_coef_function(
    model: Any, name: str | None = None, *, level: float = 0.95, legend: bool = True, ax: Any = None
) -> Any:
    """β(t) with its pointwise and simultaneous bands.

    A surface β(s, t) is drawn in colour, with a line round where the simultaneous band leaves zero.
    """
    _require(model, "summary")
    splines = model._fitted.posterior().function(name).splines
    ax = _axes(ax)
    if len(splines) == 2:
        _surface(ax, model.coef_function(name, level=level))
        return _label(ax, splines[0].covariate or "s", "t", name or "")
    entries = _both_bands(ax, model.coef_function(name, _fine(splines[0].grid), level), level)
    ax.axhline(0, color="C3", linewidth=0.8)
    if legend:
        _legend(ax, entries)
    covariate = splines[0].covariate
    return _label(ax, covariate or "t", f"f({covariate})" if covariate else "β(t)", name or "")


def plot_coef_panels(model: Any, *, level: float = 0.95, ax: Any = None) -> Any:
    """A panel for each coefficient function. `ax` is an array with enough axes."""
    _require(model, "summary")
    names = list(model._fitted.posterior().functions)
    if ax is None:
        columns = max(1, min(len(names), 3))
        rows = max(1, -(-len(names) // columns))
        ax = _subplots(rows, columns, (3.8 * columns, 3.0 * rows))
    panels = np.ravel(ax)
    if len(panels) < len(names):
        raise ValueError(
            f"ax must hold {len(names)} axes, one for each function; got {len(panels)}."
        )
    for position, (name, panel) in enumerate(zip(names, panels, strict=False)):
        plot_coef_function(model, name, level=level, legend=position == 0, ax=panel)
    for panel in panels[len(names) :]:
        panel.set_visible(False)
    return ax


def plot_scalar_effects(model: Any, *, level: float = 0.95, ax: Any = None) -> Any:
    """Each scalar covariate's effect on the linear predictor, with its credible interval."""
    _require(model, "summary")
    if not (gamma := model._fitted.posterior().variables.get("gamma")):
        raise ValueError("This model has no scalar effects. For curves, use plot_coef_panels.")
    names = gamma.axes["covariate"]
    effects, positions, ax = model.summary(level).loc[names], -np.arange(len(names)), _axes(ax)
    ax.axvline(0, color="C3", linewidth=0.8)
    ax.hlines(positions, effects["lower"], effects["upper"], color="black")
    ax.plot(effects["mean"], positions, "o", color="black")
    ax.set_yticks(positions, names, parse_math=False)
    ax.set_ylim(positions[-1] - 0.5, 0.5)
    return _label(ax, f"effect per unit, with {100 * level:g}% interval", "")


def plot_group_effects(
    model: Any,
    name: str | None = None,
    *,
    effect: str = "intercept",
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Each group's own intercept, or its slope on the covariate `effect`, in order of size."""
    _require(model, "group_effects")
    table = model.group_effects(name, level=level)
    check_choice(effect, "effect", list(table["effect"].unique()))
    table, ax = table[table["effect"] == effect].sort_values("mean"), _axes(ax)
    positions = np.arange(len(table))
    ax.axvline(0, color="C3", linewidth=0.8)
    ax.hlines(positions, table["lower"], table["upper"], color="0.5", linewidth=1)
    ax.plot(table["mean"], positions, ".", color="black")
    labelled = positions if len(table) <= _MOST_TICKS else positions[:0]
    ax.set_yticks(labelled, table["group"].iloc[labelled].astype(str), parse_math=False)
    return _label(
        ax, f"{effect}, less the common one, with {100 * level:g}% interval", name or "group"
    )


def plot_survival(
    model: Any, X: Any, *, times: Any = None, level: float = 0.95, ax: Any = None
) -> Any:
    """The survival curve of each row of X, with its pointwise band."""
    _require(model, "survival_bands")
    times = (
        np.linspace(0, model.unique_times_[-1], 200) if times is None else np.sort(np.ravel(times))
    )
    table, ax = model.survival_bands(X, times=times, level=level), _axes(ax)
    _curves_with_bands(ax, table, table["row"].iloc[:: len(times)], "row")
    ax.set_ylim(0, 1.02)
    return _label(ax, "time", "survival")


def plot_baseline_hazard(model: Any, *, level: float = 0.95, ax: Any = None) -> Any:
    """The hazard of the average training subject, for each stratum, with its pointwise band."""
    _require(model, "baseline_hazard")
    table, ax = model.baseline_hazard(level=level), _axes(ax)
    if "stratum" in table:
        _curves_with_bands(ax, table, table["stratum"].unique(), "stratum")
    else:
        _curves_with_bands(ax, table, [None], None)
    ax.set_ylim(bottom=0)
    return _label(ax, "time", "baseline hazard")


def plot_components(fpca: Any, *, n_components: int = 4, ax: Any = None) -> Any:
    """The leading eigenfunctions of an `FPCA`, with their shares of the variance."""
    _require(fpca, "inverse_transform")
    ax = _axes(ax)
    lines = ax.plot(
        fpca.grid_, fpca.components_[: check_integer(n_components, "n_components", 1)].T
    )
    shares = fpca.explained_variance_ratio_
    _legend(ax, [(line, f"{j + 1} ({shares[j]:.0%})") for j, line in enumerate(lines)], "component")
    ax.axhline(0, color="0.6", linewidth=0.8)
    return _label(ax, "t", "φ(t)")


def plot_denoised_curve(
    model: Any, X: Any, *, name: str | None = None, level: float = 0.95, ax: Any = None
) -> Any:
    """The latent curve of X's one row under a `JointFPCARegressor`, over its observed points."""
    _require(model, "denoised_curves")
    table, layout = model._read(X)[0], model._fitted.formula.layout
    if table.n_rows != 1:
        raise ValueError(
            f"X must be a table of one row, such as X.iloc[[0]]; it has {table.n_rows}."
        )
    curve, ax = layout.curves[layout.find_curve(name)], _axes(ax)
    denoised = model.denoised_curves(X, name=name, grid=_fine(curve.grid), level=level)
    entries = _both_bands(ax, denoised, level)
    (points,) = ax.plot(curve.grid.points, curve.read_with_gaps(table)[0], ".", color="C0")
    _legend(ax, [*entries, (points, "observed")])
    return _label(ax, "t", "curve", name or "")


def _kaplan_meier(y: Array) -> tuple[Array, Array]:
    if (y["lower"] < y["time"]).any():
        raise ValueError("This check uses the Kaplan-Meier curve, which needs exact event times.")
    times, events = np.unique(y["time"][y["event"]], return_counts=True)
    entered = np.maximum(np.searchsorted(np.sort(y["entry"]), times), (y["entry"] == 0).sum())
    at_risk = np.maximum(entered - np.searchsorted(np.sort(y["time"]), times), events)
    return np.append(0, times), np.append(1, np.cumprod(1 - events / at_risk))


def _check_lines(observed: Array, replicates: Array) -> tuple[Array, Array, Array, str, str]:
    """Positions, the observed statistic and its replicates there, and the axis labels."""
    if observed.dtype.names:
        times, survival = _kaplan_meier(observed)
        alive = [1 - np.searchsorted(np.sort(row), times, "right") / len(row) for row in replicates]
        return times, survival, np.array(alive), "time", "survival"
    shares = (np.arange(len(observed)) + 0.5) / len(observed)
    return shares, np.sort(observed), np.sort(replicates), "share of rows", "quantile of y"


def plot_predictive_check(
    model: Any, X: Any, y: Any, *, n_replicates: int = 50, ax: Any = None
) -> Any:
    """A statistic of y beside the same of data sets drawn from the posterior.

    It is the quantile function for a number or a class, the Kaplan-Meier curve for survival, and
    the pointwise 10%, 50% and 90% quantiles for curves.
    """
    _require(model, "sample_predictive")
    table, subjects = model._read(X)
    fitted = model._fitted
    observed = fitted.read_outcome(y, table, subjects)
    kept = thinned(
        np.arange(len(fitted.draws.coefficients)), check_integer(n_replicates, "n_replicates", 1)
    )
    rng, ax = np.random.default_rng(fitted.seed), _axes(ax)
    if observed.ndim == 1:
        replicates = np.hstack([draws[kept] for draws in fitted.outcome_chunks(subjects, rng)])
        positions, statistic, replicated, *labels = _check_lines(observed, replicates)
    else:
        positions, labels = fitted.response.grid.points, ["t", "10%, 50% and 90% quantiles of y"]
        replicates = np.stack(
            [draws[kept] for draws in fitted.new_curves(subjects, positions, rng)], axis=1
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a point that nobody observed
            statistic = np.nanquantile(observed, [0.1, 0.5, 0.9], axis=0)
            replicated = np.concatenate(
                np.nanquantile(replicates + 0 * observed, [0.1, 0.5, 0.9], axis=1)
            )
    style = "steps-post" if observed.dtype.names else "default"
    simulated = ax.plot(
        positions, replicated.T, color="C0", alpha=0.25, linewidth=0.8, drawstyle=style
    )
    actual = ax.plot(positions, statistic.T, color="black", drawstyle=style)
    _legend(ax, [(actual[0], "observed"), (simulated[0], "replicated")])
    return _label(ax, *labels)
