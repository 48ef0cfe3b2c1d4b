"""The states in which a kill or a full disk leaves a folder, at each write of some work.

The work runs once, in a forked process that stops before each change to the disk. The folder at
that moment is what a kill leaves. A further fork then goes on alone with a disk that stays full.
"""

import errno
import gc
import itertools
import os
import pickle
import shutil
import sys
import traceback
from pathlib import Path
from typing import NamedTuple

from aggsim.errors import AggsimError

# The audit events that change a folder, and whether each may need room on the disk.
_EVENTS = {"open": True, "os.mkdir": True, "os.rename": True, "os.truncate": True}
_EVENTS |= {"os.remove": False, "os.rmdir": False, "os.chmod": False}


class Aftermath(NamedTuple):
    fault: str  # "kill" or "full"
    write: int  # the number of the write that it has hit
    message: str  # the error that the work has ended with, if any
    files: dict[Path, bytes | None]  # None stands for a folder


def read_tree(folder):
    paths = sorted([folder, *folder.rglob("*")]) if folder.exists() else []
    return {path: None if path.is_dir() else path.read_bytes() for path in paths}


def write_tree(folder, files):
    shutil.rmtree(folder, ignore_errors=True)
    for path, content in files.items():
        path.mkdir() if content is None else path.write_bytes(content)


class _Injector:
    def __init__(self, folder, is_chosen):
        self.folder, self.is_chosen = folder, is_chosen
        self.found, self.numbers, self.contents = [], itertools.count(), {}
        self.is_paused = self.is_full = False

    def install(self):
        def hook(event, arguments):
            if event in _EVENTS and (event != "open" or arguments[2] & (os.O_WRONLY | os.O_RDWR)):
                self.before_write(_EVENTS[event])

        def watched(real):
            return lambda *arguments: self.before_write(True) or real(*arguments)

        os.write, os.pwrite = watched(os.write), watched(os.pwrite)
        os.fsync = watched(lambda _: None)  # it is slow, and only a power cut could tell
        sys.dont_write_bytecode = True
        gc.disable()  # it would make each fork copy all its memory
        sys.addaudithook(hook)

    def before_write(self, needs_room):
        if self.is_paused:
            return
        if not self.is_full and self.is_chosen(number := next(self.numbers)):
            self.is_paused = True
            self.record("kill", number, "")
            if needs_room:
                self.fork_with_full_disk(number)
            self.is_paused = False
        if self.is_full and needs_room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def record(self, fault, number, message):
        files = {path: self.contents.setdefault(b, b) for path, b in read_tree(self.folder).items()}
        self.found.append(Aftermath(fault, number, message, files))

    def fork_with_full_disk(self, number):
        # The fork can only delete. Hard links undo that, also for the files that are open.
        paths = list(self.found[-1].files.items())
        links = {path: Path(f"link{n}") for n, (path, b) in enumerate(paths) if b is not None}
        for path, link in links.items():
            link.hardlink_to(path)
        if not (child := os.fork()):
            self.is_full = True
            return
        os.waitpid(child, 0)
        self.record("full", number, Path("message").read_text())
        Path("message").unlink()
        for path, _ in paths:
            if not path.exists():
                path.hardlink_to(links[path]) if path in links else path.mkdir()
        for link in links.values():
            link.unlink()


def aftermaths(work, folder, is_chosen=lambda _: True):
    """Return what each fault leaves, at each write whose number is chosen."""
    if not (child := os.fork()):
        injector, message = _Injector(folder, is_chosen), ""
        try:
            injector.install()
            work()
        except BaseException as error:
            message = str(error) if isinstance(error, AggsimError) else traceback.format_exc()
        finally:
            injector.is_paused = True
            Path("message").write_text(message)
            if not injector.is_full:
                Path("aftermaths").write_bytes(pickle.dumps(injector.found))
            os._exit(0)
    os.waitpid(child, 0)
    assert not Path("message").read_text()
    Path("message").unlink()
    return pickle.loads(Path("aftermaths").read_bytes())
