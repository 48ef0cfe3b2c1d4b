"""SIGINT and SIGTERM: at once between runs, and at the end of a step during one."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

from aggsim.errors import Interrupted

_thread = threading.local()


@contextlib.contextmanager
def _handled_by(handler: Callable[[int], None]) -> Iterator[None]:
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            previous[number] = signal.signal(number, lambda number, _: handler(number))
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier or signal.SIG_DFL)


def raising_signals() -> contextlib.AbstractContextManager[None]:
    def interrupt(number: int) -> None:
        raise Interrupted("interrupted", number)

    return _handled_by(interrupt)


@contextlib.contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Yields the list in which signals gather. Nested uses share it."""
    received: list[int] = getattr(_thread, "received", [])
    outermost = not hasattr(_thread, "received")
    _thread.received = received
    try:
        with _handled_by(received.append):
            yield received
    finally:
        if outermost:
            del _thread.received
