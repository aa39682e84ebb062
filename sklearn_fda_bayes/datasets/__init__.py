"""Real data, and simulators: of trials, and of the designs in Jiang, Crainiceanu and Cui (2025)."""

from ._nhanes import read_nhanes
from ._simulate import make_cox, make_fofr, make_fosr, make_sofr
from ._tecator import load_tecator
from ._trials import make_trials

__all__ = [
    "load_tecator",
    "make_cox",
    "make_fofr",
    "make_fosr",
    "make_sofr",
    "make_trials",
    "read_nhanes",
]
