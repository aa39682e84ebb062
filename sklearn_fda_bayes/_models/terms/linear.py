"""The terms of the curves and the scalars that no other term takes over."""

from dataclasses import dataclass
from typing import Any

from ..._common import Array
from ..._data.scalars import Scalar
from ..._saving import saved
from ..._splines.penalised import Spline
from .base import Term
from .rows import Rows


@saved
@dataclass
class LinearCurve(Term):
    """∫ W(t) β(t) dt."""

    name: str
    position: int
    spline: Spline

    def features(self, rows: Rows) -> Array:
        return rows.known_integrals(self.position, self.spline)


@saved
@dataclass
class Slope(Term):
    """A number, or one dummy of a category, times its coefficient."""

    name: str
    position: int  # among the columns of `Rows.scalars`
    scalar: Scalar

    def features(self, rows: Rows) -> Array:
        return rows.scalars[:, [self.position]]

    def heading(self) -> str:
        return self.scalar.name

    def reference(self) -> Any:
        return self.scalar.levels and self.scalar.levels[0]
