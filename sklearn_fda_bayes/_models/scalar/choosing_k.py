"""The k that "auto" stands for, and the check on a k that the user chose."""

import numpy as np
from scipy import linalg, special

from ..._common import Array, warn
from ..._data.layout import CurveOptions, Layout
from ..._priors import Prior
from ..._splines.bases import make_basis
from ..._splines.penalised import reparametrise
from ..samplers.regression import Regression
from ..terms.rows import Rows

_LEAST_K = 10
_FULL_K = 40
# A fit's time grows as the cube of the number of coefficients, so many curves share this many.
_SHARED_K = 120
_FALSE_ALARMS = 1e-3  # the share of fits with enough k that are warned all the same


def automatic_k(layout: Layout, prior: Prior) -> int:
    share = _SHARED_K // max(len(layout.curves), 1)
    return prior.automatic_k(int(np.clip(share, _LEAST_K, _FULL_K)))


def _orthonormal(columns: Array, least: float) -> Array:
    """A basis of the directions in which the columns are longer than `least`, longest first."""
    basis, lengths, _ = linalg.svd(columns, full_matrices=False)
    return basis[:, lengths > least]


def _explains_residuals(model: Regression, finer: Array) -> bool:
    """Whether these features explain what the model's mode leaves, in any linear predictor."""
    theta, log_scale = model.mode.quadratic.point[None], model.mode.log_scale[None]
    derivatives = model.family.derivatives(
        model.y, model.eta(theta), model.parameters(theta, log_scale)
    )
    slopes, curvatures = (model.weights * values.reshape(-1, len(finer)) for values in derivatives)
    p_values = [_f_test(model, finer, *pair) for pair in zip(slopes, curvatures, strict=True)]
    return min(p_values) * len(p_values) < _FALSE_ALARMS


def _f_test(model: Regression, finer: Array, slope: Array, curvature: Array) -> float:
    """The p-value, from each row's derivatives of the log-likelihood."""
    # Rows that the model is almost sure of have residuals too skewed for the test, so each row's
    # variance is taken as at least a tenth of the average.
    root = np.sqrt(
        np.maximum(curvature, 0.1 * model.weights * np.average(curvature / model.weights))
    )
    known = root[:, None] * np.column_stack([model.X, np.ones(len(root))])
    known = _orthonormal(known / np.maximum(np.linalg.norm(known, axis=0), 1e-300), 1e-8)
    finer = root[:, None] * (finer - finer.mean(axis=0))
    extra = _orthonormal(finer - known @ (known.T @ finer), 1e-8 * np.linalg.norm(finer))
    free = len(root) - known.shape[1]
    extra = extra[:, : max(free, 0) // 2]
    if not extra.size:
        return 1.0
    residuals, tested = slope / root, extra.shape[1]
    residuals -= known @ (known.T @ residuals)
    explained = residuals @ extra
    left = np.average((residuals - extra @ explained) ** 2, weights=root**2)
    # A family with no dispersion, such as the Poisson, fixes the residuals' variance at one, so
    # no less is allowed. With a dispersion, the variance is estimated from the residuals alone.
    least = 1e-12 if model.family.information_power else 1.0
    ratio = np.mean(explained**2) / max(left * len(root) / (free - tested), least)
    return float(special.fdtrc(tested, free - tested, ratio))


def warn_if_k_is_too_small(
    model: Regression, rows: Rows, used: Array, options: CurveOptions
) -> None:
    """`used` picks the model's rows out of `rows`."""
    layout = rows.layout
    for position, (curve, spline) in enumerate(zip(layout.curves, rows.splines, strict=True)):
        own = options.for_curve(curve.name, layout.curve_names)
        if own.k == "auto":
            continue
        basis = make_basis(curve.name, own.basis, "auto", curve.grid, _FULL_K)
        if basis.k <= spline.basis.k:
            continue
        finer = reparametrise(basis, curve.grid)
        features = rows.integrals(position, finer)[used] / np.sqrt(finer.mean_squares())
        if _explains_residuals(model, features):
            warn(
                f"k={spline.basis.k} is too small for {curve.name!r}: finer detail of the curve "
                "explains what the fit leaves of y, so its coefficient function is biased and the "
                f"bands are too narrow. Use k={basis.k}."
            )
