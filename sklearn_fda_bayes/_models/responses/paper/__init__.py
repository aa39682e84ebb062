"""The paper's model of response curves, whose residuals are a few fixed principal components."""

from typing import Any

from ...._common import Array
from ...._data.layout import Layout
from ...._families.base import Family
from ...._families.continuous import Gaussian
from ...._priors import Prior
from ...._splines.penalised import Spline
from ...terms.subjects import Subjects
from .design import ResponseDesign
from .discrete import DiscreteResponse
from .gaussian import GaussianResponse


def paper_model(
    subjects: Subjects,
    layout: Layout,
    splines: list[Spline],
    y: Array,
    response: Spline,
    family: Family,
    prior: Prior,
    n_components: Any,
) -> GaussianResponse | DiscreteResponse:
    design = ResponseDesign(subjects.features, layout, splines, response, prior, family)
    if isinstance(family, Gaussian):
        standardised = (y - family.level) / family.unit
        return GaussianResponse(design, standardised, subjects.groups, n_components)
    return DiscreteResponse(design, y, family, n_components)
