"""The cases of simulation-based calibration whose response is a curve. See sbc.py."""

import functools
from dataclasses import replace

import numpy as np
from scipy import special

from sklearn_fda_bayes._data.layout import CurveOptions, learn_layout
from sklearn_fda_bayes._data.table import as_table
from sklearn_fda_bayes._families import make_family
from sklearn_fda_bayes._fpca.components import eigenfunctions
from sklearn_fda_bayes._models.responses.model import ResponseModel
from sklearn_fda_bayes._models.responses.paper.design import ResponseDesign
from sklearn_fda_bayes._models.responses.paper.discrete import DiscreteResponse
from sklearn_fda_bayes._models.responses.paper.gaussian import GaussianResponse
from sklearn_fda_bayes._models.responses.predictors import Predictors
from sklearn_fda_bayes._models.responses.sampling import EffectSampler
from sklearn_fda_bayes._models.responses.study import Study
from sklearn_fda_bayes._models.terms.formula import learn_formula
from sklearn_fda_bayes._models.terms.rows import Rows
from sklearn_fda_bayes._models.terms.subjects import Factor
from sklearn_fda_bayes._priors import CoefficientPrior, Prior
from sklearn_fda_bayes._splines.penalised import make_splines

N, POINTS, WIDTH = 30, 10, 0.3
CURVES, PREDICTORS = np.random.default_rng(0).standard_normal((2, N, POINTS)).cumsum(axis=2)
CURVE_LAYOUT = learn_layout(as_table(CURVES), None, CurveOptions())
(SPLINE,) = make_splines(CURVE_LAYOUT, CurveOptions(k=5))
COMPONENTS = eigenfunctions(np.diag([0, 0, 0, 0.1, 0.2]), SPLINE).leading(2)


def with_gaps(curves):
    """In every second curve, and always at the same points."""
    chance = 0.2 * (np.arange(len(curves)) % 2)[:, None]
    return np.where(np.random.default_rng(1).random(curves.shape) < chance, np.nan, curves)


@functools.cache
def default_model(name):
    """Models whose coefficients are all independent, are tied in small blocks, or are all tied."""
    X, curves = (PREDICTORS, slice(0, 8)) if name == "blocks" else (PREDICTORS[:, :2], {})
    table = as_table(X)
    layout = learn_layout(table, curves, CurveOptions())
    splines, prior = make_splines(layout, CurveOptions(k=4)), Prior(curve_scale=WIDTH)
    formula, subjects = learn_formula([], Rows(table, layout, splines))
    predictors = Predictors(formula, subjects.features, prior)
    factors = [Factor(np.ones((N, 1)), np.arange(N) // 4)] if name == "tied" else []
    study = Study(predictors.Z, np.zeros(N, dtype=int), factors)
    (response,) = make_splines(CURVE_LAYOUT, CurveOptions(k=7))
    y = with_gaps(CURVES) if name == "tied" else CURVES
    return ResponseModel(predictors, study, y, response, make_family("gaussian"), prior, None)


def effects(name, rng, sampler):
    """Given the covariances, the data are a normal estimate of the coefficients."""
    model = default_model(name)
    prior = model.prior
    # A scale x has x² / (x² + width²) ~ Beta(3/2, 1/2).
    log_scales = np.log(WIDTH) + special.logit(rng.beta(1.5, 0.5, len(prior.scales))) / 2
    hyper = np.append(log_scales, rng.logistic(size=len(prior.orders)))
    theta = rng.normal(0, np.sqrt(prior.variance(hyper)))
    pull = rng.multivariate_normal(model.information @ theta, model.information, method="eigh")
    found, found_hyper, _ = EffectSampler(model.information, pull, prior).sample(sampler, rng)
    return np.append(hyper, theta), np.hstack([found_hyper, found])


class _KnownGaussian(GaussianResponse):
    def _residual_components(self, residuals, n_components):
        filled = np.nan_to_num(residuals)
        scores = np.linalg.lstsq(COMPONENTS(), filled.T)[0].T
        found = replace(COMPONENTS, eigenvalues=scores.var(axis=0))
        noise = np.var((filled - scores @ COMPONENTS().T)[::2])
        return [found] * (1 if self.groups is None else 2), noise


class _KnownDiscrete(DiscreteResponse):
    def _residual_components(self, n_components):
        return COMPONENTS


def paper_model(name, rng, sampler):
    """The paper's priors are improper, so half-Cauchy and normal ones take their place."""
    x, groups = CURVES[:, :1], np.arange(N) // 3 if name == "grouped" else None
    family = make_family("bernoulli" if name == "bernoulli" else "gaussian")
    prior = Prior(curve_scale=WIDTH, intercept_scale=1, dispersion_scale=WIDTH, group_scale=WIDTH)
    layout = learn_layout(as_table(x), {}, CurveOptions())
    design = ResponseDesign(x, layout, [], SPLINE, prior, family)
    design.blocks[-1].fixed = 1.0
    taus, sd = np.split(np.abs(WIDTH * rng.standard_cauchy(7)), [2])
    precision = CoefficientPrior(design.blocks, 2).precision(np.log(taus))
    functions = design.functions(rng.normal(0, precision**-0.5))
    scores = rng.normal(0, sd[:2], (N, 2))
    if groups is not None:
        scores += rng.normal(0, sd[3:], (N, 2))[groups]
    eta = design.X @ functions @ design.basis.T + scores @ COMPONENTS().T
    if name == "bernoulli":
        model = _KnownDiscrete(design, with_gaps(family.draw(eta, {}, rng, None)), family, None)
    else:
        model = _KnownGaussian(design, with_gaps(rng.normal(eta, sd[2])), groups, None)
    draws = model.sample(sampler)[0]
    (found,) = draws.variations
    pairs = [
        (taus, np.column_stack(list(draws.smoothing["tau"].values()))),
        (functions.ravel(), draws.coefficients.reshape(len(draws.coefficients), -1)),
        (sd[:2] ** 2, found.residual.eigenvalues),
        *([(sd[2:3], found.parameters["sigma"])] if found.parameters else []),
        *((sd[3:] ** 2, level.eigenvalues) for level in found.groups),
    ]
    return np.concatenate([truth for truth, _ in pairs]), np.hstack([values for _, values in pairs])


CURVE_CASES = {
    **{
        f"curve_effects.stan, {name}": (effects, name) for name in ("independent", "blocks", "tied")
    },
    **{f"gaussian_curves.stan, {name}": (paper_model, name) for name in ("single", "grouped")},
    "discrete_curves.stan": (paper_model, "bernoulli"),
}
