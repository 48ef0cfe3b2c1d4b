"""Recognising results and experiments by their content, since they may have any name."""

import contextlib
import os
from pathlib import Path

from aggsim.errors import InputError

# The bytes with which an HDF5 file starts.
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The length of the header that MATLAB puts before that signature.
_USER_BLOCK_BYTES = 512
# An experiment has its first key within this many bytes.
_HEAD_BYTES = 2**16


def _head(path: Path) -> bytes:
    """Return the start of a plain file, and nothing for any other path, such as a pipe."""
    with contextlib.suppress(OSError):
        if os.path.isfile(path):
            with path.open("rb") as file:
                return file.read(_HEAD_BYTES)
    return b""


def is_hdf5(path: Path) -> bool:
    """Whether a file is in HDF5, as every result is, even a damaged one."""
    head = _head(path)
    return any(head.startswith(HDF5_SIGNATURE, start) for start in (0, _USER_BLOCK_BYTES))


def is_experiment(path: Path) -> bool:
    """Whether a file is a mapping in YAML or JSON, most of whose keys are an experiment's.

    It need not be valid, since `--set` may complete it.
    """
    if b":" not in _head(path) or is_hdf5(path):  # this spares a large table the parser
        return False
    from aggsim.config.yaml_reader import read_document

    try:
        keys = read_document(path).tree.keys()
    except InputError:
        return False
    from aggsim.config.schema import Experiment

    return 2 * len(keys & Experiment.model_fields.keys()) > len(keys)
