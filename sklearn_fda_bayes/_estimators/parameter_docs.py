"""Docstring entries for the parameters that estimators share."""

import inspect
import re
from typing import TypeVar

_T = TypeVar("_T", bound=type)

_ENTRIES = {
    "curves": """
        curves : selector or dict of selectors, optional
            The columns that form curves: a slice, a list of labels or positions, or a name prefix;
            ``{name: selector}`` for several curves. By default all columns are one curve. The
            others are scalar covariates, with text and categories dummy-coded.""",
    "spline": """
        grid : array-like, optional
            Where a curve's columns lie, ascending or descending; by default even on [0, 1].
            Integrals and coefficient functions are in its units.
        k : int or "auto"
            The basis dimension, as mgcv counts it: the most detail that a function can have.
            "auto" is generous within what the grid supports, and leaves the smoothing to the prior;
            with ``prior="paper"`` it is 10. The default is "auto", but 10 in the transformer.
        basis : {"cr", "cc", "bs"}, default="cr"
            Natural cubic splines, cyclic cubic splines or cubic B-splines.
        domain : (float, float), optional
            The ends of the curve, which span one period for "cc". By default those of the grid.
        quadrature : {"trapezoid", "riemann"} or array-like, default="trapezoid"
            The rule for integrals over the grid, or its weights.""",
    "family": """
        family : str, default="gaussian"
            "gaussian" or "student_t" (identity link); "poisson", "negative_binomial" or "gamma"
            (log link). Three make this a classifier: "bernoulli", also called "binomial", for two
            classes; "ordinal" (proportional odds) for numbers or an ordered categorical; and
            "categorical" (softmax), in which each class has its own effects, such as "age[sh]".""",
    "curve_family": """
        family : {"gaussian", "bernoulli", "poisson", "negative_binomial"}, default="gaussian"
            The last three put the model, less its noise, on the logit or the log scale.""",
    "terms": """
        terms : list of terms, optional
            Effects that are not linear, from :mod:`sklearn_fda_bayes.terms`, such as
            ``[Smooth("age"), Random("id", slopes=["dose"])]``. A column or a curve that no term
            names stays linear.""",
    "offset": """
        offset : column label or position, optional
            A column of X to add to the linear predictor, such as log exposure.""",
    "group": """
        group : column label or position, optional
            A column of X that says which subject or cluster a row belongs to. Groups seen at fit
            are predicted with their own effect, and new ones by integrating over it. It is the
            term ``Random(group)``, with its results named "group".""",
    "baseline": """
        strata : column label or position, optional
            A column of X whose labels each get their own baseline hazard.
        baseline_df : int or "auto", default="auto"
            The most M-splines in a baseline hazard; fewer where events are few or tied. "auto"
            takes 10 or more, and adds knots wherever the event times call for them.""",
    "n_components": """
        n_components : int, optional
            The number of leading principal components of the residuals. The summary gives their
            eigenvalues, and effects along them are not shrunk. With ``prior="paper"``, the
            residuals have no other components. By default it is chosen from the data.""",
    "variance_by": """
        variance_by : column label or position, optional
            A column of X whose labels each get their own residual covariance. A continuous one
            is cut into thirds for this. It also stays a covariate.""",
    "algorithm": """
        algorithm : {"nuts", "laplace"}, default="nuts"
            "laplace" replaces MCMC by Laplace approximations corrected by importance sampling,
            and warns when that correction is unreliable.""",
    "sampler": """
        prior : "default", "paper" or dict, default="default"
            "default" does not depend on units. "paper" is the prior of Jiang, Crainiceanu and Cui
            (2025). A dict changes the default's ``curve_scale``, ``scalar_scale``,
            ``intercept_scale``, ``dispersion_scale``, ``group_scale`` or
            ``baseline_concentration``.
        chains : int, default=4
            The number of independent runs of the sampler.
        draws : int, default=1000
            The draws that each chain keeps.
        warmup : int, default=300
            The iterations that each chain discards first. A run that needs no tuning discards at
            most 50.
        n_jobs : int, optional
            Chains run at once. By default every core is used, or one inside a joblib or Dask
            worker. It never changes the draws.
        random_state : int, RandomState or Generator, optional
            The seed.
        verbose : bool, default=False
            Show each stage of the fit, and its progress.
        backend : {"auto", "stanli", "cmdstan"}, default="auto"
            The Stan engine. "auto" is the embedded one, stanli, where it is installed.""",
    "columns": """
        n_features_in_ : int
            The number of columns of X.
        feature_names_in_ : ndarray of str
            Their names, if they all are text.""",
    "k_": """
        k_ : int or dict
            The basis dimension in use; a dict by curve name where `curves` is a dict.""",
    "diagnostics": """
        diagnostics_ : dict
            ``max_r_hat``, ``min_ess`` and ``divergences``; with "laplace", also ``pareto_k``.""",
}


def shared_docs(cls: _T) -> _T:
    """Replace each ``$name`` line of a class docstring by the entry of that name."""
    if cls.__doc__:
        cls.__doc__ = re.sub(
            r"^\$(\w+)$",
            lambda match: inspect.cleandoc(_ENTRIES[match[1]]),
            inspect.cleandoc(cls.__doc__),
            flags=re.M,
        )
    return cls
