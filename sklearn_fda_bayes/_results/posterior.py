"""A fitted model's named draws, and the tables made from them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, check_size, chunks, listing
from .._splines.penalised import Spline
from .bands import bands, long_frame, pointwise
from .diagnostics import ess_and_r_hat

_SURFACE_POINTS = 60
_MONITORED_POINTS = 20


def thinned(points: Array, most: int) -> Array:
    if len(points) <= most:
        return points
    return points[np.linspace(0, len(points) - 1, most).round().astype(int)]


@dataclass
class Variable:
    """Draws with labelled axes. `summary` has a row for each element unless `listed` is off."""

    draws: Array
    axes: dict[str, Any] = field(default_factory=dict)
    listed: bool = True


@dataclass
class Function:
    """Draws of a curve, or a surface: spline coefficients with an axis for each spline."""

    coefficients: Array
    splines: list[Spline]

    def axes(self, grid: Any = None) -> list[Array]:
        if len(self.splines) == 1:
            return [self.splines[0].read_points(grid)]
        if grid is None:
            return [thinned(spline.grid.points, _SURFACE_POINTS) for spline in self.splines]
        if not hasattr(grid, "__len__") or len(grid) != 2:
            raise ValueError("The grid of a surface is a pair: (points in s, points in t).")
        return [
            spline.read_points(points) for spline, points in zip(self.splines, grid, strict=True)
        ]

    def __call__(self, axes: list[Array]) -> Array:
        size = len(self.coefficients) * int(np.prod([len(points) for points in axes]))
        check_size(size, "The draws of this function", "Pass a coarser grid=.")
        values = self.coefficients @ self.splines[-1](axes[-1]).T
        return values if len(axes) == 1 else self.splines[0](axes[0]) @ values

    def table(self, grid: Any, level: float) -> pd.DataFrame:
        axes = self.axes(grid)
        summary = bands(self(axes).reshape(len(self.coefficients), -1), level)
        return long_frame(dict(zip("st"[-len(axes) :], axes, strict=True)), [summary])

    def monitored(self) -> Array:
        """Values at enough points to judge the chains by."""
        most = _MONITORED_POINTS // len(self.splines)
        axes = [thinned(spline.grid.points, min(spline.size, most)) for spline in self.splines]
        return self(axes).reshape(len(self.coefficients), -1)


@dataclass
class Posterior:
    """`exported` names the functions in ArviZ: {variable: (function or functions, dimensions)}."""

    variables: dict[str, Variable]
    functions: dict[str, Function]
    exported: dict[str, tuple[str | list[str], list[str]]]
    stats: dict[str, Array]
    importance: dict[str, float]

    def function(self, name: Any) -> Function:
        candidates = list(self.functions)
        if name is None:
            candidates = [name for name in candidates if name != "intercept"] or candidates
            if len(candidates) == 1:
                return self.functions[candidates[0]]
        elif isinstance(name, str) and name in self.functions:
            return self.functions[name]
        if not candidates:
            raise ValueError("This model has no curve, and so no coefficient function.")
        raise ValueError(f"name must be one of {listing(self.functions, 20)}; got {name!r}.")

    def _scalars(self) -> tuple[list[str], Array]:
        names: list[str] = []
        columns = [np.empty((self.stats["lp"].size, 0))]
        covariates = self.variables["gamma"].axes["covariate"] if "gamma" in self.variables else []
        for name, variable in self.variables.items():
            if not variable.listed:
                continue
            columns.append(variable.draws.reshape(len(variable.draws), -1))
            if name == "gamma":
                names += covariates
            elif variable.axes:
                names += [f"{name}[{label}]" for label in next(iter(variable.axes.values()))]
            else:
                names.append(f"{name} (model)" if name in covariates else name)
        return names, np.hstack(columns)

    def _convergence(self, draws: Array) -> tuple[Array, Array]:
        if self.importance:
            return np.full(draws.shape[1], self.importance["ess"]), np.full(draws.shape[1], np.nan)
        n_chains = len(self.stats["lp"])
        parts = [
            ess_and_r_hat(draws[:, part], n_chains)
            for part in chunks(draws.shape[1], len(draws), 100_000)
        ]
        ess, r_hat = np.hstack(parts)
        return ess, r_hat

    def summary(self, level: float) -> pd.DataFrame:
        names, draws = self._scalars()
        ess, r_hat = self._convergence(draws)
        return pd.DataFrame(pointwise(draws, level) | {"ess": ess, "r_hat": r_hat}, index=names)

    def diagnostics(self) -> dict[str, float]:
        """The worst figures over the scalar parameters and the coefficient functions."""
        draws = np.hstack([self._scalars()[1], *(f.monitored() for f in self.functions.values())])
        ess, r_hat = self._convergence(draws)
        found = {
            "max_r_hat": float(np.fmax.reduce(r_hat)),
            "min_ess": float(np.fmin.reduce(ess)),
            "divergences": int(self.stats["diverging"].sum()),
        }
        return found | ({"pareto_k": self.importance["pareto_k"]} if self.importance else {})
