"""Bayesian functional regression with Stan, as scikit-learn estimators."""

from . import datasets, plotting, terms
from ._data.long import curves_from_long
from ._data.survival import survival_outcome
from ._engines.backend import StanBackendMixin
from ._estimators.cox import BayesianFunctionalCox
from ._estimators.fofr import BayesianFoFR
from ._estimators.fosr import BayesianFoSR
from ._estimators.fpca import FPCA
from ._estimators.joint import JointFPCARegressor
from ._estimators.sofr import BayesianSoFR
from ._estimators.transformer import PenalizedSplineTransformer
from ._results.survival import SurvivalCurve as SurvivalCurve  # where pickles look for it
from ._saving import blank as _blank  # noqa: F401  (where pickles look for it)

__version__ = "0.1.0"

__all__ = [
    "FPCA",
    "BayesianFoFR",
    "BayesianFoSR",
    "BayesianFunctionalCox",
    "BayesianSoFR",
    "JointFPCARegressor",
    "PenalizedSplineTransformer",
    "StanBackendMixin",
    "curves_from_long",
    "datasets",
    "plotting",
    "survival_outcome",
    "terms",
]
