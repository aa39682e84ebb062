"""The posterior predictive check."""

import warnings
from typing import Any

import numpy as np

from .._common import Array, check_integer
from .._draws import thinned
from ._axes import (
    add_legend,
    axes_or_new,
    label_axes,
    require,
)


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
    require(model, "sample_predictive")
    table, subjects = model._read(X)
    fitted = model._fitted
    observed = fitted.read_outcome(y, table, subjects)
    kept = thinned(
        np.arange(len(fitted.draws.coefficients)), check_integer(n_replicates, "n_replicates", 1)
    )
    rng, ax = np.random.default_rng(fitted.seed), axes_or_new(ax)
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
    add_legend(ax, [(actual[0], "observed"), (simulated[0], "replicated")])
    return label_axes(ax, *labels)
