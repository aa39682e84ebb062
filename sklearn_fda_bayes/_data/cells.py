"""Reading one column of a table as numbers or as labels."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._common import Array, listing

_MISSING_TEXT = ["", ".", "-", "na", "n/a", "#n/a", "nan", "null", "?", "#div/0!", "#value!"]
_DECIMAL_COMMA = re.compile(r"[-+]?[\d. ]*,\d+(?:[eE][-+]?\d+)?")


def unmasked(values: Any) -> Array:
    """An array, with NaN for whatever a mask hides."""
    if isinstance(values, list | tuple) and any(np.ma.isMaskedArray(item) for item in values):
        values = np.ma.array(values)
    if not np.ma.isMaskedArray(values):
        return np.asarray(values)
    return np.ma.filled(values.astype(float if values.dtype.kind in "fiub" else object), np.nan)


def rows_where(column: pd.Series, mask: Any) -> str:
    return listing(column.index[np.asarray(mask)].unique())


def is_numeric(column: pd.Series) -> bool:
    if hasattr(column.array, "dim_domain"):
        raise TypeError(
            f"Column {column.name!r} holds whole curves. Give a curve one column per grid point."
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    kinds = ("floating", "integer", "mixed-integer-float", "boolean", "decimal", "empty")
    return types.infer_dtype(column, skipna=True) in kinds


def _as_text(column: pd.Series) -> tuple[Array, Array]:
    """The distinct cells as trimmed text, or None if missing, and which of them each cell is."""
    kind = types.infer_dtype(column, skipna=True)
    if kind == "complex":
        raise ValueError(f"Complex data not supported: column {column.name!r}.")
    if kind.startswith(("date", "time", "period")):
        raise ValueError(
            f"Column {column.name!r} holds dates or durations. Convert it to a number in the "
            "unit you want, such as days."
        )
    if kind not in ("string", "categorical") and not (scalar := column.map(types.is_scalar)).all():
        raise TypeError(
            f"Column {column.name!r} holds {type(column[~scalar].iloc[0]).__name__} objects: each "
            "argument must be a string or a real number. Give a curve one column per grid point."
        )
    which, distinct = pd.factorize(column)
    text = [str(value).strip() for value in distinct] + [""]  # missing cells have the code -1
    spellings = np.array(
        [None if value.lower() in _MISSING_TEXT else value for value in text], dtype=object
    )
    return spellings, which


def _check_decimal_commas(column: pd.Series, spellings: Array) -> None:
    if commas := [text for text in spellings if text and _DECIMAL_COMMA.fullmatch(text)]:
        raise ValueError(
            f"Column {column.name!r} holds numbers with commas, such as {commas[0]!r}. "
            "Read the file with decimal=',' or thousands=','."
        )


def _parse(spellings: Array) -> tuple[Array, Array]:
    """The numbers that the spellings stand for, and which of them are words instead."""
    values = np.asarray(pd.to_numeric(spellings, errors="coerce"), dtype=float)
    return values, np.isnan(values) & pd.notna(spellings)


def as_numbers(column: pd.Series) -> Array:
    """A column that must be numeric, with NaN for its missing cells."""
    if is_numeric(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    spellings, which = _as_text(column)
    _check_decimal_commas(column, spellings)
    values, words = _parse(spellings)
    if words.any():
        raise ValueError(
            f"Column {column.name!r} must hold numbers, but has {listing(spellings[words])} "
            f"in rows {rows_where(column, words[which])}. Correct those cells, or check that this "
            "is the column you meant."
        )
    return values[which]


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
        spellings, which = _as_text(column)
        missing = pd.isna(spellings)[which]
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
    spellings = _as_text(column)[0]
    values, words = _parse(spellings)
    commas = np.array([bool(text and _DECIMAL_COMMA.fullmatch(text)) for text in spellings])
    if (~np.isnan(values) | commas).sum() > (words & ~commas).sum():
        _check_decimal_commas(column, spellings)
        others = (
            column[pd.to_numeric(column.astype(object), errors="coerce").isna()]
            .dropna()
            .unique()
            .tolist()
        )
        raise ValueError(
            f"Column {column.name!r} holds numbers as text"
            + (f", along with {listing(others)}" if others else "")
            + ". Use pd.to_numeric if they are quantities, or astype('category') if they are codes."
        )


def _spelling(label: Any) -> str:
    return "".join(str(label).casefold().split())


def learn_levels(column: pd.Series) -> list[Any]:
    """The labels that occur: in a categorical's own order, otherwise sorted."""
    present = pd.Index(pd.unique(as_labels(column))).tolist()
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.remove_unused_categories().cat.categories.tolist()
    else:
        levels = sorted(present, key=lambda level: (isinstance(level, str), level))
    spellings = defaultdict(list)
    for level in levels:
        spellings[_spelling(level)].append(level)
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
        known = {_spelling(level) for level in levels}
        if allow_new:  # but not a known label in another case or type, such as '7' for 7
            refused = new & np.array([_spelling(label) in known for label in labels])
        else:
            refused = new
        if refused.any():
            raise ValueError(
                f"Column {column.name!r} has categories not seen at fit: "
                f"{listing(pd.unique(labels[refused]))}, in rows {rows_where(column, refused)}. "
                f"Recode them as one of {listing(levels)}, or refit with them."
            )
        codes[new] = -1 - pd.factorize(labels[new])[0]
    return codes
