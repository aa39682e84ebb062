"""Scalar-on-function regression."""

from typing import Any, Self

from .._data.layout import learn_layout
from .._data.table import as_table
from .._families import make_family
from .base import curve_options
from .parameter_docs import shared_docs
from .scalar_outcome import ClassifierMethods


@shared_docs
class BayesianSoFR(ClassifierMethods):
    """Regression of a number or a class on curves: g(E[y]) = α + Σ ∫ W(t) β(t) dt + Z'γ.

    Each β(t) is a penalised spline whose smoothness is learnt. `grid`, `k`, `basis`, `domain` and
    `quadrature` take one value, or a dict by curve name.

    Parameters
    ----------
    $family
    $curves
    $spline
    $offset
    $group
    $algorithm
    $sampler

    Attributes
    ----------
    $k_
    $diagnostics
    $columns
    """

    def __init__(
        self,
        *,
        family: str = "gaussian",
        curves: Any = None,
        grid: Any = None,
        k: Any = "auto",
        basis: Any = "cr",
        domain: Any = None,
        quadrature: Any = "trapezoid",
        offset: Any = None,
        group: Any = None,
        algorithm: str = "nuts",
        prior: Any = "default",
        chains: int = 4,
        draws: int = 1000,
        warmup: int = 300,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
        backend: str = "auto",
    ) -> None:
        self.family = family
        self.curves = curves
        self.grid = grid
        self.k = k
        self.basis = basis
        self.domain = domain
        self.quadrature = quadrature
        self.offset = offset
        self.group = group
        self.algorithm = algorithm
        self.prior = prior
        self.chains = chains
        self.draws = draws
        self.warmup = warmup
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.backend = backend

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Draw from the posterior. A weight counts how often its row occurs."""
        family, table = make_family(self.family), as_table(X)
        layout = learn_layout(
            table, self.curves, curve_options(self), offset=self.offset, group=self.group
        )
        self._fit_observed_curves(table, y, sample_weight, layout, family, self.algorithm)
        return self
