"""What each speed shortcut is worth: CPU seconds of a real fit with it, and without it."""

from unittest import mock

import pandas as pd

from sklearn_fda_bayes import BayesianSoFR
from sklearn_fda_bayes._estimators import scalar_outcome
from sklearn_fda_bayes._families.base import Family
from sklearn_fda_bayes._families.discrete import Bernoulli
from sklearn_fda_bayes._models.samplers import nuts

from . import data
from .batches import markdown
from .predictor_speed import timed_fits


def _mortality(**options):
    X, frame = data.nhanes()
    return BayesianSoFR(family="bernoulli", **data.NHANES_CURVE, **options), X, frame["died_5y"]


def _body_mass():
    X = data.nhanes()[0][:1500]
    return BayesianSoFR(**data.NHANES_CURVE), X.drop(columns="bmi"), X["bmi"]


# Each shortcut's case, and the replacement that switches it off.
SHORTCUTS = {
    "a fixed step": (_mortality, scalar_outcome, "natural_step_size", lambda model: None),
    "a quadratic for most rows": (_mortality, nuts, "is_large", lambda model: False),
    "integrating the coefficients out": (_body_mass, nuts, "can_collapse", lambda model: False),
    "single precision for importance weights": (
        lambda: _mortality(algorithm="laplace"),
        Bernoulli,
        "rough_log_likelihood",
        Family.rough_log_likelihood,
    ),
}


def measure(name):
    case, *replacement = SHORTCUTS[name]
    seconds = timed_fits(*case(), 3)["CPU s"]
    with mock.patch.object(*replacement):
        without = timed_fits(*case(), 3)["CPU s"]
    return {"shortcut": name, "with": seconds, "without": without, "ratio": without / seconds}


if __name__ == "__main__":
    print(markdown(pd.DataFrame(map(measure, SHORTCUTS)).round(2)))
