"""Function-on-scalar regression."""

from dataclasses import dataclass
from typing import Any, Self

from .._data.layout import CurveOptions
from .._data.table import as_table
from .._engines.progress import shows_progress
from .._saving import saved
from .base import curve_options
from .chosen_terms import layout_for
from .curve_outcome import CurveOutcomeEstimator
from .parameter_docs import shared_docs


@saved
@shared_docs
@dataclass(kw_only=True, repr=False, eq=False)
class BayesianFoSR(CurveOutcomeEstimator):
    """Regression of curves on scalars: Y(t) = β₀(t) + Σ Xₚ βₚ(t) + E(t) + noise.

    Each βₚ(t) has its own smoothing, and the covariance of the residual curves E is learnt.
    X holds the scalars, and may have no columns. y is the matrix of curves, with NaN where a point
    was not observed; `grid`, `k`, `basis`, `domain` and `quadrature` describe y. A `group` gets a
    random curve of its own, and `terms` adds random slopes, more factors, smooths and interactions.

    Parameters
    ----------
    $curve_family
    $terms
    $spline
    $n_components
    $group
    $variance_by
    $sampler

    Attributes
    ----------
    k_ : int
        The basis dimension in use.
    $diagnostics
    $columns

    See Also
    --------
    BayesianFoFR : The same, with curves among the predictors.
    curves_from_long : Builds curves with gaps from a row for each visit.

    Examples
    --------
    >>> from sklearn_fda_bayes import BayesianFoSR, datasets
    >>> simulated = datasets.make_fosr(50, random_state=0)
    >>> model = BayesianFoSR(random_state=0).fit(simulated.data, simulated.target)
    >>> model.coef_function("x0").shape
    (50, 7)
    """

    family: str = "gaussian"
    terms: Any = None
    grid: Any = None
    k: Any = "auto"
    basis: Any = "cr"
    domain: Any = None
    quadrature: Any = "trapezoid"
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
        table = as_table(X)
        layout = layout_for(self, table, {}, CurveOptions())
        self._fit_response(table, y, sample_weight, layout, [], curve_options(self), "k")
        return self

    @property
    def k_(self) -> int:
        """The basis dimension that was used."""
        return self._checked().response.basis.k
