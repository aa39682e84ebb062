import pickle
from pathlib import Path

import numpy as np

from sklearn_fda_bayes._saving import FORMAT_VERSION

from . import NAMES, behaviour, unfitted

folder = Path(__file__).with_name(f"format_{FORMAT_VERSION}")
folder.mkdir()
for name in NAMES:
    model, X, y = unfitted(name)
    if hasattr(model, "draws"):
        model.set_params(draws=10)
    model.fit(X, y)
    rows = {column: np.array(X[column][:3].tolist()) for column in X}
    outcomes = None if y is None else y[:3]
    stored = {
        "model": model,
        "X": rows,
        "y": outcomes,
        "expected": behaviour(model, X[:3], outcomes),
    }
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(stored, protocol=4))
