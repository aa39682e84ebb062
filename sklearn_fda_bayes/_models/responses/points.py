"""What each curve's observed points say about its spline coefficients."""

from typing import Protocol

import numpy as np
from scipy import special

from ..._common import Array, chunks, rows_by, totals
from ..._families.base import Family
from ..._fpca.moments import outer_rows
from ..._fpca.scores import project
from .mixed import Evidence, MixedSolution

_LEAST_NOISE = 1e-8  # of the curves' variance, which keeps an exact fit well-conditioned
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_DAMPING = 0.7


class Points(Protocol):
    noise: Array  # for each label, the variance of the white noise at a point
    ridge: Array  # the prior precision of a function's coefficients while covariances are learnt

    def evidence(self) -> Evidence: ...

    def update(self, solution: MixedSolution) -> None:
        """Move one step towards agreement with a fit."""


class GaussianPoints:
    """`y` is standardised, with NaN for its gaps. `basis` has orthogonal columns.

    The noise is what a least-squares fit to each curve's residuals leaves. That fit takes as much
    of the basis as leaves a typical curve a sixth of its points.
    """

    def __init__(self, y: Array, basis: Array, labels: Array) -> None:
        self.y, self.labels = y, labels
        self.projections = project(y, basis)
        n_labels = labels.max() + 1
        self.kinds, self.pattern = np.unique(
            self.projections.pattern * n_labels + labels, return_inverse=True
        )
        counts = self.projections.n_observed
        # As good as flat: a thousand times the size of y.
        size = self.projections.sum_squares.sum() / counts.sum()
        self.ridge = np.full(basis.shape[1], 1e-6 / max(size, 1))
        self.n_smooth = min(basis.shape[1], int(5 / 6 * np.median(counts[counts > 0])))
        grams = self.projections.grams[:, : self.n_smooth, : self.n_smooth]
        self.inverses = np.linalg.inv(grams + 1e-10 * len(basis) * np.eye(self.n_smooth))
        spare = counts - (self.inverses * grams).sum(axis=(1, 2))[self.projections.pattern]
        self.noise_freedom = totals(spare, labels).clip(1)
        self.noise = self._noise(np.zeros((len(y), basis.shape[1])))

    def _noise(self, means: Array) -> Array:
        curves, squares = self.projections, self.projections.sum_squares.copy()
        for gram, inverse, rows in zip(
            curves.grams, self.inverses, rows_by(curves.pattern), strict=True
        ):
            values = curves.values[rows] - means[rows] @ gram
            squares[rows] -= np.vecdot(curves.values[rows] + values, means[rows])
            smooth = values[:, : self.n_smooth]
            squares[rows] -= np.vecdot(smooth @ inverse, smooth)
        return np.maximum(totals(squares, self.labels) / self.noise_freedom, _LEAST_NOISE)

    def evidence(self) -> Evidence:
        gaps, labels = np.divmod(self.kinds, len(self.noise))
        return Evidence(
            self.projections.values / self.noise[self.labels, None],
            self.pattern,
            self.projections.grams[gaps] / self.noise[labels, None, None],
        )

    def update(self, solution: MixedSolution) -> None:
        self.noise = self._noise(solution.means)


class DiscretePoints:
    """Binary or count curves, by expectation propagation (Minka, 2001).

    A normal stands in for each point's likelihood. It is chosen to give the point's linear
    predictor the posterior mean and variance that the likelihood itself would.
    """

    def __init__(self, y: Array, basis: Array, family: Family, n_labels: int) -> None:
        self.observed, self.y = ~np.isnan(y), np.nan_to_num(y)
        self.basis, self.family, self.noise = basis, family, np.zeros(n_labels)
        # Where no curve has an event, only a proper prior keeps the fit finite.
        self.ridge = (np.arange(1, basis.shape[1] + 1) / 3) ** 2
        eta = np.zeros(y.shape)
        for _ in range(20):  # each point's own mode under N(0, 2²) is the start
            slope, bend = family.derivatives(self.y, family.level + eta, {})
            self.precision, self.pull = bend * self.observed, (slope + bend * eta) * self.observed
            eta += np.clip((slope - eta / 4) / (bend + 1 / 4), -1, 1)

    def evidence(self) -> Evidence:
        size = self.basis.shape[1]
        grams = (self.precision @ outer_rows(self.basis)).reshape(-1, size, size)
        return Evidence(self.pull @ self.basis, np.arange(len(grams)), grams)

    def update(self, solution: MixedSolution) -> None:
        means = solution.fitted_curves() @ self.basis.T
        variances = solution.fitted_variance().reshape(len(means), -1) @ outer_rows(self.basis).T
        for rows in chunks(len(means), means.shape[1] * len(_NODES)):
            self._match_moments(rows, means[rows], np.maximum(variances[rows], 1e-12))

    def _match_moments(self, rows: slice, mean: Array, variance: Array) -> None:
        precision, pull = self.precision[rows], self.pull[rows]
        offsets = _NODES[:, None, None] * np.sqrt(variance)
        stand_in = offsets * (pull - precision * (mean + offsets / 2))
        exact = self.family.log_density(self.y[rows], self.family.level + mean + offsets, {})
        weights = special.softmax(np.log(_NODE_WEIGHTS)[:, None, None] + exact - stand_in, axis=0)
        shift = (weights * offsets).sum(axis=0)
        # Far from agreement one node takes all the weight, and its variance of zero means nothing.
        matched = np.maximum((weights * offsets**2).sum(axis=0) - shift**2, variance / 4)
        step = _DAMPING * self.observed[rows]
        change = np.maximum(1 / matched - 1 / variance, -precision)
        precision += step * change
        pull += step * (change * (mean + shift) + shift / variance)
