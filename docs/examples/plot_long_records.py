"""
Long records: a few visits a subject
====================================

A marker is measured at four to eight visits, in months that differ between subjects. It falls more
slowly under treatment.
"""

import numpy as np
import pandas as pd

from sklearn_fda_bayes import BayesianFoSR, curves_from_long, plotting

rng, n = np.random.default_rng(0), 150
subjects = pd.DataFrame({"arm": rng.choice(["control", "treated"], n)})
visits = [(i, month) for i in range(n) for month in rng.permutation(25)[: rng.integers(4, 9)]]
records = pd.DataFrame(visits, columns=["id", "month"])
level, slope = rng.normal(10, 1, n), rng.normal(np.where(subjects["arm"] == "treated", -1, -3), 0.5)
course = level[records["id"]] + slope[records["id"]] * np.sqrt(records["month"] / 24)
records["marker"] = rng.normal(course, 0.4)
print(records.head())

# %%
# `curves_from_long` gives a row for each subject and a column for each month, with NaN where there
# was no visit. Such curves can be the response, as here, or predictors in `JointFPCARegressor`.

curves, months = curves_from_long(records, subject="id", time="month", value="marker")
model = BayesianFoSR(grid=months, random_state=0).fit(subjects.loc[curves.index], curves)
print(model.report().stretches)

# %%
# The two arms' mean curves, and their difference.

arms = pd.DataFrame({"arm": ["treated", "control"]}).set_index("arm", drop=False)
plotting.plot_mean_curves(model, arms).set_xlabel("month")
plotting.plot_contrast(model, arms).set_xlabel("month")
