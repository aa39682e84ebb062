"""The terms of a model of response curves, as standardised columns of its design."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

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

    A scalar has one column. A curve has one for each direction in which it varies.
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


def _curve_columns(name: str, spline: Spline, columns: Array) -> tuple[Columns, Array]:
    """Directions that are independent in the data, and under the prior at the middle order.

    Also gives the matrix that takes the curve's features to them.
    """
    log_rank = np.log(np.arange(1, spline.size + 1))
    functions = by_roughness(spline) * np.exp(-MIDDLE_ORDER * log_rank)
    values = columns @ functions
    variances, directions = np.linalg.eigh(values.T @ values / len(values))
    shares, directions = variances[::-1].clip(0) / variances.sum(), directions[:, ::-1]
    n_leading = count_to_reach(shares, _LEADING_SHARE)
    term = Columns(name, np.sqrt(shares), log_rank @ directions**2, n_leading)
    return term, functions @ directions / np.sqrt(variances.sum())


def _leading_directions(columns: Array, most: int) -> Array:
    """Orthogonal columns of mean square one, without those that are only rounding error."""
    left, sizes, _ = np.linalg.svd(columns / np.sqrt(len(columns)), full_matrices=False)
    return left[:, sizes > 1e-6][:, :most] * np.sqrt(len(columns))


class Predictors:
    """The terms, in the order curves, scalars, intercept, and an orthogonal design `Z` for them.

    The terms' columns are X @ `loadings`, and are taken as Z @ `to_terms`. That is exact unless
    predictor curves would take more than a third of the degrees of freedom. Z then keeps their
    leading directions, and the effects of the others count as residual.
    """

    def __init__(self, formula: Formula, features: Array, prior: Prior) -> None:
        _check_names([term.name for term in formula.shared] + ["intercept"])
        n_rows = len(features)
        self.centre, squares = features.mean(axis=0), mean_squares(features)
        self.X = np.column_stack([np.ones(n_rows), (features - self.centre) * (squares > 0)])
        self.terms, loadings, names, start = [], [], [], 0
        for term, place in zip(formula.shared, formula.columns, strict=True):
            if term.spline is None:
                names.append(term.name)
                continue
            check_varies(squares[place], term.name)
            own, loading = _curve_columns(term.name, term.spline, self.X[:, 1:][:, place])
            self.terms.append(own)
            loadings.append(loading)
            start = place.stop
        check_collinearity(features[:, start:], squares[start:], names, prior)
        self.terms += [Columns(name, np.ones(1), np.zeros(1)) for name in [*names, "intercept"]]
        loadings.append(np.diag(np.append(to_unit_variance(squares[start:]), 1)))
        # The intercept is X's first column, and the last term.
        self.loadings = np.roll(linalg.block_diag(*loadings), 1, axis=0)
        self.scalars = slice(start, -1)  # their place among the columns

        columns = self.X @ self.loadings
        whole = _leading_directions(columns[:, start:], n_rows)  # the scalars and the intercept
        others = columns - whole @ (whole.T @ columns) / n_rows
        self.Z = np.hstack([whole, _leading_directions(others, (n_rows - whole.shape[1]) // 3)])
        self.to_terms = self.Z.T @ columns / n_rows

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
