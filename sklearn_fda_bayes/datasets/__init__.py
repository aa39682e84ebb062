"""Real data, and simulators of the designs in Jiang, Crainiceanu and Cui (2025)."""

from ._nhanes import read_nhanes
from ._simulate import make_cox, make_fofr, make_fosr, make_sofr
from ._tecator import load_tecator

__all__ = ["load_tecator", "make_cox", "make_fofr", "make_fosr", "make_sofr", "read_nhanes"]
