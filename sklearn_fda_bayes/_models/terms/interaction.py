"""An effect that varies with a scalar or a category."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._common import Array
from ..._data.scalars import Scalar
from ..._draws import Function
from ..._saving import saved
from .base import Term, learnt
from .rows import Rows


@saved
@dataclass
class Modifier:
    """What an effect varies with: a number, or one dummy of a category, less its training mean."""

    scalar: Scalar
    position: int
    means: Array  # of all the scalar's columns

    @property
    def name(self) -> str:
        return self.scalar.feature_names[self.position]

    def values(self, rows: Rows) -> Array:
        return rows.encode(self.scalar)[:, [self.position]] - self.means[self.position]


def modifiers(label: Any, rows: Rows, term: Term) -> list[Modifier]:
    """One for a number, and one for each dummy of a category."""
    scalar = rows.scalar(label, term)
    encoded = rows.encode(scalar)
    n_values = len(np.unique(encoded[rows.weights > 0], axis=0))
    if n_values < 2:
        raise ValueError(f"{term!r} needs {scalar.name!r} to vary, but it has only one value.")
    if n_values <= encoded.shape[1]:
        raise ValueError(f"A category of {scalar.name!r} has no weight. Drop its rows.")
    means = np.average(encoded, axis=0, weights=rows.weights)
    return [Modifier(scalar, position, means) for position in range(len(means))]


@saved
@dataclass(frozen=True, repr=False)
class Interaction(Term):
    """A curve's β(t), or a scalar's slope, varies with a number or a category.

    Both sides are centred, so each main effect stays that of the average training row. The term
    itself is named like ``"activity:age"``, the change per unit, or ``"activity:sex_male"``, the
    difference from the reference category. For a curve and a category, ``"activity|sex=male"`` is
    that category's own β(t).

    Parameters
    ----------
    effect : curve name, or column label or position
        What has the effect.
    by : column label or position
        What the effect varies with.

    Examples
    --------
    >>> from sklearn_fda_bayes import BayesianSoFR
    >>> from sklearn_fda_bayes.terms import Interaction
    >>> BayesianSoFR(curves="activity_", terms=[Interaction("activity", "sex")])
    BayesianSoFR(curves='activity_', terms=[Interaction('activity', 'sex')])
    """

    effect: Any
    by: Any

    modifier: Modifier = learnt()
    source: Modifier | int = learnt()  # a scalar, or the position of a curve
    source_name: str = learnt()
    source_means: Array = learnt()  # of a curve's features

    def covariates(self) -> list[Any]:
        return [self.effect, self.by]

    def learn(self, rows: Rows) -> list[Self]:
        curves = rows.layout.curve_names
        effect, by = (self.by, self.effect) if self.by in curves else (self.effect, self.by)
        if by in curves or effect == by:
            raise ValueError(f"{self!r} needs a curve or a column, and then another column.")
        sources: list[dict[str, Any]]
        if effect in curves:
            position = curves.index(effect)
            spline = rows.splines[position]
            means = np.average(rows.integrals(position, spline), axis=0, weights=rows.weights)
            sources = [
                {"source": position, "source_name": effect, "source_means": means, "spline": spline}
            ]
        else:
            sources = [{"source": s, "source_name": s.name} for s in modifiers(effect, rows, self)]
        varying_with = modifiers(by, rows, self)
        return [
            self.fitted(name=f"{source['source_name']}:{z.name}", modifier=z, **source)
            for source in sources
            for z in varying_with
        ]

    def features(self, rows: Rows) -> Array:
        if isinstance(self.source, Modifier):
            centred = self.source.values(rows)
        else:
            centred = rows.integrals(self.source, rows.splines[self.source]) - self.source_means
        return centred * self.modifier.values(rows)

    def heading(self) -> str:
        source = self.source.scalar.name if isinstance(self.source, Modifier) else self.source_name
        return f"{source}:{self.modifier.scalar.name}"

    def reference(self) -> Any:
        sides = [self.modifier, self.source]
        levels = [side.scalar.levels for side in sides if isinstance(side, Modifier)]
        return ":".join(str(own[0]) for own in levels if own) or None

    def effects(self, own: Array, others: dict[str, Array]) -> dict[str, Function]:
        """For a curve and a category, also each category's own β(t).

        Those need the terms of all the dummies, so only the last dummy's term adds them.
        """
        effects, scalar = super().effects(own, others), self.modifier.scalar
        if not (self.spline and scalar.levels and self.modifier.name == scalar.feature_names[-1]):
            return effects
        differences = [others[f"{self.source_name}:{name}"] for name in scalar.feature_names]
        reference = others[self.source_name] - np.tensordot(self.modifier.means, differences, 1)
        for level, difference in zip(scalar.levels, [0, *differences], strict=True):
            name = f"{self.source_name}|{scalar.name}={level}"
            effects[name] = Function(reference + difference, [self.spline])
        return effects
