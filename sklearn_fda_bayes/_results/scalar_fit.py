"""A fitted model of a scalar or survival outcome, and its predictions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._common import Array, check_size, chunks
from .._data.layout import Layout
from .._data.table import Table
from .._families.base import Family, Parameters
from .._families.cox import Cox
from .._fpca.curve_model import CurveModel
from .._models.scalar.model import ScalarDraws
from .._models.terms.subjects import Subjects, read_subjects
from .._saving import saved
from .._splines.penalised import Spline
from .bands import tail_probabilities
from .posterior import Function, Posterior, Variable

_ALL = slice(None)


@saved
@dataclass
class ScalarFit:
    layout: Layout
    splines: list[Spline]
    curve_models: list[CurveModel]
    family: Family
    draws: ScalarDraws
    stats: dict[str, Array]
    importance: dict[str, float]
    seed: int
    subjects: Subjects  # the training data, for the log-likelihood in posterior_
    y: Array
    weights: Array

    def read_subjects(self, table: Table) -> Subjects:
        return read_subjects(table, self.layout, self.splines, self.curve_models)

    def read_outcome(self, y: Any, table: Table, subjects: Subjects) -> Array:
        return self.family.read(y, table, subjects.strata)

    # Named draws

    def _curve_coefficients(self) -> list[Array]:
        """Each curve's coefficients, and last the scalars'."""
        return np.split(
            self.draws.coefficients, np.cumsum([s.size for s in self.splines], dtype=int), axis=1
        )

    def _outcome_variables(self) -> dict[str, Variable]:
        draws, family = self.draws, self.family
        intercept = draws.intercept - draws.coefficients @ draws.centre
        gamma = self._curve_coefficients()[-1]
        effects = (
            {"gamma": Variable(gamma, {"covariate": self.layout.scalar_names})}
            if gamma.size
            else {}
        )
        if not isinstance(family, Cox):
            dispersion = {name: Variable(values[:, 0]) for name, values in draws.parameters.items()}
            return {"intercept": Variable(intercept), **effects, **dispersion}
        masses = draws.parameters["baseline"] * family.mass
        totals = masses @ family.in_stratum.T
        intercepts = intercept[:, None] + np.log(totals)
        simplex = masses / (totals @ family.in_stratum)
        return {
            "intercept": Variable(intercepts, {"stratum": family.strata})
            if family.strata
            else Variable(intercepts[:, 0]),
            **effects,
            "baseline_weight": Variable(
                simplex, {"baseline_spline": np.arange(1, simplex.shape[1] + 1)}
            ),
        }

    def posterior(self) -> Posterior:
        draws, layout = self.draws, self.layout
        variables = self._outcome_variables()
        functions, exported = {}, {}
        coefficients = self._curve_coefficients()
        for position, (curve, spline) in enumerate(zip(layout.curves, self.splines, strict=True)):
            suffix = f"_{curve.name}" if layout.named_curves else ""
            functions[curve.name] = Function(coefficients[position], [spline])
            exported[f"beta{suffix}"] = (curve.name, [f"t{suffix}"])
            variables[f"tau{suffix}"] = Variable(draws.taus[:, position])
            if draws.null_taus is not None:
                variables[f"null_tau{suffix}"] = Variable(draws.null_taus[:, position])
            if draws.smoothness is not None:
                variables[f"smoothness{suffix}"] = Variable(draws.smoothness[:, position])
            if draws.latent:
                latent = draws.latent[position]
                numbers = np.arange(1, latent.eigenvalues.shape[1] + 1)
                variables[f"eigenvalue{suffix}"] = Variable(
                    latent.eigenvalues, {f"component{suffix}": numbers}
                )
                variables[f"noise_sd{suffix}"] = Variable(latent.noise_sd)
        if draws.group_sd is not None and draws.group_effects is not None:
            variables["group_sd"] = Variable(draws.group_sd)
            variables["group_effect"] = Variable(
                draws.group_effects, {"group": layout.levels["group"]}, listed=False
            )
        return Posterior(variables, functions, dict(exported), self.stats, self.importance)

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

    def linear_predictor(
        self, subjects: Subjects, kept: slice = _ALL
    ) -> tuple[Array, Array | None]:
        """The mean of η for the kept draws, and the variance of what stays unknown given a draw.

        That is a latent curve's scores, or the effect of a group not seen at fit.
        """
        draws = self.draws
        eta = draws.coefficients[kept] @ (subjects.features - draws.centre).T
        eta += draws.intercept[kept, None] + subjects.offset
        variance: Any = None
        if (
            subjects.groups is not None
            and draws.group_sd is not None
            and draws.group_effects is not None
        ):
            known = subjects.groups >= 0
            eta[:, known] += draws.group_effects[kept][:, subjects.groups[known]]
            variance = None if known.all() else np.outer(draws.group_sd[kept] ** 2, ~known)
        parts = zip(draws.latent, subjects.projections, self._curve_coefficients(), strict=False)
        for latent, projections, coefficients in parts:
            mean, spread = latent.effect_of_scores(
                projections, subjects.covariates, coefficients, kept
            )
            eta += mean
            variance = spread if variance is None else variance + spread
        return eta, variance

    def eta_draws(self, subjects: Subjects, kept: slice) -> Array:
        """Draws of η. The unknown part uses the same normal quantiles for every row."""
        eta, variance = self.linear_predictor(subjects, kept)
        if variance is None:
            return eta
        quantiles = special.ndtri((np.arange(len(eta)) + 0.5) / len(eta))
        return (
            eta
            + np.sqrt(variance) * np.random.default_rng(self.seed).permutation(quantiles)[:, None]
        )

    def parameters(self, kept: slice) -> Parameters:
        return {name: values[kept] for name, values in self.draws.parameters.items()}

    # Predictions

    def mean(self, subjects: Subjects, *, link_scale: bool = False) -> Array:
        means = []
        for rows in self.pieces(subjects):
            eta, variance = self.linear_predictor(subjects[rows])
            if (
                variance is not None
                and subjects.groups is not None
                and self.family.support == (0, np.inf)
            ):
                # exp(sd² / 2) has no posterior mean, and with few groups its draws show it.
                variance = np.median(variance, axis=0)
            means.append((eta if link_scale else self.family.mean(eta, variance)).mean(axis=0))
        return np.concatenate(means)

    def outcome_chunks(self, subjects: Subjects, rng: np.random.Generator) -> Iterator[Array]:
        # A new group's effect is shared by its rows, so it gets a stream of its own.
        group_seed = int(rng.integers(2**31))
        for rows in self.pieces(subjects):
            part = subjects[rows]
            eta, variance = self.linear_predictor(part)
            if variance is not None and part.groups is None:
                eta += np.sqrt(variance) * rng.standard_normal(eta.shape)
            elif variance is not None and part.groups is not None:
                streams = (np.random.default_rng([group_seed, abs(code)]) for code in part.groups)
                eta += np.sqrt(variance) * np.transpose(
                    [s.standard_normal(len(eta)) for s in streams]
                )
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
            np.quantile(draws, tails, axis=0, method="inverted_cdf")
            for draws in self.outcome_chunks(subjects, rng)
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
