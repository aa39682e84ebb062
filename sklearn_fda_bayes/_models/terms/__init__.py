"""The terms that add up to a linear predictor."""
