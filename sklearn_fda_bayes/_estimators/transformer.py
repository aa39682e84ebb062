"""The penalised-spline design as a scikit-learn transformer."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._common import Array
from .._data.layout import Layout, learn_layout
from .._data.table import as_table
from .._saving import SavedEstimator
from .._splines.penalised import Spline, make_splines, spline_features
from .base import curve_options
from .parameter_docs import shared_docs


@shared_docs
class PenalizedSplineTransformer(TransformerMixin, SavedEstimator):
    """Turn curves into features on which a ridge penalty is a roughness penalty.

    With β(t) = Σ bₖ ψₖ(t), the integral ∫ W(t) β(t) dt is X·b, and ∫ β''(t)² dt is b'Sb. The output
    is [Xr, Xf] for each curve, with Xr·b_r + Xf·b_f = X·b and b_r'b_r = b'Sb, and then the scalars.
    `grid`, `k`, `basis`, `domain` and `quadrature` take one value, or a dict by curve name.

    Parameters
    ----------
    $curves
    $spline

    Attributes
    ----------
    penalties_ : dict of ndarray
        S, by curve name.
    reparametrizations_ : dict of ndarray
        The matrix that takes [b_r, b_f] to b, by curve name.
    $columns
    """

    _layout: Layout
    _splines: list[Spline]

    def __init__(
        self,
        *,
        curves: Any = None,
        grid: Any = None,
        k: Any = 10,
        basis: Any = "cr",
        domain: Any = None,
        quadrature: Any = "trapezoid",
    ) -> None:
        self.curves = curves
        self.grid = grid
        self.k = k
        self.basis = basis
        self.domain = domain
        self.quadrature = quadrature

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the columns, the categories and the bases. y is ignored."""
        self._fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Fit and transform in one pass over X."""
        return self._fit(X)

    def _fit(self, X: Any) -> Array:
        table, options = as_table(X), curve_options(self)
        layout = learn_layout(table, self.curves, options)
        splines = make_splines(layout, options)
        features = spline_features(layout, splines, table)
        named = dict(zip(layout.curve_names, splines, strict=True))
        self._set_fitted(
            _layout=layout,
            _splines=splines,
            penalties_={name: spline.basis.gram(2) for name, spline in named.items()},
            reparametrizations_={name: spline.to_basis.copy() for name, spline in named.items()},
            **layout.sklearn_attributes(),
        )
        return features

    def transform(self, X: Any) -> Array:
        """The features. Large, memory-mapped and Dask arrays are read in chunks."""
        check_is_fitted(self)
        return spline_features(
            self._layout, self._splines, self._layout.align(X, type(self).__name__)
        )

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """``<curve>_Xr1``, …, ``<curve>_Xf1``, … for each curve, and then the scalars' names."""
        check_is_fitted(self)
        layout = self._layout.with_input_features(input_features)
        names = []
        for name, spline in zip(layout.curve_names, self._splines, strict=True):
            names += [f"{name}_Xr{j + 1}" for j in range(spline.rank)]
            names += [f"{name}_Xf{j + 1}" for j in range(spline.size - spline.rank)]
        return np.array(names + layout.scalar_names, dtype=object)

    def basis_functions(self, name: str | None = None, grid: Any = None) -> Array:
        """The values of ψ, shaped (points, functions), by default on the fitted grid."""
        check_is_fitted(self)
        spline = self._splines[self._layout.find_curve(name)]
        return spline.basis(spline.read_points(grid))

    def coef_function(self, coef: Any, name: str | None = None, grid: Any = None) -> pd.DataFrame:
        """β(t) from a linear model's coefficients on the output, as columns ``t`` and ``beta``."""
        check_is_fitted(self)
        coef, expected = np.ravel(coef), self._layout.n_features(self._splines)
        if len(coef) != expected:
            raise ValueError(
                f"coef must have one value per output feature, {expected}; got {len(coef)}."
            )
        position = self._layout.find_curve(name)
        spline, start = self._splines[position], sum(s.size for s in self._splines[:position])
        points = spline.read_points(grid)
        return pd.DataFrame(
            {"t": points, "beta": spline(points) @ coef[start : start + spline.size]}
        )
