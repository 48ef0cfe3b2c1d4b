"""A setting that is accepted has its effect, or the user is told that it has none."""

import contextlib

import pytest

import aggsim
from aggsim import AggsimWarning
from aggsim.errors import capturing_warnings
from tests.helpers import cli, write_config

MODEL = {
    "parameters": {"D": 0.5, "height": 0.1, "end": 0.1, "spare": 1},
    "diffusion": "D",
    "reaction": "1 - rho",
    "initial": "1 + height*cos(pi*x)",
    "mass": "given",
    "grid": {"domain": [0, 1], "cells": 8},
    "final_time": "end",
    "output": {"snapshots": 2},
    "convergence": {"cells": [8], "reference": {"cells": 16}},
}
TWO = {"reaction": None, "species": {"p": {"diffusion": 1}, "q": {"diffusion": 2}}}
SWARM = {"diffusion": None, "reaction": None, "potential": "r", "scheme": "particles"}
DATA = {"t": [0.1, 0.2, 0.3], "max_density": [1.055, 1.031, 1.016]}
COMMANDS = {
    "run": aggsim.run,
    "convergence": aggsim.convergence,
    "named schemes": lambda spec, **more: aggsim.convergence(spec, schemes=["lxf2"], **more),
    "stability": aggsim.stability,
    "steady": aggsim.steady,
    "steady from": lambda spec, **more: aggsim.steady(spec, start=aggsim.run(spec), **more),
    "fit": lambda spec, **more: aggsim.fit(spec, DATA, "D", max_runs=1, **more),
}


@pytest.mark.parametrize(
    ("command", "keys", "idle", "active"),
    [
        ("run", {}, {"parameters.spare": 2, "convergence.metric": "l1"}, {"parameters.end": 0.2}),
        ("run", TWO, {"diffusion": 3, "parameters.D": 1}, {"species.p.diffusion": 3, "mass": 2}),
        ("run", SWARM, {"cfl": 0.1}, {"flux": None}),
        ("run", {"order": 1}, {"limiter": "mc", "output.file": "o.h5"}, {"flux": "upwind"}),
        ("convergence", {}, {"tolerance": 0.1, "grid.cells": 4}, {"order": 1}),
        ("named schemes", {"order": 1}, {"flux": "upwind"}, {"limiter": "mc"}),
        ("stability", {}, {"parameters.end": 2, "order": 1}, {"parameters.D": 2}),
        ("steady", {}, {"final_time": 2, "scheme": "paper"}, {"parameters.height": 0.2}),
        ("steady from", {}, {"parameters.height": 0.2, "mass": 2}, {"scheme": "auto"}),
        ("fit", {}, {"final_time": 2}, {"order": 2}),
    ],
)
def test_exactly_the_overrides_without_effect_are_named(command, keys, idle, active):
    notes = []
    with capturing_warnings(notes.append), contextlib.suppress(aggsim.RunError):
        COMMANDS[command](MODEL | keys, overrides=idle | active)
    named = [note.message.split(": ")[1] for note in notes if note.name == "unused-key"]
    assert sorted(named) == sorted(idle)


def test_a_sweep_names_a_key_once_and_only_if_no_run_uses_it(monkeypatch):
    monkeypatch.setattr("aggsim.api.sweeps.run_sweep", lambda runs, *_: 1 / 0)
    vary = {"parameters.spare": [1, 2], "order": [2, 1]}
    with pytest.warns(AggsimWarning) as notes, pytest.raises(ZeroDivisionError):
        aggsim.sweep(MODEL, vary, "runs", overrides={"limiter": "mc"})
    assert ["parameters.spare: it has no effect" in str(one.message) for one in notes] == [True]


def test_the_warning_names_the_flag_and_can_be_ignored():
    command = ("run", write_config(order=1), "--check", "--set", "limiter=mc")
    assert "config.yaml, --set: limiter: it has no effect, as order 1" in cli(*command).stderr
    assert not cli(*command, "--set", "ignore=unused-key").stderr


def test_a_run_in_memory_cannot_be_resumed():
    with pytest.warns(AggsimWarning, match="`resume` has no effect"):
        aggsim.run(MODEL, resume=True)
