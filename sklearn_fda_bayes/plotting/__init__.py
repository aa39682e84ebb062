"""Plots of fitted models. Each takes matplotlib axes as `ax`, or makes them, and returns them."""

from ._checks import plot_predictive_check
from ._components import plot_components, plot_denoised_curve
from ._functions import plot_coef_function, plot_coef_panels
from ._predictions import plot_baseline_hazard, plot_contrast, plot_mean_curves, plot_survival
from ._scalars import plot_group_effects, plot_scalar_effects

__all__ = [
    "plot_baseline_hazard",
    "plot_coef_function",
    "plot_coef_panels",
    "plot_components",
    "plot_contrast",
    "plot_denoised_curve",
    "plot_group_effects",
    "plot_mean_curves",
    "plot_predictive_check",
    "plot_scalar_effects",
    "plot_survival",
]
