"""Summing a large cohort's log-likelihood once, so that a gradient need not visit every row.

With many rows, each one's linear predictor barely moves over the posterior. Its log density is then
a quartic in the coefficients, to within a tolerance, and any number of quartics add up to one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from .._common import Array, chunks
from .regression import Regression

# The mean error allowed in the total log density. No posterior probability moves by more than half.
TOLERANCE = 1e-3
_MANY_ROWS = 10_000  # fewer take a few seconds anyway
_CHECKED_DRAWS = 100
_REACH = 1.5  # in s.d.; a normal's fifth power has its mean size about here
_STEP = 0.01  # for differencing the curvature
_EXPONENTIAL = 15  # its cost, in multiplications

NO_POLYNOMIAL = {"n_pairs": 0, "pair": [[], []], "origin": [], "linear": [], "higher": []}


@dataclass
class Polynomial:
    """The log-likelihood of `rows`, up to a constant, as in stan_models/functions/polynomial.stan.

    Its coefficients are Stan's, so the model's are `rotation` times them.
    """

    model: Regression
    rotation: Array
    rows: Array
    linear: Array
    higher: Array

    def stan_data(self) -> dict[str, Any]:
        return {
            "n_pairs": len(self.higher),
            "pair": np.add(np.triu_indices(len(self.linear)), 1),
            "origin": self.model.mode.quadratic.point @ self.rotation,
            "linear": self.linear,
            "higher": self.higher,
        }

    def __call__(self, theta: Array) -> Array:
        step = (theta - self.model.mode.quadratic.point) @ self.rotation
        first, second = np.triu_indices(len(self.linear))
        pairs = step[:, first] * step[:, second]
        factors = np.column_stack([pairs, step, np.ones(len(step))])
        return step @ self.linear + (pairs * (factors @ self.higher.T)).sum(axis=1)

    def holds_at(self, theta: Array) -> bool:
        """Whether, over these draws, it is within the tolerance of the rows themselves."""
        theta = theta[:: max(1, len(theta) // _CHECKED_DRAWS)]
        errors = self(theta) - [
            _log_densities(self.model, self.model.eta(draw[None]))[self.rows].sum()
            for draw in theta
        ]
        return bool(np.abs(errors - errors.mean()).mean() <= TOLERANCE)


def _log_densities(model: Regression, eta: Array) -> Array:
    return model.weights * model.family.log_density(model.y, eta, {})[0]


def _taylor_coefficients(model: Regression, eta: Array) -> Array:
    """Of the first to fourth powers of a change in η, for each row."""
    nearby = np.vstack([eta - _STEP, eta, eta + _STEP])
    slope, curvatures = model.family.derivatives(model.y, nearby, {})
    below, at, above = curvatures
    third, fourth = (above - below) / (2 * _STEP), (above - 2 * at + below) / _STEP**2
    return model.weights * np.array([slope[1], -at / 2, -third / 6, -fourth / 24])


def _steady_rows(model: Regression, eta: Array, taylor: Array) -> Array:
    """As many rows as the tolerance allows, supposing that their errors never cancel.

    Those of high leverage, such as a rare category's, are left out. So is at least one.
    """
    mode = model.mode
    # The posterior is widest where the scales are large.
    precision = model.coefficients.precision(mode.log_scale + 2 * mode.spread)
    covariance = linalg.pinvh(mode.quadratic.curvature + np.diag(precision))
    reach = _REACH * np.sqrt(np.abs(np.einsum("ij,ij->i", model.X @ covariance, model.X)))
    errors = np.zeros(len(reach))
    with np.errstate(over="ignore", invalid="ignore"):
        for step in (reach, -reach):
            change = _log_densities(model, eta + step) - _log_densities(model, eta)
            expected = (taylor * step ** np.arange(1, 5)[:, None]).sum(axis=0)
            errors = np.maximum(errors, np.abs(change - expected))
    order = np.argsort(errors, kind="stable")[:-1]
    return np.sort(order[np.cumsum(errors[order]) <= TOLERANCE])


def summed_rows(model: Regression, rotation: Array) -> Polynomial | None:
    """The polynomial of an ungrouped Bernoulli or Poisson model, if it halves a gradient's cost."""
    n_rows, size = model.X.shape
    n_pairs = size * (size + 1) // 2
    fewest = n_rows / 2 + n_pairs * (n_pairs + size) / (size + _EXPONENTIAL)
    suited = model.family.name in ("bernoulli", "poisson") and not model.n_groups
    if not suited or n_rows < max(fewest, _MANY_ROWS):
        return None
    eta = model.eta(model.mode.quadratic.point[None])
    taylor = _taylor_coefficients(model, eta)
    rows = _steady_rows(model, eta, taylor)
    if len(rows) < fewest:
        return None
    first, second = np.triu_indices(size)
    linear, higher = np.zeros(size), np.zeros((n_pairs, n_pairs + size + 1))
    for part in chunks(len(rows), 3 * n_pairs):
        X, (slope, square, cube, fourth) = model.X[rows[part]] @ rotation, taylor[:, rows[part]]
        pairs = X[:, first] * X[:, second] * np.where(first == second, 1, 2)
        linear += slope @ X
        higher += pairs.T @ np.column_stack([fourth[:, None] * pairs, cube[:, None] * X, square])
    return Polynomial(model, rotation, rows, linear, higher)
