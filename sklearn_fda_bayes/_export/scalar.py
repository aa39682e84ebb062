"""The data of sofr.stan, cox.stan, joint.stan and joint_cox.stan, whose comments explain them."""

import copy
from dataclasses import asdict
from typing import Any

import numpy as np

from .._common import Array, check_size
from .._families.cox import Cox
from .._models.scalar.joint import JointModel
from .._models.scalar.model import ScalarModel
from .._models.terms.interaction import Interaction
from .._models.terms.linear import LinearCurve, Slope
from .._models.terms.random import GroupParameter, Random
from .._models.terms.smooth import Smooth
from .._models.terms.subjects import Subjects
from .._priors import CoefficientPrior, PaperPrior, Prior
from .._results.scalar_fit import ScalarFit
from .coverage import check_covered, refuse

_FAMILY_NUMBERS = {
    "gaussian": 1,
    "student_t": 2,
    "gamma": 3,
    "negative_binomial": 4,
    "poisson": 5,
    "bernoulli": 6,
}
_SHARED_TERMS = (LinearCurve, Slope, Smooth, Interaction)
_FEW_DRAWS = slice(20)


class _Coefficients:
    """The programs' b: the penalised coefficients term by term, and then the others."""

    def __init__(self, model: ScalarModel) -> None:
        self.model, design = model, model.design
        self.normals = CoefficientPrior(design.blocks, len(model.scales))
        # Each feature has one coefficient in theta, which the model has sorted for its sampler.
        in_theta = np.abs(design.to_features).argmax(axis=1)
        is_penalised = self.normals.penalised[in_theta]
        self.penalised, self.fixed = in_theta[is_penalised], in_theta[~is_penalised]
        # The model scales the other features by scalar_scale; the programs state it in the prior.
        fixed = design.to_features[:, self.fixed] / model.prior.scalar_scale
        self.to_features = np.hstack([design.to_features[:, self.penalised], fixed])

    def design_data(self, fit: ScalarFit, subjects: Subjects) -> dict[str, Any]:
        model, family, features = self.model, self.model.family, subjects.features
        slopes, functions = model.formula.effects(family.unit * self.to_features.T)
        to_beta = [row for function in functions.values() for row in function(function.axes()).T]
        return {
            "N": len(features),
            "K": len(self.penalised),
            "P": len(self.fixed),
            "X": (features - model.design.centre) @ self.to_features,
            "shift": (model.subjects.offset + family.level) / family.unit,
            "information": self._information(fit, subjects),
            "M": len(to_beta),
            "n_gamma": len(slopes),
            "level": family.level,
            "unit": family.unit,
            "to_beta": to_beta,
            "to_gamma": [*slopes.values()],
            "origin": model.design.centre @ self.to_features,
        }

    def _information(self, fit: ScalarFit, subjects: Subjects) -> Array:
        """Roughly one over the variance of each penalised coefficient's unsmoothed estimate.

        It allows for the fixed coefficients, and for the penalised ones that come before it.
        """
        model, family, n_fixed = self.model, fit.family, len(self.fixed)
        eta = fit.linear_predictor(subjects, _FEW_DRAWS)[0]
        curvature = family.derivatives(family.encode(model.y), eta, fit.parameters(_FEW_DRAWS))[1]
        root = family.unit * np.sqrt(model.weights * curvature.mean(axis=0))
        X = (model.subjects.features - model.design.centre) @ self.to_features
        triangle = np.asarray(np.linalg.qr(np.roll(root[:, None] * X, n_fixed, axis=1), mode="r"))
        return np.pad(triangle.diagonal() ** 2, (0, X.shape[1] - len(triangle)))[n_fixed:]

    def prior_data(self) -> dict[str, Any]:
        model, normals, penalised = self.model, self.normals, self.penalised
        scales, scale_of = np.unique(normals.penalty[penalised].nonzero()[1], return_inverse=True)
        named = [own.scales for own in model.design.priors if own.scales]
        curves = [own for own in named if "smoothness" in own]
        in_xr = [normals.log_frequency[penalised, own["smoothness"]].nonzero()[0] for own in curves]
        limit = model.design.limit[:, penalised]
        return asdict(model.prior) | {
            "paper": int(isinstance(model.prior, PaperPrior)),
            "S": len(scales),
            "C": len(curves),
            "smoothing_rate": model.scales.rates[scales],
            "scale_of": scale_of + 1,
            # A curve of two points has no Xr, and gets the empty range 1:0.
            "first": [min(columns, default=0) + 1 for columns in in_xr],
            "last": [max(columns, default=-1) + 1 for columns in in_xr],
            "frequency": np.exp(normals.log_frequency[penalised].sum(axis=1)),
            "share": normals.variance_share[penalised].sum(axis=1),
            "limit": limit.T @ limit,
            "n_tau": len(named),
            "tau_of": scales.searchsorted([own["tau"] for own in named]) + 1,
            "null_tau_of": scales.searchsorted([own["null_tau"] for own in curves]) + 1,
        }


def _group_data(model: ScalarModel) -> dict[str, Any]:
    features, effect_of, rates, units = [], [], [], []
    sd_of: list[int] = []
    parts = zip(model.formula.grouped, model.subjects.factors, model.group_priors, strict=True)
    for term, factor, own in parts:
        for column, (name, unit) in enumerate(term.group_features().items()):
            features.append(factor.features[:, column])
            effect_of.append(len(sd_of) + factor.groups + 1)
            sd_of += [len(features)] * factor.n_groups
            rates.append(model.scales.rates[own.scales[name]])
            units.append(model.family.unit / unit)
    return {
        "R": len(features),
        "G": len(sd_of),
        "group_feature": features,
        "effect_of": effect_of,
        "sd_of": sd_of,
        "group_rate": rates,
        "group_unit": units,
    }


