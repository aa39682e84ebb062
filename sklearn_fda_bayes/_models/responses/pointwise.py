"""The design of the terms that act point by point, as `Concurrent` and `Historical` do."""

from collections.abc import Sequence

import numpy as np

from ..._common import Array, check_size, chunks
from ..terms.pointwise import PointwiseTerm
from .predictors import MIDDLE_ORDER


class PointwiseDesign:
    """With the coefficients a, the terms add M[i] @ a to curve i's coefficients in `basis`.

    Only that part of them informs a. Beyond the basis the residuals are taken to be white, which
    is too far from true of real curves to weigh evidence by.

    A term's own coefficients are its part of a times its entry in `scalings`. That gives a typical
    smooth a of size one an effect whose mean square is one.
    """

    def __init__(
        self, terms: Sequence[PointwiseTerm], curves: Sequence[Array], basis: Array, weights: Array
    ) -> None:
        self.terms, self.curves, self.basis = terms, curves, basis
        ends = np.cumsum([len(term.roughness) for term in terms])
        self.columns = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        shape = len(weights), basis.shape[1], ends[-1]
        check_size(int(np.prod(shape)), "The design of these terms", "Lower k or response_k.")
        self.M, self.scalings = np.empty(shape), []
        for term, values, columns in zip(terms, curves, self.columns, strict=True):
            for rows in chunks(len(values), len(basis) * len(term.roughness)):
                self.M[rows, :, columns] = basis.T @ term.design(values[rows]) / len(basis)
            own = self.M[..., columns]
            squares = np.einsum("n,nkj,nkj->j", weights / weights.sum(), own, own)
            self.scalings.append((squares @ term.roughness ** (-2 * MIDDLE_ORDER)) ** -0.5)
            own *= self.scalings[-1]
        # A smooth prior precision, for as long as the covariances are learnt. Without one, a would
        # be enormous wherever the predictor barely varies.
        self.ridge = np.concatenate([term.roughness for term in terms]) ** (2 * MIDDLE_ORDER) / 100

    def split(self, a: Array) -> list[Array]:
        """Each term's own coefficients."""
        return [s * a[..., columns] for s, columns in zip(self.scalings, self.columns, strict=True)]

    def beyond_basis(self, a: Array) -> Array:
        """What the terms add at each point of each curve, less the part that M holds."""
        total = -(self.M @ a) @ self.basis.T
        for term, values, own in zip(self.terms, self.curves, self.split(a), strict=True):
            total += term.contribution(values, own[None])[0]
        return total
