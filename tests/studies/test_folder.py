"""A study's folder is locked, changes atomically, and goes on from every earlier release."""

import contextlib
import errno
import itertools
import json
import os
import shutil
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml

import aggsim
from aggsim.errors import WARNING_NAMES, InputError, RunError
from aggsim.studies.folder import FolderLayout, StudyFolder
from tests.helpers import ROOT, cli
from tests.sweeps import summary

LAYOUT = FolderLayout("report.json", r"part_[0-9]\.txt")
OLD = {"report.json": "old", "part_0.txt": "old", "part_1.txt": "old"}
NEW = {"report.json": "new", "part_0.txt": "new", "part_2.txt": "new"}
FIT = ["fit", "decay.yaml", "decay.csv", "--free", "D", "-o"]
DIAGRAM = ["bifurcation", "harvest.yaml", "--vary", "h=0.1,0.3", "--json", "-o"]
SWEEP = ["sweep", "sweep.yaml", "--vary", "mass=1,2,3", "--no-estimate", "-o"]


def write(files, path="out", force=True, inputs=()):
    with StudyFolder.open(Path(path), LAYOUT, force) as folder:
        folder.start_afresh(inputs)
        for name, text in files.items():
            folder.write_text(name, text)
        folder.commit()


def contents(path="out"):
    return {file.name: file.read_bytes().decode("latin-1") for file in Path(path).glob("[!.]*")}


@pytest.fixture
def released(monkeypatch):
    """Folders that the releases in their names wrote. All are interrupted but the fit and one."""
    monkeypatch.setattr("aggsim.plotting.canvas.save", lambda _, path: path.write_bytes(b""))
    with tarfile.open(ROOT / "tests/fixtures/study_folders.tar.xz") as archive:
        archive.extractall(filter="data")


def test_a_kill_or_a_full_disk_at_any_write_leaves_the_old_state_or_the_new(monkeypatch):
    def faulty(real):
        def call(*arguments, **options):
            if next(calls) == fatal:
                shutil.copytree("out", "killed")
                raise OSError(errno.ENOSPC, "No space left on device")
            return real(*arguments, **options)

        return call

    states = []
    for fatal in itertools.count():  # noqa: B007
        for name in ("out", "killed"):
            shutil.rmtree(name, ignore_errors=True)
        write(OLD)
        calls = itertools.count()
        with monkeypatch.context() as patch, contextlib.suppress(RunError, InputError):
            for owner, name in ((os, "fsync"), (Path, "replace"), (Path, "write_text")):
                patch.setattr(owner, name, faulty(getattr(owner, name)))
            write(NEW)
        if not Path("killed").exists():
            break
        assert contents() in (OLD, NEW)
        with StudyFolder.open(Path("killed"), LAYOUT, False) as folder:
            assert folder.own_files() == set(contents("killed"))
        states.append(contents("killed"))
        assert not [path for path in Path("killed").iterdir() if path.is_dir()]
    count = states.count(OLD)
    assert 0 < count < len(states)
    assert states == [OLD] * count + [NEW] * (len(states) - count)


def test_force_deletes_only_what_the_study_wrote():
    write(OLD | {"extra.csv": "old", "start.csv": "old"})
    for name in ("part_7.txt", "notes.txt"):
        Path("out", name).write_text("mine")
    with pytest.raises(InputError, match="--force replaces it"):
        write(NEW, force=False)
    with pytest.raises(InputError, match="is an input"):
        write(NEW, inputs=[Path("out/part_1.txt")])
    write(NEW, inputs=[Path("out/start.csv")])
    assert contents() == NEW | {"part_7.txt": "mine", "notes.txt": "mine", "start.csv": "old"}


def test_a_failed_study_leaves_no_new_folder_and_names_no_draft():
    with (
        pytest.raises(RunError, match=r"a/b/part_0\.txt: bad"),
        StudyFolder.open(Path("a/b"), LAYOUT, False) as folder,
    ):
        raise RunError(f"{folder.draft / 'part_0.txt'}: bad")
    assert not os.listdir()


@pytest.mark.parametrize(
    ("command", "report"), [(FIT, "fit.json"), (DIAGRAM, "diagram.json"), (SWEEP, "summary.csv")]
)
def test_a_study_respects_the_lock_and_a_file_of_the_user(released, command, report):
    with StudyFolder.open(Path("out"), FolderLayout(report, ""), False):
        assert "another run is writing" in cli(*command, "out", "--force", status=2).stderr
    Path("out").mkdir()
    Path("out", report).write_text("mine")
    assert "--force" in cli(*command, "out", status=2).stderr
    assert contents() == {report: "mine"}


@pytest.mark.parametrize("release", ["1.0", "1.1", "1.2"])
def test_a_released_sweep_is_drawn_and_resumed(released, release):
    folder, carry = f"sweep_{release}", [] if release == "1.0" else ["--carry"]
    first = Path(folder, "mass=1.h5").read_bytes()
    assert aggsim.plot(folder).axes
    cli(*SWEEP, folder, *carry)
    assert Path(folder, "mass=1.h5").read_bytes() == first
    rows = summary(folder)
    assert [row["status"] for row in rows] == ["finished"] * 3
    for row in rows:
        result = aggsim.load(Path(folder, row["file"]))
        assert result.history["mass"][-1] == pytest.approx(float(row["mass"]))


