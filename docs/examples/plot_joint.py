"""
JointFPCARegressor and FPCA: noisy, gappy curves
================================================

The curves are seen with heavy noise, and a third of their points are missing.
"""

import numpy as np
from matplotlib import pyplot

from sklearn_fda_bayes import FPCA, BayesianSoFR, JointFPCARegressor, datasets, plotting

simulated = datasets.make_sofr(400, signal=20, noise_sd=7, random_state=0)
X = np.where(np.random.default_rng(1).random((400, 50)) < 1 / 3, np.nan, simulated.data)

plotting.plot_components(FPCA(n_components=4).fit(X))

# %%
# `BayesianSoFR` takes the noise for signal, and shrinks β(t) even on the complete curves. The joint
# model does not. The truth is in orange.

joint = JointFPCARegressor(n_components=4, random_state=0).fit(X, simulated.target)
naive = BayesianSoFR(random_state=0).fit(simulated.data, simulated.target)
print(joint.summary().round(2))

_, axes = pyplot.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for model, ax in zip((joint, naive), axes, strict=True):
    plotting.plot_coef_function(model, legend=model is joint, ax=ax).set_title(type(model).__name__)
    ax.plot(simulated.grid, simulated.beta, color="C1")

# %%
# One subject's latent curve, given its points.

plotting.plot_denoised_curve(joint, X[:1]).plot(simulated.grid, simulated.latent[0], color="C1")
