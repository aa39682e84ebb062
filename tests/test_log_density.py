"""Each Stan program's log density and gradient, against the plain model in plain_model.py.

A stand-in engine hands back chosen points as if they were draws, so the estimator itself carries
them to the user's units, and the Jacobian of that whole map is taken numerically.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

from sklearn_fda_bayes import (
    BayesianFoFR,
    BayesianFoSR,
    BayesianFunctionalCox,
    BayesianSoFR,
    JointFPCARegressor,
    PenalizedSplineTransformer,
    survival_outcome,
)
from sklearn_fda_bayes._engines import embedded
from sklearn_fda_bayes._engines.run import SAMPLER_STATS
from sklearn_fda_bayes._models.response import ResponseDesign

from . import plain_model as plain
from .support import FAMILIES, draws, outcome, short_chains, walks, with_gaps

pytestmark = short_chains
STEP, N_POINTS = 1e-5, 4
TWO_CURVES = {"a": slice(0, 6), "b": slice(6, 12)}


class Probe:
    """Evaluates a fit at a few points, and a step either side of them in the free parameters."""

    def __init__(self, monkeypatch, estimator, *arguments, latent=0):
        self.latent = latent
        monkeypatch.setattr(embedded, "sample", self._sample)
        add_mean_shape = ResponseDesign.add_mean_shape

        def note_pilot_mean(design, mean):
            self.pilot_mean = design.unit * design.basis @ mean
            add_mean_shape(design, mean)

        monkeypatch.setattr(ResponseDesign, "add_mean_shape", note_pilot_mean)
        self.model = estimator.set_params(chains=1).fit(*arguments)
        self.variables, self.functions = draws(self.model)

    def _sample(self, source, data, settings):
        self.data, self.stan = data, embedded.build(source, data)
        size = self.stan.n_unconstrained
        self.latent = (
            data[self.latent] * (data["J"] if "score_pull" in data else 1) if self.latent else 0
        )
        self.free = size - self.latent
        self.points = np.random.default_rng(0).normal(0, 0.7, (N_POINTS, size))
        self.points[:, self.free :] = 0
        steps = STEP * np.eye(size)[: self.free]
        self.stride = 1 + 2 * self.free
        starts = (self.points[:, None] + np.vstack([np.zeros(size), steps, -steps])).reshape(
            -1, size
        )
        fit = self.stan.sample(
            chains=len(starts),
            inits=starts,
            warmup=0,
            samples=1,
            step_size=1e-300,
            max_depth=1,
            adapt_engaged=False,
            refresh=0,
            parallel_chains=1,
        )
        stats = {name: np.zeros((1, len(starts))) for name in SAMPLER_STATS}
        return stats | {name: fit.draws(name).swapaxes(0, 1) for name in fit.variables}

    def lp(self, point):
        return self.stan.log_prob_grad(point)[0]

    def at(self, row):
        return {name: values[row] for name, values in self.variables.items()}

    def integrate_latent(self, point, width):
        """log ∫ exp(lp) over the latent parameters, which are independent in sets of `width`."""
        axis = np.linspace(-8, 8, 161 if width == 1 else 33)
        nodes = np.stack(np.meshgrid(*[axis] * width), axis=-1).reshape(-1, width)
        total = base = self.lp(point)
        for first in range(self.free, len(point), width):
            moved = np.tile(point, (len(nodes), 1))
            moved[:, first : first + width] = nodes
            total += special.logsumexp([self.lp(row) - base for row in moved])
        return total

    def check(self, plain_density, coordinates, stan_density=None, tolerance=2e-4):
        """`coordinates` holds, for every draw, the values that `plain_density` is a density of."""
        gaps = []
        for number, point in enumerate(self.points):
            row = number * self.stride
            ahead, behind = np.split(coordinates[row + 1 : row + self.stride], 2)
            jacobian = np.linalg.slogdet((ahead - behind)[: coordinates.shape[1]] / (2 * STEP))[1]
            gaps.append((stan_density or self.lp)(point) - plain_density(row) - jacobian)
        assert np.isfinite(gaps).all()
        assert np.ptp(gaps) < tolerance, gaps
        point = self.points[0] + 0.1
        numerical = [
            (self.lp(point + step) - self.lp(point - step)) / (2 * STEP)
            for step in STEP * np.eye(len(point))
        ]
        assert_allclose(self.stan.log_prob_grad(point)[1], numerical, rtol=1e-4, atol=1e-4)


class PlainScalar:
    """The coefficients, the prior and the likelihood of a scalar or survival model."""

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

    def coordinates(self, collapsed=False):
        v = self.probe.variables
        scales = [
            values
            for name, values in v.items()
            if name.startswith(("tau", "null_tau", "group_sd", "noise_sd"))
        ]
        scales += [np.sqrt(values) for name, values in v.items() if name.startswith("eigenvalue")]
        columns = [np.log(values) for values in (*scales, *plain.dispersion_scales(v).values())]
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
                    / self.fit.smooths[j].mgcv_scale()
                )
            else:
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
        for j, name in enumerate(self.names):
            width = size - 2 * self.paper
            taus = np.repeat([p[f"tau_{name}"], p.get(f"null_tau_{name}", 0)], [size - 2, 2])
            own = taus * plain.block_sds(self.squares[j * size :][:size], size - 2)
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
        values, sds = (
            np.append(b, intercepts),
            np.append(sds[:-1], np.repeat(sds[-1], len(intercepts))),
        )
        total = (
            self.scale_prior(p)
            + stats.norm.logpdf(values[np.isfinite(sds)], 0, sds[np.isfinite(sds)]).sum()
        )
        return total + (
            stats.norm.logpdf(p["group_effect"], 0, p["group_sd"]).sum() if "group_sd" in p else 0
        )

    def likelihood(self, p, eta, strata=0):
        """`eta` lacks the intercept, and may have leading axes."""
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


@pytest.mark.parametrize(("n_unweighted", "height"), [(64, 7), (43, 5), (9, 1), (8, 0)])
def test_stacked_bernoulli_rows(monkeypatch, n_unweighted, height):
    X, eta, groups, offset, weights = design(64, *SHAPES[1])
    weights[:n_unweighted] = 1
    estimator = BayesianSoFR(family="bernoulli", curves=TWO_CURVES)
    y = outcome("bernoulli", eta)
    probe, model = fit_scalar(monkeypatch, estimator, X, y, groups, offset, weights)
    assert probe.data["stack_height"] == height
    check_regression(probe, model, groups, offset)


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
        "exact right paper",
    ],
)
def test_cox(monkeypatch, kinds):
    kinds = kinds.split()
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
    check_regression(
        *fit_scalar(monkeypatch, estimator, X, y, groups, offset, weights, strata),
        groups,
        offset,
        strata,
    )


@pytest.mark.parametrize(
    ("family", "gaps", "n_components"),
    [
        (family, gaps, 2)
        for family in ("gaussian", "bernoulli", "cox")
        for gaps in ("none", "some", "all")
    ]
    + [("poisson", "some", 1), ("gamma", "some", {"a": 1, "b": 3})],
)
def test_joint(monkeypatch, family, gaps, n_components):
    X, eta, *_ = design(24, TWO_CURVES, 1)
    rng, y = np.random.default_rng(1), outcome(family, eta)
    X[:, :12] += rng.normal(0, 0.5, (24, 12))
    for row in {"none": [], "some": range(0, 24, 3), "all": range(24)}[gaps]:
        X[row, [rng.integers(6), rng.integers(6, 12)]] = np.nan
    estimator = JointFPCARegressor(
        family=family, curves=TWO_CURVES, k=4, n_components=n_components, baseline_df=5
    )
    probe = Probe(monkeypatch, estimator, X, y, latent=0 if family == "gaussian" else "N")
    fpcas = dict(zip(TWO_CURVES, probe.model._fitted.curve_models, strict=True))
    integrator = PenalizedSplineTransformer(k=4).fit_transform(np.eye(6))

    def condition(name, eigenvalues, noise_sd):
        """Each latent curve's mean and covariance given its points, and the points' log density."""
        mean, functions = fpcas[name].mean(), fpcas[name].components()
        latent = plain.gaussian_curve_covariance(functions, eigenvalues, 0)
        for curve in X[:, TWO_CURVES[name]]:
            seen = ~np.isnan(curve)
            marginal = latent[np.ix_(seen, seen)] + noise_sd**2 * np.eye(seen.sum())
            gain = np.linalg.solve(marginal, latent[seen]).T
            yield (
                mean + gain @ (curve - mean)[seen],
                latent - gain @ latent[seen],
                stats.multivariate_normal.logpdf(curve[seen], mean[seen], marginal),
            )

    expected = [
        [mean for mean, *_ in condition(name, f.components.eigenvalues, f.noise_variance**0.5)]
        for name, f in fpcas.items()
    ]
    squares = np.concatenate(
        [f.components.eigenvalues @ (f.components().T @ integrator) ** 2 for f in fpcas.values()]
    )
    model = PlainScalar(probe, np.hstack([*expected, X[:, 12:]]), y, np.ones(24), squares=squares)

    def density(row):
        p = probe.at(row)
        total, eta, variance = model.prior(row), X[:, 12:] @ p["gamma"], 0
        for name, columns in TWO_CURVES.items():
            means, covariances, densities = map(
                np.array,
                zip(*condition(name, p[f"eigenvalue_{name}"], p[f"noise_sd_{name}"]), strict=True),
            )
            effect = integrator[:, -1] * probe.functions[name][row]
            eta, variance = eta + means @ effect, variance + covariances @ effect @ effect
            spread = np.sqrt(np.nanmean((X[:, columns] - fpcas[name].mean()) ** 2))
            total += densities.sum() + plain.log_scale_prior(
                np.append(p[f"eigenvalue_{name}"] ** 0.5, p[f"noise_sd_{name}"]), spread
            )
        nodes = np.linspace(-8, 8, 641)[:, None]
        terms = model.likelihood(p, eta + nodes * np.sqrt(variance)) + stats.norm.logpdf(nodes)
        return total + special.logsumexp(terms, axis=0).sum()

    probe.check(density, model.coordinates(), lambda point: probe.integrate_latent(point, 1))


class PlainResponse:
    """Functions on the response's grid, as coefficients on [Xr, Xf]."""

    def __init__(self, probe):
        self.probe, self.fit = probe, probe.model._fitted
        self.basis = self.fit.response()
        self.sds = plain.block_sds((self.basis**2).mean(axis=0), self.basis.shape[1] - 2)
        self.unit, self.level = self.fit.family.unit, self.fit.family.level

    def scales(self, v):
        roots = [np.sqrt(v[name]) for name in ("eigenvalue", "group_eigenvalue") if name in v]
        return [v["tau"], *roots, *([v["sigma"]] if "sigma" in v else [])]

    def scale_prior(self, p):
        return sum(plain.log_scale_prior(scale, self.unit) for scale in self.scales(p))

    def function_sds(self, p, x):
        """For the mean curve and then each covariate's function."""
        taus = dict(zip(self.fit.draws.taus, p["tau"], strict=True))
        mean = np.append(taus["intercept"] * self.sds[:-1], 10 * self.unit)
        return np.array(
            [
                mean,
                *(
                    taus[name] * self.sds / sd
                    for name, sd in zip(self.fit.layout.scalar_names, x.std(axis=0), strict=True)
                ),
            ]
        )


