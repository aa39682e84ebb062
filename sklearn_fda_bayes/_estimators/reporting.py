"""The methods that turn a fit into the results of a paper."""

from typing import Any

import numpy as np
import pandas as pd

from .._common import Array
from .._engines.backend import make_seed
from .._results.bands import of_ratio, pointwise
from .._results.inference_data import to_arviz
from .._results.report import Report, make_report, ratio_name
from .._results.windows import warn_unless_weights_are_lengths, window_draws


class ReportingMethods:
    _checked: Any

    def report(self, level: float = 0.95, *, ratio: bool = False) -> Report:
        """The effects first, then the evidence for each whole term, and the other parameters apart.

        Parameters
        ----------
        level : float, default=0.95
            The probability of the intervals and bands.
        ratio : bool, default=False
            Give the effects as hazard, odds or rate ratios.

        Returns
        -------
        report : Report
            It prints as text, and has four DataFrames. ``effects`` has each slope's ``reference``
            category, ``estimate``, ``lower``, ``upper`` and ``p_direction``, the probability that
            it has the sign of its estimate. ``evidence`` has ``p_zero`` for each whole curve,
            factor or smooth, which reads like a p-value. ``stretches`` has the ``start``, ``end``
            and ``side`` of each stretch where a function's simultaneous band leaves zero.
            ``parameters`` has the other rows of `summary`.
        """
        return make_report(self._checked(), level, ratio)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per scalar parameter, with columns ``mean, sd, lower, upper, ess, r_hat``.

        Covariates go by their column names, and are in their own units.
        """
        return self._checked().posterior().summary(level)

    def coef_function(
        self, name: str | None = None, grid: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A coefficient function, with pointwise and simultaneous credible bands.

        Parameters
        ----------
        name : str, optional
            A curve, a term such as a smooth or, where the response is a curve, a covariate or
            ``"intercept"``. It can be left out if there is only one.
        grid : array-like, optional
            Where to evaluate it; by default the fitted grid. For a surface, a pair of arrays for
            s and t, by default at most 60 points of each grid.
        level : float, default=0.95
            The probability of the bands.

        Returns
        -------
        table : DataFrame
            Columns ``t, mean, sd, lower, upper, cma_lower, cma_upper``; a surface also has ``s``.
            The ``cma`` band is the simultaneous one, which holds the whole function at once.
        """
        return self._checked().posterior().table(name, grid, level)

    def coef_draws(self, name: str | None = None, grid: Any = None) -> Array:
        """The draws behind `coef_function`: (draws, points), or (draws, s, t) for a surface."""
        function = self._checked().posterior().function(name)
        return function(function.axes(grid))

    def window_effect(
        self,
        start: Any,
        end: Any,
        name: str | None = None,
        level: float = 0.95,
        *,
        ratio: bool = False,
    ) -> pd.Series:
        """∫β(t) dt over a window: the effect of a predictor curve one unit higher throughout it.

        Where the response is a curve, it is the area under an effect.

        Parameters
        ----------
        start, end : float or time of day
            In the units of the grid. A cyclic window can pass the end of the period, as 22 to 6
            does. A surface takes a window of s, over all t, or two pairs (s, t).
        name : str, optional
            As in `coef_function`.
        level : float, default=0.95
            The probability of the interval.
        ratio : bool, default=False
            Give a predictor curve's effect as a hazard, odds or rate ratio.

        Returns
        -------
        effect : Series
            ``mean, sd, lower, upper``.
        """
        fitted = self._checked()
        function = fitted.posterior().function(name)
        spline, has_curves = function.splines[0], fitted.y.ndim > 1
        if of_predictor := len(function.splines) > has_curves and not spline.covariate:
            warn_unless_weights_are_lengths(spline)
        draws = window_draws(function, start, end)
        if not ratio:
            return pd.Series(pointwise(draws, level), name="effect")
        if has_curves or not of_predictor:
            raise ValueError(
                "This area is not the log of any ratio. Leave ratio= out, or compare two rows with "
                "contrast."
            )
        return pd.Series(of_ratio(np.exp(draws), level), name=ratio_name(fitted.family))

    def with_posterior_predictive(self, *, random_state: Any = None) -> Any:
        """`posterior_` with a ``posterior_predictive`` group: a new y for each training row.

        ArviZ's predictive checks and ``loo_pit`` need it. Survival times in it are not censored,
        so check those with :func:`~sklearn_fda_bayes.plotting.plot_predictive_check`.
        """
        fitted = self._checked()
        seed = fitted.seed if random_state is None else make_seed(random_state)
        replicates = fitted.sample(fitted.subjects, np.random.default_rng(seed))
        return to_arviz(
            fitted.posterior(), fitted.observed(), fitted.training_log_likelihood, replicates
        )
