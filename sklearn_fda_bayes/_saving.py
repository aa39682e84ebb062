"""The saved-model format: fitted state as builtins and arrays, under a version number.

A pickle names no private module, so code can move freely. The class names and attribute names
of everything marked `@saved` are the format: changing one needs a new version and a migration.
"""

from typing import Any, TypeVar

from sklearn.base import BaseEstimator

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

_T = TypeVar("_T", bound=type)
_CLASSES: dict[str, type] = {}


def saved(cls: _T) -> _T:
    """Allow instances of a class in fitted state."""
    _CLASSES[cls.__name__] = cls
    return cls


def _flatten(value: Any) -> Any:
    if _CLASSES.get(type(value).__name__) is type(value):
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
        part: Any = object.__new__(_CLASSES[renamed.get(name, name)])
        vars(part).update(_restore_attributes(value["fields"], renamed))
        return part
    return {key: _restore(item, renamed) for key, item in value.items()}


def _restore_attributes(stored: dict[str, Any], renamed: dict[str, str]) -> dict[str, Any]:
    return {renamed.get(name, name): _restore(value, renamed) for name, value in stored.items()}


class SavedEstimator(BaseEstimator):
    """An estimator that pickles in the versioned format, without its cache."""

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
