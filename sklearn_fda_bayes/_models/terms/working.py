"""What a term needs to learn its settings from the outcome, whatever the outcome's family."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from ..._common import Array

_LOG_SCALE_BOUNDS = (-7.0, 3.0)


@dataclass
class WorkingModel:
    """A normal model that stands in for the fit without that term, on some of the training rows.

    It is the log-likelihood's quadratic expansion in η, as in iteratively reweighted least squares:
    `response` is η plus noise of the given `precision`. The prior covariance of η is that of the
    `smooth` terms, which a new term may partly replace, plus that of the `other` terms.
    """

    rows: Array  # positions in the training table
    response: Array  # shaped (linear predictors, rows), as is `precision`
    precision: Array
    smooth: Array
    other: Array
    noise_sd: float | None  # the family's dispersion, which a new term may lower, if it has one
    total_precision: float  # of a linear predictor, over all the training rows

    def _log_evidence(self, covariance: Array, noise_factor: float) -> float:
        """The linear predictors are taken as independent."""
        evidence = 0.0
        for response, root_precision in zip(self.response, np.sqrt(self.precision), strict=True):
            total = root_precision[:, None] * covariance * root_precision
            total[np.diag_indices_from(total)] += noise_factor**2 + 1e-12 * total.trace()
            root = linalg.cholesky(total, lower=True, check_finite=False)
            whitened = linalg.solve_triangular(root, root_precision * response, lower=True)
            evidence -= whitened @ whitened / 2 + np.log(root.diagonal()).sum()
        return evidence

    def best_settings(
        self, covariance: Callable[[Array], Array], starts: Array, width: float
    ) -> tuple[Array, float]:
        """The most probable settings of a term that adds τ² covariance(settings) to that of η.

        The settings have a standard normal prior, and τ a half-Cauchy(`width`) one. The search
        begins at the best row of `starts`. Also gives the data's information about an effect of
        that size: τ² times the rows' total precision.
        """

        def unpack(point: Array) -> tuple[float, float, float]:
            tau, smooth_factor, noise_factor = np.exp(point[:3])
            return tau, smooth_factor, noise_factor if self.noise_sd else 1.0

        def loss(point: Array) -> float:
            tau, smooth_factor, noise_factor = unpack(point)
            total = tau**2 * covariance(point[3:]) + smooth_factor**2 * self.smooth + self.other
            scales = np.array([tau / width, smooth_factor, noise_factor * (self.noise_sd or 1)])
            log_prior = np.log(scales / (1 + scales**2)).sum() - point[3:] @ point[3:] / 2
            return -self._log_evidence(total, noise_factor) - log_prior

        points = [np.append([np.log(width) - 1, -0.5, -0.3], start) for start in starts]
        losses = [loss(point) for point in points]
        best = optimize.minimize(
            lambda point: loss(point) - min(losses),
            points[np.argmin(losses)],
            bounds=[_LOG_SCALE_BOUNDS] * 3 + [(-3, 3)] * starts.shape[1],
            options={"maxiter": 25, "gtol": 0.1, "ftol": 1e-4, "eps": 1e-4},
        ).x
        tau, _, noise_factor = unpack(best)
        return best[3:], self.total_precision * (tau / noise_factor) ** 2
