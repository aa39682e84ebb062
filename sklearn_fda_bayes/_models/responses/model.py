"""The default model of response curves, from the data to draws in the user's units.

It has three steps: learn the residual covariances; draw the effects given them; and widen those
draws by the covariances' own uncertainty.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, stats

from ..._common import Array, rows_by
from ..._engines.backend import Sampler
from ..._families.base import Family
from ..._fpca.components import requested_count
from ..._priors import Prior
from ..._splines.penalised import Spline
from ..terms.formula import Formula
from ..terms.subjects import Subjects
from .checks import Checks
from .coordinates import orthonormal_on_grid
from .covariance import fit_covariances
from .draws import ResponseDraws
from .mean_factor import log_mean_factor
from .points import make_points
from .pointwise import PointwiseDesign
from .predictors import MIDDLE_ORDER, Columns, Predictors
from .prior import EffectPrior, find_directions, leading_components
from .sampling import EffectSampler
from .study import Study
from .variation import VariationSampler

_WIDE = 2.0  # the wide prior's s.d., in the curves' s.d. per s.d. of a covariate


def _discount(information: Array, pull: Array, own: Array, factor: float) -> Array:
    """Divide by `factor`, in place, what is known of these coefficients whatever the others are.

    Returns the information about them that is left.
    """
    others = np.setdiff1d(np.arange(len(pull)), own)
    among, ties = information[np.ix_(others, others)], information[np.ix_(others, own)]
    slopes = np.linalg.solve(among + np.diag(1e-11 * among.diagonal() + 1e-9), ties)
    marginal = information[np.ix_(own, own)] - ties.T @ slopes
    information[np.ix_(own, own)] -= (1 - 1 / factor) * marginal
    pull[own] -= (1 - 1 / factor) * (pull[own] - pull[others] @ slopes)
    return marginal / factor


class ResponseModel:
    """theta[c, j] multiplies the terms' column c and that column's j-th function of t.

    B holds the same effects for the orthogonal design Z, as spline coefficients. Any pointwise
    terms have the coefficients a, which follow vec(B), and their part of theta follows the rest.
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
        pointwise: PointwiseDesign | None = None,
    ) -> None:
        self.predictors, self.y, self.response, self.family = predictors, y, response, family
        self.n_components = (
            0 if n_components is None else requested_count(n_components, response.size)
        )
        self.to_spline = orthonormal_on_grid(response)
        self.basis = response() @ self.to_spline
        self.study, self.pointwise = study, pointwise
        self.points = make_points(y, self.basis, family, study)
        self.fit = fit_covariances(study, self.points, pointwise)
        predictors.decorrelate_scalars(self.fit.design_information())
        self.prior = EffectPrior(prior.curve_scale)
        self.functions, self.freedom = self._add_terms(prior)
        by_column = np.einsum("rc,ckj->rkcj", predictors.to_terms, self.functions)
        information, pull = self.fit.solution.information.copy(), self.fit.solution.pull.copy()
        self.pointwise_functions, self.pointwise_freedom = self._add_pointwise(information, pull)
        to_design = linalg.block_diag(  # from theta to vec(B) and a
            by_column.reshape(self.fit.solution.B.size, -1), *self.pointwise_functions
        )
        self.information, self.pull = to_design.T @ information @ to_design, pull @ to_design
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
            directions = find_directions(
                solution.contrast_covariance(contrast),
                complete,
                leading_components(complete, self.n_components),
                size - self.response.rank,
                np.arange(1, size + 1),
            )
            # Collinear columns can have large effects that cancel, and the mean curve can be any
            # number of times as large as the variation about it.
            wide_sd = _WIDE * prior.curve_scale * max(1, linalg.norm(contrast))
            if term is self.predictors.terms[-1]:
                mean = contrast @ solution.B
                wide_sd = prior.intercept_scale * max(1, linalg.norm(mean))
            self.prior.add(term, directions, wide_sd, self.study.n_curves)
            functions += [directions.functions] * len(term.sizes)
            freedom += [term_freedom] * len(term.sizes)
        return np.array(functions), np.array(freedom)

    def _add_pointwise(self, information: Array, pull: Array) -> tuple[list[Array], list[float]]:
        """The same for the pointwise terms, whose `information` and `pull` it also discounts.

        An estimate of B hardly depends on the covariances. That of a is weighted by them, and so
        is less certain than it would be if they were known.
        """
        if self.pointwise is None:
            return [], []
        functions, freedom, start = [], [], self.fit.solution.B.size
        wide_sd = _WIDE * self.prior.scale_width
        for term, columns in zip(self.pointwise.terms, self.pointwise.columns, strict=True):
            optimism, term_freedom = self.fit.optimism(self.pointwise.M[..., columns.start])
            own = np.arange(start + columns.start, start + columns.stop)
            marginal = _discount(information, pull, own, optimism)
            # Where the predictor says little, the estimate's variance is enormous. A smooth
            # function of the size of the curves takes its place as the floor of the prior.
            smooth = np.diag(term.roughness ** (2 * MIDDLE_ORDER)) / wide_sd**2
            capped = np.linalg.inv(marginal + smooth)
            # A surface varies most where it is rough, and a wide prior there would swamp its band.
            n_kept = None if len(term.functions) == 1 else 0
            components = leading_components(capped, self.n_components)[:, :n_kept]
            # Where the predictor is all but constant, the effect is left to the smooth prior.
            is_informed = np.vecdot(components.T @ (marginal - smooth), components.T) > 0
            components = components[:, is_informed]
            covariance = np.linalg.inv(marginal + 1e-6 * smooth)
            n_smooth = int((term.roughness <= 2).sum())
            directions = find_directions(covariance, capped, components, n_smooth, term.roughness)
            single = Columns(term.name, np.ones(1), np.zeros(1))
            self.prior.add(single, directions, wide_sd, self.study.n_curves)
            functions.append(directions.functions)
            freedom.append(term_freedom)
        return functions, freedom

    def check(self, formula: Formula, scalars: Array, fitted_means: Callable[[], Array]) -> None:
        """Warn of what the curves show and the model leaves out."""
        checks = Checks(formula, scalars, self.fit.solution)
        checks.warn_of_too_few_groups()
        self.points.check(checks, fitted_means)
        checks.warn_of_varying_slopes()

    def _with_t_tails(self, theta: Array, rng: np.random.Generator) -> Array:
        """Carry the uncertainty of the covariances into draws that were made given them.

        Integrating out an inverse-Wishart covariance turns a normal posterior into a Student t:
        each draw's distance from the mean is divided by the root of a χ²/ν.
        """
        sizes = [len(functions) for functions in [*self.functions, *self.pointwise_functions]]
        freedom = np.append(self.freedom, self.pointwise_freedom).repeat(sizes)
        distinct, which = np.unique(freedom.round(6), return_inverse=True)
        ranks = (rng.permutation(len(theta)) + rng.random(len(theta)))[:, None] / len(theta)
        mean = theta.mean(axis=0)
        return mean + np.sqrt(distinct / stats.chi2.ppf(ranks, distinct))[:, which] * (theta - mean)

    def _smoothing(self, hyper: Array) -> dict[str, dict[str, Array]]:
        scales, orders = self.prior.split(hyper)
        smoothing: dict[str, dict[str, Array]] = {"tau": {}, "residual_tau": {}}
        for (variable, term), values in zip(self.prior.scales, scales.T, strict=True):
            smoothing[variable][term] = values * (self.family.unit if variable == "tau" else 1)
        return smoothing | {"smoothness": dict(zip(self.prior.orders, orders.T, strict=True))}

    def sample(self, sampler: Sampler) -> tuple[ResponseDraws, dict[str, Array]]:
        rng = sampler.rng()
        theta, hyper, sampler_stats = self.effects.sample(sampler, rng)
        theta, rest = np.split(self._with_t_tails(theta, rng), [self.functions[:, 0].size], axis=1)
        by_column = theta.reshape(len(theta), len(self.functions), -1).swapaxes(0, 1)
        effects = (by_column @ self.functions.mT).swapaxes(0, 1)
        a = rest @ linalg.block_diag(np.empty((0, 0)), *self.pointwise_functions).T
        to_user = self.family.unit * self.to_spline.T
        coefficients = np.tensordot(self.predictors.loadings @ effects, to_user, 1)
        coefficients[:, 0, -1] += self.family.level  # the last function is the constant
        variations = self.variation.variations(len(theta), rng)
        draws = ResponseDraws(
            self.predictors.centre, coefficients, self._smoothing(hyper), variations
        )
        of_design = (self.predictors.to_terms @ effects).reshape(len(effects), -1)
        shared = np.hstack([of_design, a])
        draws.group_curves = self.variation.group_curves(shared, variations[0].groups, rng)
        if self.pointwise:
            draws.pointwise = self.pointwise.split(self.family.unit * a)
        if self.family.has_log_link:
            self._add_mean_factors(draws, rng)
        return draws, sampler_stats

    def _add_mean_factors(self, draws: ResponseDraws, rng: np.random.Generator) -> None:
        study, features = self.study, self.predictors.X[:, 1:] + self.predictors.centre
        terms, curves = (
            (self.pointwise.terms, self.pointwise.curves) if self.pointwise else ([], [])
        )
        subjects = Subjects(
            features, np.zeros(len(features)), study.factors, None, pointwise=curves
        )
        for variation, rows in zip(draws.variations, rows_by(study.labels), strict=True):
            training = self.y[rows], subjects[rows], study.weights[rows]
            variation.log_mean_factor = log_mean_factor(*training, draws, terms, self.response, rng)
