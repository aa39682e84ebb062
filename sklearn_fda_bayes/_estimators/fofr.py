"""Function-on-function regression."""

from dataclasses import dataclass
from typing import Any, Self

from .._data.layout import CurveOptions
from .._data.table import as_table
from .._engines.progress import shows_progress
from .._priors import read_prior
from .._saving import saved
from .._splines.penalised import make_splines
from .base import curve_options
from .chosen_terms import layout_for
from .curve_outcome import CurveOutcomeEstimator
from .parameter_docs import shared_docs


@saved
@shared_docs
@dataclass(kw_only=True, repr=False, eq=False)
class BayesianFoFR(CurveOutcomeEstimator):
    """Regression of curves on curves: Y(t) = β₀(t) + Σ Zₚ βₚ(t) + Σ ∫ W(s) β(s, t) ds + residuals.

    Each β(s, t) is a tensor-product spline with its own smoothing in each direction. The residuals
    are those of `BayesianFoSR`, and y may have NaN. `grid`, `k`, `basis`, `domain` and `quadrature`
    describe the curves in X, and take one value or a dict by curve name. For those curves,
    ``k="auto"`` is 20, or 10 with more than two of them or with the paper's prior. In `terms`,
    `Concurrent` and `Historical` confine a curve's effect to the present or to the past.

    Parameters
    ----------
    $curve_family
    $curves
    $terms
    $spline
    response_grid, response_k, response_basis, response_domain, response_quadrature
        The same for y.
    $n_components
    $group
    $variance_by
    $sampler

    Attributes
    ----------
    $k_
    response_k_ : int
        The same for y.
    $diagnostics
    $columns

    See Also
    --------
    BayesianFoSR : The same, with scalars alone as predictors.

    Examples
    --------
    >>> from sklearn_fda_bayes import BayesianFoFR, datasets
    >>> simulated = datasets.make_fofr(50, n_points=10, random_state=0)
    >>> model = BayesianFoFR(k=5, random_state=0).fit(simulated.data, simulated.target)
    >>> model.predict(simulated.data[:3]).shape
    (3, 10)
    """

    family: str = "gaussian"
    curves: Any = None
    terms: Any = None
    grid: Any = None
    k: Any = "auto"
    basis: Any = "cr"
    domain: Any = None
    quadrature: Any = "trapezoid"
    response_grid: Any = None
    response_k: Any = "auto"
    response_basis: str = "cr"
    response_domain: Any = None
    response_quadrature: Any = "trapezoid"
    n_components: int | None = None
    group: Any = None
    variance_by: Any = None
    prior: Any = "default"
    chains: int = 4
    draws: int = 1000
    warmup: int = 300
    n_jobs: int | None = None
    random_state: Any = None
    verbose: bool = False
    backend: str = "auto"

    @shows_progress
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Draw from the posterior. A weight counts how often its curve occurs."""
        table, options = as_table(X, grid=self.grid), curve_options(self)
        layout = layout_for(self, table, self.curves, options)
        response = CurveOptions(
            self.response_grid,
            self.response_k,
            self.response_basis,
            self.response_domain,
            self.response_quadrature,
        )
        k = read_prior(self.prior).automatic_k(20 if len(layout.curves) <= 2 else 10)
        splines = make_splines(layout, options, k)
        self._fit_response(table, y, sample_weight, layout, splines, response, "response_k")
        return self

    @property
    def response_k_(self) -> int:
        """The basis dimension that was used in t."""
        return self._checked().response.basis.k
