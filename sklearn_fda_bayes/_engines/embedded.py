"""The stanli engine: Stan in this process, with no compiler."""

import contextlib
import functools
import io
import re
import sys
import threading
from collections.abc import Iterator, Mapping
from typing import Any

from .run import SAMPLER_STATS, Draws, Settings

_COMPILER_LOCK = threading.Lock()
_STDOUT_LOCK = threading.Lock()
_ITERATION = re.compile(r"Chain \[(\d+)\] Iteration: *(\d+)")


@functools.lru_cache(maxsize=32)
def _compile(source: str) -> str:
    import stanli

    with _COMPILER_LOCK:
        return stanli.stan_to_mir(source)


def build(source: str, data: Mapping[str, Any]) -> Any:
    import stanli

    return stanli.Model(mir=_compile(source), data=dict(data))


class _ProgressReader(io.TextIOBase):
    """Turns stanli's printed progress into a bar, and passes on what other threads print."""

    def __init__(self, bar: Any) -> None:
        self.bar, self.stdout, self.thread = bar, sys.stdout, threading.get_ident()
        self.done: dict[str, int] = {}

    def write(self, text: str) -> int:
        if match := _ITERATION.match(text):
            self.done[match[1]] = int(match[2])
            self.bar.update(sum(self.done.values()) - self.bar.n)
        elif threading.get_ident() != self.thread:
            self.stdout.write(text)
        return len(text)


@contextlib.contextmanager
def _progress_bar(settings: Settings) -> Iterator[None]:
    from tqdm.auto import tqdm

    total = settings.chains * (settings.warmup + settings.iterations)
    with (
        _STDOUT_LOCK,
        tqdm(total=total, desc="Sampling") as bar,
        contextlib.redirect_stdout(_ProgressReader(bar)),
    ):
        yield


def sample(source: str, data: Mapping[str, Any], settings: Settings) -> Draws:
    model = build(source, data)
    with _progress_bar(settings) if settings.verbose else contextlib.nullcontext():
        fit = model.sample(
            chains=settings.chains,
            samples=settings.iterations,
            thin=settings.thin,
            warmup=settings.warmup,
            seed=settings.seed,
            delta=settings.target_acceptance,
            parallel_chains=settings.parallel_chains,
            refresh=20 if settings.verbose else 0,
        )
    stats = {name: fit[name].reshape(settings.chains, -1) for name in SAMPLER_STATS}
    return stats | {name: fit.draws(name) for name in fit.variables}
