"""The penalised-spline design as a scikit-learn transformer."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._common import Array
from .._data.layout import Layout, learn_layout
from .._data.table import as_table
from .._models.terms.rows import Rows
from .._saving import SavedEstimator, saved
from .._splines.penalised import Spline, make_splines
from .base import curve_options
from .parameter_docs import shared_docs


def _features(rows: Rows) -> Array:
    return np.hstack([*(rows.integrals(*curve) for curve in enumerate(rows.splines)), rows.scalars])


@saved
@shared_docs
@dataclass(kw_only=True, repr=False, eq=False)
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

    Examples
    --------
    >>> from sklearn_fda_bayes import PenalizedSplineTransformer, datasets
    >>> curves = datasets.make_sofr(200, random_state=0).data
    >>> PenalizedSplineTransformer(k=4).fit(curves).get_feature_names_out().tolist()
    ['curve_Xr1', 'curve_Xr2', 'curve_Xf1', 'curve_Xf2']
    """

    curves: Any = None
    grid: Any = None
    k: Any = 10
    basis: Any = "cr"
    domain: Any = None
    quadrature: Any = "trapezoid"

    _layout: Layout = field(init=False)
    _splines: list[Spline] = field(init=False)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the columns, the categories and the bases. y is ignored."""
        self._fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Fit and transform in one pass over X."""
        return self._fit(X)

    def _fit(self, X: Any) -> Array:
        table, options = as_table(X, grid=self.grid), curve_options(self)
        layout = learn_layout(table, self.curves, options)
        splines = make_splines(layout, options)
        features = _features(Rows(table, layout, splines))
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
        table = self._layout.align(X, type(self).__name__)
        return _features(Rows(table, self._layout, self._splines))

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
