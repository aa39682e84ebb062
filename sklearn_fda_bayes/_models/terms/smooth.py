"""A smooth function of a scalar."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._common import MAX_K, Array, check_integer
from ..._data.grids import make_grid
from ..._data.scalars import Scalar
from ..._draws import Function
from ..._priors import TermPrior
from ..._priors.curves import roughness_prior
from ..._saving import saved
from ..._splines.bases import make_basis
from ..._splines.penalised import Spline, reparametrise
from .base import Setting, Term, learnt
from .rows import Rows

_LEAST_K = 3
_REPORTED_POINTS = 100


def spline_of_values(values: Array, k: int, name: str, term: Term) -> Spline:
    """A natural cubic spline with knots at quantiles of the distinct values."""
    distinct = np.unique(values)
    if len(distinct) < k:
        fewer = f"Use k={len(distinct)}, or leave" if len(distinct) >= _LEAST_K else "Leave"
        raise ValueError(
            f"{term!r} needs {k} distinct values, but {name!r} has {len(distinct)}. {fewer} "
            "the term out, for a straight line."
        )
    seen, even = (
        make_grid(name, len(points), points, None, "trapezoid", cyclic=False)
        for points in (distinct, np.linspace(distinct[0], distinct[-1], _REPORTED_POINTS))
    )
    return replace(reparametrise(make_basis(name, "cr", k, seen), even), covariate=name)


@saved
@dataclass(frozen=True, repr=False)
class Smooth(Term):
    """f(x) in place of a column's slope: a natural cubic spline whose smoothness is learnt.

    f has a mean of zero over the training rows. ``coef_function(column)`` gives it with bands.
    Beyond the training values it continues as a straight line, with a warning.

    Parameters
    ----------
    column : column label or position
        A numeric column of X.
    k : int, default=10
        The number of knots, which lie at quantiles of the column's distinct values.

    Examples
    --------
    >>> from sklearn_fda_bayes import BayesianSoFR
    >>> from sklearn_fda_bayes.terms import Smooth
    >>> BayesianSoFR(curves="activity_", terms=[Smooth("age"), Smooth("bmi", k=6)])
    BayesianSoFR(curves='activity_', terms=[Smooth('age'), Smooth('bmi', k=6)])
    """

    column: Any
    k: int = 10

    spline: Spline = learnt()
    scalar: Scalar = learnt()
    means: Array = learnt()  # of the spline's functions, over the training rows

    def covariates(self) -> list[Any]:
        return [self.column]

    def replaced_slopes(self) -> list[str]:
        return [self.name]

    def learn(self, rows: Rows) -> list[Self]:
        scalar, k = rows.scalar(self.column, self), check_integer(self.k, "k", _LEAST_K, MAX_K)
        name = scalar.name
        if scalar.levels is not None:
            raise ValueError(
                f"{self!r} needs numbers, but {name!r} holds categories. Leave the term out, and "
                "each category gets an effect of its own."
            )
        values = rows.encode(scalar)[:, 0]
        spline = spline_of_values(values[rows.weights > 0], k, name, self)
        means = np.average(spline(values), axis=0, weights=rows.weights)
        return [self.fitted(name=name, spline=spline, scalar=scalar, means=means)]

    def features(self, rows: Rows) -> Array:
        """The spline's last function, the constant, is left to the intercept."""
        values = rows.encode(self.scalar)[:, 0]
        self.spline.read_points(values[rows.weights > 0])  # warns of values beyond its range
        return (self.spline(values) - self.means)[:, :-1]

    def prior(self, features: Array, squares: Array, setting: Setting) -> TermPrior:
        widths = setting.prior.curve_scale, setting.prior.scalar_scale
        return roughness_prior(self.spline, squares, *widths, setting.unit, setting.scales)

    def effects(self, own: Array, others: dict[str, Array]) -> dict[str, Function]:
        constant = -np.tensordot(own, self.means[:-1], (1, 0))[:, None]
        return {self.name: Function(np.concatenate([own, constant], axis=1), [self.spline])}
