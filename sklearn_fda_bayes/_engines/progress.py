"""What a verbose fit shows: a line for each stage, with a clock that keeps running."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

_REDRAW_SECONDS = 0.5
_Fit = TypeVar("_Fit", bound=Callable[..., Any])


class _Display:
    def __init__(self) -> None:
        self.bar: Any = None
        self.lock, self.finished = threading.Lock(), threading.Event()

    def begin(self, stage: str | None, total: int | None = None) -> None:
        from tqdm.auto import tqdm

        with self.lock:
            if self.bar is not None:
                self.bar.close()
            layout = None if total else "{desc}: {elapsed}"
            self.bar = tqdm(desc=stage, total=total, bar_format=layout) if stage else None

    def keep_time(self) -> None:
        while not self.finished.wait(_REDRAW_SECONDS):
            with self.lock:
                if self.bar is not None:
                    self.bar.refresh()


_DISPLAY: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextlib.contextmanager
def showing_progress(verbose: bool) -> Iterator[None]:
    """Show the stages that this thread begins inside the block."""
    if not verbose or _DISPLAY.get():
        yield
        return
    display = _Display()
    clock = threading.Thread(target=display.keep_time, daemon=True)
    token = _DISPLAY.set(display)
    clock.start()
    try:
        display.begin("Preparing the model")
        yield
    finally:
        _DISPLAY.reset(token)
        display.finished.set()
        clock.join()
        display.begin(None)


def shows_progress(fit: _Fit) -> _Fit:
    """For an estimator's `fit`, so that the work before and after sampling shows too."""

    @functools.wraps(fit)
    def fit_with_progress(self: Any, *arguments: Any, **named: Any) -> Any:
        with showing_progress(self.verbose):
            return fit(self, *arguments, **named)

    return cast(_Fit, fit_with_progress)


def begin_stage(stage: str | None, total: int | None = None) -> Any:
    """End the line on show, and start one for `stage` if there is one. Gives its tqdm bar."""
    if not (display := _DISPLAY.get()):
        return None
    display.begin(stage, total)
    return display.bar
