"""What each column of X is for: learnt at fit, then applied to every later table."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._common import MAX_CATEGORIES, Array, check_choice, listing, warn
from .._saving import saved
from . import cells
from .column_names import check_curve_labels, check_left_out, named_alike
from .grids import Grid, make_grid
from .scalars import Scalar, learn_scalar
from .selectors import find_columns, select_curve
from .table import Table, as_table


def for_curve(value: Any, parameter: str, name: str, all_names: list[str], default: Any) -> Any:
    """One curve's setting of a parameter that takes one value, or a dict by curve name."""
    if not isinstance(value, Mapping):
        return value
    if unknown := [key for key in value if key not in all_names]:
        raise ValueError(
            f"{parameter} has entries for {listing(unknown)}, but the curves are named "
            f"{listing(all_names)}."
        )
    return value.get(name, default)


@dataclass
class CurveOptions:
    grid: Any = None
    k: Any = "auto"
    basis: Any = "cr"
    domain: Any = None
    quadrature: Any = "trapezoid"

    def for_curve(self, name: str, all_names: list[str]) -> "CurveOptions":
        return CurveOptions(
            **{
                parameter: for_curve(
                    value, parameter, name, all_names, getattr(CurveOptions, parameter)
                )
                for parameter, value in vars(self).items()
            }
        )


@saved
@dataclass
class Curve:
    """The columns of one curve, and where they lie."""

    name: str
    positions: list[int]
    grid: Grid

    def chunks(self, table: Table, *, allow_gaps: bool = False) -> Iterator[Array]:
        bad = []
        for block in table.number_chunks(self.positions):
            bad.append((np.isinf(block) if allow_gaps else ~np.isfinite(block)).any(axis=1))
            if not bad[-1].any():
                yield block
        if not (flagged := np.concatenate(bad)).any():
            return
        rows = listing(table.row_labels[flagged])
        if allow_gaps:
            raise ValueError(f"{self.name!r} has infinity in rows {rows}. Mark gaps with NaN.")
        raise ValueError(
            f"Curve {self.name!r} has NaN or infinity in rows {rows}. Drop those rows, or use "
            "JointFPCARegressor, the joint model for curves with gaps. Where y is a curve, let "
            "FPCA fill the gaps first: fpca.inverse_transform(fpca.fit_transform(curves))."
        )

    def read_with_gaps(self, table: Table) -> Array:
        return np.concatenate(list(self.chunks(table, allow_gaps=True)))


def learn_curve(
    name: str, selector: Any, table: Table, options: CurveOptions, reserved: list[int]
) -> Curve:
    what = f"curve {name!r}"
    positions = select_curve(selector, table, reserved, f"Curve {name!r}")
    points, domain = options.grid, options.domain
    if points is None and table.grid is not None:
        points = table.grid[positions]
        domain = table.domain if domain is None and selector is None else domain
    cyclic = isinstance(options.basis, str) and options.basis == "cc"
    grid = make_grid(name, len(positions), points, domain, options.quadrature, cyclic=cyclic)
    if names := table.names:
        picked = [names[position] for position in positions]
        check_curve_labels(
            picked, what, selector=selector, grid=None if points is None else grid.points
        )
    return Curve(name, positions, grid)


