"""The documented models in plain NumPy and SciPy, in the user's units, with no reduction."""

import numpy as np
from scipy import special, stats


def distribution(family, eta, p):
    return {
        "gaussian": lambda: stats.norm(eta, p["sigma"]),
        "student_t": lambda: stats.t(p["nu"], eta, p["sigma"]),
        "bernoulli": lambda: stats.bernoulli(special.expit(eta)),
        "poisson": lambda: stats.poisson(np.exp(eta)),
        "gamma": lambda: stats.gamma(p["shape"], scale=np.exp(eta) / p["shape"]),
        "negative_binomial": lambda: stats.nbinom(p["phi"], p["phi"] / (p["phi"] + np.exp(eta))),
    }[family]()


def log_density(family, y, eta, p):
    if family == "bernoulli":  # scipy's loses precision in the tails
        return special.log_expit(np.where(y, eta, -eta))
    frozen = distribution(family, eta, p)
    return frozen.logpmf(y) if family in ("poisson", "negative_binomial") else frozen.logpdf(y)


def ordinal_log_density(ranks, eta, intercepts):
    """The log odds of reaching each rank but the lowest are η plus its intercept."""
    ends = np.concatenate([[np.inf], intercepts, [-np.inf]])
    reached, passed = ends[ranks] + eta, ends[ranks + 1] + eta
    sign = np.where(passed > 0, -1, 1)  # the smaller tail has less rounding error
    return np.log(np.abs(special.expit(sign * reached) - special.expit(sign * passed)))


def cox_log_density(y, eta, basis, weights):
    """`eta` includes the intercept."""

    def survival(times):
        return np.exp(-(basis.cumulative(times) @ weights) * np.exp(eta))

    names = y.dtype.names
    entry = y["entry"] if "entry" in names else np.zeros(len(y))
    lower = y["lower"] if "lower" in names else np.full(len(y), np.nan)
    exact = (basis.hazard(y["time"]) @ weights) * np.exp(eta) * survival(y["time"])
    window = survival(np.fmax(lower, entry)) - survival(y["time"])
    chance = np.where(y["event"], np.where(np.isnan(lower), exact, window), survival(y["time"]))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(chance / survival(entry))


def log_scale_prior(scale, width, paper=False):
    """The density of log(scale)."""
    if paper:
        return np.sum(stats.invgamma.logpdf(scale**2, 0.001, scale=0.001) + 2 * np.log(scale))
    return np.sum(stats.halfcauchy.logpdf(scale, scale=width) + np.log(scale))


def dispersion_scales(p):
    scales = {
        "sigma": lambda sigma: sigma,
        "shape": lambda shape: shape**-0.5,
        "phi": lambda phi: np.sqrt(1 / phi - 1e-6),
        "nu": lambda nu: np.sqrt(1 / (nu - 1) - 1e-3),
    }
    return {name: scale(p[name]) for name, scale in scales.items() if name in p}


def block_sds(squares, rank):
    """The prior s.d. per unit τ that gives Xr, and Xf, a mean squared row norm of one."""
    return np.repeat(
        [squares[:rank].sum() ** -0.5, squares[rank:].sum() ** -0.5], [rank, len(squares) - rank]
    )


def gaussian_curve_covariance(functions, eigenvalues, noise_sd):
    return (functions * eigenvalues) @ functions.T + noise_sd**2 * np.eye(len(functions))
