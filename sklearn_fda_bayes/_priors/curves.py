"""The prior of a β(t) or a smooth, where the outcome is a scalar or a survival time.

Xr stands for the features of a spline's penalised functions, and Xf for those of its line and its
constant, which the roughness penalty leaves free.
"""

import numpy as np

from .._common import Array
from .._splines.penalised import Spline
from .blocks import Block, TermPrior
from .scales import Scales

# Xr or Xf may hold nothing but error, from rounding or from estimated components, if it has less
# than this share of the curves' variance.
_LEAST_SHARE = 1e-3


def _flat_block(spline: Spline, variances: Array) -> Array | None:
    """A mask of Xr's or Xf's functions, if the curves barely vary along them; else None."""
    functions = spline() / np.sqrt(spline.mean_squares())
    # The two are orthogonal, but under a quadrature rule each takes up a little of the other.
    overlap = (functions.T * spline.grid.weights) @ functions / spline.grid.weights.sum()
    in_xr = np.arange(spline.size) < spline.rank
    block = min(in_xr, ~in_xr, key=lambda block: variances[block].sum())
    leaked = (overlap[np.ix_(block, ~block)] ** 2 @ variances[~block]).sum()
    return block if variances[block].sum() < _LEAST_SHARE * variances.sum() + 3 * leaked else None


def default_curve_prior(spline: Spline, squares: Array, width: float, scales: Scales) -> TermPrior:
    """Xr adds a variance of τ² to the linear predictor, and Xf one of null_τ².

    `squares` is the variance of each feature. Within Xr, the variance of a function's coefficient
    falls with its frequency to the power −2ν, where ν is the order of smoothness.
    """
    sizes = spline.mean_squares()
    variances = squares / sizes  # along each function, once that has a mean square of one
    in_xr = np.arange(spline.size) < spline.rank
    tau = null_tau = scales.add(width)
    if (flat := _flat_block(spline, variances)) is None:
        null_tau = scales.add(width)
    elif spline.rank:
        # Standardising that block would scale error up into signal, and the data could not learn
        # its scale. It takes the other block's scale, as if the curves varied as much in both.
        variances[flat.argmax()] += variances.sum()
    totals = np.where(in_xr, variances[in_xr].sum(), variances[~in_xr].sum())
    block = Block(spline.size, {tau: 1.0 * in_xr}, dense=True)
    block.penalty[null_tau] = block.penalty.get(null_tau, 0.0) + ~in_xr
    order = scales.add_order()
    block.log_frequency[order] = np.log(np.where(in_xr, spline.frequencies(), 1))
    block.variance_share[order] = in_xr * variances / totals
    named = {"tau": tau, "null_tau": null_tau, "smoothness": order}
    return TermPrior((sizes * totals) ** -0.5, block, named)


def roughness_prior(
    spline: Spline, squares: Array, width: float, line_scale: float, unit: float, scales: Scales
) -> TermPrior:
    """mgcv's model: Xr has the penalty ∫f''², and adds a variance of τ². Xf is like the scalars.

    The paper's inverse-gamma prior is on σ_b², the variance under mgcv's scaling of the penalty.
    The `unit` of the scale converts τ to σ_b.
    """
    scaling = line_scale * np.where(squares > 0, squares, 1) ** -0.5
    scaling[: spline.rank] = (squares[: spline.rank].sum() or 1) ** -0.5
    tau = scales.add(width, unit=unit * scaling[0] / spline.mgcv_scale())
    return TermPrior(scaling, Block(spline.rank, {tau: 1.0}), {"tau": tau})
