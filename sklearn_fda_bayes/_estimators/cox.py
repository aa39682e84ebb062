"""Functional Cox regression."""

from dataclasses import dataclass
from typing import Any, Self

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