def response_data(n, gaps):
    rng = np.random.default_rng(0)
    x, groups = rng.normal(5, 2, (n, 2)), np.sort(rng.integers(0, n // 3, n))
    groups = np.unique(groups, return_inverse=True)[1]
    y = (
        4
        + x[:, :1] * np.linspace(0, 0.3, 7)
        + walks(n, 7, rng)
        + walks(n, 7, rng)[groups]
        + rng.normal(0, 0.3, (n, 7))
    )
    if gaps == "few":
        y[[0, 1, 5], 2] = y[7, 3:] = np.nan
    return x, groups, with_gaps(y, 0.25, rng) if gaps == "many" else y


def check_gaussian_response(probe, model, y, groups, prior_covariance):
    """Both sides integrate the coefficients out; Stan's log density is quadratic in them."""
    n_scales, seen = probe.data["S"], ~np.isnan(y).ravel()

    def stan_density(point):
        centre = np.append(point[:n_scales], np.zeros(len(point) - n_scales))
        value, gradient = probe.stan.log_prob_grad(centre)
        curvature = np.array(
            [
                gradient - probe.stan.log_prob_grad(centre + step)[1]
                for step in np.eye(len(point))[n_scales:]
            ]
        )[:, n_scales:]
        return (
            value
            + (
                gradient[n_scales:] @ np.linalg.solve(curvature, gradient[n_scales:])
                - np.linalg.slogdet(curvature)[1]
            )
            / 2
        )

    def density(row):
        p, found = probe.at(row), model.fit.draws
        covariance = prior_covariance(p) + np.kron(
            np.eye(len(y)),
            plain.gaussian_curve_covariance(
                found.residual.components(), p["eigenvalue"], p["sigma"]
            ),
        )
        if groups is not None:
            covariance += np.kron(
                np.equal.outer(groups, groups),
                plain.gaussian_curve_covariance(found.group.components(), p["group_eigenvalue"], 0),
            )
        return model.scale_prior(p) + stats.multivariate_normal.logpdf(
            y.ravel()[seen] - model.level, cov=covariance[np.ix_(seen, seen)]
        )

    probe.check(density, np.log(np.column_stack(model.scales(probe.variables))), stan_density)


def function_covariance(model, p, x):
    columns = (
        np.kron(np.column_stack([np.ones(len(x)), x - x.mean(axis=0)]), model.basis)
        * model.function_sds(p, x).ravel()
    )
    mean = model.probe.pilot_mean
    shape = mean - np.trapezoid(mean) / (len(mean) - 1)
    stretches = 0.1 * np.kron((x - x.mean(axis=0)) / x.std(axis=0), shape[:, None])
    return columns @ columns.T + stretches @ stretches.T


@pytest.mark.parametrize("gaps", ["none", "few", "many"])
@pytest.mark.parametrize(
    ("n_scalars", "grouped", "n_components"), [(2, False, 3), (0, False, 1), (1, True, 2)]
)
def test_gaussian_curves(monkeypatch, gaps, n_scalars, grouped, n_components):
    x, groups, y = response_data(24, gaps)
    x = x[:, :n_scalars]
    estimator = BayesianFoSR(k=4, n_components=n_components, group=n_scalars if grouped else None)
    probe = Probe(monkeypatch, estimator, np.column_stack([x, groups]) if grouped else x, y)
    assert (probe.data["n_gappy"] > 0) == (gaps == "many" and not grouped)
    model = PlainResponse(probe)
    check_gaussian_response(
        probe, model, y, groups if grouped else None, lambda p: function_covariance(model, p, x)
    )


@pytest.mark.parametrize("gaps", ["none", "many"])
def test_function_on_function(monkeypatch, gaps):
    x, _, y = response_data(24, gaps)
    curves = walks(24, 6, np.random.default_rng(5))
    probe = Probe(
        monkeypatch,
        BayesianFoFR(curves=slice(0, 6), k=4, response_k=4, n_components=2),
        np.hstack([curves, x]),
        y,
    )
    model, fit = PlainResponse(probe), probe.model._fitted
    features = PenalizedSplineTransformer(k=4).fit_transform(curves - curves.mean(axis=0))
    s_squares, t_squares = fit.smooths[0].mean_squares(), fit.response.mean_squares()
    a, b = (np.append(squares[0] / squares[:2], [0, 0]) for squares in (s_squares, t_squares))
    along_s = features / np.sqrt(s_squares)
    along_s /= np.sqrt((along_s.var(axis=0) / np.maximum(a, 1)).sum())
    pilot = probe.model._fitted.draws.residual.components

    def prior_covariance(p):
        taus = dict(zip(fit.draws.taus, p["tau"], strict=True))
        precision = np.add.outer(a / taus["curve s"] ** 2, b / taus["curve t"] ** 2)
        precision[2:, 2:] = taus["curve plane"] ** -2
        surface = np.kron(along_s, model.basis / np.sqrt(t_squares)) / np.sqrt(precision.ravel())
        scales = np.array([taus[f"curve component {j}"] for j in (1, 2)])
        aligned = np.kron(
            features * plain.block_sds(features.var(axis=0), 2), pilot() * scales * np.sqrt(shares)
        )
        return function_covariance(model, p, x) + surface @ surface.T + aligned @ aligned.T

    shares = np.exp(2 * probe.data["scale_centre"][-3:-1])
    shares /= shares.sum()
    check_gaussian_response(probe, model, y, None, prior_covariance)


@pytest.mark.parametrize(("family", "n_components"), [("bernoulli", 2), ("poisson", 1)])
def test_discrete_curves(monkeypatch, family, n_components):
    x, _, latent = response_data(12, "few")
    x, y = x[:, :1], outcome(family, np.nan_to_num(latent - 5) / 2) + 0 * latent
    probe = Probe(
        monkeypatch, BayesianFoSR(family=family, k=4, n_components=n_components), x, y, latent="N"
    )
    model = PlainResponse(probe)
    slope = probe.functions["x0"]
    curves = np.stack(
        [probe.functions["intercept"] + x.mean() * slope - model.level, slope], axis=1
    )
    coefficients = curves @ np.linalg.pinv(model.basis).T
    axis = np.linspace(-7, 7, 141)
    nodes = np.stack(np.meshgrid(*[axis] * n_components), axis=-1).reshape(-1, n_components)

    def density(row):
        p = probe.at(row)
        eta = probe.functions["intercept"][row] + x * slope[row]
        deviations = nodes * np.sqrt(p["eigenvalue"]) @ model.fit.draws.residual.components().T
        terms = np.where(
            np.isnan(y),
            0,
            plain.log_density(family, np.nan_to_num(y), eta + deviations[:, None], p),
        ).sum(axis=2)
        fit = special.logsumexp(
            terms + stats.norm.logpdf(nodes).sum(axis=1, keepdims=True), axis=0
        ).sum()
        return (
            fit
            + model.scale_prior(p)
            + stats.norm.logpdf(coefficients[row], 0, model.function_sds(p, x)).sum()
        )

    coordinates = np.column_stack(
        [*map(np.log, model.scales(probe.variables)), coefficients.reshape(len(slope), -1)]
    )
    probe.check(density, coordinates, lambda point: probe.integrate_latent(point, n_components))


def test_a_dropped_jacobian_is_caught(monkeypatch):
    build = embedded.build
    monkeypatch.setattr(
        embedded,
        "build",
        lambda source, data: build(source.replace(" + whitened[D + 1]", ""), data),
    )
    with pytest.raises(AssertionError):
        test_regression(monkeypatch, "bernoulli", "default", SHAPES[0])