@saved
@dataclass
class Layout:
    """The curves, scalars and special columns of X. A column that is none of them labels groups.

    `own_grid` is the grid that X itself carried, as scikit-fda's objects do. `named_curves` says
    whether `curves=` was a dict.
    """

    names: list[Any] | None
    n_columns: int
    own_grid: Array | None
    curves: list[Curve]
    named_curves: bool
    scalars: list[Scalar]
    roles: dict[str, int]  # the position of the "offset", "strata" or "variance_by" column
    levels: dict[str, list[Any]] = field(default_factory=dict)

    @property
    def scalar_names(self) -> list[str]:
        return [name for scalar in self.scalars for name in scalar.feature_names]

    @property
    def curve_names(self) -> list[str]:
        return [curve.name for curve in self.curves]

    def suffix(self, name: str) -> str:
        """What ends the names of a term's variables in `posterior_`. A lone curve needs nothing."""
        return "" if name in self.curve_names and not self.named_curves else f"_{name}"

    def n_features(self, splines: list[Any]) -> int:
        return sum(spline.size for spline in splines) + len(self.scalar_names)

    def find_curve(self, name: str | None) -> int:
        if name is None and len(self.curves) == 1:
            return 0
        return self.curve_names.index(check_choice(name, "name", self.curve_names))

    def with_input_features(self, input_features: Any) -> "Layout":
        """This layout under the column names that a Pipeline passes along."""
        if input_features is None:
            return self
        names = list(input_features)
        if "feature_names_in_" in self.sklearn_attributes() and names != self.names:
            raise ValueError("input_features is not equal to feature_names_in_.")
        if len(names) != self.n_columns:
            raise ValueError(
                f"input_features should have length equal to the number of columns, "
                f"{self.n_columns}; got {len(names)}."
            )
        return replace(
            self, scalars=[replace(s, name=str(names[s.position])) for s in self.scalars]
        )

    def sklearn_attributes(self) -> dict[str, Any]:
        attributes: dict[str, Any] = {"n_features_in_": self.n_columns}
        if self.names and all(isinstance(name, str) for name in self.names):
            attributes["feature_names_in_"] = np.array(self.names, dtype=object)
        return attributes

    def align(self, data: Any, owner: str, what: str = "X") -> Table:
        """A new table with the columns that were seen at fit, in their order."""
        grid = self.own_grid
        if grid is None and len(self.curves) == 1:
            grid = self.curves[0].grid.points
        table = as_table(data, what, grid)
        if not table.n_rows:
            raise ValueError(f"{what} has no rows.")
        names = table.names
        if self.names is not None and names is not None and names != self.names:
            old, new = set(self.names), set(names)
            unseen = [name for name in names if name not in old]
            if missing := [name for name in self.names if name not in new]:
                raise ValueError(
                    f"The columns of {what} have changed since fit. Missing: {listing(missing)}. "
                    f"Unseen: {listing(unseen) or 'none'}. "
                    "Pass the columns that were fitted, in any order."
                )
            points = [self.names[j] for curve in self.curves for j in curve.positions]
            if more_points := named_alike(points, unseen):
                raise ValueError(
                    f"{what} has points of a curve that were not there at fit: "
                    f"{listing(more_points)}. Drop them, or give curves_from_long the fitted grid=."
                )
            table.values = table.values[self.names]
        if table.n_columns != self.n_columns:
            raise ValueError(
                f"{what} has {table.n_columns} features, but {owner} is expecting "
                f"{self.n_columns} features as input."
            )
        if names is None and "feature_names_in_" in self.sklearn_attributes():
            warn(
                f"{what} does not have valid feature names, but {owner} was fitted with feature "
                "names. Its columns are taken in the fitted order."
            )
        if self.names is None and names and all(isinstance(name, str) for name in names):
            warn(
                f"{what} has feature names, but {owner} was fitted without feature names. "
                "Its columns are taken in order."
            )
        if table.grid is not None and grid is not None and len(grid) == len(table.grid):
            tolerance = 1e-9 * np.ptp(grid)
            if not np.allclose(table.grid, grid, rtol=0, atol=tolerance):
                raise ValueError(
                    f"{what} lies on another grid than at fit. Evaluate it on that one."
                )
        return table

    def with_group_columns(self, data: Any) -> Any:
        """The user's table, with a label that is new to the fit in each group column it lacks."""
        if self.names is None or not hasattr(data, "columns"):
            return data
        others = {scalar.position for scalar in self.scalars} | set(self.roles.values())
        others |= {position for curve in self.curves for position in curve.positions}
        frame = as_table(data).values.copy(deep=False)
        for position, name in enumerate(self.names):
            if position not in others and name not in frame:
                frame[name] = "(a new group)"
        return frame

    def read_scalars(self, table: Table) -> Array:
        columns = table.columns([scalar.position for scalar in self.scalars])
        cells.check_none_missing(columns)
        encoded = [scalar.encode(c) for scalar, c in zip(self.scalars, columns, strict=True)]
        return np.hstack([np.empty((table.n_rows, 0)), *encoded])

    def read_covariates(self, table: Table) -> Array:
        """What a latent curve's mean depends on: a constant for each stratum, and the scalars."""
        strata = self.read_codes(table, "strata")
        constants = np.ones((table.n_rows, 1))
        if strata is not None:
            constants = np.eye(len(self.levels["strata"]))[strata]
        return np.hstack([constants, self.read_scalars(table)])

    def read_offset(self, table: Table) -> Array:
        if "offset" not in self.roles:
            return np.zeros(table.n_rows)
        return cells.as_finite_numbers(table.columns([self.roles["offset"]])[0])

    def read_codes(self, table: Table, role: str) -> Array | None:
        """Each row's position among the labels of the column that has this role."""
        if role not in self.roles:
            return None
        column = table.columns([self.roles[role]])[0]
        return cells.level_codes(column, self.levels[role])


