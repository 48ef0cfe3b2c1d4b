"""The output folder of a sweep, a bifurcation diagram or a fit: its lock, and atomic updates.

A study writes its files into a hidden draft folder, and then commits them together. A commit first
records what it will do in a journal, and then only renames and deletes. If the process is killed
before the journal is written, the old state stands; if after, the next study completes the commit.
The journal then stays as the manifest, which has a hash of each file that the study has written.
A file with any other content is the user's, and is renamed if it is in the way.
"""

import contextlib
import csv
import hashlib
import itertools
import json
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from aggsim.errors import AggsimError, AggsimWarning, InputError, Interrupted, forward_warning
from aggsim.signals import uninterrupted
from aggsim.storage.additions import has_additions
from aggsim.storage.lock import hidden_sibling, writing_lock
from aggsim.storage.reader import read_file
from aggsim.storage.replacing import (
    put_in_place,
    reporting_write_errors,
    require_not_input,
    require_writable,
    sync,
    sync_folder,
    write_text,
)
from aggsim.studies.formats import json_text

# The file in the draft folder whose existence makes a commit binding.
_JOURNAL = ".journal"
# The file in the draft folder that holds the fingerprint of the work under way.
_WORK = ".work"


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
        self._digests: dict[str, str | None] = {}
        self._unfinished_work = b""  # the fingerprint that a killed study has left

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
                with contextlib.suppress(OSError):
                    folder._unfinished_work = (folder.draft / _WORK).read_bytes()
                folder._recover()
                try:
                    with reporting_write_errors(path):
                        folder._digests = folder._read_manifest()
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
        return self._digests.keys() & os.listdir(self.path)

    def _read_manifest(self) -> dict[str, str | None]:
        """Return the hash of each of the study's files, as it was when the study wrote it."""
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            return dict(json.loads(self._manifest.read_bytes())["files"])
        # Releases up to 1.2 keep no manifest, and a copy of a folder may lack its hidden files.
        is_own = self._layout.is_report(self.path / self._layout.report)
        paths = [self.path / name for name in self._reserved_names() if is_own]
        return {path.name: None if _is_annotated(path) else _digest(path) for path in paths}

    def adopt(self, name: str) -> None:
        """Let a commit replace a file that the user has changed, as the changes are carried on."""
        if name in self._digests:
            self._digests[name] = _digest(self.path / name)

    def _reserved_names(self) -> set[str]:
        """Return the names in the folder that the layout reserves for the study."""
        pattern = f"{re.escape(self._layout.report)}|{self._layout.others}"
        return {name for name in os.listdir(self.path) if re.fullmatch(pattern, name)}

    @property
    def can_resume(self) -> bool:
        """Whether the folder holds earlier work of this kind, and --force is not given."""
        return not self.force and self._layout.report in self.own_files()

    def start_afresh(
        self, inputs: Iterable[Path], extra_names: Iterable[str] = (), work: str = ""
    ) -> None:
        """Let the next commit replace all earlier work, or raise InputError if a file is at risk.

        An existing file with a name from the layout or from `extra_names` needs --force, and may
        not be one of the study's `inputs`. `work` is a fingerprint: the same work needs no --force
        if it was cut short, even after its commit.
        """
        inputs = [file for file in inputs if file.exists()]
        taken = self._reserved_names() | ({*extra_names} & {*os.listdir(self.path)})
        paths = [self.path / name for name in sorted(taken)]
        for path in paths:
            require_not_input(path, inputs)
            if path.is_dir():
                raise InputError(f"{path}: this is a folder, where the study writes a file")
        if paths and not (self.force or (work and work.encode() == self._unfinished_work)):
            effect = "replaces" if paths[0].name in self._digests else "renames"
            raise InputError(f"{paths[0]}: the file exists; --force {effect} it")
        if work:
            with reporting_write_errors(self.path):
                (self.draft / _WORK).write_text(work)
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
            new = {name: _digest(self.draft / name) for name in self._draft_names()}
            for name in new:
                sync(self.draft / name)
            kept = {name: self._digests[name] for name in self.own_files() - self._obsolete}
            journal = {
                "files": kept | new,
                "removed": sorted(self._obsolete - new.keys()),
                "before": self._digests,
            }
            write_text(self.draft / _JOURNAL, json_text(journal))
            self._digests, self._obsolete = kept | new, set()
            self._apply_journal()

    def _draft_names(self) -> set[str]:
        """Return the names of the files in the draft, apart from hidden, temporary ones."""
        return {name for name in os.listdir(self.draft) if not name.startswith(".")}

    def _apply_journal(self) -> None:
        """Carry out the commit that the journal describes. It is safe to repeat.

        No system call renames several files at once. So all old files go before any new one comes,
        and the report goes first and comes last: a folder that has its report is whole.
        """
        journal, report = json.loads((self.draft / _JOURNAL).read_bytes()), self._layout.report
        new = sorted(self._draft_names(), key=lambda name: (name == report, name))
        old = [
            name for name in [*new[::-1], *journal["removed"]] if os.path.lexists(self.path / name)
        ]
        foreign, notes = set(), []
        for name in old:
            own = {journal[state].get(name) for state in ("before", "files")} - {None}
            if _digest(self.path / name) not in own:
                foreign.add(name)
            with contextlib.suppress(OSError):
                shutil.copymode(self.path / name, self.draft / name)
        for name in old:
            if name in foreign:
                notes.append(set_aside(self.path / name))
            elif new != [name] or old != new:  # a lone file is replaced in one step
                (self.path / name).unlink()
        sync_folder(self.path)
        for name in new:
            (self.draft / name).replace(self.path / name)
        sync_folder(self.path)
        put_in_place(self.draft / _JOURNAL, self._manifest)
        for note in notes:
            forward_warning(note)

    def _recover(self) -> None:
        """Complete a commit whose journal is on disk, and then remove the draft folder."""
        with reporting_write_errors(self.path):
            if (self.draft / _JOURNAL).exists():
                self._apply_journal()
            if self.draft.exists():
                shutil.rmtree(self.draft)


def _digest(path: Path) -> str | None:
    """Return the SHA-256 hash of a plain file, or None if there is none that can be read."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def _is_annotated(path: Path) -> bool:
    """Whether a file is a result to which the user has added something."""
    with contextlib.suppress(InputError):
        return path.is_file() and read_file(path, has_additions)
    return False


def set_aside(path: Path) -> AggsimWarning:
    """Give a user's file a free name such as `fitted.kept-1.yaml`, and return the warning of it."""
    names = (path.with_stem(f"{path.stem}.kept-{number}") for number in itertools.count(1))
    backup = path.replace(next(name for name in names if not os.path.lexists(name)))
    cause = f"the study did not write this content, and has kept it as {backup.name}"
    return AggsimWarning(f"{path}: {cause}", "renamed")


def has_json_keys(keys: set[str], path: Path) -> bool:
    """Whether a file holds a JSON object with all these keys, by which a report is recognised."""
    with contextlib.suppress(OSError, ValueError, AttributeError, RecursionError):
        return bool(keys <= json.loads(path.read_bytes()).keys())
    return False


def fingerprint(parts: Iterable[str]) -> str:
    """Return the SHA-256 hash of the texts that define some work, to recognise it on resuming.

    Folders store it, so a change to the texts would keep earlier work from being resumed.
    """
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()
