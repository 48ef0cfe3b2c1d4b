import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
import yaml

import aggsim
from tests.helpers import ROOT, assert_identical, cli, experiment, write_config

VERSION_1 = ROOT / "tests/fixtures/format_1.h5"


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
@pytest.mark.parametrize("cells", [[12], [12, 12], [12, 10, 8]])
def test_xarray_opens_the_file(engine, cells):
    result, axes = (
        aggsim.run(
            experiment(len(cells), cells, initial="exp(-60*r^2)", final_time=0.01), "out.h5"
        ),
        "xyz"[: len(cells)],
    )
    with xarray.open_dataset("out.h5", engine=engine) as data:
        assert data.rho.dims == ("t", *axes[::-1])
        assert set(data.variables) == {"rho", "t", *axes}
        np.testing.assert_array_equal(data.rho, result.rho)
        np.testing.assert_allclose(data.x, np.arange(-11, 12, 2) / 12, atol=1e-15)
        assert (data.status, data.format_version) == ("finished", 4)
    with xarray.open_dataset("out.h5", engine=engine, group="history") as history:
        assert history.energy.dims == ("t",)
        assert history.center_of_mass.shape == (len(result.history["t"]), len(cells))


def test_the_layout_is_as_documented():
    cli(
        "run", write_config(dimension=2, cells=[24, 20]), "--set", "order=1", "--set", "flux=upwind"
    )
    with h5py.File("config.h5") as file:
        assert (file["rho"].shape, file["rho"].dtype) == ((3, 20, 24), np.float64)
        assert [dimension[0].name for dimension in file["rho"].dims] == ["/t", "/y", "/x"]
        names = {
            "t",
            "energy",
            "mass",
            "min_density",
            "max_density",
            "center_of_mass",
            "second_moment",
            "dt",
        }
        assert set(file["history"]) == names
        np.testing.assert_allclose(file["history/dt"][:].cumsum(), file["history/t"], atol=1e-15)
        spec = yaml.safe_load(file.attrs["spec"])
        assert (spec["order"], spec["cfl"], spec["title"]) == (1, 0.2, "config")
        assert file.attrs["aggsim_version"] == aggsim.__version__


def test_memory_file_and_stored_spec_give_the_same_result():
    stored = aggsim.run(experiment(2, parameters={"k": 2}, potential="k*r"), "out.h5")
    assert_identical(stored, aggsim.run(stored.spec))
    assert [path.name for path in Path().iterdir()] == ["out.h5"]
    assert isinstance(stored, aggsim.Result)
    assert (stored.y.shape, stored.z) == ((32,), None)


@pytest.mark.filterwarnings("ignore:.*energy-rise")  # its grid is tiny
def test_a_version_1_file_opens_whole_and_can_be_extended():
    old = aggsim.load(VERSION_1)
    assert (old.t.tolist(), old.rho.shape, old.status) == ([0, 0.05, 0.1], (3, 6, 8), "finished")
    fresh = aggsim.run(old.spec)
    np.testing.assert_allclose(old.rho, fresh.rho, atol=1e-12)
    for name, column in fresh.history.items():
        np.testing.assert_allclose(old.history[name], column, atol=1e-12)
    shutil.copy(VERSION_1, "out.h5")
    longer = aggsim.run(old.spec, "out.h5", overrides={"final_time": 0.15}, resume=True)
    assert longer.t.tolist() == [0, 0.05, 0.1, 0.15]
    np.testing.assert_array_equal(longer.rho[:3], old.rho)


def spoil(kind):
    data = VERSION_1.read_bytes()
    contents = {"empty": b"", "text": b"potential: r", "truncated": data[: len(data) // 2]}
    if kind != "missing":
        Path("bad.h5").write_bytes(contents.get(kind, data))
    if kind in ("foreign", "newer", "gutted"):
        with h5py.File("bad.h5", "w" if kind == "foreign" else "r+") as file:
            if kind == "newer":
                file.attrs["format_version"] = 5
            if kind == "gutted":
                del file["history"]


@pytest.mark.parametrize(
    "command",
    [["plot"], ["info"], ["export"], ["compare", VERSION_1], ["run", "box", "--resume", "-o"]],
    ids=lambda command: command[0],
)
@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("empty", "the file is empty"),
        ("text", "not an HDF5 file"),
        ("truncated", "cut short"),
        ("foreign", "not written by aggsim"),
        ("newer", "format version 5"),
        ("gutted", "damaged"),
    ],
)
def test_unusable_files_get_a_message_and_stay_untouched(command, kind, message):
    spoil(kind)
    before = Path("bad.h5").read_bytes()
    error = cli(*command, "bad.h5", status=2).stderr
    assert error.startswith("error: bad.h5: ")
    assert message in error
    assert Path("bad.h5").read_bytes() == before


def test_a_missing_file_is_named():
    assert "none.h5: cannot be read: No such file" in cli("plot", "none.h5", status=2).stderr


def test_signed_species_are_known_without_checking_the_experiment(monkeypatch):
    species = {"u": {"initial": "x"}, "v": {"initial": "1", "mass": 1, "signed": False}}
    keys = {"grid": {"domain": [[-1, 1]], "cells": [16]}, "diffusion": 1, "final_time": 0.01}
    aggsim.run(keys | {"signed": True, "species": species}, "out.h5")
    monkeypatch.delattr("aggsim.config.checked.Spec")
    assert aggsim.load("out.h5").signed == {"u": True, "v": False}
