"""The warnings that a scalar model can give before it is sampled."""

from ..._common import Array, warn
from ..._data.layout import CurveOptions
from ..samplers.regression import Regression
from ..terms.rows import Rows
from .choosing_k import warn_if_k_is_too_small

_SLOW_COEFFICIENTS = 600


def check_before_sampling(
    model: Regression, rows: Rows, used: Array, options: CurveOptions
) -> None:
    """`used` picks the model's rows out of `rows`."""
    _warn_if_slow(model)  # first, since the others wait for the mode
    warn_if_k_is_too_small(model, rows, used, options)
    eta = model.eta(model.mode.quadratic.point[None])[0]
    model.family.warn_of_misfit(model.y, model.weights, eta)


def _warn_if_slow(model: Regression) -> None:
    n_splines = sum(block.width for block in model.blocks if block.dense)
    if n_splines > _SLOW_COEFFICIENTS:
        warn(
            f"The model has {n_splines:,} spline coefficients. Time grows as the cube of that "
            "number, so this fit may take hours. Lower k, or use fewer curves."
        )
