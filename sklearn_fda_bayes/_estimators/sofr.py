"""Scalar-on-function regression."""

from dataclasses import dataclass
from typing import Any, Self

from .._data.table import as_table
from .._engines.progress import shows_progress
from .._families import make_family
from .._saving import saved
from .base import curve_options
from .chosen_terms import layout_for
from .parameter_docs import shared_docs
from .scalar_outcome import ClassifierMethods


@saved
@shared_docs
@dataclass(kw_only=True, repr=False, eq=False)
class BayesianSoFR(ClassifierMethods):
    """Regression of a number or a class on curves: g(E[y]) = α + Σ ∫ W(t) β(t) dt + Z'γ.

    Each β(t) is a penalised spline whose smoothness is learnt. `grid`, `k`, `basis`, `domain` and
    `quadrature` take one value, or a dict by curve name.

    Parameters
    ----------
    $family
    $curves
    $spline
    $terms
    $offset
    $group
    $algorithm
    $sampler

    Attributes
    ----------
    $k_
    $diagnostics
    $columns

    See Also
    --------
    JointFPCARegressor : The same, for curves with gaps or heavy noise.
    BayesianFunctionalCox : The same, for survival.

    Examples
    --------
    >>> from sklearn_fda_bayes import BayesianSoFR, datasets
    >>> simulated = datasets.make_sofr(200, random_state=0)
    >>> model = BayesianSoFR(k=10, random_state=0).fit(simulated.data, simulated.target)
    >>> list(model.coef_function())
    ['t', 'mean', 'sd', 'lower', 'upper', 'cma_lower', 'cma_upper']
    >>> model.predict_interval(simulated.data[:3]).shape
    (3, 2)
    """

    family: str = "gaussian"
    curves: Any = None
    grid: Any = None
    k: Any = "auto"
    basis: Any = "cr"
    domain: Any = None
    quadrature: Any = "trapezoid"
    terms: Any = None
    offset: Any = None
    group: Any = None
    algorithm: str = "nuts"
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
        """Draw from the posterior. A weight counts how often its row occurs."""
        family, table = make_family(self.family), as_table(X, grid=self.grid)
        layout = layout_for(self, table, self.curves, curve_options(self), offset=self.offset)
        self._fit_observed_curves(table, y, sample_weight, layout, family, self.algorithm)
        return self
