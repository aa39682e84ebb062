"""What every Bayesian estimator offers once it is fitted."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._common import Array
from .._data.layout import CurveOptions
from .._data.table import Table
from .._engines.backend import Sampler, StanBackendMixin, make_seed
from .._export import export_stan
from .._models.terms.subjects import Subjects
from .._results.inference_data import to_arviz
from .._results.response_fit import ResponseFit
from .._results.scalar_fit import ScalarFit
from .._results.verdicts import falls_just_short, needs_tuning, warn_of_trouble
from .._saving import SavedEstimator
from .migrations import upgrade
from .reporting import ReportingMethods

_Fit = TypeVar("_Fit", ScalarFit, ResponseFit)


def curve_options(estimator: Any) -> CurveOptions:
    return CurveOptions(
        estimator.grid, estimator.k, estimator.basis, estimator.domain, estimator.quadrature
    )


class BayesianEstimator(ReportingMethods, StanBackendMixin, SavedEstimator, Generic[_Fit]):
    prior: Any
    diagnostics_: dict[str, float]
    _fitted: _Fit

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        if "_fitted" in vars(self):
            upgrade(self._fitted, stored["format_version"])

    def _sample(
        self, draw: Callable[[Sampler], _Fit], sampler: Sampler, step_size: float | None = None
    ) -> None:
        """Keep the cheapest run that is good enough: at `step_size`, tuned, or tuned and longer."""

        def attempt(sampler: Sampler) -> tuple[_Fit, dict[str, float]]:
            fitted = draw(sampler)
            return fitted, fitted.posterior().diagnostics()

        fitted, diagnostics = attempt(sampler.untuned(step_size) if step_size else sampler)
        if step_size and needs_tuning(diagnostics, fitted.stats):
            fitted, diagnostics = attempt(sampler)
        if falls_just_short(diagnostics, fitted.stats):
            fitted, diagnostics = attempt(sampler.longer())
        self._set_fitted(
            _fitted=fitted, diagnostics_=diagnostics, **fitted.formula.layout.sklearn_attributes()
        )
        warn_of_trouble(diagnostics)

    def _checked(self) -> _Fit:
        check_is_fitted(self)
        return self._fitted

    def _read(self, X: Any) -> tuple[Table, Subjects]:
        fitted = self._checked()
        table = fitted.formula.layout.align(X, type(self).__name__)
        return table, fitted.read_subjects(table)

    def _read_any_group(self, X: Any) -> tuple[Table, Subjects]:
        """Where X has no column for a grouping factor, its rows are of one new group."""
        return self._read(self._checked().formula.layout.with_group_columns(X))

    def _read_pair(self, X: Any) -> Subjects:
        subjects = self._read_any_group(X)[1]
        if len(subjects) != 2:
            raise ValueError(f"contrast compares two rows, but X has {len(subjects)}.")
        return subjects

    def __dir__(self) -> list[str]:
        # Notebooks read every attribute that is listed, and posterior_ can take long to build.
        names = object.__dir__(self)
        return [name for name in names if name != "posterior_" and hasattr(self, name)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    @property
    def k_(self) -> int | dict[str, int]:
        """The basis dimension in use; a dict by curve name where `curves` is a dict."""
        fitted = self._checked()
        sizes = [spline.basis.k for spline in fitted.formula.splines]
        named = dict(zip(fitted.formula.layout.curve_names, sizes, strict=True))
        return named if fitted.formula.layout.named_curves else sizes[0]

    @property
    def posterior_(self) -> Any:
        """The draws for ArviZ: an ``InferenceData`` on 0.x, and a ``DataTree`` on 1.x.

        It is built on first access, and is not pickled.
        """
        fitted = self._checked()
        if "_cache" not in vars(self):
            self._cache = to_arviz(
                fitted.posterior(), fitted.observed(), fitted.training_log_likelihood
            )
        return self._cache

    def export_stan(self, folder: str | os.PathLike[str]) -> tuple[Path, Path]:
        """Write the fitted model as a plain Stan program, and its data as JSON.

        The data hold the training rows' features and outcomes, so treat that file as you treat
        them. A model that no plain program covers raises a NotImplementedError that says why.

        Parameters
        ----------
        folder : path
            It is made if need be. A program in it that you have changed is never overwritten.

        Returns
        -------
        program, data : Path
            The two files, as `sample_stan`, CmdStan and cmdstanpy take them.
        """
        return export_stan(self._checked(), folder)

    def sample_predictive(self, X: Any, *, random_state: Any = None) -> Array:
        """A new outcome for each posterior draw and row: (draws, rows), or (draws, rows, points).

        A classifier gives positions in ``classes_``, and a survival model gives uncensored times.
        Without `random_state`, every call returns the same draws.
        """
        subjects = self._read(X)[1]
        seed = self._fitted.seed if random_state is None else make_seed(random_state)
        return self._fitted.sample(subjects, np.random.default_rng(seed))

    def predict_interval(self, X: Any, level: float = 0.95) -> Array:
        """The central predictive interval of a new outcome: (rows, 2), or (rows, points, 2).

        For ordered classes it holds the positions in ``classes_`` of the lowest and the highest.
        """
        subjects = self._read(X)[1]
        return self._fitted.interval(subjects, level)

    def log_likelihood(self, X: Any, y: Any) -> Array:
        """The log density of each row's outcome at each posterior draw, shaped (draws, rows)."""
        table, subjects = self._read(X)
        return self._fitted.log_likelihood(subjects, self._fitted.read_outcome(y, table, subjects))
