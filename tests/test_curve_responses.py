import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from benchmarks.cases import grouped_data
from sklearn_fda_bayes import BayesianFoFR, BayesianFoSR, datasets

from . import plain_model as plain
from .support import QUICK, assert_clean, draws, example, fitted, outcome, short_chains, with_gaps


def holds(band, truth):
    lower, upper = band[["cma_lower", "cma_upper"]].to_numpy().T
    return ((lower <= np.ravel(truth)) & (np.ravel(truth) <= upper)).all()


@pytest.mark.parametrize("share_missing", [0, 0.5])
def test_fosr_recovers_the_truth(share_missing):
    s = datasets.make_fosr(600, signal=4, random_state=0)
    y = with_gaps(s.target, share_missing, np.random.default_rng(0))
    model = BayesianFoSR(n_components=4, random_state=0).fit(s.data[:300], y[:300])
    assert_clean(model)
    assert holds(model.coef_function(level=0.99), s.beta)
    summary = model.summary()
    assert summary.loc["sigma", "mean"] == pytest.approx(np.sqrt(5), rel=0.03)
    assert_allclose(summary.filter(like="eigenvalue", axis=0)["mean"], 2.25, rtol=0.3)
    bands, new = model.predictive_bands(s.data[300:450], level=0.8), s.target[300:450].ravel()
    assert np.mean((bands["lower"] < new) & (new < bands["upper"])) == pytest.approx(0.8, abs=0.04)
    whole = ((bands["cma_lower"] < new) & (new < bands["cma_upper"])).groupby(bands["row"]).all()
    assert whole.mean() == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize("case", ["twelve curves", "intercept alone", "fifteen covariates"])
def test_small_and_large_designs_are_clean(case):
    s = datasets.make_fosr(12 if case == "twelve curves" else 200, random_state=0)
    X = {
        "twelve curves": pd.DataFrame({"arm": ["a", "b"] * 6}),
        "intercept alone": np.empty((200, 0)),
        "fifteen covariates": np.random.default_rng(0).standard_normal((200, 15)),
    }[case]
    model = BayesianFoSR(k=20 if case == "fifteen covariates" else 10, random_state=0).fit(
        X, s.target
    )
    assert_clean(model)
    assert holds(model.coef_function("intercept", level=0.999), 20 * s.beta)


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_discrete_responses_recover_the_truth(family):
    s = datasets.make_sofr(80, n_points=20, signal=8, random_state=0)
    x = np.random.default_rng(1).standard_normal((80, 1))
    y = with_gaps(outcome(family, 0.3 * s.latent + x * s.beta), 0.1, np.random.default_rng(2))
    model = BayesianFoSR(family=family, k=8, random_state=0).fit(x, y)
    assert_clean(model)
    band = model.coef_function(level=0.99)
    assert holds(band, s.beta)
    assert (band["cma_upper"] < 0).any()
    new = model.sample_predictive([[0.5]])[:, 0]
    assert_allclose(model.predict([[0.5]])[0], new.mean(axis=0), rtol=0.12)


def mean_draws(model, row):
    functions = draws(model)[1]
    return (
        functions["intercept"]
        + row["age"] * functions["age"]
        + (row["sex"] == "m") * functions["sex_m"]
    )


def test_means_contrasts_and_score_follow_their_definitions():
    model, X, y = fitted("fosr")
    first, second = (mean_draws(model, X.iloc[row]) for row in (0, 1))
    assert_allclose(model.predict(X)[0], first.mean(axis=0))
    assert_allclose(model.mean_bands(X[:1])["upper"], np.quantile(first, 0.975, axis=0))
    assert_allclose(model.contrast(X[:2])["sd"], (first - second).std(axis=0, ddof=1))
    expected = 1 - np.nansum((y - model.predict(X)) ** 2) / np.nansum(
        (y - np.nanmean(y, axis=0)) ** 2
    )
    assert model.score(X, y) == pytest.approx(expected)


def covariance_of(level, draw, noise_sd=0.0, minor_ratio=1.0):
    """Components without draws keep their estimated variances, times `minor_ratio`."""
    eigenvalues = minor_ratio * level.components.eigenvalues
    eigenvalues[: level.n_drawn] = level.eigenvalues[draw]
    return plain.gaussian_curve_covariance(level.components(), eigenvalues, noise_sd)


@short_chains
@pytest.mark.parametrize("prior", ["default", "paper"])
@pytest.mark.parametrize("site", [None, "site 0", "new"])
def test_gaussian_log_likelihood_is_a_multivariate_normal(site, prior):
    model, X, y = example("fosr_grouped" if site else "fosr")
    model.set_params(prior=prior, n_components=2).fit(X, y)
    X, curve = X[:1].assign(site=site) if site else X[:1], y[0].copy()
    curve[3] = np.nan
    seen, sigma, found = ~np.isnan(curve), draws(model)[0]["sigma"], model._fitted.draws
    mean, ratio = mean_draws(model, X.iloc[0])[7], sigma[7] ** 2 / np.mean(sigma**2)
    covariance = covariance_of(found.variations[0].residual, 7, sigma[7], ratio)
    if site == "new":
        covariance += covariance_of(found.variations[0].groups[0], 7, minor_ratio=ratio)
    elif site:
        mean = (
            mean + found.variations[0].groups[0].components() @ found.group_curves[0].scores[7, 0]
        )
    expected = stats.multivariate_normal.logpdf(
        curve[seen], mean[seen], covariance[np.ix_(seen, seen)]
    )
    assert model.log_likelihood(X, curve[None])[7, 0] == pytest.approx(expected)


