"""The data of fosr.stan and fosr_paper.stan, whose comments explain them."""

from typing import Any

import numpy as np

from .._common import Array
from .._fpca.scores import noise_floor, project
from .._models.responses.model import ResponseModel
from .._models.responses.predictors import MIDDLE_ORDER, Predictors
from .._models.responses.study import Study
from .._models.terms.linear import Slope
from .._models.terms.spread import mean_squares, to_unit_variance
from .._priors import PaperPrior, Prior
from .._results.response_fit import ResponseFit
from .coverage import check_covered, refuse


def _information(fit: ResponseFit, X: Array, basis: Array) -> Array:
    """One over the variance of each unsmoothed estimate, for complete curves divided by `unit`."""
    (variation,) = fit.draws.variations
    from_basis = np.linalg.pinv(basis)
    components, sigma = variation.residual.components, variation.parameters["sigma"].mean()
    variance = (from_basis.T @ components()) ** 2 @ components.eigenvalues
    variance += sigma**2 * (from_basis**2).sum(axis=0)
    return fit.family.unit**2 / np.outer(np.linalg.pinv(X.T @ X).diagonal(), variance)


def _paper_data(fit: ResponseFit, prior: Prior) -> dict[str, Any]:
    features, spline, unit = fit.subjects.features, fit.response, fit.family.unit
    if not spline.rank:
        refuse("curves with too few points to smooth under prior='paper'", "Use the default prior")
    y, scaling = (fit.y - fit.family.level) / unit, to_unit_variance(mean_squares(features))
    X = np.column_stack([features * scaling, np.ones(len(y))])
    penalised, flat = np.split(spline().T, [spline.rank])
    penalised_scaling = (penalised**2).mean(axis=1).sum() ** -0.5
    penalised = penalised * penalised_scaling
    root_length = np.sqrt(spline.grid.weights.sum())
    components = root_length * fit.draws.variations[0].residual.components().T
    filled = (np.where(np.isnan(y), fit.mean(fit.subjects), fit.y) - fit.family.level) / unit
    cells = np.flatnonzero(~np.isnan(y.T))

    scales = prior.scales()
    for own in [*scaling, 1]:
        scales.add(prior.curve_scale, unit=unit * own * penalised_scaling / spline.mgcv_scale())
    score = scales.add(prior.dispersion_scale, unit=unit * root_length)
    wall = len(cells) * noise_floor(project(y, spline())) / 2
    noise = scales.add(prior.dispersion_scale, unit=unit, wall=wall)
    return {
        "P": X.shape[1],
        "n_observed": len(cells),
        "y": y.T.ravel()[cells],
        "cell": cells + 1,
        "X": X,
        "X_mean": np.append(X[:, :-1].mean(axis=0), 0),
        "Kr": len(penalised),
        "Kf": len(flat),
        "J": len(components),
        "Psi_r": penalised,
        "Psi_f": flat,
        "Phi": components,
        "smoothing_rate": scales.rates[:score],
        "score_rate": scales.rates[score],
        "noise_rate": scales.rates[noise],
        "information": _information(fit, X, np.vstack([penalised, flat]))[:, : len(penalised)],
        "along_phi": filled @ components.T / y.shape[1],
        "score_unit": unit * root_length,
        "to_beta": unit * scaling,
    }


def _default_data(fit: ResponseFit, prior: Prior) -> dict[str, Any]:
    """A fit keeps neither its covariance nor its prior's directions, so they are found again."""
    predictors = Predictors(fit.formula, fit.subjects.features, prior)
    study = Study(predictors.Z, fit.subjects.stratum_codes)
    model = ResponseModel(
        predictors, study, fit.y, fit.response, fit.family, prior, fit.n_components
    )
    shape, fixed = model.functions.shape[:2], model.prior.columns["fixed"]
    roughness = np.exp(model.prior.columns["log_t"]).reshape(shape)
    # The model's coefficients have a variance of τ² at the middle order. The program's are smaller
    # by this factor, so that theirs is τ² roughness^(−2ν).
    factor = roughness**MIDDLE_ORDER
    precision = model.information + np.diag(1 / fixed)
    to_user = fit.family.unit * predictors.loadings
    return {
        "P": shape[0],
        "Y": np.nan_to_num((fit.y - fit.family.level) / fit.family.unit),
        "observed": 1 * ~np.isnan(fit.y),
        "X": predictors.X @ predictors.loadings,
        "K": shape[1],
        "Psi": model.basis,
        "Sigma": model.fit.solution.within[0],
        "noise_variance": model.points.noise[0],
        "freedom": model.freedom[0],
        "curve_scale": prior.curve_scale,
        "directions": model.functions * factor[:, None],
        "is_smoothed": 1 * (model.prior.columns["smooth_weight"] > 0).reshape(shape),
        "roughness": roughness,
        "v": fixed.reshape(shape) / factor**2,
        "guess": np.linalg.solve(precision, model.pull).reshape(shape) / factor,
        "spread": precision.diagonal().reshape(shape) ** -0.5 / factor,
        "to_beta": to_user[1:],
        "to_intercept": to_user[0] - predictors.centre @ to_user[1:],
    }


def response_program(fit: ResponseFit, prior: Prior) -> tuple[str, dict[str, Any]]:
    """The program's name, and its data."""
    check_covered(
        "a model of response curves",
        fit.formula,
        fit.family,
        families=["gaussian"],
        terms=[Slope],
        roles=[],
    )
    if fit.weights is not None and (fit.weights != 1).any():
        refuse("sample_weight in a model of response curves")
    n_curves, n_points = fit.y.shape
    shared = {"N": n_curves, "M": n_points, "level": fit.family.level, "unit": fit.family.unit}
    if isinstance(prior, PaperPrior):
        return "fosr_paper", shared | _paper_data(fit, prior)
    return "fosr", shared | _default_data(fit, prior)
