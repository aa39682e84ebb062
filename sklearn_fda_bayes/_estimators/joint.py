"""Regression on curves that are seen with noise and gaps."""

import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from .._common import Array, check_choice, check_size, listing
from .._data.layout import Layout
from .._data.table import Table, as_table
from .._data.targets import read_weights
from .._engines.backend import Sampler
from .._engines.progress import shows_progress
from .._engines.threads import one_blas_thread
from .._families import FAMILIES, make_family
from .._families.base import Family
from .._families.cox import Cox
from .._fpca.curve_model import fit_curve_models
from .._models.scalar.checks import check_before_sampling
from .._models.scalar.choosing_k import automatic_k
from .._models.scalar.joint import JointModel
from .._models.scalar.pilot import working_model
from .._models.terms.formula import Formula, learn_formula
from .._models.terms.rows import Rows
from .._models.terms.subjects import Subjects
from .._models.terms.working import WorkingModel
from .._priors import read_prior
from .._results.latent import LatentCurve
from .._results.scalar_fit import ScalarFit
from .._saving import saved
from .._splines.penalised import make_splines
from .base import curve_options
from .chosen_terms import chosen_terms, layout_for
from .parameter_docs import shared_docs
from .scalar_outcome import ClassifierMethods, SurvivalMethods


def _repeats(weights: Array, table: Table) -> Array:
    """Each row's position, as many times as its weight."""
    if (fractional := weights % 1 != 0).any():
        raise ValueError(
            "In the joint model sample_weight counts how often a row occurs, but it is not a whole "
            f"number in rows {listing(table.row_labels[fractional])}. Round it, or fill the curves "
            "with FPCA and use BayesianSoFR or BayesianFunctionalCox, which take any weight."
        )
    check_size(int(weights.sum()) * table.n_columns, "The repeated rows", "Use smaller weights.")
    return np.repeat(np.arange(len(weights)), weights.astype(int))


