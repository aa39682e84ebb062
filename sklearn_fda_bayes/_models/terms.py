"""A regression's log-likelihood as many terms, each moved by one or two linear forms."""

from typing import Any

import numpy as np
from scipy import linalg

from .._common import Array
from .regression import Regression
from .stacks import without_rows


class Terms:
    """Term i is f(u)[i] + v[i] · g(u)[i], where u = along @ step and v = across @ step.

    `step` is the distance from the mode in regression.stan's coordinates. Here there is a term for
    each row, and u is the change in its linear predictor.
    """

    def __init__(self, model: Regression, rotation: Array) -> None:
        self.model, self.mode = model, model.mode.quadratic.point[None]
        self.rotation = rotation[: model.n_linear, : model.n_linear]
        self.eta = model.eta(self.mode)[0]
        self.parameters = model.parameters(self.mode, model.mode.log_scale[None])
        self.along = model.X @ self.rotation
        self.across = np.zeros_like(self.along)
        self.movable = np.arange(len(self.eta)) > 0  # Stan needs a row

    def position(self, theta: Array) -> Array:
        return theta @ self.rotation

    def step(self, theta: Array) -> Array:
        return self.position(theta) - self.position(self.mode)

    def f(self, u: Array) -> Array:
        model = self.model
        density = model.family.log_density(model.y, (self.eta + u)[None], self.parameters)
        return model.weights * density[0]

    def g(self, u: Array) -> Array:
        return np.zeros_like(u)

    def __call__(self, step: Array) -> Array:
        u = self.along @ step
        return self.f(u) + self.across @ step * self.g(u)

    def removed_from(self, data: dict[str, Any], terms: Array) -> dict[str, Any]:
        return without_rows(data, terms)


class SurvivalTerms(Terms):
    """A term for each row, and then one for the log hazard at each distinct event time.

    The step ends with the baseline's weights. A row's v is the change in its cumulative baseline
    hazard, and a time's u is the relative change in the hazard.
    """

    def __init__(self, model: Regression, rotation: Array) -> None:
        super().__init__(model, rotation)
        hazard, self.events = model.y.tied_events(model.weights)
        relative = hazard / (hazard @ self.parameters["baseline"].T)
        self.n_rows, n_times = len(self.eta), len(hazard)
        self.along = linalg.block_diag(self.along, relative)
        self.across = np.pad(model.y.exposure, ((0, n_times), (model.n_linear, 0)))
        self.movable = np.append(self.movable & ~model.y.interval, np.ones(n_times, dtype=bool))

    def position(self, theta: Array) -> Array:
        baseline = self.model.family.parameters(np.empty(0), self.model.own(theta))["baseline"]
        return np.hstack([super().position(theta[:, : self.model.n_linear]), baseline])

    def f(self, u: Array) -> Array:
        return np.append(super().f(u[: self.n_rows]), self.events * np.log1p(u[self.n_rows :]))

    def g(self, u: Array) -> Array:
        risk = self.model.weights * np.exp(self.eta + u[: self.n_rows])
        return np.append(-risk, np.zeros_like(self.events))

    def removed_from(self, data: dict[str, Any], terms: Array) -> dict[str, Any]:
        rows, times = terms[terms < self.n_rows], terms[terms >= self.n_rows] - self.n_rows
        return without_rows(data, rows) | {
            "exposure": np.delete(data["exposure"], rows, axis=0),
            "interval_row": data["interval_row"] - np.searchsorted(rows + 1, data["interval_row"]),
            "n_times": data["n_times"] - len(times),
            "hazard": np.delete(data["hazard"], times, axis=0),
            "hazard_weight": np.delete(data["hazard_weight"], times),
        }


TERMS = {"bernoulli": Terms, "poisson": Terms, "cox": SurvivalTerms}
