"""
PenalizedSplineTransformer: a roughness penalty for any linear model
====================================================================

A ridge penalty on the Xr columns is a penalty on ∫β''(t)² dt.
"""

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline

from sklearn_fda_bayes import PenalizedSplineTransformer, datasets

tecator = datasets.load_tecator()
pipeline = make_pipeline(
    PenalizedSplineTransformer(grid=tecator.grid, k=30), RidgeCV(np.logspace(-6, 4, 41))
)
splines, ridge = pipeline.fit(tecator.data, tecator.target)
print(splines.get_feature_names_out()[[0, 1, -2, -1]])
splines.coef_function(ridge.coef_).plot(x="t", y="beta", xlabel="wavelength (nm)")
