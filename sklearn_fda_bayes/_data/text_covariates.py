"""Text that should not become a set of categories: numbers, quantities with units, and dates."""

import re
from collections import defaultdict

import numpy as np
import pandas as pd

from .._common import listing
from .cells import NUMBER_WITH_COMMA, as_text, check_no_commas, limit_advice, parse
from .times import CLOCK, DATE

# A number with a currency before it or a unit after it. An ordinal such as '4th' is a label.
_QUANTITY = re.compile(r"[<>≤≥~]? ?([$€£¥]? ?)[-+]?\d[\d.,]*(?!\d|st$|nd$|rd$|th$)(\s?\D*[23]?)")
_MOST_ARMS = 6  # so few doses or dates may well be meant as categories, as a trial's arms are


def _check_numbers(column: pd.Series, spellings: list[str]) -> None:
    is_word = parse(np.array(spellings, dtype=object))[1]
    words = [s for s, word in zip(spellings, is_word, strict=True) if word]
    if 2 * sum(not NUMBER_WITH_COMMA.fullmatch(word) for word in words) >= len(spellings):
        return
    check_no_commas(column, spellings)
    unread = pd.to_numeric(column.astype(object), errors="coerce").isna()
    others = column[unread].dropna().unique().tolist()
    raise ValueError(
        f"Column {column.name!r} holds numbers as text"
        + (f", along with {listing(others)}; correct or impute those" if others else "")
        + f".{limit_advice(words)} Use pd.to_numeric(column) if they are quantities, or "
        "column.astype('category') if they are codes."
    )


def _as_quantities(spellings: list[str]) -> tuple[list[str], str]:
    """The values in the commonest unit, and how to make numbers of them all."""
    by_unit = defaultdict(list)
    for match in filter(None, map(_QUANTITY.fullmatch, spellings)):
        if unit := (match[1] or match[2]).strip():
            by_unit[unit].append(match[0])
    found = max(by_unit.values(), key=len, default=[])
    if len(by_unit) != 1:
        return found, f"Convert them to numbers in one unit; they have {listing(by_unit)}"
    return found, f"Use pd.to_numeric(column.str.replace({listing(by_unit)}, '').str.strip())"


def check_text_is_labels(column: pd.Series) -> None:
    """Text such as '3' or '3 mg' could be a quantity or a code, which give different models."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return
    spellings = [text for text in as_text(column)[0] if text is not None]
    _check_numbers(column, spellings)
    kinds = {
        "dates": (
            list(filter(DATE.fullmatch, spellings)),
            "Read them with pd.to_datetime and its format=, and convert them to days since a start",
        ),
        "times of day": (
            list(filter(CLOCK.fullmatch, spellings)),
            "Convert them to a number, such as hours since midnight",
        ),
        "quantities with units": _as_quantities(spellings),
    }
    for kind, (found, remedy) in kinds.items():
        if len(found) > max(_MOST_ARMS, len(spellings) / 4):
            raise ValueError(
                f"Column {column.name!r} holds {kind} as text, such as {found[0]!r}, and each "
                f"would become a dummy. {remedy}. If they are categories, use "
                "column.astype('category')."
            )
