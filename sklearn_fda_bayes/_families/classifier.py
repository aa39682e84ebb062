"""What the families of labels have in common."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.metrics import accuracy_score

from .._common import MAX_CATEGORIES, Array, listing
from .._data import cells
from .._data.table import Table
from .._data.targets import read_vector
from .._priors import Prior
from .base import Family, Parameters


class Classifier(Family):
    """y is a position in `classes`, which are sorted, as scikit-learn's scorers expect.

    A prediction is the chance of each class, shaped (rows, classes).
    """

    can_separate = True
    multi_class: ClassVar[bool] = False
    fits_any_classes: ClassVar[bool] = True  # that lie apart, wherever they lie

    classes: Array

    def read(self, y: Any, table: Table, strata: Array | None = None) -> Array:
        column = read_vector(y, table)
        if self.classes is None:
            levels = self.learn_levels(column)
            is_text = column.dtype == object and not cells.is_numeric(column)
            self.classes = np.array(levels, dtype=object if is_text else None)
        return cells.level_codes(column, self.classes.tolist()).astype(float)

    @abstractmethod
    def learn_levels(self, column: pd.Series) -> list[Any]:
        """The labels of the training outcomes, checked and sorted."""

    def decide(self, prediction: Array) -> Array:
        return self.classes[prediction.argmax(axis=1)]

    def score(
        self, y: Any, table: Table, strata: Array | None, prediction: Array, weights: Array
    ) -> float:
        labels = read_vector(y, table).tolist(), self.decide(prediction).tolist()
        return accuracy_score(*labels, sample_weight=weights)


def in_sorted_order(levels: list[Any]) -> list[Any]:
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


class ManyClasses(Classifier):
    multi_class = True

    def learn_levels(self, column: pd.Series) -> list[Any]:
        return in_sorted_order(many_levels(column))

    def class_weights(self, y: Array, weights: Array, prior: Prior) -> Array:
        """The total weight of each class, once it is clear that the model can be fitted."""
        totals = np.bincount(y.astype(int), weights, len(self.classes))
        if np.count_nonzero(totals) < 2:
            raise ValueError(f"y has only one class; family={self.name!r} needs two or more.")
        if not (totals.all() or prior.fixed_precision):
            raise ValueError(
                f"Every row of class {listing(self.classes[totals == 0])} has a weight of zero, so "
                "a flat prior gives no posterior. Drop those rows, or use prior='default'."
            )
        return totals

    def differences(
        self, eta: Array, variance: Array | None, parameters: Parameters
    ) -> dict[str, Array]:
        """In the chance of each class."""
        found = {}
        for position, label in enumerate(self.classes):
            y = self.encode(np.full(2, position))
            if variance is None:
                first, second = self.log_density(y, eta, parameters).T
            else:
                first, second = self.marginal_log_density(y, eta, variance, parameters).T
            found[f"difference[{label}]"] = np.exp(first) - np.exp(second)
        return found


def many_levels(column: pd.Series) -> list[Any]:
    """The labels of an outcome with any number of classes: in its own order, or else sorted."""
    if cells.is_numeric(column):
        cells.as_finite_numbers(column)
    levels = cells.learn_levels(column)
    if fractional := [level for level in levels if isinstance(level, float) and level % 1]:
        raise ValueError(
            f"Unknown label type: continuous. y has fractions, such as {listing(fractional, 3)}. "
            "Code its classes as whole numbers, or choose a family for measurements."
        )
    if len(levels) > MAX_CATEGORIES:
        raise ValueError(
            f"y has {len(levels):,} classes; the limit is {MAX_CATEGORIES}. Merge some, or choose "
            "a family for measurements or counts."
        )
    return levels
