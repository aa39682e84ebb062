"""The methods of estimators whose outcome is a curve."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.utils import RegressorTags, Tags

from .._common import Array, warn
from .._data.layout import CurveOptions, Layout
from .._data.response import learn_response
from .._data.table import Table
from .._data.targets import read_weights
from .._engines.backend import Sampler
from .._engines.threads import one_blas_thread
from .._families.base import Family
from .._models.discrete_response import DiscreteResponse
from .._models.gaussian_response import GaussianResponse
from .._models.response import ResponseDesign
from .._models.subjects import read_subjects
from .._priors import read_prior
from .._results.bands import bands, long_frame
from .._results.response_fit import ResponseFit
from .._splines.smooth import Smooth, make_smooths
from .base import BayesianEstimator


class CurveOutcomeEstimator(BayesianEstimator[ResponseFit]):
    n_components: Any

    @one_blas_thread()
    def _fit_response(
        self,
        table: Table,
        y: Any,
        layout: Layout,
        smooths: list[Smooth],
        options: CurveOptions,
        family: Family,
    ) -> None:
        sampler, prior = self._sampler(), read_prior(self.prior)
        response_layout, curves = learn_response(y, table, options)
        (response,) = make_smooths(response_layout, options)
        sampler.check_size((layout.n_features(smooths) + 1) * response.size)
        family.learn_curves(curves, table.row_labels)
        subjects = read_subjects(table, layout, smooths, [])
        design = ResponseDesign(subjects.features, layout, smooths, response, prior, family.unit)
        model: GaussianResponse | DiscreteResponse
        if family.name == "gaussian":
            model = GaussianResponse(
                design, (curves - family.level) / family.unit, subjects.groups, self.n_components
            )
        else:
            model = DiscreteResponse(design, curves, family, self.n_components)

        def draw(sampler: Sampler) -> ResponseFit:
            parts = layout, smooths, response_layout, response, family
            draws, stats = model.sample(sampler, family.level)
            return ResponseFit(*parts, draws, stats, sampler.seed, subjects, curves)

        self._sample(draw, sampler)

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
        table, subjects = self._read(X)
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
        """Mean curves with credible bands: ``row``, and the columns of `coef_function`."""
        return self._bands(X, grid, level, predictive=False)

    def predictive_bands(self, X: Any, *, grid: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Pointwise and simultaneous bands for a new curve, in the form of `mean_bands`."""
        return self._bands(X, grid, level, predictive=True)

    def contrast(self, X: Any, *, grid: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The mean curve of the first of X's two rows less that of the second, with bands."""
        subjects = self._read(X)[1]
        if len(subjects) != 2:
            raise ValueError(f"contrast compares two rows, but X has {len(subjects)}.")
        points = self._fitted.response.read_points(grid)
        first, second = self._fitted.mean_draws(subjects, points)
        return long_frame({"t": points}, [bands(first - second, level)])
