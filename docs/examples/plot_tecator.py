"""
BayesianSoFR: fat from a spectrum
=================================

The fat content of 215 meat samples, from their near-infrared spectra. The data were recorded on a
Tecator Infratec Food and Feed Analyzer.
"""

from sklearn.model_selection import cross_val_score

from sklearn_fda_bayes import BayesianSoFR, datasets, plotting

tecator = datasets.load_tecator()
model = BayesianSoFR(grid=tecator.grid, random_state=0).fit(tecator.data, tecator.target)
print(model.summary().round(3))
print(model.diagnostics_)

# %%
# Where the lighter, simultaneous band leaves zero, that wavelength matters.

ax = plotting.plot_coef_function(model)
ax.set(xlabel="wavelength (nm)", title="Effect of absorbance on percent fat")
ax.figure.savefig("tecator_beta.png", dpi=110)
print("Wrote tecator_beta.png")

# %%
# The model is a scikit-learn estimator, and its predictions can be checked against the data.

print("Five-fold R²:", cross_val_score(model, tecator.data, tecator.target).mean().round(3))
plotting.plot_predictive_check(model, tecator.data, tecator.target)
