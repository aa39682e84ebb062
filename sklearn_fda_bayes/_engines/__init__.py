"""Running the Stan programs. Only this package imports stanli or cmdstanpy."""
