"""The real data sets behind the checks, from the folder that FDA_BAYES_DATA names."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from sklearn_fda_bayes import curves_from_long

FOLDER = Path(os.environ.get("FDA_BAYES_DATA") or Path(__file__).parents[2] / "shared" / "data")
NHANES_CURVE = {
    "curves": "activity_",
    "grid": np.arange(1, 24, 2),
    "basis": "cc",
    "domain": (0, 24),
}


def read(name):
    path = FOLDER / f"{name}.csv"
    if not path.exists():
        raise FileNotFoundError(
            f"{path.name} is not in {FOLDER}; set FDA_BAYES_DATA to its folder."
        )
    return pd.read_csv(path)


def nhanes():
    """The predictors, and the whole table."""
    frame = read("nhanes_2h")
    covariates = frame[["age", "gender", "race", "bmi", "chd", "education"]]
    return covariates.join(frame.filter(like="activity_")), frame


def dti():
    """The tract profiles, and the whole table."""
    frame = read("dti")
    return frame.filter(like="cca_"), frame


def cd4():
    """The wide table and its grid."""
    return curves_from_long(read("cd4_long"), subject="subject", time="month", value="cd4")
