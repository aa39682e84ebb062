"""The scalar and survival programs' log densities and gradients, against plain_model.py."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

from sklearn_fda_bayes import (
    BayesianFunctionalCox,
    BayesianSoFR,
    JointFPCARegressor,
    PenalizedSplineTransformer,
    survival_outcome,
)
from sklearn_fda_bayes._engines import embedded
from sklearn_fda_bayes._models.scalar import joint
from sklearn_fda_bayes.terms import Random

from . import plain_model as plain
from .probe import Probe
from .support import FAMILIES, outcome, short_chains, walks

pytestmark = short_chains
TWO_CURVES = {"a": slice(0, 6), "b": slice(6, 12)}


class PlainScalar:
    """The coefficients, the prior and the likelihood of a scalar or survival model."""

    group_shares = None  # where groups are centred: their shares of each stratum's events

    def __init__(self, probe, X, y, weights, squares=None):
        self.probe, self.y, self.weights = probe, y, weights
        model, fit = probe.model, probe.model._fitted
        self.family, self.paper, self.fit = model.family, model.prior == "paper", fit
        self.transformer = PenalizedSplineTransformer(curves=model.curves, k=model.k).fit(X)
        self.features = self.transformer.transform(X)
        self.names = list(model.curves)
        centring = weights * y["event"] if self.family == "cox" else weights
        self.centre = np.average(self.features, axis=0, weights=centring)
        mean = np.average(self.features, axis=0, weights=weights)
        self.squares = np.average((self.features - mean) ** 2, axis=0, weights=weights)
        if squares is not None:
            self.squares[: len(squares)] = squares
        self.unit, self.level = fit.family.unit, fit.family.level
        self.can_separate = self.family not in ("gaussian", "student_t", "gamma")

    def coefficients(self):
        parts = [
            np.linalg.lstsq(
                self.transformer.basis_functions(name) @ self.transformer.reparametrizations_[name],
                self.probe.functions[name].T,
            )[0].T
            for name in self.names
        ]
        return np.hstack(
            [
                *parts,
                self.probe.variables.get(
                    "gamma", np.empty((len(self.probe.variables["intercept"]), 0))
                ),
            ]
        )

    def shares_tau(self, name):
        """Whether the curves so nearly are lines that Xr and Xf have one scale."""
        return not self.paper and np.array_equal(
            *(self.probe.variables[f"{scale}_{name}"] for scale in ("tau", "null_tau"))
        )

    def coordinates(self, collapsed=False):
        v = self.probe.variables
        scales = [
            values for name, values in v.items() if name.startswith(("tau", "group_sd", "noise_sd"))
        ]
        if not self.paper:
            scales += [v[f"null_tau_{name}"] for name in self.names if not self.shares_tau(name)]
        latents = self.fit.draws.latent
        scales += [np.sqrt(latent.eigenvalues[:, : latent.n_leading]) for latent in latents]
        columns = [np.log(values) for values in (*scales, *plain.dispersion_scales(v).values())]
        columns += [values for name, values in v.items() if name.startswith("smoothness")]
        columns += [latent.slopes.reshape(len(latent.slopes), -1) for latent in latents]
        if not collapsed:
            columns += [
                v["intercept"],
                self.coefficients(),
                *([v["group_effect"]] if "group_effect" in v else []),
            ]
        if self.family == "cox":
            columns += [
                v["baseline_weight"][:, self.fit.family.columns(code)[1:]]
                for code in range(len(self.fit.family.bases))
            ]
        return np.column_stack(columns)

    def scale_prior(self, p):
        total, size = 0, self.probe.model.k
        for j, name in enumerate(self.names):
            tau = p[f"tau_{name}"]
            if self.paper:
                tau = (
                    tau
                    * plain.block_sds(self.squares[j * size :][:size], size - 2)[0]
                    / self.fit.formula.splines[j].mgcv_scale()
                )
            elif not self.shares_tau(name):
                tau = np.append(tau, p[f"null_tau_{name}"])
            total += plain.log_scale_prior(tau, self.unit, self.paper)
        for name, scale in plain.dispersion_scales(p).items():
            total += plain.log_scale_prior(
                scale, {"sigma": self.unit, "nu": 0.3}.get(name, 1), self.paper and name != "nu"
            )
        return total + (
            plain.log_scale_prior(p["group_sd"], self.unit, self.paper) if "group_sd" in p else 0
        )

    def prior_sds(self, p):
        """For the features and then the centred intercept; infinite where the prior is flat."""
        size = self.probe.model.k
        sds = np.append(5 * self.unit / np.sqrt(self.squares), 10 * self.unit) * (
            np.inf if self.paper else 1
        )
        for j, column in enumerate(self.features.T):
            if self.can_separate and not self.paper and len(np.unique(column)) == 2:
                sds[j] = 5 / np.ptp(column)
        for j, name in enumerate(self.names):
            width = size - 2 * self.paper
            taus = np.repeat([p[f"tau_{name}"], p.get(f"null_tau_{name}", 0)], [size - 2, 2])
            squares = self.squares[j * size :][:size]
            # Each function has ∫f''² = 1, so its mean square falls as its frequency to the fourth.
            sizes = self.fit.formula.splines[j].mean_squares()
            decay = np.append(sizes[:-2] ** (p.get(f"smoothness_{name}", 2) / 2 - 1), [1, 1])
            if self.shares_tau(name):
                squares = squares + np.eye(size)[0] * sizes[0] * np.sum(squares / sizes)
            own = taus * np.sqrt(decay) * plain.block_sds(squares * decay, size - 2)
            sds[j * size :][:width] = own[:width]
        return sds

    def prior(self, row):
        p, b = self.probe.at(row), self.coefficients()[row]
        sds, intercepts = (
            self.prior_sds(p),
            np.atleast_1d(p["intercept"]) + self.centre @ b - self.level,
        )
        if self.family == "cox":
            sds[-1] = 10
        if self.group_shares is not None:
            intercepts = intercepts + self.group_shares @ p["group_effect"]
        if self.family == "ordinal":
            intercepts = np.append(intercepts.mean(), intercepts - intercepts.mean())
        values, sds = (
            np.append(b, intercepts),
            np.append(sds[:-1], np.repeat(sds[-1], len(intercepts))),
        )
        total = (
            self.scale_prior(p)
            + stats.norm.logpdf(values[np.isfinite(sds)], 0, sds[np.isfinite(sds)]).sum()
        )
        if self.can_separate and not self.paper:
            in_curves = slice(len(self.names) * self.probe.model.k)
            effect = self.features[:, in_curves] @ b[in_curves]
            total -= np.cov(effect, aweights=self.weights, ddof=0) / (2 * 5**2)
        return total + (
            stats.norm.logpdf(p["group_effect"], 0, p["group_sd"]).sum() if "group_sd" in p else 0
        )

    def likelihood(self, p, eta, strata=0):
        """`eta` lacks the intercept, and may have leading axes."""
        if self.family == "ordinal":
            return plain.ordinal_log_density(self.y, eta, p["intercept"])
        if self.family != "cox":
            return plain.log_density(self.family, self.y, p["intercept"] + eta, p)
        family, total = self.fit.family, 0
        for code, basis in enumerate(family.bases):
            weights = (p["baseline_weight"] / family.mass)[family.columns(code)]
            density = plain.cox_log_density(
                self.y, np.atleast_1d(p["intercept"])[code] + eta, basis, weights
            )
            total += np.where(strata == code, density, 0)
        return total


def design(n, curves, n_scalars, n_groups=0):
    rng = np.random.default_rng(0)
    X = np.hstack(
        [3 + 2 * walks(n, 12, rng)[:, : 6 * len(curves)], rng.normal(5, 2, (n, n_scalars))]
    )
    if n_scalars > 1:
        X[:, -1] = 3 * (np.arange(n) % 5 == 0)
    groups = np.arange(n) % max(n_groups, 1)
    eta = 0.4 * (X[:, 0] - X[:, 0].mean()) + rng.normal(0, 0.5, n)[groups]
    return X, eta, groups, rng.normal(0, 0.2, n), rng.uniform(0.5, 2, n)


def fit_scalar(monkeypatch, estimator, X, y, groups, offset, weights, strata=None):
    width = X.shape[1]
    estimator.set_params(k=4, offset=width)
    extra = [offset]
    for name, codes in (("group", groups), ("strata", strata)):
        if codes is not None and codes.any():
            estimator.set_params(**{name: width + len(extra)})
            extra.append(codes)
    probe = Probe(monkeypatch, estimator, np.column_stack([X, *extra]), y, weights)
    return probe, PlainScalar(probe, X, y, weights)


def check_regression(probe, model, groups, offset, strata=0, **options):
    def density(row):
        p = probe.at(row)
        eta = (
            model.features @ model.coefficients()[row]
            + offset
            + (p["group_effect"][groups] if groups.any() else 0)
        )
        return model.prior(row) + model.likelihood(p, eta, strata) @ model.weights

    probe.check(density, model.coordinates(), **options)


SHAPES = [
    ({"a": slice(0, 6)}, 0, 0),
    (TWO_CURVES, 2, 0),
    ({}, 2, 0),
    (TWO_CURVES, 1, 4),
    ({"a": slice(0, 6)}, 1, 32),
]


@pytest.mark.parametrize("prior", ["default", "paper"])
@pytest.mark.parametrize(("curves", "n_scalars", "n_groups"), SHAPES)
def test_collapsed_gaussian(monkeypatch, prior, curves, n_scalars, n_groups):
    X, eta, groups, offset, weights = design(64, curves, n_scalars, n_groups)
    y = 7 * outcome("gaussian", eta) + 30
    if n_groups > 30:  # groups of equal weight take a shortcut
        weights[groups > 4] = 1.5
    probe, model = fit_scalar(
        monkeypatch, BayesianSoFR(curves=curves, prior=prior), X, y, groups, offset, weights
    )
    columns = np.column_stack([model.features - model.centre, np.ones(len(y))])

    def density(row):
        p = probe.at(row)
        sds = model.prior_sds(p)
        flat, proper = columns[:, np.isinf(sds)], (columns * np.nan_to_num(sds, posinf=0))
        covariance = (
            proper @ proper.T
            + np.diag(p["sigma"] ** 2 / weights)
            + np.equal.outer(groups, groups) * p.get("group_sd", 0) ** 2
        )
        contrasts = (
            linalg.null_space(flat.T) if flat.size else np.eye(len(y))
        )  # integrates flat priors out
        fit = stats.multivariate_normal.logpdf(
            (y - offset - model.level) @ contrasts, cov=contrasts.T @ covariance @ contrasts
        )
        return fit + model.scale_prior(p) - (weights - 1).sum() * np.log(p["sigma"])

    probe.check(density, model.coordinates(collapsed=True))


@pytest.mark.parametrize(
    ("family", "prior", "shape"),
    [(family, prior, SHAPES[1]) for family in FAMILIES[1:] for prior in ("default", "paper")]
    + [("ordinal", "default", SHAPES[4]), ("ordinal", "paper", SHAPES[1])]
    + [(family, "default", shape) for family in ("bernoulli", "student_t") for shape in SHAPES],
)
def test_regression(monkeypatch, family, prior, shape):
    X, eta, groups, offset, weights = design(64, *shape)
    estimator = BayesianSoFR(family=family, curves=shape[0], prior=prior)
    check_regression(
        *fit_scalar(monkeypatch, estimator, X, outcome(family, eta), groups, offset, weights),
        groups,
        offset,
    )


@pytest.mark.parametrize("family", ["bernoulli", "cox"])
def test_a_model_with_no_scales_and_flat_priors(monkeypatch, family):
    X, eta, groups, offset, weights = design(64, {}, 1)
    estimator = BayesianFunctionalCox() if family == "cox" else BayesianSoFR(family=family)
    estimator.set_params(curves={}, prior="paper")
    check_regression(
        *fit_scalar(monkeypatch, estimator, X, outcome(family, eta), groups, offset, weights),
        groups,
        offset,
    )


@pytest.mark.parametrize(
    "kinds",
    [
        "exact",
        "exact right",
        "left right",
        "interval",
        "exact right left interval entry",
        "exact right strata",
        "exact right groups",
        "exact right groups strata",
        "exact right groups tail",
        "exact right paper",
    ],
)
def test_cox(monkeypatch, kinds):
    kinds = kinds.split()
    if "tail" in kinds:
        monkeypatch.setattr(
            "sklearn_fda_bayes._models.scalar.model._FEW_GROUPS_WITH_A_BASELINE", 30
        )
    X, eta, groups, offset, weights = design(64, TWO_CURVES, 1, 32 * ("groups" in kinds))
    rng = np.random.default_rng(1)
    time = rng.exponential(np.exp(-eta)).round(1) + 0.1
    kind = rng.choice([k for k in kinds if k in ("exact", "right", "left", "interval")], 64)
    lower = np.select([kind == "left", kind == "interval"], [0, 0.6 * time], np.nan)
    y = survival_outcome(
        time, kind != "right", time * rng.uniform(0, 0.8, 64) * ("entry" in kinds), lower=lower
    )
    strata = (np.arange(64) % 3 == 0) * int("strata" in kinds)
    estimator = BayesianFunctionalCox(
        curves=TWO_CURVES, baseline_df=6, prior="paper" if "paper" in kinds else "default"
    )
    probe, model = fit_scalar(monkeypatch, estimator, X, y, groups, offset, weights, strata)
    if "groups" in kinds and "tail" not in kinds:
        events = np.eye(strata.max() + 1)[strata].T * (weights * y["event"]) @ np.eye(32)[groups]
        model.group_shares = events / events.sum(axis=1, keepdims=True)
    check_regression(probe, model, groups, offset, strata)


@pytest.mark.parametrize(
    ("family", "gaps", "n_components"),
    [
        (family, gaps, 2)
        for family in ("gaussian", "bernoulli", "cox")
        for gaps in ("none", "some", "all")
    ]
    + [("poisson", "some", 1), ("gamma", "some", {"a": 1, "b": 3})]
    + [("gaussian", gaps, {"a": 4, "b": 3}) for gaps in ("none", "some", "all")]
    + [("bernoulli", "some", {"a": 1, "b": 4}), ("ordinal", "some", 2)],
)
def test_joint(monkeypatch, family, gaps, n_components):
    monkeypatch.setattr(joint, "_MOST_LEADING", 2)
    X, eta, *_ = design(24, TWO_CURVES, 1)
    rng, y = np.random.default_rng(1), outcome(family, eta)
    X[:, :12] += rng.normal(0, 0.5, (24, 12))
    for row in {"none": [], "some": range(0, 24, 3), "all": range(24)}[gaps]:
        X[row, [rng.integers(6), rng.integers(6, 12)]] = np.nan
    estimator = JointFPCARegressor(
        family=family, curves=TWO_CURVES, k=4, n_components=n_components, baseline_df=5
    )
    probe = Probe(monkeypatch, estimator, X, y, latent=0 if family == "gaussian" else "N")
    fpcas = dict(zip(TWO_CURVES, probe.model._fitted.formula.curve_models, strict=True))
    latents = dict(zip(TWO_CURVES, probe.model._fitted.draws.latent, strict=True))
    integrator = PenalizedSplineTransformer(k=4).fit_transform(np.eye(6))
    covariates = np.column_stack([np.ones(24), X[:, 12]])
    fitted_means = {
        name: f.mean() + covariates @ f.score_slopes @ f.components().T for name, f in fpcas.items()
    }

    def condition(name, means, eigenvalues, noise_sd):
        """Each latent curve's mean and covariance given its points, and the points' log density."""
        latent = plain.gaussian_curve_covariance(fpcas[name].components(), eigenvalues, 0)
        for curve, mean in zip(X[:, TWO_CURVES[name]], means, strict=True):
            seen = ~np.isnan(curve)
            marginal = latent[np.ix_(seen, seen)] + noise_sd**2 * np.eye(seen.sum())
            gain = np.linalg.solve(marginal, latent[seen]).T
            yield (
                mean + gain @ (curve - mean)[seen],
                latent - gain @ latent[seen],
                stats.multivariate_normal.logpdf(curve[seen], mean[seen], marginal),
            )

    expected, squares = [], []
    for name, f in fpcas.items():
        found = condition(name, fitted_means[name], f.components.eigenvalues, f.noise_variance**0.5)
        expected.append([mean for mean, *_ in found])
        squares.append(f.components.eigenvalues @ (f.components().T @ integrator) ** 2)
        squares[-1] += (fitted_means[name] @ integrator).var(axis=0)
    model = PlainScalar(
        probe, np.hstack([*expected, X[:, 12:]]), y, np.ones(24), squares=np.concatenate(squares)
    )

    def linear_predictor(row):
        """The mean and variance of η less its intercept, and the curves' part of the density."""
        p = probe.at(row)
        total, eta, variance = 0, X[:, 12:] @ p["gamma"], 0
        for name, columns in TWO_CURVES.items():
            fpca, noise_sd = fpcas[name], p[f"noise_sd_{name}"]
            leading, moved = p[f"eigenvalue_{name}"][:2], covariates @ latents[name].slopes[row]
            eigenvalues = np.append(leading, noise_sd**2 / latents[name].minor_ridge)
            prior_means = fitted_means[name] + moved @ fpca.components()[:, :2].T
            means, covariances, densities = map(
                np.array, zip(*condition(name, prior_means, eigenvalues, noise_sd), strict=True)
            )
            effect = integrator[:, -1] * probe.functions[name][row]
            eta, variance = eta + means @ effect, variance + covariances @ effect @ effect
            spread = np.sqrt(np.nanmean((X[:, columns] - fitted_means[name]) ** 2))
            total += densities.sum() + plain.log_scale_prior(
                np.append(leading**0.5, noise_sd), spread
            )
            total -= (moved**2).mean(axis=0).sum() / (2 * fpca.components.eigenvalues[0])
        return eta, variance, total

    def row_densities(row):
        eta, variance, _ = linear_predictor(row)
        nodes = np.linspace(-8, 8, 641)[:, None]
        terms = model.likelihood(probe.at(row), eta + nodes * np.sqrt(variance))
        return special.logsumexp(terms + stats.norm.logpdf(nodes), axis=0) + np.log(0.025)

    def density(row):
        return model.prior(row) + linear_predictor(row)[2] + row_densities(row).sum()

    probe.check(density, model.coordinates(), lambda point: probe.integrate_latent(point, 1))
    assert_allclose(probe.model.log_likelihood(X, y)[0], row_densities(0), atol=2e-3)


