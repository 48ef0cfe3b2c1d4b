"""Stopping a task cleanly on a Dask worker, where it runs in a thread that no signal reaches."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable
from typing import Any

from aggsim.errors import Interrupted
from aggsim.signals import deferred_signals, stop_signals
from aggsim.workers.tasks import Task, Value, try_task

# How long runs get to save their state after a signal. SLURM kills 30 s after SIGTERM.
GRACE_SECONDS = 25

_running: dict[int, list[int]] = {}  # by thread, the list in which its run looks for signals
_caught: list[int] = []  # the signals so far; after one, no task starts
_handlers_installed = threading.Event()  # set once the handlers are installed


def _install_handlers() -> None:
    """Install signal handlers that let this process's runs save their state before it stops."""

    def save_first(number: int, _frame: object) -> None:
        signal.signal(number, earlier[number] or signal.SIG_DFL)
        _caught.append(number)
        for received in list(_running.values()):
            received.append(number)
        deadline = time.monotonic() + GRACE_SECONDS
        while _running and time.monotonic() < deadline:
            time.sleep(0.01)
        signal.raise_signal(number)

    if threading.current_thread() is threading.main_thread() and not _handlers_installed.is_set():
        numbers = [n for n in stop_signals() if signal.getsignal(n) != signal.SIG_IGN]
        earlier: dict[int, Any] = {n: signal.signal(n, save_first) for n in numbers}
        _handlers_installed.set()


def run_task(work: Callable[[Task], Value], task: Task) -> Value | Exception:
    """Run one task on a Dask worker, and return its value or the exception that it raises.

    If the worker is asked to close, the task stops, and another worker gets it.
    """
    import distributed

    worker, done = distributed.get_worker(), threading.Event()
    worker.loop.add_callback(_install_handlers)  # the worker's loop has the main thread

    def watch() -> None:
        # A nanny that gets a signal passes none on, but asks its worker to close.
        while not done.wait(0.05):
            if worker.status.name in ("closing", "closed"):
                received.append(signal.SIGTERM)
                return

    with deferred_signals() as received, contextlib.suppress(Interrupted):
        _running[threading.get_ident()] = received
        threading.Thread(target=watch, daemon=True).start()
        try:
            if not _caught:
                return try_task(work, task)
        finally:
            done.set()
            del _running[threading.get_ident()]
    raise distributed.Reschedule
