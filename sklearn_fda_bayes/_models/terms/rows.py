"""A table, as the terms read it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..._common import Array, listing
from ..._data.layout import Layout
from ..._data.scalars import Scalar, learn_scalar
from ..._data.selectors import find_columns
from ..._data.table import Table
from ..._fpca.curve_model import CurveModel
from ..._fpca.scores import Projections
from ..._splines.penalised import Spline


@dataclass
class Rows:
    """The rows of a table, from which the terms compute their features.

    A curve is named by its position in `layout.curves`. Only the joint model has `curve_models`:
    the FPCA of each curve, whose noise-free version is called latent.
    """

    table: Table
    layout: Layout
    splines: list[Spline]
    curve_models: list[CurveModel] = field(default_factory=list)
    sample_weight: Array | None = None

    @property
    def weights(self) -> Array:
        return np.ones(self.table.n_rows) if self.sample_weight is None else self.sample_weight

    @cached_property
    def scalars(self) -> Array:
        """A column for each of `layout.scalar_names`, with categories as dummies."""
        return self.layout.read_scalars(self.table)

    def find(self, label: Any, term: object) -> int:
        """The position of a column that a term names."""
        (position,) = find_columns([label], self.table, repr(term))
        return position

    def scalar(self, label: Any, term: object) -> Scalar:
        """Learn the encoding of a column that a term names."""
        if label not in self.layout.curve_names:
            position = self.find(label, term)
            if not any(position in curve.positions for curve in self.layout.curves):
                return learn_scalar(position, self.table.columns([position])[0])
        raise ValueError(f"{term!r} needs a scalar column, but {label!r} belongs to a curve.")

    def named_curves(self, name: Any, term: object) -> dict[int, str]:
        """By position, the curve that a term names, or all of them for None."""
        names = self.layout.curve_names
        found = {position: own for position, own in enumerate(names) if name in (None, own)}
        if not found:
            known = f"the curves are named {listing(names)}" if names else "this model has none"
            raise ValueError(f"{term!r} needs the name of one curve; {known}.")
        return found

    def encode(self, scalar: Scalar) -> Array:
        return scalar.encode(self.table.columns([scalar.position])[0])

    @cached_property
    def covariates(self) -> Array:
        return self.layout.read_covariates(self.table)

    @cached_property
    def projections(self) -> list[Projections]:
        """What each row's observed points say about its latent curves."""
        table = self.table
        return [
            model.project(
                curve.read_with_gaps(table),
                table.row_labels,
                curve.name,
                model.score_means(self.covariates),
            )
            for curve, model in zip(self.layout.curves, self.curve_models, strict=False)
        ]

    def curve(self, position: int) -> Iterator[Array]:
        """Its values, some rows at a time. A latent curve is at its mean given its points."""
        if not self.curve_models:
            yield from self.layout.curves[position].chunks(self.table)
            return
        model = self.curve_models[position]
        own = self.projections[position].means(model.components.eigenvalues, model.noise_variance)
        yield model.mean() + (model.score_means(self.covariates) + own) @ model.components().T

    def integrals(self, position: int, spline: Spline) -> Array:
        """Each row's curve, integrated against each function of the spline."""
        integrator = spline.integrator()
        return np.concatenate([chunk @ integrator for chunk in self.curve(position)])

    def known_integrals(self, position: int, spline: Spline) -> Array:
        """As `integrals`, but a latent curve is at its mean given the covariates alone.

        The joint model adds what the row's own points say, since that depends on each draw.
        """
        if not self.curve_models:
            return self.integrals(position, spline)
        model, integrator = self.curve_models[position], spline.integrator()
        scores = model.score_means(self.covariates)
        return model.mean() @ integrator + scores @ (model.components().T @ integrator)
