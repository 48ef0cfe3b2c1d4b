"""Finding the arrays of a binary file that hold given quantities. Only those are loaded."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from aggsim.arrays import Array
from aggsim.datafiles.header import canonical_name
from aggsim.datafiles.picks import Picks, column_index, join_abridged, matching_indices, time_mask
from aggsim.datafiles.stored_arrays import FileArray, list_arrays
from aggsim.errors import InputError

# The extensions of the files that are read as binary arrays.
ARRAY_SUFFIXES = (".npy", ".npz", ".mat")


class ArrayFile:
    """The variables of a .npy, .npz or .mat file. A whole workspace may stand among them."""

    def __init__(self, path: Path, picks: Picks, usual_names: Sequence[str]) -> None:
        """List the variables, and the fields of structs unless a wanted array is outside them.

        The wanted arrays are those that are picked by name, or else those with `usual_names`.
        """
        self._picks, self.variables, names = picks, list_arrays(path), picks.names
        is_found = (
            all(map(self._arrays_matching, names)) if names else self._has_array_named(usual_names)
        )
        if not is_found and any(one.fields for one in self.variables):
            plain, is_alone = self.variables, len(self.numeric_arrays) == 1 and not names
            self.variables = [v for one in plain for v in (one.fields() if one.fields else [one])]
            if is_alone and not self._has_array_named(usual_names[:1]):
                self.variables = plain  # the only array, beside a struct of parameters

    @property
    def numeric_arrays(self) -> list[FileArray]:
        """The arrays of numbers that have more than one value."""
        return [one for one in self.variables if one.size > 1 and not one.fault]

    def describe(self) -> str:
        """Return as text what the file holds, and what is wrong with it if nothing is an array."""
        faulty = [f"{one.name or 'it'} {one.fault}" for one in self.variables if one.fault]
        if faulty and not self.numeric_arrays:
            return "; ".join(faulty[:3])
        names = [one.name or f"one array of shape {one.shape}" for one in self.variables]
        return "; ".join([f"it holds {join_abridged(names) or 'no arrays'}", *faulty[:1]])

    def find(self, quantities: Sequence[str]) -> dict[str, FileArray]:
        """Return the arrays that are picked, and those named after the other quantities."""
        found = {name: self._selected_array(name) for name in self._picks.columns}
        for name in self._picks.not_picked([*quantities, *["t"] * self._picks.is_timed]):
            taken = [one.name for one in found.values()]
            candidates = [one for one in self._arrays_named(name) if one.name not in taken]
            if one := _choose_candidate(name, candidates):
                found[name] = one
        if self._picks.is_timed and "t" not in found:
            raise InputError(f"`time` needs an array t, or `columns` to name it: {self.describe()}")
        return found

    def _has_array_named(self, quantities: Sequence[str]) -> bool:
        """Whether an array of several values is named after one of some quantities."""
        return any(one.size > 1 for name in quantities for one in self._arrays_named(name))

    def _arrays_named(self, quantity: str) -> list[FileArray]:
        """Return the variables that have a quantity's name or another word for it, but no text."""
        labels = ("t", "time") if quantity == "t" else (quantity.lower(),)
        named = [one for one in self.variables if canonical_name(one.last_name) in labels]
        return [one for one in named if " text," not in one.fault]

    def _arrays_matching(self, choice: str) -> list[FileArray]:
        """Return the variables that a picked name matches, in full or without their struct's."""
        found = matching_indices(choice, [one.name for one in self.variables])
        found = found or matching_indices(choice, [one.last_name for one in self.variables])
        return [self.variables[index] for index in found]

    def _selected_array(self, quantity: str) -> FileArray:
        """Return the variable, or the column of a lone matrix, that is picked for a quantity."""
        choice, arrays = self._picks.columns[quantity], self.numeric_arrays
        found, position = self._arrays_matching(choice), column_index(choice)
        if position is not None and not found:
            is_table = len(arrays) == 1 and len(arrays[0].shape) == 2
            if is_table and list(self._picks.columns) != ["rho"]:
                found = columns_of(arrays[0])[position : position + 1]
            else:
                found = self.variables[position : position + 1]
        if len(found) > 1:
            names = " or ".join(one.name for one in found)
            raise InputError(f"columns.{quantity}: {choice!r} may be {names}; give it in full")
        if not found:
            raise InputError(f"columns.{quantity}: there is no {choice!r}; {self.describe()}")
        found[0].require_numbers()
        return found[0]


def _hold_equal_arrays(one: FileArray, other: FileArray) -> bool:
    """Whether two variables hold the same array. They are loaded only if their shapes agree."""
    return one.shape == other.shape and np.array_equal(one.load(), other.load())


def _choose_candidate(quantity: str, named: list[FileArray]) -> FileArray | None:
    """Return the array to use among those with one quantity's name, such as x and X."""
    named = [one for one in named if not one.fault] or named
    named = [one for one in named if one.size > 1] or named
    if quantity in ("x", "y", "z") and named:
        # Of a vector x and X from meshgrid, the latter also shows the order of the axes.
        rank = max(len(one.shape) for one in named)
        named = [one for one in named if len(one.shape) == rank]
    if quantity == "t" or all(one.size == 1 for one in named):
        named = [one for one in named if one.name == quantity] or named
    if not all(_hold_equal_arrays(one, named[0]) for one in named[1:]):
        names = " or ".join(one.name for one in named)
        raise InputError(f"{quantity} may be {names}; pick one with `columns`")
    return named[0] if named else None


def columns_of(table: FileArray) -> list[FileArray]:
    """Return a `FileArray` for each column of a matrix. They load it once, when first asked."""
    load, (rows, count) = functools.cache(table.load), table.shape

    def column(index: int) -> FileArray:
        return FileArray(f"column {index + 1}", (rows,), lambda: load()[:, index])

    return [column(index) for index in range(count)]


def load_as_columns(arrays: Mapping[str, FileArray], picks: Picks) -> dict[str, Array]:
    """Load arrays of one shape as flat columns, with only the rows at the time that is picked."""
    others = {name: one for name, one in arrays.items() if name != "t"}
    times = arrays["t"] if picks.is_timed else None
    for one in arrays.values():
        one.require_numbers()
    if len({one.shape for one in (arrays if times and times.size > 1 else others).values()}) > 1:
        shapes = ", ".join(f"{name} {one.shape}" for name, one in arrays.items())
        raise InputError(f"the shapes do not fit together: {shapes}")
    columns = {name: one.load().ravel() for name, one in others.items()}
    if times:
        wanted = time_mask(require_finite("t", times.load().ravel()), picks.time)
        columns = {name: c[np.broadcast_to(wanted, c.shape)] for name, c in columns.items()}
    return {name: require_finite(name, column) for name, column in columns.items()}


def require_finite(name: str, array: Array) -> Array:
    """Return an array, or raise InputError if it is empty or holds a value that is not finite."""
    if not array.size or not np.isfinite(array).all():
        raise InputError(f"{name} is empty, or holds a value that is not finite")
    return array
