"""Models whose response is a curve. docs/curve_models.md gives their equations and symbols."""
