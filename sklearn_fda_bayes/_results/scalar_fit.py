"""A fitted model of a scalar or survival outcome, and its predictions."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._common import Array, check_size, chunks
from .._data.table import Table
from .._draws import Variable
from .._families.base import Family, Parameters
from .._models.scalar.draws import ScalarDraws
from .._models.terms.formula import Formula
from .._models.terms.subjects import Subjects
from .._priors import Prior
from .._saving import saved
from .bands import long_frame, pointwise, tail_probabilities
from .distance import CurveCloud, curve_coordinates, learn_clouds
from .posterior import Posterior

ALL = slice(None)


@saved
@dataclass
class ScalarFit:
    formula: Formula
    family: Family
    draws: ScalarDraws
    stats: dict[str, Array]
    importance: dict[str, float]
    seed: int
    subjects: Subjects  # the training data, for the log-likelihood in posterior_
    y: Array
    weights: Array
    prior: Prior | None = None  # formats 1 to 3 did not record it
    clouds: list[CurveCloud] = field(default_factory=list)  # of each curve

    def __post_init__(self) -> None:
        self.clouds = self.clouds or learn_clouds(self.formula, self.subjects)

    def read_subjects(self, table: Table) -> Subjects:
        subjects, names = self.formula.read(table), self.formula.layout.curve_names
        coordinates = curve_coordinates(self.formula, subjects)
        for cloud, own, name in zip(self.clouds, coordinates, names, strict=True):
            cloud.warn_of_outliers(own, name, table.row_labels)
        return subjects

    def curve_distance(self, table: Table, name: str | None) -> Array:
        position = self.formula.layout.find_curve(name)
        coordinates = curve_coordinates(self.formula, self.formula.read(table))
        return self.clouds[position].distances(coordinates[position])

    def read_outcome(self, y: Any, table: Table, subjects: Subjects) -> Array:
        return self.family.read(y, table, subjects.strata)

    # Named draws

    def _term_variables(self) -> dict[str, Variable]:
        formula, draws = self.formula, self.draws
        variables: dict[str, Variable] = {}
        terms = formula.shared + formula.grouped
        own = formula.by_term(draws.coefficients) + [groups.effects for groups in draws.groups]
        for position, term in enumerate(terms):
            suffix = formula.layout.suffix(term.name)
            variables |= term.variables(own[position], draws.scales[position], suffix)
            if position < len(draws.latent):
                variables |= draws.latent[position].variables(suffix)
        return variables

    def posterior(self) -> Posterior:
        draws, suffix = self.draws, self.formula.layout.suffix
        slopes, functions = self.formula.effects(draws.coefficients)
        intercept = draws.intercept - draws.coefficients @ draws.centre
        outcome = self.family.variables(intercept, draws.parameters)
        variables = {"intercept": outcome["intercept"]}
        if slopes:
            gamma = np.column_stack([*slopes.values()])
            variables["gamma"] = Variable(gamma, {"covariate": [*slopes]})
        exported: dict[str, tuple[str | list[str], list[str]]] = {}
        for name, function in functions.items():
            if function.splines[0].covariate:
                axes = [f"{name}_value", f"t_{name}"]  # only a surface has the second
                exported[f"f_{name}"] = name, axes[: len(function.splines)]
            else:
                exported[f"beta{suffix(name)}"] = name, [f"t{suffix(name)}"]
        variables |= outcome | self._term_variables()
        return Posterior(variables, functions, exported, self.stats, self.importance)

    def group_effects(self, name: str | None, level: float) -> pd.DataFrame:
        position = self.formula.find_grouped(name)
        term, effects = self.formula.grouped[position], self.draws.groups[position].effects
        units = term.group_features()
        parts = [pointwise(effects[:, j] / unit, level) for j, unit in enumerate(units.values())]
        return long_frame({"effect": [*units], "group": term.levels}, parts)

    def observed(self) -> dict[str, Array]:
        if self.y.dtype.names is None:
            return {"y": self.y}
        return {"y": self.y["time"]} | {name: self.y[name] for name in ("event", "entry", "lower")}

    def training_log_likelihood(self) -> Array:
        log_likelihood = self.log_likelihood(self.subjects, self.y)
        log_likelihood *= self.weights
        return log_likelihood

    # The linear predictor

    def pieces(
        self, subjects: Subjects, per_value: int = 1, n_draws: int | None = None
    ) -> Iterator[slice]:
        """Rows in chunks small enough for `per_value` numbers at each draw of each row."""
        for latent, projections in zip(self.draws.latent, subjects.projections, strict=True):
            size = latent.n_leading
            with_gaps = max(size**2, len(latent.loading)) // 4 if len(projections.grams) > 1 else 0
            per_value = max(per_value, size, with_gaps)
        return chunks(len(subjects), (n_draws or len(self.draws)) * per_value)

    def _without_new_groups(self, subjects: Subjects, kept: slice) -> tuple[Array, Array | None]:
        draws = self.draws
        eta = draws.coefficients[kept] @ (subjects.features - draws.centre).T
        eta += draws.intercept[kept, None] + subjects.offset
        for groups, factor in zip(draws.groups, subjects.factors, strict=True):
            eta += factor.times(groups.effects[kept])
        variance: Any = None
        by_term = self.formula.by_term(draws.coefficients)
        for latent, projections, own in zip(
            draws.latent, subjects.projections, by_term, strict=False
        ):
            mean, spread = latent.effect_of_scores(projections, subjects.covariates, own, kept)
            eta += mean
            variance = spread if variance is None else variance + spread
        for term, left_out in (subjects.left_out or {}).items():
            spread = draws.scales[term]["tau"][kept, None] ** 2 * left_out
            variance = spread if variance is None else variance + spread
        return eta, variance

    def linear_predictor(self, subjects: Subjects, kept: slice = ALL) -> tuple[Array, Array | None]:
        """The mean of η for the kept draws, and the variance of what stays unknown given a draw.

        That is a latent curve's scores, what a term's features leave out, and the effects of groups
        not seen at fit.
        """
        eta, variance = self._without_new_groups(subjects, kept)
        for groups, factor in zip(self.draws.groups, subjects.factors, strict=True):
            if (factor.groups < 0).any():
                spread = groups.variance_of_new_groups(factor, kept)
                variance = spread if variance is None else variance + spread
        return eta, variance

    def term_effect(self, position: int, subjects: Subjects, kept: slice = ALL) -> Array:
        """Draws of what one shared term adds to each row's η, up to a constant."""
        draws, columns = self.draws, self.formula.columns[position]
        own = draws.coefficients[:, columns]
        effect = own[kept] @ (subjects.features - draws.centre)[:, columns].T
        if position < len(draws.latent):
            curves = subjects.projections[position], subjects.covariates
            effect += draws.latent[position].effect_of_scores(*curves, own, kept)[0]
        return effect

    def eta_draws(self, subjects: Subjects, kept: slice) -> Array:
        """Draws of η, with its unknown parts drawn too.

        Each part has the same normal deviates in every row, so that no row's result depends on the
        other rows. Rows of new groups are thus all of one group.
        """
        eta, variance = self._without_new_groups(subjects, kept)
        sds = [] if variance is None else [np.sqrt(variance)]
        for groups, factor in zip(self.draws.groups, subjects.factors, strict=True):
            features = factor.features.T * (factor.groups < 0)
            sds += map(np.outer, groups.sd[kept].T, features)
        quantiles = special.ndtri((np.arange(len(eta)) + 0.5) / len(eta))
        rng = np.random.default_rng(self.seed)
        return eta + sum(sd * rng.permutation(quantiles)[:, None] for sd in sds)

    def parameters(self, kept: slice) -> Parameters:
        return {name: values[kept] for name, values in self.draws.parameters.items()}

    # Predictions

    def _eta_for_means(self, subjects: Subjects) -> tuple[Array, Array | None]:
        fit = self
        if self.family.has_log_link:
            # Averaging over new groups multiplies the mean by exp(sd² / 2), whose posterior mean is
            # infinite. With few groups a few huge draws would decide the prediction, so each s.d.
            # is held at its median.
            groups = [term.at_median_variance() for term in self.draws.groups]
            fit = replace(self, draws=replace(self.draws, groups=groups))
            # What a term leaves out would do the same at an outlying curve, so it is taken as zero.
            subjects = replace(subjects, left_out=None)
        return fit.linear_predictor(subjects)

    def prediction(self, subjects: Subjects) -> Array:
        parts = (self._eta_for_means(subjects[rows]) for rows in self.pieces(subjects))
        average = self.family.average_prediction
        return np.concatenate([average(*part, self.draws.parameters) for part in parts])

    def contrast(self, pair: Subjects) -> dict[str, Array]:
        """Draws of the first row against the second, by the name of each comparison."""
        family, (eta, variance) = self.family, self._eta_for_means(pair)
        comparisons = family.differences(eta, variance, self.draws.parameters)
        if family.ratio_name:
            ratios = np.atleast_2d(np.exp(eta[..., 0] - eta[..., 1]))
            comparisons |= zip(family.effect_names(family.ratio_name), ratios, strict=True)
        return comparisons

    def new_eta(self, subjects: Subjects, rng: np.random.Generator, first_seed: int) -> Array:
        """η with its unknown parts drawn. Each grouped term takes a seed, from `first_seed` up."""
        eta, variance = self._without_new_groups(subjects, ALL)
        if variance is not None:
            eta += np.sqrt(variance) * rng.standard_normal(eta.shape)
        for number, groups in enumerate(self.draws.groups):
            eta += groups.draw_new_groups(subjects.factors[number], first_seed + number)
        return eta

    def outcome_chunks(self, subjects: Subjects, rng: np.random.Generator) -> Iterator[Array]:
        first_seed = int(rng.integers(2**31))
        for rows in self.pieces(subjects):
            part = subjects[rows]
            eta = self.new_eta(part, rng, first_seed)
            yield self.family.draw(eta, self.draws.parameters, rng, part.strata)

    def sample(self, subjects: Subjects, rng: np.random.Generator) -> Array:
        check_size(
            len(self.draws) * len(subjects), "The predictive draws", "Pass fewer rows at a time."
        )
        outcomes = np.hstack(list(self.outcome_chunks(subjects, rng)))
        self.family.warn_if_extrapolated(outcomes.max(axis=0), subjects.strata)
        return outcomes

    def interval(self, subjects: Subjects, level: float) -> Array:
        tails, rng = tail_probabilities(level), np.random.default_rng(self.seed)
        parts = [
            self.family.quantiles(draws, tails) for draws in self.outcome_chunks(subjects, rng)
        ]
        interval = np.hstack(parts).T
        self.family.warn_if_extrapolated(interval[:, 1], subjects.strata)
        return interval

    def log_likelihood(self, subjects: Subjects, y: Array) -> Array:
        check_size(len(self.draws) * len(y), "The log-likelihood", "Pass fewer rows at a time.")
        result = np.empty((len(self.draws), len(y)))
        self.family.warn_if_unsupported(y)
        family, parameters = self.family, self.draws.parameters
        for rows in self.pieces(subjects, 4):
            eta, variance = self.linear_predictor(subjects[rows])
            if variance is None:
                result[:, rows] = family.log_density(family.encode(y[rows]), eta, parameters)
            else:
                result[:, rows] = family.marginal_log_density(
                    family.encode(y[rows]), eta, variance, parameters
                )
        return result
