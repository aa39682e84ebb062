"""Simulation-based calibration (Talts et al., 2018) of every Stan program.

Parameters are drawn from the prior and data from them; the truth's rank among the posterior draws
is then uniform. What the estimators learn from the data before sampling (the scale of y, the knots,
the components, a response's covariance) is held fixed here, as the method needs a prior free of the
data.
"""

import numpy as np
import pandas as pd
from scipy import stats

from sklearn_fda_bayes import BayesianSoFR, survival_outcome
from sklearn_fda_bayes._data.layout import CurveOptions, learn_layout
from sklearn_fda_bayes._data.table import as_table
from sklearn_fda_bayes._families import make_family
from sklearn_fda_bayes._families.cox import Cox
from sklearn_fda_bayes._fpca.components import eigenfunctions
from sklearn_fda_bayes._fpca.curve_model import CurveModel
from sklearn_fda_bayes._models.samplers.nuts import sample_nuts
from sklearn_fda_bayes._models.scalar.categorical import CategoricalModel
from sklearn_fda_bayes._models.scalar.joint import JointModel
from sklearn_fda_bayes._models.scalar.model import ScalarModel
from sklearn_fda_bayes._models.terms.formula import learn_formula
from sklearn_fda_bayes._models.terms.rows import Rows
from sklearn_fda_bayes._priors import CoefficientPrior, Prior
from sklearn_fda_bayes._priors.scales import smoothness
from sklearn_fda_bayes._splines.penalised import make_splines

from .batches import markdown, run_tasks, seed_batches, study_parser
from .sbc_curves import CURVE_CASES, with_gaps

# Narrower than the default, so that most simulated data sets are of a kind that people fit.
PRIOR = Prior(
    curve_scale=0.3, scalar_scale=1, intercept_scale=1, dispersion_scale=0.3, group_scale=0.3
)
N, POINTS, THIN = 30, 10, 4
CURVES = np.random.default_rng(0).standard_normal((N, POINTS)).cumsum(axis=1)
TABLE = as_table(np.column_stack([CURVES, np.arange(N) % 2]))
LAYOUT = learn_layout(TABLE, slice(0, POINTS), CurveOptions())
(SPLINE,) = make_splines(LAYOUT, CurveOptions(k=5))
COMPONENTS = eigenfunctions(np.diag([0, 0, 0, 0.1, 0.2]), SPLINE).leading(2)
# Those are lines. These two vary along both Xr and Xf, which are then exactly collinear.
_BENT = np.array([[8, 0, 0, 0, 0.4], [0, 20, 0, 0.3, 0]])
CURVED = eigenfunctions(_BENT.T @ _BENT, SPLINE).leading(2)


def half_cauchy(widths, rng):
    return np.abs(widths * rng.standard_cauchy(np.shape(widths)))


def prior_draw(scales, blocks, rng):
    prior = CoefficientPrior(blocks, len(scales))
    log_scale = np.log(half_cauchy(np.array(scales.priors)[:, 2], rng))
    log_scale[prior.orders] = rng.logistic(size=len(prior.orders)) / 2  # a uniform order
    return log_scale, rng.normal(0, prior.precision(log_scale) ** -0.5)


def limited_prior_draw(regression, rng):
    """By rejection, for the prior's limit on the curves' effect."""
    while True:
        log_scale, theta = prior_draw(regression.scales, regression.blocks, rng)
        if np.sum((regression.limit @ theta) ** 2) / 2 < rng.exponential():
            return log_scale, theta


def _frozen(name):
    """A family that learns nothing more from its data."""
    family = Cox(5, None) if name == "cox" else make_family(name)
    if name == "cox":
        pilot = survival_outcome(np.linspace(0.05, 1, N), np.ones(N))
        family.learn(family.read(pilot, TABLE), np.ones(N), np.zeros(N), PRIOR)
    family.learn = lambda *arguments: None
    family.centring_weights = lambda y, weights: weights
    return family


def regression(name, rng, sampler):
    family, rows = _frozen(name), learn_formula([], Rows(TABLE, LAYOUT, [SPLINE]))

    def build(y):
        return ScalarModel(*rows, y, np.ones(N), family, PRIOR).regression()

    model = build(
        family.read(survival_outcome(np.ones(N) / 2, np.ones(N)), TABLE)
        if name == "cox"
        else np.ones(N)
    )
    log_scale, theta = limited_prior_draw(model, rng)
    eta = (model.X @ theta)[None]
    if name == "cox":
        baseline = np.exp(rng.normal()) * rng.dirichlet(np.ones(len(family.mass))) / family.mass
        time = family.draw(eta, {"baseline": baseline[None]}, rng, None)[0]
        y = family.read(survival_outcome(np.minimum(time, 1), time < 1), TABLE)
        if not y["event"].any() or time.min() < 1e-6:
            return None
    else:
        y = family.draw(eta, model.parameters(theta[None], log_scale[None]), rng, None)[0]
        if name not in ("gaussian", "student_t") and (
            y.max() > 1e6 or (name == "gamma" and y.min() < 1e-30)
        ):
            return None
    model = build(y)
    drawn = sample_nuts(model, sampler)
    truth, draws = [log_scale, theta], [drawn.log_scale, drawn.theta[:, : len(theta)]]
    if name == "cox":
        truth, draws = (
            [*truth, baseline],
            [*draws, model.parameters(drawn.theta, drawn.log_scale)["baseline"]],
        )
    return np.concatenate(truth), np.hstack(draws)


