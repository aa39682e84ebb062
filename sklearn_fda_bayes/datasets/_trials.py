"""Simulated trials within sessions within subjects, as in fibre photometry."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .._common import Array, check_integer

_N_COSINES = 12


def _random_curves(count: int, n_points: int, rng: np.random.Generator) -> Array:
    """Smooth, with a variance of one on average over the grid."""
    order = np.arange(_N_COSINES)[:, None]
    functions = np.cos(np.pi * order * np.linspace(0, 1, n_points)) / (1 + order)
    functions /= np.sqrt((functions**2).sum(axis=0).mean())
    return rng.standard_normal((count, _N_COSINES)) @ functions


def make_trials(
    n_subjects: int = 8,
    n_sessions: int = 3,
    n_trials: int = 20,
    *,
    signal: float = 2.0,
    slope_sd: float = 0.5,
    n_points: int = 50,
    random_state: Any = None,
) -> Bunch:
    """Simulate trials within sessions within subjects, with an effect that differs by subject.

    Each curve runs from a second before a cue to three seconds after it. A random half of the
    trials are rewarded, which adds a transient β(t) and the subject's own slope curve. Subjects,
    sessions and trials also have smooth curves of their own, with an s.d. of 0.7, 0.5 and 1, and
    the white noise has one of 0.2.

    Parameters
    ----------
    n_subjects, n_sessions, n_trials : int, default=8, 3, 20
        The number of subjects, of sessions for each, and of trials in each session.
    signal : float, default=2
        The peak of β.
    slope_sd : float, default=0.5
        The s.d. of the subjects' slope curves.
    n_points : int, default=50
        The size of the even grid.
    random_state : int or Generator, optional
        The seed.

    Returns
    -------
    simulated : Bunch
        ``data``, a DataFrame of ``id``, ``session`` and ``reward``; ``target`` and ``grid``; and
        the truth: ``beta``, and ``slopes``, each subject's effect of the reward less ``beta``.
    """
    sizes = {"n_subjects": n_subjects, "n_sessions": n_sessions, "n_trials": n_trials}
    shape = [check_integer(size, name, 1) for name, size in sizes.items()]
    subject, session, _ = np.indices(shape).reshape(3, -1)
    grid = np.linspace(-1, 3, check_integer(n_points, "n_points", 2))
    rng = np.random.default_rng(random_state)
    since_cue = grid.clip(0) / 0.5
    transient = since_cue**2 * np.exp(2 * (1 - since_cue))
    reward = rng.integers(2, size=len(subject))
    own, slopes, sessions, trials = (
        sd * _random_curves(count, n_points, rng)
        for sd, count in [
            (0.7, n_subjects),
            (slope_sd, n_subjects),
            (0.5, n_subjects * n_sessions),
            (1, len(subject)),
        ]
    )
    mean = transient + signal * np.outer(reward, transient)
    mean += own[subject] + (reward - 0.5)[:, None] * slopes[subject]
    return Bunch(
        data=pd.DataFrame({"id": subject, "session": session, "reward": reward}),
        target=rng.normal(mean + sessions[subject * n_sessions + session] + trials, 0.2),
        grid=grid,
        beta=signal * transient,
        slopes=slopes,
    )