@saved
@shared_docs
@dataclass(kw_only=True, repr=False, eq=False)
class JointFPCARegressor(ClassifierMethods, SurvivalMethods):
    """Regression on latent curves: η = α + Σ ∫ D(t) β(t) dt + Z'γ, where W(t) = D(t) + noise.

    D(t) = μ(t) + Σ ξⱼ φⱼ(t), where ξⱼ is normal about a linear function of the scalars, with
    variance λⱼ. FPCA gives μ and φ. The leading scores' means and variances, the noise and the
    regression are sampled together, so uncertainty about a curve reaches β(t). Only white noise is
    corrected for: smooth noise cannot be told from signal. NaN marks an unobserved point. The curve
    parameters take one value, or a dict by curve name.

    Parameters
    ----------
    $family
        "cox" makes it a survival model, with the methods of `BayesianFunctionalCox`. This
        estimator cannot take "categorical".
    $curves
    $spline
    n_components : int, optional
        The number of principal components; by default all that stand out from the noise.
    pve : float, optional
        Stop instead at the components that explain this share of the latent curves' variance.
        Small components often carry the signal, as they do in spectra.
    $terms
    $offset
    $group
    $baseline
    $sampler

    Attributes
    ----------
    $k_
    $diagnostics
    $columns

    See Also
    --------
    curves_from_long : Builds curves with gaps from a row for each visit.
    BayesianSoFR : Quicker, for complete curves.

    Examples
    --------
    >>> from sklearn_fda_bayes import JointFPCARegressor, datasets
    >>> simulated = datasets.make_sofr(200, noise_sd=2, random_state=0)
    >>> simulated.data[::2, 10:20] = float("nan")
    >>> model = JointFPCARegressor(k=10, n_components=2, random_state=0)
    >>> list(model.fit(simulated.data, simulated.target).curve_components())
    ['t', 'mean', 'component_1', 'component_2']
    """

    family: str = "gaussian"
    curves: Any = None
    grid: Any = None
    k: Any = "auto"
    basis: Any = "cr"
    domain: Any = None
    quadrature: Any = "trapezoid"
    n_components: Any = None
    pve: Any = None
    terms: Any = None
    offset: Any = None
    group: Any = None
    strata: Any = None
    baseline_df: Any = "auto"
    prior: Any = "default"
    chains: int = 4
    draws: int = 1000
    warmup: int = 300
    n_jobs: int | None = None
    random_state: Any = None
    verbose: bool = False
    backend: str = "auto"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        if tags.regressor_tags:  # columns that are not a smooth curve count as noise
            tags.regressor_tags.poor_score = True
        return tags

    def _make_family(self, layout: Layout) -> Family:
        if check_choice(self.family, "family", [*FAMILIES, "cox"]) == "cox":
            return Cox(self.baseline_df, layout.levels.get("strata"))
        if self.strata is not None:
            raise ValueError("strata= needs family='cox'. Leave the column as a covariate.")
        if self.family == "categorical":
            raise ValueError(
                "The joint model has one linear predictor, and family='categorical' needs several. "
                "Use BayesianSoFR(family='categorical'), after filling any gaps in the curves W "
                "with fpca = FPCA(); W = fpca.inverse_transform(fpca.fit_transform(W))."
            )
        return make_family(self.family)

    @one_blas_thread()
    @shows_progress
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn the principal components, and draw from the joint posterior.

        A weight counts how often its row occurs. It must be a whole number, since each occurrence
        has a latent curve of its own.
        """
        sampler, prior = self._sampler(), read_prior(self.prior)
        table, options = as_table(X, grid=self.grid), curve_options(self)
        layout = layout_for(
            self, table, self.curves, options, offset=self.offset, strata=self.strata
        )
        family = self._make_family(layout)
        splines = make_splines(layout, options, automatic_k(layout, prior))
        weights = read_weights(sample_weight, table)
        n_latent = 0 if family.is_quadratic else int(weights.sum())
        sampler.check_size(layout.n_features(splines) + 1, n_latent)
        repeats = _repeats(weights, table)
        outcome = family.read(y, table, layout.read_codes(table, "strata"))
        curve_models = fit_curve_models(layout, table, repeats, self.n_components, self.pve)
        rows = Rows(table, layout, splines, curve_models, weights)

        def build(formula: Formula, subjects: Subjects, family: Family) -> JointModel:
            sampler.check_size(sum(formula.widths) + 1, n_latent)
            return JointModel(formula, subjects[repeats], outcome[repeats], family, prior)

        def pilot(formula: Formula, subjects: Subjects) -> WorkingModel:
            model = build(formula, subjects, copy.deepcopy(family))
            return working_model(model.regression, model.scalar.design, repeats)

        formula, subjects = learn_formula(chosen_terms(self), rows, pilot)
        model = build(formula, subjects, family)
        check_before_sampling(model.regression, rows, repeats, options)
        training = subjects[weights > 0], outcome[weights > 0], weights[weights > 0]

        def draw(sampler: Sampler) -> ScalarFit:
            draws, stats = model.sample(sampler)
            return ScalarFit(formula, family, draws, stats, {}, sampler.seed, *training, prior)

        self._sample(draw, sampler, model.step_size())
        return self

    def curve_components(self, name: str | None = None, grid: Any = None) -> pd.DataFrame:
        """A curve's mean μ and its components φ: ``t, mean, component_1, component_2``, and so on.

        Their variances are the ``eigenvalue`` rows of `summary`.
        """
        return LatentCurve(self._checked(), name).components(grid)

    def curve_scores(self, X: Any, *, name: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Each row's scores given its curve: ``row, component, mean, sd, lower, upper``."""
        table, subjects = self._read(X)
        return LatentCurve(self._fitted, name).scores(subjects, table.row_labels, level)

    def denoised_curves(
        self, X: Any, *, name: str | None = None, grid: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Each row's latent curve given its points: ``row``, and the columns of `coef_function`."""
        table, subjects = self._read(X)
        return LatentCurve(self._fitted, name).curves(subjects, table.row_labels, grid, level)
