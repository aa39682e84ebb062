"""Proportional hazards with an M-spline baseline for each stratum."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib import recfunctions
from scipy import special

from .._common import MAX_COEFFICIENTS, Array, check_integer, is_auto, listing, warn
from .._data.survival import read_survival, warn_if_times_are_coarse
from .._data.table import Table
from .._draws import Variable
from .._priors import Prior
from .._saving import saved
from .._splines.hazard import HazardBasis, place_hazard_basis
from .._splines.hazard_knots import with_needed_knots
from .base import OwnExpansion, Parameters, log_rate
from .concordance import concordance
from .softplus import SoftplusFamily

_MAX_BASELINE_DF = 50
_USUAL_BASELINE_DF = 10
_GLARING_GAIN = 10.0  # in the log-likelihood, from one more knot


@dataclass
class Survival:
    """Outcomes on the baseline's basis, a row per subject."""

    exposure: Array  # I-splines over the time known to be event-free
    event: Array  # M-splines at an exact event, or I-splines over a censored event's window
    exact: Array
    interval: Array

    def __getitem__(self, rows: slice | Array) -> "Survival":
        return Survival(
            self.exposure[rows], self.event[rows], self.exact[rows], self.interval[rows]
        )

    @cached_property
    def _ties(self) -> tuple[Array, Array]:
        return np.unique(self.event[self.exact], axis=0, return_inverse=True)

    def tied_events(self, weights: Array) -> tuple[Array, Array]:
        """M-splines at the distinct exact event times, and the weight of the events at each."""
        hazard, which = self._ties
        return hazard, np.bincount(which.ravel(), weights[self.exact])


def warn_if_past_follow_up(times: Array, ends: Array) -> None:
    times, ends = np.broadcast_arrays(times, ends)
    if (past := times > ends).any():
        warn(
            f"Some times lie past the last follow-up time ({listing(np.unique(ends[past]))}). "
            "The hazard is held constant from there on."
        )


