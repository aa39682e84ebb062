"""Letting an exception from a signal handler, such as a time limit's, end a stanli run."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def handlers_can_raise() -> Iterator[None]:
    """While stanli samples, Python's handlers run inside a C callback, which drops exceptions.

    stanli stops for Ctrl-C alone. So keep the exception, stop the run as Ctrl-C would, and raise
    the exception in place of KeyboardInterrupt.
    """
    handlers: dict[int, Any] = {
        number: signal.getsignal(number) for number in signal.valid_signals()
    }
    own = {number: call for number, call in handlers.items() if callable(call)}
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or own.keys() <= {signal.SIGINT}:
        yield
        return
    raised: list[BaseException] = []

    def handle(number: int, frame: Any) -> None:
        if number == signal.SIGINT:
            if raised:
                raise raised.pop()
            own.get(number, signal.default_int_handler)(number, frame)
            return
        try:
            own[number](number, frame)
        except BaseException as error:
            raised.append(error)
            on_ctrl_c: Any = signal.getsignal(signal.SIGINT)  # stanli's, while it samples
            on_ctrl_c(signal.SIGINT, frame)

    replaced = {signal.SIGINT, *own}
    try:
        for number in replaced:
            signal.signal(number, handle)
        yield
    finally:
        for number in replaced:
            if signal.getsignal(number) is handle:  # a handler may have installed another
                signal.signal(number, handlers[number])
    if raised:  # the run ended before it could be stopped
        raise raised.pop()
