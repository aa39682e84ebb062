"""What the models and the results need of a term."""

import copy
from abc import ABC, abstractmethod
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, ClassVar, Self

import numpy as np

from ..._common import Array
from ..._draws import Function, Variable
from ..._priors import Prior, Scales, TermPrior
from ..._saving import PicklesByName
from ..._splines.penalised import Spline
from .rows import Rows
from .spread import check_varies, to_unit_variance
from .working import WorkingModel

SCALAR_ESTIMATORS = ("BayesianSoFR", "BayesianFunctionalCox", "JointFPCARegressor")


@dataclass
class Setting:
    """What a term needs to know of the model, to state its prior.

    A term adds its own s.d.s to `scales`. The sampler sees y divided by `unit`.
    `guards_separation` is on where a covariate could predict y perfectly, as with two classes, and
    the prior must then keep the effects finite.
    """

    prior: Prior
    scales: Scales
    unit: float
    guards_separation: bool


def learnt() -> Any:
    """Declares a field of a term that `learn` sets, and that the user neither passes nor sees."""
    return field(init=False, repr=False, compare=False)


class Term(PicklesByName, ABC):
    """One named part of a linear predictor: its features times its coefficients.

    By default a term has one feature, whose coefficient is a slope. With a `spline`, it has a
    feature for each of the spline's functions, and its coefficients make up a function.
    """

    name: str
    spline: Spline | None = None
    suits: ClassVar[tuple[str, ...]] = ()  # the estimators that can take it, if not all can
    learns_from_outcome: ClassVar[bool] = False  # whether it needs `tune`, and so a pilot fit
    is_pointwise: ClassVar[bool] = False  # whether it acts point by point along a response curve

    def _shown(self, name: str) -> Any:
        return getattr(self, name)

    def __repr__(self) -> str:
        """As it was typed. A term is a dataclass."""
        arguments = [
            f"{item.name}=" * (place > 0 and item.default is not MISSING)
            + repr(self._shown(item.name))
            for place, item in enumerate(fields(self))  # type: ignore[arg-type]
            if item.repr and getattr(self, item.name) != item.default
        ]
        return f"{type(self).__name__}({', '.join(arguments)})"

    # Learning from the training rows

    def covariates(self) -> list[Any]:
        """The columns or curves that it reads. Such a column is never part of a default curve."""
        return []

    def replaced_slopes(self) -> list[str]:
        """Once fitted, the names of the linear terms that it takes the place of."""
        return []

    def replaced_curves(self) -> list[str]:
        """The same for the linear terms of curves."""
        return []

    def grouping_columns(self) -> list[Any]:
        """The columns of X that label its groups. They are neither curves nor covariates."""
        return []

    def learn(self, rows: Rows) -> list[Self]:
        """Fitted copies of this term: one, or several, as for each dummy of a category."""
        return [self]

    def tune(self, rows: Rows, working: WorkingModel) -> Self:
        """After `learn`: this term, with the settings that the outcome favours."""
        return self

    def fitted(self, **learnt: Any) -> Self:
        """A copy with these attributes set, since the user's own term must not change."""
        term = copy.copy(self)
        vars(term).update(learnt)
        return term

    # The model

    @abstractmethod
    def features(self, rows: Rows) -> Array:
        """Shaped (rows, features)."""

    def left_out(self, rows: Rows) -> Array | None:
        """At new rows, the variance of its effect that its features miss, in units of its tau²."""
        return None

    def groups(self, rows: Rows) -> Array | None:
        """Each row's group, if each group has its own coefficients. New groups are negative."""
        return None

    def prior(self, features: Array, squares: Array, setting: Setting) -> TermPrior:
        """For a scalar or survival outcome. `squares` is the variance of each feature."""
        if self.spline is not None:
            check_varies(squares, self.name)
            return setting.prior.curve(
                self.name, self.spline, squares, setting.unit, setting.scales
            )
        if setting.guards_separation:
            squares = _squared_contrasts(features, squares)
        return TermPrior(setting.prior.scalar_scale * to_unit_variance(squares))

    # Results

    def heading(self) -> str:
        """The name it is tested under in reports. All the dummies of a factor share one."""
        return self.name

    def reference(self) -> Any:
        """The category that its effect is a difference from, if any."""
        return None

    @property
    def levels(self) -> list[Any]:
        """The labels of its groups."""
        return []

    def axis(self) -> str:
        """What `posterior_` calls the dimension that those label."""
        return f"{self.name}_level"

    def group_features(self) -> dict[str, float]:
        """The names of a grouped term's features, and what each was divided by."""
        return {}

    def effects(self, own: Array, others: dict[str, Array]) -> dict[str, Function]:
        """Its slopes and functions by name, from the draws of its own coefficients.

        Those are shaped (draws, features), with a last axis for t where the response is a curve.
        `others` has the same for every term with a spline.
        """
        return {self.name: Function(own, [self.spline]) if self.spline else Function(own[:, 0], [])}

    def variables(self, own: Array, scales: dict[str, Array], suffix: str) -> dict[str, Variable]:
        """Its variables in `posterior_`, such as its smoothing scales. `suffix` ends their names.

        `own` has the draws of its coefficients, and `scales` those of its prior's scales.
        """
        return {name + suffix: Variable(draws) for name, draws in scales.items()}


def _squared_contrasts(features: Array, squares: Array) -> Array:
    """The variances, but for a column of two values the square of their difference.

    The s.d. of a rare category's dummy is tiny, and would make the prior of its effect enormous.
    """
    low, high = features.min(axis=0), features.max(axis=0)
    two_valued = ((features == low) | (features == high)).all(axis=0) & (squares > 0)
    return np.where(two_valued, (high - low) ** 2, squares)
