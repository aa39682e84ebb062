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
from sklearn_fda_bayes._models.responses.mixed import MixedSolution
from sklearn_fda_bayes._models.responses.model import _discount
from sklearn_fda_bayes._models.responses.points import make_points
from sklearn_fda_bayes._models.responses.study import Study
from sklearn_fda_bayes._models.terms.subjects import Factor

from . import plain_model as plain
from .support import walks, with_gaps

POINTS, SIZE = 8, 4
BASIS = np.linalg.qr(np.vander(np.linspace(-1, 1, POINTS), SIZE, increasing=True))[0] * POINTS**0.5


def orthogonal_design(n, rng):
    return np.linalg.qr(np.column_stack([np.ones(n), rng.normal(size=n)]))[0] * np.sqrt(n)


def covariances(count, rng):
    return stats.wishart.rvs(8, np.eye(SIZE) / 8, count, rng).reshape(count, SIZE, SIZE)


def gaussian_points(y, study):
    return make_points(y, BASIS, make_family("gaussian"), study)


SUBJECTS = np.repeat(np.arange(4), [1, 3, 4, 6])
SESSIONS = np.repeat(np.arange(7), [1, 2, 1, 2, 2, 3, 3])
# Each factor's groups, and its number of features.
FACTORS = {
    "none": [],
    "intercept": [(SUBJECTS, 1)],
    "slopes": [(SUBJECTS, 3)],
    "nested": [(SUBJECTS, 2), (SESSIONS, 1), (SUBJECTS // 2, 2)],
    "crossed": [(np.arange(14) % 3, 2), (SESSIONS, 2), (SUBJECTS, 1), (np.arange(14) % 2, 1)],
}


@pytest.mark.parametrize("labelled", ["not", "by curve", "by subject"])
@pytest.mark.parametrize("design", FACTORS)
@pytest.mark.parametrize(("share_missing", "n_pointwise"), [(0, 0), (0, 3), (0.4, 0), (0.4, 3)])
def test_the_mixed_model_is_generalised_least_squares(share_missing, n_pointwise, design, labelled):
    rng, n = np.random.default_rng(0), 14
    labels = {"not": 0, "by curve": np.arange(n), "by subject": SUBJECTS}[labelled] % np.full(n, 2)
    factors = [Factor(rng.normal(size=(n, q)), groups) for groups, q in FACTORS[design]]
    study, M = (
        Study(orthogonal_design(n, rng), labels, factors),
        rng.normal(size=(n, SIZE, n_pointwise)),
    )
    y, effects = with_gaps(rng.normal(size=(n, POINTS)), share_missing, rng), study.random_effects
    points, within = gaussian_points(y, study), covariances(2, rng)
    between, ridge = [covariances(2, rng) for _ in effects], np.zeros(2 * SIZE + n_pointwise)
    solution = MixedSolution(study, points.evidence(), within, between, ridge, M)

    # All effects in one vector: each group's, each curve's, and each point's noise.
    by_group = [own[effect.labels] for own, effect in zip(between, effects, strict=True)]
    noise = np.diag(points.noise[labels].repeat(POINTS))
    prior = linalg.block_diag(*np.concatenate([*by_group, within[labels]]), noise)
    dummies = [np.eye(len(e.labels))[e.groups] * e.feature[:, None] for e in effects]
    seen, to_points = ~np.isnan(y).ravel(), np.kron(np.hstack([*dummies, np.eye(n)]), BASIS)
    loadings = np.hstack([to_points, np.eye(y.size)])[seen]
    X = np.hstack([np.kron(study.Z, BASIS), np.vstack(BASIS @ M)])[seen]
    precision = np.linalg.inv(loadings @ prior @ loadings.T)
    information = X.T @ precision @ X
    assert_allclose(solution.information, information, atol=1e-8)
    assert_allclose(solution.pull, X.T @ precision @ y.ravel()[seen], atol=1e-8)

    projection = precision - precision @ X @ np.linalg.solve(information, X.T @ precision)
    mean = prior @ loadings.T @ projection @ y.ravel()[seen]
    variance = prior - prior @ loadings.T @ projection @ loadings @ prior

    def check(moments, readers):
        assert_allclose(
            moments.scatter, sum(np.outer(r @ mean, r @ mean) for r in readers), atol=1e-6
        )
        assert_allclose(moments.variance, sum(r @ variance @ r.T for r in readers), atol=1e-6)

    ends = SIZE * np.cumsum([*map(len, by_group), n])
    *groups, curves, noises = np.split(np.eye(len(prior)), ends)
    residuals = curves.reshape(n, SIZE, -1) + BASIS.T @ noises.reshape(n, POINTS, -1) / POINTS
    total = within[0] + points.noise[0] / POINTS * np.eye(SIZE)
    check(solution.residual_moments(0, total), residuals[labels == 0])
    for position, (effect, readers) in enumerate(zip(effects, groups, strict=True)):
        readers = readers.reshape(len(effect.labels), SIZE, -1)
        check(solution.group_moments(position, 0), readers[effect.labels == 0])
    if effects and share_missing and labelled == "not":  # the draws, across all the factors
        shared = rng.multivariate_normal(solution.mode, solution.covariance, 5000)
        found = np.hstack([u for _, _, u in sorted(solution.group_draws(shared, rng))])
        size = found.shape[1]
        sd = np.sqrt(variance.diagonal()[:size])
        assert np.abs((found.mean(axis=0) - mean[:size]) / sd).max() < 0.07
        assert np.abs((np.cov(found.T) - variance[:size, :size]) / np.outer(sd, sd)).max() < 0.09


def test_a_discount_widens_a_marginal_and_leaves_the_conditional():
    rng = np.random.default_rng(0)
    information, mean = covariances(1, rng)[0], rng.normal(size=SIZE)
    changed, pull = information.copy(), information @ mean
    marginal = _discount(changed, pull, np.array([2, 3]), 3)
    assert_allclose(np.linalg.solve(changed, pull), mean, rtol=1e-6)
    assert_allclose(
        np.linalg.inv(changed)[2:, 2:], 3 * np.linalg.inv(information)[2:, 2:], rtol=1e-6
    )
    assert_allclose(np.linalg.inv(changed)[2:, 2:], np.linalg.inv(marginal), rtol=1e-6)
    assert_allclose(changed[:2], information[:2])


def test_optimism_is_the_inflation_of_weighted_least_squares():
    """One effect, with a design of its own in every coordinate, and Σ̂ from the same residuals."""
    rng, squares, stated = np.random.default_rng(0), [], []
    for _ in range(200):
        (design, y), estimate = rng.normal(size=(2, 20, 16)), 0
        for _ in range(3):
            left = y - estimate * design
            covariance, optimism = shrinkage.shrunk_covariance(left.T @ left, 20)
            weighted = np.linalg.solve(covariance, design.T).T
            estimate = np.vdot(weighted, y) / np.vdot(weighted, design)
        squares.append(estimate**2 * np.vdot(weighted, design))
        stated.append(optimism)
    assert np.mean(squares) > 1.25
    assert np.mean(squares) == pytest.approx(np.mean(stated), rel=0.25)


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
    assert_allclose(shrinkage.shrunk_covariance(scatter, 9)[0], expected, rtol=1e-3)


def test_few_groups_borrow_the_shape_of_a_covariance_only_where_it_fits():
    rng, basis = np.random.default_rng(0), np.sqrt(12) * np.eye(12)
    within = np.cov((walks(500, 12, rng) @ np.linalg.qr(rng.normal(size=(12, 12)))[0]).T)
    decaying = np.diag(np.arange(1.0, 13) ** -2)

    def loss(truth, within):
        """Stein's, over samples of seven curves."""
        samples = np.random.default_rng(1).multivariate_normal(np.zeros(12), truth, (20, 7))
        found = [shrinkage.group_covariance(u.T @ u, 7, 1, within, basis)[0] for u in samples]
        ratios = np.array([linalg.eigvalsh(truth, each) for each in found])
        return np.mean(ratios - np.log(ratios) - 1)

    assert loss(3 * within, within) < 0.5 * loss(3 * within, np.eye(12))
    assert loss(decaying, within) < 1.1 * loss(decaying, np.eye(12))


def test_complete_curves_give_the_shrunk_covariance_of_the_least_squares_residuals():
    rng, labels = np.random.default_rng(0), np.zeros(12, dtype=int)
    Z, y = orthogonal_design(12, rng), rng.normal(size=(12, SIZE)) @ BASIS.T
    y += 0.01 * rng.normal(size=y.shape)
    study = Study(Z, labels)
    (found,) = fit_covariances(study, gaussian_points(y, study)).within
    residuals = (y - Z @ Z.T @ y / 12) @ BASIS / POINTS
    assert_allclose(
        found.matrix, shrinkage.shrunk_covariance(residuals.T @ residuals, 10)[0], rtol=1e-3
    )
    assert found.count == pytest.approx(10, abs=0.01)


def test_degrees_of_freedom_follow_welch():
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], [30, 6])
    Z = np.column_stack([np.ones(36), stats.zscore(labels)])
    y = rng.normal(size=(36, SIZE)) @ BASIS.T * (1 + 2 * labels[:, None])
    study = Study(Z, labels)
    fit = fit_covariances(study, gaussian_points(y, study))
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
    within, study = np.diag([2, 1, 0.5, 0.2]), Study(np.ones((1, 1)), np.zeros(1, dtype=int))
    points = make_points(y, BASIS, make_family(family), study)
    for _ in range(20):
        solution = MixedSolution(
            study, points.evidence(), within[None] / 2, [], 2 / within.diagonal()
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
