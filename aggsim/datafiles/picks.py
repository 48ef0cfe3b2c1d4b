"""The keys `columns`, `time` and `axes`, which say what to take from a data file."""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggsim.errors import InputError

# The quantities of which a file is asked for one at most.
ALTERNATIVES = ({"rho", "weight"}, {"W", "force"})
# Times that differ by this share of the largest are one time, written with round-off.
SAME_TIME = 1e-12
# A time in single precision, or printed with six digits, is off by up to this share of itself.
PRINTED_TIME = 1e-5
# Even so, it must be this much nearer to the time asked for than to any other in the file.
NEARER_THAN_OTHERS = 1e-2
# A message shows a list of up to so many items in full.
_MOST_LISTED = 20
# A unit in brackets after a title, as in "x (mm)" or "x [mm]".
UNIT = re.compile(r"(?<=\w)\s*(\([^()]*\)|\[[^\[\]]*\]|（[^（）]*）)")


class Picks(NamedTuple):
    """What the user has said about a data file. By default it is read as it describes itself."""

    columns: Mapping[str, str] = MappingProxyType({})  # by quantity, a name or a number from 1
    time: float | None = None
    axes: str | None = None  # the array's axes in order, such as "xy"

    @property
    def is_timed(self) -> bool:
        """Whether the file is to have a column of times."""
        return self.time is not None or "t" in self.columns

    def left_open(self, quantities: Sequence[str]) -> list[str]:
        """Return those of some quantities that the file's own names may still supply."""
        settled = set(self.columns).union(*(two for two in ALTERNATIVES if two & {*self.columns}))
        return [name for name in quantities if name not in settled]


# The picks for a file of which the user has said nothing.
NO_PICKS = Picks()


def as_position(choice: str) -> int | None:
    """Return the index from 0 that a pick stands for, or None if it is a name."""
    return int(choice) - 1 if re.fullmatch("[1-9][0-9]{0,8}", choice) else None


def matches(choice: str, names: Sequence[str]) -> list[int]:
    """Return where a name stands: as typed, or else in any letter case, or else without units."""
    forms: list[Callable[[str], str]] = [
        lambda name: " ".join(name.split()),
        lambda name: " ".join(name.casefold().split()),
        lambda name: " ".join(UNIT.split(name)[0].casefold().split()),
    ]
    # A unit that the user has typed must be the file's, so the choice never loses its own.
    wanted = [forms[0](choice), forms[1](choice), forms[1](choice)]
    for form, typed in zip(forms, wanted, strict=True):
        if found := [index for index, name in enumerate(names) if form(name) == typed]:
            return found
    return []


def listed(items: Sequence[object]) -> str:
    """Join items for a message, leaving out the middle of a long list."""
    texts = [str(item)[:60] for item in items]
    return ", ".join(texts if len(texts) <= _MOST_LISTED else [*texts[:15], "…", texts[-1]])


def at_time(times: NDArray[np.float64], time: float | None) -> NDArray[np.bool_]:
    """Return which of a file's times are the one asked for. None asks for the only one."""
    distinct = np.unique(times)
    round_off = SAME_TIME * np.abs(distinct).max()
    nearest = distinct[0 if time is None else np.abs(distinct - time).argmin()]
    gaps = np.abs(distinct - nearest)
    gap = gaps[gaps > round_off].min(initial=np.inf)
    # The message leaves out the middle anyway, so few of the times need be formatted.
    shown = distinct if len(distinct) <= 100 else np.r_[distinct[:99], distinct[-1]]
    known = listed(list(dict.fromkeys(f"{t:.12g}" for t in shown)))
    if time is None:
        if gap < np.inf:
            raise InputError(f"it holds the times {known}; pick one with `time`")
    elif abs(nearest - time) > round_off + min(PRINTED_TIME * abs(time), NEARER_THAN_OTHERS * gap):
        raise InputError(f"it has nothing at time {time:.12g}; its times are {known}")
    return np.asarray(np.abs(times - nearest) <= round_off)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Make every refusal inside name the file, also when the memory runs out."""
    try:
        yield
    except InputError as error:
        if str(error).startswith((f"{path}:", f"{path},", f"{path} ")):
            raise
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise InputError(f"{path}: the memory ran out while this file was read") from None
