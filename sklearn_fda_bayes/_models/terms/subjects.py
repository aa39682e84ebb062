"""Rows of X, reduced to what a model needs of them."""

from dataclasses import dataclass, field

import numpy as np

from ..._common import Array
from ..._data.layout import Layout
from ..._data.table import Table
from ..._fpca.curve_model import CurveModel
from ..._fpca.scores import Projections
from ..._saving import saved
from ..._splines.penalised import Spline, spline_features


@saved
@dataclass
class Subjects:
    """`features` is [Xr, Xf] of each curve, then the scalars.

    In the joint model its curve columns are those of the mean curve given a subject's `covariates`,
    and `projections` holds what the subject's own points say.
    """

    features: Array
    offset: Array
    groups: Array | None
    strata: Array | None
    projections: list[Projections] = field(default_factory=list)
    covariates: Array | None = None

    def __len__(self) -> int:
        return len(self.features)

    def __getitem__(self, rows: slice | Array) -> "Subjects":
        return Subjects(
            self.features[rows],
            self.offset[rows],
            None if self.groups is None else self.groups[rows],
            None if self.strata is None else self.strata[rows],
            [projections[rows] for projections in self.projections],
            None if self.covariates is None else self.covariates[rows],
        )


def read_subjects(
    table: Table, layout: Layout, splines: list[Spline], curve_models: list[CurveModel]
) -> Subjects:
    projections, covariates = [], None
    if curve_models:
        means, covariates = [], layout.read_covariates(table)
        for curve, spline, model in zip(layout.curves, splines, curve_models, strict=True):
            scores, integrator = model.score_means(covariates), spline.integrator()
            means.append(model.mean() @ integrator + scores @ (model.components().T @ integrator))
            projections.append(
                model.project(curve.read_with_gaps(table), table.row_labels, curve.name, scores)
            )
        features = np.hstack([*means, layout.read_scalars(table)])
    else:
        features = spline_features(layout, splines, table)
    groups, strata = layout.read_codes(table, "group"), layout.read_codes(table, "strata")
    return Subjects(features, layout.read_offset(table), groups, strata, projections, covariates)
