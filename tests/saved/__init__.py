"""Models saved in each format, which every later release must open.

`python -m tests.saved` writes the files of the current format. Those of a released format are
never written again.
"""

import warnings

import numpy as np

from sklearn_fda_bayes import FPCA, PenalizedSplineTransformer

from ..support import EXAMPLES, example, table

NAMES = [*EXAMPLES, "transformer", "fpca"]


def unfitted(name):
    X = table()[0]
    if name == "transformer":
        return PenalizedSplineTransformer(curves="w_", k=5), X, None
    return (FPCA(), X.iloc[:, :12], None) if name == "fpca" else example(name)


def behaviour(model, X, y):
    """What a model gives, from all its parts; but no draws, as NumPy may change its streams."""
    if hasattr(model, "transform"):
        return {"transform": model.transform(X)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some times lie past")
        found = {
            "predict": model.predict_proba(X) if hasattr(model, "classes_") else model.predict(X),
            "log_likelihood": model.log_likelihood(X, y).mean(axis=0),
            "summary": model.summary()["mean"].to_numpy(),
            "function": model.coef_function("w" if "w_1" in X else "age").to_numpy(),
            "posterior": np.asarray(model.posterior_.log_likelihood["y"]).mean(axis=(0, 1)),
        }
    if hasattr(model, "baseline_hazard"):
        found["baseline"] = model.baseline_hazard(times=[0.5])["mean"].to_numpy()
    if hasattr(model, "denoised_curves"):
        found["denoised"] = model.denoised_curves(X)["mean"].to_numpy()
    return found
