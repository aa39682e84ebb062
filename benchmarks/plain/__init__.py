"""A scalar or survival model's plain formulation: the same prior and basis, and no reduction."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sklearn_fda_bayes._draws import Function
from sklearn_fda_bayes._models.scalar.joint import JointModel
from sklearn_fda_bayes._models.scalar.model import ScalarModel
from sklearn_fda_bayes._priors import CoefficientPrior, Prior


@dataclass
class Plain:
    program: Path
    data: dict
    function: Callable  # from draws of theta to the first coefficient function


def _penalty(blocks, n_scales):
    prior = CoefficientPrior(blocks, n_scales)
    return {
        "S": n_scales,
        "n_penalised": int(prior.penalised.sum()),
        "penalty": prior.penalty[prior.penalised],
    }


def _cells(matrix):
    """Stan's column-major positions of the observed values, and the values."""
    flat = matrix.ravel(order="F")
    return np.flatnonzero(~np.isnan(flat)) + 1, flat[~np.isnan(flat)]


def _groups(groups):
    return {"G": 0, "group": []} if groups is None else {"G": groups.max() + 1, "group": groups + 1}


def _curve_prior(design):
    """For one curve, whose order of smoothness is the last of its scales."""
    ((*_, order),) = (own.scales.values() for own in design.priors if own.scales)
    block = design.blocks[0]
    return {
        "S": order,
        "n_penalised": block.width,
        "penalty": np.column_stack([block.penalty[scale] for scale in range(order)]),
        "log_frequency": block.log_frequency[order],
        "variance_share": block.variance_share[order],
        "n_limits": len(design.limit),
        "limit": design.limit,
    }


def plain_formulation(estimator, curves, *, helped):
    """For the joint model, `curves` must be the array of its one curve.

    `helped` lends it two of our own measures: a centred design and `_glm` densities.
    """
    fit = estimator._fitted
    family, subjects, spline = copy.deepcopy(fit.family), fit.subjects, fit.formula.splines[0]
    latent = {
        "J": 0,
        "M": 0,
        "n_observed": 0,
        "functions_": [],
        "loading": [],
        "cell": [],
        "observed": [],
        "Q": 0,
        "covariates": np.empty((len(subjects), 0)),
        "slope_sd": 1.0,
    }
    if fit.formula.curve_models:
        joint = JointModel(fit.formula, subjects, fit.y, family, Prior())
        model, (curve,), (fpca,) = joint.scalar, joint.latents, fit.formula.curve_models
        means = fpca.mean() + fpca.score_means(subjects.covariates) @ fpca.components().T
        cell, observed = _cells((curves - means) / curve.unit)
        latent = {
            "J": len(fpca.components),
            "M": curves.shape[1],
            "n_observed": len(cell),
            "functions_": fpca.components().T * curve.score_unit / curve.unit,
            "loading": curve.loading @ model.design.to_features[curve.columns],
            "cell": cell,
            "observed": observed,
            "Q": joint.to_orthonormal.shape[1],
            "covariates": subjects.covariates @ joint.to_orthonormal,
            "slope_sd": np.sqrt(curve.eigenvalues[0]),
        }
    else:
        model = ScalarModel(fit.formula, subjects, fit.y, fit.weights, family, Prior())
    y, design = family.standardise(fit.y), model.design
    outcome = {"y": y, "L": 0, "exposure": [], "n_events": 0, "hazard": []}
    if family.name == "cox":
        hazard = y.event[y.exact] / family.mass
        outcome = {
            "y": y.exact * 1.0,
            "L": len(family.mass),
            "exposure": y.exposure / family.mass,
            "n_events": len(hazard),
            "hazard": hazard,
        }
    column_mean = design.centre @ design.to_features * (not helped)
    X = design.matrix(subjects.features) + column_mean
    data = {
        "family": family.code,
        "glm": int(helped),
        "column_mean": column_mean,
        "N": len(X),
        "D": X.shape[1],
        "X": X,
        "shift": (subjects.offset + family.level) / family.unit,
    }
    data |= (
        _curve_prior(design)
        | outcome
        | latent
        | _groups(subjects.factors[0].groups if subjects.factors else None)
    )
    to_spline = family.unit * design.to_features[: spline.size].T
    return Plain(
        Path(__file__).with_name("scalar.stan"),
        data,
        lambda theta: Function(theta @ to_spline, [spline]),
    )
