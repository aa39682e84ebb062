"""What curves say about their scores: sufficient statistics, conditionals and EM."""

from dataclasses import dataclass, replace

import numpy as np

from .._common import Array, totals
from .._saving import saved
from .moments import outer_rows

_EM_STEPS = 60


@saved
@dataclass
class Projections:
    """Each curve w, reduced to what its likelihood needs. Φ has the functions at its points.

    `values` is Φ'w and `sum_squares` is w'w. Rows that miss the same points share a `pattern`,
    which is the position of their Φ'Φ in `grams`.
    """

    values: Array
    pattern: Array
    grams: Array
    n_observed: Array
    sum_squares: Array

    def __getitem__(self, rows: slice | Array) -> "Projections":
        used, pattern = np.unique(self.pattern[rows], return_inverse=True)
        return Projections(
            self.values[rows],
            pattern,
            self.grams[used],
            self.n_observed[rows],
            self.sum_squares[rows],
        )

    def rescaled(self, curve_unit: float, function_unit: float) -> "Projections":
        """The statistics of w / curve_unit against Φ / function_unit."""
        return replace(
            self,
            values=self.values / (curve_unit * function_unit),
            grams=self.grams / function_unit**2,
            sum_squares=self.sum_squares / curve_unit**2,
        )

    def onto(self, loadings: Array) -> "Projections":
        """The statistics against Φ @ loadings."""
        return replace(
            self, values=self.values @ loadings, grams=loadings.T @ self.grams @ loadings
        )

    def _precisions(self, eigenvalues: Array, noise_variance: Array | float) -> Array:
        prior = np.eye(self.grams.shape[-1]) / eigenvalues[..., None, None, :]
        return self.grams / np.asarray(noise_variance)[..., None, None, None] + prior

    def covariances(self, eigenvalues: Array, noise_variance: Array | float) -> Array:
        """Cov(scores | curve) for each pattern. A leading axis of draws is kept."""
        return np.linalg.inv(self._precisions(eigenvalues, noise_variance))

    def covariance_times(self, eigenvalues: Array, noise_variance: Array, vectors: Array) -> Array:
        """Each pattern's covariance times its own vector, for every draw of all three."""
        precisions = self._precisions(eigenvalues, noise_variance)
        return np.linalg.solve(precisions, vectors[..., None])[..., 0]

    def means(self, eigenvalues: Array, noise_variance: float) -> Array:
        """E[scores | curve] for each row."""
        covariances = self.covariances(eigenvalues, noise_variance)
        return np.einsum("njk,nk->nj", covariances[self.pattern], self.values) / noise_variance

    def unexplained(self, eigenvalues: Array, noise_variance: float) -> float:
        """The curves' residual sum of squares, plus the penalty on their scores."""
        means = self.means(eigenvalues, noise_variance)
        return max(float(self.sum_squares.sum() - np.vdot(self.values, means)), 0.0)

    def deviance(self, eigenvalues: Array, noise_variance: float) -> float:
        """−2 log-likelihood of all the curves, up to a constant."""
        volumes = np.linalg.slogdet(self.covariances(eigenvalues, noise_variance) / eigenvalues)[1]
        unexplained = self.unexplained(eigenvalues, noise_variance)
        noise_terms = self.n_observed.sum() * np.log(noise_variance) + unexplained / noise_variance
        return float(noise_terms - volumes[self.pattern].sum())

    def log_scale_errors(self, eigenvalues: Array, noise_variance: float) -> Array:
        """Rough standard errors of the log s.d. of each score, and then of the noise."""
        left = np.diagonal(self.covariances(eigenvalues, noise_variance), axis1=1, axis2=2)
        reliability = (1 - left / eigenvalues)[self.pattern]
        freedom = np.append((reliability**2).sum(axis=0), self.n_observed.sum() - reliability.sum())
        return 1 / np.sqrt(1 + 2 * np.maximum(freedom, 0))


