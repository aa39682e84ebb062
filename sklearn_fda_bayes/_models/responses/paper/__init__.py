"""The paper's model of response curves, whose residuals are a few fixed principal components."""

from typing import Any

from ...._common import Array
from ...._families.base import Family
from ...._priors import Prior
from ...._splines.penalised import Spline
from ...terms.formula import Formula
from ..mixed import Study
from .design import ResponseDesign
from .discrete import DiscreteResponse
from .gaussian import GaussianResponse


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
    if "variance_by" in formula.layout.roles:
        raise ValueError("The paper's model has no variance_by=. Use prior='default'.")
    design = ResponseDesign(features, formula.layout, formula.splines, response, prior, family)
    if family.is_quadratic:
        standardised = (y - family.level) / family.unit
        return GaussianResponse(design, standardised, study.groups, n_components)
    return DiscreteResponse(design, y, family, n_components)
