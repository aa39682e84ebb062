"""Effects that differ between groups."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._common import Array, totals
from ..._data import cells
from ..._draws import Variable
from ..._priors import TermPrior
from ..._saving import saved
from .base import Setting, Term, learnt
from .interaction import Modifier, modifiers
from .rows import Rows


@saved
@dataclass
class Grouping:
    """The groups that the labels of one column, or of several together, make."""

    positions: list[int]
    levels: list[list[Any]]  # of each column
    combinations: Array  # a row for each group: its position in each column's levels

    @property
    def labels(self) -> list[Any]:
        if len(self.levels) == 1:
            return self.levels[0]
        return [
            ":".join(str(levels[code]) for levels, code in zip(self.levels, codes, strict=True))
            for codes in self.combinations
        ]

    def read(self, rows: Rows) -> Array:
        """Each row's group. New groups count down from −1."""
        columns = zip(rows.table.columns(self.positions), self.levels, strict=True)
        found = pd.MultiIndex.from_arrays([cells.level_codes(*c, allow_new=True) for c in columns])
        groups = pd.MultiIndex.from_arrays(self.combinations.T).get_indexer(found)
        if (is_new := groups < 0).any():
            groups[is_new] = -1 - found[is_new].factorize()[0]
        return groups


def _learn_grouping(positions: list[int], rows: Rows) -> Grouping:
    """A group whose rows all have zero weight is left out, and so is predicted as a new one."""
    columns = [column[rows.weights > 0] for column in rows.table.columns(positions)]
    levels = [cells.learn_levels(column) for column in columns]
    codes = [cells.level_codes(*pair) for pair in zip(columns, levels, strict=True)]
    return Grouping(positions, levels, np.unique(np.transpose(codes), axis=0))


@saved
@dataclass(frozen=True, repr=False)
class Random(Term):
    """An intercept for each group, and optionally slopes, each from a normal distribution.

    The intercept is that at the mean of each slope's column, and is independent of the slopes.
    Groups seen at fit are predicted with their own effects, and new ones by integrating over them.
    ``group_effects(name)`` gives the effects, and ``summary()`` their standard deviations.

    Parameters
    ----------
    group : column label or position, or a tuple of them
        The column that labels the groups. A tuple nests them: ``("site", "id")`` gives effects
        named ``"site"`` and ``"site:id"``. For crossed factors, use a `Random` for each.
    slopes : list of column labels or positions, optional
        Covariates whose slopes differ between the groups. They keep their common slope too.

    Examples
    --------
    >>> from sklearn_fda_bayes import BayesianSoFR
    >>> from sklearn_fda_bayes.terms import Random
    >>> BayesianSoFR(curves="tract_", terms=[Random("id", slopes=["visit"])])
    BayesianSoFR(curves='tract_', terms=[Random('id', slopes=['visit'])])
    """

    group: Any
    slopes: Any = ()

    grouping: Grouping = learnt()
    varying: list[Modifier] = learnt()
    slope_units: Array = learnt()  # the s.d. of each slope's column

    def __post_init__(self) -> None:
        is_many = np.iterable(self.slopes) and not isinstance(self.slopes, str)
        slopes = self.slopes if is_many else [] if self.slopes is None else [self.slopes]
        vars(self)["slopes"] = tuple(slopes)

    def _shown(self, name: str) -> Any:
        return list(self.slopes) if name == "slopes" else self.group

    def covariates(self) -> list[Any]:
        return list(self.slopes)

    def grouping_columns(self) -> list[Any]:
        return (
            list(self.group)
            if isinstance(self.group, tuple | list) and self.group
            else [self.group]
        )

    def learn(self, rows: Rows) -> list[Self]:
        positions = [rows.find(label, self) for label in self.grouping_columns()]
        varying = [z for label in self.slopes for z in modifiers(label, rows, self)]
        units = np.sqrt(
            [np.average(z.values(rows)[:, 0] ** 2, weights=rows.weights) for z in varying]
        )
        terms = [
            self.fitted(
                name=":".join(str(rows.table.labels[j]) for j in positions[:depth]),
                grouping=_learn_grouping(positions[:depth], rows),
                varying=varying,
                slope_units=np.where(units > 0, units, 1),
            )
            for depth in range(1, len(positions) + 1)
        ]
        for term in terms:
            term._check(rows)
        return terms

    def _check(self, rows: Rows) -> None:
        if len(self.levels) < 2:
            raise ValueError(
                f"The group column {self.name!r} has only one label. Leave it out of X, and of "
                "group= or terms=."
            )
        used = rows.weights > 0
        groups, values = self.groups(rows)[used], self.features(rows)[used, 1:]
        within = values - (totals(values, groups) / np.bincount(groups)[:, None])[groups]
        for slope, spread in zip(self.varying, np.abs(within).max(axis=0), strict=True):
            if spread < 1e-9:
                raise ValueError(
                    f"{slope.name!r} never varies within a group of {self.name!r}, so no group has "
                    f"a slope of its own. Take it out of the slopes of {self!r}. To keep it for an "
                    "outer factor alone, give each level a Random of its own, and the inner groups "
                    "labels that do not repeat."
                )

    @property
    def levels(self) -> list[Any]:
        return self.grouping.labels

    def features(self, rows: Rows) -> Array:
        slopes = zip(self.varying, self.slope_units, strict=True)
        return np.hstack(
            [np.ones((rows.table.n_rows, 1)), *(z.values(rows) / u for z, u in slopes)]
        )

    def groups(self, rows: Rows) -> Array:
        return self.grouping.read(rows)

    def group_features(self) -> dict[str, float]:
        names = ["intercept", *(slope.name for slope in self.varying)]
        return dict(zip(names, [1.0, *self.slope_units], strict=True))

    def prior(self, features: Array, squares: Array, setting: Setting) -> TermPrior:
        scales = {
            name: setting.scales.add(setting.prior.group_scale, unit=setting.unit / unit)
            for name, unit in self.group_features().items()
        }
        return TermPrior(np.ones(len(scales)), scales=scales)

    def variables(self, own: Array, scales: dict[str, Array], suffix: str) -> dict[str, Variable]:
        variables, axes = {}, {self.axis(): self.levels}
        for position, (name, unit) in enumerate(self.group_features().items()):
            prefix = f"{self.name}_{name}" if position else self.name
            variables[f"{prefix}_sd"] = Variable(scales[name] / unit)
            variables[f"{prefix}_effect"] = Variable(own[:, position] / unit, axes, listed=False)
        return variables


@saved
@dataclass(frozen=True, repr=False)
class GroupParameter(Random):
    """What ``group=`` stands for. Its results are named "group", whatever the column's name."""

    def __repr__(self) -> str:
        return f"group={self.group!r}" if np.isscalar(self.group) else "group"

    def grouping_columns(self) -> list[Any]:
        return [self.group]

    def learn(self, rows: Rows) -> list[Self]:
        return [term.fitted(name="group") for term in super().learn(rows)]

    def axis(self) -> str:
        return "group"
