"""Effects planted on real response curves, beside least squares at each point."""

import functools
import warnings
import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import ndimage, special, stats

from sklearn_fda_bayes import BayesianFoFR, BayesianFoSR

from . import data
from .batches import SHORT_CHAINS

SHAPES = ("none", "shift", "ramp", "bump", "pulse", "component", "real")
SIZES = (12, 40, 150)


@dataclass
class Pool:
    """Real curves less their groups' differences, and the largest patterns in them."""

    curves: np.ndarray
    difference: np.ndarray
    component: np.ndarray

    @property
    def sd(self):
        return np.sqrt(self.curves.var(axis=0).mean())

    def effect(self, shape):
        t = np.linspace(0, 1, self.curves.shape[1])
        since_cue = (7 * t - 2).clip(0)
        pulse = np.exp(-since_cue / 0.6) - np.exp(-since_cue / 0.1)
        return self.sd * {
            "none": 0 * t,
            "shift": 0.6 + 0 * t,
            "ramp": 1.2 * t,
            "bump": 1.5 * np.exp(-(((t - 0.55) / 0.04) ** 2) / 2),
            "pulse": 1.5 * pulse / pulse.max(),
            "component": 0.6 * self.component / np.sqrt(np.mean(self.component**2)),
            "real": self.difference / (2 * self.sd),
        }[shape]  # fmt: skip


def _labelled_curves(name):
    """The curves, their labels, and the two labels whose difference is planted."""
    if name == "DTI":
        frame = data.read("dti").drop(columns="pasat").dropna()
        return frame.filter(like="cca_"), frame["case"], (1, 0)
    if name.startswith("NHANES"):
        curves = np.log1p(data.read("nhanes_minutes"))
        return curves, curves.mean(axis=1) > curves.mean(axis=1).median(), (True, False)
    file, label, pair = {
        "force": ("grf", lambda frame: frame["pace"], (3, 2)),
        "photometry": ("lick", lambda frame: frame["lick_rate_050"] > 0, (True, False)),
        "temperature": ("canadian_weather", lambda frame: frame["region"] == "Atlantic", (1, 0)),
        "phonemes": ("phoneme", lambda frame: frame["y"], ("aa", "ao")),
    }[name]
    frame = data.read(file)
    return frame.filter(like="x_"), label(frame), pair


@functools.cache
def pool(name):
    curves, labels, pair = _labelled_curves(name)
    residuals = (curves - curves.groupby(labels).transform("mean")).to_numpy()
    first, second = (curves[labels == label].mean().to_numpy() for label in pair)
    patterns = np.array([first - second, np.linalg.svd(residuals, full_matrices=False)[2][0]])
    # From fifty people, these two are largely minute-to-minute noise, which no effect resembles.
    if name == "NHANES":
        patterns = ndimage.gaussian_filter1d(patterns, 15)
    return Pool(residuals + curves.mean().to_numpy(), *patterns)


POOLS = ("DTI", "force", "photometry", "temperature", "phonemes", "NHANES")


def fit_and_listen(estimator, X, y, seed):
    """Returns which of the two warnings about the residuals it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator.set_params(random_state=seed, n_jobs=1, **SHORT_CHAINS).fit(X, y)
    text = " ".join(str(warning.message) for warning in caught)
    return {f"warns of {word}": word in text for word in ("variance_by", "slopes", "too small")}


def measures(table, truth):
    truth = np.ravel(truth)
    return {
        "pointwise": np.mean((table["lower"] <= truth) & (truth <= table["upper"])),
        "simultaneous": np.all((table["cma_lower"] <= truth) & (truth <= table["cma_upper"])),
        "finding": np.any((table["cma_lower"] > 0) | (table["cma_upper"] < 0)),
        "error": np.mean((table["mean"] - truth) ** 2),
        "width": np.mean(table["upper"] - table["lower"]),
    }


def _least_squares(x, y):
    """Welch's interval at each point, and Bonferroni's band. A point needs two curves a side."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        sides = [y[x == side] for side in (1, 0)]
        counts = np.array([np.isfinite(side).sum(axis=0) for side in sides])
        variances = np.array([np.nanvar(side, axis=0, ddof=1) for side in sides]) / counts
        mean, variance = (
            np.nanmean(sides[0], axis=0) - np.nanmean(sides[1], axis=0),
            variances.sum(0),
        )
        freedom = variance**2 / (variances**2 / (counts - 1)).sum(axis=0)
    near, far = np.sqrt(variance) * stats.t.isf([[0.025], [0.025 / len(mean)]], freedom)
    bands = {"lower": -near, "upper": near, "cma_lower": -far, "cma_upper": far}
    return pd.DataFrame({"mean": mean, **{name: mean + v for name, v in bands.items()}}).dropna()


def _beside_least_squares(model, x, y, truth):
    plain = _least_squares(x, y)
    rival = measures(plain, truth[plain.index])
    return measures(model.coef_function("x"), truth) | {f"LS {k}": v for k, v in rival.items()}


