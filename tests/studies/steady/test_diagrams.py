"""Bifurcation diagrams, against known thresholds, and their folders and pictures."""

import csv
import json
import math
import signal
from pathlib import Path

import numpy as np
import pytest

import aggsim
from aggsim.errors import Interrupted
from aggsim.plotting.studies import bifurcation
from aggsim.studies.steady.branches.continuation import Continuation
from scripts.diagrams import kuramoto_root
from tests.depth import long
from tests.helpers import cli

# Logistic growth with a harvest h: the uniform states solve h = ρ(1 − ρ), which folds at h = 1/4.
HARVEST = {
    "parameters": {"h": 0.1},
    "diffusion": 1,
    "reaction": "rho*(1 - rho) - h",
    "initial": 1,
    "mass": "given",
    "grid": {"domain": [0, 1], "cells": 6},
}
FOLD = ("parameters.h", 0.1, 0.3)


@pytest.fixture
def no_picture(monkeypatch):
    monkeypatch.setattr(bifurcation, "plot_diagram", lambda *_: Path("diagram.png"))


def events(found, kind):
    return [event for event in found["events"] if event["kind"] == kind]


def values(branch, name=None):
    return np.array([one["measures"][name] if name else one["value"] for one in branch["points"]])


def schnakenberg(length, cells):
    u = {"initial": 1, "diffusion": 1, "reaction": "0.1 - u + u^2*v"}
    v = {"initial": 0.9, "diffusion": "d", "reaction": "0.9 - u^2*v"}
    grid = {"domain": [0, length], "cells": cells}
    keys = {"parameters": {"d": 5}, "mass": "given", "final_time": 1}
    return keys | {"species": {"u": u, "v": v}, "grid": grid}


def test_a_fold_is_located_and_the_picture_shows_what_is_stable():
    found = aggsim.bifurcation(HARVEST, FOLD, "out")
    (fold,), (branch,) = found["events"], found["branches"]
    assert (fold["kind"], fold["value"]) == ("fold", pytest.approx(0.25, abs=1e-7))
    for point in branch["points"]:
        rho = point["measures"]["mean"]
        assert point["value"] == pytest.approx(rho * (1 - rho), abs=1e-8)
        assert point["growth"] == pytest.approx(1 - 2 * rho, abs=1e-6)
    with open("out/branches.csv") as file:
        assert [float(row["mean"]) for row in csv.DictReader(file)] == [*values(branch, "mean")]
    np.testing.assert_allclose(aggsim.load("out/branch_0.h5").rho[:, 0], values(branch, "mean"))
    assert Path("out/diagram.png").exists()

    aggsim.sweep(HARVEST | {"final_time": 30}, {"parameters.h": [0.16]}, "runs")
    solid, dashed, mark, runs = aggsim.plot(["runs", "out"]).axes[0].lines
    assert (solid.get_linestyle(), dashed.get_linestyle()) == ("-", "--")
    assert solid.get_ydata().min() == dashed.get_ydata().max() == pytest.approx(0.5, abs=1e-6)
    assert mark.get_xydata()[0] == pytest.approx([0.25, 0.5], abs=1e-6)
    assert runs.get_xydata()[0] == pytest.approx([0.16, 0.8], abs=1e-4)


@long
def test_hysteresis_has_its_fold_and_its_unstable_branch(no_picture):
    found = aggsim.bifurcation("hysteresis", ("parameters.K", 1.5, 2.3), "out")
    (fold,), (onset,) = events(found, "fold"), events(found, "branch")
    assert abs(fold["value"] - 1.728460) < fold["error"] < 1e-4
    assert fold["measures"]["R"] == pytest.approx(0.442598, abs=1e-5)
    assert abs(onset["value"] - 2) < onset["error"] < 1e-4
    assert onset["modes"] == 4
    # The uniform state, mode 2 alone, and the mixture of both modes on either side of K = 2.
    assert len(found["branches"]) == 4
    points = found["branches"][fold["branch"]]["points"]
    assert all(one["stable"] == (one["measures"]["R"] > 0.44) for one in points if not one["event"])


