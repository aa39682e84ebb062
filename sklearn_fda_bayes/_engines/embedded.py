"""The stanli engine: Stan in this process, with no compiler."""

import contextlib
import functools
import importlib
import io
import re
import sys
import threading
from collections.abc import Mapping
from typing import Any

import joblib
import orjson

from .progress import begin_stage
from .run import SAMPLER_STATS, Draws, Settings
from .signals import handlers_can_raise

_COMPILER_LOCK = threading.RLock()
_STDOUT_LOCK = threading.Lock()
_ITERATION = re.compile(r"Chain \[(\d+)\] Iteration: *(\d+)")

# stanli 0.24 runs serial chains on the caller's thread, and crashes unless that thread loaded it:
# no other has an autodiff stack. So a fit on any other thread asks stanli for two workers, and this
# semaphore lets only as many such fits run at once as there are pairs of cores.
_PAIRS_OF_CORES = threading.Semaphore(max(1, joblib.cpu_count() // 2))


@functools.cache
def _import_stanli() -> tuple[Any, threading.Thread]:
    """stanli, and the thread that loaded it: taken as the main one, if the user imported it."""
    thread = threading.main_thread() if "stanli" in sys.modules else threading.current_thread()
    try:
        return importlib.import_module("stanli"), thread
    except ImportError as error:
        raise RuntimeError(
            "backend='stanli' needs the stanli package. Install it, or on a platform for which it "
            "has no wheel, use backend='cmdstan'."
        ) from error


def load() -> Any:
    with _COMPILER_LOCK:
        return _import_stanli()[0]


@functools.lru_cache(maxsize=32)
def _compile(source: str) -> str:
    with _COMPILER_LOCK:
        return load().stan_to_mir(source)


def _as_json(data: Mapping[str, Any]) -> str | dict[str, Any]:
    """The data as JSON by orjson, for speed; or as a dict for stanli, where orjson cannot."""
    try:
        text = orjson.dumps(dict(data), default=lambda value: value.tolist())
    except orjson.JSONEncodeError:
        return dict(data)
    return dict(data) if b"null" in text else text.decode()  # NaN and infinity become null


def build(source: str, data: Mapping[str, Any]) -> Any:
    return load().Model(mir=_compile(source), data=_as_json(data))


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


def sample(source: str, data: Mapping[str, Any], settings: Settings) -> Draws:
    model, chains, workers = build(source, data), settings.chains, settings.parallel_chains
    with contextlib.ExitStack() as stack:
        if workers == 1 and threading.current_thread() is not _import_stanli()[1]:
            chains, workers = max(chains, 2), 2
            stack.enter_context(_PAIRS_OF_CORES)
        if settings.verbose:
            stack.enter_context(_STDOUT_LOCK)
            bar = begin_stage("Sampling", chains * (settings.warmup + settings.iterations))
            stack.enter_context(contextlib.redirect_stdout(_ProgressReader(bar)))
        stack.enter_context(handlers_can_raise())
        fit = model.sample(
            chains=chains,
            samples=settings.iterations,
            thin=settings.thin,
            warmup=settings.warmup,
            seed=settings.seed,
            delta=settings.target_acceptance,
            step_size=settings.step_size,
            adapt_engaged=settings.step_size is None,
            parallel_chains=workers,
            refresh=20 if settings.verbose else 0,
        )
    draws = {name: fit[name].reshape(chains, -1) for name in SAMPLER_STATS}
    draws |= {name: fit.draws(name) for name in fit.variables}
    return {name: values[: settings.chains] for name, values in draws.items()}
