"""Summing a large cohort's log-likelihood once, so that a gradient need not visit every row.

With many rows, each term barely moves over the posterior. It is then a quartic in the coefficients,
to within a tolerance, and any number of quartics add up to one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyfit, polyval
from scipy import linalg

from .._common import Array, chunks
from .regression import Regression
from .terms import TERMS, Terms

# The mean error allowed in the total log density, and so about the most a probability can move.
TOLERANCE = 1e-3
_MANY_ROWS = 10_000  # fewer take a few seconds anyway
_PILOT_DRAWS = 64
_CHECKED_DRAWS = 100
_MARGIN = 4  # on the pilot draws, so that the check on the real ones seldom fails
_NODES = 0.01 * np.arange(-2, 3)  # where each quartic meets its term
_EXPONENTIAL = 15  # its cost, in multiplications

NO_POLYNOMIAL = {"n_pairs": 0, "pair": [[], []], "origin": [], "linear": [], "higher": []}


@dataclass
class Polynomial:
    """The change in the `chosen` terms' sum from the mode, as in functions/polynomial.stan."""

    terms: Terms
    chosen: Array
    linear: Array
    higher: Array

    def substituted_in(self, data: dict[str, Any]) -> dict[str, Any]:
        return self.terms.removed_from(data, self.chosen) | {
            "n_pairs": len(self.higher),
            "pair": np.add(np.triu_indices(len(self.linear)), 1),
            "origin": self.terms.position(self.terms.mode)[0],
            "linear": self.linear,
            "higher": self.higher,
        }

    def __call__(self, steps: Array) -> Array:
        first, second = np.triu_indices(len(self.linear))
        pairs = steps[:, first] * steps[:, second]
        factors = np.column_stack([pairs, steps, np.ones(len(steps))])
        return steps @ self.linear + (pairs * (factors @ self.higher.T)).sum(axis=1)

    def holds_at(self, theta: Array) -> bool:
        """Whether, over these draws, it is within the tolerance of the terms themselves."""
        steps = self.terms.step(theta[:: max(1, len(theta) // _CHECKED_DRAWS)])
        at_mode = self.terms(np.zeros_like(self.linear))
        with np.errstate(all="ignore"):
            exact = [(self.terms(step) - at_mode)[self.chosen].sum() for step in steps]
            return bool(np.abs(self(steps) - exact).mean() <= TOLERANCE)


def _pilot_steps(terms: Terms) -> Array:
    """From the normal approximation at large scales, where the posterior is widest."""
    mode = terms.model.mode
    precision = terms.model.coefficients.precision(mode.log_scale + 2 * mode.spread)
    variances, axes = linalg.eigh(linalg.pinvh(mode.quadratic.curvature + np.diag(precision)))
    noise = np.random.default_rng(0).standard_normal((_PILOT_DRAWS, len(variances)))
    return terms.step(terms.mode + noise @ (axes * np.sqrt(np.abs(variances))).T)


def _steady_terms(terms: Terms, f: Array, g: Array) -> Array:
    """As many as the tolerance allows, given the coefficients of their polynomials.

    Terms of high leverage, such as a rare category's, are the first to be left out.
    """

    def errors(step: Array) -> Array:
        u, v = terms.along @ step, terms.across @ step
        return terms(step) - polyval(u, f, tensor=False) - v * polyval(u, g, tensor=False)

    steps = _pilot_steps(terms)
    with np.errstate(all="ignore"):
        alone = np.mean([np.abs(errors(step)) for step in steps[::4]], axis=0)
        order = np.argsort(alone, kind="stable")
        order = order[terms.movable[order]]
        together = sum(np.abs(np.cumsum(errors(step)[order])) for step in steps) / len(steps)
    return np.sort(order[np.maximum.accumulate(together) <= TOLERANCE / _MARGIN])


def _product(a: Array, b: Array) -> Array:
    """For each row, (a · step)(b · step) as coefficients on the pairs of the step's elements."""
    first, second = np.triu_indices(a.shape[1])
    return a[:, first] * b[:, second] + a[:, second] * b[:, first] * (first != second)


def summed_terms(model: Regression, rotation: Array) -> Polynomial | None:
    """The polynomial of an ungrouped model with no dispersion, if it halves a gradient's cost."""
    n_rows, size = len(model.X), model.n_head
    n_pairs = size * (size + 1) // 2
    own_cost = n_pairs * (n_pairs + size) / (size + _EXPONENTIAL)  # in rows
    suited = model.family.name in TERMS and model.n_linear and not model.n_groups
    if not suited or n_rows < max(2 * own_cost, _MANY_ROWS):
        return None
    terms = TERMS[model.family.name](model, rotation)
    nodes = np.outer(_NODES, np.ones(len(terms.along)))
    f = polyfit(_NODES, [terms.f(u) for u in nodes], 4)
    g = polyfit(_NODES, [terms.g(u) for u in nodes], 4)[:4]
    chosen = _steady_terms(terms, f, g)
    if len(chosen) < len(terms.along) / 2 + own_cost:
        return None
    linear, higher = np.zeros(size), np.zeros((n_pairs, n_pairs + size + 1))
    for part in chunks(len(chosen), 8 * n_pairs):
        which = chosen[part]
        u, v = terms.along[which], terms.across[which]
        # The part of degree k is u^(k - 1) times a linear form.
        one, two, three, four = f[1:, which, None] * u + g[:, which, None] * v
        linear += one.sum(axis=0)
        higher[:, :-1] += _product(u, u).T @ np.hstack([_product(u, four), three])
        higher[:, -1] += _product(u, two).sum(axis=0)
    return Polynomial(terms, chosen, linear, higher)
