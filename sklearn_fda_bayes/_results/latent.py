"""Scores and denoised curves from a fitted joint model, given each subject's curve."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, chunks
from .._models.terms.subjects import Subjects
from .bands import bands, long_frame, pointwise
from .scalar_fit import ScalarFit

_DRAWS = 1000  # each is used twice, with its normal deviation added and subtracted


class LatentCurve:
    def __init__(self, fit: ScalarFit, name: str | None) -> None:
        self.position, self.seed = fit.formula.layout.find_curve(name), fit.seed
        self.model = fit.formula.curve_models[self.position]
        self.latent = fit.draws.latent[self.position]
        self.kept = slice(None, None, max(1, len(self.latent.noise_sd) // _DRAWS))

    def _score_draws(self, subjects: Subjects) -> Iterator[Array]:
        """Each row's draws. All rows share their normals, so none depends on the other rows."""
        shape = self.latent.eigenvalues[self.kept].shape
        normals = np.random.default_rng(self.seed).standard_normal(shape)
        for rows in chunks(len(subjects), normals.size * self.latent.n_leading):
            part = subjects[rows]
            means, deviations = self.latent.scores(
                part.projections[self.position], part.covariates, normals, self.kept
            )
            if part.covariates is not None:
                means += self.model.score_means(part.covariates)[:, None]
            yield from np.hstack([means + deviations, means - deviations])

    def components(self, grid: Any) -> pd.DataFrame:
        points = self.model.components.spline.read_points(grid)
        functions = enumerate(self.model.components(points).T, start=1)
        named = {f"component_{number}": values for number, values in functions}
        return pd.DataFrame({"t": points, "mean": self.model.mean(points), **named})

    def scores(self, subjects: Subjects, rows: pd.Index, level: float) -> pd.DataFrame:
        parts = [pointwise(draws, level) for draws in self._score_draws(subjects)]
        return long_frame(
            {"row": rows, "component": np.arange(len(self.model.components)) + 1}, parts
        )

    def curves(self, subjects: Subjects, rows: pd.Index, grid: Any, level: float) -> pd.DataFrame:
        points = self.model.components.spline.read_points(grid)
        mean, functions = self.model.mean(points), self.model.components(points)
        parts = [bands(mean + draws @ functions.T, level) for draws in self._score_draws(subjects)]
        return long_frame({"row": rows, "t": points}, parts)
