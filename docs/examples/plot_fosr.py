"""
BayesianFoSR: curves as the response
====================================

Sixty subjects with three visits each. `group=` gives every subject a curve of their own.
"""

import numpy as np
import pandas as pd

from sklearn_fda_bayes import BayesianFoSR, datasets, plotting

rng, t = np.random.default_rng(0), np.linspace(0, 1, 50)
subject = np.arange(60).repeat(3)
X = pd.DataFrame(
    {
        "id": subject,
        "arm": np.where(subject % 2, "treated", "control"),
        "age": rng.normal(0, 10, 60)[subject],
    }
)
visits = datasets.make_sofr(180, noise_sd=1, random_state=rng).data / 2
own = np.outer(rng.normal(size=60), 1 + t)[subject]
y = 5 * np.sin(np.pi * t) + np.outer(X["arm"] == "treated", 4 * t**2) + own + visits

model = BayesianFoSR(grid=t, group="id", random_state=0).fit(X, y)
plotting.plot_coef_panels(model)

# %%
# Treated less control, for one new subject; and a check of the spread of the curves.

rows = pd.DataFrame({"id": -1, "arm": ["treated", "control"], "age": 0})
print(model.contrast(rows, grid=[0, 0.5, 1]).round(2))
plotting.plot_predictive_check(model, X, y, n_replicates=20)
