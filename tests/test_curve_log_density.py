"""The log densities of the paper's programs for response curves, against plain NumPy."""

import numpy as np
import pytest
from scipy import linalg, special, stats

from sklearn_fda_bayes import (
    BayesianFoFR,
    BayesianFoSR,
    PenalizedSplineTransformer,
)

from . import plain_model as plain
from .probe import Probe
from .support import outcome, short_chains, walks, with_gaps

pytestmark = short_chains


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

    def scale_prior(self, p, x):
        """Inverse-gamma on σ_b² for a function, and on the standardised scales of a surface."""
        total = sum(plain.log_scale_prior(scale, 1, True) for scale in self.scales(p)[1:])
        for (name, tau), sd in zip(self.taus(p).items(), self.covariate_sds(x), strict=True):
            if "component" in name:
                total += plain.log_scale_prior(tau, self.unit)
            elif name.startswith("curve"):
                total += plain.log_scale_prior(tau / self.unit, 1, True)
            else:
                sigma_b = tau * self.sds[0] / (sd * self.fit.response.mgcv_scale())
                total += plain.log_scale_prior(sigma_b, 1, True)
        return total

    def taus(self, p):
        return dict(zip(self.fit.draws.smoothing["tau"], p["tau"], strict=True))

    def covariate_sds(self, x):
        sds = dict(zip(self.fit.formula.layout.scalar_names, x.std(axis=0), strict=True))
        return [sds.get(name, 1) for name in self.fit.draws.smoothing["tau"]]

    def function_sds(self, p, x):
        """Of b_r, for the intercept and then each covariate's function."""
        taus = np.array(
            [self.taus(p)[n] for n in ["intercept", *self.fit.formula.layout.scalar_names]]
        )
        return np.outer(taus / np.append(1, x.std(axis=0)), self.sds[:-2])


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


def check_gaussian_response(probe, model, x, y, groups, prior_covariance):
    """Both sides integrate the coefficients out; Stan's log density is quadratic in them."""
    n_scales, seen = probe.data["S"], ~np.isnan(y).ravel()

    flat = np.kron(np.column_stack([np.ones(len(x)), x]), model.basis[:, -2:])
    contrasts = linalg.null_space(flat[seen].T)  # integrates the flat priors out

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
        p, found = probe.at(row), model.fit.draws.variations[0]
        covariance = prior_covariance(p) + np.kron(
            np.eye(len(y)),
            plain.gaussian_curve_covariance(
                found.residual.components(), p["eigenvalue"], p["sigma"]
            ),
        )
        if groups is not None:
            covariance += np.kron(
                np.equal.outer(groups, groups),
                plain.gaussian_curve_covariance(
                    found.groups[0].components(), p["group_eigenvalue"], 0
                ),
            )
        return model.scale_prior(p, x) + stats.multivariate_normal.logpdf(
            y.ravel()[seen] @ contrasts,
            cov=contrasts.T @ covariance[np.ix_(seen, seen)] @ contrasts,
        )

    probe.check(density, np.log(np.column_stack(model.scales(probe.variables))), stan_density)


def function_covariance(model, p, x, origin=0):
    design = np.column_stack([np.ones(len(x)), x - origin])
    columns = np.kron(design, model.basis[:, :-2]) * model.function_sds(p, x).ravel()
    return columns @ columns.T


@pytest.mark.parametrize("gaps", ["none", "few", "many"])
@pytest.mark.parametrize(
    ("n_scalars", "grouped", "n_components"), [(2, False, 3), (0, False, 1), (1, True, 2)]
)
def test_gaussian_curves(monkeypatch, gaps, n_scalars, grouped, n_components):
    x, groups, y = response_data(24, gaps)
    x = x[:, :n_scalars]
    estimator = BayesianFoSR(
        prior="paper", k=4, n_components=n_components, group=n_scalars if grouped else None
    )
    probe = Probe(monkeypatch, estimator, np.column_stack([x, groups]) if grouped else x, y)
    assert (probe.data["n_gappy"] > 0) == (gaps == "many" and not grouped)
    model = PlainResponse(probe)
    check_gaussian_response(
        probe, model, x, y, groups if grouped else None, lambda p: function_covariance(model, p, x)
    )


@pytest.mark.parametrize("gaps", ["none", "many"])
def test_function_on_function(monkeypatch, gaps):
    x, _, y = response_data(24, gaps)
    curves = walks(24, 6, np.random.default_rng(5))
    probe = Probe(
        monkeypatch,
        BayesianFoFR(prior="paper", curves=slice(0, 6), k=4, response_k=4, n_components=2),
        np.hstack([curves, x]),
        y,
    )
    model, fit = PlainResponse(probe), probe.model._fitted
    features = PenalizedSplineTransformer(k=4).fit_transform(curves - curves.mean(axis=0))
    s_squares, t_squares = fit.formula.splines[0].mean_squares(), fit.response.mean_squares()
    a, b = (np.append(squares[0] / squares[:2], [0, 0]) for squares in (s_squares, t_squares))
    along_s = features / np.sqrt(s_squares)
    along_s /= np.sqrt((along_s.var(axis=0) / np.maximum(a, 1)).sum())
    pilot = fit.draws.variations[0].residual.components

    def prior_covariance(p):
        taus = model.taus(p)
        precision = np.add.outer(a / taus["curve s"] ** 2, b / taus["curve t"] ** 2)
        precision[2:, 2:] = taus["curve plane"] ** -2
        surface = np.kron(along_s, model.basis / np.sqrt(t_squares)) / np.sqrt(precision.ravel())
        scales = np.array([taus[f"curve component {j}"] for j in (1, 2)])
        aligned = np.kron(
            features * plain.block_sds(features.var(axis=0), 2), pilot() * scales * np.sqrt(shares)
        )
        return (
            function_covariance(model, p, x, x.mean(axis=0))
            + surface @ surface.T
            + aligned @ aligned.T
        )

    shares = np.exp(2 * probe.data["scale_centre"][-3:-1])
    shares /= shares.sum()
    check_gaussian_response(probe, model, x, y, None, prior_covariance)


@pytest.mark.parametrize(("family", "n_components"), [("bernoulli", 2), ("poisson", 1)])
def test_discrete_curves(monkeypatch, family, n_components):
    x, _, latent = response_data(12, "few")
    x, y = x[:, :1], outcome(family, np.nan_to_num(latent - 5) / 2) + 0 * latent
    probe = Probe(
        monkeypatch,
        BayesianFoSR(prior="paper", family=family, k=4, n_components=n_components),
        x,
        y,
        latent="N",
    )
    model = PlainResponse(probe)
    slope = probe.functions["x0"]
    curves = np.stack([probe.functions["intercept"], slope], axis=1)
    residual = model.fit.draws.variations[0].residual
    coefficients = curves @ np.linalg.pinv(model.basis).T
    axis = np.linspace(-7, 7, 141)
    nodes = np.stack(np.meshgrid(*[axis] * n_components), axis=-1).reshape(-1, n_components)

    def density(row):
        p = probe.at(row)
        eta = probe.functions["intercept"][row] + x * slope[row]
        deviations = nodes * np.sqrt(p["eigenvalue"]) @ residual.components().T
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
            + model.scale_prior(p, x)
            + stats.norm.logpdf(coefficients[row, :, :-2], 0, model.function_sds(p, x)).sum()
        )

    coordinates = np.column_stack(
        [*map(np.log, model.scales(probe.variables)), coefficients.reshape(len(slope), -1)]
    )
    probe.check(density, coordinates, lambda point: probe.integrate_latent(point, n_components))
