"""The public estimators: parameters, docstrings and wiring."""
