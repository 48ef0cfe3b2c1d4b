import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import aggsim
from aggsim.errors import InputError, Interrupted
from aggsim.studies.accuracy.steadiness import is_steady
from aggsim.studies.sweep import running as sweeping
from aggsim.studies.sweep.values import abridged_labels, read_variations
from tests.helpers import assert_identical, cli, experiment, write_config
from tests.sweeps import summary

CIRCLE = {"domain": ["-pi", "pi"], "cells": 16, "boundary": "periodic"}
KEYS = {
    "parameters": {"K": 1},
    "potential": "-K*cos(x)",
    "diffusion": 1,
    "initial": "1 + cos(x)/2",
    "grid": CIRCLE,
    "measures": {"R": "integral(rho*cos(x))"},
}


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    monkeypatch.setattr("aggsim.plotting.studies.sweep.draw_sweep", lambda *_: None)
    monkeypatch.setattr("aggsim.plotting.canvas.save", lambda *_: None)


def carry(values, key="parameters.K", folder="runs", force=False, **keys):
    rows = aggsim.sweep(experiment(**KEYS | keys), {key: values}, folder, carry=True, force=force)
    return rows, [aggsim.load(Path(folder, row["file"])) for row in rows]


def assert_chained(results):
    for before, after in itertools.pairwise(results):
        np.testing.assert_allclose(after.densities(0), before.densities(-1), rtol=1e-13)


def stamps(folder="runs"):
    return {path.name: path.stat().st_mtime_ns for path in Path(folder).glob("*.h5")}


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("linspace(0,0.3,4),7,np.linspace(0.2, 0, 2)", "0 0.1 0.2 0.3 7 0.2 0"),
        ("linspace(-0.3,0.1,5)", "-0.3 -0.2 -0.1 0 0.1"),
        ("geomspace(16,2^7,4),geomspace(-1,-100,3)", "16 32 64 128 -1 -10 -100"),
    ],
)
def test_spaced_values(text, values):
    assert read_variations([f"mass={text}"], carry=True) == {"mass": values.split()}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["a=linspace(0,1)"], "first, last, how many"),
        (["a=linspace(0,1,2.5)"], "whole number"),
        (["a=linspace(0,1,1e9)"], "whole number"),
        (["a=geomspace(0,1,3)"], "neither may be 0"),
        (["a=linspace(0,q,3)"], "unknown name"),
        (["a=1,2,1", "b=1,2"], "only the last list"),
    ],
)
def test_bad_lists(options, message):
    with pytest.raises(InputError, match=f"--vary a: .*{message}"):
        read_variations(options, carry=True)


def test_labels_are_short_but_distinct():
    assert abridged_labels(["0.433333333333", "1e-3", "x"]) == ["0.4333", "1e-3", "x"]
    assert abridged_labels(["1.00001234", "1.00002345"]) == ["1.00001", "1.00002"]


def test_each_run_starts_from_the_one_before_in_its_chain():
    vary = ["--vary=mass=1,2", "--vary=parameters.K=1,linspace(3,1,2)"]
    cli("sweep", write_config(**KEYS), *vary, "--carry", "--no-estimate", "-o", "runs")
    rows = summary()
    results = [aggsim.load(Path("runs", row["file"])) for row in rows]
    for start, mass in ((0, 1), (3, 2)):
        assert_chained(results[start : start + 3])
        assert_identical(results[start], aggsim.run("config.yaml", overrides={"mass": mass}))
        origins = [row["carried_from"] for row in rows[start : start + 3]]
        assert origins == ["", rows[start]["file"], rows[start + 1]["file"]]
    assert [result.spec["parameters"]["K"] for result in results] == [1, 3, 1] * 2
    assert [float(row["R"]) for row in rows] == [one.history["R"][-1] for one in results]
    assert_identical(aggsim.run(results[-1].spec), results[-1])
    # The uniform state turns unstable where K × mass = 2D, which the second chain starts on.
    assert json.loads(Path("runs/sweep.json").read_text())["thresholds"][0] == pytest.approx(2)


