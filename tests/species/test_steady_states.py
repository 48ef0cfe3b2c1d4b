"""Steadiness and linear stability, with each species on its own scale."""

import csv

import numpy as np
import pytest

import aggsim
from aggsim.cli.info import facts
from tests.depth import long
from tests.helpers import cli, write_config
from tests.species.models import last, model

INVASION = {
    "resident": {"initial": 0.5, "reaction": "resident*(1 - resident - 1.5*invader)"},
    "invader": {
        "initial": "1e-9*exp(-x^2)",
        "reaction": "invader*(0.6 - 0.3*invader - 0.5*resident)",
    },
}


def test_a_run_is_not_steady_while_a_rare_invader_grows():
    spec = model([-5, 5], 32, 400, species=INVASION, diffusion=0.1)
    result = aggsim.run(spec | {"stop_when_steady": 1e-7})
    assert (result.stop_reason, last(result, "mass_invader")) == ("steady", pytest.approx(20))
    for snapshots in (2, 9):
        early = aggsim.run(spec | {"final_time": 40, "output": {"snapshots": snapshots}})
        assert facts(early)["steady"] is False


def test_a_run_is_not_steady_while_a_small_ripple_grows():
    keys = {"potential": "-3*cos(x)", "diffusion": 1, "initial": "1 + 1e-9*cos(x)", "mass": 1}
    result = aggsim.run(model(["-pi", "pi"], 32, 200, stop_when_steady=1e-6, **keys))
    assert result.stop_reason == "steady"
    assert np.ptp(result.rho[-1]) > 0.3


def test_a_run_is_not_steady_while_its_model_can_still_change():
    spec = model([0, 1], 8, 200, reaction="1 + (t > 100) - rho", initial=3)
    result = aggsim.run(spec | {"stop_when_steady": 1e-6})
    assert (result.stop_reason, last(result)) == ("steady", pytest.approx(2, rel=1e-5))
    for end, word in ((90, "is still changing"), (190, "is steady")):
        config = write_config(**spec | {"final_time": end, "potential": None})
        assert word in cli("run", config, "--force").stdout
        assert word in cli("info", "config.h5").stdout


@long
def test_a_sweep_does_not_call_a_growing_trace_steady():
    species = {
        "u": {"initial": 0.5, "reaction": "u*(1 - u - 0.5*v)"},
        "v": {"initial": 0.5, "reaction": "v*(1 - v - c*u)"},
    }
    keys = {
        "parameters": {"c": 1},
        "diffusion": 0.1,
        "noise": 0.01,
        "measures": {"V": "integral(v)"},
    }
    spec = model([0, 1], 16, 100, species=species, potential=None, initial=None, **keys)
    config = write_config(**spec | {"output": {"snapshots": 21}})
    cli("sweep", config, "--vary", "parameters.c=1.6,1.3,0.8,0.6", "--carry", "-o", "runs")
    with open("runs/summary.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["steady"] for row in rows] == ["yes", "yes", "no", "no"]
    assert all(0 <= float(row["V_error"]) < 0.2 * float(row["V"]) for row in rows[2:])


@pytest.mark.parametrize("unit", [1e-10, 1, 1e10])
@pytest.mark.parametrize("start", ["0.8*S", "0"])
def test_stability_is_the_same_in_any_units(unit, start):
    species = {
        "u": {"initial": 1.1, "reaction": "0.1 - u + u^2*v/S"},
        "v": {"initial": start, "reaction": "S*0.9 - u^2*v"},
    }
    found = aggsim.stability(
        model([0, 50], 64, 1, "wall", species=species, diffusion=1, parameters={"S": unit})
    )
    fastest = found["modes"][0]
    assert found["stable"]
    assert (fastest["growth"], fastest["frequency"]) == pytest.approx((-0.1, 0.99**0.5))


def test_the_critical_value_of_a_hopf_point():
    species = {"u": {"reaction": "1 + v*u^2 - B*u - u"}, "v": {"reaction": "B*u - v*u^2"}}
    keys = {"species": species, "diffusion": 1, "initial": 1, "parameters": {"B": 1.5}}
    found = aggsim.stability(model([0, 10], 16, 20, "wall", **keys), critical="parameters.B=1,3")
    assert found["critical"] == pytest.approx(2, rel=1e-7)