def many_classes(name, rng, sampler):
    """Four classes, some of which are often missing from the simulated rows."""
    family, rows = _frozen(name), learn_formula([], Rows(TABLE, LAYOUT, [SPLINE]))
    make_model = CategoricalModel if name == "categorical" else ScalarModel

    def build(y):
        return make_model(*rows, y, np.ones(N), family, PRIOR).regression()

    model = build(family.read(np.arange(N) % 4, TABLE))
    log_scale, theta = limited_prior_draw(model, rng)
    parameters = {}
    if name == "ordinal":
        cutpoints = np.sort(rng.normal(0, PRIOR.intercept_scale, (1, 3)))
        parameters["cutpoints"] = cutpoints - cutpoints.mean()
    model = build(family.draw(model.eta(theta[None]), parameters, rng, None)[0])
    drawn = sample_nuts(model, sampler)
    own = model.parameters(drawn.theta, drawn.log_scale).values()
    return (
        np.concatenate([log_scale, theta, *(values[0] for values in parameters.values())]),
        np.hstack([drawn.log_scale, drawn.theta[:, : len(theta)], *own]),
    )


def joint(name, rng, sampler):
    name, _, curved = name.partition(", ")
    components = CURVED if curved else COMPONENTS
    family, fpca = _frozen(name), CurveModel(SPLINE, np.zeros(SPLINE.size), components, 0.1, 1.0)

    def build(curves, y, limit=None):
        table = as_table(np.column_stack([curves, np.arange(N) % 2]))
        model = JointModel(
            *learn_formula([], Rows(table, LAYOUT, [SPLINE], [fpca])), y, family, PRIOR
        )
        model.scalar.design.centre = model.scalar.mean = np.zeros(SPLINE.size + 1)
        model.regression.X = model.scalar.design.matrix(model.scalar.subjects.features)
        if limit is not None:
            model.regression.limit = limit
        (latent,), terms = model.latents, model.regression.scales.priors
        terms[latent.scales] = [
            (1.0, 1.0, 0.3 / latent.unit, term[3]) for term in terms[latent.scales]
        ]
        return model

    model = build(CURVES, np.arange(N) % 2.0)
    log_scale, theta = limited_prior_draw(model.regression, rng)
    sd, design = (
        np.exp(log_scale[model.latents[0].scales]) * model.latents[0].unit,
        model.scalar.design,
    )
    slopes = model.to_orthonormal @ rng.normal(0, np.sqrt(components.eigenvalues[0]), (2, 2))
    latent = rng.normal(model.subjects.covariates @ slopes, sd[:2]) @ components().T
    eta = design.matrix(np.column_stack([latent @ SPLINE.integrator(), np.arange(N) % 2])) @ theta
    y = family.draw(
        eta[None], model.regression.parameters(theta[None], log_scale[None]), rng, None
    )[0]
    curves = with_gaps(rng.normal(latent, sd[2]))
    draws = build(curves, y, model.regression.limit).sample(sampler)[0]
    (found,), own, scales = draws.latent, design.priors[0].scales, draws.scales[0]
    pairs = [
        (
            np.exp(log_scale[[own["tau"], own["null_tau"]]]),
            np.column_stack([scales["tau"], scales["null_tau"]]),
        ),
        (smoothness(log_scale[[own["smoothness"]]]), scales["smoothness"][:, None]),
        (sd[:2] ** 2, found.eigenvalues),
        (sd[2:], found.noise_sd[:, None]),
        (slopes.ravel(), found.slopes.reshape(len(draws), -1)),
        (design.to_features @ theta, draws.coefficients),
    ]
    return np.concatenate([truth for truth, _ in pairs]), np.hstack([values for _, values in pairs])


CASES = {
    "gaussian.stan": (regression, "gaussian"),
    **{
        f"regression.stan, {name}": (regression, name)
        for name in ("bernoulli", "poisson", "negative_binomial", "gamma", "student_t", "cox")
    },
    "regression.stan, ordinal": (many_classes, "ordinal"),
    "categorical.stan": (many_classes, "categorical"),
    **{
        f"joint.stan, {name}": (joint, name)
        for name in ("gaussian", "gaussian, curved", "bernoulli")
    },
    **CURVE_CASES,
}


def sbc(case, seeds):
    """Randomised ranks in (0, 1). Data are redrawn only for what y shows, which is valid."""
    simulate, name = CASES[case]
    rows = []
    for seed in seeds:
        rng, result = np.random.default_rng(seed), None
        sampler = BayesianSoFR(chains=1, draws=50 * THIN, warmup=150, random_state=seed)._sampler()
        while result is None:
            result = simulate(name, rng, sampler)
        truth, draws = result[0], result[1][::THIN]
        ranks = ((draws < truth).sum(axis=0) + rng.random(len(truth))) / (len(draws) + 1)
        rows += [{"case": case, "parameter": j, "rank": rank} for j, rank in enumerate(ranks)]
    return rows


def uniformity(ranks):
    """The Bonferroni-adjusted p-value of Kolmogorov-Smirnov tests on location and on spread."""
    by_parameter = [values for _, values in pd.DataFrame(ranks).groupby("parameter")["rank"]]
    p_values = [
        stats.kstest(u, "uniform").pvalue
        for values in by_parameter
        for u in (values, np.abs(2 * values - 1))
    ]
    return min(1.0, len(p_values) * min(p_values))


def main():
    parser = study_parser(__doc__)
    parser.add_argument("--replicates", type=int, default=600)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    tasks = [
        {"case": case, "seeds": seeds}
        for case in options.cases
        for seeds in seed_batches(options.replicates)
    ]
    rows = [
        {
            "program": case,
            "parameters": ranks["parameter"].nunique(),
            "90% intervals cover": f"{ranks['rank'].between(0.05, 0.95).mean():.1%}",
            "adjusted p": f"{uniformity(ranks):.2f}",
        }
        for case, ranks in run_tasks(sbc, tasks, options).groupby("case", sort=False)
    ]
    print(markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