def test_the_rows_hold_numbers():
    spec = experiment(**KEYS, wave_speed=9)
    vary = {"title": ["a, b: c"], "grid.cells": [[8]], "parameters.K": np.array([0.5, 99])}
    good, bad = aggsim.sweep(spec, vary, "runs", overrides={"mass": 2})
    result = aggsim.load(Path("runs", good["file"]))
    assert (result.title, result.mesh.cells, result.spec["mass"]) == ("a, b: c", (8,), 2)
    assert (good["parameters.K"], good["R"]) == (0.5, result.history["R"][-1])
    assert (good["title"], good["time_reached"], good["steady"]) == ("a, b: c", 0.1, False)
    assert (bad["status"], bad["R"]) == ("failed", None)
    assert list(good) == list(summary()[0])
    with pytest.raises(InputError, match="a list of values"):
        aggsim.sweep(spec, {"mass": 1}, "runs")


def test_a_changed_list_finds_only_what_still_holds():
    carry([1, 2, 3])
    before = stamps()
    rows, results = carry([1, 2, 2.5, 3])
    assert_chained(results)
    assert before.items() < stamps().items()
    assert [row["file"] in before for row in rows] == [True, True, False, False]
    before = stamps(shutil.move("runs", "moved"))
    carry([1, 2, 2.5, 3], folder="moved")
    assert stamps("moved") == before


def test_runs_after_one_that_has_changed_are_done_again():
    carry([1, 2, 3], initial="2 + sin(x)")
    Path("runs/K=1.h5").unlink()
    assert_chained(carry([1, 2, 3])[1])
    results = carry([1, 2, 3], final_time=0.2)[1]
    assert_chained(results)
    assert [result.t[-1] for result in results] == [0.2] * 3
    with pytest.raises(InputError, match="different experiment"):
        carry([1, 2, 3], final_time=0.2, diffusion=2)
    assert_chained(carry([1, 2, 3], force=True, diffusion=2, measures={"S": "t"})[1])
    assert [(row["S"], row.get("R")) for row in summary()] == [("0.1", None)] * 3


def test_a_chain_resumes_bit_for_bit(monkeypatch):
    keys, real = {"noise": 0.1, "final_time": 0.5}, sweeping.run_and_estimate
    whole = carry([1, 3, 2], folder="whole", **keys)[1]

    def cut_short(spec, path, force, resume, threads, _, estimate, **_options):
        stop = spec.keys.parameters["K"] == 3
        return real(spec, path, force, resume, threads, lambda t: stop and t > 0.1, estimate)

    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        patch.setattr(sweeping, "run_and_estimate", cut_short)
        carry([1, 3, 2], **keys)
    assert [row["status"] for row in summary()] == ["finished", "interrupted", "pending"]
    for resumed, expected in zip(carry([1, 3, 2], **keys)[1], whole, strict=True):
        assert_identical(resumed, expected)


def test_a_failure_ends_its_own_chain_only():
    vary = {"wave_speed": [9, 900], "parameters.K": [1, 99, 1]}
    rows = aggsim.sweep(experiment(**KEYS, final_time=0.002), vary, "runs", carry=True)
    assert [row["status"] for row in rows] == ["finished", "failed", "failed", *["finished"] * 3]
    assert rows[2]["reason"] == "a run before it failed"


def test_the_mass_is_the_experiments_unless_a_reaction_changes_it():
    def masses(*arguments, **keys):
        return np.array([one.history["mass"][[0, -1]] for one in carry(*arguments, **keys)[1]])

    np.testing.assert_allclose(masses([1, 3], "mass", "a", noise=0.3), [[1, 1], [3, 3]])
    given = masses([1, 3], folder="b", mass="given", initial="K/pi", potential=None)
    np.testing.assert_allclose(given, [[2, 2], [6, 6]])
    species = {"u": {"reaction": "K*u", "mass": 1}, "v": {"mass": 2}, "w": {"mass": 0}}
    first, second = masses([1, 3], folder="c", species=species, noise=0.3)
    assert second[0] == pytest.approx(first[1], rel=1e-13)
    assert second[1] == pytest.approx(2 + np.exp(0.4), rel=1e-3)