@saved
class Cox(SoftplusFamily):
    """Its own values are the baseline's weights a.

    In each stratum, a · mass = exp(intercept) · simplex. The paper has every mass at one, so its
    Dirichlet prior expects equal cumulative hazard from each spline. The few subjects at risk late
    make the last weight far the largest, and such a prior then shrinks the effects. By default a
    spline's mass is its mean exposure, and the prior expects equal numbers of events instead.
    """

    name = "cox"
    code = 7
    ratio_name = "hazard ratio"
    has_intercept = False
    can_separate = True

    def __init__(self, baseline_df: Any, strata: list[Any] | None) -> None:
        if not is_auto(baseline_df, "baseline_df"):
            check_integer(baseline_df, "baseline_df", 4, _MAX_BASELINE_DF)
        self.baseline_df = baseline_df
        self.strata = strata

    def read(self, y: Any, table: Table, strata: Array | None = None) -> Array:
        codes = np.zeros(table.n_rows, dtype=int) if strata is None else strata
        return recfunctions.append_fields(read_survival(y, table), "stratum", codes, usemask=False)

    def learn(self, y: Array, weights: Array, offset: Array, prior: Prior) -> None:
        self.bases: list[HazardBasis] = []
        for code, label in enumerate(self.strata or [None]):
            inside = y["stratum"] == code
            events = inside & y["event"]
            where, remedy = (
                (f" in stratum {label!r}", "Merge that stratum.") if self.strata else ("", "")
            )
            if not events.any():
                raise ValueError(
                    f"y has no events{where}, so no hazard can be estimated. "
                    + (remedy or "Check that True marks an event, not censoring.")
                )
            if (y["time"] == y["entry"])[inside].all():
                raise ValueError(f"y has no follow-up time{where}: every time equals its entry.")
            warn_if_times_are_coarse(y[inside], weights[inside], where)
            self.bases.append(self._place_basis(y[inside], weights[inside], prior, where))
        sizes = [basis.size for basis in self.bases]
        if sum(sizes) > MAX_COEFFICIENTS:
            raise ValueError(
                f"The baselines of {len(sizes)} strata would have {sum(sizes):,} splines; the "
                f"limit is {MAX_COEFFICIENTS:,}. Use baseline_df="
                f"{MAX_COEFFICIENTS // len(sizes)} or less, or merge strata."
            )
        self.in_stratum = np.repeat(np.eye(len(sizes)), sizes, axis=1)
        encoded = self.encode(y)
        exposure = weights @ encoded.exposure + (weights * encoded.interval) @ encoded.event / 2
        at_risk = np.bincount(y["stratum"], weights) @ self.in_stratum
        self.mass = np.ones(len(exposure))
        if prior.adapts_baseline:
            self.mass = np.maximum(exposure, 0.1) / at_risk
        self.unique_times = np.unique(y["time"])
        self.level = log_rate(np.ones(len(y)), weights, offset)

    def _place_basis(self, y: Array, weights: Array, prior: Prior, where: str) -> HazardBasis:
        events, adaptive = y["event"], self.baseline_df == "auto" and prior.adapts_baseline
        size = _USUAL_BASELINE_DF if self.baseline_df == "auto" else int(self.baseline_df)
        if adaptive:  # more events narrow the bands, and so leave less room for a spline's bias
            size = int(np.clip(1.3 * np.cbrt(weights @ events), size, _MAX_BASELINE_DF / 2))
        times = (y["lower"][events] + y["time"][events]) / 2
        basis = place_hazard_basis(times, weights[events], y["entry"].min(), y["time"].max(), size)
        if adaptive:
            return with_needed_knots(basis, y, weights, _MAX_BASELINE_DF)
        if with_needed_knots(basis, y, weights, basis.size + 1, _GLARING_GAIN).size > basis.size:
            warn(
                f"The baseline's {basis.size} splines cannot follow the event times{where}, so "
                "survival curves will be biased. Use baseline_df='auto', with the default prior."
            )
        return basis

    def columns(self, stratum: int) -> Array:
        return np.flatnonzero(self.in_stratum[stratum])

    def encode(self, y: Array) -> Survival:
        exposure, event = np.zeros((2, len(y), self.in_stratum.shape[1]))
        interval = y["event"] & (y["lower"] < y["time"])
        for code, basis in enumerate(self.bases):
            rows = y["stratum"] == code
            part, cells = y[rows], np.ix_(rows, self.columns(code))
            until_lower = basis.cumulative(part["lower"])
            exposure[cells] = until_lower - basis.cumulative(part["entry"])
            window = np.maximum(basis.cumulative(part["time"]) - until_lower, 0)
            event[cells] = np.where(interval[rows, None], window, basis.hazard(part["time"]))
        return Survival(exposure, event, y["event"] & ~interval, interval)

    def centring_weights(self, y: Array, weights: Array) -> Array:
        # At the mode, the risk-weighted mean of a covariate is its mean over the events.
        return weights * y["event"]

    def log_density(self, y: Survival, eta: Array, parameters: Parameters) -> Array:
        baseline, risk = parameters["baseline"], np.exp(eta)
        density = -(baseline @ y.exposure.T) * risk
        density[:, y.exact] += np.log(baseline @ y.event[y.exact].T) + eta[:, y.exact]
        window = (baseline @ y.event[y.interval].T) * risk[:, y.interval]
        density[:, y.interval] += np.log(-np.expm1(-window))
        return density

    def rough_log_likelihood(
        self, y: Survival, weights: Array, eta: Array, parameters: Parameters
    ) -> Array:
        if y.interval.any():
            return super().rough_log_likelihood(y, weights, eta, parameters)
        baseline, (hazard, hazard_weight) = parameters["baseline"], y.tied_events(weights)
        events = np.log(baseline @ hazard.T) @ hazard_weight + eta @ (weights * y.exact)
        risk = np.exp(eta, out=eta, dtype=np.float32)
        return events - np.vecdot(risk @ (weights[:, None] * y.exposure), baseline)

    def derivatives(self, y: Survival, eta: Array, parameters: Parameters) -> tuple[Array, Array]:
        baseline, risk = parameters["baseline"], np.exp(eta)
        curvature = (baseline @ y.exposure.T) * risk
        slope = y.exact - curvature
        window = (baseline @ y.event[y.interval].T) * risk[:, y.interval]
        gain = 1 / special.exprel(window)
        slope[:, y.interval] += gain
        curvature[:, y.interval] += gain * (gain + window - 1)
        return slope, curvature

    def time_at(self, cumulative: Array, baseline: Array, strata: Array | None) -> Array:
        """Invert the cumulative baseline hazard, for values shaped (draws, subjects)."""
        codes = np.zeros(cumulative.shape[1], dtype=int) if strata is None else strata
        result = np.empty_like(cumulative)
        for code in np.unique(codes):
            basis, weights = self.bases[code], baseline[:, self.columns(code)]
            knots, wanted = basis.edges, cumulative[:, codes == code]
            times = np.interp(np.linspace(0, len(knots) - 1, 1000), np.arange(len(knots)), knots)
            table = weights @ basis.cumulative(times).T
            inside = [
                np.interp(values, row, times) for values, row in zip(wanted, table, strict=True)
            ]
            beyond = np.maximum(wanted - table[:, -1:], 0) / (weights @ basis.hazard(knots[-1:]).T)
            result[:, codes == code] = np.array(inside) + beyond
        return result

    def draw(
        self, eta: Array, parameters: Parameters, rng: np.random.Generator, strata: Array | None
    ) -> Array:
        return self.time_at(rng.exponential(np.exp(-eta)), parameters["baseline"], strata)

    def warn_if_extrapolated(self, largest: Array, strata: Array | None) -> None:
        ends = np.array([basis.knots[-1] for basis in self.bases])
        warn_if_past_follow_up(largest, ends[[0] if strata is None else strata])

    def warn_if_unsupported(self, y: Array) -> None:
        self.warn_if_extrapolated(y["time"], y["stratum"])
        starts = np.array([basis.start for basis in self.bases])[y["stratum"]]
        if (early := y["entry"] < starts).any():
            warn(
                f"Rows at positions {listing(np.flatnonzero(early))} enter before any training "
                "subject did. The hazard is zero until then, so an event there is impossible."
            )

    def prediction(self, eta: Array, variance: Array | None) -> Array:
        return eta

    def score(
        self, y: Any, table: Table, strata: Array | None, prediction: Array, weights: Array
    ) -> float:
        return concordance(self.read(y, table, strata), prediction, weights)

    def variables(self, intercept: Array, parameters: Parameters) -> dict[str, Variable]:
        masses = parameters["baseline"] * self.mass
        totals = masses @ self.in_stratum.T
        intercepts = Variable(intercept[:, None] + np.log(totals), {"stratum": self.strata})
        splines = {"baseline_spline": np.arange(1, len(self.mass) + 1)}
        return {
            "intercept": intercepts if self.strata else Variable(intercepts.draws[:, 0]),
            "baseline_weight": Variable(masses / (totals @ self.in_stratum), splines),
        }

    def parameters(self, log_dispersion: Array, own: Array) -> Parameters:
        return {"baseline": self.positive(own)}

    def in_user_units(self, parameters: Parameters, moved: Array) -> Parameters:
        return {"baseline": parameters["baseline"] * np.exp(moved @ self.in_stratum)}

    def _own_from(self, baseline: Array, exposure: Array) -> Array:
        exposure = np.maximum(exposure, 1 / (baseline @ self.in_stratum.T @ self.in_stratum))
        return self.rescaled(baseline, np.sqrt(1 + baseline * exposure) / exposure)

    def own_start(self, y: Survival, weights: Array) -> Array:
        events = y.exact | y.interval
        shares = y.event[events] / y.event[events].sum(axis=1, keepdims=True)
        exposure = weights @ y.exposure + weights[y.interval] @ y.event[y.interval] / 2
        return self._own_from((weights[events] @ shares + 0.5) / (exposure + 0.5), exposure)

    def own_rescale(self, y: Survival, weights: Array, eta: Array, own: Array) -> Array:
        risk = weights * np.exp(eta)
        exposure = risk @ y.exposure + risk[y.interval] @ y.event[y.interval] / 2
        return self._own_from(self.positive(own), exposure)

    def own_log_prior(self, own: Array, prior: Prior) -> Array:
        baseline = self.positive(own)
        intercept = np.log(baseline * self.mass @ self.in_stratum.T)
        alpha = prior.baseline_concentration
        terms = (alpha - 1) * np.log(baseline) - alpha * intercept @ self.in_stratum
        level = ((intercept / prior.intercept_scale) ** 2).sum(axis=1) / 2
        return (terms + special.log_expit(own)).sum(axis=1) - level

    def own_expansion(
        self, y: Survival, weights: Array, eta: Array, own: Array, prior: Prior
    ) -> OwnExpansion:
        baseline, risk = self.positive(own), np.exp(eta)
        cross = (weights * risk)[:, None] * y.exposure
        gradient = -cross.sum(axis=0)
        # Exact and censored events both have a log density that is a function of event @ baseline.
        events = y.exact | y.interval
        relative = y.event[events] / (y.event[events] @ baseline)[:, None]
        window = np.where(y.interval, y.event @ baseline * risk, 0)[events]
        gain = weights[events] / special.exprel(window)
        bend = gain * (1 / special.exprel(window) + window)
        gradient += gain @ relative
        curvature = relative.T @ (bend[:, None] * relative)
        cross[events] += (bend - gain)[:, None] * relative

        alpha, totals = prior.baseline_concentration, self.in_stratum @ (self.mass * baseline)
        masses = self.in_stratum * self.mass
        pull = alpha * self.in_stratum.sum(axis=1) + np.log(totals) / prior.intercept_scale**2
        gradient += (alpha - 1) / baseline - (pull / totals) @ masses
        curvature += np.diag((alpha - 1) / baseline**2)
        curvature += masses.T * ((prior.intercept_scale**-2 - pull) / totals**2) @ masses
        return self.through_softplus(own, OwnExpansion(gradient, curvature, cross))

    def stan_data(self, y: Survival, weights: Array, prior: Prior) -> dict[str, Any]:
        hazard, hazard_weight = y.tied_events(weights)
        return super().stan_data(y.exact.astype(float), weights, prior) | {
            "L": len(self.own_unit),
            "own_unit": self.own_unit,
            "baseline_mass": self.mass,
            "n_strata": len(self.in_stratum),
            "in_stratum": self.in_stratum,
            "exposure": weights[:, None] * y.exposure,
            "n_times": len(hazard),
            "hazard": hazard,
            "hazard_weight": hazard_weight,
            "n_intervals": int(y.interval.sum()),
            "interval": y.event[y.interval],
            "interval_row": np.flatnonzero(y.interval) + 1,
            "interval_weight": weights[y.interval],
        }
