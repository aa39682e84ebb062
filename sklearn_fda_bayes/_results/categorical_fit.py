"""A fitted model of unordered classes, which is a scalar fit for each class's linear predictor."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from .._common import Array
from .._data.table import Table
from .._draws import Variable
from .._families.categorical import Categorical
from .._models.terms.subjects import Subjects
from .._saving import saved
from .posterior import Posterior
from .scalar_fit import ALL, ScalarFit

_AXIS = "category"  # "class" could not be a keyword of xarray's `sel`


@saved
class CategoricalFit(ScalarFit):
    """Its draws have a last axis for the class, and its η a first one."""

    family: Categorical

    def read_subjects(self, table: Table) -> Subjects:
        """A term's tau is for the log odds between two classes, so each class has half of tau²."""
        subjects = super().read_subjects(table)
        halves = {term: values / 2 for term, values in (subjects.left_out or {}).items()}
        return replace(subjects, left_out=halves)

    def by_class(self) -> list[ScalarFit]:
        fits, draws = [], self.draws
        for position in range(len(self.family.classes)):
            own = replace(
                draws,
                intercept=draws.intercept[:, position],
                coefficients=np.ascontiguousarray(draws.coefficients[..., position]),
                groups=[replace(g, effects=g.effects[..., position]) for g in draws.groups],
            )
            fits.append(ScalarFit(**vars(replace(self, draws=own))))
        return fits

    def _joined(self, name: str, each: list[Variable]) -> Variable:
        first, labels = each[0], self.family.classes.tolist()
        if name == "gamma":
            names = [own for x in first.axes["covariate"] for own in self.family.effect_names(x)]
            slopes = np.dstack([own.draws for own in each]).reshape(len(first.draws), -1)
            return Variable(slopes, {"covariate": names})
        if np.array_equal(first.draws, each[1].draws):  # a scale, which the classes share
            return first
        draws = np.stack([own.draws for own in each], axis=1)
        return Variable(draws, {_AXIS: labels, **first.axes}, first.listed)

    def posterior(self) -> Posterior:
        each, names = [fit.posterior() for fit in self.by_class()], self.family.effect_names
        first = each[0]
        return replace(
            first,
            variables={
                name: self._joined(name, [own.variables[name] for own in each])
                for name in first.variables
            },
            functions={
                own_name: own.functions[name]
                for name in first.functions
                for own_name, own in zip(names(name), each, strict=True)
            },
            # The intercept gives the new axis its labels.
            exported={
                variable: (names(str(name)), [_AXIS, *axes])
                for variable, (name, axes) in first.exported.items()
            },
        )

    def group_effects(self, name: str | None, level: float) -> pd.DataFrame:
        tables = [fit.group_effects(name, level) for fit in self.by_class()]
        effects = np.transpose([self.family.effect_names(x) for x in tables[0]["effect"]])
        return pd.concat(tables, ignore_index=True).assign(effect=effects.ravel().tolist())

    def pieces(
        self, subjects: Subjects, per_value: int = 1, n_draws: int | None = None
    ) -> Iterator[slice]:
        return super().pieces(subjects, per_value * len(self.family.classes), n_draws)

    def linear_predictor(self, subjects: Subjects, kept: slice = ALL) -> tuple[Array, Array | None]:
        """What stays unknown is independent between the classes, and has one variance."""
        each = [fit.linear_predictor(subjects, kept) for fit in self.by_class()]
        return np.stack([eta for eta, _ in each]), each[0][1]

    def term_effect(self, position: int, subjects: Subjects, kept: slice = ALL) -> Array:
        """Shaped (draws, rows, classes)."""
        return np.dstack([fit.term_effect(position, subjects, kept) for fit in self.by_class()])

    def new_eta(self, subjects: Subjects, rng: np.random.Generator, first_seed: int) -> Array:
        fits, stride = self.by_class(), len(self.draws.groups)
        return np.stack(
            [fit.new_eta(subjects, rng, first_seed + k * stride) for k, fit in enumerate(fits)]
        )
