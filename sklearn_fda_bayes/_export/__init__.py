"""A fitted model as one of the programs in stan_models/plain, with its data."""

from .files import export_stan

__all__ = ["export_stan"]
