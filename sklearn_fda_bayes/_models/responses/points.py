"""What each curve's observed points say about its spline coefficients."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import special

from ..._common import Array, chunks, rows_by, totals
from ..._families.base import Family, Parameters
from ..._fpca.components import Components
from ..._fpca.moments import outer_rows
from ..._fpca.scores import project
from .checks import Checks
from .draws import keep_components
from .mixed import Evidence, MixedSolution
from .study import Study

_LEAST_NOISE = 1e-8  # of the curves' variance, which keeps an exact fit well-conditioned
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_DAMPING = 0.7
_DISPERSION_POINTS = 20_000  # about this many are enough to learn a dispersion from


class Points(Protocol):
    basis: Array
    noise: Array  # for each label, the variance of the white noise at a point
    ridge: Array  # the prior precision of a function's coefficients while covariances are learnt

    def evidence(self) -> Evidence: ...

    def update(self, solution: MixedSolution, offset: Array | None = None) -> None:
        """Move one step towards agreement with a fit, which adds `offset` beyond the basis."""

    def parameters(self, label: int, n_draws: int, rng: np.random.Generator) -> Parameters:
        """Draws of the family's parameters, in the user's units."""

    def worth_keeping(self, components: Components, to_spline: Array) -> int:
        """How many of the residuals' components."""

    def check(self, checks: Checks, fitted_means: Callable[[], Array]) -> None:
        """Warn if the curves' variance changes with a covariate."""


class GaussianPoints:
    """`y` has NaN for its gaps. `basis` has orthogonal columns.

    The noise is what a least-squares fit to each curve's residuals leaves. That fit takes as much
    of the basis as leaves a typical curve a sixth of its points.
    """

    def __init__(self, y: Array, basis: Array, family: Family, study: Study) -> None:
        self.y, self.unit, self.basis = (y - family.level) / family.unit, family.unit, basis
        self.labels, self.weights = labels, weights = study.labels, study.weights
        self.projections = project(self.y, basis)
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
        self.noise_freedom = totals(weights * spare, labels).clip(1)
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
        squares = totals(self.weights * squares, self.labels)
        return np.maximum(squares / self.noise_freedom, _LEAST_NOISE)

    def evidence(self) -> Evidence:
        gaps, labels = np.divmod(self.kinds, len(self.noise))
        return Evidence(
            self.projections.values / self.noise[self.labels, None],
            self.pattern,
            self.projections.grams[gaps] / self.noise[labels, None, None],
        )

    def update(self, solution: MixedSolution, offset: Array | None = None) -> None:
        if offset is not None:
            self.projections = project(self.y - offset, self.basis)
        self.noise = self._noise(solution.means)

    def parameters(self, label: int, n_draws: int, rng: np.random.Generator) -> Parameters:
        freedom = self.noise_freedom[label]
        variance = self.noise[label] * freedom / rng.chisquare(freedom, (n_draws, 1))
        return {"sigma": self.unit * np.sqrt(variance)}

    def worth_keeping(self, components: Components, to_spline: Array) -> int:
        return len(components)

    def check(self, checks: Checks, fitted_means: Callable[[], Array]) -> None:
        checks.warn_of_unequal_variance(self.y, self.basis)


