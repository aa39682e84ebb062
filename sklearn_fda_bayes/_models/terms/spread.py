"""How much features vary, and whether they vary enough to be told apart."""

import numpy as np
from scipy import linalg

from ..._common import Array, listing
from ..._priors import Prior


def mean_squares(features: Array, weights: Array | None = None) -> Array:
    """The variance of each column, and zero where it is only rounding."""
    weights = np.ones(len(features)) if weights is None else weights
    mean = np.average(features, axis=0, weights=weights)
    variance = np.average((features - mean) ** 2, axis=0, weights=weights)
    return np.where(variance > 1e-24 * mean**2, variance, 0)


def to_unit_variance(squares: Array) -> Array:
    return np.where(squares > 0, squares, 1) ** -0.5


def check_varies(squares: Array, name: str) -> None:
    if not squares.any():
        raise ValueError(f"Curve {name!r} is the same in every row, so it can explain nothing.")


def check_collinearity(features: Array, squares: Array, names: list[str], prior: Prior) -> None:
    """Name the covariates whose effects the data cannot tell apart."""
    if not names:
        return
    standard = (features - features.mean(axis=0)) * (squares > 0) * to_unit_variance(squares)
    values, vectors = linalg.eigh(standard.T @ standard / len(standard))
    involved = (vectors[:, values < 1e-10] ** 2).sum(axis=1) > 1e-8
    if involved.any():
        culprits = listing(dict.fromkeys(np.array(names)[involved]), 12)
        prior.report_collinearity(
            f"Covariates {culprits} are constant or collinear, so the data cannot separate their "
            "effects."
        )