@pytest.mark.parametrize(
    ("family", "n_subjects"), [("gaussian", 32), ("poisson", 32), ("poisson", 5)]
)
def test_crossed_factors_with_slopes(monkeypatch, family, n_subjects):
    X, eta, subject, _, weights = design(200, {"a": slice(0, 6)}, 2, n_subjects)
    rater, y = np.arange(200) % 3, outcome(family, eta)
    X[:, 7] = np.random.default_rng(1).normal(size=200)
    terms = [Random(9), Random(8, slopes=[6, 7])]
    estimator = BayesianSoFR(family=family, curves={"a": slice(0, 6)}, k=4, terms=terms)
    probe = Probe(monkeypatch, estimator, np.column_stack([X, subject, rater]), y, weights)
    model = PlainScalar(probe, X, y, weights)
    slopes = X[:, 6:] - np.average(X[:, 6:], axis=0, weights=weights)
    effects = {"x9": (rater, 1 + 0 * eta), "x8": (subject, 1 + 0 * eta)}
    effects |= {"x8_x6": (subject, slopes[:, 0]), "x8_x7": (subject, slopes[:, 1])}

    def density(row):
        p = probe.at(row)
        eta, total = model.features @ model.coefficients()[row], model.prior(row)
        for name, (group, values) in effects.items():
            own, sd = p[f"{name}_effect"], p[f"{name}_sd"]
            eta += own[group] * values
            total += stats.norm.logpdf(own, 0, sd).sum()
            width = model.unit / np.sqrt(np.average(values**2, weights=weights))
            total += plain.log_scale_prior(sd, width)
        return total + model.likelihood(p, eta) @ weights

    found = [(probe.variables[f"{n}_effect"], np.log(probe.variables[f"{n}_sd"])) for n in effects]
    probe.check(density, np.column_stack([model.coordinates(), *sum(found, ())]))


def test_a_dropped_jacobian_is_caught(monkeypatch):
    build = embedded.build
    monkeypatch.setattr(
        embedded,
        "build",
        lambda source, data: build(source.replace(" + whitened[D + 1]", ""), data),
    )
    with pytest.raises(AssertionError):
        test_regression(monkeypatch, "bernoulli", "default", SHAPES[0])
