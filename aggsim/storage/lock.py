"""One writer to a path. The lock is a hidden file beside it, so readers are never in the way."""

import contextlib
import fcntl
import os
import socket
import time
from collections.abc import Iterator
from pathlib import Path

from aggsim.errors import InputError

# Without locks, a writer on another machine counts as dead once its file is this old.
SILENT_SECONDS = 900


class Busy(InputError):
    """Another run is writing the file."""


def beside(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{suffix}")


@contextlib.contextmanager
def writing_lock(path: Path) -> Iterator[None]:
    lock = beside(path, "lock")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        while (descriptor := _acquire(lock, path)) is None:
            pass
    except OSError as error:
        cause = "its folder is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{path}: cannot be written: {cause}") from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            lock.unlink()
        os.close(descriptor)


def _acquire(lock: Path, path: Path) -> int | None:
    """None if the last holder removed the lock file while it was being taken."""
    with contextlib.ExitStack() as cleanup:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        cleanup.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            busy = False
        except BlockingIOError:
            busy = True
        except OSError:  # a file system without locks
            busy = _holder_lives(lock, path)
        if busy:
            raise Busy(f"{path}: another run is writing this file; wait for it, or choose another")
        if os.fstat(descriptor).st_nlink == 0:
            return None
        os.ftruncate(descriptor, 0)
        os.write(descriptor, f"{os.getpid()} {socket.gethostname()}".encode())
        cleanup.pop_all()
        return descriptor


def _holder_lives(lock: Path, path: Path) -> bool:
    process, _, host = lock.read_text(errors="replace").partition(" ")
    if not process.isdecimal():
        return False
    if host != socket.gethostname():
        touched = max(file.stat().st_mtime for file in (lock, path) if file.exists())
        return time.time() - touched < SILENT_SECONDS
    try:
        os.kill(int(process), 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True
