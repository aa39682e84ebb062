"""
BayesianFunctionalCox: survival from curves
===========================================

Simulated curves with a known β(t), a dose with a log hazard ratio of 1, a covariate with none, and
a stratum.
"""

import numpy as np
import pandas as pd

from sklearn_fda_bayes import BayesianFunctionalCox, datasets, plotting, survival_outcome

simulated, rng = datasets.make_cox(500, signal=10, random_state=0), np.random.default_rng(1)
X = pd.DataFrame(simulated.data).add_prefix("signal_")
X = X.assign(
    dose=rng.random(500),
    age=rng.normal(60, 10, 500),
    site=rng.choice(["north", "south"], 500),
)
time = simulated.target["time"] * np.exp(-X["dose"] / 1.5)
y = survival_outcome(time, simulated.target["event"])

model = BayesianFunctionalCox(curves="signal_", strata="site", random_state=0).fit(X, y)
print("Harrell's C:", round(model.score(X, y), 3))
plotting.plot_coef_function(model).plot(simulated.grid, simulated.beta, color="C1")
plotting.plot_scalar_effects(model)

# %%
# The orange line above is the truth. Predictions for three subjects:

times = np.linspace(0, 10, 100)
print(model.restricted_mean_survival_time(X[:3], horizon=10).round(2))
plotting.plot_survival(model, X[:3], times=times)
plotting.plot_baseline_hazard(model)

# %%
# The Kaplan-Meier curve among those of replicated cohorts.

plotting.plot_predictive_check(model, X, y).set_xlim(0, 25)
