"""Functional principal component analysis as a scikit-learn transformer."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from sklearn.base import TransformerMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted

from .._common import Array, check_choice
from .._data.layout import CurveOptions, Layout, learn_layout
from .._data.table import as_table
from .._fpca.curve_model import CurveModel, fit_curve_model
from .._saving import SavedEstimator, saved
from .parameter_docs import shared_docs


@saved
@shared_docs
@dataclass(kw_only=True, repr=False, eq=False)
class FPCA(TransformerMixin, SavedEstimator):
    """Principal components of noisy curves: W(t) = μ(t) + Σ ξⱼ φⱼ(t) + noise, Var ξⱼ = λⱼ.

    All columns of X are one curve, with NaN where a point was not observed. The mean and the
    covariance are penalised splines, smoothed as the data call for. With gaps, the mean is fitted
    by likelihood, so that dropout at random does not bias it.

    Parameters
    ----------
    n_components : int, optional
        The number of components; by default chosen by `pve`.
    pve : float, default=0.99
        The share of the variance, noise aside, that the components must explain.
    grid : array-like, optional
        Where the columns lie; by default even on [0, 1].
    k : int, optional
        The most splines to use. By default the mean number of points a curve: from 10 to 35 for
        the components, and up to 200 for the mean.
    basis : {"bs", "cc"}, default="bs"
        Cubic B-splines, or cyclic cubic splines.
    domain, quadrature
        As in `BayesianSoFR`. They define the inner product.

    Attributes
    ----------
    grid_, mean_ : ndarray of shape (points,)
        The grid, and μ on it.
    components_ : ndarray of shape (components, points)
        The eigenfunctions: orthonormal under the quadrature, each with its largest value positive.
    explained_variance_, explained_variance_ratio_ : ndarray of shape (components,)
        The eigenvalues, and their shares of the variance, noise aside.
    noise_variance_ : float
        The variance of the white noise.
    n_components_ : int
        The number of components.
    $columns

    Examples
    --------
    >>> from sklearn_fda_bayes import FPCA, datasets
    >>> curves = datasets.make_sofr(200, noise_sd=1, random_state=0).data
    >>> FPCA(n_components=3).fit_transform(curves).shape
    (200, 3)
    """

    n_components: int | None = None
    pve: float = 0.99
    grid: Any = None
    k: int | None = None
    basis: str = "bs"
    domain: Any = None
    quadrature: Any = "trapezoid"

    _layout: Layout = field(init=False)
    _model: CurveModel = field(init=False)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Estimate the mean, the components and the noise. y is ignored."""
        basis, table = check_choice(self.basis, "basis", ("bs", "cc")), as_table(X, grid=self.grid)
        layout = learn_layout(
            table, None, CurveOptions(self.grid, self.k, basis, self.domain, self.quadrature)
        )
        (curve,) = layout.curves
        model = fit_curve_model(
            curve.name, curve.read_with_gaps(table), curve.grid, self.n_components, self.pve, self.k
        )
        components = model.components
        self._set_fitted(
            _layout=layout,
            _model=model,
            grid_=curve.grid.points.copy(),
            mean_=model.mean(),
            components_=components().T,
            explained_variance_=components.eigenvalues.copy(),
            explained_variance_ratio_=components.eigenvalues / model.total_variance,
            noise_variance_=model.noise_variance,
            n_components_=len(components),
            **layout.sklearn_attributes(),
        )
        return self

    def transform(self, X: Any) -> Array:
        """The expected scores of each curve, given the points it has."""
        check_is_fitted(self)
        table, (curve,), model = (
            self._layout.align(X, type(self).__name__),
            self._layout.curves,
            self._model,
        )
        projections = model.project(curve.read_with_gaps(table), table.row_labels, curve.name)
        return projections.means(model.components.eigenvalues, model.noise_variance)

    def inverse_transform(self, X: Any, *, grid: Any = None) -> Array:
        """The smooth curves with these scores, by default on the fitted grid."""
        check_is_fitted(self)
        scores, components = check_array(X), self._model.components
        if scores.shape[1] != len(components):
            raise ValueError(
                f"X must have a column per component, {len(components)}; got {scores.shape[1]}."
            )
        points = components.spline.read_points(grid)
        return self._model.mean(points) + scores @ components(points).T

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """``fpca0``, ``fpca1``, …, as scikit-learn names components."""
        check_is_fitted(self)
        self._layout.with_input_features(input_features)
        return np.array([f"fpca{j}" for j in range(len(self._model.components))], dtype=object)
