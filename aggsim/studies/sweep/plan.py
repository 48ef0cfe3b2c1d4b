"""From `--vary` lists to runs, each with a file name that stays inside the folder."""

import dataclasses
import hashlib
import itertools
import re
from pathlib import Path
from typing import NamedTuple

from aggsim.config.checked import Spec
from aggsim.config.document import Document
from aggsim.config.loading import with_assignments
from aggsim.config.unused import unused_overrides
from aggsim.names import Key
from aggsim.problem.assembly import input_files
from aggsim.studies.sweep.values import Variations

# The longest part of a file name that spells out the values. File systems allow about 255 bytes.
_MAX_NAME_LENGTH = 120


class PlannedRun(NamedTuple):
    """One run of a sweep: its varied values, its experiment and its output file."""

    values: dict[str, str]  # as typed, by varied key
    path: Path
    document: Document
    inputs: list[Path]
    measures: list[str]
    previous: Path | None  # the run whose final state it starts from


def plan_sweep(
    document: Document, variations: Variations, folder: Path, carry: bool = False
) -> list[PlannedRun]:
    """Return a run for each combination of the values, with the last key changing fastest.

    With `carry`, each run along the last key starts from the final state of the one before.
    """
    runs, names = list[PlannedRun](), set[str]()
    unused: list[dict[Key, str]] = []
    chain_length = len(list(variations.values())[-1]) if carry else 1
    for index, combination in enumerate(itertools.product(*variations.values())):
        values = dict(zip(variations, combination, strict=True))
        settings = [f"{key}={value}" for key, value in values.items()]
        previous = runs[-1].path if index % chain_length else None
        # A carried run depends on all before it, so another list must not find its file.
        lineage = f"_after_{_short_hash([previous.name])}" if previous else ""
        path = folder.absolute() / f"{_file_name(settings, lineage, names)}.h5"
        named = dataclasses.replace(document, name=f"{document.name} with {', '.join(settings)}")
        typed = with_assignments(named, settings, "--vary")
        spec = Spec(varied := typed.changed({"output.file": path}))
        # A key that is idle in some runs may be there for the others.
        unused.append(unused_overrides(spec, {"output.file": "a sweep names its files"}, typed))
        for name in spec.measures.keys() & variations.keys():
            cause = "summary.csv uses this name for the varied key; choose another"
            raise spec.error(("measures", name), cause)
        runs.append(PlannedRun(values, path, varied, input_files(spec), [*spec.measures], previous))
    for key, cause in unused[-1].items():
        if all(key in others for others in unused):
            spec.warn("unused-key", key, cause)
    return runs


def _short_hash(texts: list[str]) -> str:
    """Return a short hash of some texts, for use in a file name."""
    return hashlib.sha256(repr(texts).encode(errors="replace")).hexdigest()[:8]


def _file_name(settings: list[str], lineage: str, taken: set[str]) -> str:
    """Return a safe file name that is not yet `taken`, and add it to those.

    Files are named by value and not by position, so that a longer list finds the runs already done.
    """
    typed = "_".join(setting.removeprefix("parameters.") for setting in settings)
    name = re.sub(r"[^A-Za-z0-9=._+-]+|\.\.+", "_", typed)[:_MAX_NAME_LENGTH]
    # Some file systems ignore letter case.
    if name != typed or (name + lineage).lower() in taken:
        name += "_" + _short_hash(settings)
    taken.add((name + lineage).lower())
    return name + lineage
