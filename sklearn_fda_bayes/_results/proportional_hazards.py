"""Grambsch and Therneau's (1994) score test of whether an effect changes with time."""

import numpy as np
import pandas as pd
from scipy import stats

from .._common import Array, rows_by
from .scalar_fit import ScalarFit

_AVERAGED_DRAWS = 200


def _sums_at_risk(y: Array, values: Array, times: Array) -> Array:
    """For each time, the sum of the values of those who have entered and have not yet left."""

    def reaching(ends: Array) -> Array:
        order = np.argsort(ends)
        tails = np.cumsum(values[order][::-1], axis=0)[::-1]
        return np.concatenate([tails, 0 * tails[:1]])[np.searchsorted(ends[order], times)]

    return reaching(y["time"]) - reaching(y["entry"])


def _event_counts(y: Array, weights: Array) -> tuple[Array, Array]:
    times, which = np.unique(y["time"][y["event"]], return_inverse=True)
    return times, np.bincount(which, weights[y["event"]])


def _clock(y: Array, weights: Array) -> tuple[Array, Array]:
    """The event times and their ranks. On that scale no few late events dominate the test."""
    times, counts = _event_counts(y, weights)
    return times, (np.cumsum(counts) - counts / 2) / counts.sum()


def _score_and_information(
    y: Array, weights: Array, eta: Array, Z: Array, clock: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Of one stratum's partial likelihood, for the coefficients of Z and then of Z · clock."""
    times, counts = _event_counts(y, weights)
    g, risk = np.interp(times, *clock), weights * np.exp(eta - eta.max())
    total = _sums_at_risk(y, risk, times)
    means = _sums_at_risk(y, risk[:, None] * Z, times) / total[:, None]
    events = y["event"] * weights
    scores = [
        events * np.interp(y["time"], *clock) ** p @ Z - counts * g**p @ means for p in (0, 1)
    ]
    first = np.searchsorted(times, y["entry"], "right")
    last = np.searchsorted(times, y["time"], "right")
    blocks = []
    for power in range(3):
        hazard = np.append(0, np.cumsum(counts * g**power / total))
        exposure = risk * (hazard[last] - hazard[first])
        blocks.append(Z.T * exposure @ Z - means.T * (counts * g**power) @ means)
    return np.concatenate(scores), np.block([blocks[:2], blocks[1:]])


def check_proportional_hazards(fit: ScalarFit) -> pd.DataFrame:
    y, subjects, weights = fit.y.copy(), fit.subjects, fit.weights
    if (y["lower"] < y["time"])[y["event"]].any():
        raise ValueError(
            "This check needs exact event times. Fit without lower=, with each event at the middle "
            "of its interval, and check that model."
        )
    # Everyone followed from the start is at risk at time zero, and anyone at their own event.
    y["entry"] = np.where(y["entry"] > 0, np.minimum(y["entry"], np.nextafter(y["time"], -1)), -1)
    kept = slice(None, None, max(1, len(fit.draws) // _AVERAGED_DRAWS))
    parts = [subjects[rows] for rows in fit.pieces(subjects, n_draws=_AVERAGED_DRAWS)]
    columns = [
        np.concatenate([fit.term_effect(position, part, kept).mean(axis=0) for part in parts])
        if width > 1
        else subjects.features[:, fit.formula.columns[position].start]
        for position, width in enumerate(fit.formula.widths)
    ]
    Z = np.reshape(columns, (-1, len(y))).T
    Z = (Z - Z.mean(axis=0)) / np.where(np.ptp(Z, axis=0) > 0, Z.std(axis=0), np.inf)
    eta, clock, size = fit.prediction(subjects), _clock(y, weights), Z.shape[1]
    by_stratum = [
        _score_and_information(y[rows], weights[rows], eta[rows], Z[rows], clock)
        for rows in rows_by(y["stratum"])
    ]
    score, information = (np.sum(part, axis=0) for part in zip(*by_stratum, strict=True))
    # What the constant effects could explain is taken out, since they too were estimated.
    explained = information[size:, :size] @ np.linalg.pinv(information[:size, :size], rtol=1e-10)
    score = score[size:] - explained @ score[:size]
    variance = information[size:, size:] - explained @ information[:size, size:]
    found = {}
    for name, own in (fit.formula.headings() | {"all terms": list(range(size))}).items():
        block = variance[np.ix_(own, own)]
        statistic = score[own] @ np.linalg.pinv(block, rtol=1e-10) @ score[own]
        freedom = np.linalg.matrix_rank(block, rtol=1e-10) if own else 0
        found[name] = {"chi2": statistic, "df": freedom, "p": stats.chi2.sf(statistic, freedom)}
    return pd.DataFrame.from_dict(found, orient="index").rename_axis("term")
