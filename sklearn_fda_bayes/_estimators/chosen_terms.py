"""From an estimator's `terms` and `group` to the terms, and to the columns that they need."""

from typing import Any

from .._common import listing
from .._data.layout import CurveOptions, Layout, learn_layout, named_selectors
from .._data.selectors import find_columns
from .._data.table import Table
from .._models.terms.base import Term
from .._models.terms.random import GroupParameter


def chosen_terms(estimator: Any) -> list[Term]:
    given = getattr(estimator, "terms", None)
    terms = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    kinds = {kind.__name__ for kind in type(estimator).__mro__}
    for term in terms:
        if not isinstance(term, Term):
            raise ValueError(
                f"terms must be a list of terms from sklearn_fda_bayes.terms, such as "
                f"[Smooth('age')]; got {term!r}."
            )
        if term.suits and not kinds.intersection(term.suits):
            raise ValueError(
                f"{type(estimator).__name__} cannot take {term!r}. Use {' or '.join(term.suits)}."
            )
    group = getattr(estimator, "group", None)
    return terms if group is None else [*terms, GroupParameter(group)]


def layout_for(
    estimator: Any, table: Table, curves: Any, options: CurveOptions, **special: Any
) -> Layout:
    grouping, covariates, curve_names = [], [], list(named_selectors(curves))
    for term in chosen_terms(estimator):
        for label in term.grouping_columns():
            grouping += find_columns([label], table, repr(term))
        for label in term.covariates():
            if not (isinstance(label, str) and label in curve_names):
                known = f" (the curves are named {listing(curve_names)})" * bool(curve_names)
                covariates += find_columns([label], table, f"{term!r}{known}")
    return learn_layout(table, curves, options, grouping, covariates, **special)
