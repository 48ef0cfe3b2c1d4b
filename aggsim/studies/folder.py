"""The output folder of a sweep, a bifurcation diagram or a fit: its lock, and atomic updates.

A study writes its files into a hidden draft folder, and then commits them together. A commit first
records what it will do in a journal, and then only renames and deletes. If the process is killed
before the journal is written, the old state stands; if after, the next study completes the commit.
The journal then stays as the manifest, which lists the files that the study has written.
"""

import contextlib
import csv
import hashlib
import json
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from aggsim.errors import AggsimError, InputError, Interrupted
from aggsim.signals import uninterrupted
from aggsim.storage.lock import hidden_sibling, writing_lock
from aggsim.storage.replacing import (
    put_in_place,
    reporting_write_errors,
    require_not_input,
    require_writable,
    sync,
    write_text,
)
from aggsim.studies.formats import json_text

# The file in the draft folder whose existence makes a commit binding.
_JOURNAL = ".journal"


class FolderLayout(NamedTuple):
    """The names of the files that one kind of study writes into its folder."""

    report: str  # the main file, which carries the lock and is replaced last
    others: str  # a regular expression for the rest
    is_report: Callable[[Path], bool] = Path.is_file  # recognises a folder that has no manifest


class StudyFolder:
    """A locked output folder, whose files change only by atomic commits. Get one from `open`."""

    def __init__(self, path: Path, layout: FolderLayout, force: bool) -> None:
        self.path, self.force, self._layout = path, force, layout
        # Files that are written here take their places in the folder at the next commit.
        self.draft = hidden_sibling(path.absolute() / layout.report, "draft")
        self._manifest = hidden_sibling(path / layout.report, "files")
        self._obsolete = set[str]()

    @classmethod
    @contextlib.contextmanager
    def open(cls, path: Path, layout: FolderLayout, force: bool) -> Iterator["StudyFolder"]:
        """Lock a folder, and complete any commit that was cut short there.

        On exit, uncommitted files are discarded, and so is a new folder that has stayed empty.
        """
        require_writable(path / layout.report)
        folder = cls(path, layout, force)
        created = [one for one in (path, *path.parents) if not one.exists()]
        try:
            with writing_lock(path / layout.report):
                folder._recover()
                try:
                    with reporting_write_errors(path):
                        folder.draft.mkdir()
                    yield folder
                finally:
                    with contextlib.suppress(AggsimError):  # the next study tries again
                        folder._recover()
        except AggsimError as error:
            error.args = (folder.without_draft(str(error)),)
            raise
        finally:
            with contextlib.suppress(OSError):
                for one in created:
                    one.rmdir()

    def without_draft(self, text: str) -> str:
        """Return a text with each path into the draft folder changed to the file's final path."""
        return text.replace(f"/{self.draft.name}/", "/")

    def own_files(self) -> set[str]:
        """Return the names of the files in the folder that this kind of study has written."""
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            return set(json.loads(self._manifest.read_bytes())["files"]) & {*os.listdir(self.path)}
        # Releases up to 1.2 keep no manifest, and a copy of a folder may lack its hidden files.
        is_own = self._layout.is_report(self.path / self._layout.report)
        return self._reserved_names() if is_own else set()

    def _reserved_names(self) -> set[str]:
        """Return the names in the folder that the layout reserves for the study."""
        pattern = f"{re.escape(self._layout.report)}|{self._layout.others}"
        return {name for name in os.listdir(self.path) if re.fullmatch(pattern, name)}

    @property
    def can_resume(self) -> bool:
        """Whether the folder holds earlier work of this kind, and --force is not given."""
        return not self.force and self._layout.report in self.own_files()

    def start_afresh(self, inputs: Iterable[Path], extra_names: Iterable[str] = ()) -> None:
        """Let the next commit replace all earlier work, or raise InputError if a file is at risk.

        An existing file with a name from the layout or from `extra_names` needs --force, and may
        not be one of the study's `inputs`.
        """
        inputs = [file for file in inputs if file.exists()]
        taken = self._reserved_names() | ({*extra_names} & {*os.listdir(self.path)})
        paths = [self.path / name for name in sorted(taken)]
        for path in paths:
            require_not_input(path, inputs)
            if path.is_dir():
                raise InputError(f"{path}: this is a folder, where the study writes a file")
        if paths and not self.force:
            raise InputError(f"{paths[0]}: the file exists; --force replaces it")
        needed = {os.path.realpath(file) for file in inputs}
        self._obsolete = {
            name for name in self.own_files() if os.path.realpath(self.path / name) not in needed
        }

    @contextlib.contextmanager
    def resumable(self) -> Iterator[None]:
        """Return a context in which an interruption's message says how to resume."""
        try:
            yield
        except Interrupted as stop:
            again = "without --force" if self.force else "again"
            stop.message = f"interrupted; the same command {again} goes on"
            raise

    def write_text(self, name: str, text: str) -> None:
        """Write a text file into the draft."""
        with reporting_write_errors(self.path / name):
            (self.draft / name).write_text(text, encoding="utf-8", errors="replace")

    def write_json(self, name: str, data: Any) -> None:
        """Write a JSON file into the draft."""
        self.write_text(name, json_text(data))

    def write_csv(self, name: str, rows: Iterable[Iterable[Any]]) -> None:
        """Write a CSV file into the draft. The first row is its header."""
        with (
            reporting_write_errors(self.path / name),
            (self.draft / name).open("w", encoding="utf-8", errors="replace") as stream,
        ):
            csv.writer(stream, lineterminator="\n").writerows(rows)

    def remove(self, name: str) -> None:
        """Let the next commit delete one of the study's files, if it exists."""
        self._obsolete.add(name)

    def commit(self) -> None:
        """Move all files of the draft into the folder, and delete the obsolete ones, atomically."""
        with uninterrupted(), reporting_write_errors(self.path):
            new = self._draft_names()
            for name in new:
                sync(self.draft / name)
            files, removed = (self.own_files() - self._obsolete) | new, self._obsolete - new
            journal = {"files": sorted(files), "removed": sorted(removed)}
            write_text(self.draft / _JOURNAL, json_text(journal))
            self._obsolete = set()
            self._apply_journal()

    def _draft_names(self) -> set[str]:
        """Return the names of the files in the draft, apart from hidden, temporary ones."""
        return {name for name in os.listdir(self.draft) if not name.startswith(".")}

    def _apply_journal(self) -> None:
        """Carry out the commit that the journal describes. It is safe to repeat."""
        removed = json.loads((self.draft / _JOURNAL).read_bytes())["removed"]
        for name in sorted(self._draft_names(), key=lambda name: name == self._layout.report):
            put_in_place(self.draft / name, self.path / name)
        for name in {*removed} & {*os.listdir(self.path)}:
            (self.path / name).unlink()
        put_in_place(self.draft / _JOURNAL, self._manifest)

    def _recover(self) -> None:
        """Complete a commit whose journal is on disk, and then remove the draft folder."""
        with reporting_write_errors(self.path):
            if (self.draft / _JOURNAL).exists():
                self._apply_journal()
            if self.draft.exists():
                shutil.rmtree(self.draft)


def fingerprint(parts: Iterable[str]) -> str:
    """Return the SHA-256 hash of the texts that define some work, to recognise it on resuming.

    Folders store it, so a change to the texts would keep earlier work from being resumed.
    """
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()
