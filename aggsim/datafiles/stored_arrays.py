"""The variables of a binary file of NumPy or MATLAB, listed without loading their values."""

import contextlib
import functools
import math
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.errors import InputError
from aggsim.host import free_memory

# Reading, checking and regridding hold about this many copies of an array at once.
WORKING_COPIES = 6
# The classes of MATLAB that hold numbers.
_MATLAB_NUMBERS = re.compile("double|single|logical|sparse|u?int[0-9]+")
_MATLAB_HEADER_BYTES = 128  # the length of a MAT-file's header
_MATLAB_COMPRESSED = 15  # the MAT-file format's code for a compressed variable
# The end of the error message for pickled objects.
_PICKLED_DATA_MESSAGE = (
    "holds pickled Python objects, such as a dict, and not plain numbers. They are never loaded, "
    "as that can run code; save each array by name, with numpy.savez(file, **arrays)"
)
# The end of the error message for a format of MATLAB or Octave that is not read.
_SAVE_V7 = "is not read; save with -v7"
# The error message for MATLAB's format that is based on HDF5.
_MATLAB_HDF5 = f"MATLAB's format 7.3 {_SAVE_V7}"
# Error messages by the first bytes of other formats, which often have the same extensions.
_OTHER_FORMATS = {
    rb"\x80[\x02-\x05]": f"it {_PICKLED_DATA_MESSAGE}",
    rb"# (Created by Octave|name: )": f"Octave's text format {_SAVE_V7}",
    rb"Octave-1-": f"Octave's binary format {_SAVE_V7}",
    rb"MATLAB 7\.3": _MATLAB_HDF5,
    rb"\x89HDF": "it is an HDF5 file; from MATLAB or Octave, save with -v7",
    rb"\x1f\x8b": "it is compressed with gzip; unpack it",
}


class FileArray(NamedTuple):
    """One variable of a file, with the shape that the file declares for it."""

    name: str
    declared: tuple[int, ...]
    fetch: Callable[[], Any]
    fault: str = ""  # why it is not an array of real numbers, as in "holds text"
    fields: Callable[[], list["FileArray"]] | None = None  # of a MATLAB struct

    @property
    def shape(self) -> tuple[int, ...]:
        """The variable's shape without axes of length 1, which MATLAB adds to every list."""
        return tuple(n for n in self.declared if n != 1) or (1,)

    @property
    def last_name(self) -> str:
        """The variable's name without that of its struct: rho for s.rho."""
        return self.name.rpartition(".")[2]

    @property
    def size(self) -> int:
        """The number of values in the variable."""
        return math.prod(self.declared)

    def require_numbers(self) -> None:
        """Refuse the variable unless it is an array of real numbers."""
        if self.fault:
            raise InputError(f"{self.name or 'it'} {self.fault}")

    def load(self) -> Array:
        """Return the variable's values in `shape`, unless they would exhaust the memory."""
        self.require_numbers()
        if fault := _describe_memory_shortage(8 * self.size):
            raise InputError(f"{self.name or 'it'} has the shape {self.shape}, and {fault}")
        item = self.fetch()
        array = item.toarray() if hasattr(item, "toarray") else np.asarray(item)
        self._replace(fault=_describe_unreadable_dtype(array.dtype)).require_numbers()
        return np.asarray(array, float).reshape(self.shape)


def list_arrays(path: Path) -> list[FileArray]:
    """Return the variables of a .npy, .npz or .mat file, in the file's order."""
    with _as_input_errors(path), path.open("rb") as file:
        start = file.read(64)
        for pattern, cause in _OTHER_FORMATS.items():
            if re.match(pattern, start):
                raise InputError(cause)
        if start.startswith(b"PK"):
            with zipfile.ZipFile(file) as archive:
                names = [name for name in archive.namelist() if name.endswith(".npy")]
                # macOS adds a file of its own for each one that it zips.
                names = [name for name in names if not name.startswith("__MACOSX/")]
                return [one for n in names for one in _list_numpy(path, n, archive.open(n))]
        file.seek(0)
        if start.startswith(b"\x93NUMPY"):
            return _list_numpy(path, None, file)
        if re.fullmatch(rb"[\t\n\r -~]+", start) and not start.startswith(b"MATLAB"):
            hint = "it starts as text, which is read from a .txt"
            raise InputError(f"{_damage_message(path)}; {hint}")
        return _list_matlab(path, file)


def _damage_message(path: Path) -> str:
    """Return the cause that is given for a file that cannot be parsed."""
    return f"this is not a whole {path.suffix.lower()} file of plain numbers"


