"""Gaussian response curves, with residual components at one level or two."""

from typing import Any

import numpy as np

from ...._common import Array, chunks
from ...._engines.backend import Sampler
from ...._fpca.components import Components, eigenfunctions, moment_components, recovered, refined
from ...._fpca.scores import Projections, noise_floor, project, refine_two_levels
from ...._inference.quadratic import Quadratic
from ...._inference.whitening import Whitening
from ..draws import ResponseDraws, Variation, curves_of_scores, keep_components
from .design import ResponseDesign
from .patterns import Pattern, single_level_patterns, two_level_patterns

# Stan factorises a matrix for each pattern of gaps. If more than this many patterns have at most
# _RARE curves each, it is quicker to handle all those curves in one vectorised pass.
_MOST_RARE_PATTERNS = 8
_RARE = 20


def _cross_products(design: ResponseDesign, curves: Projections) -> Quadratic:
    gradient = design.gradient(curves.values)
    curvature = design.curvature(curves.grams, curves.pattern)
    return Quadratic.dense(np.zeros_like(gradient), gradient, curvature)


def _pilot_functions(design: ResponseDesign, curves: Projections) -> Array:
    """A lightly smoothed fit that takes every point as independent."""
    return design.functions(_cross_products(design, curves).given(design.pilot_precision()).mode())


