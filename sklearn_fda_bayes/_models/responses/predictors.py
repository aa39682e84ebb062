"""The terms of a model of response curves, as standardised columns of its design."""

from dataclasses import dataclass

import numpy as np

from ..._common import Array
from ..._data.layout import Layout
from ..._priors import Prior
from ..._splines.smooth import Smooth
from ..design import block_scaling, check_collinearity, mean_squares, scalar_scaling
from .coordinates import by_roughness

# The middle of the range of the orders of smoothness: the j-th function's prior s.d. is j^(−ν).
MIDDLE_ORDER = 1.25
# A predictor curve's leading directions hold this share of its effect's prior variance. They get
# the same protection from smoothing as scalars do.
_LEADING_SHARE = 0.98


@dataclass
class Term:
    """The term's columns are [1, features − centre] @ `loadings`, and each gets a function of t.

    A scalar has one column. A curve has one for each direction in which it varies.
    """

    name: str
    loadings: Array
    sizes: Array  # the columns' root mean squares
    log_roughness: Array  # of each column's function of s
    n_leading: int = 1


def _check_names(layout: Layout) -> None:
    if clash := {"intercept", *layout.curve_names}.intersection(layout.scalar_names):
        raise ValueError(
            f"A covariate cannot be named {clash.pop()!r} in this model. Rename or drop it."
        )


def _curve_term(name: str, smooth: Smooth, columns: Array, places: Array) -> Term:
    """Directions that are independent in the data, and under the prior at the middle order."""
    log_rank = np.log(np.arange(1, smooth.size + 1))
    functions = by_roughness(smooth) * np.exp(-MIDDLE_ORDER * log_rank)
    values = columns @ functions
    variances, directions = np.linalg.eigh(values.T @ values / len(values))
    shares, directions = variances[::-1].clip(0) / variances.sum(), directions[:, ::-1]
    return Term(
        name,
        places @ functions @ directions / np.sqrt(variances.sum()),
        np.sqrt(shares),
        log_rank @ directions**2,
        1 + int(np.searchsorted(np.cumsum(shares), _LEADING_SHARE)),
    )


def _decorrelating(columns: Array) -> Array:
    """The mix of standardised columns that is uncorrelated, and closest to them (Löwdin's).

    With the prior on the effects of these, smoothing one covariate's effect cannot push it into
    that of another, and complete curves leave the effects independent.
    """
    values, vectors = np.linalg.eigh(columns.T @ columns / len(columns))
    return vectors / np.sqrt(np.where(values > 1e-10, values, 1)) @ vectors.T


def _leading_directions(columns: Array, most: int) -> Array:
    """Orthogonal columns of mean square one, without those that are only rounding error."""
    left, sizes, _ = np.linalg.svd(columns / np.sqrt(len(columns)), full_matrices=False)
    return left[:, sizes > 1e-6][:, :most] * np.sqrt(len(columns))


class Predictors:
    """The terms, in the order curves, scalars, intercept, and an orthogonal design `Z` for them.

    The terms' columns are taken as Z @ `to_terms`. That is exact unless they would leave too few
    degrees of freedom for the residual covariance. Z then keeps their leading directions, and the
    effects of the others count as residual.
    """

    def __init__(
        self, features: Array, layout: Layout, smooths: list[Smooth], prior: Prior
    ) -> None:
        _check_names(layout)
        n_rows, names = len(features), layout.scalar_names
        self.centre, squares = features.mean(axis=0), mean_squares(features, np.ones(n_rows))
        self.X = np.column_stack([np.ones(n_rows), (features - self.centre) * (squares > 0)])
        places, start = np.eye(self.X.shape[1]), 0
        self.terms = []
        for name, smooth in zip(layout.curve_names, smooths, strict=True):
            block_scaling(smooth, squares[start:][: smooth.size], name)  # refuses a constant curve
            own = places[:, 1 + start :][:, : smooth.size]
            self.terms.append(_curve_term(name, smooth, self.X @ own, own))
            start += smooth.size
        check_collinearity(features[:, start:], squares[start:], names, prior)
        scalars = places[:, 1 + start :] * scalar_scaling(squares[start:])
        if "group" not in layout.roles:  # with groups, effects within and between must stay apart
            scalars = scalars @ _decorrelating(self.X @ scalars)
        for name, column in zip([*names, "intercept"], [*scalars.T, places[0]], strict=True):
            self.terms.append(Term(name, column[:, None], np.ones(1), np.zeros(1)))
        self.loadings = np.hstack([term.loadings for term in self.terms])

        columns = self.X @ self.loadings
        whole = _leading_directions(columns[:, start:], n_rows)  # the scalars and the intercept
        if whole.shape[1] > n_rows - 2:
            whole = columns[:, -1:]
        others = columns - whole @ (whole.T @ columns) / n_rows
        self.Z = np.hstack([whole, _leading_directions(others, (n_rows - whole.shape[1]) // 2)])
        self.to_terms = self.Z.T @ columns / n_rows
