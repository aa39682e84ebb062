"""Terms whose features change along a response curve: concurrent and historical effects."""

import numbers
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.interpolate import make_interp_spline

from ..._common import MAX_COEFFICIENTS, Array, chunks, listing
from ..._draws import Function
from ..._saving import saved
from ..._splines.penalised import Spline
from ..responses.coordinates import by_roughness, orthonormal_on_grid
from .base import Term, learnt
from .rows import Rows
from .spread import check_varies, mean_squares

_SAME_TIME = 1e-9  # of the domain's length


class PointwiseTerm(Term):
    """A predictor curve whose effect at t is Σ integrals(t)[c] · f_c(t), for smooth functions f_c.

    Its `features` are the curve's values less their training means. Its j-th coefficient adds
    `functions[c, :, j]` to the spline coefficients of each f_c, and those are smoothest first.
    """

    suits = ("BayesianFoFR",)
    is_pointwise = True

    curve: str
    spline: Spline
    position: int
    means: Array
    # Set by `along`:
    response: Spline
    functions: Array
    roughness: Array  # of each coefficient's function, on the scale of a rank: one for a constant

    def covariates(self) -> list[Any]:
        return [self.curve]

    def replaced_curves(self) -> list[str]:
        return [self.curve]

    def learn(self, rows: Rows) -> list[Self]:
        names = rows.layout.curve_names
        if self.curve not in names:
            raise ValueError(f"{self!r} needs a curve's name, and those are {listing(names)}.")
        position = names.index(self.curve)
        values = np.concatenate([*rows.curve(position)])
        check_varies(mean_squares(values, rows.weights), self.curve)
        means = np.average(values, axis=0, weights=rows.weights)
        spline = rows.splines[position]
        return [self.fitted(name=self.curve, position=position, spline=spline, means=means)]

    def features(self, rows: Rows) -> Array:
        return np.concatenate([*rows.curve(self.position)]) - self.means

    @abstractmethod
    def along(self, response: Spline) -> Self:
        """The term with its functions, once the response's basis has been chosen."""

    @abstractmethod
    def integrals(self, values: Array, points: Array) -> Array:
        """Shaped (points, rows, c), for rows with these features."""

    @abstractmethod
    def function(self, own: Array) -> Function:
        """Its coefficient function, from the draws of its coefficients."""

    def design(self, values: Array, points: Array | None = None) -> Array:
        """What each coefficient adds to each row at each point: (rows, points, coefficients)."""
        points = self.response.grid.points if points is None else points
        functions = (self.response(points) @ self.functions).swapaxes(0, 1)
        return (self.integrals(values, points) @ functions).swapaxes(0, 1)

    def contribution(self, values: Array, own: Array, points: Array | None = None) -> Array:
        """What each draw of its coefficients adds: (draws, rows, points)."""
        parts = chunks(len(values), len(self.response.grid.points) * own.shape[1])
        return np.hstack([np.inner(own, self.design(values[rows], points)) for rows in parts])


@saved
@dataclass(frozen=True, repr=False)
class Concurrent(PointwiseTerm):
    """W(t) β(t) in place of a curve's surface: the response depends on the predictor's present.

    It is for `BayesianFoFR`, with the predictor on the response's grid. W is centred, so the
    intercept is the response to the mean predictor curve. ``coef_function(curve)`` gives β(t).

    Parameters
    ----------
    curve : str
        The name of a predictor curve.

    Examples
    --------
    >>> from sklearn_fda_bayes import BayesianFoFR
    >>> from sklearn_fda_bayes.terms import Concurrent
    >>> BayesianFoFR(curves="speed_", terms=[Concurrent("speed")])
    BayesianFoFR(curves='speed_', terms=[Concurrent('speed')])
    """

    curve: str

    def along(self, response: Spline) -> Self:
        s, t = self.spline.grid.points, response.grid.points
        if len(s) != len(t) or np.abs(s - t).max() > _SAME_TIME * response.grid.length:
            raise ValueError(
                f"{self!r} needs {self.curve!r} on the grid of y, but it has {len(s)} points from "
                f"{s[0]:g} to {s[-1]:g} ({listing(s, 3)}), and y has {len(t)} from {t[0]:g} to "
                f"{t[-1]:g} ({listing(t, 3)}). Interpolate it to the points of y, and pass those "
                "as both grid= and response_grid=."
            )
        return self.fitted(
            response=response,
            functions=orthonormal_on_grid(response)[None],
            roughness=np.arange(1.0, response.size + 1),
        )

    def integrals(self, values: Array, points: Array) -> Array:
        """The predictor itself, joined by straight lines between its points."""
        s = self.spline.grid.points
        order = np.argsort(s)
        line = make_interp_spline(s[order], values.T[order], k=min(1, len(s) - 1))
        if self.response.grid.cyclic:
            start = self.response.grid.domain[0]
            outside = (points < start) | (points > self.response.grid.domain[1])
            points = np.where(outside, start + (points - start) % self.response.grid.length, points)
        return line(points.clip(s.min(), s.max()))[..., None]

    def function(self, own: Array) -> Function:
        return Function(own @ self.functions[0].T, [self.response])


