"""Integrating out a curve's minor scores, whose variances are fixed multiples of the noise's.

The first few components are "leading", and the others "minor". The integral is taken once, before
sampling. It leaves a small problem in the leading scores, whose variances are sampled.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._common import Array
from .scores import Projections


@dataclass
class MinorScores:
    """Given the leading scores ξ, a row's minor scores are normal.

    Their mean is means[row] − shift[pattern] @ ξ, and their covariance is the noise variance times
    root[pattern]' @ root[pattern].
    """

    means: Array
    shift: Array
    root: Array


def split_scores(projections: Projections, ridge: Array) -> tuple[Projections, MinorScores]:
    """The statistics of the leading scores alone, and the conditional of the minor ones.

    `ridge` is the noise variance over the eigenvalue, for each of the minor scores. They come last.
    """
    n_leading, pattern = projections.values.shape[1] - len(ridge), projections.pattern
    leading, minor, grams = slice(n_leading), slice(n_leading, None), projections.grams
    root = np.linalg.inv(np.linalg.cholesky(grams[:, minor, minor] + np.diag(ridge)))
    overlap = root @ grams[:, minor, leading]
    seen = np.einsum("njk,nk->nj", root[pattern], projections.values[:, minor])
    reduced = replace(
        projections,
        values=projections.values[:, leading] - np.einsum("nj,njk->nk", seen, overlap[pattern]),
        grams=grams[:, leading, leading] - overlap.mT @ overlap,
        sum_squares=projections.sum_squares - (seen**2).sum(axis=1),
    )
    means = np.einsum("nj,njk->nk", seen, root[pattern])
    return reduced, MinorScores(means, root.mT @ overlap, root)
