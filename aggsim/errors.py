"""What can go wrong, by who has to act on it."""

import contextlib
import contextvars
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator

# What `ignore` takes. docs/accuracy.md explains each.
WARNINGS = (
    *(
        "large-error",
        "no-convergence",
        "no-estimate",
        "tolerance",
        "energy-rise",
        "wall",
        "steady-at-once",
    ),
    *("unresolved", "clipped", "cut-kernel"),
    *("jump", "singular", "narrow", "round-off", "stuck-dirac", "x-only", "cut-off"),
    *("encoding", "unused-column", "data-file", "nearest-time", "different-times"),
    "summed-list",
    *("font", "no-display"),
)


class AggsimError(Exception):
    """A failure whose message is written for the user."""

    exit_status = 1


class InputError(AggsimError, ValueError):
    """The input is at fault, and nothing has been written."""

    exit_status = 2


class RunError(AggsimError, RuntimeError):
    """The work began and could not go on."""


class Interrupted(KeyboardInterrupt):
    """A signal ended the work, after its state was saved."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message, signal_number)
        self.message = message
        self.exit_status = 128 + signal_number

    def __str__(self) -> str:
        return self.message


class AggsimWarning(UserWarning):
    """The result is delivered, but may not be what the user meant."""

    def __init__(self, message: str = "", name: str = "") -> None:
        super().__init__(message, name)
        self.message, self.name = message, name

    def __str__(self) -> str:
        return f"{self.message} [{self.name}]" if self.name else self.message


Listener = Callable[[AggsimWarning], None]
_listener = contextvars.ContextVar[Listener | None]("listener", default=None)


def warn(name: str, message: str) -> None:
    assert name in WARNINGS
    pass_on(AggsimWarning(message, name))


def pass_on(note: AggsimWarning) -> None:
    """To the innermost listener, which may pass it on in turn, or else to Python's warnings."""
    if listener := _listener.get():
        listener(note)
    else:
        warnings.warn(note, stacklevel=_level_of_caller())


def _level_of_caller() -> int:
    """A warning points at the user's line, however deep it arose."""
    names = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe(1))
    )
    inner = (__package__, "contextlib")
    return next((n for n, name in enumerate(names, 1) if name.split(".")[0] not in inner), 1)


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Takes this thread's warnings, which `warnings.catch_warnings` cannot do."""
    outer = _listener.get()

    def hear(note: AggsimWarning) -> None:
        inner = _listener.set(outer)
        try:
            listener(note)
        finally:
            _listener.reset(inner)

    token = _listener.set(hear)
    try:
        yield
    finally:
        _listener.reset(token)


def warn_once_each(notes: Iterable[AggsimWarning]) -> None:
    """Many runs give the same warning with other numbers; the first of each kind is enough."""
    kinds: dict[str, AggsimWarning] = {}
    for note in notes:
        kinds.setdefault(re.sub(r"[-+.e]*[0-9]+", "", str(note)), note)
    for note in kinds.values():
        pass_on(note)