def test_a_ring_has_one_branch_for_all_shifts(no_picture):
    changes = {"grid.cells": 24, "potential": "-cos(x)"}
    found = aggsim.bifurcation("kuramoto", ("mass", 1.5, 2.5), "out", overrides=changes)
    (onset,), (uniform, ordered) = found["events"], found["branches"]
    assert abs(onset["value"] - 2) < onset["error"] < 2e-4
    assert all(one["stable"] == (one["value"] < 2) for one in uniform["points"] if not one["event"])
    masses = values(ordered)[3:]
    true = [mass * kuramoto_root(mass) for mass in masses]
    assert values(ordered, "R")[3:] == pytest.approx(true, abs=2e-3)


@long
@pytest.mark.parametrize("span", [(0.3, 0.6), (0.6, 0.3)])
def test_a_pitchfork_is_found_from_either_side_and_drawn_with_both_prongs(span):
    found = aggsim.bifurcation("phase_transition", ("diffusion", *span), "out")
    (event,) = found["events"]
    assert (event["kind"], event["value"]) == ("branch", pytest.approx(0.456947, abs=2e-6))
    (prong,) = (one for one in found["branches"] if abs(values(one, "mean")).max() > 0.1)
    mirrored = [-one["mean"] for one in prong["images"][0]]
    assert mirrored == pytest.approx(values(prong, "mean"), abs=1e-6)
    heights = np.concatenate([line.get_ydata() for line in aggsim.plot("out").axes[0].lines])
    assert [heights.min(), heights.max()] == pytest.approx([-0.7055, 0.7055], abs=1e-4)


@long
def test_a_tilted_double_well_folds_twice(no_picture):
    changes = {"parameters": {"D": 0.3, "f": 0}, "confinement": "x^4/4 - x^2/2 - f*x"}
    found = aggsim.bifurcation("phase_transition", ("f", -0.1, 0.1), "out", overrides=changes)
    folds = [event["value"] for event in events(found, "fold")]
    assert folds == pytest.approx([0.0558268, -0.0558268], abs=1e-6)
    assert (len(found["branches"]), len(found["events"])) == (1, 2)


def test_the_brusselator_has_a_hopf_point(no_picture):
    u = {"initial": 1, "reaction": "1 + v*u^2 - B*u - u"}
    species = {"u": u, "v": {"initial": 1, "reaction": "B*u - v*u^2"}}
    spec = {"parameters": {"B": 1}, "species": species, "diffusion": 1, "mass": "given"}
    found = aggsim.bifurcation(spec | {"grid": {"domain": [0, 2], "cells": 6}}, "B=1,3", "out")
    (hopf,) = found["events"]
    assert hopf["kind"] == "hopf"
    assert (hopf["value"], hopf["frequency"]) == pytest.approx((2, 1), abs=1e-6)


@long
def test_turing_branches_leave_where_the_dispersion_relation_says(no_picture):
    spec = schnakenberg(30, 64)
    with pytest.warns(aggsim.AggsimWarning, match="--branches"):
        found = aggsim.bifurcation(spec, ("d", 8, 10.8), "out", branches=4)
    onsets = [event for event in found["events"] if event["branch"] == 0][:3]
    for event, mode in zip(onsets, ([3], [2.5], [2]), strict=True):
        modes = aggsim.stability(spec, overrides={"parameters.d": event["value"]})["modes"]
        assert min(modes, key=lambda one: abs(one["growth"]))["mode"] == mode
        k2 = (2 * mode[0] * math.pi / 30) ** 2
        assert abs(event["value"] - (1 + k2) / (k2 * (0.8 - k2))) < event["error"] < 1e-3


@long
def test_the_length_of_the_domain_can_be_varied(no_picture):
    spec = schnakenberg(3, 24) | {"parameters": {"d": 10}}
    found = aggsim.bifurcation(spec, ("grid.domain.1", 3, 8), "out")
    # The one branch leaves and comes back, where k² is 1/2 and 1/5.
    lengths = [math.pi * math.sqrt(2), math.pi * math.sqrt(5)]
    assert [event["value"] for event in found["events"]] == pytest.approx(lengths, rel=1e-4)
    assert [one["end"] for one in found["branches"][1:]] == ["it meets another branch"]


