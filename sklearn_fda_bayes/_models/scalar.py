"""A scalar or survival model: from subjects to draws in the user's units."""

from dataclasses import dataclass, field

import numpy as np

from .._common import Array
from .._data.layout import Layout
from .._families.base import Family, Parameters
from .._priors import Block, Prior, Scales
from .._saving import saved
from .._splines.smooth import Smooth
from .design import Design, standardise
from .nuts import Drawn
from .regression import Regression
from .subjects import Subjects

# With no more groups than this their s.d. is vague, so they are whitened ahead of the intercept.
_FEW_GROUPS = 30


@saved
@dataclass
class LatentDraws:
    """One latent curve. `loading` takes its spline coefficients to the effect of each score."""

    loading: Array
    eigenvalues: Array
    noise_sd: Array


@saved
@dataclass
class ScalarDraws:
    """η = intercept + (features − centre) · coefficients + offset + group effect."""

    centre: Array
    intercept: Array
    coefficients: Array
    parameters: Parameters
    taus: Array
    group_sd: Array | None = None
    group_effects: Array | None = None
    latent: list[LatentDraws] = field(default_factory=list)
    null_taus: Array | None = None

    def __len__(self) -> int:
        return len(self.intercept)


class ScalarModel:
    """Subjects and outcomes, standardised. Rows of zero weight play no part."""

    def __init__(
        self,
        subjects: Subjects,
        y: Array,
        weights: Array,
        layout: Layout,
        smooths: list[Smooth],
        family: Family,
        prior: Prior,
        squares: Array | None = None,
    ) -> None:
        if (weights == 0).any():
            subjects, y, weights = subjects[weights > 0], y[weights > 0], weights[weights > 0]
        if len(y) < 2:
            raise ValueError("A regression needs at least two rows; got 1 sample.")
        family.learn(y, weights, subjects.offset, prior)
        self.subjects, self.y, self.weights = subjects, y, weights
        self.family, self.prior, self.scales = family, prior, Scales(prior.paper)
        self.n_groups = len(layout.levels.get("group", []))
        features = subjects.features
        self.mean = np.average(features, axis=0, weights=weights)
        self.mean_offset = np.average(subjects.offset, weights=weights)
        self.design: Design = standardise(
            features,
            weights,
            smooths=dict(zip(layout.curve_names, smooths, strict=True)),
            scalar_names=layout.scalar_names,
            prior=prior,
            scales=self.scales,
            centre=np.average(features, axis=0, weights=family.centring_weights(y, weights)),
            unit=family.unit,
            has_intercept=family.has_intercept,
            squares=squares,
            strata=subjects.strata,
        )
        self.group_scale = (
            self.scales.add(prior.group_scale, unit=family.unit) if self.n_groups else -1
        )
        self.groups_first = 0 < self.n_groups <= _FEW_GROUPS and family.name != "gaussian"

    def regression(self) -> Regression:
        """Call this once, after every other scale has been added."""
        family, groups = self.family, self.subjects.groups
        family.add_scales(self.scales, self.prior, self.weights.sum())
        X, blocks = self.design.matrix(self.subjects.features), self.design.blocks
        if groups is not None and self.groups_first:
            dummies = Block(self.n_groups, {self.group_scale: 1.0})
            X, blocks, groups = (
                np.hstack([np.eye(self.n_groups)[groups], X]),
                [dummies, *blocks],
                None,
            )
        shift = (self.subjects.offset + family.level) / family.unit
        y = family.standardise(self.y)
        return Regression(
            family,
            self.prior,
            y,
            self.weights,
            X,
            shift,
            blocks,
            self.scales,
            groups,
            self.group_scale,
            n_groups=0 if groups is None else self.n_groups,
        )

    def in_user_units(self, regression: Regression, drawn: Drawn) -> ScalarDraws:
        family, design, unit = self.family, self.design, self.family.unit
        first = self.n_groups if self.groups_first else 0
        theta = drawn.theta[:, first : regression.n_linear]
        coefficients = unit * theta @ design.to_features.T
        # η at the mean subject. A family with no intercept takes it into its own parameters.
        level = (
            family.level
            + unit * theta @ design.intercept
            + coefficients @ (self.mean - design.centre)
        )
        intercept = level if family.has_intercept else np.full(len(level), -self.mean_offset)
        parameters = family.in_user_units(
            regression.parameters(drawn.theta, drawn.log_scale), level - intercept
        )
        scales = unit * np.exp(drawn.log_scale)
        draws = ScalarDraws(
            self.mean, intercept, coefficients, parameters, scales[:, design.tau_scales]
        )
        if design.null_scales:
            draws.null_taus = scales[:, design.null_scales]
        if self.n_groups:
            effects = drawn.theta[:, :first] if first else drawn.theta[:, regression.n_head :]
            draws.group_sd, draws.group_effects = scales[:, self.group_scale], unit * effects
        return draws
