"""The joint model: a scalar model on latent curves, whose scores are integrated out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from ..._common import Array
from ..._engines.backend import Sampler
from ..._families.base import Family
from ..._fpca.curve_model import CurveModel
from ..._fpca.minor import MinorScores, split_scores
from ..._fpca.scores import Projections, noise_floor
from ..._inference.whitening import Whitening
from ..._priors import Prior
from ..._splines.penalised import Spline
from ..samplers.nuts import step_size_for
from ..samplers.regression import Drawn, Mode
from ..terms.formula import Formula
from ..terms.spread import mean_squares
from ..terms.subjects import Factor, Subjects
from .draws import ScalarDraws
from .latent import LatentDraws
from .model import ScalarModel

# The eigenvalues of this many components are sampled with the regression. The cost of a curve with
# gaps grows as the cube of that number, and later components say little about the outcome's noise.
_MOST_LEADING = 4


@dataclass
class _Latent:
    """One curve, divided by its s.d., on eigenfunctions with a mean square of one."""

    columns: slice
    unit: float
    score_unit: float
    projections: Projections
    loading: Array  # features per unit of each score
    eigenvalues: Array
    noise_variance: float
    complete: Array
    first_scale: int = 0

    def __post_init__(self) -> None:
        self.n_leading = min(len(self.eigenvalues), _MOST_LEADING)
        self.minor_ridge = self.noise_variance / self.eigenvalues[self.n_leading :]
        self.leading, self.minor = split_scores(self.projections, self.minor_ridge)
        self.errors = self.projections.log_scale_errors(self.eigenvalues, self.noise_variance)

    @property
    def scales(self) -> slice:
        return slice(self.first_scale, self.first_scale + self.n_leading + 1)

    def slope_errors(self) -> Array:
        """Rough standard errors of each leading score's slope on a standardised covariate."""
        eigenvalues = self.eigenvalues[: self.n_leading]
        covariances = self.leading.covariances(eigenvalues, self.noise_variance)
        reliability = 1 - np.diagonal(covariances, axis1=1, axis2=2) / eigenvalues
        information = np.maximum(reliability, 0)[self.leading.pattern].sum(axis=0) / eigenvalues
        return (information + 1 / eigenvalues[0]) ** -0.5


def _standardise(
    model: CurveModel, spline: Spline, projections: Projections, start: int
) -> _Latent:
    unit = np.sqrt(projections.sum_squares.sum() / projections.n_observed.sum())
    root_length = np.sqrt(spline.grid.weights.sum())
    score_unit = unit * root_length
    # Curves that look like pure noise have eigenvalues of about zero, which cannot scale a prior.
    # The leading one is raised to about its standard error.
    information = projections.grams[projections.pattern, 0, 0] / model.noise_variance
    eigenvalues = model.components.eigenvalues
    eigenvalues = eigenvalues * max(1, 1 / (np.linalg.norm(information) * eigenvalues[0]))
    # The noise's prior acts as if `noise_floor` were added to its variance (see `wall` in
    # `Scales.add`), so the starting value has it added too.
    noise = (
        projections.unexplained(eigenvalues, model.noise_variance) / projections.n_observed.sum()
    )
    return _Latent(
        slice(start, start + spline.size),
        unit,
        score_unit,
        projections.rescaled(unit, 1 / root_length),
        score_unit * model.components().T @ spline.integrator(),
        eigenvalues / score_unit**2,
        (noise + noise_floor(projections)) / unit**2,
        projections.n_observed == len(spline.grid.points),
    )


def _to_orthonormal(covariates: Array) -> Array:
    """The matrix that gives covariates orthogonal columns with a mean square of one."""
    sizes = np.sqrt((covariates**2).mean(axis=0))
    sizes[sizes == 0] = 1
    _, values, axes = linalg.svd(covariates / sizes / np.sqrt(len(covariates)), full_matrices=False)
    kept = values > 1e-10 * values[0]
    return axes[kept].T / values[kept] / sizes[:, None]


def _stacked(arrays: list[Array]) -> Array:
    """One array for all the curves, with each curve's padded by zeros to the largest shape."""
    stacked = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0)))
    for place, array in zip(stacked, arrays, strict=True):
        place[tuple(map(slice, array.shape))] = array
    return stacked


