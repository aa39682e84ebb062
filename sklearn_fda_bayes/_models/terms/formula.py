"""All the terms of a model, and the way from a table to their features."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from ..._common import Array, check_choice, listing
from ..._data.layout import Layout
from ..._data.table import Table
from ..._draws import Function
from ..._fpca.curve_model import CurveModel
from ..._saving import saved
from ..._splines.penalised import Spline
from .base import Term
from .linear import LinearCurve, Slope
from .rows import Rows
from .subjects import Factor, Subjects
from .working import WorkingModel


@saved
@dataclass
class Formula:
    """The `shared` terms have the same coefficients in every row; the curves' come first.

    `widths` is their numbers of features. The `grouped` terms have coefficients for each group.
    The `pointwise` ones, each a `PointwiseTerm`, have features that change along a response curve.
    """

    layout: Layout
    splines: list[Spline]
    curve_models: list[CurveModel]
    shared: list[Term]
    widths: list[int]
    grouped: list[Term]
    pointwise: Sequence[Any] = ()

    @property
    def columns(self) -> list[slice]:
        """Where each shared term lies among the features."""
        ends = np.cumsum(self.widths, dtype=int)
        return [slice(end - width, end) for end, width in zip(ends, self.widths, strict=True)]

    def headings(self) -> dict[str, list[int]]:
        """The positions of the shared terms under each heading, such as a factor's dummies."""
        headings: dict[str, list[int]] = {}
        for position, term in enumerate(self.shared):
            headings.setdefault(term.heading(), []).append(position)
        return headings

    def references(self) -> dict[str, Any]:
        return {term.name: term.reference() for term in self.shared if term.reference() is not None}

    def find_grouped(self, name: str | None) -> int:
        names = [term.name for term in self.grouped]
        if not names:
            raise ValueError("This model has no groups. Fit it with group= or a Random term.")
        return (
            0
            if name is None and len(names) == 1
            else names.index(check_choice(name, "name", names))
        )

    def by_term(self, coefficients: Array) -> list[Array]:
        return [coefficients[:, columns] for columns in self.columns]

    def effects(self, coefficients: Array) -> tuple[dict[str, Array], dict[str, Function]]:
        """The draws of the shared terms' slopes, and of their functions."""
        pairs = list(zip(self.shared, self.by_term(coefficients), strict=True))
        others = {term.name: own for term, own in pairs if term.spline}
        named = [item for term, own in pairs for item in term.effects(own, others).items()]
        slopes = {name: effect.coefficients for name, effect in named if not effect.splines}
        return slopes, {name: effect for name, effect in named if effect.splines}

    def read(self, table: Table) -> Subjects:
        rows = Rows(table, self.layout, self.splines, self.curve_models)
        subjects = _subjects(rows, [term.features(rows) for term in self.shared], self)
        left_out = enumerate(term.left_out(rows) for term in self.shared)
        subjects.left_out = {term: values for term, values in left_out if values is not None}
        return subjects


def _subjects(rows: Rows, features: list[Array], formula: Formula) -> Subjects:
    return Subjects(
        np.hstack([np.empty((rows.table.n_rows, 0)), *features]),
        rows.layout.read_offset(rows.table),
        [Factor(term.features(rows), np.asarray(term.groups(rows))) for term in formula.grouped],
        rows.layout.read_codes(rows.table, "strata"),
        rows.projections,
        rows.covariates if rows.curve_models else None,
        pointwise=[term.features(rows) for term in formula.pointwise],
    )


def linear_terms(layout: Layout, splines: list[Spline]) -> list[Term]:
    curves = enumerate(zip(layout.curve_names, splines, strict=True))
    slopes = [(name, scalar) for scalar in layout.scalars for name in scalar.feature_names]
    return [
        *(LinearCurve(name, position, spline) for position, (name, spline) in curves),
        *(Slope(name, position, scalar) for position, (name, scalar) in enumerate(slopes)),
    ]


def _check_names(terms: list[Term]) -> None:
    if repeated := [name for name, n in Counter(term.name for term in terms).items() if n > 1]:
        raise ValueError(
            f"Two terms of the model are named {listing(repeated)}. Give each term once, and each "
            "curve and column a name of its own."
        )


def _check_groups_differ(grouped: list[Term], subjects: Subjects) -> None:
    pairs = combinations(zip(grouped, subjects.factors, strict=True), 2)
    for (first, one), (second, other) in pairs:
        both = np.column_stack([one.groups, other.groups])
        if len(np.unique(both[both.min(axis=1) >= 0], axis=0)) == one.n_groups == other.n_groups:
            raise ValueError(
                f"{first.name!r} and {second.name!r} make the same groups, so their effects cannot "
                "be told apart. Keep one of them, and give it all the slopes."
            )


def learn_formula(
    chosen: list[Term], rows: Rows, pilot: Callable[[Formula, Subjects], WorkingModel] | None = None
) -> tuple[Formula, Subjects]:
    """The user's `chosen` terms and the linear ones, with the training rows' features.

    If some terms learn from the outcome, `pilot` first fits the model without them.
    """
    terms = [fitted for term in chosen for fitted in term.learn(rows)]
    settled = [term for term in terms if not term.learns_from_outcome]
    if pilot and len(settled) < len(terms):
        working = pilot(*_assemble(settled, rows))
        terms = [term.tune(rows, working) for term in terms]
    return _assemble(terms, rows)


def _assemble(terms: list[Term], rows: Rows) -> tuple[Formula, Subjects]:
    replaced = [name for term in terms for name in term.replaced_slopes()]
    curves = [name for term in terms for name in term.replaced_curves()]
    linear = linear_terms(rows.layout, rows.splines)
    terms = [
        term for term in linear if term.name not in (curves if term.spline else replaced)
    ] + terms
    pointwise = [term for term in terms if term.is_pointwise]
    shared: list[Term] = []
    grouped: list[Term] = []
    for term in terms:
        if not term.is_pointwise:
            (shared if term.groups(rows) is None else grouped).append(term)
    _check_names([term for term in shared if term.spline] + pointwise)
    _check_names([term for term in shared if not term.spline])
    features = [term.features(rows) for term in shared]
    widths = [values.shape[1] for values in features]
    formula = Formula(
        rows.layout, rows.splines, rows.curve_models, shared, widths, grouped, pointwise
    )
    subjects = _subjects(rows, features, formula)
    _check_groups_differ(grouped, subjects)
    _check_names(grouped)
    return formula, subjects