def _outcome_data(model: ScalarModel) -> dict[str, Any]:
    family, dispersions = model.family, model.prior.scales()
    family.add_scales(dispersions, model.prior, model.weights.sum())
    number, y = _FAMILY_NUMBERS[family.name], family.standardise(model.y)
    is_whole = number > _FAMILY_NUMBERS["gamma"]
    return {
        "family": number,
        "y": [] if is_whole else y,
        "count": y.astype(int) if is_whole else [],
        "dispersion_rate": dispersions.rates[:1],
    }


def _survival_data(model: ScalarModel, family: Cox) -> dict[str, Any]:
    y, centres = family.encode(model.y), [model.group_centre[:, :0]]
    for position, factor in enumerate(model.subjects.factors):
        centres.append(np.zeros((len(model.group_centre), factor.size)))
        if position in model.starts:
            centres[-1][:] = model.group_centre[:, model.starts[position] :][:, : factor.size]
    return {
        "group_centre": np.hstack(centres),
        "w": model.weights,
        "L": len(family.mass),
        "n_strata": len(family.in_stratum),
        "n_events": y.exact.sum(),
        "n_windows": y.interval.sum(),
        "stratum": model.subjects.stratum_codes + 1,
        "in_stratum": family.in_stratum,
        "exposure": y.exposure / family.mass,
        "event_row": np.flatnonzero(y.exact) + 1,
        "at_event": y.event[y.exact] / family.mass,
        "window_row": np.flatnonzero(y.interval) + 1,
        "over_window": y.event[y.interval] / family.mass,
    }


def _latent_data(joint: JointModel, to_features: Array) -> dict[str, Any]:
    (latent,) = joint.latents
    curves, covariates = latent.projections, joint.subjects.covariates @ joint.to_orthonormal
    return {
        "J": len(latent.eigenvalues),
        "J1": latent.n_leading,
        "Q": covariates.shape[1],
        "n_observed": curves.n_observed.sum(),
        "n_patterns": len(curves.grams),
        "sum_squares": curves.sum_squares.sum(),
        "projection": curves.values,
        "gram": curves.grams,
        "pattern": curves.pattern + 1,
        "loading": latent.loading @ to_features[latent.columns],
        "covariates": covariates,
        "minor_ratio": latent.minor_ridge**-0.5,
        "curve_rate": joint.scalar.scales.rates[latent.scales],
        "slope_scale": np.sqrt(latent.eigenvalues[0]),
        "score_unit": latent.score_unit,
        "noise_unit": latent.unit,
    }


def _repeated_rows(weights: Array, width: int) -> Array:
    """Stan's `_glm` densities take no weights, so a row is written as often as it counts."""
    if (weights % 1).any():
        refuse("a sample_weight that is not a whole number, except in BayesianFunctionalCox")
    check_size(
        int(weights.sum()) * width,
        "The design, with each row repeated sample_weight times,",
        "Export a model without weights.",
    )
    return np.repeat(np.arange(len(weights)), weights.astype(int))


def _with_rows_repeated(data: dict[str, Any], weights: Array) -> dict[str, Any]:
    rows = _repeated_rows(weights, data["X"].shape[1])
    return (
        data
        | {"N": len(rows)}
        | {key: data[key][rows] for key in ("X", "shift", "y", "count") if len(data[key])}
        | {key: [values[rows] for values in data[key]] for key in ("group_feature", "effect_of")}
    )


def _observed_program(fit: ScalarFit, prior: Prior) -> tuple[str, dict[str, Any]]:
    check_covered(
        "a model of a scalar or survival outcome",
        fit.formula,
        fit.family,
        families=[*_FAMILY_NUMBERS, "cox"],
        terms=[*_SHARED_TERMS, Random, GroupParameter],
        roles=["offset", "strata"],
    )
    model = ScalarModel(fit.formula, fit.subjects, fit.y, fit.weights, fit.family, prior)
    b = _Coefficients(model)
    data = b.design_data(fit, fit.subjects) | b.prior_data() | _group_data(model)
    if isinstance(fit.family, Cox):
        return "cox", data | _survival_data(model, fit.family)
    return "sofr", _with_rows_repeated(data | _outcome_data(model), fit.weights)


def _joint_program(fit: ScalarFit, prior: Prior) -> tuple[str, dict[str, Any]]:
    check_covered(
        "the joint model",
        fit.formula,
        fit.family,
        families=["gaussian", "bernoulli", "poisson", "cox"],
        terms=_SHARED_TERMS,
        roles=["offset"],
    )
    if len(fit.formula.curve_models) > 1:
        refuse("more than one curve in the joint model", "Export a model of one curve")
    rows = _repeated_rows(fit.weights, sum(fit.formula.widths))
    joint = JointModel(fit.formula, fit.subjects[rows], fit.y[rows], fit.family, prior)
    b = _Coefficients(joint.scalar)
    data = b.design_data(fit, joint.subjects) | b.prior_data()
    data |= _latent_data(joint, b.to_features)
    if not isinstance(fit.family, Cox):
        return "joint", data | _outcome_data(joint.scalar)
    data |= _survival_data(joint.scalar, fit.family)
    if data["n_windows"]:
        refuse("left- or interval-censored events in the joint model")
    return "joint_cox", data


def scalar_program(fit: ScalarFit, prior: Prior) -> tuple[str, dict[str, Any]]:
    """The program's name, and its data."""
    fit = copy.copy(fit)
    fit.family = copy.deepcopy(fit.family)  # a model sets its family's attributes as it is built
    return (_joint_program if fit.formula.curve_models else _observed_program)(fit, prior)