@saved
@dataclass(frozen=True, repr=False)
class Historical(PointwiseTerm):
    """∫ W(s) β(s, t) ds over s ≤ t: the response depends on the predictor's past alone.

    It is for `BayesianFoFR`, whose ``grid`` and ``response_grid`` must then be on one clock. W is
    centred, so the intercept is the response to the mean predictor curve. ``coef_function(curve)``
    gives β(s, t), which is zero outside the window. The integral uses the trapezoid rule.

    Parameters
    ----------
    curve : str
        The name of a predictor curve.
    lag : float, optional
        How far back the window reaches, in the grid's units. By default, to the curve's start.

    Examples
    --------
    >>> from sklearn_fda_bayes import BayesianFoFR
    >>> from sklearn_fda_bayes.terms import Historical
    >>> BayesianFoFR(curves="speed_", terms=[Historical("speed", lag=0.2)])
    BayesianFoFR(curves='speed_', terms=[Historical('speed', lag=0.2)])
    """

    curve: str
    lag: float | None = None

    reach: float = learnt()  # the lag, or infinity

    def learn(self, rows: Rows) -> list[Self]:
        lag = np.inf if self.lag is None else self.lag
        if isinstance(lag, bool) or not isinstance(lag, numbers.Real) or not float(lag) > 0:
            raise ValueError(f"The lag of {self!r} must be a positive number, or None.")
        return [term.fitted(reach=float(lag)) for term in super().learn(rows)]

    def is_within(self, s: Array, t: Array) -> Array:
        """Whether each s is in the window of each t."""
        age, slack = t - s[:, None], _SAME_TIME * self.spline.grid.length
        return (age >= -slack) & (age <= self.reach + slack)

    def _weights(self, points: Array) -> Array:
        """The quadrature of each point's window, on the predictor's points within it alone."""
        s, (start, end) = self.spline.grid.points, self.spline.grid.domain
        order, weights = np.argsort(s), np.zeros((len(points), len(s)))
        for row, t, is_within in zip(
            weights, points, self.is_within(s[order], points).T, strict=True
        ):
            if (used := order[is_within]).size:
                middles = (s[used[1:]] + s[used[:-1]]) / 2
                row[used] = np.diff([max(start, t - self.reach), *middles, min(t, end)])
        return weights

    def along(self, response: Spline) -> Self:
        """Its functions are the principal components, within the windows, of a smooth surface."""
        s, t = self.spline.grid.points, response.grid.points
        is_within = self.is_within(s, t)
        if is_within.sum(axis=0).max() < 2:
            raise ValueError(
                f"No window of {self!r} holds two points of {self.curve!r}, whose grid runs from "
                f"{s.min():g} to {s.max():g} while that of y runs from {t.min():g} to {t.max():g}. "
                "Give grid=, response_grid= and the lag in the same units, or use Concurrent."
            )
        in_s, in_t = by_roughness(self.spline), by_roughness(response)[:, : self.spline.size]
        ranks = np.indices((in_s.shape[1], in_t.shape[1])).reshape(2, -1)
        sd = 1 / (1 + (ranks**2).sum(axis=0))
        if len(sd) > MAX_COEFFICIENTS:
            raise ValueError(
                f"The surface of {self!r} would be built from {len(sd):,} functions; the limit is "
                f"{MAX_COEFFICIENTS:,}. Lower k."
            )
        along_s, along_t = self.spline() @ in_s, response() @ in_t
        gram = np.einsum(
            "st,sa,sc,tb,td->abcd",
            *(is_within / is_within.sum(), along_s, along_s, along_t, along_t),
            optimize=["einsum_path", (1, 2), (1, 2), (0, 1), (0, 1)],
        ).reshape(len(sd), len(sd))
        variances, vectors = (v[..., ::-1] for v in np.linalg.eigh(gram * np.outer(sd, sd)))
        # About as many as give the windows the detail that the predictor's own basis has.
        count = in_t.shape[1] + int(is_within.mean() * len(sd) / 2)
        count = min(count, int((variances > 1e-10 * variances[0]).sum()))
        surfaces = sd[:, None] * vectors[:, :count] / np.sqrt(variances[:count])
        functions = in_t @ np.tensordot(in_s, surfaces.reshape(in_s.shape[1], -1, count), 1)
        roughness = (variances[0] / variances[:count]) ** 0.25
        return self.fitted(response=response, functions=functions, roughness=roughness)

    def integrals(self, values: Array, points: Array) -> Array:
        return np.tensordot(self._weights(points), values.T[..., None] * self.spline()[:, None], 1)

    def function(self, own: Array) -> Function:
        return Function(
            np.inner(own, self.functions), [self.spline, self.response], support=self.is_within
        )
