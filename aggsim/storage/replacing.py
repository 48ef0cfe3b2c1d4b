"""Atomic replacement of files such as tables and pictures, and checks of output paths."""

import contextlib
import errno
import fcntl
import os
import re
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from aggsim.errors import InputError, RunError
from aggsim.storage.file_types import is_experiment, is_hdf5


def _named_file_descriptor(path: Path) -> int | None:
    """Return the descriptor that `-`, /dev/stdout or /dev/fd/N stands for; None for other paths."""
    if str(path) == "-":
        return 1
    with contextlib.suppress(OSError):
        for _ in range(8):  # links are followed only so far, as they may form a loop
            name = os.path.join(os.path.realpath(path.parent), path.name)
            if found := re.fullmatch(rf"/(?:dev|proc/{os.getpid()})/fd/([0-9]+)", name):
                return int(found[1])
            path = path.parent / path.readlink()
    return None


def is_standard_output(path: Path) -> bool:
    """Whether a path stands for standard output, as `-` and /dev/stdout do."""
    return _named_file_descriptor(path) == 1


def require_not_input(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output that is the same file as one of the inputs."""
    if os.path.exists(path) and any(file.exists() and path.samefile(file) for file in inputs):
        raise InputError(f"{path}: this is an input of the run; choose another output")


def require_writable(path: Path, may_be_hdf5: bool = False) -> None:
    """Refuse, before long work, a table or a picture that cannot be written.

    It may not replace a result or an experiment, nor take a name that would pass for one.
    """
    if path.suffix.lower() in (".h5", ".hdf5", ".yaml", ".yml"):
        raise InputError(f"{path}: that name is for a result or an experiment; choose another")
    if _named_file_descriptor(path) is not None:
        return
    if is_hdf5(path) and not may_be_hdf5:
        raise InputError(f"{path}: this file holds a result or other HDF5 data; choose another")
    if is_experiment(path):
        raise InputError(f"{path}: this file holds an experiment; choose another output")
    if os.path.isdir(path):
        raise InputError(f"{path}: this is a folder; name a file")
    folder = next(parent for parent in path.absolute().parents if os.path.exists(parent))
    if not (os.path.isdir(folder) and os.access(path if os.path.exists(path) else folder, os.W_OK)):
        raise InputError(f"{path}: cannot be written: {folder} is not a writable folder")


def put_in_place(draft: Path, path: Path) -> None:
    """Rename a draft, so that after a power cut the path has the old file or all of the new one."""
    sync(draft)
    with contextlib.suppress(OSError):
        shutil.copymode(path, draft)
    draft.replace(path)
    sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    """Wait until the names in a folder are on the disk, if its file system can sync folders."""
    with contextlib.suppress(OSError):
        sync(path)


def sync(path: Path) -> None:
    """Wait until a file or a folder is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        sync_descriptor(descriptor)
    finally:
        os.close(descriptor)


def sync_descriptor(descriptor: int) -> None:
    """Wait until an open file is on the disk.

    On macOS `fsync` leaves the data in the drive's cache, which a power cut may lose in any order.
    """
    if full_sync := getattr(fcntl, "F_FULLFSYNC", None):
        try:
            fcntl.fcntl(descriptor, full_sync)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.EINVAL, errno.ENOTTY):  # network drives
                raise
    os.fsync(descriptor)


@contextlib.contextmanager
def replacing(path: Path, may_be_hdf5: bool = False) -> Iterator[Path]:
    """Yield a path to write to, whose content takes the place of `path` if all goes well."""
    require_writable(path, may_be_hdf5)
    with reporting_write_errors(path):
        if (descriptor := _named_file_descriptor(path)) is not None:
            # Opening it again by name would empty the file that the shell has put behind it.
            with tempfile.TemporaryDirectory() as folder:
                yield (draft := Path(folder, f"draft{path.suffix}"))
                sys.stdout.flush()
                with draft.open("rb") as source, open(descriptor, "wb", closefd=False) as stream:
                    shutil.copyfileobj(source, stream)
        elif os.path.exists(path) and not path.is_file():
            yield path
        else:
            target = Path(os.path.realpath(path))
            draft = target.with_name(f".aggsim-{uuid.uuid4().hex}{path.suffix}")
            try:
                draft.parent.mkdir(parents=True, exist_ok=True)
                yield draft
                put_in_place(draft, target)
            finally:
                with contextlib.suppress(OSError):
                    draft.unlink()


@contextlib.contextmanager
def reporting_write_errors(path: Path, advice: str = "") -> Iterator[None]:
    """Turn an OSError into a RunError that says that the path cannot be written."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise RunError(f"{path}: cannot be written: {error.strerror or error}{advice}") from None


def write_text(path: Path, text: str) -> None:
    """Write text to a file in UTF-8, atomically."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")