def _leading_data(latents: list[_Latent], covariates: Array) -> dict[str, Any]:
    sizes = [latent.n_leading for latent in latents]
    complete = [np.hstack([covariates, c.leading.values]) * c.complete[:, None] for c in latents]
    complete_pattern = [c.leading.pattern[c.complete.argmax()] for c in latents]
    gappy_pattern = [c.leading.pattern[~c.complete] for c in latents]
    flat_grams = [c.leading.grams.reshape(-1, c.n_leading**2) for c in latents]
    return {
        "C": len(latents),
        "Q": covariates.shape[1],
        "J": sizes,
        "widest_J": max(sizes),
        "components_before": np.cumsum([0, *sizes[:-1]]),
        "total_J": sum(sizes),
        "scales_before": [c.first_scale for c in latents],
        "n_observed": [c.leading.n_observed.sum() for c in latents],
        "sum_squares": [c.leading.sum_squares.sum() for c in latents],
        "slope_prior_sd": np.repeat([np.sqrt(c.eigenvalues[0]) for c in latents], sizes),
        "slope_spread": np.concatenate([c.slope_errors() for c in latents]),
        "pattern": [c.leading.pattern + 1 for c in latents],
        "is_complete": [1.0 * c.complete for c in latents],
        "complete_pattern": np.add(complete_pattern, 1),
        "complete_rows": _stacked(complete),
        "complete_scatter": _stacked([rows.T @ rows for rows in complete]),
        "complete_gram": _stacked(
            [c.leading.grams[which] for c, which in zip(latents, complete_pattern, strict=True)]
        ),
        "n_gappy": [len(which) for which in gappy_pattern],
        "most_gappy": max(map(len, gappy_pattern)),
        "gappy_pattern": _stacked(gappy_pattern).astype(int) + 1,
        "gappy_slot": [1 + np.cumsum(~c.complete) * ~c.complete for c in latents],
        "gappy_covariates": _stacked([covariates[~c.complete] for c in latents]),
        "gappy_projection": _stacked([c.leading.values[~c.complete] for c in latents]),
        "gappy_gram": _stacked([g[p] for g, p in zip(flat_grams, gappy_pattern, strict=True)]),
    }


def _minor_data(minors: list[MinorScores]) -> dict[str, Any]:
    """The Stan data of the scores after the leading ones; see `MinorScores`.

    Stan reshapes a product with `minor_shift` or `minor_root` to have a row for each pattern of
    gaps.
    """
    shift = _stacked([minor.shift.transpose(2, 0, 1) for minor in minors])
    root = _stacked([minor.root.transpose(1, 0, 2) for minor in minors])
    n_curves, n_leading, n_patterns, n_minor = shift.shape
    return {
        "P": n_patterns,
        "n_minor": n_minor,
        "minor_shift": shift.reshape(n_curves, n_leading * n_patterns, n_minor),
        "minor_root": root.reshape(n_curves, n_minor * n_patterns, n_minor),
    }


