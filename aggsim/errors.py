"""What can go wrong, by who has to act on it."""

import re
import warnings
from collections.abc import Iterable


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


class AggsimWarning(UserWarning):
    """The result is delivered, but may not be what the user meant."""


def warn_once_each(notes: Iterable[str]) -> None:
    """Many runs give the same warning with other numbers; the first of each kind is enough."""
    kinds: dict[str, str] = {}
    for note in notes:
        kinds.setdefault(re.sub(r"[-+.e]*[0-9]+", "", note), note)
    for note in kinds.values():
        warnings.warn(note, AggsimWarning, stacklevel=2)
