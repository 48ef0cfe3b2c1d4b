"""Files of every released format open whole, and go on with the scheme that they began with."""

import shutil

import h5py
import numpy as np
import pytest
import yaml

import aggsim
from aggsim.config.stored import read_stored_experiment
from tests.helpers import ROOT, cli, experiment, run_quietly, write_config

UNFINISHED = ROOT / "tests/fixtures/format_1_unfinished.h5"
# What version 1.0 made of it when it resumed.
RESUMED = dict(np.load(ROOT / "tests/fixtures/format_1_resumed.npz"))
KEYS = {
    "potential": "min(r, 0.5)^2",
    "confinement": "x^2",
    "diffusion": 0.02,
    "initial": "exp(-30*(x - 0.1)^2)",
    "cells": 40,
    "final_time": 0.5,
}


def assert_as_in_version_1(result):
    assert (result.status, result.spec["scheme"]) == ("finished", "paper")
    np.testing.assert_allclose(result.rho, RESUMED["rho"], rtol=0, atol=1e-13)
    np.testing.assert_allclose(result.history["energy"], RESUMED["energy"], rtol=1e-13)


def test_it_resumes_from_a_config_that_would_get_another_scheme_today():
    config = write_config(**KEYS)
    assert aggsim.run(config).spec["scheme"] == "auto"
    shutil.copy(UNFINISHED, "config.h5")
    assert "paper: order 2, lax-friedrichs" in cli("info", "config.h5").stdout
    error = cli("run", config, "--resume", "--set", "scheme=auto", status=2).stderr
    assert "scheme is paper in the file and auto now" in error
    cli("run", config, "--resume")
    assert_as_in_version_1(aggsim.load("config.h5"))
    assert aggsim.load("config.h5").error_estimate > 0


def test_a_sweep_resumes_it(tmp_path):
    (tmp_path / "runs").mkdir()
    shutil.copy(UNFINISHED, "runs/mass=1.h5")
    cli("sweep", write_config(**KEYS), "--vary", "mass=1", "-o", "runs")
    assert_as_in_version_1(aggsim.load("runs/mass=1.h5"))


@pytest.mark.parametrize("upgraded", [False, True])
def test_its_stored_spec_runs_again_to_the_same_numbers(upgraded):
    with h5py.File(UNFINISHED) as file:
        spec = aggsim.load(UNFINISHED).spec if upgraded else yaml.safe_load(file.attrs["spec"])
    assert_as_in_version_1(aggsim.run(spec))


def test_a_finished_file_is_left_as_it_is(tmp_path):
    old = ROOT / "tests/fixtures/format_1.h5"
    shutil.copy(old, "out.h5")
    assert aggsim.run(aggsim.load(old).spec, "out.h5", resume=True, estimate=True).warnings == []
    assert (tmp_path / "out.h5").read_bytes() == old.read_bytes()


def assert_waves(result):
    """The fixtures from version 2 on hold two drifting waves that diffuse. One dies out."""
    t, x = result.t[:, None], result.x
    wave = 1 + 0.5 * np.sinc(1 / len(x)) * np.exp(-0.5 * t) * np.cos(x - t)
    np.testing.assert_allclose(result.species["kept"], wave, atol=3e-4)
    np.testing.assert_allclose(result.species["dying"], wave * np.exp(-t), atol=3e-4)
    np.testing.assert_allclose(result.rho, sum(result.species.values()), atol=1e-14)
    t = result.history["t"]
    np.testing.assert_allclose(result.history["mass_dying"], 2 * np.pi * np.exp(-t), rtol=1e-4)
    np.testing.assert_allclose(result.history["height"], 0.5 * np.exp(-0.5 * t), rtol=1e-3)


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_later_file_opens_whole(version):
    result = aggsim.load(ROOT / f"tests/fixtures/format_{version}.h5")
    assert (result.measure_errors["height"] is None) == (version == 2)
    assert (result.status, result.t.tolist()) == ("finished", [0, 0.5, 1])
    assert 1e-5 < result.error_estimate < 1e-2
    assert_waves(result)
    assert_waves(aggsim.run(result.spec))


def test_a_finished_version_2_file_takes_an_estimate_in_the_room_that_it_has():
    shutil.copy(ROOT / "tests/fixtures/format_2.h5", "out.h5")
    with h5py.File("out.h5", "r+") as file:
        file.attrs.modify("error_estimate", np.nan)
        file.attrs["measure_errors"] = "mine"
    spec = aggsim.load("out.h5").spec
    assert aggsim.run(spec, "out.h5", resume=True, estimate=True).error_estimate > 0
    aggsim.run(spec, "out.h5", overrides={"final_time": 1.5}, resume=True)
    with h5py.File("out.h5") as file:
        assert (file.attrs["format_version"], file.attrs["user_measure_errors"]) == (4, "mine")


@pytest.mark.parametrize("version", [2, 3, 4])
def test_an_unfinished_later_file_resumes(version):
    shutil.copy(ROOT / f"tests/fixtures/format_{version}_unfinished.h5", "out.h5")
    old = aggsim.load("out.h5")
    assert (old.status, old.t.tolist()) == ("interrupted", [0, 0.5])
    result = aggsim.run(old.spec, "out.h5", resume=True)
    assert (result.status, result.t.tolist()) == ("finished", [0, 0.5, 1])
    for name, column in old.history.items():
        np.testing.assert_array_equal(result.history[name][: len(column)], column)
    assert_waves(result)


def resumed(name):
    shutil.copy(ROOT / f"tests/fixtures/format_4_{name}_unfinished.h5", "out.h5")
    old = aggsim.load("out.h5")
    assert (old.status, old.t.tolist()) == ("interrupted", [0, 0.5])
    return aggsim.run(old.spec, "out.h5", resume=True)


def test_a_version_4_file_with_a_side_and_a_field_resumes():
    """A sine decays between absorbing ends, and the field is twice the density."""
    result = resumed("sides")
    exact = np.sinc(1 / 32) * np.sin(result.x) * np.exp(-result.t[:, None])
    np.testing.assert_allclose(result.rho, exact, atol=1e-3)
    np.testing.assert_allclose(result.fields["twice"], 2 * exact, atol=2e-3)
    lost = 1 - np.exp(-result.history["t"])
    np.testing.assert_allclose(result.history["outflow-left"], lost, atol=1e-3)


def test_a_version_4_file_of_particles_resumes():
    """Two point masses close in on each other like e^−t."""
    result = resumed("particles")
    for index, t in enumerate([0, 0.5, 1]):
        positions, masses = result.particles(index)
        np.testing.assert_allclose(positions[:, 0], np.exp(-t) * np.array([-0.5, 0.5]), rtol=1e-3)
        assert masses.tolist() == [0.5, 0.5]


def test_a_stored_spec_without_a_named_scheme_can_be_run_again():
    stored = run_quietly(experiment(order=4, scheme="paper")).spec
    stored["convergence"]["schemes"] = []  # as 1.2 wrote it
    again = run_quietly(read_stored_experiment(yaml.safe_dump(stored)))
    assert again.spec["order"] == 4 and again.conserved == ["rho"]
