"""
The paper's application: daily activity and mortality in NHANES
===============================================================

Run it on ``nhanes_fda_with_r.rds``, or on a CSV of two-hour bins in columns ``activity_1``,
``activity_3``, …, with ``died_5y`` and the covariates named below::

    python docs/examples/nhanes.py FILE

The results are in :doc:`/nhanes`.
"""

import sys

import numpy as np
import pandas as pd

from sklearn_fda_bayes import BayesianSoFR, datasets, plotting

path = sys.argv[1]
if path.endswith(".rds"):
    nhanes = datasets.read_nhanes(path)
    print("Excluded:", nhanes.excluded)
    X, died, curves, hours = nhanes.data, nhanes.target, "MIMS_", nhanes.grid
else:
    frame = pd.read_csv(path)
    X = frame.filter(regex="^(age|gender|race|bmi|chd|education|activity_.*)$")
    died, curves, hours = frame["died_5y"], "activity_", np.arange(1, 24, 2)

model = BayesianSoFR(
    family="bernoulli", curves=curves, grid=hours, basis="cc", domain=(0, 24), random_state=0
).fit(X, died)
print(model.summary().round(3))
print(model.diagnostics_)

ax = plotting.plot_coef_function(model)
ax.set(
    xlabel="hour of the day", xticks=range(0, 25, 6), title="Log activity and the log odds of death"
)
ax.figure.savefig("nhanes_beta.png", dpi=110)