class DiscretePoints:
    """Binary or count curves, by expectation propagation (Minka, 2001).

    A normal stands in for each point's likelihood. It is chosen to give the point's linear
    predictor the posterior mean and variance that the likelihood itself would.
    """

    def __init__(self, y: Array, basis: Array, family: Family, study: Study) -> None:
        self.observed, self.y = ~np.isnan(y), np.nan_to_num(y)
        self.basis, self.family, self.weights = basis, family, study.weights
        self.by_label, self.offset = rows_by(study.labels), np.zeros(y.shape)
        self.noise = np.zeros(len(self.by_label))
        # For each label, the family's log dispersion, if it has one, and its standard error.
        self.dispersion = np.full((len(self.noise), len(family.information_power)), -0.5)
        self.dispersion_error = np.ones_like(self.dispersion)
        # Where no curve has an event, only a proper prior keeps the fit finite.
        self.ridge = (np.arange(1, basis.shape[1] + 1) / 3) ** 2
        eta, parameters = np.zeros(y.shape), self._parameters(self.dispersion[0])
        for _ in range(20):  # each point's own mode under N(0, 2²) is the start
            slope, bend = family.derivatives(self.y, family.level + eta, parameters)
            self.precision, self.pull = bend * self.observed, (slope + bend * eta) * self.observed
            eta += np.clip((slope - eta / 4) / (bend + 1 / 4), -1, 1)

    def _parameters(self, log_dispersion: Array) -> Parameters:
        return self.family.parameters(np.atleast_2d(log_dispersion), np.empty(0))

    def evidence(self) -> Evidence:
        size = self.basis.shape[1]
        grams = (self.precision @ outer_rows(self.basis)).reshape(-1, size, size)
        return Evidence(self.pull @ self.basis, np.arange(len(grams)), grams)

    def update(self, solution: MixedSolution, offset: Array | None = None) -> None:
        self.offset = self.offset if offset is None else offset
        means = solution.fitted_curves() @ self.basis.T
        variances = solution.fitted_variance().reshape(len(means), -1) @ outer_rows(self.basis).T
        variances = np.maximum(variances, 1e-12)
        for label, rows in enumerate(self.by_label):
            stride = -(-len(rows) * len(self.basis) // _DISPERSION_POINTS)
            some = np.random.default_rng(0).permutation(rows)[::stride]
            self._move_dispersion(label, some, means[some], variances[some])
            for part in chunks(len(rows), len(self.basis) * len(_NODES), 100_000):
                self._match_moments(label, rows[part], means[rows[part]], variances[rows[part]])

    def _tilted(self, rows: Array, mean: Array, steps: Array, dispersion: Array) -> Array:
        """Log weights of nodes at mean + steps, with the likelihood in place of its stand-in."""
        stand_in = steps * (self.pull[rows] - self.precision[rows] * (mean + steps / 2))
        eta = self.family.level + self.offset[rows] + mean + steps
        exact = self.family.log_density(self.y[rows], eta, self._parameters(dispersion))
        return np.log(_NODE_WEIGHTS)[:, None, None] + exact - stand_in

    def _move_dispersion(self, label: int, rows: Array, mean: Array, variance: Array) -> None:
        """A Newton step on the density of each point given all the others."""
        steps = _NODES[:, None, None] * np.sqrt(variance)
        weights, width = self.weights[rows, None] * self.observed[rows], 0.1

        def log_posterior(log_scale: Array) -> float:
            densities = special.logsumexp(self._tilted(rows, mean, steps, log_scale), axis=0)
            half_cauchy = log_scale - np.log1p(np.exp(2 * log_scale))
            return np.vdot(weights, densities) + half_cauchy.sum()

        for j, shift in enumerate(width * np.eye(self.dispersion.shape[1])):
            low, middle, high = (
                log_posterior(self.dispersion[label] + n * shift) for n in (-1, 0, 1)
            )
            curvature = max((2 * middle - low - high) / width**2, 1)
            self.dispersion[label, j] += np.clip((high - low) / (2 * width * curvature), -0.5, 0.5)
            self.dispersion_error[label, j] = curvature**-0.5

    def _match_moments(self, label: int, rows: Array, mean: Array, variance: Array) -> None:
        steps = _NODES[:, None, None] * np.sqrt(variance)
        weights = special.softmax(self._tilted(rows, mean, steps, self.dispersion[label]), axis=0)
        shift = (weights * steps).sum(axis=0)
        # Far from agreement one node takes all the weight, and its variance of zero means nothing.
        matched = np.maximum((weights * steps**2).sum(axis=0) - shift**2, variance / 4)
        damping = _DAMPING * self.observed[rows]
        change = np.maximum(1 / matched - 1 / variance, -self.precision[rows])
        self.precision[rows] += damping * change
        self.pull[rows] += damping * (change * (mean + shift) + shift / variance)

    def parameters(self, label: int, n_draws: int, rng: np.random.Generator) -> Parameters:
        shape = n_draws, self.dispersion.shape[1]
        return self._parameters(
            rng.normal(self.dispersion[label], self.dispersion_error[label], shape)
        )

    def worth_keeping(self, components: Components, to_spline: Array) -> int:
        """Those that a curve can show. Each one makes its log-likelihood slower."""
        values = self.basis @ np.linalg.inv(to_spline)
        information = values.T * self.precision.mean(axis=0) @ values
        return len(keep_components(components, information, None))

    def check(self, checks: Checks, fitted_means: Callable[[], Array]) -> None:
        checks.warn_of_missed_totals(np.where(self.observed, self.y - fitted_means(), 0))


def make_points(y: Array, basis: Array, family: Family, study: Study) -> Points:
    return (GaussianPoints if family.is_quadratic else DiscretePoints)(y, basis, family, study)
