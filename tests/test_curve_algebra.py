"""Each step of the default model of response curves, against a plain statement in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats

from benchmarks import sbc_curves
from sklearn_fda_bayes import BayesianFoSR
from sklearn_fda_bayes._engines import embedded
from sklearn_fda_bayes._engines.run import program_path, program_source
from sklearn_fda_bayes._families import make_family
from sklearn_fda_bayes._models.responses import shrinkage
from sklearn_fda_bayes._models.responses.covariance import fit_covariances
from sklearn_fda_bayes._models.responses.mixed import MixedSolution, Study
from sklearn_fda_bayes._models.responses.points import DiscretePoints, GaussianPoints

from . import plain_model as plain
from .support import walks, with_gaps

POINTS, SIZE = 8, 4
BASIS = np.linalg.qr(np.vander(np.linspace(-1, 1, POINTS), SIZE, increasing=True))[0] * POINTS**0.5


def orthogonal_design(n, rng):
    return np.linalg.qr(np.column_stack([np.ones(n), rng.normal(size=n)]))[0] * np.sqrt(n)


def covariances(count, rng):
    return stats.wishart.rvs(8, np.eye(SIZE) / 8, count, rng).reshape(count, SIZE, SIZE)


@pytest.mark.parametrize("labelled", ["not", "by curve", "by subject"])
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("share_missing", [0, 0.4])
def test_the_mixed_model_is_generalised_least_squares(share_missing, grouped, labelled):
    rng, n = np.random.default_rng(0), 14
    groups = np.repeat(np.arange(4), [1, 3, 4, 6])
    labels = {"not": 0 * groups, "by curve": np.arange(n) % 2, "by subject": groups % 2}[labelled]
    study = Study(orthogonal_design(n, rng), labels, groups if grouped else None)
    y = with_gaps(rng.normal(size=(n, POINTS)), share_missing, rng)
    points, within, between = GaussianPoints(y, BASIS, labels), *np.split(covariances(4, rng), 2)
    solution = MixedSolution(
        study, points.evidence(), within, between if grouped else None, np.zeros(2 * SIZE)
    )

    # All effects in one vector: each subject's, each curve's, and each point's noise.
    subject_labels = np.arange(4) % 2 * (labelled == "by subject")
    prior = linalg.block_diag(
        *(grouped * between[subject_labels]),
        *within[labels],
        np.diag(points.noise[labels].repeat(POINTS)),
    )
    seen = ~np.isnan(y).ravel()
    to_curves = np.hstack([np.kron(np.eye(4)[groups], np.eye(SIZE)), np.eye(n * SIZE)])
    loadings = np.hstack([np.kron(np.eye(n), BASIS) @ to_curves, np.eye(y.size)])[seen]
    X, precision = np.kron(study.Z, BASIS)[seen], np.linalg.inv(loadings @ prior @ loadings.T)
    information = X.T @ precision @ X
    assert_allclose(solution.information, information, atol=1e-8)
    assert_allclose(solution.pull, X.T @ precision @ y.ravel()[seen], atol=1e-8)

    projection = precision - precision @ X @ np.linalg.solve(information, X.T @ precision)
    mean = prior @ loadings.T @ projection @ y.ravel()[seen]
    variance = prior - prior @ loadings.T @ projection @ loadings @ prior

    def check(moments, readers):
        assert_allclose(
            moments.scatter, sum(np.outer(r @ mean, r @ mean) for r in readers), atol=1e-7
        )
        assert_allclose(moments.variance, sum(r @ variance @ r.T for r in readers), atol=1e-7)

    subjects, curves, noises = np.split(np.eye(len(prior)), [4 * SIZE, (4 + n) * SIZE])
    residuals = curves.reshape(n, SIZE, -1) + BASIS.T @ noises.reshape(n, POINTS, -1) / POINTS
    total = within[0] + points.noise[0] / POINTS * np.eye(SIZE)
    check(solution.residual_moments(0, total), residuals[labels == 0])
    if grouped:
        check(solution.group_moments(0), subjects.reshape(4, SIZE, -1)[subject_labels == 0])


def test_shrinkage_maximises_the_marginal_likelihood():
    residuals = walks(9, 6, np.random.default_rng(0))
    scatter = residuals.T @ residuals
    diagonal = np.diag(shrinkage._smooth_variances(np.diag(scatter) / 9))

    def deviance(settings):
        """Under an inverse-Wishart prior, each row is Student t given the rows before it."""
        weight, share = settings
        scales = (weight * share * diagonal + residuals[:i].T @ residuals[:i] for i in range(9))
        return -sum(
            stats.multivariate_t.logpdf(residuals[i], shape=scale / (weight + i), df=weight + i)
            for i, scale in enumerate(scales)
        )

    weight, share = optimize.minimize(deviance, [5, 0.5], bounds=[(2, 20), (1e-3, 1)]).x
    expected = (scatter + weight * share * diagonal) / (9 + weight)
    assert_allclose(shrinkage.shrunk_covariance(scatter, 9), expected, rtol=1e-3)


def test_complete_curves_give_the_shrunk_covariance_of_the_least_squares_residuals():
    rng, labels = np.random.default_rng(0), np.zeros(12, dtype=int)
    Z, y = orthogonal_design(12, rng), rng.normal(size=(12, SIZE)) @ BASIS.T
    y += 0.01 * rng.normal(size=y.shape)
    (found,) = fit_covariances(Study(Z, labels), GaussianPoints(y, BASIS, labels), POINTS).within
    residuals = (y - Z @ Z.T @ y / 12) @ BASIS / POINTS
    assert_allclose(
        found.matrix, shrinkage.shrunk_covariance(residuals.T @ residuals, 10), rtol=1e-3
    )
    assert found.count == pytest.approx(10, abs=0.01)


def test_degrees_of_freedom_follow_welch():
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], [30, 6])
    Z = np.column_stack([np.ones(36), stats.zscore(labels)])
    y = rng.normal(size=(36, SIZE)) @ BASIS.T * (1 + 2 * labels[:, None])
    fit = fit_covariances(Study(Z, labels), GaussianPoints(y, BASIS, labels), POINTS)
    covariance, freedom = fit.sampling_covariance(np.array([0, 1 / labels.std()]))
    parts = np.array([fit.within[0].matrix / 30, fit.within[1].matrix / 6])
    sizes = np.trace(parts, axis1=1, axis2=2)
    assert_allclose(covariance, parts.sum(axis=0))
    assert freedom == pytest.approx(sizes.sum() ** 2 / (sizes**2 / [29 + 2, 5 + 2]).sum(), rel=0.01)


def test_an_unsmoothed_effect_has_a_student_t_posterior():
    """Two points leave nothing to smooth, and a wide prior is as good as flat."""
    x, y = np.arange(8.0)[:, None], np.random.default_rng(0).normal(size=(8, 2))
    model = BayesianFoSR(prior={"curve_scale": 100}, draws=10_000, random_state=0).fit(x, y)
    wide, narrow = model.coef_function(level=0.99), model.coef_function(level=0.5)
    assert_allclose(wide["mean"], np.polyfit(x[:, 0], y, 1)[0], atol=0.005)
    ratio = (wide["upper"] - wide["lower"]) / (narrow["upper"] - narrow["lower"])
    assert_allclose(ratio, stats.t.ppf(0.995, 6 + 2) / stats.t.ppf(0.75, 6 + 2), rtol=0.04)


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_expectation_propagation_finds_a_curves_posterior(family):
    y = np.array([[0, 0, np.nan, 0, 1, 1, 0, 1.0]]) * (4 if family == "poisson" else 1)
    within, points = np.diag([2, 1, 0.5, 0.2]), DiscretePoints(y, BASIS, make_family(family), 1)
    study = Study(np.ones((1, 1)), np.zeros(1, dtype=int))
    for _ in range(20):
        solution = MixedSolution(
            study, points.evidence(), within[None] / 2, None, 2 / within.diagonal()
        )
        points.update(solution)
    prior = np.random.default_rng(0).multivariate_normal(np.zeros(SIZE), within, 500_000)
    weights = special.softmax(
        np.nansum(plain.log_density(family, y, prior @ BASIS.T, {}) + 0 * y, 1)
    )
    assert_allclose(solution.fitted_curves()[0], weights @ prior, atol=0.02)
    assert_allclose(solution.fitted_variance()[0], np.cov(prior.T, aweights=weights), atol=0.04)


@pytest.mark.parametrize(("name", "n_blocks"), [("independent", 0), ("blocks", 7), ("tied", 1)])
def test_the_stan_program_is_the_stated_model(name, n_blocks):
    model = sbc_curves.default_model(name)
    data, c = model.effects.data, model.prior.columns
    assert data["n_blocks"] == n_blocks
    stan = embedded.build(program_source(program_path("curve_effects")), data)
    estimate = np.linalg.solve(model.information, model.pull)

    def plain_density(scales, orders):
        powers = -2 * (orders - 1.25)
        smooth = scales[c["smooth_scale"]] ** 2 * np.exp(powers[c["order"]] * c["log_t"])
        residual = scales[c["residual_scale"]] ** 2 * np.exp(powers[c["order"]] * c["log_s"])
        variance = c["fixed"] + smooth * c["smooth_weight"] + residual * c["residual_weight"]
        covariance = np.linalg.inv(model.information) + np.diag(variance)
        root = np.linalg.cholesky(covariance)
        return (
            stats.norm.logpdf(np.linalg.solve(root, estimate)).sum()
            - np.log(root.diagonal()).sum()
            # Densities of the log scales, and of the orders' logits.
            + np.log(scales**3 / (sbc_curves.WIDTH**2 + scales**2) ** 2).sum()
            + np.log(orders * (2.5 - orders)).sum()
        )

    gaps = []
    for free in np.random.default_rng(0).normal(size=(5, len(model.prior))):
        # The log density is quadratic in z, which is integrated out.
        point = np.pad(free, (0, stan.n_unconstrained - len(free)))
        value, gradient = stan.log_prob_grad(point)
        steps, slope = np.eye(len(point))[len(free) :], gradient[len(free) :]
        bend = [slope - stan.log_prob_grad(point + step)[1][len(free) :] for step in steps]
        bend = np.reshape(bend, (len(slope), len(slope)))
        value += (slope @ np.linalg.solve(bend, slope) - np.linalg.slogdet(bend)[1]) / 2
        order_z, scale_z = np.split(free, [data["n_orders"]])
        orders = 2.5 * special.expit(data["order_centre"] + data["order_spread"] * order_z)
        log_scales = data["scale_centre"] + data["shear"] @ (2.5 - 2 * orders)
        gaps.append(
            value - plain_density(np.exp(log_scales + data["scale_root"] @ scale_z), orders)
        )
    assert np.ptp(gaps) < 1e-5
