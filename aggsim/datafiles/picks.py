"""The keys `columns`, `time` and `axes`, which say what to take from a data file."""

import contextlib
import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array, Mask
from aggsim.errors import InputError

# Sets of quantities that exclude each other in one file.
EXCLUSIVE_QUANTITIES = ({"rho", "weight"}, {"W", "force"})
# Times that differ by this fraction of the largest are one time, written with round-off.
TIME_ROUND_OFF = 1e-12
# A time in single precision, or printed with six digits, has at most this relative error.
PRINTED_TIME_ERROR = 1e-5
# A time in a file may be off by at most this fraction of the gap to the file's next time.
MAX_TIME_GAP_FRACTION = 1e-2
# A message shows a list of up to this many items in full.
_MAX_LISTED_ITEMS = 20
# A unit in brackets after a title, as in "x (mm)" or "x [mm]".
UNIT_SUFFIX_PATTERN = re.compile(r"(?<=\w)\s*(\([^()]*\)|\[[^\[\]]*\]|（[^（）]*）)")


class Picks(NamedTuple):
    """The columns, the time and the order of axes that the user has chosen for a data file."""

    columns: Mapping[str, str] = MappingProxyType({})  # by quantity, a name or a number from 1
    time: float | None = None
    axes: str | None = None  # the array's axes in order, such as "xy"

    @property
    def is_timed(self) -> bool:
        """Whether the file is to have a column of times."""
        return self.time is not None or "t" in self.columns

    @property
    def names(self) -> list[str]:
        """The picks of `columns` that are names and not column numbers."""
        return [choice for choice in self.columns.values() if column_index(choice) is None]

    def not_picked(self, quantities: Sequence[str]) -> list[str]:
        """Return those of some quantities that are not picked, nor excluded by one that is."""
        decided = set(self.columns).union(
            *(two for two in EXCLUSIVE_QUANTITIES if two & {*self.columns})
        )
        return [name for name in quantities if name not in decided]


# The picks for a file that is read by its own column titles and shape.
NO_PICKS = Picks()


def column_index(choice: str) -> int | None:
    """Return the zero-based index for a column number such as "3", or None for a name."""
    return int(choice) - 1 if re.fullmatch("[1-9][0-9]{0,8}", choice) else None


def matching_indices(choice: str, names: Sequence[str]) -> list[int]:
    """Return the indices of the names that equal a choice: exactly, or but for case or units."""
    # A unit that the user has typed must be the file's, so the choice never loses its own.
    for typed, forms in (
        (choice, names),
        (choice.casefold(), (name.casefold() for name in names)),
        (choice.casefold(), (UNIT_SUFFIX_PATTERN.split(name)[0].casefold() for name in names)),
    ):
        if found := [index for index, form in enumerate(forms) if form.split() == typed.split()]:
            return found
    return []


def join_abridged(items: Sequence[object]) -> str:
    """Join items for a message, leaving out the middle of a long list."""
    texts = [str(item)[:60] for item in items]
    return ", ".join(texts if len(texts) <= _MAX_LISTED_ITEMS else [*texts[:15], "…", texts[-1]])


def time_mask(times: Array, time: float | None) -> Mask:
    """Return a mask of a file's times that equal the one asked for. None asks for the only one."""
    distinct = np.unique(times)
    round_off = TIME_ROUND_OFF * np.abs(distinct).max()
    nearest = distinct[0 if time is None else np.abs(distinct - time).argmin()]
    gaps = np.abs(distinct - nearest)
    gap = gaps[gaps > round_off].min(initial=np.inf)
    # The message leaves out the middle anyway, so few of the times need be formatted.
    shown = distinct if len(distinct) <= 100 else np.r_[distinct[:99], distinct[-1]]
    known = join_abridged(list(dict.fromkeys(f"{t:.12g}" for t in shown)))
    tolerance = round_off + min(PRINTED_TIME_ERROR * abs(time or 0), MAX_TIME_GAP_FRACTION * gap)
    if time is None and gap < np.inf:
        raise InputError(f"it holds the times {known}; pick one with `time`")
    if time is not None and abs(nearest - time) > tolerance:
        raise InputError(f"it has nothing at time {time:.12g}; its times are {known}")
    return np.asarray(np.abs(times - nearest) <= round_off)


@contextlib.contextmanager
def prefixing_errors_with_file(path: Path) -> Iterator[None]:
    """Put the file's name before every error in reading it, and raise each as an InputError."""
    try:
        yield
    except InputError as error:
        if str(error).startswith((f"{path}:", f"{path},", f"{path} ")):
            raise
        raise InputError(f"{path}: {error}") from None
    except csv.Error as error:
        raise InputError(f"{path}: this is not a CSV file ({error})") from None
    except MemoryError:
        raise InputError(f"{path}: the memory ran out while this file was read") from None
