"""The terms of a model of response curves, as standardised columns of its design."""

from dataclasses import dataclass

import numpy as np

from ..._common import Array, count_to_reach
from ..._priors import Prior
from ..._splines.penalised import Spline
from ..terms.formula import Formula
from ..terms.spread import check_collinearity, check_varies, mean_squares, to_unit_variance
from .coordinates import by_roughness

# The middle of the range of the orders of smoothness: the j-th function's prior s.d. is j^(−ν).
MIDDLE_ORDER = 1.25
# A predictor curve's leading directions hold this share of its effect's prior variance. They get
# the same protection from smoothing as scalars do.
_LEADING_SHARE = 0.98


@dataclass
class Columns:
    """A term's columns of the design, each of which gets a function of t.

    A scalar has one column. A curve or a smooth has one for each direction in which it varies.
    """

    name: str
    sizes: Array  # the columns' root mean squares
    log_roughness: Array  # of each column's function of s
    n_leading: int = 1


def _check_names(names: list[str]) -> None:
    if clash := {name for name in names if names.count(name) > 1}:
        raise ValueError(
            f"A covariate cannot be named {clash.pop()!r} in this model. Rename or drop it."
        )


def _spline_columns(
    name: str, spline: Spline, columns: Array, root: Array
) -> tuple[Columns, Array]:
    """Directions that are independent in the data, and under the prior at the middle order.

    Also gives the matrix that takes the term's features to them. Those may leave out the spline's
    last function, the constant.
    """
    width = columns.shape[1]
    log_rank = np.log(np.arange(1, width + 1))
    functions = by_roughness(spline)[:width, -width:] * np.exp(-MIDDLE_ORDER * log_rank)
    values = root * columns @ functions
    variances, directions = np.linalg.eigh(values.T @ values)
    shares, directions = variances[::-1].clip(0) / variances.sum(), directions[:, ::-1]
    n_leading = count_to_reach(shares, _LEADING_SHARE)
    term = Columns(name, np.sqrt(shares), log_rank @ directions**2, n_leading)
    return term, functions @ directions / np.sqrt(variances.sum())


def _leading_directions(columns: Array, root: Array, most: int | None = None) -> Array:
    """Orthogonal columns of mean square one, without those that are only rounding error."""
    left, sizes, _ = np.linalg.svd(root * columns, full_matrices=False)
    return left[:, sizes > 1e-6][:, :most] / root


class Predictors:
    """The shared terms, and an orthogonal design `Z` for them.

    Whatever their order in the formula, those with a spline come first here, then the scalars, and
    last the intercept. The terms' columns are X @ `loadings`, and are taken as Z @ `to_terms`. That
    is exact unless the splines would take more than a third of the degrees of freedom. Z then keeps
    their leading directions, and the effects of the others count as residual.
    """

    def __init__(
        self, formula: Formula, features: Array, prior: Prior, weights: Array | None = None
    ) -> None:
        _check_names([term.name for term in [*formula.shared, *formula.pointwise]] + ["intercept"])
        weights = np.ones(len(features)) if weights is None else weights
        root = np.sqrt(weights / weights.sum())[:, None]  # makes sums of squares weighted means
        self.centre = np.average(features, axis=0, weights=weights)
        squares = mean_squares(features, weights)
        self.X = np.column_stack([np.ones(len(root)), (features - self.centre) * (squares > 0)])
        intercept, picks = np.split(np.eye(self.X.shape[1]), [1], axis=1)
        self.terms, loadings, names, slopes = [], [], [], []
        for term, place in zip(formula.shared, formula.columns, strict=True):
            if term.spline is None:
                names.append(term.name)
                slopes.append(place.start)
                continue
            check_varies(squares[place], term.name)
            own, loading = _spline_columns(term.name, term.spline, self.X[:, 1:][:, place], root)
            self.terms.append(own)
            loadings.append(picks[:, place] @ loading)
        check_collinearity(features[:, slopes], squares[slopes], names, prior)
        self.terms += [Columns(name, np.ones(1), np.zeros(1)) for name in [*names, "intercept"]]
        loadings.append(picks[:, slopes] * to_unit_variance(squares[slopes]))
        self.loadings = np.hstack([*loadings, intercept])
        self.scalars = slice(-1 - len(slopes), -1)  # their place among the columns

        columns = self.X @ self.loadings
        whole = _leading_directions(columns[:, self.scalars.start :], root)  # with the intercept
        others = columns - whole @ ((root**2 * whole).T @ columns)
        room = max(int(weights.sum()) - whole.shape[1], 0) // 3
        self.Z = np.hstack([whole, _leading_directions(others, root, room)])
        self.to_terms = (root**2 * self.Z).T @ columns

    def decorrelate_scalars(self, information: Array) -> None:
        """Replace the scalars' columns by the closest mix whose estimates are uncorrelated.

        `information` is about the effects of Z. With the prior on that mix (Löwdin's), smoothing
        one covariate's effect cannot push it into another's.
        """
        columns, mean = self.to_terms[:, self.scalars], information @ self.to_terms[:, -1]
        about_mean = information - np.outer(mean, mean) / (mean @ self.to_terms[:, -1])
        gram = columns.T @ about_mean @ columns
        scaling = to_unit_variance(gram.diagonal())
        values, vectors = np.linalg.eigh(gram * np.outer(scaling, scaling))
        mix = scaling[:, None] * vectors / np.sqrt(np.where(values > 1e-10, values, 1)) @ vectors.T
        mix *= to_unit_variance(((columns @ mix) ** 2).sum(axis=0))
        self.to_terms[:, self.scalars] = columns @ mix
        self.loadings[:, self.scalars] = self.loadings[:, self.scalars] @ mix
