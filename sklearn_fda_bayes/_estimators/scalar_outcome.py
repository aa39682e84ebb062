"""The methods of estimators whose outcome is a number, a class or a survival time."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError
from sklearn.utils import ClassifierTags, RegressorTags, Tags
from sklearn.utils.metaestimators import available_if

from .._common import Array, check_choice
from .._data.layout import Layout
from .._data.table import Table
from .._data.targets import read_weights
from .._engines.backend import Sampler
from .._engines.threads import one_blas_thread
from .._families import FAMILIES
from .._families.base import Family
from .._families.categorical import Categorical
from .._families.classifier import Classifier
from .._models.samplers.laplace import sample_laplace
from .._models.samplers.nuts import natural_step_size, sample_nuts
from .._models.scalar.categorical import CategoricalModel
from .._models.scalar.checks import check_before_sampling
from .._models.scalar.choosing_k import automatic_k
from .._models.scalar.model import ScalarModel
from .._models.scalar.pilot import working_model
from .._models.terms.formula import Formula, learn_formula
from .._models.terms.rows import Rows
from .._models.terms.subjects import Subjects
from .._models.terms.working import WorkingModel
from .._priors import read_prior
from .._results.bands import of_ratio, pointwise
from .._results.categorical_fit import CategoricalFit
from .._results.proportional_hazards import check_proportional_hazards
from .._results.scalar_fit import ScalarFit
from .._results.survival import SurvivalModel
from .._splines.penalised import make_splines
from .base import BayesianEstimator, curve_options
from .chosen_terms import chosen_terms

_ALGORITHMS = {"nuts": sample_nuts, "laplace": sample_laplace}


def _model_and_fit(family: Family) -> tuple[type[ScalarModel], type[ScalarFit]]:
    if isinstance(family, Categorical):
        return CategoricalModel, CategoricalFit
    return ScalarModel, ScalarFit


def _classifier(estimator: Any) -> type[Classifier] | None:
    kind = FAMILIES.get(str(estimator.family), Family)
    return kind if issubclass(kind, Classifier) else None


def _is_classifier(estimator: Any) -> bool:
    return _classifier(estimator) is not None


def _is_survival(estimator: Any) -> bool:
    return estimator.family == "cox"


class ScalarOutcomeEstimator(BayesianEstimator[ScalarFit]):
    family: str

    @one_blas_thread()
    def _fit_observed_curves(
        self,
        table: Table,
        y: Any,
        sample_weight: Any,
        layout: Layout,
        family: Family,
        algorithm: str,
    ) -> None:
        sample = _ALGORITHMS[check_choice(algorithm, "algorithm", _ALGORITHMS)]
        sampler, prior = self._sampler(), read_prior(self.prior)
        splines = make_splines(layout, curve_options(self), automatic_k(layout, prior))
        weights = read_weights(sample_weight, table)
        rows, used = Rows(table, layout, splines, sample_weight=weights), weights > 0
        sampler.check_size(layout.n_features(splines) + 1)
        outcome = family.read(y, table, layout.read_codes(table, "strata"))[used]
        make_model, make_fit = _model_and_fit(family)

        def build(formula: Formula, subjects: Subjects, family: Family) -> ScalarModel:
            copies, n_effects = family.n_predictors, sum(f.size for f in subjects.factors)
            sampler.check_size(copies * (sum(formula.widths) + 1), copies * n_effects)
            subjects = subjects if used.all() else subjects[used]
            return make_model(formula, subjects, outcome, weights[used], family, prior)

        def pilot(formula: Formula, subjects: Subjects) -> WorkingModel:
            model = build(formula, subjects, copy.deepcopy(family))
            return working_model(model.regression(), model.design, np.flatnonzero(used))

        formula, subjects = learn_formula(chosen_terms(self), rows, pilot)
        model = build(formula, subjects, family)
        regression = model.regression()
        check_before_sampling(regression, rows, used, curve_options(self))
        training = model.subjects, model.y, model.weights

        def draw(sampler: Sampler) -> ScalarFit:
            drawn = sample(regression, sampler)
            posterior = model.in_user_units(regression, drawn), drawn.stats, drawn.importance
            return make_fit(formula, family, *posterior, sampler.seed, *training, prior)

        self._sample(draw, sampler, natural_step_size(regression) if algorithm == "nuts" else None)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if kind := _classifier(self):
            tags.estimator_type = "classifier"
            tags.classifier_tags = ClassifierTags(
                multi_class=kind.multi_class, poor_score=not kind.fits_any_classes
            )
        elif not _is_survival(self):
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
            tags.target_tags.positive_only = self.family in (
                "poisson",
                "negative_binomial",
                "gamma",
            )
        return tags

    def predict(self, X: Any) -> Array:
        """The posterior mean outcome, the likeliest class, or for survival the log relative hazard.

        The hazard is relative to the average training subject's, and higher is riskier.
        """
        subjects = self._read(X)[1]
        return self._fitted.family.decide(self._fitted.prediction(subjects))

    def contrast(
        self, X: Any, *, times: Any = None, horizon: float | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The first of X's two rows against the second.

        Parameters
        ----------
        X : table
            Two rows. Without the columns of `group` or of a `Random` term, they are of a new group.
        times : array-like, optional
            For survival, also give the difference in the chance of surviving to these times.
        horizon : float, optional
            For survival, also give the difference in the expected event-free time up to this.
        level : float, default=0.95
            The probability of the intervals.

        Returns
        -------
        table : DataFrame
            ``mean, sd, lower, upper`` of the ``"difference"`` in the mean outcome or probability,
            and of the odds, rate, mean or hazard ratio where the family has one. With "ordinal" or
            "categorical", each class has a row, such as ``"difference[sh]"``.
        """
        pair = self._read_pair(X)
        if _is_survival(self):
            found = SurvivalModel(self._fitted).contrast(pair, times, horizon)
        elif times is None and horizon is None:
            found = self._fitted.contrast(pair)
        else:
            raise ValueError("times= and horizon= are for survival models. Leave them out.")
        ratios = self._fitted.family.effect_names(self._fitted.family.ratio_name or "")
        rows = [(of_ratio if name in ratios else pointwise)(found[name], level) for name in found]
        return pd.DataFrame(rows, index=[*found])

    def curve_distance(self, X: Any, *, name: str | None = None) -> Array:
        """How far each row's curve lies from the training curves.

        It is a Mahalanobis distance, scaled so that about nine in ten new curves from the same
        source are below 1. Predictions warn of curves that are beyond 2, and beyond every training
        curve. `name` can be left out if there is only one curve.
        """
        fitted = self._checked()
        return fitted.curve_distance(fitted.formula.layout.align(X, type(self).__name__), name)

    def group_effects(self, name: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each group's own intercept and slopes: ``effect, group, mean, sd, lower, upper``.

        `name` is that of a `Random` term, and can be left out if there is only one.
        """
        return self._checked().group_effects(name, level)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², or accuracy for a classifier, or Harrell's C (within strata) for survival."""
        table, subjects = self._read(X)
        fitted, weights = self._fitted, read_weights(sample_weight, table)
        return fitted.family.score(y, table, subjects.strata, fitted.prediction(subjects), weights)


class ClassifierMethods(ScalarOutcomeEstimator):
    @property
    def classes_(self) -> Array:
        """A classifier's labels. They are sorted, even where an ordinal y has another order."""
        family = self._checked().family
        if family.classes is None:
            raise AttributeError(
                "classes_ exists only with family='bernoulli', 'ordinal' or 'categorical'."
            )
        return family.classes

    @available_if(_is_classifier)
    def predict_proba(self, X: Any) -> Array:
        """The posterior probability of each of ``classes_``, shaped (rows, classes)."""
        subjects = self._read(X)[1]
        if self._fitted.family.classes is None:
            raise NotFittedError("family has changed since the fit. Fit again.")
        return self._fitted.prediction(subjects).clip(min=1e-300)

    @available_if(_is_classifier)
    def decision_function(self, X: Any) -> Array:
        """The log of `predict_proba`; with two classes, the log odds of ``classes_[1]``."""
        logs = np.log(self.predict_proba(X))
        return logs[:, 1] - logs[:, 0] if logs.shape[1] == 2 else logs


class SurvivalMethods(ScalarOutcomeEstimator):
    def _survival(self, landmark: float = 0.0) -> SurvivalModel:
        return SurvivalModel(self._checked(), landmark)

    @property
    def unique_times_(self) -> Array:
        """The distinct training times of a survival model, at which curves are given by default."""
        return self._checked().family.unique_times  # type: ignore[attr-defined]

    @available_if(_is_survival)
    def predict_survival_function(
        self, X: Any, return_array: bool = False, *, times: Any = None, landmark: float = 0.0
    ) -> Array:
        """Each row's posterior mean survival curve.

        Parameters
        ----------
        X : table
            The subjects.
        return_array : bool, default=False
            Give values at ``unique_times_`` rather than functions.
        times : array-like, optional
            Give values at these times.
        landmark : float, default=0
            Give survival for a subject who is known to be alive at this time. Times still count
            from the origin.

        Returns
        -------
        curves : ndarray
            A callable for each row, with attributes ``x`` and ``y``; or values, (rows, times).
        """
        return self._survival(landmark).curves(
            self._read_any_group(X)[1], times, survival=True, as_array=return_array
        )

    @available_if(_is_survival)
    def predict_cumulative_hazard_function(
        self, X: Any, return_array: bool = False, *, times: Any = None
    ) -> Array:
        """Each row's posterior mean cumulative hazard, as in `predict_survival_function`."""
        return self._survival().curves(
            self._read_any_group(X)[1], times, survival=False, as_array=return_array
        )

    @available_if(_is_survival)
    def survival_bands(
        self, X: Any, *, times: Any = None, landmark: float = 0.0, level: float = 0.95
    ) -> pd.DataFrame:
        """Survival curves as long rows: ``row, time``, and the band columns of `coef_function`.

        `times` and `landmark` are those of `predict_survival_function`.
        """
        table, subjects = self._read_any_group(X)
        return self._survival(landmark).curve_bands(
            subjects, table.row_labels, times, level, survival=True
        )

    @available_if(_is_survival)
    def cumulative_hazard_bands(
        self, X: Any, *, times: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Cumulative hazards, in the form of `survival_bands`."""
        table, subjects = self._read_any_group(X)
        return self._survival().curve_bands(
            subjects, table.row_labels, times, level, survival=False
        )

    @available_if(_is_survival)
    def baseline_hazard(
        self, *, times: Any = None, level: float = 0.95, cumulative: bool = False
    ) -> pd.DataFrame:
        """The hazard of the average training subject: ``time``, bands, and ``stratum`` if any."""
        return self._survival().baseline_bands(times, level, cumulative=cumulative)

    @available_if(_is_survival)
    def check_proportional_hazards(self) -> pd.DataFrame:
        """Test whether each term's effect drifts with time, as R's ``cox.zph`` does.

        It is Grambsch and Therneau's score test on the training rows, at the posterior mean, with
        time as the events' ranks. A curve or a smooth counts as its effect on the log hazard.

        Returns
        -------
        table : DataFrame
            ``chi2, df, p`` for each term, and for all of them. For a category with a small p, use
            `strata`.
        """
        return check_proportional_hazards(self._survival().fit)

    @available_if(_is_survival)
    def median_survival_time(self, X: Any, *, level: float = 0.95) -> pd.DataFrame:
        """When each row's survival falls to a half: its posterior ``median, lower, upper``."""
        table, subjects = self._read_any_group(X)
        return self._survival().median(subjects, table.row_labels, level)

    @available_if(_is_survival)
    def restricted_mean_survival_time(
        self, X: Any, *, horizon: float, level: float = 0.95
    ) -> pd.DataFrame:
        """Each row's expected event-free time up to `horizon`: ``mean, sd, lower, upper``."""
        table, subjects = self._read_any_group(X)
        return self._survival().restricted_mean(subjects, table.row_labels, horizon, level)
