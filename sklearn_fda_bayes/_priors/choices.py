"""What `prior=` can stand for, and everything in which the choices differ."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from .._common import Array, listing, warn
from .._saving import saved
from .._splines.penalised import Spline
from .blocks import TermPrior
from .curves import default_curve_prior, roughness_prior
from .scales import InverseGammaScales, Scales


@saved
@dataclass(frozen=True)
class Prior:
    """The default. Scales are in units of the linear predictor, for a standardised y."""

    curve_scale: float = 1.0
    scalar_scale: float = 5.0
    intercept_scale: float = 10.0
    dispersion_scale: float = 1.0
    group_scale: float = 1.0
    baseline_concentration: float = 1.0

    fixed_precision: ClassVar[float] = 1.0  # of a coefficient that no scale governs
    guards_separation: ClassVar[bool] = True  # keeps effects finite if they can predict y perfectly
    adapts_baseline: ClassVar[bool] = True  # fits the hazard's knots and prior to the follow-up

    def scales(self) -> Scales:
        return Scales()

    def automatic_k(self, generous: int) -> int:
        """What k="auto" means, where the model can afford `generous` functions."""
        return generous

    def curve(
        self, name: str, spline: Spline, squares: Array, unit: float, scales: Scales
    ) -> TermPrior:
        """The prior of β(t). `squares` is each feature's variance, and `unit` is that of y."""
        return default_curve_prior(spline, squares, self.curve_scale, scales)

    def report_collinearity(self, problem: str) -> None:
        warn(f"{problem} Their intervals come from the prior; drop the redundant ones.")


@saved
class PaperPrior(Prior):
    """That of Jiang, Crainiceanu and Cui (2025): flat, but for inverse-gamma variances."""

    fixed_precision = 0.0
    guards_separation = adapts_baseline = False

    def scales(self) -> Scales:
        return InverseGammaScales()

    def automatic_k(self, generous: int) -> int:
        return 10

    def curve(
        self, name: str, spline: Spline, squares: Array, unit: float, scales: Scales
    ) -> TermPrior:
        if not spline.rank:
            raise ValueError(f"Curve {name!r} has too few points for prior='paper' to smooth it.")
        return roughness_prior(spline, squares, self.curve_scale, self.scalar_scale, unit, scales)

    def report_collinearity(self, problem: str) -> None:
        raise ValueError(f"{problem} Drop the redundant ones, or use prior='default'.")


def read_prior(prior: Any) -> Prior:
    if isinstance(prior, str) and prior in ("default", "paper"):
        return PaperPrior() if prior == "paper" else Prior()
    names = [item.name for item in fields(Prior)]
    if not isinstance(prior, Mapping) or not set(prior) <= set(names):
        raise ValueError(
            f"prior must be 'default', 'paper' or a dict with keys among {listing(names)}; "
            f"got {prior!r}."
        )
    for name, value in prior.items():
        if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
            raise ValueError(f"prior[{name!r}] must be a positive number; got {value!r}.")
    return Prior(**prior)
