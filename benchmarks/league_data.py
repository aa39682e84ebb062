"""The league's data sets, as tables that every method can read."""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold

from sklearn_fda_bayes import datasets, survival_outcome

from . import data


@dataclass
class Problem:
    """`curves` and `grids` go by name. Rows with the same label in `groups` stay in one fold."""

    family: str
    y: np.ndarray
    curves: dict
    grids: dict
    scalars: np.ndarray
    groups: np.ndarray | None = None

    def __len__(self):
        return len(self.y)

    def __getitem__(self, rows):
        curves = {name: values[rows] for name, values in self.curves.items()}
        groups = None if self.groups is None else self.groups[rows]
        return Problem(self.family, self.y[rows], curves, self.grids, self.scalars[rows], groups)

    @property
    def has_classes(self):
        return self.family in ("bernoulli", "categorical", "ordinal")

    def folds(self, n_folds, seed):
        shuffled = {"n_splits": n_folds, "shuffle": True, "random_state": seed}
        if self.groups is not None:
            return list(GroupKFold(**shuffled).split(self.y, groups=self.groups))
        if self.family == "gaussian":
            return list(KFold(**shuffled).split(self.y))
        labels = self.y["event"] if self.family == "cox" else self.y
        return list(StratifiedKFold(**shuffled).split(labels, labels))


def _problem(frame, family, outcome, curves=("x",), scalars=(), group=None):
    """Gaps are filled by straight lines within each curve, so that all methods see the same."""
    if family == "cox":
        y = survival_outcome(*(frame[column] for column in outcome))
    elif family == "gaussian":
        y = frame[outcome].to_numpy(float)
    else:
        y = np.unique(frame[outcome], return_inverse=True)[1]
    values, grids = {}, {}
    for name in curves:
        columns = frame.filter(regex=rf"^{name}_\d")
        grids[name] = np.array([float(label.split("_")[1]) for label in columns])
        values[name] = columns.interpolate(axis=1, limit_direction="both").to_numpy(float)
    encoded = pd.get_dummies(frame[list(scalars)], drop_first=True) if scalars else frame[[]]
    groups = None if group is None else pd.factorize(frame[group])[0]
    return Problem(family, y, values, grids, encoded.to_numpy(float), groups)


def _pbc():
    """Each person's bilirubin and albumin, interpolated to every half year."""
    days, people = np.linspace(0, 1095, 7), []
    for _, visits in data.read("pbcseq").groupby("id"):
        person = visits.iloc[0][["time", "event", "age", "sex", "trt"]].to_dict()
        for name in ("value", "albumin"):
            values = np.interp(days, visits["t"], visits[name])
            person |= {f"{name}_{day}": value for day, value in zip(days, values, strict=True)}
        people.append(person)
    return pd.DataFrame(people)


_NHANES = ("activity",), ("age", "gender", "race", "bmi", "chd", "education")
_SURVIVAL = "cox", ("time", "event")
# A file's name or a function that gives the table, and then the arguments of `_problem`.
PROBLEMS = {
    "Tecator, fat": (lambda: datasets.load_tecator().frame, "gaussian", "fat", ("nir",)),
    "gasoline": ("gasoline", "gaussian", "octane", ("nir",)),
    "biscuit, fat": ("biscuit", "gaussian", "y"),
    "biscuit, sucrose": ("biscuit", "gaussian", "sucrose"),
    "soil": ("nirsoil", "gaussian", "y"),
    "fuel": ("fuel", "gaussian", "y", ("x", "z"), ("h2o",)),
    "medfly": ("medfly", "gaussian", "y"),
    "DTI, PASAT": ("dti_pasat", "gaussian", "y", ("x", "z"), ("sex",), "id"),
    "force, speed": ("grf", "gaussian", "speed", ("x",), (), "id"),
    "growth": ("growth", "bernoulli", "y"),
    "DTI, case": (lambda: data.read("dti").query("visit == 1"), "bernoulli", "case", ("cca",)),
    "NHANES, five years": ("nhanes_2h", "bernoulli", "died_5y", *_NHANES),
    "phoneme": ("phoneme", "categorical", "y"),
    "force, pace": ("grf", "ordinal", "pace", ("x",), (), "id"),
    "ovarian": ("ovarian", *_SURVIVAL, ("x",), ("age", "stage")),
    "PBC": (_pbc, *_SURVIVAL, ("value", "albumin"), ("age", "sex", "trt")),
    "NHANES, survival": ("nhanes_2h", "cox", ("months", "died"), *_NHANES),
}


@functools.cache
def load(name):
    source, *arguments = PROBLEMS[name]
    return _problem(source() if callable(source) else data.read(source), *arguments)
