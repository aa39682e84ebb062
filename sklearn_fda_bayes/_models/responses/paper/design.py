"""The paper's prior for response curves, and what its Gaussian and discrete models share."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from ...._common import Array, totals
from ...._data.layout import Layout
from ...._families.base import Family
from ...._fpca.components import Components
from ...._fpca.moments import outer_rows
from ...._inference.optimise import guarded, maximise_scales, scan_scales
from ...._inference.quadratic import Quadratic
from ...._inference.whitening import Whitening, whiten
from ...._priors import Block, CoefficientPrior, Prior
from ...._splines.penalised import Spline
from ...terms.spread import mean_squares, to_unit_variance
from ..draws import Level, ResponseDraws, Variation

_LARGEST_DENSE_BLOCK = 60


def _block_scaling(spline: Spline, squares: Array) -> Array:
    """Multipliers that give the Xr block, and the Xf block, a mean squared row norm of one.

    `squares` is the mean square of each column. A block that the curves leave constant (Xf, when
    they all have the same integral) gets zero: the data say nothing about its functions.
    """
    comparable = squares / spline.mean_squares()
    scaling = np.zeros(spline.size)
    for part in (slice(spline.rank), slice(spline.rank, None)):
        if comparable[part].sum() > 1e-18 * comparable.sum():
            scaling[part] = squares[part].sum() ** -0.5
    return scaling


def _factorised_together(blocks: list[Block]) -> list[Block]:
    """Merge small penalised blocks into one, so that the sampler allows for their correlation.

    The curve at X = 0 can be all but collinear with the covariates' effects.
    """
    penalised = [block for block in blocks if block.penalty]
    width = sum(block.width for block in penalised)
    if len(penalised) < 2 or width > _LARGEST_DENSE_BLOCK:
        return blocks
    penalty: dict[int, Any] = defaultdict(lambda: np.zeros(width))
    first = 0
    for block in penalised:
        for scale, weights in block.penalty.items():
            penalty[scale][first : first + block.width] = weights
        first += block.width
    return [Block(width, dict(penalty), dense=True), *blocks[len(penalised) :]]


class ResponseDesign:
    """The design and the prior of the effects on a response curve, for y divided by `unit`.

    Each of the P columns of X has a function of t with K spline coefficients. That P × K matrix,
    flattened, is `to_functions @ theta`, where theta is what Stan samples.
    """

    def __init__(
        self,
        features: Array,
        layout: Layout,
        splines: list[Spline],
        response: Spline,
        prior: Prior,
        family: Family,
    ) -> None:
        self.response, self.prior = response, prior
        self.unit, self.shift = family.unit, family.level
        self.centre = features.mean(axis=0)
        self.X = np.column_stack([np.ones(len(features)), features - self.centre])
        self.basis = response()
        self.scales = prior.scales()
        self.tau_scales: dict[str, int] = {}
        self.blocks: list[Block] = []
        self._cells: list[Array] = []
        self._multipliers: list[Array] = []
        self._fixed: list[tuple[Array, Array]] = []
        self._surfaces: dict[str, Array] = {}  # from a curve's standardised features to the P rows
        squares, names = mean_squares(features), layout.scalar_names
        row = 1
        for curve, spline in zip(layout.curves, splines, strict=True):
            self._add_surface(curve.name, row, spline, squares[row - 1 :][: spline.size])
            row += spline.size
        scalings = to_unit_variance(squares[row - 1 :])
        for place, (name, scaling) in enumerate(zip(names, scalings, strict=True)):
            self._add_function(name, row + place, scaling)
        self._add_function("intercept", 0, 1.0)
        cells, multipliers = map(np.concatenate, zip(*self._fixed, strict=True))
        self._add_block(Block(len(cells)), cells, multipliers)
        cells = np.concatenate(self._cells)
        self.to_functions = np.zeros((len(cells), len(cells)))
        self.to_functions[cells, np.arange(len(cells))] = np.concatenate(self._multipliers)
        if not splines:  # the paper smooths the curve at X = 0, and not the mean curve
            by_row = self.to_functions.reshape(self.X.shape[1], -1)
            by_row[0] += self.centre @ by_row[1:]
            self.blocks = _factorised_together(self.blocks)

    def _add_block(self, block: Block, cells: Array, multipliers: Array) -> None:
        self.blocks.append(block)
        self._cells.append(cells)
        self._multipliers.append(multipliers)

    def _add_function(self, name: str, row: int, scaling: float) -> None:
        spline, prior = self.response, self.prior
        multipliers = scaling * _block_scaling(spline, (self.basis**2).mean(axis=0))
        width = spline.rank
        cells = row * spline.size + np.arange(spline.size)
        self._fixed.append(
            (cells[width:], np.full(spline.size - width, scaling * prior.intercept_scale))
        )
        if width:
            ratio = multipliers[0] / spline.mgcv_scale()
            scale = self.tau_scales[name] = self.scales.add(
                prior.curve_scale, unit=self.unit * ratio
            )
            self._add_block(Block(width, {scale: 1.0}), cells[:width], multipliers[:width])

    def _add_surface(self, name: str, row: int, spline: Spline, squares: Array) -> None:
        """The precision is ∫∫β_ss² / τ_s² + ∫∫β_tt² / τ_t², plus 1 / τ_plane² on planes."""
        rows = np.eye(self.X.shape[1])[:, row : row + spline.size]
        self._surfaces[name] = rows * _block_scaling(spline, squares)
        s_unit, t_unit = spline.mean_squares() ** -0.5, self.response.mean_squares() ** -0.5
        s_rough, t_rough = spline.relative_roughness(), self.response.relative_roughness()
        s_unit = s_unit / np.sqrt((squares * s_unit**2 / np.maximum(s_rough, 1)).sum())
        for direction in ("s", "t", "plane"):
            self.tau_scales[f"{name} {direction}"] = self.scales.add(self.prior.curve_scale)
        along_s, along_t, plane = range(len(self.scales) - 3, len(self.scales))
        # The smoothest come last: the data fix them, so they can be integrated out at any scale.
        for column in np.argsort(-t_rough, kind="stable"):
            flat = (s_rough + t_rough[column] == 0).astype(float)
            block = Block(
                spline.size, {along_s: s_rough, along_t: t_rough[column], plane: flat}, dense=True
            )
            cells = (row + np.arange(spline.size)) * self.response.size + column
            self._add_block(block, cells, s_unit * t_unit[column])

    def add_aligned_effects(self, components: Components) -> None:
        """Let each surface also move the response along each residual component, on its own scale.

        The data say least in those directions. With smoothness alone, what they say elsewhere
        would shrink an effect that lies there, and its bands would be too narrow.
        """
        shares = components.eigenvalues / components.eigenvalues.sum()
        loadings = components.coefficients * np.sqrt(shares * self.response.grid.weights.sum())
        for name, rows in self._surfaces.items():
            for number, loading in enumerate(loadings.T, start=1):
                scale = self.scales.add(self.prior.curve_scale, unit=None)
                self.tau_scales[f"{name} component {number}"] = scale
                self.blocks.insert(0, Block(rows.shape[1], {scale: 1.0}))
                self.to_functions = np.hstack([np.kron(rows, loading[:, None]), self.to_functions])

    def functions(self, theta: Array) -> Array:
        return (theta @ self.to_functions.T).reshape(*theta.shape[:-1], self.X.shape[1], -1)

    def gradient(self, by_curve: Array) -> Array:
        """Sum each curve's gradient in its own spline coefficients into one in theta."""
        return (self.X.T @ by_curve).ravel() @ self.to_functions

    def curvature(self, by_curve: Array, which: Array | None = None) -> Array:
        """Sum K × K curvatures into one in theta. `which` says which of them each curve has."""
        n_rows, size = self.X.shape[1], self.response.size
        products = outer_rows(self.X)
        if which is not None:
            products = totals(products, which)
        total = (products.T @ by_curve.reshape(-1, size**2)).reshape(n_rows, n_rows, size, size)
        return (
            self.to_functions.T
            @ total.transpose(0, 2, 1, 3).reshape(n_rows * size, -1)
            @ self.to_functions
        )

    def pilot_precision(self) -> Array:
        """The prior precision with every smoothing scale at one."""
        return CoefficientPrior(self.blocks, len(self.scales)).precision(np.zeros(len(self.scales)))

    def add_components(self, components: Components, width: float) -> tuple[Array, Array]:
        """Give each component a scale. Returns loadings of mean square one, and log s.d.s."""
        length = self.response.grid.weights.sum()
        for _ in components.eigenvalues:
            self.scales.add(width, unit=self.unit * np.sqrt(length))
        return components.coefficients * np.sqrt(length), np.log(
            components.eigenvalues / length
        ) / 2

    def whitened(
        self, expand: Callable[[Array], Quadratic], log_scale: Array, spread: Array
    ) -> tuple[Whitening, dict[str, Any]]:
        """Find the smoothing scales, given the others, and whiten the coefficients there."""
        prior = CoefficientPrior(self.blocks, len(self.scales))
        n_smoothing = len(self.tau_scales)
        centre = np.append(np.zeros(n_smoothing), log_scale)
        smoothing = np.arange(len(centre)) < n_smoothing
        quadratic = expand(prior.precision(centre))

        def evaluate(points: Array) -> Array:
            precision = prior.precision(points)
            normaliser = prior.log_normaliser(precision) + self.scales.log_density(points)
            return quadratic.given(precision).log_integral() + normaliser

        evidence = guarded(evaluate, quadratic.n_head**2)
        centre, found = maximise_scales(
            evidence, scan_scales(evidence, centre, smoothing), smoothing
        )
        whitening = whiten(expand(prior.precision(centre)), prior, centre)
        scales = self.scales.stan_data(centre, np.diag(np.append(found[:n_smoothing], spread)))
        shape = {"P": self.X.shape[1], "K": self.response.size}
        return whitening, scales | whitening.data | shape

    def level(self, components: Components, log_sd: Array) -> Level:
        """The components of one level, subject or visit, with eigenvalues in the user's units."""
        eigenvalues = self.unit**2 * np.exp(2 * log_sd) * self.response.grid.weights.sum()
        return Level(
            Components(self.response, components.coefficients, eigenvalues.mean(axis=0)),
            eigenvalues,
        )

    def draws(self, theta: Array, log_scale: Array, variation: Variation) -> ResponseDraws:
        coefficients = self.unit * self.functions(theta)
        coefficients[:, 0, -1] += self.shift  # the last function is the constant
        taus = {
            name: self.unit * np.exp(log_scale[:, scale]) for name, scale in self.tau_scales.items()
        }
        return ResponseDraws(self.centre, coefficients, {"tau": taus} if taus else {}, [variation])