def missing_patterns(observed: Array) -> tuple[Array, Array]:
    """The distinct rows of a boolean matrix, and which of them each row is."""
    packed = np.ascontiguousarray(np.packbits(observed, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
    return observed[first], pattern


def project(residuals: Array, functions: Array) -> Projections:
    observed = ~np.isnan(residuals)
    masks, pattern = missing_patterns(observed)
    values = residuals if masks.all() else np.where(observed, residuals, 0)
    size = functions.shape[1]
    grams = (masks @ outer_rows(functions)).reshape(-1, size, size)
    sum_squares = np.einsum("ij,ij->i", values, values)
    return Projections(values @ functions, pattern, grams, observed.sum(axis=1), sum_squares)


def noise_floor(projections: Projections) -> float:
    """The least noise variance in use, which keeps noise-free curves well-conditioned."""
    return 1e-8 * projections.sum_squares.sum() / projections.n_observed.sum()


def refine(projections: Projections, covariance: Array, noise: float) -> tuple[Array, float]:
    """Maximum likelihood, by EM, for the scores' covariance and the noise, given the functions."""
    grams, floor = projections.grams, noise_floor(projections)
    counts = np.bincount(projections.pattern)[:, None, None]
    scatter = totals(outer_rows(projections.values), projections.pattern).reshape(grams.shape)
    noise = max(noise, floor)
    for _ in range(_EM_STEPS):
        gain = np.linalg.inv(grams + noise * np.linalg.inv(covariance))
        moments = gain @ scatter @ gain + counts * noise * gain
        error = projections.sum_squares.sum() - 2 * np.vdot(gain, scatter) + np.vdot(grams, moments)
        covariance = moments.sum(axis=0) / counts.sum()
        noise = max(error / projections.n_observed.sum(), floor)
    return covariance, noise


def regress_scores(
    projections: Projections, covariates: Array, eigenvalues: Array, noise: float
) -> tuple[Array, Array, float]:
    """By EM: the scores' slopes on the covariates, their covariance about that, and the noise."""
    grams, values, pattern = projections.grams, projections.values, projections.pattern
    counts = np.bincount(pattern)[:, None, None]
    sizes = np.linalg.norm(covariates, axis=0)
    sizes[sizes == 0] = 1
    to_slopes = np.linalg.pinv(covariates / sizes, rtol=1e-10) / sizes[:, None]
    covariance, slopes = np.diag(eigenvalues), np.zeros((len(sizes), len(eigenvalues)))
    for _ in range(_EM_STEPS):
        ridge = noise * np.linalg.inv(covariance)
        gain = np.linalg.inv(grams + ridge)
        means = np.einsum("njk,nk->nj", gain[pattern], values + covariates @ slopes @ ridge)
        unknown = counts * noise * gain
        slopes = to_slopes @ means
        left = means - covariates @ slopes
        # A trace of the starting value stays, in case the covariates explain a score exactly.
        scatter = left.T @ left + unknown.sum(axis=0) + np.diag(eigenvalues) / len(values)
        covariance = scatter / len(values)
        explained = np.vdot(means, 2 * values - np.einsum("njk,nk->nj", grams[pattern], means))
        error = projections.sum_squares.sum() - explained + np.vdot(grams, unknown)
        noise = max(error / projections.n_observed.sum(), noise_floor(projections))
    return slopes, covariance, float(noise)


def refine_two_levels(
    projections: Projections, groups: Array, covariance: Array, noise: float
) -> tuple[Array, Array, float]:
    """Split a covariance into its parts between and within groups, by EM."""
    grams, values = projections.grams[projections.pattern], projections.values[:, :, None]
    size = len(covariance)
    between = within = covariance / 2
    floor = noise_floor(projections)

    def mean_square(mean: Array, variance: Array) -> Array:
        return mean @ mean.mT + variance

    for _ in range(_EM_STEPS):
        gain = np.linalg.inv(projections.grams + noise * np.linalg.inv(within))[projections.pattern]
        absorbed = gain @ grams
        left = np.eye(size) - absorbed
        group_variance = np.linalg.inv(
            totals(grams @ left, groups) / noise + np.linalg.inv(between)
        )
        group_mean = group_variance @ totals(left.mT @ values, groups) / noise
        mean, variance = group_mean[groups], group_variance[groups]
        visit_mean = gain @ values - absorbed @ mean
        total = mean_square(mean + visit_mean, noise * gain + left @ variance @ left.mT)
        error = np.vdot(grams, total) - 2 * np.vdot(values, mean + visit_mean)
        between = mean_square(group_mean, group_variance).mean(axis=0)
        within = mean_square(visit_mean, noise * gain + absorbed @ variance @ absorbed.mT).mean(
            axis=0
        )
        noise = max((projections.sum_squares.sum() + error) / projections.n_observed.sum(), floor)
    return between, within, noise