@short_chains
def test_discrete_log_likelihood_integrates_one_score():
    model, X, y = example("fosr_binary")
    model.set_params(prior="paper").fit(X, y)
    residual, nodes = model._fitted.draws.variations[0].residual, np.linspace(-8, 8, 801)
    deviation = nodes[:, None, None] * np.sqrt(residual.eigenvalues) * residual.components()[:, 0]
    for row in range(3):
        eta = mean_draws(model, X.iloc[row]) + deviation
        terms = plain.log_density("bernoulli", y[row], eta, {}).sum(axis=2)
        expected = special.logsumexp(terms + stats.norm.logpdf(nodes[:, None]), axis=0, b=0.02)
        found = model.log_likelihood(X[row : row + 1], y[row : row + 1])[:, 0]
        assert_allclose(found, expected, atol=0.1)


def test_discrete_log_likelihood_integrates_the_components_without_draws_too():
    model, X, y = fitted("fosr_binary")
    residual, rng = model._fitted.draws.variations[0].residual, np.random.default_rng(0)
    assert len(residual.components) > residual.n_drawn
    deviations = rng.multivariate_normal(np.zeros(9), covariance_of(residual, 7), 50_000)
    errors = model.log_likelihood(X[:20], y[:20])[7]
    for row in range(20):
        eta = mean_draws(model, X.iloc[row])[7] + deviations
        terms = plain.log_density("bernoulli", y[row], eta, {}).sum(axis=1)
        errors[row] -= special.logsumexp(terms, b=1 / len(terms))
    assert np.abs(errors).mean() < 0.1


def test_two_levels_are_told_apart():
    X, y, s = grouped_data("fosr", 150)
    model = BayesianFoSR(group=1, random_state=0).fit(X, y)
    assert_clean(model)
    assert holds(model.coef_function(level=0.99), s.beta)
    means = model.summary()["mean"]
    assert_allclose(means[[f"eigenvalue[{j}]" for j in (1, 2, 3, 4)]], 2.25, rtol=0.3)
    assert_allclose(means[["group_eigenvalue[1]", "group_eigenvalue[2]"]], 4, rtol=0.4)
    assert model.score(X, y) > model.score(X + np.array([0, 1000]), y) + 0.2


@short_chains
def test_the_papers_group_scores_follow_their_exact_conditional():
    model, X, y = example("fosr_grouped")
    model.set_params(prior="paper").fit(X, y)
    variables, found, rows = (
        draws(model)[0],
        model._fitted.draws.variations[0],
        np.flatnonzero(X["site"] == "site 2"),
    )
    between, means, standardised = (
        found.groups[0].components(),
        [mean_draws(model, X.iloc[row]) for row in rows],
        [],
    )
    for draw in range(200):
        within = plain.gaussian_curve_covariance(
            found.residual.components(), variables["eigenvalue"][draw], variables["sigma"][draw]
        )
        gain = np.linalg.solve(within, between).T
        precision = len(rows) * gain @ between + np.diag(1 / variables["group_eigenvalue"][draw])
        centre = np.linalg.solve(
            precision,
            gain @ sum(y[row] - mean[draw] for row, mean in zip(rows, means, strict=True)),
        )
        standardised.append(
            (variables["group_score"][draw, 2] - centre) @ np.linalg.cholesky(precision)
        )
    assert stats.kstest(np.ravel(standardised), "norm").pvalue > 0.001


def test_fofr_recovers_a_surface():
    s = datasets.make_fofr(300, signal=3, n_points=30, random_state=0)
    model = BayesianFoFR(random_state=0).fit(s.data, s.target)
    assert_clean(model)
    surface = model.coef_function()
    assert list(surface)[:2] == ["s", "t"]
    assert np.sum((surface["mean"] - s.beta.ravel()) ** 2) < 0.03 * np.sum(s.beta**2)
    assert_allclose(
        model.coef_function(grid=([s.grid[3]], s.grid))["mean"], surface["mean"][90:120]
    )
    weights = np.convolve(np.diff(s.grid), [0.5, 0.5])
    by_hand = model.coef_function("intercept")["mean"].to_numpy() + s.data * weights @ surface[
        "mean"
    ].to_numpy().reshape(30, 30)
    assert_allclose(model.predict(s.data), by_hand, atol=1e-9)


@short_chains
def test_fofr_takes_several_curves_scalars_and_gaps():
    s, rng = (
        datasets.make_fofr(100, n_points=12, signal=3, random_state=0),
        np.random.default_rng(1),
    )
    X = np.hstack([s.data, rng.standard_normal((100, 7))])
    y = with_gaps(s.target + 2 * X[:, -1:], 0.2, rng)
    model = BayesianFoFR(
        curves={"real": slice(0, 12), "null": slice(12, 18)},
        k=5,
        response_k=6,
        response_grid=range(12),
        **QUICK,
    ).fit(X, y)
    assert holds(model.coef_function("null", level=0.99), 0)
    assert not holds(model.coef_function("real", level=0.99), 0)
    assert holds(model.coef_function("x18", level=0.99), 2)
    assert model.posterior_.posterior["beta_null"].shape == (2, 100, 6, 12)


@short_chains
def test_grids_too_fine_or_empty_are_refused_and_fewer_draws_allow_the_fine_one():
    s, fine = datasets.make_fosr(40, random_state=0), np.linspace(0, 1, 20_001)
    model = BayesianFoSR(k=5, chains=4, draws=1000, random_state=0).fit(s.data, s.target)
    for method in (model.mean_bands, model.predictive_bands, model.contrast):
        with pytest.raises(ValueError, match=r"limit is 80,000,000.*fewer draws"):
            method(s.data[:2], grid=fine)
        with pytest.raises(ValueError, match="grid is empty"):
            method(s.data[:2], grid=[])
    model.set_params(**QUICK).fit(s.data, s.target)
    assert len(model.predictive_bands(s.data[:1], grid=fine)) == len(fine)
