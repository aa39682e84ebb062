"""Scores and denoised curves from a fitted joint model, given each subject's curve."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, chunks
from .._models.subjects import Subjects
from .bands import bands, long_frame, pointwise
from .scalar_fit import ScalarFit

_DRAWS = 1000  # and as many mirror images


class LatentCurve:
    def __init__(self, fit: ScalarFit, name: str | None) -> None:
        self.position, self.seed = fit.layout.find_curve(name), fit.seed
        self.model, latent = fit.curve_models[self.position], fit.draws.latent[self.position]
        kept = slice(None, None, max(1, len(latent.noise_sd) // _DRAWS))
        self.eigenvalues, self.noise = latent.eigenvalues[kept], latent.noise_sd[kept] ** 2

    def _score_draws(self, subjects: Subjects) -> Iterator[Array]:
        """Each row's draws. All rows share antithetic normals, so a row's result is its own."""
        normals = np.random.default_rng(self.seed).standard_normal(self.eigenvalues.shape)
        for rows in chunks(len(subjects), normals.size * normals.shape[1]):
            part = subjects.projections[self.position][rows]
            covariances = part.covariances(self.eigenvalues, self.noise)
            deviations = np.einsum("sujk,sk->usj", np.linalg.cholesky(covariances), normals)
            for values, pattern in zip(part.values, part.pattern, strict=True):
                mean = covariances[:, pattern] @ values / self.noise[:, None]
                yield np.vstack([mean + deviations[pattern], mean - deviations[pattern]])

    def scores(self, subjects: Subjects, rows: pd.Index, level: float) -> pd.DataFrame:
        parts = [pointwise(draws, level) for draws in self._score_draws(subjects)]
        return long_frame(
            {"row": rows, "component": np.arange(len(self.model.components)) + 1}, parts
        )

    def curves(self, subjects: Subjects, rows: pd.Index, grid: Any, level: float) -> pd.DataFrame:
        points = self.model.components.smooth.read_points(grid)
        mean, functions = self.model.mean(points), self.model.components(points)
        parts = [bands(mean + draws @ functions.T, level) for draws in self._score_draws(subjects)]
        return long_frame({"row": rows, "t": points}, parts)
