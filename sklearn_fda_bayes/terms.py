"""Terms for the ``terms=`` parameter. A column or a curve that no term names stays linear."""

from ._models.terms.additive import Additive
from ._models.terms.interaction import Interaction
from ._models.terms.kernel import Kernel
from ._models.terms.pointwise import Concurrent, Historical
from ._models.terms.random import Random
from ._models.terms.smooth import Smooth

__all__ = ["Additive", "Concurrent", "Historical", "Interaction", "Kernel", "Random", "Smooth"]
