"""The default prior of the effects on a response curve.

The data say least about an effect along the directions in which curves vary most. A smoothing
parameter learnt from the other directions would shrink those too, and the bands would miss. So
they get a fixed, wide prior, and only the rest is smoothed.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg, special

from ..._common import Array, count_to_reach
from .predictors import MIDDLE_ORDER, Columns
from .shrinkage import with_least_eigenvalue

_LEADING_SHARE = 0.7  # of the residual variance
_ORDER_RANGE = 2.5  # so ν runs from 0 to 2.5
_TYPICAL_RANK = 3  # τ is the prior s.d. of the third smoothest function
_VAGUE_SPREAD = 1.5  # roughly the s.d. of a hyperparameter of which the data say nothing


@dataclass
class Directions:
    """Functions of t along which a term's estimates are independent.

    The first `n_components` follow the leading residual components, and the next complete the
    constant and the line. Those `n_wide` have a mean square of one. The others are also independent
    under the smooth prior at the middle order, where they have unit variance.
    """

    functions: Array
    n_components: int
    n_wide: int
    log_roughness: Array
    sampling_variance: Array  # with complete curves


def leading_components(covariance: Array, least: int) -> Array:
    """The directions in which an estimate varies most, and at least `least` of them."""
    variances, components = (part[..., ::-1] for part in linalg.eigh(covariance))
    enough = count_to_reach(variances, _LEADING_SHARE)
    # Where curves are mostly white noise, a component must also stand out from it.
    distinct = (variances > 2 * np.median(variances)).sum()
    return components[:, : max(int(min(enough, distinct)), least, 1)]


def find_directions(
    covariance: Array, complete: Array, components: Array, n_smooth: int, roughness: Array
) -> Directions:
    """`covariance` is that of the term's estimate, and `complete` what it would be without gaps.

    The `components` get the wide prior, and so do the first `n_smooth` coordinates: the constant
    and the line. Each coordinate has its `roughness`.
    """
    size, n_components = components.shape
    covariance = with_least_eigenvalue(covariance, 1e-14 * np.trace(covariance))
    orthogonal, _ = linalg.qr(np.hstack([components, np.eye(size, n_smooth)]))
    n_wide = min(n_components + n_smooth, size)
    # The rows of `blind` are orthogonal to the wide functions.
    wide, blind = orthogonal[:, :n_wide], orthogonal[:, n_wide:].T

    # `measures` @ f will give a function's coefficients along the new directions.
    log_rank = np.log(roughness / _TYPICAL_RANK)
    smooth_sd = np.exp(-MIDDLE_ORDER * log_rank)
    rough = linalg.eigh(blind @ covariance @ blind.T, (blind * smooth_sd**2) @ blind.T)[1].T @ blind
    root = linalg.cholesky(covariance, lower=True)
    whitened, triangle = linalg.qr(linalg.solve_triangular(root, wide, lower=True), mode="economic")
    leading = linalg.solve_triangular(root, whitened / triangle.diagonal(), lower=True, trans="T").T
    measures = np.vstack([leading, rough])
    return Directions(
        np.linalg.inv(measures),
        n_components,
        n_wide,
        np.append(np.zeros(n_wide), (rough * smooth_sd) ** 2 @ log_rank),
        ((measures @ complete) * measures).sum(axis=1),
    )


@dataclass
class EffectPrior:
    """Independent normal priors, as stan_models/curve_effects.stan states them.

    `hyper` means the log scales, and then the orders on the logit scale.
    """

    scale_width: float
    scales: list[tuple[str, str]] = field(default_factory=list)  # their variable and their term
    orders: list[str] = field(default_factory=list)
    columns: dict[str, Array] = field(default_factory=dict)  # a value for each coefficient

    def __len__(self) -> int:
        return len(self.scales) + len(self.orders)

    def _scale(self, term: str, variable: str = "tau") -> int:
        self.scales.append((variable, term))
        return len(self.scales) - 1

    def _order(self, term: str) -> int:
        self.orders.append(term)
        return len(self.orders) - 1

    def add(self, term: Columns, directions: Directions, wide_sd: float, n_curves: float) -> None:
        """Append the term's coefficients, column by column."""
        is_wide = np.arange(len(directions.functions)) < directions.n_wide
        sampling, name = directions.sampling_variance, term.name
        # No prior variance is below the estimate's own, so smoothing at most halves an estimate.
        # A smooth prior cannot rule out a narrow feature, and without this its band would claim to.
        # Where a predictor barely varies, the estimate's variance is enormous, so the floor stops
        # at `wide_sd` residual standard deviations.
        fixed = np.outer(np.maximum(term.sizes**2, 1 / (n_curves * wide_sd**2)) ** -1, sampling)
        fixed[: term.n_leading] = np.outer(
            term.sizes[: term.n_leading] ** -2,
            np.where(is_wide, wide_sd**2, sampling),
        )
        log_s, log_t = term.log_roughness[:, None], directions.log_roughness
        # The joint roughness is √(t² + (s² − 1) / 9). The directions come scaled for a product
        # of priors in s and in t, and `smooth_weight` converts that to a prior in this roughness.
        log_both = np.log(np.exp(2 * log_t) + np.expm1(2 * log_s) / _TYPICAL_RANK**2) / 2
        if is_surface := len(term.sizes) > 1:
            residual_scale = np.full(len(is_wide), self._scale(f"{name} s"))
            smooth_scale = self._scale(f"{name} t")
            residual_scale[is_wide] = self._scale(f"{name} plane")
            for j in range(directions.n_components):
                residual_scale[j] = self._scale(f"{name} component {j + 1}")
        else:
            smooth_scale = self._scale(name)
            residual_scale = np.array(self._scale(name, "residual_tau"))
        added = {
            "fixed": fixed,
            "smooth_weight": ~is_wide * np.exp(2 * MIDDLE_ORDER * (log_s + log_t - log_both)),
            "residual_weight": np.where(is_wide, is_surface, sampling),
            "log_s": log_s - term.sizes**2 @ log_s,
            "log_t": log_both,
            "smooth_scale": smooth_scale,
            "residual_scale": residual_scale,
            # With an order each, the two parts could swap roles, and chains would not mix.
            "order": self._order(name),
        }
        for key, values in added.items():
            earlier = [self.columns[key]] if key in self.columns else []
            self.columns[key] = np.concatenate(
                [*earlier, np.broadcast_to(values, fixed.shape).flat]
            )

    def split(self, hyper: Array) -> tuple[Array, Array]:
        """The scales and the orders."""
        log_scales, logits = np.split(hyper, [len(self.scales)], axis=-1)
        return np.exp(log_scales), MIDDLE_ORDER + _ORDER_RANGE * (special.expit(logits) - 0.5)

    def variance(self, hyper: Array) -> Array:
        scales, orders = self.split(hyper)
        power, c = -2 * (orders - MIDDLE_ORDER), self.columns
        along_t = np.exp(power[..., c["order"]] * c["log_t"])
        smooth = scales[..., c["smooth_scale"]] ** 2 * c["smooth_weight"] * along_t
        residual = scales[..., c["residual_scale"]] ** 2 * c["residual_weight"]
        return c["fixed"] + smooth + np.exp(power[..., c["order"]] * c["log_s"]) * residual

    def log_density(self, hyper: Array) -> Array:
        log_scales, logits = np.split(hyper, [len(self.scales)], axis=-1)
        scales = 3 * log_scales - 2 * np.log1p(np.exp(2 * log_scales) / self.scale_width**2)
        orders = special.log_expit(logits) + special.log_expit(-logits)
        return scales.sum(axis=-1) + orders.sum(axis=-1)

    def coordinates(self, mode: Array, information: Array) -> dict[str, Array]:
        """Stan's centres and spreads for `hyper`, from the Fisher information at its mode.

        They change how fast it samples, and not what.
        """
        steps = 1e-4 * np.eye(len(mode))
        slopes = np.log1p(information * self.variance(mode + steps))
        slopes = (slopes - np.log1p(information * self.variance(mode))) / 1e-4
        precision = slopes @ slopes.T / 2 + np.eye(len(mode)) / _VAGUE_SPREAD**2
        scales, orders = slice(len(self.scales)), slice(len(self.scales), None)
        covariance = np.linalg.inv(precision[scales, scales])
        share = special.expit(mode[orders])
        shear = covariance @ precision[scales, orders] / (2 * _ORDER_RANGE * share * (1 - share))
        return {
            "order_centre": mode[orders],
            "order_spread": np.sqrt(np.linalg.inv(precision).diagonal()[orders]),
            "scale_centre": mode[scales] - shear @ (_ORDER_RANGE * (1 - 2 * share)),
            "shear": shear,
            "scale_root": np.linalg.cholesky(covariance),
        }

    def stan_data(self, order: Array) -> dict[str, Any]:
        """With the coefficients in this order."""
        return {
            "n_scales": len(self.scales),
            "n_orders": len(self.orders),
            "scale_width": self.scale_width,
            "order_range": _ORDER_RANGE,
            "D": len(order),
            # Stan counts positions from one.
            **{key: v[order] + (v.dtype.kind == "i") for key, v in self.columns.items()},
        }