def two_groups(design, curves, n, shape, rng, seed):
    """Half of n random curves get the effect; in the design "unequal", six of them."""
    found = pool(curves)
    y, truth = found.curves[rng.choice(len(found.curves), n, replace=False)], found.effect(shape)
    x, options = np.arange(n) % 2, {}
    if design == "unequal":
        x, options = (np.arange(n) < 6).astype(int), {"variance_by": "x"}
        y += 2 * x[:, None] * (y - found.curves.mean(axis=0))
    y += np.outer(x, truth)
    if design == "gaps":
        y[rng.random(y.shape) < 0.2] = np.nan
    model = BayesianFoSR(**options)
    warned = fit_and_listen(model, pd.DataFrame({"x": x}), y, seed)
    return _beside_least_squares(model, x, y, truth) | warned


def repeated(design, curves, n, shape, rng, seed):
    """Each of n subjects has a real curve of its own, and two to six visits that add another."""
    found = pool(curves)
    subject = np.repeat(np.arange(n), rng.integers(2, 7, n))
    own, visits = (
        found.curves[rng.choice(len(found.curves), count, replace=count > len(found.curves))]
        for count in (n, len(subject))
    )
    x, truth = (
        (subject if design == "between" else np.arange(len(subject))) % 2,
        found.effect(shape),
    )
    y = own[subject] + visits + np.outer(x, truth)
    model = BayesianFoSR(group="id")
    warned = fit_and_listen(model, pd.DataFrame({"x": x, "id": subject}), y, seed)
    return measures(model.coef_function("x"), truth) | warned


def discrete(design, curves, n, shape, rng, seed):
    """Real curves, with an s.d. of one, are the residuals on the scale of the link."""
    found, x = pool(curves), np.arange(n) % 2
    residuals = (found.curves - found.curves.mean(axis=0)) / found.sd
    truth = found.effect(shape) / found.sd
    eta = residuals[rng.choice(len(residuals), n, replace=False)] + np.outer(x, truth)
    y = rng.poisson(np.exp(eta)) if design == "poisson" else rng.binomial(1, special.expit(eta))
    model = BayesianFoSR(family=design)
    warned = fit_and_listen(model, pd.DataFrame({"x": x}), y, seed)
    return measures(model.coef_function("x"), truth) | warned


def surface(design, curves, n, shape, rng, seed):
    """A surface from real predictors to real residual curves, which explains half the variance."""
    predictors, residuals = (pool(name).curves for name in curves.split(" on ")[::-1])
    s, t = (np.linspace(0, 1, part.shape[1]) for part in (predictors, residuals))

    def beta(s, t):
        if shape == "ridge":
            return np.exp(-((np.subtract.outer(s, t) / 0.1) ** 2) / 2)
        return np.outer(np.sin(np.pi * s), np.cos(np.pi * t)) + np.outer(s, t)

    signal = (
        (predictors - predictors.mean(axis=0)) * np.convolve(np.diff(s), [0.5, 0.5]) @ beta(s, t)
    )
    size = np.sqrt(residuals.var(axis=0).mean() / signal.var(axis=0).mean())
    rows, others = (rng.choice(len(part), n, replace=False) for part in (predictors, residuals))
    model, grid = BayesianFoFR(), np.linspace(0, 1, 30)
    warned = fit_and_listen(model, predictors[rows], size * signal[rows] + residuals[others], seed)
    return measures(model.coef_function(grid=(grid, grid)), size * beta(grid, grid)) | warned


def _fitting(pools, sizes, shapes):
    return [
        (name, n, shape)
        for name in pools
        for n in sizes
        if n <= len(pool(name).curves)
        for shape in shapes
    ]


_SURFACES = ("force on DTI", "DTI on photometry", "photometry on force", "photometry on phonemes")
_SOME = ("DTI", "photometry")
# Each design's trial, and its cells.
DESIGNS = {
    "complete": (two_groups, lambda: _fitting(POOLS, SIZES, SHAPES)),
    "gaps": (
        two_groups,
        lambda: (
            _fitting(POOLS, SIZES[:2], ["none", *SHAPES[-3:]]) + _fitting(POOLS, [150], ["pulse"])
        ),
    ),
    "unequal": (two_groups, lambda: _fitting(POOLS, [36], SHAPES)),
    "rough": (two_groups, lambda: _fitting(["NHANES unsmoothed"], SIZES, SHAPES[-2:])),
    "between": (repeated, lambda: _fitting(_SOME, [12], ["none", "bump", "component"])),
    "within": (repeated, lambda: _fitting(_SOME, [12], ["none", "bump", "component"])),
    "bernoulli": (discrete, lambda: _fitting(_SOME, [60], ["bump", "component"])),
    "poisson": (discrete, lambda: _fitting(_SOME, [60], ["bump", "component"])),
    "surface": (
        surface,
        lambda: [
            (c, n, shape) for c in _SURFACES for n in SIZES[1:] for shape in ("smooth", "ridge")
        ],
    ),
}


def response_trial(seeds, **cell):
    """One batch of replicates. The cells of one data set and size draw the same curves."""
    trial, key = DESIGNS[cell["design"]][0], zlib.crc32(f"{cell['curves']} {cell['n']}".encode())
    return [
        cell | {"seed": seed} | trial(**cell, rng=np.random.default_rng([key, seed]), seed=seed)
        for seed in seeds
    ]
