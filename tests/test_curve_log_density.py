"""The log densities of the programs for response curves, against plain statements in NumPy."""

import numpy as np
import pytest
from scipy import special, stats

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
