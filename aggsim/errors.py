"""The errors and warnings of aggsim, and the means to intercept warnings."""

import contextlib
import contextvars
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator

# The names of all warnings, which the key `ignore` takes. docs/reference/warnings.md explains each.
WARNING_NAMES = (
    *("large-error", "no-convergence", "no-estimate", "tolerance"),
    *("energy-rise", "wall", "steady-at-once", "unresolved", "clipped", "cut-kernel"),
    *("incomplete", "stability-unknown", "infinite", "unused-key"),
    *("jump", "singular", "narrow", "round-off", "stuck-dirac", "gap", "x-only", "cut-off"),
    *("encoding", "unused-column", "data-file", "nearest-time", "different-times"),
    *("undetermined", "at-bound", "grid-error", "misfit"),
    *("summed-list", "font", "no-display", "renamed"),
)


class AggsimError(Exception):
    """A failure whose message is written for the user."""

    exit_status = 1


class InputError(AggsimError, ValueError):
    """A failure for which the input is at fault. Nothing has been written."""

    exit_status = 2


class RunError(AggsimError, RuntimeError):
    """A failure of work that had begun and could not go on."""


class Interrupted(KeyboardInterrupt):
    """The end of the work by a signal, after its state was saved."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message, signal_number)
        self.message = message
        # As shells report a death by signal.
        self.exit_status = 128 + signal_number

    def __str__(self) -> str:
        return self.message


class AggsimWarning(UserWarning):
    """A warning that a result, though delivered, may not be what the user meant."""

    def __init__(self, message: str = "", name: str = "") -> None:
        super().__init__(message, name)
        self.message, self.name = message, name

    def __str__(self) -> str:
        return f"{self.message} [{self.name}]" if self.name else self.message


WarningHandler = Callable[[AggsimWarning], None]
# This thread's listeners, the innermost first.
_listeners = contextvars.ContextVar[tuple[WarningHandler, ...]]("listeners", default=())


def warn(name: str, message: str) -> None:
    """Give the user a warning, under one of the names in `WARNING_NAMES`."""
    assert name in WARNING_NAMES
    forward_warning(AggsimWarning(message, name))


def forward_warning(note: AggsimWarning) -> None:
    """Send a warning to the innermost listener, or if there is none to Python's `warnings`."""
    if listeners := _listeners.get():
        with _replacing_listeners(listeners[1:]):
            listeners[0](note)
    else:
        warnings.warn(note, stacklevel=_level_of_caller())


def _level_of_caller() -> int:
    """Return the stack level of the user's own line, at which a warning should point."""
    names = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe(1))
    )
    inner = (__package__, "contextlib")
    return next((n for n, name in enumerate(names, 1) if name.split(".")[0] not in inner), 1)


def capturing_warnings(listener: WarningHandler) -> contextlib.AbstractContextManager[None]:
    """Send this thread's warnings to a listener, which may pass them on to the one outside it.

    `warnings.catch_warnings` cannot be kept to one thread.
    """
    return _replacing_listeners((listener, *_listeners.get()))


@contextlib.contextmanager
def _replacing_listeners(listeners: tuple[WarningHandler, ...]) -> Iterator[None]:
    """Replace this thread's listeners for the length of a block."""
    token = _listeners.set(listeners)
    try:
        yield
    finally:
        _listeners.reset(token)


def warn_once_each(notes: Iterable[AggsimWarning], listed_in: str = "") -> None:
    """Pass on only the first of any warnings that differ in nothing but their numbers.

    If a file has them all `listed_in` it, the first says so, and counts the others.
    """
    kinds: dict[str, list[AggsimWarning]] = {}
    for note in notes:
        kinds.setdefault(re.sub(r"[-+.e]*[0-9]+", "", str(note)), []).append(note)
    for first, *others in kinds.values():
        more = f" (and {len(others)} more like it; see {listed_in})" if others and listed_in else ""
        forward_warning(AggsimWarning(first.message + more, first.name) if more else first)