class JointModel:
    def __init__(
        self, formula: Formula, subjects: Subjects, y: Array, family: Family, prior: Prior
    ) -> None:
        starts = [columns.start for columns in formula.columns]
        parts = zip(
            formula.curve_models, formula.splines, subjects.projections, starts, strict=False
        )
        self.latents = [_standardise(*part) for part in parts]
        # The quadratic approximation that guides the sampler takes each curve at its mean given
        # its points. Such means vary less than the latent curves, so the prior is scaled by the
        # variance of the latter.
        weights, expected = np.ones(len(y)), subjects.features.copy()
        squares = mean_squares(expected, weights)
        for latent in self.latents:
            scores = latent.projections.means(latent.eigenvalues, latent.noise_variance)
            expected[:, latent.columns] += scores @ latent.loading
            squares[latent.columns] += latent.eigenvalues @ latent.loading**2
        assert subjects.covariates is not None
        self.subjects, self.to_orthonormal = subjects, _to_orthonormal(subjects.covariates)
        at_expected = replace(subjects, features=expected)
        self.scalar = ScalarModel(
            formula, at_expected, y, weights, family, prior, squares, has_tail=False
        )
        held, scales = {}, self.scalar.scales
        for latent in self.latents:
            latent.first_scale = len(scales)
            for value in latent.eigenvalues[: latent.n_leading]:
                held[scales.add(1.0, unit=latent.score_unit)] = np.log(value) / 2
            wall = latent.projections.n_observed.sum() * noise_floor(latent.projections) / 2
            held[scales.add(1.0, unit=latent.unit, wall=wall)] = np.log(latent.noise_variance) / 2
        self.regression = replace(
            self.scalar.regression(),
            tail=Factor(np.ones((len(y), 1)), np.arange(len(y))),
            latent_variance=self._latent_variance,
            held=held,
        )

    def _score_effects(self, latent: _Latent) -> Array:
        return latent.loading @ self.scalar.design.to_features[latent.columns]

    def _latent_variance(self, theta: Array) -> Array:
        variance = np.zeros(len(self.subjects))
        for latent in self.latents:
            effect, projections = self._score_effects(latent) @ theta, latent.projections
            covariances = projections.covariances(latent.eigenvalues, latent.noise_variance)
            variance += (covariances @ effect @ effect)[projections.pattern]
        return variance

    def step_size(self) -> float | None:
        regression = self.regression
        n_slopes = self.to_orthonormal.shape[1] * sum(latent.n_leading for latent in self.latents)
        n_latent = 0 if regression.family.is_quadratic else len(self.subjects)
        return step_size_for(regression, regression.n_head + n_slopes + n_latent)

    def stan_data(self) -> tuple[Whitening, dict[str, Any]]:
        regression = self.regression
        mode = regression.mode
        spread, features = mode.spread.copy(), self.subjects.features.copy()
        for latent in self.latents:
            spread[latent.scales] = np.append(latent.errors[: latent.n_leading], latent.errors[-1])
            features[:, latent.columns] += latent.minor.means @ latent.loading[latent.n_leading :]
        whitening, data = regression.stan_data(Mode(mode.quadratic, mode.log_scale, spread))
        rotation = whitening.rotation[: regression.n_linear]
        point = mode.quadratic.point[None]
        eta = regression.eta(point)
        slope, curvature = regression.family.derivatives(
            regression.y, eta, regression.parameters(point, mode.log_scale[None])
        )
        effects = [np.split(self._score_effects(c) @ rotation, [c.n_leading]) for c in self.latents]
        return whitening, {
            **data,
            **regression.row_data(whitening.rotation),
            **_leading_data(self.latents, self.subjects.covariates @ self.to_orthonormal),
            **_minor_data([latent.minor for latent in self.latents]),
            "X": self.scalar.matrix(features) @ rotation[:, : regression.n_linear],
            "loading": np.vstack([leading for leading, _ in effects]),
            "minor_loading": _stacked([minor for _, minor in effects]),
            "latent_curvature": curvature[0],
            "latent_pull": (slope + curvature * eta)[0],
        }

    def sample(self, sampler: Sampler) -> tuple[ScalarDraws, dict[str, Array]]:
        whitening, data = self.stan_data()
        samples = sampler("joint", data)
        drawn = Drawn(
            whitening.coefficients(samples["whitened"]), samples["log_scale"], samples.stats
        )
        draws = self.scalar.in_user_units(self.regression, drawn)
        edges = np.cumsum([latent.n_leading for latent in self.latents])[:-1]
        slopes = np.split(self.to_orthonormal @ samples["slope"], edges, axis=2)
        rng = sampler.rng()
        for latent, own_slopes in zip(self.latents, slopes, strict=True):
            scales = np.exp(drawn.log_scale[:, latent.scales])
            # The minor eigenvalues are only reported, so a normal approximation serves for them.
            minor = slice(latent.n_leading, len(latent.eigenvalues))
            errors = latent.errors[minor] * rng.standard_normal(
                (len(draws), len(latent.minor_ridge))
            )
            eigenvalues = np.hstack(
                [scales[:, :-1] ** 2, latent.eigenvalues[minor] * np.exp(2 * errors)]
            )
            draws.latent.append(
                LatentDraws(
                    latent.loading / latent.score_unit,
                    eigenvalues * latent.score_unit**2,
                    scales[:, -1] * latent.unit,
                    own_slopes * latent.score_unit,
                    latent.minor_ridge / (latent.score_unit / latent.unit) ** 2,
                )
            )
        return draws, samples.stats
