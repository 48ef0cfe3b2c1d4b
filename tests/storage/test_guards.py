"""No command loses a file of the user's, whatever its name."""

import errno
import fcntl
import json
import os
import shutil
from pathlib import Path

import h5py
import pytest

import aggsim
from aggsim.storage import replacing
from tests.helpers import cli, experiment, run_quietly, write_config


@pytest.mark.parametrize("original", ["a.h5", "config.yaml", "config.json"])
def test_a_result_or_a_config_is_recognised_under_any_name(original):
    aggsim.run(write_config(), "a.h5")
    Path("config.json").write_text(json.dumps(experiment()), encoding="utf-16")
    commands = {"b.nc": ["export", "a.h5"], "b.xdmf": ["export", "a.h5"], "b.png": ["plot", "a.h5"]}
    commands["b.json"] = ["convergence", "config.yaml"]
    if original != "a.h5":
        commands |= {"b.h5": ["run", "config.yaml", "--force"]}
        commands |= {"b": ["steady", "config.yaml", "--force"]}
    for name, command in commands.items():
        shutil.copy(original, name)
        assert f"{name}: this file holds" in cli(*command, "-o", name, status=2).stderr
        assert Path(name).read_bytes() == Path(original).read_bytes()


def test_tables_and_side_files_are_still_replaced_but_no_result_in_their_place():
    aggsim.run(write_config(), "a.h5")
    study = ["convergence", "config.yaml", "--cells=8,16", "--schemes=lxf1", "-o"]
    for _ in range(2):
        cli("export", "a.h5", "-o", "a.xdmf")
        cli(*study, "table.json")
    shutil.copy("a.h5", "a.xdmf.links")
    cli("export", "a.h5", "-o", "a.xdmf", status=2)
    assert aggsim.load("a.xdmf.links").status == "finished"


def test_two_writers_in_one_process_keep_their_contents_apart():
    with replacing.replacing(Path("a.csv")) as first, replacing.replacing(Path("b.csv")) as second:
        first.write_text("a")
        second.write_text("b")
    assert {name: Path(name).read_text() for name in os.listdir()} == {"a.csv": "a", "b.csv": "b"}


@pytest.mark.parametrize("is_supported", [True, False])
def test_macos_flushes_the_cache_of_the_drive(is_supported, monkeypatch):
    def control(_descriptor, command):
        if not is_supported:
            raise OSError(errno.ENOTSUP, "Operation not supported")
        calls.append(command)

    calls = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda _: calls.append("fsync"))
    aggsim.run(experiment(), "a.h5")
    assert len(calls) > 5
    assert set(calls[1:-1]) - {"fsync"} == ({51} if is_supported else set())
    assert calls.count("fsync") <= 2 if is_supported else True  # the locks need no more


def test_additions_outlive_the_finer_grid_of_a_tighter_tolerance():
    spec = experiment(potential=None, diffusion=0.1, final_time=0.01)
    coarse = run_quietly(spec, "a.h5")
    with h5py.File("a.h5", "a") as file:
        file["mask"] = file["x"][:] > 0
        file["mask"].dims[0].attach_scale(file["x"])
    fine = run_quietly(spec | {"tolerance": 1e-5}, "a.h5", resume=True, estimate=True)
    assert fine.mesh.size > coarse.mesh.size
    with h5py.File("a.h5") as file:
        assert (file["mask"][:].sum(), len(file["mask"].dims[0])) == (16, 0)


def test_a_parameter_in_a_field_named_table_cannot_change_on_resuming():
    spec = experiment(parameters={"a": 1}, fields={"table": "a*rho"}, reaction="-table", mass=1)
    run_quietly(spec, "a.h5")
    with pytest.raises(aggsim.InputError, match=r"parameters\.a"):
        aggsim.run(spec | {"parameters": {"a": 2}}, "a.h5", resume=True)


def test_a_run_that_was_killed_after_its_last_snapshot_is_finished_by_resuming():
    spec = experiment(potential=None, reaction="-rho", initial=1, mass=1)
    whole = aggsim.run(spec, "a.h5")
    with h5py.File("a.h5", "a") as file:
        file.attrs["status"] = "running"
    resumed = aggsim.run(spec, "a.h5", resume=True)
    assert (resumed.status, resumed.rho.tolist()) == ("finished", whole.rho.tolist())