@pytest.mark.parametrize(
    ("key", "keys", "message"),
    [
        ("parameters.K", {"potential": None, "initial": "K + cos(x)"}, "would change nothing"),
        ("mass", {"reaction": "rho"}, "would change nothing"),
        ("diffusion", {"measures": {"diffusion": "t"}}, "uses this name for the varied key"),
    ],
)
def test_what_would_mislead_is_refused(key, keys, message):
    with pytest.raises(InputError, match=message):
        carry([1, 2], key, **keys)
    assert not Path("runs").exists()


def test_a_uniform_state_needs_noise_to_leave():
    keys = {"initial": "1", "final_time": 3, "measures": {"A": "maximum(rho)*2*pi - 1"}}
    with pytest.warns(aggsim.AggsimWarning, match="stays uniform on both sides of .* = 2,"):
        carry([0, 8], folder="still", **keys)
    rows, (calm, ordered) = carry([0, 8], noise={"amplitude": 0.1, "scale": "pi"}, **keys)
    assert rows[0]["A"] < 0.01 < 1 < rows[1]["A"]
    assert np.abs(ordered.rho[0] / calm.rho[-1] - 1).max() == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize("snapshots", [2, 11])
def test_steadiness_without_a_threshold(snapshots):
    def steady(**keys):
        keys = KEYS | {"grid": CIRCLE | {"cells": 8}, "output": {"snapshots": snapshots}} | keys
        return is_steady(aggsim.run(experiment(**keys)))

    assert steady(potential=None, drift=1, final_time=15)
    assert not steady(potential="-cos(x)/10", final_time=3)
    assert not steady(potential=None, drift=1, final_time=15, stop_when_steady=1e-12)
    assert not steady(potential=None, diffusion=0.01, drift=1, final_time=2)
    assert not steady(potential="-4*cos(x)", initial="1 + 1e-6*cos(x)", final_time=2)


def test_the_mass_that_a_reaction_left_is_carried_to_another_grid():
    keys = {"reaction": "rho", "mass": 1, "final_time": 0.5}
    _, (coarse, fine) = carry([16, 24], "grid.cells", **keys)
    assert fine.history["mass"][0] == pytest.approx(coarse.history["mass"][-1], rel=1e-13)
    assert fine.history["mass"][0] == pytest.approx(np.exp(0.5), rel=1e-3)


SIGNED = {"diffusion": 0.1, "signed": True, "parameters": {"m": 1}, "final_time": 0.2}
SIGNED |= {"grid": {"domain": [0, 2], "cells": 12}, "output": {"snapshots": 2}}


@pytest.mark.parametrize(
    ("keys", "values", "masses"),
    [
        ({"initial": "cos(pi*x) + m"}, [1, 2, 0, -1], [2, 4, 0, -2]),
        ({"initial": "2 + cos(pi*x)", "mass": "m"}, [1, 3], [1, 3]),
    ],
)
def test_a_signed_species_is_shifted_to_the_experiments_mass(keys, values, masses, monkeypatch):
    monkeypatch.setattr("aggsim.plotting.studies.sweep.save_summary_picture", lambda *_: None)
    rows = aggsim.sweep(SIGNED | keys, {"parameters.m": values}, "runs", carry=True)
    results = [aggsim.load(Path("runs", row["file"])) for row in rows]
    assert [one.history["mass"][-1] for one in results] == pytest.approx(masses, abs=1e-9)
    assert np.ptp(results[1].rho[0] - results[0].rho[-1]) < 1e-12


def test_the_amplitude_of_a_signed_start_cannot_be_carried_along():
    with pytest.raises(InputError, match="would change nothing"):
        aggsim.sweep(SIGNED | {"initial": "m*cos(pi*x)"}, {"parameters.m": [1, 2]}, "o", carry=True)
