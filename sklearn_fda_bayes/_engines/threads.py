"""Sharing the cores between chains, BLAS and parallel fits."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_LIMITS: list[Any] = []  # one for each fit under way; the first knows the original setting


def _inside_parallel_job() -> bool:
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            return sys.modules["distributed"].get_worker() is not None
    return bool(joblib.parallel.get_active_backend()[0].nesting_level)


def parallel_chains(n_jobs: Any) -> int:
    if n_jobs is None:
        limit = os.environ.get("OMP_NUM_THREADS", "")
        if _inside_parallel_job():
            return 1
        return max(1, int(limit)) if limit.isdigit() else joblib.cpu_count()
    if n_jobs == 0 or not isinstance(n_jobs, int | np.integer):
        raise ValueError(f"n_jobs must be None or a non-zero integer; got {n_jobs!r}.")
    return int(n_jobs if n_jobs > 0 else max(1, joblib.cpu_count() + 1 + n_jobs))


_controller = functools.cache(ThreadpoolController)


def _let_other_threads_set_limits() -> None:
    """threadpoolctl 3.8 heeds only the first thread to limit OpenBLAS, until that one lets go."""
    for library in _controller().lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread: idle ones slow the chains, and their number changes rounding."""
    with _LOCK:
        _LIMITS.append(_controller().limit(limits=1, user_api="blas"))
        _let_other_threads_set_limits()
    try:
        yield
    finally:
        with _LOCK:
            _LIMITS.pop().restore_original_limits()
            _let_other_threads_set_limits()
