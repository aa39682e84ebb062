"""The default model of response curves, from the data to draws in the user's units.

It has three steps: learn the residual covariances; draw the effects given them; and widen those
draws by the covariances' own uncertainty.
"""

from typing import Any

import numpy as np
from scipy import linalg, stats

from ..._common import Array, rows_by
from ..._data.layout import Layout
from ..._engines.backend import Sampler
from ..._families.base import Family
from ..._fpca.components import requested_count
from ..._priors import Prior
from ..._splines.penalised import Spline
from .checks import warn_of_too_few_groups, warn_of_unequal_variance, warn_of_varying_slopes
from .coordinates import orthonormal_on_grid
from .covariance import fit_covariances
from .draws import ResponseDraws
from .mean_factor import log_mean_factor
from .mixed import Study
from .points import DiscretePoints, GaussianPoints, Points
from .predictors import Predictors
from .prior import EffectPrior, find_directions
from .sampling import EffectSampler
from .variation import VariationSampler

_WIDE = 2.0  # the wide prior's s.d., in the curves' s.d. per s.d. of a covariate


class ResponseModel:
    """theta[c, j] multiplies the terms' column c and that column's j-th function of t.

    B holds the same effects for the orthogonal design Z, as spline coefficients.
    """

    def __init__(
        self,
        predictors: Predictors,
        study: Study,
        y: Array,
        response: Spline,
        family: Family,
        prior: Prior,
        n_components: Any,
    ) -> None:
        self.predictors, self.y, self.response, self.family = predictors, y, response, family
        self.n_components = (
            0 if n_components is None else requested_count(n_components, response.size)
        )
        self.to_spline = orthonormal_on_grid(response)
        self.basis = response() @ self.to_spline
        self.points: Points = (
            GaussianPoints((y - family.level) / family.unit, self.basis, study.labels)
            if family.is_quadratic
            else DiscretePoints(y, self.basis, family, study.labels.max() + 1)
        )
        self.fit = fit_covariances(study, self.points, len(self.basis))
        predictors.decorrelate_scalars(self.fit.design_information())
        self.prior = EffectPrior(prior.curve_scale)
        self.functions, self.freedom = self._add_terms(prior)
        by_column = np.einsum("rc,ckj->rkcj", predictors.to_terms, self.functions)
        to_design = by_column.reshape(len(self.fit.solution.pull), -1)  # from theta to vec(B)
        self.information = to_design.T @ self.fit.solution.information @ to_design
        self.pull = self.fit.solution.pull @ to_design
        self.effects = EffectSampler(self.information, self.pull, self.prior)
        self.variation = VariationSampler(
            self.fit, self.points, response, self.to_spline, family.unit, self.n_components
        )

    def _add_terms(self, prior: Prior) -> tuple[Array, Array]:
        """Give each term its prior. Returns each column's functions of t and degrees of freedom."""
        solution, size = self.fit.solution, self.response.size
        contrasts = np.linalg.pinv(self.predictors.to_terms, rtol=1e-6)
        freedom: list[float] = []
        functions: list[Array] = []
        for term in self.predictors.terms:
            contrast = contrasts[len(functions)] * term.sizes[0]
            if np.abs(contrast).max() < 1e-9:  # the data say nothing of it; borrow the intercept's
                contrast = contrasts[-1]
            complete, term_freedom = self.fit.sampling_covariance(contrast)
            (covariance,) = solution.row_covariance(np.outer(contrast, contrast).ravel())
            directions = find_directions(
                covariance, complete, size - self.response.rank, self.n_components
            )
            # Collinear columns can have large effects that cancel, and the mean curve can be any
            # number of times as large as the variation about it.
            wide_sd = _WIDE * prior.curve_scale * max(1, linalg.norm(contrast))
            if term is self.predictors.terms[-1]:
                mean = contrast @ solution.mode.reshape(-1, size)
                wide_sd = prior.intercept_scale * max(1, linalg.norm(mean))
            self.prior.add(term, directions, wide_sd, len(self.y))
            functions += [directions.functions] * len(term.sizes)
            freedom += [term_freedom] * len(term.sizes)
        return np.array(functions), np.array(freedom)

    def check_residuals(self, layout: Layout) -> None:
        warn_of_too_few_groups(layout, self.fit.solution.study)
        if not isinstance(self.points, GaussianPoints) or not layout.scalar_names:
            return
        solution, scalars = self.fit.solution, self.predictors.X[:, -len(layout.scalar_names) :]
        study = solution.study
        fitted = study.Z @ solution.mode.reshape(-1, self.response.size) @ self.basis.T
        warn_of_unequal_variance(self.points.y - fitted, scalars, layout, study)
        if study.groups is not None:
            residuals = solution.fitted_curves() - solution.means
            warn_of_varying_slopes(residuals, scalars, layout, study.groups)

    def _with_t_tails(self, effects: Array, rng: np.random.Generator) -> Array:
        """Carry the uncertainty of the covariances into draws that were made given them.

        Integrating out an inverse-Wishart covariance turns a normal posterior into a Student t:
        each draw's distance from the mean is divided by the root of a χ²/ν. `effects` is shaped
        (draws, columns, K).
        """
        distinct, which = np.unique(self.freedom.round(6), return_inverse=True)
        ranks = (rng.permutation(len(effects)) + rng.random(len(effects)))[:, None] / len(effects)
        stretch = np.sqrt(distinct / stats.chi2.ppf(ranks, distinct))[:, which, None]
        mean = effects.mean(axis=0)
        return mean + stretch * (effects - mean)

    def _smoothing(self, hyper: Array) -> dict[str, dict[str, Array]]:
        scales, orders = self.prior.split(hyper)
        smoothing: dict[str, dict[str, Array]] = {"tau": {}, "residual_tau": {}}
        for (variable, term), values in zip(self.prior.scales, scales.T, strict=True):
            smoothing[variable][term] = values * (self.family.unit if variable == "tau" else 1)
        return smoothing | {"smoothness": dict(zip(self.prior.orders, orders.T, strict=True))}

    def sample(self, sampler: Sampler) -> tuple[ResponseDraws, dict[str, Array]]:
        rng = sampler.rng()
        theta, hyper, sampler_stats = self.effects.sample(sampler, rng)
        by_column = theta.reshape(len(theta), len(self.functions), -1).swapaxes(0, 1)
        effects = self._with_t_tails((by_column @ self.functions.mT).swapaxes(0, 1), rng)
        to_user = self.family.unit * self.to_spline.T
        coefficients = np.tensordot(self.predictors.loadings @ effects, to_user, 1)
        coefficients[:, 0, -1] += self.family.level  # the last function is the constant
        variations = self.variation.variations(len(theta), rng)
        draws = ResponseDraws(
            self.predictors.centre, coefficients, self._smoothing(hyper), variations
        )
        if level := variations[0].group:
            of_design = (self.predictors.to_terms @ effects).reshape(len(effects), -1)
            draws.group_curves = self.variation.group_curves(of_design, level, rng)
        if self.family.has_log_link:
            for label, rows in enumerate(rows_by(self.fit.solution.study.labels)):
                variations[label].log_mean_factor = log_mean_factor(
                    self.y[rows], self.predictors.X[rows], coefficients, self.response, rng
                )
        return draws, sampler_stats
