"""Each study is killed, and finds the disk full, at every write. Nothing is lost or mixed.

With FAULT_STRIDE=1 in the environment, the cases that take a sample of the writes take them all.
"""

import contextlib
import csv
import functools
import os
import re
from pathlib import Path

import h5py
import numpy as np
import pytest

import aggsim
from aggsim.storage.replacing import replacing
from aggsim.studies.steady.branches.study import _DiagramRun
from tests.depth import long_case
from tests.faults import aftermaths, read_tree, write_tree

OUT = Path("out")
GRID = {"domain": [0, 1], "cells": 4}
DECAY = {"parameters": {"k": 1}, "reaction": "-k*rho", "initial": 1, "mass": "given", "grid": GRID}
DECAY |= {"measures": {"m": "integral(rho)"}, "final_time": 0.01, "output": {"snapshots": 2}}
SUPPLY = DECAY | {"reaction": "k - rho", "diffusion": 1}


def fit(new, force=False):
    t = np.array([0.004, 0.007, 0.01])
    data = {"t": t, "m": np.exp(-(1 + new) * t) + np.array([1e-6, -1e-6, 0])}
    aggsim.fit(DECAY, data, "k", OUT, force=force)


def sweep(new, force=False):
    aggsim.sweep(DECAY | {"initial": 1 + new}, {"parameters.k": [1, 2]}, OUT, force=force)


def diagram(new, force=False):
    aggsim.bifurcation(SUPPLY, ("parameters.k", 1, 2 + new), OUT, force=force)


REPORTS = {fit: "fit.json", sweep: "summary.csv", diagram: "diagram.json"}


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    """A picture is replaced by the numbers that it shows, and nothing waits for the disk."""

    def draw(path, shown):
        with replacing(path) as draft:
            draft.write_text(repr(shown))

    pictures = {
        "api.fits._save_picture": lambda found, path: draw(path, found.report),
        "plotting.studies.sweep.save_summary_picture": lambda folder, _, reports: draw(
            folder / "summary.png", [report.measures for report in reports]
        ),
        "plotting.studies.bifurcation.plot_diagram": lambda folder, path: draw(
            path, (folder / "branches.csv").read_text()
        ),
    }
    for name, function in pictures.items():
        monkeypatch.setattr(f"aggsim.{name}", function)
    monkeypatch.setattr("aggsim.storage.lock._SIGNING_SECONDS", 0)
    monkeypatch.setattr(os, "fsync", lambda _: None)


@functools.cache
def meaning(name, content):
    """What a file says, apart from timings. A result must open."""
    if name.endswith(".h5"):
        Path("copy.h5").write_bytes(content)
        result = aggsim.load("copy.h5")
        with h5py.File("copy.h5") as file:
            return result.spec_text, result.status, result.rho.tobytes(), file.attrs.get("note")
    if name == "summary.csv":
        rows = csv.DictReader(content.decode().splitlines())
        return tuple((row["file"], row["status"], row["m"]) for row in rows)
    return content


def visible(files=None):
    files = read_tree(OUT) if files is None else files
    names = {path.name: content for path, content in files.items() if path.parent == OUT}
    return {name: meaning(name, content) for name, content in names.items() if name[0] != "."}


def assert_unmixed(study, left, old, new):
    report = REPORTS[study]
    assert left["notes.txt"] == b"mine" if old else True
    if study is not sweep:
        states = [state for state in (old, new) if left.items() <= state.items()]
        assert states
        if report in left:  # and then all else is there, though a diagram is drawn afterwards
            assert states[-1].keys() - left.keys() <= {"diagram.png"}
        return
    # Runs are replaced one by one, and the summary calls none finished that it does not describe.
    assert {name for name in old if name.endswith(".h5")} <= left.keys()
    for row in left.get(report, ()):
        if row[1] == "finished":
            assert left[row[0]] == (old if row in old.get(report, ()) else new)[row[0]]
    for state in (old, new):
        if "summary.png" in left and left["summary.png"] == state.get("summary.png"):
            assert left.items() <= state.items()


def prepare(study, before, monkeypatch):
    if before == "forced":
        study(new=0)
    elif before == "resumed":
        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            patch.setattr(_DiagramRun, "_describe_progress", interrupt)
            study(new=1)
        with h5py.File(OUT / "branch_0.h5", "a") as file:
            file.attrs["note"] = "mine"
    if before != "first":
        (OUT / "notes.txt").write_text("mine")


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("study", "before", "stride"),
    [
        *((study, "forced", 79) for study in REPORTS),
        *(long_case(study, "forced", 1) for study in REPORTS),
        # These make the same writes as above, into a folder that holds something else.
        *(long_case(study, "first", 13) for study in REPORTS),
        long_case(diagram, "resumed", 13),
    ],
)
def test_a_fault_at_any_write_loses_and_mixes_nothing(study, before, stride, monkeypatch):
    stride = int(os.environ.get("FAULT_STRIDE", stride))
    prepare(study, before, monkeypatch)
    command, start = functools.partial(study, new=1, force=before == "forced"), read_tree(OUT)
    command()
    old, new, hidden = visible(start), visible(), sorted(OUT.glob(".*"))
    if before == "resumed":
        assert new["branch_0.h5"][-1] == "mine"
    write_tree(OUT, start)
    found = aftermaths(command, OUT, lambda number: number % stride == stride // 2)
    assert len(found) * stride > 300
    tried = set()
    for fault, write, message, files in found:
        left = visible(files)
        assert_unmixed(study, left, old, new)
        if fault == "full" and (message or left != new):
            assert re.fullmatch(r".*out.*: cannot be written: No space left on device.*", message)
            assert "draft" not in message
        # Temporary files are never read again, so states that differ only in those are alike.
        names = {path for path in files if not re.search(r"\.(aggsim|sweep)-", path.name)}
        if (case := (frozenset(left.items()), frozenset(names))) in tried:
            continue
        tried.add(case)
        write_tree(OUT, files)
        if (study, before, left) == (fit, "first", new) and not any(OUT.glob(".*/.work")):
            # This fit is over, and was only tidying up.
            with pytest.raises(aggsim.InputError, match="--force replaces it"):
                command()
        else:
            command()
        assert (visible(), sorted(OUT.glob(".*"))) == (new, hidden), (fault, write)
    print(f"{found[-1].write + 1} writes, {len(found)} faults, {len(tried)} distinct states")
