"""A curve's effect as a surface over its value and t."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._common import Array, check_integer, chunks
from ..._draws import Function
from ..._priors import Block, TermPrior
from ..._saving import saved
from ..._splines.penalised import Spline
from .base import SCALAR_ESTIMATORS, Setting, Term, learnt
from .rows import Rows
from .smooth import spline_of_values

_LEAST_K, _MOST_K = 3, 20
_SEEN = (0.025, 0.975)  # the quantiles of W(t) between which the surface counts as having data


def _moments(curves: Array, weights: Array, values: Spline) -> tuple[Array, Array]:
    """At each t, the mean of each function of W(t) and its least-squares slope on W(t)."""
    shares = weights / weights.sum()
    centred = curves - shares @ curves
    sums = np.zeros((2, curves.shape[1], values.size))
    for part in chunks(len(curves), sums[0].size):
        functions = values(curves[part].ravel()).reshape(-1, *sums[0].shape)
        sums[0] += np.einsum("n,nta->ta", shares[part], functions)
        sums[1] += np.einsum("nt,nta->ta", shares[part, None] * centred[part], functions)
    variances = shares @ centred**2
    return sums[0], sums[1] / (variances + 1e-12 * variances.max())[:, None]


def _projected_products(factors: Array, along: Spline) -> Array:
    """[a, b] has the coefficients that come closest to factors[t, a] times the b-th function."""
    sizes, root = np.sqrt(along.mean_squares()), np.sqrt(along.grid.weights)
    functions = along()
    to_coefficients = np.linalg.pinv(root[:, None] * functions / sizes) * root / sizes[:, None]
    return np.einsum("ta,tb,ct->abc", factors, functions, to_coefficients, optimize=True)


@saved
@dataclass(frozen=True, repr=False)
class Additive(Term):
    """∫ F(W(t), t) dt: at each t, the effect is a smooth function of the curve's value.

    This is the functional generalised additive model, or the additive functional Cox model. The
    curve keeps its β(t), which is the slope of the best straight line through F at t, and this term
    adds the bends. ``coef_function("<curve>_additive")`` gives the whole of F, with the curve's
    value in the column ``s``. At each t, F is centred over the training curves, and ``has_data``
    marks the central 95% of their values.

    Parameters
    ----------
    curve : str, optional
        The curve's name. By default each curve gets a surface.
    k : int, default=8
        The number of functions of the value, and of t, from which the bends are made.

    See Also
    --------
    Kernel : Lets the parts of a curve interact, and usually predicts better.

    Examples
    --------
    >>> from sklearn_fda_bayes import BayesianFunctionalCox
    >>> from sklearn_fda_bayes.terms import Additive
    >>> BayesianFunctionalCox(curves="activity_", terms=[Additive("activity")])
    BayesianFunctionalCox(curves='activity_', terms=[Additive('activity')])
    """

    curve: Any = None
    k: int = 8

    suits = SCALAR_ESTIMATORS

    position: int = learnt()
    curve_name: str = learnt()
    # A bend is a penalised function of `values` times one of the `smoothest` functions of `along`.
    values: Spline = learnt()
    along: Spline = learnt()
    smoothest: Array = learnt()
    # For each product of two functions, as coefficients of `along`: its mean over the training
    # curves, and for the bends alone their slope on W(t).
    means: Array = learnt()
    slopes: Array = learnt()
    seen: Array = learnt()

    def learn(self, rows: Rows) -> list[Self]:
        k = check_integer(self.k, "k", _LEAST_K, _MOST_K)
        curves = rows.named_curves(self.curve, self)
        return [self._learn(rows, position, name, k) for position, name in curves.items()]

    def _learn(self, rows: Rows, position: int, name: str, k: int) -> Self:
        used, along = rows.weights > 0, rows.splines[position]
        curves, weights = np.concatenate([*rows.curve(position)])[used], rows.weights[used]
        values = spline_of_values(curves, k, name, self)
        n_penalised = min(along.rank, k - along.size + along.rank)
        smoothest = np.r_[:n_penalised, along.rank : along.size]
        means, slopes = (_projected_products(m, along) for m in _moments(curves, weights, values))
        return self.fitted(
            name=f"{name}_additive",
            position=position,
            curve_name=name,
            values=values,
            along=along,
            smoothest=smoothest,
            means=means,
            slopes=slopes[: values.rank, smoothest].reshape(-1, along.size),
            seen=np.quantile(curves, _SEEN, axis=0, weights=weights, method="inverted_cdf"),
        )

    def features(self, rows: Rows) -> Array:
        """Each bend's integral, less that of its straight line, which is left to β(t)."""
        integrator, parts = self.along.integrator(), []
        for chunk in rows.curve(self.position):
            functions = self.values(chunk.ravel()).reshape(*chunk.shape, -1)
            bends = functions[..., : self.values.rank].mT @ integrator[:, self.smoothest]
            parts.append(bends.reshape(len(chunk), -1) - chunk @ integrator @ self.slopes.T)
        return np.vstack(parts)

    def prior(self, features: Array, squares: Array, setting: Setting) -> TermPrior:
        """As in mgcv's te(), the precision is the sum of a roughness penalty in each direction."""
        bent, smoothest = slice(self.values.rank), self.smoothest
        sizes = np.outer(self.values.mean_squares()[bent], self.along.mean_squares()[smoothest])
        in_value, in_t = (
            grid.ravel()
            for grid in np.meshgrid(
                self.values.relative_roughness()[bent],
                self.along.relative_roughness()[smoothest],
                indexing="ij",
            )
        )
        # With both scales at one, the term adds a variance of one to the linear predictor.
        total = np.sum(squares / sizes.ravel() / (in_value + in_t)) or 1.0
        tau, tau_t = (setting.scales.add(setting.prior.curve_scale, unit=None) for _ in range(2))
        block = Block(len(squares), {tau: in_value, tau_t: in_t}, dense=True)
        return TermPrior((sizes.ravel() * total) ** -0.5, block, {"tau": tau, "tau_t": tau_t})

    def effects(self, own: Array, others: dict[str, Array]) -> dict[str, Function]:
        values = self.values
        surface = np.zeros((len(own), values.size, self.along.size))
        surface[:, : values.rank, self.smoothest] = own.reshape(len(own), values.rank, -1)
        # The last two functions of the value are a line and the constant.
        rise = np.diff(values(np.array(values.grid.domain))[:, -2]) / values.grid.length
        surface[:, -2] = (others[self.curve_name] - own @ self.slopes) / rise
        surface[:, -1] = -np.tensordot(surface, self.means, 2)
        return {self.name: Function(surface, [values, self.along], self.seen)}