def test_a_released_diagram_is_drawn_and_resumed(released):
    """This fails if the stored text of an experiment changes, as the folder holds its hash."""
    whole = json.loads(Path("diagram_1.2_finished/diagram.json").read_text())
    assert json.loads(cli(*DIAGRAM, "diagram_1.2_finished").stdout) == whole
    begun = json.loads(Path("diagram_1.2/diagram.json").read_text())
    assert aggsim.plot("diagram_1.2").axes
    resumed = json.loads(cli(*DIAGRAM, "diagram_1.2").stdout)
    assert resumed["finished"]
    assert not Path("diagram_1.2/checkpoint.npz").exists()
    before, points = (one["branches"][0]["points"] for one in (begun, resumed))
    assert points[: len(before)] == before
    assert [event["value"] for event in resumed["events"]] == [pytest.approx(0.25, abs=1e-6)]
    assert points[-1]["measures"]["mean"] == pytest.approx((1 - 0.6**0.5) / 2)


def test_a_released_fit_is_replaced_whole_or_not_at_all(released, monkeypatch):
    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    old = contents("fit_1.2")
    assert aggsim.plot("fit_1.2/fitted.h5").axes
    assert "--force" in cli(*FIT, "fit_1.2", status=2).stderr
    with monkeypatch.context() as patch:
        patch.setattr("aggsim.studies.fitting.folder.series_slices", full_disk)
        error = cli(*FIT, "fit_1.2", "--force", "--max-runs", 1, status=1).stderr
    assert "fit_1.2/residuals.csv: cannot be written" in error
    assert contents("fit_1.2") == old
    found = json.loads(cli(*FIT, "fit_1.2", "--force", "--json").stdout)["parameters"]["D"]
    assert found == pytest.approx(json.loads(old["fit.json"])["parameters"]["D"], rel=1e-3)
    stored = aggsim.load("fit_1.2/fitted.h5")
    assert stored.spec == aggsim.run("fit_1.2/fitted.yaml").spec
    np.testing.assert_array_equal(aggsim.run(stored.spec).rho, stored.rho)


def annotate(path):
    with h5py.File(path, "a") as file:
        file["notes/weights"], file["rho"].attrs["units"] = [1, 2], "mM"


def is_annotated(path):
    with h5py.File(path) as file:
        return (list(file["notes/weights"]), file["rho"].attrs["units"]) == ([1, 2], "mM")


def test_force_renames_a_file_that_the_study_did_not_write_or_that_was_edited():
    write(OLD)
    mine = {"part_0.txt": "edited", "part_1.txt": "edited too", "part_2.txt": "mine"}
    for name, text in mine.items():
        Path("out", name).write_text(text)
    with pytest.warns(aggsim.AggsimWarning, match=r"kept it as part_.\.kept-1\.txt"):
        write(NEW)
    assert contents() == NEW | {name.replace(".", ".kept-1."): text for name, text in mine.items()}


def test_a_resumed_diagram_keeps_what_the_user_has_added(released):
    annotate("diagram_1.2/branch_0.h5")
    assert cli(*DIAGRAM, "diagram_1.2").stderr == ""
    assert is_annotated("diagram_1.2/branch_0.h5")


def test_a_forced_fit_keeps_an_annotated_result_of_an_earlier_release(released):
    annotate("fit_1.2/fitted.h5")
    assert "[renamed]" in cli(*FIT, "fit_1.2", "--force").stderr
    assert is_annotated("fit_1.2/fitted.kept-1.h5")


def test_a_sweep_keeps_additions_to_its_runs_and_files_of_the_user(released):
    Path("out").mkdir()
    Path("out/sweep.json").write_text("mine")
    cli(*SWEEP, "out", "--carry", "--set", "measures.old=t")
    names = [f"out/{row['file']}" for row in summary("out")]
    annotate(names[1])
    cli(*SWEEP, "out", "--carry", "--set", "measures.old=t", "--set", "final_time=0.6")
    assert is_annotated(names[1])
    Path(names[2]).write_text("mine too")
    with open("out/summary.csv", "a") as file:
        file.write("a remark\n")
    cli(*SWEEP, "out", "--carry", "--force")
    assert is_annotated(names[1])
    with h5py.File(names[1]) as file:
        assert "old" not in file["history"]
    kept = sorted(path.read_text()[-9:] for path in Path("out").glob("*.kept-*"))
    assert kept == ["a remark\n", "mine", "mine too"]


def test_only_paths_are_rewritten_in_the_fitted_config(released):
    Path("w.csv").write_text("r,W\n0,0\n0.5,0\n1,0\n2,0\n")
    config = {
        "parameters": {"D": 0.1},
        "fields": {"table": "0*rho", "file": "table"},
        "potential": {"table": "w.csv"},
        "diffusion": "D",
        "reaction": "file",
        "grid": {"domain": [0, 1], "cells": 8},
    }
    aggsim.fit(config | {"ignore": list(WARNING_NAMES)}, "decay.csv", "D", "out")
    fitted = yaml.safe_load(Path("out/fitted.yaml").read_text())
    assert (fitted["fields"], fitted["potential"]) == (config["fields"], {"table": "../w.csv"})
