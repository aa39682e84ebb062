"""All the terms of a model, and the way from a table to their features."""

from dataclasses import dataclass

import numpy as np

from ..._common import Array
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


@saved
@dataclass
class Formula:
    """The `shared` terms have the same coefficients in every row; the curves' come first.

    `widths` is their numbers of features. The `grouped` terms have coefficients for each group.
    """

    layout: Layout
    splines: list[Spline]
    curve_models: list[CurveModel]
    shared: list[Term]
    widths: list[int]
    grouped: list[Term]

    @property
    def columns(self) -> list[slice]:
        """Where each shared term lies among the features."""
        ends = np.cumsum(self.widths, dtype=int)
        return [slice(end - width, end) for end, width in zip(ends, self.widths, strict=True)]

    def by_term(self, coefficients: Array) -> dict[str, Array]:
        pairs = zip(self.shared, self.columns, strict=True)
        return {term.name: coefficients[:, columns] for term, columns in pairs}

    def effects(self, coefficients: Array) -> tuple[dict[str, Array], dict[str, Function]]:
        """The draws of the shared terms' slopes, and of their functions."""
        by_term = self.by_term(coefficients)
        named = {name: f for term in self.shared for name, f in term.effects(by_term).items()}
        slopes = {name: f.coefficients for name, f in named.items() if not f.splines}
        return slopes, {name: f for name, f in named.items() if f.splines}

    def read(self, table: Table) -> Subjects:
        rows = Rows(table, self.layout, self.splines, self.curve_models)
        return _subjects(rows, [term.features(rows) for term in self.shared], self.grouped)


def _subjects(rows: Rows, features: list[Array], grouped: list[Term]) -> Subjects:
    return Subjects(
        np.hstack([np.empty((rows.table.n_rows, 0)), *features]),
        rows.layout.read_offset(rows.table),
        [Factor(term.features(rows), np.asarray(term.groups(rows))) for term in grouped],
        rows.layout.read_codes(rows.table, "strata"),
        rows.projections,
        rows.covariates if rows.curve_models else None,
    )


def linear_terms(layout: Layout, splines: list[Spline]) -> list[Term]:
    curves = enumerate(zip(layout.curve_names, splines, strict=True))
    return [
        *(LinearCurve(name, position, spline) for position, (name, spline) in curves),
        *(Slope(name, position) for position, name in enumerate(layout.scalar_names)),
    ]


def learn_formula(chosen: list[Term], rows: Rows) -> tuple[Formula, Subjects]:
    """The user's `chosen` terms and the linear ones, with the training rows' features."""
    terms = linear_terms(rows.layout, rows.splines)
    terms += [fitted for term in chosen for fitted in term.learn(rows)]
    shared: list[Term] = []
    grouped: list[Term] = []
    for term in terms:
        (shared if term.groups(rows) is None else grouped).append(term)
    features = [term.features(rows) for term in shared]
    widths = [values.shape[1] for values in features]
    formula = Formula(rows.layout, rows.splines, rows.curve_models, shared, widths, grouped)
    return formula, _subjects(rows, features, grouped)
