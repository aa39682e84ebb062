"""A fitted model's named draws, and the tables made from them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, chunks, listing
from .._draws import Function, Variable
from .bands import bands, long_frame, pointwise
from .diagnostics import ess_and_r_hat


@dataclass
class Posterior:
    """Draws of the variables and functions by name, with the sampler's `stats`.

    `exported` says how the functions appear in ArviZ: {variable: (name or names, dimensions)}.
    `importance` has the "ess" and "pareto_k" of algorithm="laplace", and is empty for NUTS.
    """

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

    def table(self, name: Any, grid: Any, level: float) -> pd.DataFrame:
        function = self.function(name)
        axes = function.axes(grid)
        summary = bands(function(axes).reshape(len(function.coefficients), -1), level)
        if function.seen is not None:
            summary["has_data"] = function.has_data(*axes)
        return long_frame(dict(zip("st"[-len(axes) :], axes, strict=True)), [summary])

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
