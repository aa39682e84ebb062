"""Effects that differ between groups."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._common import Array
from ..._data import cells
from ..._data.selectors import find_columns
from ..._draws import Variable
from ..._priors import Block, TermPrior
from ..._saving import saved
from .base import Setting, Term
from .rows import Rows


@saved
@dataclass
class Random(Term):
    """An intercept for each label of a column."""

    group: Any
    name = "group"

    def grouping_columns(self) -> list[Any]:
        return [self.group]

    def learn(self, rows: Rows) -> list[Self]:
        (self.position,) = find_columns([self.group], rows.table, "group")
        self.levels = cells.learn_levels(rows.table.columns([self.position])[0][rows.weights > 0])
        if len(self.levels) < 2:
            raise ValueError("The group column has only one label. Leave group= out.")
        return [self]

    def features(self, rows: Rows) -> Array:
        return np.ones((rows.table.n_rows, 1))

    def groups(self, rows: Rows) -> Array:
        (column,) = rows.table.columns([self.position])
        return cells.level_codes(column, self.levels, allow_new=True)

    def prior(self, features: Array, squares: Array, setting: Setting) -> TermPrior:
        scale = setting.scales.add(setting.prior.group_scale, unit=setting.unit)
        return TermPrior(np.ones(1), Block(1, {scale: 1.0}), {"sd": scale})

    def variables(self, own: Array, scales: dict[str, Array], suffix: str) -> dict[str, Variable]:
        effects = Variable(own[:, 0], {"group": self.levels}, listed=False)
        return {"group_sd": Variable(scales["sd"]), "group_effect": effects}