def named_selectors(curves: Any) -> dict[str, Any]:
    if not isinstance(curves, Mapping):
        return {(curves.rstrip("_. ") if isinstance(curves, str) else "") or "curve": curves}
    if not all(isinstance(name, str) and name and "/" not in name for name in curves):
        raise ValueError(f"Curve names must be text without '/'; got {listing(curves)}.")
    return dict(curves)


def find_column(label: Any, table: Table, parameter: str) -> int:
    what = f"{parameter}={label!r}" if np.isscalar(label) else parameter
    return find_columns([label], table, what)[0]


def _check_levels(layout: Layout) -> None:
    if len(layout.levels.get("strata", [])) > MAX_CATEGORIES:
        raise ValueError(
            f"There are {len(layout.levels['strata']):,} strata; the limit is {MAX_CATEGORIES}. "
            "Merge them, or pass the column as group=."
        )
    if repeated := [name for name, count in Counter(layout.scalar_names).items() if count > 1]:
        raise ValueError(
            f"Dummy coding gives duplicate names: {listing(repeated)}. Rename a column."
        )


def learn_layout(
    table: Table,
    curves: Any,
    options: CurveOptions,
    grouping: Sequence[int] = (),
    covariates: Sequence[int] = (),
    **special: Any,
) -> Layout:
    """`special` names the offset and strata columns, and `grouping` has those that label groups.

    `covariates` are left out of a curve that would otherwise take every column.
    """
    selectors = named_selectors(curves)
    if not table.n_rows or (selectors and not table.n_columns):
        raise ValueError(
            f"Found array with 0 {'feature' if table.n_rows else 'sample'}(s) "
            f"(shape={table.values.shape}) while a minimum of 1 is required."
        )
    roles = {
        role: find_column(label, table, role)
        for role, label in special.items()
        if label is not None
    }
    reserved = [*roles.values(), *set(grouping)]
    apart = [*reserved, *covariates]
    found = [
        learn_curve(name, selector, table, options.for_curve(name, list(selectors)), apart)
        for name, selector in selectors.items()
    ]
    uses = Counter(reserved + [position for curve in found for position in curve.positions])
    labels = table.labels
    if shared := [labels[position] for position, count in uses.items() if count > 1]:
        raise ValueError(
            f"Columns {listing(shared)} are selected twice. Give each column one role."
        )
    rest = [position for position in range(table.n_columns) if position not in uses]
    if table.names and table.names != list(range(table.n_columns)):
        for curve in found:
            own = [labels[position] for position in curve.positions]
            check_left_out(own, [labels[position] for position in rest], f"curve {curve.name!r}")
    cells.check_none_missing(table.columns(rest + reserved))
    scalars = [learn_scalar(j, column) for j, column in zip(rest, table.columns(rest), strict=True)]
    layout = Layout(
        table.names, table.n_columns, table.grid, found, isinstance(curves, Mapping), scalars, roles
    )
    for role in roles.keys() - {"offset"}:
        layout.levels[role] = cells.learn_levels(table.columns([roles[role]])[0])
    _check_levels(layout)
    return layout
