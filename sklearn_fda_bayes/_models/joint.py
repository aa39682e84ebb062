"""The joint model: a scalar model on latent curves, whose scores are integrated out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from .._common import Array
from .._data.layout import Layout
from .._engines.backend import Sampler
from .._families.base import Family
from .._fpca.components import CurveModel
from .._fpca.scores import Projections, noise_floor
from .._inference.whitening import Whitening
from .._priors import Prior
from .._splines.smooth import Smooth
from .design import mean_squares
from .nuts import Drawn
from .regression import Mode
from .scalar import LatentDraws, ScalarDraws, ScalarModel
from .subjects import Subjects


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

    @property
    def scales(self) -> slice:
        return slice(self.first_scale, self.first_scale + len(self.eigenvalues) + 1)


def _standardise(
    model: CurveModel, smooth: Smooth, projections: Projections, start: int
) -> _Latent:
    unit = np.sqrt(projections.sum_squares.sum() / projections.n_observed.sum())
    root_length = np.sqrt(smooth.grid.weights.sum())
    score_unit = unit * root_length
    # Curves that look like pure noise have eigenvalues of about zero, which cannot scale a prior.
    # The leading one is raised to about its standard error.
    information = projections.grams[projections.pattern, 0, 0] / model.noise_variance
    eigenvalues = model.components.eigenvalues
    eigenvalues = eigenvalues * max(1, 1 / (np.linalg.norm(information) * eigenvalues[0]))
    return _Latent(
        slice(start, start + smooth.size),
        unit,
        score_unit,
        projections.rescaled(unit, 1 / root_length),
        score_unit * model.components().T @ smooth.integrator(),
        eigenvalues / score_unit**2,
        model.noise_variance / unit**2,
        projections.n_observed == len(smooth.grid.points),
    )


def _curve_data(latents: list[_Latent]) -> dict[str, Any]:
    sizes = [len(latent.eigenvalues) for latent in latents]
    widest = max(sizes)
    complete, grams, gappy, gappy_grams = [], [], [], []
    for latent, size in zip(latents, sizes, strict=True):
        projections, gaps = latent.projections, ~latent.complete
        complete.append(projections.values * latent.complete[:, None])
        grams.append(projections.grams[projections.pattern[latent.complete.argmax()]])
        gappy.append(np.pad(projections.values[gaps], ((0, 0), (0, widest - size))))
        flat = projections.grams.reshape(-1, size**2)[projections.pattern[gaps]]
        gappy_grams.append(np.pad(flat, ((0, 0), (0, widest**2 - size**2))))
    edges = np.cumsum([0] + [len(rows) for rows in gappy])
    return {
        "C": len(latents),
        "J": sizes,
        "total_J": sum(sizes),
        "widest_J": widest,
        "components_before": np.cumsum([0, *sizes[:-1]]),
        "scales_before": [latent.first_scale for latent in latents],
        "n_observed": [latent.projections.n_observed.sum() for latent in latents],
        "sum_squares": [latent.projections.sum_squares.sum() for latent in latents],
        "is_complete": np.column_stack([latent.complete for latent in latents]).astype(float),
        "complete_projection": np.hstack(complete),
        "complete_gram": linalg.block_diag(*grams),
        "complete_scatter": linalg.block_diag(*(values.T @ values for values in complete)),
        "n_gappy": edges[-1],
        "gappy_edge": edges,
        "gappy_slot": np.array([1 + np.cumsum(~c.complete) * ~c.complete for c in latents]),
        "gappy_projection": np.vstack(gappy),
        "gappy_gram": np.vstack(gappy_grams),
    }


class JointModel:
    def __init__(
        self,
        subjects: Subjects,
        y: Array,
        layout: Layout,
        smooths: list[Smooth],
        curve_models: list[CurveModel],
        family: Family,
        prior: Prior,
    ) -> None:
        starts = np.cumsum([0] + [smooth.size for smooth in smooths])
        parts = zip(curve_models, smooths, subjects.projections, starts, strict=False)
        self.latents = [_standardise(*part) for part in parts]
        # The expansion is made at each subject's expected curve; the prior is scaled by the
        # spread of the latent curves.
        weights, expected = np.ones(len(y)), subjects.features.copy()
        squares = mean_squares(expected, weights)
        for latent in self.latents:
            scores = latent.projections.means(latent.eigenvalues, latent.noise_variance)
            expected[:, latent.columns] += scores @ latent.loading
            squares[latent.columns] = latent.eigenvalues @ latent.loading**2
        self.subjects = subjects
        self.scalar = ScalarModel(
            replace(subjects, features=expected),
            y,
            weights,
            layout,
            smooths,
            family,
            prior,
            squares,
        )
        held, scales = {}, self.scalar.scales
        for latent in self.latents:
            latent.first_scale = len(scales)
            for value in latent.eigenvalues:
                held[scales.add(1.0, unit=latent.score_unit)] = np.log(value) / 2
            wall = latent.projections.n_observed.sum() * noise_floor(latent.projections) / 2
            held[scales.add(1.0, unit=latent.unit, wall=wall)] = np.log(latent.noise_variance) / 2
        self.regression = replace(
            self.scalar.regression(),
            groups=np.arange(len(y)),
            n_groups=len(y),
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

    def stan_data(self) -> tuple[Whitening, dict[str, Any]]:
        regression = self.regression
        mode = regression.mode
        spread = mode.spread.copy()
        for latent in self.latents:
            spread[latent.scales] = latent.projections.log_scale_errors(
                latent.eigenvalues, latent.noise_variance
            )
        whitening, data = regression.stan_data(Mode(mode.quadratic, mode.log_scale, spread))
        rotation = whitening.rotation[: regression.n_linear]
        point = mode.quadratic.point[None]
        eta = regression.eta(point)
        slope, curvature = regression.family.derivatives(
            regression.y, eta, regression.parameters(point, mode.log_scale[None])
        )
        return whitening, {
            name: value for name, value in data.items() if not name.startswith("group")
        } | {
            **_curve_data(self.latents),
            "X": self.scalar.design.matrix(self.subjects.features)
            @ rotation[:, : regression.n_linear],
            "loading": np.vstack([self._score_effects(latent) for latent in self.latents])
            @ rotation,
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
        for latent in self.latents:
            scales = np.exp(drawn.log_scale[:, latent.scales])
            draws.latent.append(
                LatentDraws(
                    latent.loading / latent.score_unit,
                    (scales[:, :-1] * latent.score_unit) ** 2,
                    scales[:, -1] * latent.unit,
                )
            )
        return draws, samples.stats