@long
def test_a_square_torus_has_stripes_and_squares(no_picture):
    grid = {"domain": [["-pi", "pi"]] * 2, "cells": 16, "boundary": "periodic"}
    spec = {"potential": "-cos(x) - cos(y)", "diffusion": 1, "initial": 1, "grid": grid}
    found = aggsim.bifurcation(spec, ("mass", 1.8, 2.3), "out")
    assert [event["modes"] for event in found["events"]] == [4]
    ends = sorted((one["points"][-1] for one in found["branches"]), key=lambda one: one["growing"])
    assert [one["growing"] for one in ends] == [0, 2, 4]


def test_a_species_that_dies_out_leads_to_the_empty_state(no_picture):
    spec = HARVEST | {"reaction": "rho*(1 - rho) - h*rho"}
    found = aggsim.bifurcation(spec, ("h", 0.5, 1.5), "out")
    assert [event["value"] for event in found["events"]] == pytest.approx([1], abs=1e-6)
    living, *empty = found["branches"]
    assert values(living, "mean") == pytest.approx(1 - values(living), abs=1e-8)
    ends = {one["points"][-1]["value"]: one["points"][-1]["stable"] for one in empty}
    assert ends == {0.5: False, 1.5: True}


@long
def test_a_branch_ends_where_the_grid_no_longer_resolves_it(no_picture):
    changes = {"grid.cells": 16, "initial": "exp(2*cos(x))"}
    with pytest.warns(aggsim.AggsimWarning, match="branch 0 ends at .* does not resolve"):
        found = aggsim.bifurcation("kuramoto", ("K", 3, 200), "out", overrides=changes)
    assert found["warnings"] == ["incomplete"]
    assert 3 < values(found["branches"][0])[-1] < 30


def test_an_interrupted_diagram_goes_on_to_the_same_bits(no_picture, monkeypatch):
    whole = aggsim.bifurcation(HARVEST, FOLD, "whole")
    advance = Continuation.advance

    def until_the_fold(self, diagram):
        if diagram.events:
            raise Interrupted("interrupted", signal.SIGTERM)
        return advance(self, diagram)

    Path("c.yaml").write_text(json.dumps(HARVEST | {"title": "experiment"}))
    command = ("bifurcation", "c.yaml", "--vary", "h=0.1,0.3", "-o", "cut", "--json")
    with monkeypatch.context() as patch:
        patch.setattr(Continuation, "advance", until_the_fold)
        assert "goes on" in cli(*command, status=143).stderr
    kept = json.loads(Path("cut/diagram.json").read_text())
    assert (kept["finished"], len(kept["events"])) == (False, 1)
    assert len(aggsim.load("cut/branch_0.h5").t) == len(kept["branches"][0]["points"])
    saved = Path("cut/checkpoint.npz").read_bytes()
    Path("cut/checkpoint.npz").write_bytes(saved[:-99])
    assert "damaged" in cli(*command, status=2).stderr
    Path("cut/checkpoint.npz").write_bytes(saved)
    for _ in range(2):
        resumed = json.loads(cli(*command).stdout)
        assert (resumed["branches"], resumed["events"]) == (whole["branches"], whole["events"])
    assert "fold" in cli(*command[:-1]).stdout
    assert "another experiment" in cli(*command, "--set", "diffusion=2", status=2).stderr


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ("h=1", "write KEY=START,END"),
        ("h=1,1", "two different finite numbers"),
        ("g=0,1", "no such number"),
        ("grid.cells=8,16", "change smoothly"),
        ("initial=1,2", "only shapes the initial data"),
        ("diffusion=1,-1", "with diffusion = -1"),
    ],
)
def test_a_bad_range_is_refused_and_leaves_nothing(vary, message):
    with pytest.raises(aggsim.InputError, match=message):
        aggsim.bifurcation(HARVEST, vary, "out")
    assert not list(Path().iterdir())
