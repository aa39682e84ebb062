"""The scalar model for unordered classes, in which every term has coefficients for each class."""

from dataclasses import replace

import numpy as np

from ..._families.categorical import Categorical
from ..samplers.categorical import CategoricalRegression
from ..samplers.regression import Drawn, Regression
from .draws import GroupDraws, ScalarDraws
from .model import ScalarModel


class CategoricalModel(ScalarModel):
    family: Categorical

    def regression(self) -> Regression:
        self._one_class = super().regression()
        self._all_classes = CategoricalRegression.repeating(self._one_class, self.family)
        return self._all_classes

    def in_user_units(self, regression: Regression, drawn: Drawn) -> ScalarDraws:
        """The intercept, the coefficients and the groups' effects get a last axis for the class."""
        convert = super().in_user_units
        each = [
            convert(self._one_class, replace(drawn, theta=theta))
            for theta in self._all_classes.by_class(drawn.theta)
        ]
        # A group's s.d. is that of the log odds between two classes. A new group's effects can be
        # drawn for each class independently, with half of that variance.
        groups = [
            GroupDraws(np.stack([own.effects for own in term], axis=-1), term[0].sd / np.sqrt(2))
            for term in zip(*(draws.groups for draws in each), strict=True)
        ]
        return replace(
            each[0],
            intercept=np.stack([draws.intercept for draws in each], axis=-1),
            coefficients=np.stack([draws.coefficients for draws in each], axis=-1),
            groups=groups,
        )
