"""The lock that allows one writer to a path. It is a hidden file, so it blocks no reader.

Some file systems have no `flock`, and some grant it on each machine separately. So the file also
names its holder, who keeps touching it.
"""

import contextlib
import fcntl
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from aggsim.errors import InputError

# How often a writer touches its lock as a heartbeat; well within `STALE_LOCK_SECONDS`.
TOUCH_SECONDS = 10.0
# A writer on another machine counts as dead once its lock is this old. NFS caches times for 60 s.
STALE_LOCK_SECONDS = 120
# aggsim 1.0 does not touch its lock, and only its output shows that it is alive.
_STALE_OUTPUT_SECONDS = 900
# The word in a lock file by which its holder promises to keep touching it.
_HEARTBEAT_MARK = "touches"
# An empty lock file younger than this is about to be signed by the writer that made it.
_SIGNING_SECONDS = 1


class FileLocked(InputError):
    """The error for a file that another run is writing."""


def hidden_sibling(path: Path, suffix: str) -> Path:
    """Return the hidden file `.NAME.suffix` in the folder of a path."""
    return path.with_name(f".{path.name}.{suffix}")


def _owner_signature() -> bytes:
    """Return what this process writes into a lock file to name itself."""
    return f"{os.getpid()} {socket.gethostname()} {_HEARTBEAT_MARK}".encode()


@contextlib.contextmanager
def writing_lock(path: Path) -> Iterator[None]:
    """Hold the sole right to write a path, or raise `FileLocked` if another run has it."""
    lock = hidden_sibling(path, "lock")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        while (descriptor := _acquire(lock, path)) is None:
            time.sleep(0.01)
    except OSError as error:
        cause = "its folder is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{path}: cannot be written: {cause}") from None
    released = threading.Event()

    def keep_touching() -> None:
        while not released.wait(TOUCH_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(lock)

    try:
        threading.Thread(target=keep_touching, daemon=True).start()
        yield
    finally:
        released.set()
        with contextlib.suppress(OSError):
            if lock.read_bytes() == _owner_signature():  # else another has taken this run for dead
                lock.unlink()
        os.close(descriptor)


def _acquire(lock: Path, path: Path) -> int | None:
    """Take the lock and return its descriptor, or None if another is just taking or removing it."""
    with contextlib.ExitStack() as cleanup:
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
            cleanup.callback(os.close, descriptor)
        except FileExistsError:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
            cleanup.callback(os.close, descriptor)
            found = os.fstat(descriptor)
            if not found.st_size and abs(time.time() - found.st_mtime) < _SIGNING_SECONDS:
                return None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            busy = is_held(path, elsewhere_only=True)
        except BlockingIOError:
            busy = True
        except OSError:  # a file system without locks
            busy = is_held(path)
        if busy:
            message = f"{path}: another run is writing this file; wait for it, or choose another"
            if (host := _read_owner(lock)[1]) not in ("", socket.gethostname()):
                message += f" (on {host}; if it has died, delete {lock})"
            raise FileLocked(message)
        if os.fstat(descriptor).st_nlink == 0:
            return None
        os.write(descriptor, _owner_signature())
        os.ftruncate(descriptor, len(_owner_signature()))
        os.fsync(descriptor)  # or other machines may not see it
        cleanup.pop_all()
        return descriptor


def _read_owner(lock: Path) -> list[str]:
    """Return a lock file's process, host and heartbeat mark; each is empty if it is missing."""
    words = []
    with contextlib.suppress(OSError):
        words = lock.read_text(errors="replace").split()
    return [*words, "", "", ""][:3]


def is_held(path: Path, elsewhere_only: bool = False) -> bool:
    """Whether the lock of a path names a living writer; if `elsewhere_only`, on another machine."""
    lock = hidden_sibling(path, "lock")
    process, host, mark = _read_owner(lock)
    if not process.isdecimal():
        return False
    if host != socket.gethostname():
        touched = 0.0
        for file in (lock, path):
            with contextlib.suppress(OSError):
                touched = max(touched, file.stat().st_mtime)
        return time.time() - touched < (STALE_LOCK_SECONDS if mark else _STALE_OUTPUT_SECONDS)
    if elsewhere_only:
        return False
    try:
        os.kill(int(process), 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True
