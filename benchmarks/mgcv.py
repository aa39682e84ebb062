"""Calling the fits in mgcv.R."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd


def run_mgcv(model, data_sets):
    """Fit each data set, a dict of arrays. Returns tables of estimate, se and seconds."""
    with tempfile.TemporaryDirectory() as folder:
        index = []
        for number, arrays in enumerate(data_sets):
            for name, values in arrays.items():
                matrix = np.asarray(values, dtype=float).reshape(len(values), -1)
                matrix.tofile(Path(folder, f"{number}_{name}"))
                index.append(
                    {"set": number, "name": name, "rows": len(matrix), "columns": matrix.shape[1]}
                )
        pd.DataFrame(index).to_csv(Path(folder, "index.csv"), index=False)
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), model, folder], check=True)
        return [table for _, table in pd.read_csv(Path(folder, "fits.csv")).groupby("set")]


def residual_model(X, Y, n_components=4):
    """Principal components of the pointwise residuals, and the inverse root of their covariance."""
    design = np.column_stack([np.ones(len(Y)), X])
    coefficients, _, rank, _ = np.linalg.lstsq(design, Y)
    residuals = Y - design @ coefficients
    variances, vectors = np.linalg.eigh(residuals.T @ residuals / (len(Y) - rank))
    variances[:-n_components] = variances[:-n_components].mean()
    return {"phi": vectors[:, -n_components:], "whiten": (vectors / np.sqrt(variances)).T}