@contextlib.contextmanager
def _as_input_errors(path: Path) -> Iterator[None]:
    """Turn whatever a library raises for a faulty file into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the libraries' parsers raise many kinds
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot be read: {error.strerror}") from None
        is_hdf5 = isinstance(error, NotImplementedError) and path.suffix.lower() == ".mat"
        raise InputError(_MATLAB_HDF5 if is_hdf5 else _damage_message(path)) from None


def _describe_memory_shortage(size: int) -> str:
    """Return why this number of bytes cannot be read, or nothing if they can."""
    # Asking the system takes longer than reading a small array.
    if size < 10**6 or (needed := WORKING_COPIES * size) <= (free := free_memory()):
        return ""
    return f"needs about {needed / 1e9:.3g} GB of memory, but {free / 1e9:.3g} GB is free"


def _describe_unreadable_dtype(dtype: np.dtype[Any]) -> str:
    """Return why values of a type cannot be read as real numbers, or nothing if they can."""
    if dtype.hasobject:
        return _PICKLED_DATA_MESSAGE
    kind = "text" if dtype.kind in "US" else dtype
    return "" if dtype.kind in "biuf" else f"holds {kind}, not real numbers"


def _list_numpy(path: Path, member: str | None, file: IO[bytes]) -> list[FileArray]:
    """List an array in NumPy's format, or its columns if they have names."""
    form = np.lib.format
    with file:
        is_first = form.read_magic(file) == (1, 0)
        read_header = form.read_array_header_1_0 if is_first else form.read_array_header_2_0
        shape, _, dtype = read_header(file)

    def fetch(field: str | None = None) -> Any:
        with _as_input_errors(path):
            if member is None:
                mapped = form.open_memmap(path, mode="r")
                return np.array(mapped[field] if field else mapped)
            with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
                array = form.read_array(stream, allow_pickle=False)
            return array[field] if field else array

    def column(name: str) -> FileArray:
        own = dtype[name]
        return FileArray(
            name, shape + own.shape, lambda: fetch(name), _describe_unreadable_dtype(own.base)
        )

    if dtype.names and not dtype.hasobject:
        return [column(name) for name in dtype.names]
    return [
        FileArray(
            (member or "").removesuffix(".npy"), shape, fetch, _describe_unreadable_dtype(dtype)
        )
    ]


def _list_matlab(path: Path, file: IO[bytes]) -> list[FileArray]:
    """List the variables of a MAT-file. A struct's fields are loaded only when asked for."""
    from scipy.io import loadmat, whosmat

    def fetch(name: str) -> Any:
        with _as_input_errors(path), path.open("rb") as again:
            return loadmat(again, variable_names=[name])[name]

    def fields(name: str, index: int) -> list[FileArray]:
        with _as_input_errors(path), path.open("rb") as again:
            fault = _describe_memory_shortage(_unpacked_bytes(again, index))
        return [FileArray(name, (1,), list, fault)] if fault else _list_struct(name, fetch(name))

    found = []
    for index, (name, shape, kind) in enumerate(whosmat(file)):
        one = FileArray(name, shape, functools.partial(fetch, name))
        if kind == "struct" and one.size == 1:
            one = one._replace(fields=functools.partial(fields, name, index))
        if not _MATLAB_NUMBERS.fullmatch(kind):
            one = one._replace(fault=_describe_unreadable_matlab_class(kind, one.size))
        found.append(one)
    return [one for one in found if not one.name.startswith("_")]


def _describe_unreadable_matlab_class(kind: str, size: int) -> str:
    """Return why a variable of one of MATLAB's other classes is no array of numbers."""
    struct_kind = "a struct array" if size > 1 else "a struct"
    what = {"char": "text", "cell": "a cell array", "struct": struct_kind}
    return f"is {what.get(kind, 'a MATLAB object')}, not an array of numbers"


def _list_struct(name: str, item: Any) -> list[FileArray]:
    """List a variable that has been loaded; a struct's fields get names such as s.rho."""
    dtype, shape = item.dtype, item.shape
    if dtype.names and item.size == 1 and type(item) is np.ndarray:
        return [one for f in dtype.names for one in _list_struct(f"{name}.{f}", item.flat[0][f])]
    kind = "struct" if dtype.names else "cell"
    fault = (
        _describe_unreadable_matlab_class(kind, item.size)
        if dtype.hasobject
        else _describe_unreadable_dtype(dtype)
    )
    return [FileArray(name, shape, lambda: item, fault)]


def _unpacked_bytes(file: IO[bytes], index: int) -> int:
    """Return the size of a variable of a MAT-file from its tag, as a struct's shape hides it.

    Each variable starts with its type and length. A compressed one holds another such tag.
    """
    tag = struct.Struct("<II" if file.read(_MATLAB_HEADER_BYTES).endswith(b"IM") else ">II")
    for _ in range(index):
        file.seek(tag.unpack(file.read(tag.size))[1], 1)
    kind, length = tag.unpack(file.read(tag.size))
    if kind == _MATLAB_COMPRESSED:
        length = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))[1]
    return int(length)
