"""A scalar or survival model: from subjects to draws in the user's units."""

import numpy as np

from ..._common import Array
from ..._data.replicates import warn_if_constant_within_groups
from ..._families.base import Family
from ..._priors import Block, Prior
from ..samplers.regression import Drawn, Regression
from ..terms.base import Setting
from ..terms.formula import Formula
from ..terms.spread import mean_squares
from ..terms.subjects import Subjects
from .design import standardise
from .draws import GroupDraws, ScalarDraws

# With no more groups than this their s.d. is vague, so they are whitened ahead of the intercept.
_FEW_GROUPS = 30


class ScalarModel:
    """Subjects and outcomes, standardised. Every weight must be positive."""

    def __init__(
        self,
        formula: Formula,
        subjects: Subjects,
        y: Array,
        weights: Array,
        family: Family,
        prior: Prior,
        squares: Array | None = None,
    ) -> None:
        if len(y) < 2:
            raise ValueError("A regression needs at least two rows; got 1 sample.")
        family.learn(y, weights, subjects.offset, prior)
        self.formula, self.subjects, self.y, self.weights = formula, subjects, y, weights
        self.family, self.prior, self.scales = family, prior, prior.scales()
        features = subjects.features
        self.mean = np.average(features, axis=0, weights=weights)
        guarded = family.can_separate and prior.guards_separation
        setting = Setting(prior, self.scales, family.unit, guarded)
        self.design = standardise(
            formula,
            features,
            weights,
            setting,
            centre=np.average(features, axis=0, weights=family.centring_weights(y, weights)),
            squares=mean_squares(features, weights) if squares is None else squares,
            strata=subjects.stratum_codes,
            has_intercept=family.has_intercept,
        )
        self.group_priors, self.tail = [], None
        for term, factor in zip(formula.grouped, subjects.factors, strict=True):
            warn_if_constant_within_groups(y, factor.groups)
            squares = mean_squares(factor.features, weights)
            self.group_priors.append(own := term.prior(factor.features, squares, setting))
            if factor.n_groups > _FEW_GROUPS or family.is_quadratic:
                self.tail = factor
            else:
                self.design.make_room([Block(factor.n_groups, own.block.penalty)])

    def regression(self) -> Regression:
        """Call this once, after every other scale has been added."""
        family, design = self.family, self.design
        family.add_scales(self.scales, self.prior, self.weights.sum())
        X = design.matrix(self.subjects.features)
        for factor in [] if self.tail else self.subjects.factors:
            X[np.arange(len(X)), factor.groups] = 1
        return Regression(
            family,
            self.prior,
            family.standardise(self.y),
            self.weights,
            X,
            (self.subjects.offset + family.level) / family.unit,
            design.blocks,
            self.scales,
            design.limit,
            self.tail.groups if self.tail else None,
            self.group_priors[0].scales["sd"] if self.tail else -1,
            self.tail.n_groups if self.tail else 0,
        )

    def in_user_units(self, regression: Regression, drawn: Drawn) -> ScalarDraws:
        family, design, unit = self.family, self.design, self.family.unit
        theta = drawn.theta[:, : regression.n_linear]
        coefficients = unit * theta @ design.to_features.T
        # η at the mean subject. A family with no intercept takes it into its own parameters.
        level = family.level + unit * theta @ design.intercept
        level += coefficients @ (self.mean - design.centre)
        mean_offset = np.average(self.subjects.offset, weights=self.weights)
        intercept = level if family.has_intercept else np.full(len(level), -mean_offset)
        parameters = family.in_user_units(
            regression.parameters(drawn.theta, drawn.log_scale), level - intercept
        )
        values = self.scales.in_user_units(drawn.log_scale, unit)
        terms, priors = (
            self.formula.shared + self.formula.grouped,
            design.priors + self.group_priors,
        )
        scales = {
            term.name: {name: values[:, position] for name, position in own.scales.items()}
            for term, own in zip(terms, priors, strict=True)
        }
        groups = []
        for factor, own in zip(self.subjects.factors, self.group_priors, strict=True):
            first = regression.n_head if self.tail else 0
            effects = unit * drawn.theta[:, None, first : first + factor.n_groups]
            groups.append(GroupDraws(effects, values[:, [*own.scales.values()]]))
        return ScalarDraws(self.mean, intercept, coefficients, parameters, scales, groups)
