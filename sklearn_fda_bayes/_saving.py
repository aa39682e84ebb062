"""The saved-model format: fitted state as builtins and arrays, under a version number.

A pickle names no private module, so code can move freely. The class names and attribute names
of everything marked `@saved` are the format: changing one needs a new version and a migration.
"""

from typing import Any, SupportsIndex, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ._common import listing

# Fields that an older format lacks take the defaults of their class. _estimators/migrations.py
# makes the other changes.
FORMAT_VERSION = 4
_RENAMED_IN_FORMAT_4 = {
    "Smooth": "Spline",
    "smooth": "spline",
    "smooths": "splines",
    "_smooths": "_splines",
    "mean_smooth": "mean_spline",
}

_MOST_SHOWN = 10

_T = TypeVar("_T", bound=type)
_CLASSES: dict[str, type] = {}


def saved(cls: _T) -> _T:
    """Allow instances of a class in fitted state."""
    _CLASSES[cls.__name__] = cls
    return cls


def _is_saved(value: Any) -> bool:
    return _CLASSES.get(type(value).__name__) is type(value)


def _flatten(value: Any) -> Any:
    if _is_saved(value):
        return {"__part__": type(value).__name__, "fields": _flatten(vars(value))}
    if isinstance(value, dict):
        return {key: _flatten(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_flatten(item) for item in value]
    return value


def _restore(value: Any, renamed: dict[str, str]) -> Any:
    if isinstance(value, list):
        return [_restore(item, renamed) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {"__part__", "fields"}:
        name: str = value["__part__"]
        part = blank(renamed.get(name, name))
        vars(part).update(_restore_attributes(value["fields"], renamed))
        return part
    return {key: _restore(item, renamed) for key, item in value.items()}


def _restore_attributes(stored: dict[str, Any], renamed: dict[str, str]) -> dict[str, Any]:
    return {renamed.get(name, name): _restore(value, renamed) for name, value in stored.items()}


def blank(name: str) -> Any:
    """An empty instance of a saved class, which a pickle then fills."""
    return object.__new__(_CLASSES[name])


# Pickles call it as sklearn_fda_bayes._blank, so that name must never change.
blank.__module__, blank.__qualname__ = "sklearn_fda_bayes", "_blank"


class PicklesByName:
    """A saved class of this kind is pickled by its name, and not by the module that it is in."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if not _is_saved(self):  # a user's subclass
            return super().__reduce_ex__(protocol)
        return blank, (type(self).__name__,), self.__getstate__()


class _Verbatim(str):
    __repr__ = str.__str__


def _abridged(value: Any) -> Any:
    """A parameter for showing: a grid, or a list of columns, can have thousands of entries."""
    if isinstance(value, dict):
        return {key: _abridged(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray | pd.Index | pd.Series):
        items = np.asarray(value, dtype=object).ravel()
        if len(items) > _MOST_SHOWN:
            return _Verbatim(f"[{listing(items[:2])}, ..., {listing(items[-1:])}]")
    return value


class SavedEstimator(PicklesByName, BaseEstimator):
    """An estimator that pickles in the versioned format, without its cache."""

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        parameters = self.get_params(deep=False)
        shown = type(self)(**{name: _abridged(value) for name, value in parameters.items()})
        return BaseEstimator.__repr__(shown, N_CHAR_MAX)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_cache"}
        return {"format_version": FORMAT_VERSION, "state": _flatten(state)}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if stored["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"This model was saved in format {stored['format_version']}, and this release of "
                f"sklearn_fda_bayes reads formats up to {FORMAT_VERSION}. Upgrade the library."
            )
        renamed = _RENAMED_IN_FORMAT_4 if stored["format_version"] < 4 else {}
        self.__dict__ = _restore_attributes(stored["state"], renamed)

    def _set_fitted(self, **state: Any) -> None:
        """Swap in a finished fit in one step, so that a failure leaves nothing half-fitted."""
        kept = {
            name: value
            for name, value in vars(self).items()
            if name not in ("_cache", "feature_names_in_")
        }
        self.__dict__ = kept | state
