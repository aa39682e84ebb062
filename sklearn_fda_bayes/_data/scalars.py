"""Scalar covariates: numbers as they are, and categories as dummies."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._common import MAX_CATEGORIES, Array
from .._saving import saved
from . import cells
from .text_covariates import check_text_is_labels

_ROW_NUMBER = re.compile(r"Unnamed: \d+|")
_IDENTIFIER = re.compile(
    r"(?i:(.*[_ .])?id|index|level_0|seqn|eid|subject|patient|participant)|.*[a-z]I[Dd]"
)


@saved
@dataclass
class Scalar:
    """One column of X. The first of its levels, if it has any, is the reference."""

    position: int
    name: str
    levels: list[Any] | None

    @property
    def feature_names(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}_{level}" for level in self.levels[1:]]

    def encode(self, column: pd.Series) -> Array:
        if self.levels is None:
            return cells.as_finite_numbers(column)[:, None]
        return np.eye(len(self.levels))[cells.level_codes(column, self.levels), 1:]


def _counts_subjects(column: pd.Series) -> bool:
    return (
        cells.is_numeric(column)
        and column.nunique() > 2
        and not (cells.as_numbers(column) % 1).any()
    )


def _what_to_do_with_an_id(column: pd.Series) -> str:
    if column.is_unique or _ROW_NUMBER.fullmatch(str(column.name)):
        return "Drop it, or read the file with index_col=."
    return (
        f"Its values repeat, and rows of one subject are not independent: pass "
        f"group={column.name!r}, or where the estimator has no group=, keep one row for each and "
        "drop the column."
    )


def learn_scalar(position: int, column: pd.Series) -> Scalar:
    name = str(column.name)
    if _ROW_NUMBER.fullmatch(name) or (_IDENTIFIER.fullmatch(name) and _counts_subjects(column)):
        raise ValueError(
            f"Column {name!r} looks like a row number or an ID, not a covariate. "
            f"{_what_to_do_with_an_id(column)} If it is a covariate, rename it."
        )
    if cells.is_numeric(column):
        return Scalar(position, name, None)
    check_text_is_labels(column)
    levels = cells.learn_levels(column)
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if len(levels) > MAX_CATEGORIES or (not declared and len(levels) > max(10, len(column) / 2)):
        raise ValueError(
            f"Column {name!r} has {len(levels):,} labels in {len(column):,} rows, and each would "
            f"become a dummy (the limit is {MAX_CATEGORIES}). It may be an ID. "
            f"{_what_to_do_with_an_id(column)} If it is a covariate, merge its rare labels."
        )
    return Scalar(position, name, levels)
