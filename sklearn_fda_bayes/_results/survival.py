"""Survival curves and survival times from a fitted proportional-hazards model."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.exceptions import NotFittedError

from .._common import Array, check_size, chunks, listing
from .._data.cells import as_finite_numbers
from .._families.cox import Cox, warn_if_past_follow_up
from .._models.terms.subjects import Subjects
from .._splines.bases import gauss_nodes
from .._splines.hazard import HazardBasis
from .bands import bands, long_frame, pointwise
from .scalar_fit import ScalarFit

# A curve costs draws × subjects × times, so curves use an evenly thinned set of draws.
_CURVE_DRAWS = 1000


def _read_times(times: Any) -> Array:
    values = as_finite_numbers(pd.Series(np.ravel(times), name="times"))
    if not len(values) or (values < 0).any():
        raise ValueError(
            f"times must hold one or more times, none negative; got [{listing(values)}]."
        )
    return values


def _since(landmark: float, basis: HazardBasis, times: Array) -> Array:
    """Each spline's cumulative hazard from the landmark to each time, or zero before it."""
    return basis.cumulative(np.maximum(times, landmark)) - basis.cumulative(np.array([landmark]))


class SurvivalCurve:
    """One subject's posterior mean curve: callable, with x and y, as in scikit-survival.

    It keeps draws of the baseline and of this subject's relative hazard, but not the fitted model,
    which holds the training data. Pickles store its attributes by name, so the names must stay.
    """

    __module__ = "sklearn_fda_bayes"  # a pickle names no private module

    def __init__(
        self,
        x: Array,
        basis: HazardBasis,
        weights: Array,
        risk: Array,
        survival: bool,
        landmark: float,
    ) -> None:
        self.x, self.domain = x, (0.0, np.inf)
        self._start, self._knots = basis.start, basis.knots
        self._landmark = landmark
        self._weights, self._risk, self._survival = weights, risk, survival

    @cached_property
    def y(self) -> Array:
        return self(self.x)

    def __call__(self, times: Any) -> Any:
        points = _read_times(times)
        warn_if_past_follow_up(points.max(), self._knots[-1:])
        basis = HazardBasis(self._start, self._knots)
        cumulative = self._weights @ _since(self._landmark, basis, points).T * self._risk[:, None]
        values = np.exp(-cumulative) if self._survival else cumulative
        return values.mean(axis=0).reshape(np.shape(times))[()]


