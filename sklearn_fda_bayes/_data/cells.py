"""Reading one column of a table as numbers or as labels."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._common import Array, listing

_MISSING_TEXT = ["", ".", "-", "na", "n/a", "#n/a", "nan", "null"]
_DECIMAL_COMMA = r"[-+]?[\d. ]*,\d+(?:[eE][-+]?\d+)?"


def rows_where(column: pd.Series, mask: Any) -> str:
    return listing(column.index[np.asarray(mask)].unique())


def is_numeric(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    kinds = ("floating", "integer", "mixed-integer-float", "boolean", "decimal", "empty")
    return types.infer_dtype(column, skipna=True) in kinds


def _as_text(column: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The cells as trimmed text, and which of them spell a missing value."""
    kind = types.infer_dtype(column, skipna=True)
    if kind == "complex":
        raise ValueError(f"Complex data not supported: column {column.name!r}.")
    if kind.startswith(("date", "time", "period")):
        raise ValueError(
            f"Column {column.name!r} holds dates or durations. Convert it to a number in the "
            "unit you want, such as days."
        )
    cells = column.astype(object)
    if not (scalar := cells.map(types.is_scalar)).all():
        raise TypeError(
            f"Column {column.name!r} holds {type(cells[~scalar].iloc[0]).__name__} objects: each "
            "argument must be a string or a real number. Give a curve one column per grid point."
        )
    text = cells.where(cells.notna(), "").map(str).str.strip()
    return text, text.str.lower().isin(_MISSING_TEXT)


def _check_decimal_commas(column: pd.Series, text: pd.Series) -> None:
    if (commas := text.str.fullmatch(_DECIMAL_COMMA)).any():
        raise ValueError(
            f"Column {column.name!r} holds numbers with commas, such as {text[commas].iloc[0]!r}. "
            "Read the file with decimal=',' or thousands=','."
        )


def as_numbers(column: pd.Series) -> Array:
    """A column that must be numeric, with NaN for its missing cells."""
    if is_numeric(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    text, missing = _as_text(column)
    _check_decimal_commas(column, text)
    values = pd.to_numeric(text.where(~missing), errors="coerce").to_numpy(dtype=float)
    if (unread := np.isnan(values) & ~missing.to_numpy()).any():
        raise ValueError(
            f"Column {column.name!r} must hold numbers, but has {listing(text[unread].unique())} "
            f"in rows {rows_where(column, unread)}. Correct those cells; if the column is a "
            "covariate, keep it out of curves=."
        )
    return values


def as_finite_numbers(column: pd.Series) -> Array:
    values = as_numbers(column)
    if (bad := ~np.isfinite(values)).any():
        raise ValueError(
            f"Column {column.name!r} has NaN or infinity in rows {rows_where(column, bad)}. "
            "Drop those rows or impute the values."
        )
    return values


def as_labels(column: pd.Series) -> Array:
    """A column of labels, none of them missing."""
    if is_numeric(column) or isinstance(column.dtype, pd.CategoricalDtype):
        missing = column.isna()
    else:
        missing = _as_text(column)[1]
    if missing.any():
        raise ValueError(
            f"Column {column.name!r} has missing labels in rows {rows_where(column, missing)}. "
            "Drop those rows or label them; to keep a label such as 'NA', use astype('category')."
        )
    return column.to_numpy(dtype=object)


def check_not_numbers_as_text(column: pd.Series) -> None:
    """Text such as '3' could be a quantity or a code, and the two give different models."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return
    text, missing = _as_text(column)
    text = text[~missing]
    numeric = pd.to_numeric(text, errors="coerce").notna() | text.str.fullmatch(_DECIMAL_COMMA)
    if text[numeric].nunique() > text[~numeric].nunique():
        _check_decimal_commas(column, text)
        others = [*text[~numeric].unique(), *column[missing].dropna().unique()]
        raise ValueError(
            f"Column {column.name!r} holds numbers as text"
            + (f", along with {listing(others)}" if others else "")
            + ". Use pd.to_numeric if they are quantities, or astype('category') if they are codes."
        )


def learn_levels(column: pd.Series) -> list[Any]:
    """The labels that occur: in a categorical's own order, otherwise sorted."""
    present = pd.Index(pd.unique(as_labels(column))).tolist()
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.remove_unused_categories().cat.categories.tolist()
    else:
        levels = sorted(present, key=lambda level: (isinstance(level, str), level))
    spellings = defaultdict(list)
    for level in levels:
        spellings["".join(str(level).casefold().split())].append(level)
    for variants in spellings.values():
        if len(variants) > 1:
            raise ValueError(
                f"Column {column.name!r} has labels that differ only in case or spaces: "
                f"{listing(variants)}. Merge them, for example with str.strip().str.lower(), "
                "or give them distinct names."
            )
    return levels


def level_codes(column: pd.Series, levels: list[Any], *, allow_new: bool = False) -> Array:
    """Each cell's position in `levels`. New labels, if allowed, count down from -1."""
    labels = as_labels(column)
    codes = pd.Index(levels, dtype=object).get_indexer(pd.Index(labels, dtype=object))
    if (new := codes < 0).any():
        if not allow_new:
            raise ValueError(
                f"Column {column.name!r} has categories not seen at fit: "
                f"{listing(pd.unique(labels[new]))}, in rows {rows_where(column, new)}. "
                f"Recode them as one of {listing(levels)}, or refit with them."
            )
        codes[new] = -1 - pd.factorize(labels[new])[0]
    return codes
