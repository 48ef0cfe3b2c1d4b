"""Writing a table or a picture whole, or not at all."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from aggsim.errors import InputError, RunError


def require_not_input(path: Path, inputs: Iterable[Path]) -> None:
    if os.path.exists(path) and any(file.exists() and path.samefile(file) for file in inputs):
        raise InputError(f"{path}: this is an input of the run; choose another output")


def require_writable(path: Path) -> None:
    """For checking before long work. A result or an experiment is never overwritten."""
    if path.suffix.lower() in (".h5", ".hdf5", ".yaml", ".yml"):
        raise InputError(f"{path}: that name is for a result or an experiment; choose another")
    if os.path.isdir(path):
        raise InputError(f"{path}: this is a folder; name a file")
    folder = next(parent for parent in path.absolute().parents if os.path.exists(parent))
    if not (os.path.isdir(folder) and os.access(path if os.path.exists(path) else folder, os.W_OK)):
        raise InputError(f"{path}: cannot be written: {folder} is not a writable folder")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields where to write. That takes the place of `path` if all goes well."""
    require_writable(path)
    is_stream = os.path.exists(path) and not path.is_file()
    target = Path(os.path.realpath(path))
    draft = path if is_stream else target.with_name(f".aggsim-{os.getpid()}{path.suffix}")
    try:
        draft.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        if not is_stream:
            draft.replace(target)
    except OSError as error:
        raise RunError(f"{path}: cannot be written: {error.strerror or error}") from None
    finally:
        if not is_stream:
            with contextlib.suppress(OSError):
                draft.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")
