"""How far a curve lies from the training curves."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from .._common import Array, listing, warn
from .._models.terms.formula import Formula
from .._models.terms.subjects import Subjects
from .._saving import saved

_USUAL = 0.9  # the share of new curves, from the same source, whose distance is below one
_FAR = 2.0
_CURVES_PER_DIRECTION = 5  # with fewer, the variance along a direction is too uncertain to use
_LEAST_SHARE = 1e-9  # of the leading variance, below which a direction holds only rounding error


@saved
@dataclass
class CurveCloud:
    """A curve's distance is the largest of several, which `learn_cloud` describes.

    Each is a weighted length of its scores on the `axes`, with a column of `weights`.
    """

    centre: Array
    axes: Array
    weights: Array
    limit: float  # beyond which a curve is far outside

    def distances(self, coordinates: Array) -> Array:
        scores = (coordinates - self.centre) @ self.axes
        return np.sqrt((scores**2 @ self.weights).max(axis=1))

    def warn_of_outliers(self, coordinates: Array, name: str, row_labels: pd.Index) -> None:
        distances = self.distances(coordinates)
        if (far := distances > self.limit).any():
            warn(
                f"Curve {name!r} is far outside the training curves in rows "
                f"{listing(row_labels[far])}: curve_distance is up to {distances.max():.3g}, where "
                "most curves are below 1. Predictions and intervals there are extrapolations, and "
                "may be badly wrong. Check those curves, or train on more like them."
            )


def curve_coordinates(formula: Formula, subjects: Subjects) -> list[Array]:
    """Each curve on orthonormal splines. A latent curve is at its mean given its points."""
    found = []
    for position, spline in enumerate(formula.splines):
        integrals = subjects.features[:, formula.columns[position]]
        if formula.curve_models:
            model, projections = formula.curve_models[position], subjects.projections[position]
            scores = projections.means(model.components.eigenvalues, model.noise_variance)
            integrals = integrals + scores @ (model.components().T @ spline.integrator())
        found.append(integrals / np.sqrt(spline.mean_squares()))
    return found


def _usual(values: Array) -> Array:
    usual = np.quantile(values, _USUAL, axis=0, method="lower")
    return np.where(usual > 0, usual, 1)


def learn_cloud(coordinates: Array) -> CurveCloud:
    """Mahalanobis distances, with a ridge at each of the leading principal components' variances.

    A large ridge gives the plain distance from the mean, which shows a shifted curve. A small one
    shows a new shape. Each is scaled by the training curves' distances from one another.
    """
    n, centre = len(coordinates), coordinates.mean(axis=0)
    centred = coordinates - centre
    squares, axes = (part[..., ::-1] for part in linalg.eigh(centred.T @ centred))
    squares = np.maximum(squares, _LEAST_SHARE * squares[0] or 1)
    weights = 1 / (squares[:, None] + squares[: 1 + n // _CURVES_PER_DIRECTION])
    leverage = (centred @ axes) ** 2 @ weights
    # Each curve's squared distance had it been left out, by the Sherman-Morrison formula.
    inflation = n / max(n - 1, 1)
    left_out = inflation**2 * leverage / np.maximum(1 - inflation * leverage, 1e-12)
    units = _usual(left_out) * _usual((left_out / _usual(left_out)).max(axis=1))
    # No training curve lies outside the training curves.
    limit = max(_FAR, 1.001 * np.sqrt((leverage / units).max()))
    return CurveCloud(centre, axes, weights / units, float(limit))


def learn_clouds(formula: Formula, subjects: Subjects) -> list[CurveCloud]:
    return [learn_cloud(own) for own in curve_coordinates(formula, subjects)]
