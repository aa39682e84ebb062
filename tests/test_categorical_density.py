"""categorical.stan against a plain model that is stated for the classes, with no contrasts."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from sklearn_fda_bayes import BayesianSoFR
from sklearn_fda_bayes._models.samplers import large_cohorts, nuts
from sklearn_fda_bayes.terms import Random

from . import plain_model as plain
from .probe import Probe
from .support import outcome, short_chains
from .test_log_density import TWO_CURVES, PlainScalar, design

pytestmark = short_chains
CURVE, K = {"a": slice(0, 6)}, 3


def of_class(probe, label):
    """The probe as PlainScalar expects it, with one class's coefficients."""
    variables = dict(probe.variables)
    variables["gamma"] = variables["gamma"][:, label::K]
    functions = {name: probe.functions[f"{name}[{label}]"] for name in probe.model.curves}
    return SimpleNamespace(model=probe.model, variables=variables, functions=functions)


def sum_to_zero_prior(values, sds):
    """Classes are along the first axis. The difference between any two has the s.d. in `sds`."""
    proper = np.isfinite(sds)
    return -np.sum((values / sds) ** 2) - (K - 1) * np.log(sds[proper]).sum()


def check(probe, X, y, weights, effects=(), **options):
    """`effects` has the name, each row's group and each row's feature, for each random effect."""
    each = [PlainScalar(of_class(probe, label), X, y, weights) for label in range(K)]
    model, v = each[0], probe.variables
    coefficients = np.stack([own.coefficients() for own in each], axis=1)
    assert_allclose(coefficients.sum(axis=1), 0, atol=1e-8)

    def density(row):
        p, b = probe.at(row), coefficients[row]
        values = np.column_stack([b, p["intercept"] + b @ model.centre])
        total = model.scale_prior(p) + sum_to_zero_prior(values, model.prior_sds(p))
        if not model.paper:
            in_curves = slice(4 * len(model.names))
            added = b[:, in_curves] @ model.features[:, in_curves].T
            total -= np.trace(np.cov(added, aweights=weights, ddof=0)) / 5**2
        eta = p["intercept"][:, None] + b @ model.features.T
        for name, groups, feature in effects:
            own, sd = p[f"{name}_effect"], p[f"{name}_sd"]
            eta += own[:, groups] * feature
            total += sum_to_zero_prior(own, np.full(own.shape[1], sd))
            total += plain.log_scale_prior(sd, np.average(feature**2, weights=weights) ** -0.5)
        return total + special.log_softmax(eta, axis=0)[y, np.arange(len(y))] @ weights

    free = [coefficients, v["intercept"], *(v[f"{name}_effect"] for name, *_ in effects)]
    columns = [values[:, 1:].reshape(len(values), -1) for values in free]
    columns += [np.log(v[f"{name}_sd"]) for name, *_ in effects]
    probe.check(density, np.column_stack([model.coordinates(collapsed=True), *columns]), **options)


@pytest.mark.parametrize(("prior", "curves"), [("default", TWO_CURVES), ("paper", CURVE)])
def test_curves_and_scalars(monkeypatch, prior, curves):
    X, eta, _, _, weights = design(64, curves, 2)
    y = outcome("categorical", eta)
    estimator = BayesianSoFR(family="categorical", curves=curves, k=4, prior=prior)
    check(Probe(monkeypatch, estimator, X, y, weights), X, y, weights)


def test_a_large_factor_with_slopes_crossed_with_a_small_one(monkeypatch):
    X, eta, subject, _, weights = design(128, CURVE, 1, 31)
    rater, y, ones = np.arange(128) % 3, outcome("categorical", eta), np.ones(128)
    terms = [Random(8), Random(7, slopes=[6])]
    estimator = BayesianSoFR(family="categorical", curves=CURVE, k=4, terms=terms)
    probe = Probe(monkeypatch, estimator, np.column_stack([X, subject, rater]), y, weights)
    assert probe.data["M"] == 4
    slope = X[:, 6] - np.average(X[:, 6], weights=weights)
    effects = [("x8", rater, ones), ("x7", subject, ones), ("x7_x6", subject, slope)]
    check(probe, X, y, weights, effects)


def test_a_large_cohort(monkeypatch):
    """Stan's density times the importance weight is the plain model's."""
    seen = []

    def unmoved(log_weights, rng):
        seen.append(log_weights.ravel())
        return np.arange(log_weights.size)

    monkeypatch.setattr(nuts, "resample_chains", unmoved)
    X, eta, _, _, weights = design(large_cohorts._MANY_ROWS, CURVE, 2)
    y = outcome("categorical", eta)
    probe = Probe(monkeypatch, BayesianSoFR(family="categorical", curves=CURVE, k=4), X, y, weights)
    log_weights = seen[-1][:: probe.stride]
    assert probe.data["N"] <= 500 and np.ptp(log_weights) < 0.5

    def weighted(point):
        return probe.lp(point) + log_weights[(probe.points == point).all(axis=1).argmax()]

    check(probe, X, y, weights, stan_density=weighted)
