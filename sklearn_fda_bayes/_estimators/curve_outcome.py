"""The methods of estimators whose outcome is a curve."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.utils import RegressorTags, Tags

from .._common import Array, warn
from .._data.layout import CurveOptions, Layout
from .._data.response import (
    learn_response,
    learn_variance_labels,
    read_curve_weights,
    read_variance_labels,
)
from .._data.table import Table
from .._data.targets import read_weights
from .._engines.backend import Sampler
from .._engines.threads import one_blas_thread
from .._families import make_family
from .._models.responses.coordinates import orthonormal_on_grid
from .._models.responses.model import ResponseModel
from .._models.responses.paper import paper_model
from .._models.responses.pointwise import PointwiseDesign
from .._models.responses.predictors import Predictors
from .._models.responses.resolution import choose_response
from .._models.responses.study import Study
from .._models.terms.formula import Formula, learn_formula
from .._models.terms.rows import Rows
from .._priors import PaperPrior, read_prior
from .._results.bands import bands, long_frame
from .._results.random_curves import group_effects, variance_shares
from .._results.response_fit import ResponseFit
from .._splines.penalised import Spline
from .base import BayesianEstimator
from .chosen_terms import chosen_terms

_CHECKED_DRAWS = 50
_FAMILIES = ("gaussian", "bernoulli", "binomial", "poisson", "negative_binomial")


def _check_one_clock(formula: Formula, response: Layout, options: CurveOptions) -> None:
    """A pointwise term compares times in X with times in y, whose default grid is only a guess."""
    if options.grid is None and options.domain is None and response.own_grid is None:
        for term in formula.pointwise:
            if term.spline.grid.domain != (0, 1):
                raise ValueError(
                    f"{term!r} needs the grid of y in the same units as that of {term.name!r}. "
                    "Pass response_grid=."
                )


class CurveOutcomeEstimator(BayesianEstimator[ResponseFit]):
    family: str
    n_components: Any
    variance_by: Any

    @one_blas_thread()
    def _fit_response(
        self,
        table: Table,
        y: Any,
        sample_weight: Any,
        layout: Layout,
        splines: list[Spline],
        options: CurveOptions,
        k_parameter: str,
    ) -> None:
        family = make_family(self.family, _FAMILIES)
        sampler, prior = self._sampler(), read_prior(self.prior)
        learn_variance_labels(layout, table, self.variance_by)
        response_layout, curves = learn_response(y, table, options)
        labels = read_variance_labels(layout, table)
        weights = read_curve_weights(sample_weight, table, labels)
        used = slice(None) if weights.all() else weights > 0
        curves = curves[used]
        family.learn_curves(curves, table.row_labels[used])
        sampler.check_size(layout.n_features(splines) + 1)
        rows = Rows(table, layout, splines, sample_weight=weights)
        formula, subjects = learn_formula(chosen_terms(self), rows)
        _check_one_clock(formula, response_layout, options)
        subjects, weights = replace(subjects, strata=labels)[used], weights[used]

        predictors = Predictors(formula, subjects.features, prior, weights)
        study = Study(predictors.Z, subjects.stratum_codes, subjects.factors, weights)
        n_functions = sum(formula.widths) + len(formula.pointwise) + 1
        response = choose_response(
            curves, response_layout, options, study, n_functions, prior, k_parameter
        )
        sampler.check_size(n_functions * response.size, sum(f.size for f in subjects.factors))
        formula.pointwise = [term.along(response) for term in formula.pointwise]

        def draw(model: Any, sampler: Sampler) -> ResponseFit:
            design = formula, response_layout, response, family
            draws, stats = model.sample(sampler)
            return ResponseFit(
                *design,
                draws,
                stats,
                sampler.seed,
                subjects,
                curves,
                prior,
                self.n_components,
                weights,
            )

        parts = study, curves, response, family, prior, self.n_components
        # The paper's prior comes with a model, and so a sampler, of its own.
        if isinstance(prior, PaperPrior):
            self._sample(partial(draw, paper_model(formula, subjects.features, *parts)), sampler)
            return
        pointwise = None
        if formula.pointwise:
            basis = response() @ orthonormal_on_grid(response)
            pointwise = PointwiseDesign(formula.pointwise, subjects.pointwise, basis, weights)
        model = ResponseModel(predictors, *parts, pointwise)
        self._sample(partial(draw, model), sampler)
        model.check(
            formula, rows.scalars[used], lambda: self._fitted.mean(subjects, _CHECKED_DRAWS)
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags

    def predict(self, X: Any) -> Array:
        """Each row's posterior mean curve on the fitted grid, shaped (rows, points)."""
        subjects = self._read(X)[1]
        return self._fitted.mean(subjects)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² pooled over the observed points, against each point's mean in y."""
        table, subjects = self._read(X)
        curves = self._fitted.read_outcome(y, table, subjects)
        weights = read_weights(sample_weight, table)[:, None] * ~np.isnan(curves)
        curves = np.nan_to_num(curves)
        mean = (weights * curves).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
        total = np.vdot(weights, (curves - mean) ** 2)
        if not total:
            warn("R² needs two curves that differ at some point.", UndefinedMetricWarning)
            return np.nan
        return float(1 - np.vdot(weights, (curves - self._fitted.mean(subjects)) ** 2) / total)

    def _bands(self, X: Any, grid: Any, level: float, *, predictive: bool) -> pd.DataFrame:
        table, subjects = self._read_any_group(X)
        fitted = self._fitted
        points, rng = fitted.response.read_points(grid), np.random.default_rng(fitted.seed)
        rows = (
            fitted.new_curves(subjects, points, rng)
            if predictive
            else fitted.mean_draws(subjects, points)
        )
        parts = [bands(draws, level, fitted.family.support) for draws in rows]
        return long_frame({"row": table.row_labels, "t": points}, parts)

    def mean_bands(self, X: Any, *, grid: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Mean curves with credible bands: ``row``, and the columns of `coef_function`.

        For a group not seen at fit, this is the mean over groups, and not that group's own curve.
        """
        return self._bands(X, grid, level, predictive=False)

    def predictive_bands(self, X: Any, *, grid: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Pointwise and simultaneous bands for a new curve, in the form of `mean_bands`."""
        return self._bands(X, grid, level, predictive=True)

    def group_effects(
        self, name: str | None = None, *, grid: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Each group's own intercept and slope curves, less the common ones, with bands.

        The columns are ``effect, group`` and those of `coef_function`. `name` is that of a `Random`
        term, and can be left out if there is only one.
        """
        fitted = self._checked()
        return group_effects(fitted.formula, fitted.draws, fitted.response, name, grid, level)

    def variance_shares(self, *, grid: Any = None, level: float = 0.95) -> pd.DataFrame:
        """How the variance about the fixed effects divides: ``source, t, mean, sd, lower, upper``.

        The sources are each grouping factor, each of its slopes (averaged over the training rows),
        and ``"residual"``, which includes the noise. Binary and count curves are on the scale of
        the link. With `variance_by`, a first column has the ``label``.
        """
        fitted = self._checked()
        return variance_shares(fitted.formula, fitted.draws, fitted.response, grid, level)

    def contrast(self, X: Any, *, grid: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The mean curve of the first of X's two rows less that of the second, with bands."""
        subjects = self._read_pair(X)
        points = self._fitted.response.read_points(grid)
        first, second = self._fitted.mean_draws(subjects, points)
        return long_frame({"t": points}, [bands(first - second, level)])