class GaussianResponse:
    """`y` is standardised, with NaN for its gaps.

    The components are found in the span of the coefficients' own basis. What that basis cannot
    fit then counts as noise, and cannot leak into the coefficients through the residual covariance.
    """

    def __init__(
        self, design: ResponseDesign, y: Array, groups: Array | None, n_components: Any
    ) -> None:
        self.design, self.groups = design, groups
        self.curves = curves = project(y, design.basis)
        pilot = _pilot_functions(design, curves)
        residuals = y - design.X @ pilot @ design.basis.T
        self.levels, self.noise = self._residual_components(residuals, n_components)
        design.add_aligned_effects(self.levels[0])
        cross = _cross_products(design, curves)
        self.cross_design, self.cross_response = cross.curvature, cross.gradient

        prior, n_observed = design.prior, curves.n_observed.sum()
        widths = [prior.group_scale, prior.dispersion_scale][-len(self.levels) :]
        loadings, log_sds = zip(*map(design.add_components, self.levels, widths), strict=True)
        design.scales.add(
            prior.dispersion_scale, unit=design.unit, wall=n_observed * noise_floor(curves) / 2
        )
        self.log_sd, self.within = np.concatenate(log_sds), loadings[-1]
        errors = [
            curves.onto(loading).log_scale_errors(np.exp(2 * log_sd), self.noise)
            for loading, log_sd in zip(loadings, log_sds, strict=True)
        ]
        self.spread = errors[-1]
        if groups is None:
            self.patterns = single_level_patterns(design.X, curves, self.within)
        else:
            self.patterns = two_level_patterns(design.X, curves, groups, *loadings)
            visits = len(groups) / (groups.max() + 1)
            self.spread = np.append(np.minimum(errors[0][:-1] * np.sqrt(visits), 1), self.spread)

    def _residual_components(
        self, residuals: Array, n_components: Any
    ) -> tuple[list[Components], float]:
        spline, curves = self.design.response, self.curves
        gram = np.tensordot(np.bincount(curves.pattern), curves.grams, 1) / len(residuals)
        total, noise = moment_components(residuals, spline)

        def choose(found: Components, noise: float) -> Components:
            return keep_components(found, gram / noise, n_components)

        if self.groups is None:
            # A first pass settles the noise, against which the components are then judged.
            for _ in range(2):
                total, noise = refined(choose(total, noise), residuals, noise)
            total, noise = recovered(total, noise, residuals, choose)
            return [total], noise
        start = np.diag(total.eigenvalues + 1e-3 * total.eigenvalues[0])
        *covariances, noise = refine_two_levels(
            project(residuals, total()), self.groups, start, noise
        )
        floor, visits = 1e-12 * total.eigenvalues[0], len(self.groups) / (self.groups.max() + 1)
        levels = [
            eigenfunctions(total.coefficients @ c @ total.coefficients.T, spline, floor)
            for c in covariances
        ]
        return [
            keep_components(level, repeats * gram / noise, n_components)
            for level, repeats in zip(levels, (visits, 1), strict=True)
        ], noise

    def _expand(self, precision: Array) -> Quadratic:
        """The exact log-likelihood at the estimated eigenvalues and noise."""
        size = len(self.design.to_functions)
        curvature, gradient = np.zeros((size, size)), np.zeros(size)
        for pattern in self.patterns:
            intercept, slope = pattern.scatter_root
            ridge = self.noise * np.exp(-2 * self.log_sd[pattern.scale])
            solved = np.linalg.solve(pattern.gram + np.diag(ridge), slope).reshape(-1, size)
            curvature += solved.T @ slope.reshape(-1, size)
            gradient += intercept.ravel() @ solved
        to_functions = self.design.to_functions
        return Quadratic.dense(
            np.zeros(len(self.cross_design)),
            (self.cross_response - gradient @ to_functions) / self.noise,
            (self.cross_design - to_functions.T @ curvature @ to_functions) / self.noise,
        )

    def _pattern_data(self, patterns: list[Pattern], to_functions: Array) -> dict[str, Any]:
        sizes = [len(pattern.gram) for pattern in patterns]
        roots = [pattern.scatter_root for pattern in patterns]
        widest, first_scale = max(sizes, default=0), len(self.design.tau_scales) + 1
        root_edges = np.cumsum([0] + [intercept.size for intercept, _ in roots])
        return {
            "n_patterns": len(patterns),
            "Q": sizes,
            "total_Q": sum(sizes),
            "widest_Q": widest,
            "total_root": root_edges[-1],
            "depth": [len(intercept) for intercept, _ in roots],
            "scores_before": np.cumsum([0, *sizes])[:-1],
            "root_before": root_edges[:-1],
            "count": [pattern.count for pattern in patterns],
            "score_scale": [first_scale + scale for pattern in patterns for scale in pattern.scale],
            "gram": [
                row
                for p in patterns
                for row in np.pad((p.gram + p.gram.T) / 2, ((0, 0), (0, widest - len(p.gram))))
            ],
            "root_intercept": [value for intercept, _ in roots for value in intercept.ravel()],
            "root_slope": [
                row
                for _, slope in roots
                for row in slope.reshape(-1, len(to_functions)) @ to_functions
            ],
        }

    def stan_data(self) -> tuple[Whitening, dict[str, Any]]:
        design, curves = self.design, self.curves
        log_scale = np.append(self.log_sd, np.log(self.noise) / 2)
        whitening, data = design.whitened(self._expand, log_scale, self.spread)
        rotation = whitening.rotation
        to_functions = design.to_functions @ rotation
        rare = [pattern.is_rows and pattern.count <= _RARE for pattern in self.patterns]
        if sum(rare) <= _MOST_RARE_PATTERNS:
            rare = [False] * len(rare)
        shared = [pattern for pattern, flag in zip(self.patterns, rare, strict=True) if not flag]
        gappy = [
            row
            for pattern, flag in zip(self.patterns, rare, strict=True)
            if flag
            for row in pattern.members
        ]
        overlap = self.within.T @ curves.grams[curves.pattern[gappy]]
        size = self.within.shape[1]
        return whitening, data | self._pattern_data(shared, to_functions) | {
            "n_observed": curves.n_observed.sum(),
            "sum_squares": curves.sum_squares.sum(),
            "cross_response": self.cross_response @ rotation,
            "cross_design": rotation.T @ self.cross_design @ rotation,
            "n_gappy": len(gappy),
            "J": size,
            "to_functions": to_functions if gappy else [],
            "X": design.X[gappy],
            "gappy_projection": curves.values[gappy] @ self.within,
            "gappy_gram": (overlap @ self.within).reshape(len(gappy), size**2),
            "gappy_overlap": overlap.reshape(len(gappy), self.within.size),
        }

    def _group_scores(
        self, theta: Array, log_sd: Array, sigma: Array, rng: np.random.Generator
    ) -> Array:
        """Each subject's scores, from their exact conditional."""
        assert self.groups is not None
        size, functions = len(self.levels[0]), self.design.functions(theta)
        scores = np.empty((len(theta), self.groups.max() + 1, size))
        for pattern in (pattern for pattern in self.patterns if pattern.is_groups):
            for part in chunks(len(theta), pattern.gram.size + pattern.X.size + pattern.seen.size):
                fitted = np.einsum(
                    "mup,spk,uqk->sqm", pattern.X, functions[part], pattern.overlap, optimize=True
                )
                ridge = sigma[part, None] ** 2 * np.exp(-2 * log_sd[part][:, pattern.scale])
                precision = pattern.gram + ridge[:, None, :] * np.eye(len(pattern.gram))
                noise = (
                    sigma[part, None, None]
                    * np.linalg.cholesky(precision)
                    @ rng.standard_normal(fitted.shape)
                )
                drawn = np.linalg.solve(precision, pattern.seen.T - fitted + noise)
                scores[part, pattern.members] = drawn[:, :size].mT
        return scores * self.design.unit * np.sqrt(self.design.response.grid.weights.sum())

    def sample(self, sampler: Sampler) -> tuple[ResponseDraws, dict[str, Array]]:
        design = self.design
        n_latent = 0 if self.groups is None else (self.groups.max() + 1) * len(self.levels[0])
        sampler.check_size(len(self.cross_design), n_latent)
        whitening, data = self.stan_data()
        samples = sampler("gaussian_curves", data)
        theta, log_scale = whitening.coefficients(samples["whitened"]), samples["log_scale"]
        log_sd, sigma = log_scale[:, len(design.tau_scales) : -1], np.exp(log_scale[:, -1])
        residual = design.level(self.levels[-1], log_sd[:, -len(self.levels[-1]) :])
        variation = Variation(residual, {"sigma": design.unit * sigma[:, None]})
        draws = design.draws(theta, log_scale, variation)
        if self.groups is not None:
            level = design.level(self.levels[0], log_sd[:, : len(self.levels[0])])
            scores = self._group_scores(theta, log_sd, sigma, sampler.rng())
            variation.groups, draws.group_curves = [level], [curves_of_scores(scores, level)]
        return draws, samples.stats
