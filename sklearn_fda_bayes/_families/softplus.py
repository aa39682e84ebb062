"""Families whose own coefficients stand for positive values."""

import numpy as np
from scipy import special

from .._common import Array
from .base import Family, OwnExpansion


class SoftplusFamily(Family):
    """The positive values are own_unit · softplus(own).

    That is linear for a value that the data pin down and exponential for one near zero, so both
    have a posterior close to normal.
    """

    own_unit: Array

    def positive(self, own: Array) -> Array:
        return self.own_unit * np.logaddexp(0, own)

    def rescaled(self, values: Array, sd: Array) -> Array:
        """These values' coefficients, once the softplus bends at about their posterior s.d."""
        self.own_unit = 2 * sd
        ratio = values / self.own_unit
        return ratio + np.log(-np.expm1(-ratio))

    def own_values(self, own: Array) -> tuple[Array, Array, Array]:
        slope = self.own_unit * special.expit(own)
        return self.positive(own), slope, slope * special.expit(-own)

    def through_softplus(self, own: Array, in_values: OwnExpansion) -> OwnExpansion:
        """From an expansion in the values to one in the coefficients, with the log Jacobian."""
        sigmoid = special.expit(own)
        slope = self.own_unit * sigmoid
        chain = (1 - sigmoid) * (sigmoid - in_values.gradient * slope)
        return OwnExpansion(
            in_values.gradient * slope + 1 - sigmoid,
            in_values.curvature * np.outer(slope, slope) + np.diag(chain),
            in_values.cross * slope,
        )
