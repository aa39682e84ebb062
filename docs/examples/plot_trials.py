"""
Trials within sessions within subjects
======================================

Eight animals have three sessions of twenty trials each. A reward adds a transient to the signal,
and its size and shape differ between the animals.
"""

from matplotlib import pyplot

from sklearn_fda_bayes import BayesianFoSR, datasets, plotting
from sklearn_fda_bayes.terms import Random

trials = datasets.make_trials(random_state=0)
terms = [Random(("id", "session"), slopes=["reward"])]
model = BayesianFoSR(grid=trials.grid, terms=terms, random_state=0).fit(trials.data, trials.target)

# %%
# The effect in the population, with the truth dashed; how each animal departs from it, with the
# first one's band; and where the variance lies.

_, (effect, animals, variance) = pyplot.subplots(1, 3, figsize=(13, 3.4), layout="constrained")
plotting.plot_coef_function(model, "reward", ax=effect)
effect.plot(trials.grid, trials.beta, "--", color="C1")

slopes = model.group_effects("id").query("effect == 'reward'")
slopes.pivot(index="t", columns="group", values="mean").plot(ax=animals, legend=False)
first = slopes.query("group == 0")
animals.fill_between(first["t"], first["lower"], first["upper"], alpha=0.2)
animals.set(title="each animal's own slope", ylabel="less the population's")

shares = model.variance_shares().pivot(index="t", columns="source", values="mean")
shares.plot.area(ax=variance, linewidth=0, ylim=(0, 1), title="share of the variance")
variance.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, reverse=True)

# %%
# The mean effect of a reward for a known animal, and for a new one.

for animal in (0, -1):
    rows = trials.data[:2].assign(id=animal, session=-1, reward=[1, 0])
    print(model.contrast(rows, grid=[0.5]).round(2))
