"""Plots of slopes and of groups' effects."""

from typing import Any

import numpy as np

from .._common import Array, check_choice
from .._results.report import ratio_name
from ._axes import (
    axes_or_new,
    curves_with_bands,
    label_axes,
    require,
)

_MOST_TICKS = 30


def _round_step(values: Array) -> float:
    """A round number near a covariate's s.d., or one for a dummy or a product of two."""
    if len(np.unique(values)) <= 4:
        return 1.0
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(values.std()))
    return float(steps[np.abs(np.log(steps / values.std())).argmin()])


def plot_scalar_effects(
    model: Any, *, level: float = 0.95, ratio: bool = False, ax: Any = None
) -> Any:
    """Each scalar covariate's effect on the linear predictor, with its credible interval.

    With `ratio`, they are hazard, odds or rate ratios on a log axis. A number's is then for a round
    step near its standard deviation, so that its interval shows beside those of categories.
    """
    require(model, "summary")
    fitted = model._fitted
    if not (gamma := fitted.posterior().variables.get("gamma")):
        raise ValueError("This model has no scalar effects. For curves, use plot_coef_panels.")
    names = gamma.axes["covariate"]
    effects, what = model.summary(level).loc[names, ["mean", "lower", "upper"]], "effect per unit"
    if ratio:
        what, places = (
            ratio_name(fitted.family),
            zip(fitted.formula.shared, fitted.formula.columns, strict=True),
        )
        steps = {
            name: _round_step(fitted.subjects.features[:, c])
            for t, c in places
            for name in fitted.family.effect_names(t.name)
            if name in names
        }
        effects = np.exp(effects.mul([steps.get(name, 1) for name in names], axis=0))
        names = [n if steps.get(n, 1) == 1 else f"{n}, per {steps[n]:g}" for n in names]
    positions, ax = -np.arange(len(names)), axes_or_new(ax)
    ax.axvline(int(ratio), color="C3", linewidth=0.8)
    ax.hlines(positions, effects["lower"], effects["upper"], color="black")
    ax.plot(effects["mean"], positions, "o", color="black", markersize=4)
    if ratio:
        _ratio_axis(ax)
    ax.set_yticks(positions, names, parse_math=False)
    ax.set_ylim(positions[-1] - 0.5, 0.5)
    return label_axes(ax, f"{what}, with {100 * level:g}% interval", "")


def _ratio_axis(ax: Any) -> None:
    """A log scale, labelled in plain numbers."""
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    multiples = (1,) if high / low > 300 else (1, 2, 5) if high / low > 8 else (1, 1.5, 2, 3, 5, 7)
    narrow = high / low < 2
    ax.xaxis.set_major_locator(
        ticker.MaxNLocator(6) if narrow else ticker.LogLocator(subs=multiples)
    )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def plot_group_effects(
    model: Any,
    name: str | None = None,
    *,
    effect: str = "intercept",
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Each group's own intercept, or its slope on the covariate `effect`, in order of size.

    Where the response is a curve, so is each group's effect.
    """
    require(model, "group_effects")
    table = model.group_effects(name, level=level)
    check_choice(effect, "effect", list(table["effect"].unique()))
    table, ax = table[table["effect"] == effect], axes_or_new(ax)
    if "t" in table:
        curves_with_bands(ax, table, table["group"].unique(), name or "group", along="t")
        return label_axes(ax, "t", f"{effect}, less the common one")
    table, positions = table.sort_values("mean"), np.arange(len(table))
    ax.axvline(0, color="C3", linewidth=0.8)
    ax.hlines(positions, table["lower"], table["upper"], color="0.5", linewidth=1)
    ax.plot(table["mean"], positions, ".", color="black")
    labelled = positions if len(table) <= _MOST_TICKS else positions[:0]
    ax.set_yticks(labelled, table["group"].iloc[labelled].astype(str), parse_math=False)
    return label_axes(
        ax, f"{effect}, less the common one, with {100 * level:g}% interval", name or "group"
    )
