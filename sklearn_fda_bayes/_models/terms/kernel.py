"""A Gaussian process on whole curves."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np
from scipy import linalg
from sklearn.metrics.pairwise import euclidean_distances

from ..._common import Array, chunks
from ..._draws import Function
from ..._priors import Block, TermPrior
from ..._saving import saved
from .base import SCALAR_ESTIMATORS, Setting, Term, learnt
from .rows import Rows
from .spread import mean_squares
from .working import WorkingModel

_LEAST_RANK, _MOST_RANK = 20, 200  # several linear predictors share the most
# A direction is left out if the data's information about it is below this share of the prior's.
_LEAST_INFORMATION = 0.05
# A coordinate is weighted as if it had at least this share of the curves' variance, so that
# rounding error is not scaled up.
_LEAST_SHARE = 1e-9
_STARTS = np.array([*product((-1, 0, 1), repeat=2)])


def _matern(points: Array, others: Array) -> tuple[Array, Array]:
    """The Matérn 5/2 kernel, and the factor by which its gradient is (other − point)."""
    distance = np.sqrt(5) * euclidean_distances(points, others)
    decay = np.exp(-distance)
    near = (1 + distance) * decay
    return near + distance**2 / 3 * decay, 5 / 3 * near


def _metric(variances: Array, settings: Array) -> Array:
    """What each coordinate is multiplied by, for standard normal `settings`.

    It is divided by its s.d. to a power. At 0 the curves are compared as they are, and at 1 fine
    detail counts as much as their level does. The length scale is in units of the curves' spread.
    """
    power, length_scale = (1 + settings[0]) / 2, np.exp(0.5 + settings[1])
    weights = (variances + _LEAST_SHARE * variances.sum()) ** (-power / 2)
    return weights / np.sqrt(variances @ weights**2) / length_scale


@saved
@dataclass(frozen=True, repr=False)
class Kernel(Term):
    """f(W) beside a curve's linear term: a Gaussian process on whole curves.

    Curves that are alike get similar effects. How alike they must be, and whether their level or
    their fine detail is compared, is learnt from the outcome. f has no slope on average over the
    training curves, so β(t) is the average effect of raising a curve at t. ``summary()`` gives the
    s.d. of f as ``tau_<curve>_kernel``, which is small where the truth is linear.

    Parameters
    ----------
    curve : str, optional
        The curve's name. By default each curve gets a process of its own.

    See Also
    --------
    Additive : A non-linear effect that can be plotted.

    Examples
    --------
    >>> from sklearn_fda_bayes import BayesianSoFR
    >>> from sklearn_fda_bayes.terms import Kernel
    >>> BayesianSoFR(curves="nir_", terms=[Kernel("nir")])
    BayesianSoFR(curves='nir_', terms=[Kernel('nir')])
    """

    curve: Any = None

    suits = SCALAR_ESTIMATORS
    learns_from_outcome = True

    position: int = learnt()
    # A curve's integrals, less `centre` and times `metric`, make the point that the kernel sees.
    centre: Array = learnt()
    metric: Array = learnt()
    landmarks: Array = learnt()  # the points of some training curves
    to_directions: Array = learnt()  # from the kernel at the landmarks to its leading directions
    slopes: Array = learnt()  # each direction's mean gradient
    spread: float = learnt()  # the root of the directions' total variance, less their slopes
    usually_left_out: float = learnt()

    def learn(self, rows: Rows) -> list[Self]:
        return [
            self.fitted(name=f"{name}_kernel", position=position)
            for position, name in rows.named_curves(self.curve, self).items()
        ]

    def tune(self, rows: Rows, working: WorkingModel) -> Self:
        spline, weights = rows.splines[self.position], rows.weights[working.rows]
        integrals, sizes = rows.integrals(self.position, spline), np.sqrt(spline.mean_squares())
        centre = np.average(integrals, axis=0, weights=rows.weights)
        variances = mean_squares(integrals / sizes, rows.weights)
        coordinates = (integrals[working.rows] - centre) / sizes

        def covariance(settings: Array) -> Array:
            points = coordinates * _metric(variances, settings)
            kernel = _matern(points, points)[0]
            return kernel / (1 - kernel.mean())  # a variance of one over the rows

        settings, information = working.best_settings(covariance, _STARTS, 1.0)
        metric = _metric(variances, settings)
        landmarks = coordinates * metric
        kernel, steepness = _matern(landmarks, landmarks)
        values, vectors = (part[..., ::-1] for part in linalg.eigh(kernel))
        shares = values / len(values) / (1 - kernel.mean())
        informed = np.sum(information * shares > _LEAST_INFORMATION)
        rank = max(min(informed, _MOST_RANK // len(working.response)), _LEAST_RANK)
        # With a direction for every row, the process could not be told from noise.
        rank = min(rank, len(values) // 2, np.sum(values > 1e-10 * values[0]))
        to_directions = vectors[:, :rank] / np.sqrt(values[:rank])

        steepness *= weights / weights.sum()
        slopes = (steepness.sum(axis=1)[:, None] * landmarks - steepness @ landmarks).T
        slopes, directions = slopes @ to_directions, kernel @ to_directions
        return self.fitted(
            centre=centre,
            metric=metric / sizes,
            landmarks=landmarks,
            to_directions=to_directions,
            slopes=slopes,
            spread=np.sqrt(mean_squares(directions - landmarks @ slopes, weights).sum()) or 1.0,
            usually_left_out=np.average(1 - (directions**2).sum(axis=1), weights=weights),
        )

    def _directions(self, rows: Rows) -> Iterator[tuple[Array, Array]]:
        """Points, and the kernel's leading directions there, some rows at a time."""
        integrals = rows.integrals(self.position, rows.splines[self.position])
        for part in chunks(len(integrals), len(self.landmarks)):
            points = (integrals[part] - self.centre) * self.metric
            yield points, _matern(points, self.landmarks)[0] @ self.to_directions

    def features(self, rows: Rows) -> Array:
        parts = [directions - points @ self.slopes for points, directions in self._directions(rows)]
        return np.vstack(parts) / self.spread

    def left_out(self, rows: Rows) -> Array:
        """The fit has taken what is left out at a usual training row for noise."""
        kept = np.concatenate([(part**2).sum(axis=1) for _, part in self._directions(rows)])
        return np.maximum(1 - kept - self.usually_left_out, 0) / self.spread**2

    def prior(self, features: Array, squares: Array, setting: Setting) -> TermPrior:
        tau = setting.scales.add(setting.prior.curve_scale, unit=None)
        block = Block(len(squares), {tau: 1.0})
        return TermPrior(np.ones(len(squares)), block, {"tau": tau}, stands_apart=True)

    def effects(self, own: Array, others: dict[str, Array]) -> dict[str, Function]:
        return {}
