"""Functional Cox regression."""

from dataclasses import dataclass
from typing import Any, Self

from .._common import Array
from .._data.table import as_table
from .._engines.progress import shows_progress
from .._families.cox import Cox
from .._saving import saved
from .base import curve_options
from .chosen_terms import layout_for
from .parameter_docs import shared_docs
from .scalar_outcome import SurvivalMethods


@saved
@shared_docs
@dataclass(kw_only=True, repr=False, eq=False)
class BayesianFunctionalCox(SurvivalMethods):
    """Proportional hazards on curves: h(u) = h₀(u) exp(α + Σ ∫ W(t) β(t) dt + Z'γ).

    The likelihood is the full one, with h₀ a mixture of M-splines. `grid`, `k`, `basis`, `domain`
    and `quadrature` take one value, or a dict by curve name. A `group` has a log-normal frailty.

    Parameters
    ----------
    $curves
    $spline
    $terms
    $offset
    $group
    $baseline
    $algorithm
    $sampler

    Attributes
    ----------
    $k_
    $diagnostics
    $columns

    See Also
    --------
    survival_outcome : Builds y.
    JointFPCARegressor : The same, for curves with gaps or heavy noise.

    Examples
    --------
    >>> from sklearn_fda_bayes import BayesianFunctionalCox, datasets
    >>> simulated = datasets.make_cox(200, random_state=0)
    >>> model = BayesianFunctionalCox(k=10, random_state=0).fit(simulated.data, simulated.target)
    >>> list(model.contrast(simulated.data[:2], times=[5]).index)
    ['hazard ratio', 'survival difference at 5']
    """

    family = "cox"

    curves: Any = None
    grid: Any = None
    k: Any = "auto"
    basis: Any = "cr"
    domain: Any = None
    quadrature: Any = "trapezoid"
    terms: Any = None
    offset: Any = None
    group: Any = None
    strata: Any = None
    baseline_df: Any = "auto"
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
        """Draw from the posterior. A weight counts how often its row occurs.

        y comes from `survival_outcome`, or is a scikit-survival array, or a table of a time and
        an event flag.
        """
        table = as_table(X, grid=self.grid)
        layout = layout_for(
            self, table, self.curves, curve_options(self), offset=self.offset, strata=self.strata
        )
        family = Cox(self.baseline_df, layout.levels.get("strata"))
        self._fit_observed_curves(table, y, sample_weight, layout, family, self.algorithm)
        return self

    def predict(self, X: Any) -> Array:
        """Each row's log hazard relative to the average training subject. Higher is riskier."""
        return super().predict(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's C: the share of comparable pairs in a stratum that `predict` orders rightly."""
        return super().score(X, y, sample_weight)
