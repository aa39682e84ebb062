"""Terms for the ``terms=`` parameter. A column or a curve that no term names stays linear."""

from ._models.terms.interaction import Interaction
from ._models.terms.random import Random
from ._models.terms.smooth import Smooth

__all__ = ["Interaction", "Random", "Smooth"]