class SurvivalModel:
    """Its curves are for subjects who are known to be alive at the `landmark`."""

    def __init__(self, fit: ScalarFit, landmark: float = 0.0) -> None:
        if np.ndim(landmark) or not 0 <= landmark < np.inf:
            raise ValueError(f"landmark must be one time, not negative; got {landmark!r}.")
        self.landmark = float(landmark)
        if not isinstance(fit.family, Cox):
            raise NotFittedError("family has changed since the fit. Fit again.")
        self.fit, self.family = fit, fit.family
        self.kept = slice(None, None, max(1, len(fit.draws) // _CURVE_DRAWS))
        self.weights = fit.parameters(self.kept)["baseline"]

    def baseline(self, times: Array, stratum: int, *, cumulative: bool = True) -> Array:
        basis = self.family.bases[stratum]
        values = _since(self.landmark, basis, times) if cumulative else basis.hazard(times)
        return self.weights[:, self.family.columns(stratum)] @ values.T

    def read_times(self, times: Any, strata: Array | None) -> Array:
        times = self.family.unique_times if times is None else _read_times(times)
        self.family.warn_if_extrapolated(times.max(), strata)
        return times

    def _risks(self, subjects: Subjects) -> Iterator[tuple[Array, int]]:
        """Each subject's draws of exp(η), and its stratum."""
        for rows in self.fit.pieces(subjects, n_draws=len(self.weights)):
            part = subjects[rows]
            yield from zip(
                np.exp(self.fit.eta_draws(part, self.kept)).T.copy(),
                part.stratum_codes,
                strict=True,
            )

    def _survivors(self, risk: Array, stratum: int) -> Array | slice:
        """Positions of draws, resampled by the chance under each of surviving to the landmark.

        That conditions on the subject's being alive then, which favours the draws of low risk.
        """
        if not self.landmark:
            return slice(None)
        splines = _since(0.0, self.family.bases[stratum], np.array([self.landmark]))[0]
        chances = special.softmax(-risk * (self.weights[:, self.family.columns(stratum)] @ splines))
        return np.searchsorted(np.cumsum(chances), (np.arange(len(risk)) + 0.5) / len(risk))

    def _curve_draws(self, subjects: Subjects, times: Array, survival: bool) -> Iterator[Array]:
        check_size(
            max(len(subjects), len(self.weights)) * len(times), "The curves", "Pass fewer times=."
        )
        baselines: dict[int, Array] = {}
        for risk, stratum in self._risks(subjects):
            if stratum not in baselines:
                baselines[stratum] = self.baseline(times, stratum)
            cumulative = (baselines[stratum] * risk[:, None])[self._survivors(risk, stratum)]
            yield np.exp(-cumulative) if survival else cumulative

    def curves(self, subjects: Subjects, times: Any, *, survival: bool, as_array: bool) -> Array:
        if not isinstance(as_array, bool | np.bool_):
            raise ValueError("return_array must be True or False. Pass times as times=.")
        if as_array or times is not None:
            draws = self._curve_draws(subjects, self.read_times(times, subjects.strata), survival)
            return np.array([values.mean(axis=0) for values in draws])
        x, bases = self.family.unique_times, self.family.bases
        weights = [self.weights[:, self.family.columns(code)] for code in range(len(bases))]
        curves = np.empty(len(subjects), dtype=object)
        for row, (risk, code) in enumerate(self._risks(subjects)):
            kept = self._survivors(risk, code)
            own = weights[code][kept] if self.landmark else weights[code]
            curves[row] = SurvivalCurve(x, bases[code], own, risk[kept], survival, self.landmark)
        return curves

    def curve_bands(
        self, subjects: Subjects, rows: pd.Index, times: Any, level: float, *, survival: bool
    ) -> pd.DataFrame:
        times = self.read_times(times, subjects.strata)
        support = (0, 1 if survival else np.inf)
        parts = [
            bands(draws, level, support) for draws in self._curve_draws(subjects, times, survival)
        ]
        return long_frame({"row": rows, "time": times}, parts)

    def baseline_bands(self, times: Any, level: float, *, cumulative: bool) -> pd.DataFrame:
        frames = []
        for code, basis in enumerate(self.family.bases):
            spanning = np.linspace(basis.start, basis.knots[-1], 200)
            points = self.read_times(spanning if times is None else times, np.array([code]))
            draws = self.baseline(points, code, cumulative=cumulative)
            stratum = {"stratum": [self.family.strata[code]]} if self.family.strata else {}
            frames.append(
                long_frame({**stratum, "time": points}, [bands(draws, level, (0, np.inf))])
            )
        return pd.concat(frames, ignore_index=True)

    def median(self, subjects: Subjects, rows: pd.Index, level: float) -> pd.DataFrame:
        frames = []
        for part in chunks(len(subjects), len(self.weights)):
            risks, strata = map(np.array, zip(*self._risks(subjects[part]), strict=True))
            draws = self.family.time_at(np.log(2) / risks.T, self.weights, strata)
            lower, upper = (pointwise(draws, level)[name] for name in ("lower", "upper"))
            # Extrapolated medians have a heavy tail, so their posterior mean is no guide.
            frames.append(
                pd.DataFrame(
                    {"median": np.median(draws, axis=0), "lower": lower, "upper": upper},
                    index=rows[part],
                )
            )
        frame = pd.concat(frames)
        self.family.warn_if_extrapolated(frame["upper"].to_numpy(), subjects.strata)
        return frame

    def _restricted_mean_draws(self, subjects: Subjects, horizon: float) -> Iterator[Array]:
        if np.ndim(horizon) or not horizon > 0:
            raise ValueError(f"horizon must be one positive time; got {horizon!r}.")
        end = self.read_times(horizon, subjects.strata)[0]
        knots = np.concatenate([[0, end], *(basis.edges for basis in self.family.bases)])
        # Panels shrink towards the start, where a high-risk subject's curve falls.
        start = min(basis.start for basis in self.family.bases)
        graded = start + (end - start) * np.geomspace(1e-4, 1, 14)
        times, weights = gauss_nodes(np.unique(np.append(knots, graded).clip(0, end)))
        return (draws @ weights for draws in self._curve_draws(subjects, times, True))

    def restricted_mean(
        self, subjects: Subjects, rows: pd.Index, horizon: float, level: float
    ) -> pd.DataFrame:
        means = self._restricted_mean_draws(subjects, horizon)
        return pd.DataFrame([pointwise(draws, level) for draws in means], index=rows)

    def survival_difference(self, pair: Subjects, times: Any) -> Array:
        first, second = self._curve_draws(pair, self.read_times(times, pair.strata), True)
        return first - second

    def contrast(self, pair: Subjects, times: Any, horizon: float | None) -> dict[str, Array]:
        """Draws of the first row against the second. Different strata have no constant ratio."""
        comparisons = {}
        if np.ptp(pair.stratum_codes) == 0:
            comparisons["hazard ratio"] = self.fit.contrast(pair)["hazard ratio"]
        elif times is None and horizon is None:
            raise ValueError("Different strata have no hazard ratio. Pass times= or horizon=.")
        if times is not None:
            names = [f"survival difference at {time:g}" for time in _read_times(times)]
            comparisons |= dict(zip(names, self.survival_difference(pair, times).T, strict=True))
        if horizon is not None:
            first, second = self._restricted_mean_draws(pair, horizon)
            comparisons[f"restricted mean difference to {horizon:g}"] = first - second
        return comparisons
