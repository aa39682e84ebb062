"""The posterior as ArviZ holds it. This is the one module that knows ArviZ's versions apart."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._common import Array, warn
from .._draws import Variable, thinned
from .posterior import Posterior

MAX_LOG_LIKELIHOOD_VALUES = 50_000_000
_MAX_FUNCTION_VALUES = 25_000_000


def _function_variables(posterior: Posterior) -> dict[str, Variable]:
    most = _MAX_FUNCTION_VALUES // (posterior.stats["lp"].size * max(1, len(posterior.functions)))
    variables = {}
    for variable, (names, dimensions) in posterior.exported.items():
        functions = [posterior.functions[name] for name in np.atleast_1d(names)]
        axes = [thinned(points, max(most, 20)) for points in functions[0].axes()]
        if isinstance(names, str):
            draws, labels = functions[0](axes), list(axes)
        else:
            draws = np.stack([function(axes) for function in functions], axis=1)
            labels = [np.array(names), *axes]
        variables[variable] = Variable(draws, dict(zip(dimensions, labels, strict=True)))
    return variables


def _coordinate(labels: Any) -> Array:
    values = np.asarray(labels)
    return values.astype(str) if values.dtype == object else values


def to_arviz(
    posterior: Posterior,
    observed: dict[str, Array],
    log_likelihood: Callable[[], Array],
    replicates: Array | None = None,
) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        import arviz

    shape = posterior.stats["lp"].shape
    n_rows = len(next(iter(observed.values())))
    variables = {}
    for name, variable in (_function_variables(posterior) | posterior.variables).items():
        # Names come from the user's labels, and xarray would read a slash in one as a path.
        axes = {axis.replace("/", "_"): labels for axis, labels in variable.axes.items()}
        variables[name.replace("/", "_")] = Variable(variable.draws, axes)
    groups = {
        "posterior": {
            name: v.draws.reshape(shape + v.draws.shape[1:]) for name, v in variables.items()
        },
        "sample_stats": posterior.stats,
        "observed_data": observed,
    }
    if replicates is not None:
        groups["posterior_predictive"] = {"y": replicates.reshape(shape + replicates.shape[1:])}
    if n_rows * posterior.stats["lp"].size <= MAX_LOG_LIKELIHOOD_VALUES:
        groups["log_likelihood"] = {"y": log_likelihood().reshape(*shape, n_rows)}
    else:
        warn(
            f"posterior_ leaves out the log_likelihood group, which would pass "
            f"{MAX_LOG_LIKELIHOOD_VALUES:,} values. Call log_likelihood(X, y) on a few thousand "
            "rows at a time; the manual's page on large data shows how to get LOO that way."
        )
    dims = {name: list(variable.axes) for name, variable in variables.items() if variable.axes}
    coords = {
        name: _coordinate(labels) for v in variables.values() for name, labels in v.axes.items()
    }
    rows = {name: ["row", "point"][: values.ndim] for name, values in observed.items()}

    def dataset(group: str, values: dict[str, Array]) -> Any:
        per_draw = group != "observed_data"
        named = {"posterior": dims, "sample_stats": {}, "log_likelihood": {"y": ["row"]}}.get(
            group, rows
        )
        sample_dims = ["chain", "draw"] if per_draw else []
        keyword = "default_dims" if arviz.__version__.startswith("0.") else "sample_dims"
        return arviz.dict_to_dataset(values, coords=coords, dims=named, **{keyword: sample_dims})

    datasets = {group: dataset(group, values) for group, values in groups.items()}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    import xarray

    return xarray.DataTree.from_dict(datasets)
