"""Simulated curves and outcomes with a known truth."""

from typing import Any

import numpy as np
from scipy import special
from sklearn.utils import Bunch

from .._common import Array, check_choice, check_integer
from .._data.survival import survival_outcome

_SCORE_SD = 1.5
_OUTCOME_SD = 1.5
_SHAPES = {
    "quadratic": lambda t: 0.084 - (t - 0.5) ** 2,
    # Scaled to about the same ∫β² as the paper's quadratic.
    "linear": lambda t: 0.258 * (t - 0.5),
    "sinusoidal": lambda t: 0.105 * np.sin(2 * np.pi * t),
}


class _Curves:
    """Curves on an even grid in [0, 1], from components with independent N(0, 1.5²) scores."""

    def __init__(self, n: int, n_points: int, components: Any, random_state: Any) -> None:
        self.n = check_integer(n, "n", 1)
        self.grid = grid = np.linspace(0, 1, check_integer(n_points, "n_points", 2))
        self.rng = np.random.default_rng(random_state)
        if components is None:
            angle = 2 * np.pi * grid
            self.components = np.sqrt(2) * np.array(
                [np.sqrt(0.5) + 0 * grid, np.sin(angle), np.cos(angle), np.sin(2 * angle)]
            )
        else:
            rows = np.atleast_2d(components)
            self.components = np.array(
                [np.interp(grid, np.linspace(0, 1, len(row)), row) for row in rows]
            )

    def draw(self) -> Array:
        return self.rng.normal(0, _SCORE_SD, (self.n, len(self.components))) @ self.components

    def beta(self, shape: str, signal: float) -> Array:
        return signal * _SHAPES[check_choice(shape, "shape", _SHAPES)](self.grid)

    def predictors(self, shape: str, signal: float, noise_sd: float) -> Bunch:
        latent, beta = self.draw(), self.beta(shape, signal)
        data = latent + self.rng.normal(0, noise_sd, latent.shape)
        return Bunch(
            data=data, grid=self.grid, beta=beta, eta=latent @ beta / len(beta), latent=latent
        )


def make_sofr(
    n: int = 200,
    *,
    family: str = "gaussian",
    signal: float = 5.0,
    shape: str = "quadratic",
    noise_sd: float = 0.0,
    n_points: int = 50,
    components: Any = None,
    random_state: Any = None,
) -> Bunch:
    """Simulate scalar-on-function regression, with η = mean over the grid of W(t) β(t).

    Parameters
    ----------
    n : int, default=200
        The number of subjects.
    family : {"gaussian", "bernoulli", "poisson"}, default="gaussian"
        The outcome; a Gaussian one has s.d. 1.5.
    signal : float, default=5
        The multiplier of β, which the paper calls τ.
    shape : {"quadratic", "linear", "sinusoidal"}, default="quadratic"
        The shape of β. The paper's is 0.084 − (t − 0.5)².
    noise_sd : float, default=0
        White noise on the observed curves.
    n_points : int, default=50
        The size of the even grid on [0, 1].
    components : array-like of shape (components, points), optional
        The curves' components on an even grid of any size. By default four Fourier functions.
        Their scores are independent N(0, 1.5²).
    random_state : int or Generator, optional
        The seed.

    Returns
    -------
    simulated : Bunch
        ``data``, ``target`` and ``grid``; and the truth: ``beta``, ``eta`` and ``latent`` curves.
    """
    check_choice(family, "family", ("gaussian", "bernoulli", "poisson"))
    curves = _Curves(n, n_points, components, random_state)
    simulated = curves.predictors(shape, signal, noise_sd)
    simulated.target = _outcome(family, simulated.eta, _OUTCOME_SD, curves.rng)
    return simulated


def _outcome(family: str, eta: Array, sd: float, rng: np.random.Generator) -> Array:
    if family == "gaussian":
        return rng.normal(eta, sd)
    return (
        rng.binomial(1, special.expit(eta)) if family == "bernoulli" else rng.poisson(np.exp(eta))
    )


def make_cox(
    n: int = 200,
    *,
    signal: float = 5.0,
    shape: str = "quadratic",
    noise_sd: float = 0.0,
    n_points: int = 50,
    components: Any = None,
    random_state: Any = None,
) -> Bunch:
    """Simulate functional Cox regression, with the arguments and results of `make_sofr`.

    The baseline is Weibull, H₀(u) = (u / 10)^1.5. As in the paper, censoring times are sampled
    from the simulated event times, so about half the subjects are censored.
    """
    curves = _Curves(n, n_points, components, random_state)
    simulated = curves.predictors(shape, signal, noise_sd)
    event_time = 10 * curves.rng.exponential(np.exp(-simulated.eta)) ** (1 / 1.5)
    censoring_time = curves.rng.choice(event_time, n)
    simulated.target = survival_outcome(
        np.minimum(event_time, censoring_time), event_time <= censoring_time
    )
    return simulated


def make_fosr(
    n: int = 100,
    *,
    signal: float = 1.0,
    shape: str = "quadratic",
    noise_sd: float = 5**0.5,
    n_points: int = 50,
    components: Any = None,
    random_state: Any = None,
) -> Bunch:
    """Simulate function-on-scalar regression: Y(t) = X β(t) + W(t) + noise.

    X has mean 20 and variance 10, and W and the arguments are those of `make_sofr`. The result has
    ``data`` (n × 1), ``target`` (n × points), ``grid`` and ``beta``.
    """
    curves = _Curves(n, n_points, components, random_state)
    X, beta = curves.rng.normal(20, np.sqrt(10), (n, 1)), curves.beta(shape, signal)
    return Bunch(
        data=X,
        target=curves.rng.normal(X * beta + curves.draw(), noise_sd),
        grid=curves.grid,
        beta=beta,
    )


def make_fofr(
    n: int = 200,
    *,
    signal: float = 1.0,
    noise_sd: float = 1.0,
    n_points: int = 50,
    random_state: Any = None,
) -> Bunch:
    """Simulate function-on-function regression: Y(t) = ∫ X(s) β(s, t) ds + W(t) + noise.

    X has twelve cosine components with s.d. 4 / j, W is as in `make_sofr`, and β is a smooth ridge
    along s = t. The result has ``data``, ``target``, ``grid`` and ``beta`` (s × t).
    """
    curves = _Curves(n, n_points, None, random_state)
    grid, order = curves.grid, np.arange(12)[:, None]
    X = curves.rng.standard_normal((n, 12)) @ (4 / (order + 1) * np.cos(np.pi * order * grid))
    beta = 3 * signal * np.exp(-(np.subtract.outer(grid, grid) ** 2) / 0.125)
    weights = np.convolve(np.diff(grid), [0.5, 0.5])
    target = curves.rng.normal(X * weights @ beta + curves.draw(), noise_sd)
    return Bunch(data=X, target=target, grid=grid, beta=beta)
