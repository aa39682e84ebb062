"""The methods of estimators whose outcome is a curve."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.utils import RegressorTags, Tags

from .._common import Array, warn
from .._data.layout import CurveOptions, Layout
from .._data.response import learn_response, learn_variance_labels, read_variance_labels
from .._data.table import Table
from .._data.targets import read_weights
from .._engines.backend import Sampler
from .._engines.threads import one_blas_thread
from .._families.base import Family
from .._models.responses.checks import warn_of_missed_totals
from .._models.responses.mixed import Study
from .._models.responses.model import ResponseModel
from .._models.responses.paper import paper_model
from .._models.responses.predictors import Predictors
from .._models.responses.resolution import choose_response
from .._models.terms.formula import learn_formula
from .._models.terms.rows import Rows
from .._priors import PaperPrior, read_prior
from .._results.bands import bands, long_frame
from .._results.response_fit import ResponseFit
from .._splines.penalised import Spline
from .base import BayesianEstimator
from .chosen_terms import chosen_terms

_CHECKED_DRAWS = 50


class CurveOutcomeEstimator(BayesianEstimator[ResponseFit]):
    n_components: Any
    variance_by: Any

    @one_blas_thread()
    def _fit_response(
        self,
        table: Table,
        y: Any,
        layout: Layout,
        splines: list[Spline],
        options: CurveOptions,
        family: Family,
        k_parameter: str,
    ) -> None:
        sampler, prior = self._sampler(), read_prior(self.prior)
        learn_variance_labels(layout, table, self.variance_by)
        response_layout, curves = learn_response(y, table, options)
        family.learn_curves(curves, table.row_labels)
        n_functions = layout.n_features(splines) + 1
        sampler.check_size(n_functions)
        formula, subjects = learn_formula(chosen_terms(self), Rows(table, layout, splines))
        subjects.strata = read_variance_labels(layout, table)
        predictors = Predictors(formula, subjects.features, prior)
        groups = subjects.factors[0].groups if subjects.factors else None
        study = Study(predictors.Z, subjects.stratum_codes, groups)
        response = choose_response(
            curves, response_layout, options, study, n_functions, prior, k_parameter
        )
        sampler.check_size(n_functions * response.size, sum(f.n_groups for f in subjects.factors))
        parts = study, curves, response, family, prior, self.n_components
        # The paper's prior comes with a model, and so a sampler, of its own.
        if is_paper := isinstance(prior, PaperPrior):
            sample = paper_model(formula, subjects.features, *parts).sample
        else:
            model = ResponseModel(predictors, *parts)
            model.check_residuals(layout)
            sample = model.sample

        def draw(sampler: Sampler) -> ResponseFit:
            design = formula, response_layout, response, family
            return ResponseFit(
                *design, *sample(sampler), sampler.seed, subjects, curves, prior, self.n_components
            )

        self._sample(draw, sampler)
        if not family.is_quadratic and not is_paper:
            residuals = curves - self._fitted.mean(subjects, _CHECKED_DRAWS)
            warn_of_missed_totals(residuals, subjects.features, layout)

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

    def contrast(self, X: Any, *, grid: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The mean curve of the first of X's two rows less that of the second, with bands."""
        subjects = self._read_pair(X)
        points = self._fitted.response.read_points(grid)
        first, second = self._fitted.mean_draws(subjects, points)
        return long_frame({"t": points}, [bands(first - second, level)])
