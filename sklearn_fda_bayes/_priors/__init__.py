"""The priors, stated for a standardised design."""

from .blocks import Block, CoefficientPrior, TermPrior
from .choices import PaperPrior, Prior, read_prior
from .scales import Scales

__all__ = ["Block", "CoefficientPrior", "PaperPrior", "Prior", "Scales", "TermPrior", "read_prior"]
