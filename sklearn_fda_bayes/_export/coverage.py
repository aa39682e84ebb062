"""Refusing what a plain program does not cover. What is not named as covered is refused."""

from collections.abc import Collection
from typing import NoReturn

from .._common import listing
from .._families.base import Family
from .._models.terms.formula import Formula


def refuse(what: str, remedy: str = "Export a model without that") -> NoReturn:
    raise NotImplementedError(
        f"export_stan does not cover {what}. {remedy}, and add to its program what it lacks."
    )


def check_covered(
    model: str,
    formula: Formula,
    family: Family,
    *,
    families: Collection[str],
    terms: Collection[type],
    roles: Collection[str],
) -> None:
    """`roles` are the parameters, such as `offset`, that may name a column."""
    if family.name not in families:
        refuse(f"family={family.name!r} in {model}", f"Export one of {listing(families, 10)}")
    for term in [*formula.shared, *formula.grouped, *formula.pointwise]:
        if type(term) not in terms:  # a subclass may have changed the model
            is_curve = term.name in formula.layout.curve_names and term.spline
            refuse(f"{f'the curve {term.name!r}' if is_curve else repr(term)} in {model}")
    for role in formula.layout.roles:
        if role not in roles:
            refuse(f"{role}= in {model}")
