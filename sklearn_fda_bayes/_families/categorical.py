"""Unordered classes, with a softmax."""

from typing import Any

import numpy as np
from scipy import linalg, special
from scipy.stats import qmc

from .._common import Array
from .._priors import Prior
from .._saving import saved
from .base import Parameters
from .classifier import ManyClasses

_NODES = 64  # for the integral over a new group's effects, with as many mirror images


def _normal_points(count: int, n_classes: int) -> Array:
    """Evenly spread standard normals, shaped (classes, count). They are the same at every call."""
    return special.ndtri(qmc.Halton(n_classes, rng=0).random(count)).T


@saved
class Categorical(ManyClasses):
    """The chance of a class is proportional to exp(η), and η is shaped (classes, draws, rows).

    The classes' η add up to zero, so the model has one linear predictor fewer than classes. These
    share their prior, and `contrasts` takes them to the classes.
    """

    name = "categorical"
    ratio_name = "centred odds ratio"  # the odds are against the geometric mean of all classes

    def encode(self, y: Array) -> Array:
        return y.astype(int)

    def learn(self, y: Array, weights: Array, offset: Array, prior: Prior) -> None:
        self.class_weights(y, weights, prior)
        if offset.any():
            raise ValueError(
                "family='categorical' takes no offset, since one that is added to every class "
                "changes nothing. Leave out offset=, and the column becomes a covariate."
            )

    @property
    def n_predictors(self) -> int:
        return max(len(self.classes) - 1, 1)  # `learn` refuses a single class

    @property
    def contrasts(self) -> Array:
        """Shaped (classes, predictors), with orthogonal columns of one length that sum to zero.

        Any two rows are one apart. So the log odds between any two classes have the prior of a
        single linear predictor, whatever the order of the labels.
        """
        return linalg.helmert(len(self.classes)).T / np.sqrt(2)

    def effect_names(self, name: str) -> list[str]:
        return [f"{name}[{label}]" for label in self.classes]

    def indicators(self, y: Array) -> Array:
        """Shaped (classes, rows)."""
        return np.eye(len(self.classes))[:, y]

    def log_density(self, y: Array, eta: Array, parameters: Parameters) -> Array:
        eta = eta - eta.max(axis=0)
        return np.take_along_axis(eta, y[None, None], axis=0)[0] - np.log(np.exp(eta).sum(axis=0))

    def derivatives(self, y: Array, eta: Array, parameters: Parameters) -> tuple[Array, Array]:
        """In each class's η, with those of the others held."""
        chances = special.softmax(eta, axis=0)
        return self.indicators(y)[:, None] - chances, chances * (1 - chances)

    def marginal_log_density(
        self, y: Array, eta: Array, variance: Array, parameters: Parameters
    ) -> Array:
        """Each class has an independent normal term. The nodes are centred near their mode."""
        spread, mode = np.sqrt(variance), np.zeros_like(eta)
        for _ in range(10):
            slope = self.derivatives(y, eta + spread * mode, parameters)[0]
            mode += (spread * slope - mode) / (1 + variance / 2)  # the most that it can bend
        total, points = np.full(eta.shape[1:], -np.inf), _normal_points(_NODES, len(eta)).T
        for point in np.vstack([points, -points])[..., None, None]:
            density = self.log_density(y, eta + spread * (mode + point), parameters)
            total = np.logaddexp(total, density - (mode * (point + mode / 2)).sum(axis=0))
        return total - np.log(2 * _NODES)

    def draw(
        self, eta: Array, parameters: Parameters, rng: np.random.Generator, strata: Array | None
    ) -> Array:
        return rng.gumbel(eta).argmax(axis=0)

    def quantiles(self, outcomes: Array, levels: list[float]) -> Array:
        raise ValueError("Classes with no order have no interval. Use predict_proba.")

    def average_prediction(
        self, eta: Array, variance: Array | None, parameters: Parameters
    ) -> Array:
        """Each draw takes one value of the normal terms and its mirror image, for every row."""
        if variance is None:
            return special.softmax(eta, axis=0).mean(axis=1).T
        noise = np.sqrt(variance) * _normal_points(eta.shape[1], len(eta))[..., None]
        return self.average_prediction(np.hstack([eta + noise, eta - noise]), None, parameters)

    def stan_data(self, y: Array, weights: Array, prior: Prior) -> dict[str, Any]:
        return {
            "N": len(y),
            "K": len(self.classes),
            "in_class": self.indicators(y).T,
            "w": weights,
            "contrast": self.contrasts.T,
        }
