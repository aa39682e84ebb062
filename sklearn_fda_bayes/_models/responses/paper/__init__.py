"""The paper's model of response curves, whose residuals are a few fixed principal components."""

from typing import Any

from ...._common import Array
from ...._families.base import Family
from ...._priors import Prior
from ...._splines.penalised import Spline
from ...terms.formula import Formula, linear_terms
from ..study import Study
from .design import ResponseDesign
from .discrete import DiscreteResponse
from .gaussian import GaussianResponse


def _refuse_what_it_lacks(formula: Formula, study: Study, family: Family) -> None:
    layout = formula.layout
    linear = linear_terms(layout, formula.splines)
    lacking = {
        "variance_by=": "variance_by" in layout.roles,
        "terms but a random intercept": [*map(type, formula.shared)] != [*map(type, linear)],
        "random slopes, and no second grouping factor": len(study.random_effects) > 1,
        "sample_weight": (study.weights != 1).any(),
        "groups or predictor curves for binary or count curves": (
            not family.is_quadratic and (study.factors or layout.curves)
        ),
        f"family={family.name!r}": not family.is_quadratic and family.information_power,
    }
    for what, is_asked_for in lacking.items():
        if is_asked_for:
            raise ValueError(f"The paper's model has no {what}. Use prior='default'.")


def paper_model(
    formula: Formula,
    features: Array,
    study: Study,
    y: Array,
    response: Spline,
    family: Family,
    prior: Prior,
    n_components: Any,
) -> GaussianResponse | DiscreteResponse:
    _refuse_what_it_lacks(formula, study, family)
    design = ResponseDesign(features, formula.layout, formula.splines, response, prior, family)
    if family.is_quadratic:
        standardised = (y - family.level) / family.unit
        return GaussianResponse(design, standardised, study.clusters, n_components)
    return DiscreteResponse(design, y, family, n_components)
