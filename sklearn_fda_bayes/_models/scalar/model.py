"""A scalar or survival model: from subjects to draws in the user's units."""

from dataclasses import dataclass, field

import numpy as np

from ..._common import Array
from ..._data.layout import Layout
from ..._data.replicates import warn_if_constant_within_groups
from ..._families.base import Family, Parameters
from ..._priors import Block, Prior, Scales, smoothness
from ..._saving import saved
from ..._splines.penalised import Spline
from ..samplers.nuts import Drawn
from ..samplers.regression import Regression
from ..terms.subjects import Subjects
from .design import Design, standardise
from .latent import LatentDraws

# With no more groups than this their s.d. is vague, so they are whitened ahead of the intercept.
_FEW_GROUPS = 30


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
    smoothness: Array | None = None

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
        splines: list[Spline],
        family: Family,
        prior: Prior,
        squares: Array | None = None,
    ) -> None:
        if (weights == 0).any():
            subjects, y, weights = subjects[weights > 0], y[weights > 0], weights[weights > 0]
        if len(y) < 2:
            raise ValueError("A regression needs at least two rows; got 1 sample.")
        family.learn(y, weights, subjects.offset, prior)
        if subjects.groups is not None:
            warn_if_constant_within_groups(y, subjects.groups)
        self.subjects, self.y, self.weights = subjects, y, weights
        self.family, self.prior, self.scales = family, prior, Scales(prior.paper)
        self.n_groups = len(layout.levels.get("group", []))
        features = subjects.features
        self.mean = np.average(features, axis=0, weights=weights)
        self.mean_offset = np.average(subjects.offset, weights=weights)
        self.design: Design = standardise(
            features,
            weights,
            splines=dict(zip(layout.curve_names, splines, strict=True)),
            scalar_names=layout.scalar_names,
            family=family,
            prior=prior,
            scales=self.scales,
            centre=np.average(features, axis=0, weights=family.centring_weights(y, weights)),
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
        design = self.design
        X, blocks, limit = design.matrix(self.subjects.features), design.blocks, design.limit
        if groups is not None and self.groups_first:
            X = np.hstack([np.eye(self.n_groups)[groups], X])
            blocks = [Block(self.n_groups, {self.group_scale: 1.0}), *blocks]
            limit, groups = np.pad(limit, ((0, 0), (self.n_groups, 0))), None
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
            limit,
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

        def positions(name: str) -> list[int]:
            return [curve[name] for curve in design.curve_scales if name in curve]

        taus = scales[:, positions("tau")]
        draws = ScalarDraws(self.mean, intercept, coefficients, parameters, taus)
        if positions("null_tau"):
            draws.null_taus = scales[:, positions("null_tau")]
            draws.smoothness = smoothness(drawn.log_scale[:, positions("smoothness")])
        if self.n_groups:
            effects = drawn.theta[:, :first] if first else drawn.theta[:, regression.n_head :]
            draws.group_sd, draws.group_effects = scales[:, self.group_scale], unit * effects
        return draws
