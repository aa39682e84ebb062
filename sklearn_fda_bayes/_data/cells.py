"""Reading one column of a table as numbers or as labels."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._common import Array, listing

_MISSING_TEXT = ["", ".", "-", "na", "n/a", "#n/a", "nan", "null", "?", "#div/0!", "#value!"]
NUMBER_WITH_COMMA = re.compile(r"[-+−]?([\d. ]*,\d+([eE][-+]?\d+)?|\d+(,\d{3})+(\.\d+)?)")
_BEYOND_A_LIMIT = re.compile(r"[<>≤≥].*|[<b]?(lod|l?loq|blq|dl)", re.IGNORECASE)
_MOST_CHANGES = 20  # that a message spells out
_UNSEEN = re.compile(
    r"[\s\x00-\x1f\u00ad\u200b-\u200f\u2060\ufeff]"
)  # spaces, and marks of no width


def unmasked(values: Any) -> Array:
    """An array, with NaN for whatever a mask hides."""
    if isinstance(values, list | tuple) and any(np.ma.isMaskedArray(item) for item in values):
        values = np.ma.array(values)
    if not np.ma.isMaskedArray(values):
        return np.asarray(values)
    return np.ma.filled(values.astype(float if values.dtype.kind in "fiub" else object), np.nan)


def as_categorical(values: Any) -> pd.Categorical | None:
    """A pandas, Arrow or polars column of categories, in their own order; else None."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Categorical(values)
    if (kind := type(dtype).__name__) in ("Categorical", "Enum"):  # polars orders only an Enum
        order = values.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Categorical(values.to_numpy(), categories=order)
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
        values = pd.array(values).__arrow_array__()
    if hasattr(getattr(values, "type", None), "index_type"):  # an Arrow dictionary
        return pd.Categorical(values.to_pandas())
    return None


def as_column(values: Any, name: Any) -> pd.Series:
    """A vector from any library as a pandas column, with its index if it has one."""
    index = values.index if isinstance(values, pd.Series) else None
    if (categories := as_categorical(values)) is not None:
        return pd.Series(categories, index=index, name=name)
    return pd.Series(unmasked(values) if index is None else values, name=name)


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


def as_text(column: pd.Series) -> tuple[Array, Array]:
    """The distinct cells as trimmed text, or None if missing, and which of them each cell is."""
    kind = types.infer_dtype(column, skipna=True)
    if kind == "complex":
        raise ValueError(f"Complex data not supported: column {column.name!r}.")
    if kind.startswith(("date", "time", "period")):
        raise ValueError(
            f"Column {column.name!r} holds dates or durations. Convert it to a number: "
            "column / pd.Timedelta(days=1) gives days, once a start is subtracted from dates."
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


def check_no_commas(column: pd.Series, spellings: Iterable[str | None]) -> None:
    if commas := [text for text in spellings if text and NUMBER_WITH_COMMA.fullmatch(text)]:
        raise ValueError(
            f"Column {column.name!r} holds numbers with commas, such as {commas[0]!r}. "
            "Read the file with decimal=',' or thousands=','."
        )


def limit_advice(words: Iterable[str]) -> str:
    """A sentence for a message, if some of the words stand for a value too small to measure."""
    if not (beyond := list(filter(_BEYOND_A_LIMIT.fullmatch, words))):
        return ""
    return (
        f" {beyond[0]!r} looks like a value beyond a limit of detection, which is not a missing "
        "one: replace it by a number, such as half a lower limit."
    )


def parse(spellings: Array) -> tuple[Array, Array]:
    """The numbers that the spellings stand for, and which of them are words instead."""
    hyphenated = np.array([text and text.replace("−", "-") for text in spellings], dtype=object)
    values = np.asarray(pd.to_numeric(hyphenated, errors="coerce"), dtype=float)
    return values, np.isnan(values) & pd.notna(spellings)


def as_numbers(column: pd.Series) -> Array:
    """A column that must be numeric, with NaN for its missing cells."""
    if is_numeric(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    spellings, which = as_text(column)
    check_no_commas(column, spellings)
    values, words = parse(spellings)
    if words.any():
        raise ValueError(
            f"Column {column.name!r} must hold numbers, but has {listing(spellings[words])} "
            f"in rows {rows_where(column, words[which])}. Correct those cells, or check that this "
            f"is the column you meant.{limit_advice(spellings[words])}"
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


def _is_missing(column: pd.Series) -> Array:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.isna().to_numpy()
    if is_numeric(column):
        return ~np.isfinite(as_numbers(column))
    spellings, which = as_text(column)
    return pd.isna(spellings)[which]


def check_none_missing(columns: list[pd.Series]) -> None:
    """Name every incomplete column in one message, so that one round of cleaning is enough.

    A lone one is left to its own reader, whose message can say more.
    """
    gaps = [(column, missing) for column in columns if (missing := _is_missing(column)).any()]
    if len(gaps) < 2:
        return
    incomplete = np.any([missing for _, missing in gaps], axis=0)
    places = "; ".join(f"{column.name!r} in rows {rows_where(column, m)}" for column, m in gaps)
    raise ValueError(
        f"Covariates are missing in {incomplete.sum():,} of {len(incomplete):,} rows, as NaN, "
        f"infinity or text such as 'NA' or '.': {places}. Drop those rows from X and y, impute "
        "the values, or drop the column; to keep a label such as 'NA', use astype('category')."
    )


def as_labels(column: pd.Series) -> Array:
    """A column of labels, none of them missing."""
    if (missing := _is_missing(column)).any():
        raise ValueError(
            f"Column {column.name!r} has missing labels in rows {rows_where(column, missing)}. "
            "Drop those rows or label them; to keep a label such as 'NA', use astype('category')."
        )
    return column.to_numpy(dtype=object)


def _spelling(label: Any) -> str:
    return _UNSEEN.sub("", unicodedata.normalize("NFKC", str(label))).casefold()


def _check_spellings(column: pd.Series, levels: list[Any]) -> None:
    spellings = defaultdict(list)
    for level in levels:
        spellings[_spelling(level)].append(level)
    if not (clashes := [variants for variants in spellings.values() if len(variants) > 1]):
        return
    counts = column.astype(object).value_counts().to_dict()
    usual = {
        label: max(variants, key=counts.__getitem__) for variants in clashes for label in variants
    }
    # Escapes tell apart the labels that would print alike.
    changes = [f"{label!a}: {kept!a}" for label, kept in usual.items() if label != kept]
    is_ascii = all(str(label).isascii() for label in clashes[0])
    raise ValueError(
        f"Column {column.name!r} has labels that differ only in "
        f"{'case or spaces' if is_ascii else 'case, spaces or Unicode form'}: "
        f"{', '.join(map(ascii, clashes[0]))}. Give them distinct names, or merge them with "
        f"column.astype(object).replace({{{', '.join(changes[:_MOST_CHANGES])}}})"
        + (f" and so on for {len(changes):,} labels." if len(changes) > _MOST_CHANGES else ".")
    )


def learn_levels(column: pd.Series) -> list[Any]:
    """The labels that occur: in a categorical's own order, otherwise sorted."""
    present = pd.Index(pd.unique(as_labels(column))).tolist()
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.remove_unused_categories().cat.categories.tolist()
    else:
        levels = sorted(present, key=lambda level: (isinstance(level, str), level))
    _check_spellings(column, levels)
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
