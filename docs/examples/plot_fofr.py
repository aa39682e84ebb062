"""
BayesianFoFR: curves on curves
==============================

The true surface is a ridge along s = t. The line encloses where the simultaneous band leaves zero.
"""

from sklearn_fda_bayes import BayesianFoFR, datasets, plotting

simulated = datasets.make_fofr(300, signal=2, random_state=0)
X, y = simulated.data, simulated.target

model = BayesianFoFR(k=8, random_state=0).fit(X[:200], y[:200])
print("R² on new curves:", round(model.score(X[200:], y[200:]), 3))
print(model.coef_function(grid=([0.5], [0.1, 0.5, 0.9])).round(2))
plotting.plot_coef_function(model)
