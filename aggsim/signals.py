"""Signals that end a job: at once between runs, and at the end of a step during one."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from aggsim.errors import Interrupted

# A closed terminal, and the notice that SLURM, Grid Engine, LSF or `ulimit` give before a kill.
ADVANCE_NOTICE_SIGNALS = (signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU)

_thread = threading.local()


@dataclass
class _Handler:
    """A signal handler of aggsim's, which its class distinguishes from a calling program's."""

    handle: Callable[[int], None]

    def __call__(self, number: int, _frame: object) -> None:
        self.handle(number)


def stop_signals() -> list[signal.Signals]:
    """Return the signals that stop a run: SIGINT, SIGTERM, and those of `ADVANCE_NOTICE_SIGNALS`.

    The last, such as SIGHUP and SIGUSR1, come from terminals and batch systems. One is left alone
    if it is ignored, as under `nohup`, or if the calling program has a handler for it.
    """
    handlers = {number: signal.getsignal(number) for number in ADVANCE_NOTICE_SIGNALS}
    free = (n for n, now in handlers.items() if now == signal.SIG_DFL or isinstance(now, _Handler))
    return [signal.SIGINT, signal.SIGTERM, *free]


@contextlib.contextmanager
def _handling_stop_signals(handle: Callable[[int], None]) -> Iterator[None]:
    """Call a function with the number of each stop signal. Only the main thread can do so."""
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in stop_signals():
            previous[number] = signal.signal(number, _Handler(handle))
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier or signal.SIG_DFL)


def raising_on_stop_signal() -> contextlib.AbstractContextManager[None]:
    """Return a context in which a stop signal raises `Interrupted` at once."""
    seen = set[int]()

    def interrupt(number: int) -> None:
        # Notices come repeatedly, and a second must not cut short the saving that the first began.
        if not (seen and number in ADVANCE_NOTICE_SIGNALS):
            seen.add(number)
            raise Interrupted("interrupted", number)

    return _handling_stop_signals(interrupt)


@contextlib.contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Hold back stop signals, and yield the list in which they gather. Nested uses share it."""
    outer = getattr(_thread, "received", None)
    _thread.received = [] if outer is None else outer
    try:
        with _handling_stop_signals(_thread.received.append):
            yield _thread.received
    finally:
        _thread.received = outer


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Run a block to its end, and only then raise `Interrupted` if a stop signal has come."""
    with deferred_signals() as received:
        yield
    if received:
        raise Interrupted("interrupted", received[0])
