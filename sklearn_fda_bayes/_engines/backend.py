"""Choosing an engine and its settings from an estimator's parameters."""

import importlib.util
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .._common import MAX_COEFFICIENTS, Array, check_choice, check_integer, check_size
from . import cmdstan, embedded
from .progress import begin_stage, showing_progress
from .run import SAMPLER_STATS, Draws, Settings, program_path, program_source
from .threads import parallel_chains

_CAREFUL_ACCEPTANCE = (0.95, 0.99)
_CAREFUL_STEP = 0.6  # of the fixed step
_UNTUNED_WARMUP = 50
# A longer run keeps every fifth draw. The number is odd because successive NUTS draws are often
# negatively correlated, which raises the ESS, and an even stride would make that positive.
_LONGER = 5


@dataclass
class Samples:
    """Draws with the chains one after another, and the sampler's (chains, draws) statistics."""

    values: dict[str, Array]
    stats: dict[str, Array]

    def __getitem__(self, name: str) -> Array:
        """A vector parameter. Stan writes nothing for one of size zero."""
        return self.values.get(name, np.empty((self.stats["lp"].size, 0)))


@dataclass
class Sampler:
    engine: Callable[[str, Mapping[str, Any], Settings], Draws]
    settings: Settings

    @property
    def seed(self) -> int:
        return self.settings.seed

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def _with(self, **changes: Any) -> "Sampler":
        return replace(self, settings=replace(self.settings, **changes))

    def untuned(self, step_size: float) -> "Sampler":
        """Takes steps of this size, so its warm-up has only to leave the starting point."""
        return self._with(step_size=step_size, warmup=min(self.settings.warmup, _UNTUNED_WARMUP))

    def longer(self) -> "Sampler":
        """Keeps as many draws from a run several times as long."""
        return self._with(warmup=2 * self.settings.warmup, thin=_LONGER)

    def check_size(self, n_coefficients: int, n_latent: int = 0) -> None:
        if n_coefficients > MAX_COEFFICIENTS:
            raise ValueError(
                f"The model would have {n_coefficients:,} coefficients; the limit is "
                f"{MAX_COEFFICIENTS:,}. Lower k, or use fewer curves and covariates."
            )
        n_draws = self.settings.chains * self.settings.draws
        check_size(
            n_draws * (n_coefficients + n_latent),
            f"{n_draws:,} draws of {n_coefficients + n_latent:,} parameters",
            "Lower draws or chains.",
        )

    def run(self, path: Path, data: Mapping[str, Any]) -> Draws:
        with showing_progress(self.settings.verbose):
            draws = self._draw(program_source(path), data)
        begin_stage("Checking the draws")
        return draws

    def _draw(self, source: str, data: Mapping[str, Any]) -> Draws:
        """Sample, and start again with smaller steps while transitions diverge."""
        settings = self.settings
        draws = self.engine(source, data, settings)
        if not settings.step_size:
            for acceptance in _CAREFUL_ACCEPTANCE:
                if draws["divergent__"].any():
                    careful = replace(settings, target_acceptance=acceptance)
                    draws = self.engine(source, data, careful)
            return draws
        # Fixed steps are as long as a normal posterior allows, so now and then a chain diverges.
        # If all do, the posterior is not of that kind, and the caller will have Stan tune itself.
        diverged = draws["divergent__"].any(axis=1)
        if 0 < diverged.sum() < settings.chains:
            careful = replace(
                settings,
                chains=int(diverged.sum()),
                step_size=_CAREFUL_STEP * settings.step_size,
                seed=settings.seed - 1,  # the first streams of the old seed are in use
            )
            again = self.engine(source, data, careful)
            draws = {name: values.copy() for name, values in draws.items()}
            for name, values in draws.items():
                values[diverged] = again[name]
        return draws

    def __call__(self, program: str, data: Mapping[str, Any]) -> Samples:
        draws = self.run(program_path(program), data)
        stats = {new: draws.pop(old) for old, new in SAMPLER_STATS.items()}
        stats["diverging"] = stats["diverging"].astype(bool)
        n_draws = stats["lp"].size
        return Samples({k: v.reshape(n_draws, *v.shape[2:]) for k, v in draws.items()}, stats)


def make_seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(1, 2**31 - 1))
    return int(check_random_state(random_state).randint(1, 2**31 - 1))


class StanBackendMixin:
    """Gives an estimator Stan sampling, on either engine.

    The estimator provides the attributes below, usually as constructor parameters.

    Attributes
    ----------
    chains : int
        The number of independent runs of the sampler.
    draws : int
        The draws that each chain keeps.
    warmup : int
        The iterations that each chain discards first.
    n_jobs : int or None
        Chains run at once. None uses every core, or one inside a joblib or Dask worker.
        It never changes the draws.
    random_state : int, RandomState, Generator or None
        The seed.
    verbose : bool
        Show each stage of a fit, with its time and a progress bar.
    backend : {"auto", "stanli", "cmdstan"}
        The engine. "auto" is stanli where it is installed.
    """

    chains: int
    draws: int
    warmup: int
    n_jobs: int | None
    random_state: Any
    verbose: bool
    backend: str

    def _sampler(self) -> Sampler:
        backend = check_choice(self.backend, "backend", ("auto", "stanli", "cmdstan"))
        if backend == "auto":
            backend = "stanli" if importlib.util.find_spec("stanli") else "cmdstan"
        chains = check_integer(self.chains, "chains", 1)
        settings = Settings(
            chains=chains,
            draws=check_integer(self.draws, "draws", 4),
            warmup=check_integer(self.warmup, "warmup", 1),
            parallel_chains=min(chains, parallel_chains(self.n_jobs)),
            seed=make_seed(self.random_state),
            verbose=bool(self.verbose),
        )
        return Sampler(embedded.sample if backend == "stanli" else cmdstan.sample, settings)

    def sample_stan(
        self, program: str | os.PathLike[str], data: Mapping[str, Any] | str | os.PathLike[str]
    ) -> dict[str, Array]:
        """Run NUTS on a Stan program with this estimator's settings.

        Parameters
        ----------
        program : path
            A ``.stan`` file. Every ``#include``, nested ones too, is relative to its folder.
        data : mapping or path
            Its data block, as numbers and arrays, or a JSON file of them.

        Returns
        -------
        draws : dict of ndarray
            Each variable and each sampler column (such as ``divergent__``), shaped
            (chains, draws, ...).
        """
        if isinstance(data, str | os.PathLike):
            data = dict(json.loads(Path(data).read_bytes()))
        return self._sampler().run(Path(program), data)
