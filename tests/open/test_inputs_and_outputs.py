"""The messages for bad input, and what becomes of the new keys in files, pictures and studies."""

import csv
import io
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml

import aggsim
from aggsim.config.loading import load_spec
from aggsim.problem.assembly import build_problem
from tests.depth import long
from tests.helpers import assert_identical, cli
from tests.open.models import last, line

HEAT = line(cells=8, diffusion=1, initial="1 + cos(pi*x)/2")
RING = {"grid": {"domain": [0, 1], "cells": 8, "boundary": "periodic"}}
PLANE = {"grid": {"domain": [[0, 1], [0, 1]], "cells": 6}}
CHEMICAL = {"fields": {"C": {"source": "rho", "decay": 1}}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"boundary": {"top": "open"}}, "boundary.top: the domain is 1D, so its sides are left"),
        (RING | {"boundary": {"left": "wall"}}, "boundary.left: x is periodic"),
        (RING | {"boundary": "absorbing"}, "boundary: every axis is periodic"),
        ({"boundary": "periodic"}, "boundary: .* `grid.boundary: periodic`"),
        ({"boundary": {"left": "absorbin"}}, "boundary.left: .* did you mean absorbing"),
        ({"boundary": {"left": 1}}, "boundary.left: .* is written {value: 1}"),
        ({"boundary": {"lft": "open"}}, "boundary.lft: unknown key; did you mean left"),
        ({"boundary": {"left": {"value": 1, "flux": 1}}}, "boundary.left: give exactly one of"),
        ({"boundary": {"left": {"value": "rho"}}}, "boundary.left.value: unknown name 'rho'"),
        (
            {"boundary": {"value": -1}},
            "boundary.value: it is negative at x = 0 and t = 0; set `sig",
        ),
        ({"boundary": {"flux": "1/x"}}, "boundary.flux: it is not finite at x = 0"),
        ({"boundary": {"value": 1}, "mass": None}, "mass: this key is required with boundary"),
        ({"diffusion": "x - 0.5"}, r"diffusion: it is negative \(-0.438\) at x = 0.0625 and t = 0"),
        ({"diffusion": [1, 2]}, "diffusion: 2 given, but the domain is 1D"),
        (PLANE | {"diffusion": [1, -2]}, "diffusion: it must be at least 0"),
        ({"diffusion": "1 + q"}, "diffusion: unknown name 'q'"),
        ({"diffusion": {"coefficient": "x", "form": "it"}}, "diffusion.form: .* did you mean ito"),
        ({"diffusion": {"coefficient": "exp(-2*rho)", "form": "ito"}}, "diffusion: .* ill-posed"),
        ({"fields": {"a": "b", "b": "a"}}, "fields.a: it uses b, which stands below it"),
        ({"fields": {"a": {"source": "a"}}}, "fields.a.source: it uses itself"),
        ({"fields": {"a": "1"}, "parameters": {"a": 1}}, "fields.a: a parameter has this name"),
        ({"fields": {"a": "1"}, "species": {"a": {}}}, "fields.a: a species has this name"),
        ({"fields": {"x": "1"}}, "fields.x: formulas already use this name"),
        ({"fields": {"a": "convolve(rho, x)"}}, "fields.a: the kernel K comes first"),
        ({"fields": {"a": "convolve(x)"}}, "fields.a: convolve takes a kernel and"),
        ({"fields": {"a": "convolve(1/r, rho)"}}, "fields.a: its kernel has no mean"),
        ({"fields": {"a": "log(rho - 1)"}}, "fields.a: it is not finite at x = "),
        ({"fields": {"a": {"source": "rho", "diffusion": 0}}}, "fields.a.diffusion: it must be"),
        ({"reaction": "convolve(x, rho)"}, "reaction: convolve cannot stand here; .* `fields`"),
        ({"drift": "1/(rho - rho)"}, "drift: it is not finite"),
        ({"signed": "maybe"}, "signed: it is true or false"),
        ({"signed": True, "mobility": "1 - rho"}, "mobility: a signed species has no crowding"),
        ({"initial": "x - 0.5"}, "initial: it is negative .* `signed: true`"),
        *(
            (keys | {"agents": 10, "drift": keys.get("drift", 1)}, "agents cannot take")
            for keys in (
                CHEMICAL,
                {"signed": True},
                {"boundary": "open"},
                {"diffusion": "x"},
                {"drift": "rho"},
            )
        ),
    ],
)
def test_bad_input_names_its_key(keys, message):
    with pytest.raises(aggsim.InputError, match=message):
        aggsim.run(HEAT | keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"diffusion": "1 + x - 20*t"}, r"diffusion: it is negative .* at x = 0.0625 and t = 0.05"),
        (
            {"boundary": {"value": "1 - 20*t"}},
            "boundary.value: it is negative at x = 0 and t = 0.0",
        ),
    ],
)
def test_what_turns_negative_ends_the_run_with_its_place_and_time(keys, message):
    with pytest.raises(aggsim.RunError, match=message):
        aggsim.run(HEAT | keys | {"output": {"snapshots": 21}})


def test_a_name_that_is_given_twice_is_refused():
    Path("c.yaml").write_text(yaml.safe_dump(HEAT) + "fields:\n  a: rho\n  a: x\n")
    assert "fields.a: this key is given twice" in cli("run", "c.yaml", status=2).stderr


@pytest.mark.parametrize("name", ["convolve", "signed", "boundary", "fields", "integral", "left"])
def test_a_parameter_keeps_a_name_that_is_now_a_key_or_a_function(name):
    named = {"parameters": {name: 0.5}, "diffusion": name, "reaction": f"{name}*rho"}
    assert_identical(
        aggsim.run(HEAT | named), aggsim.run(HEAT | {"diffusion": 0.5, "reaction": "0.5*rho"})
    )


def test_a_kernel_that_a_period_cuts_draws_a_warning():
    with pytest.warns(aggsim.AggsimWarning, match=r"fields.c: its kernel .*cut-kernel"):
        aggsim.run(HEAT | RING | {"fields": {"c": "convolve(exp(-r), rho)"}})
    with pytest.warns(aggsim.AggsimWarning, match=r"`fields`.*cut-kernel"):
        aggsim.run(HEAT | RING | {"potential": "r"})


def test_a_wall_that_is_named_draws_no_warning():
    spec = HEAT | {"initial": "1*(x < 0.3)"}
    with pytest.warns(aggsim.AggsimWarning, match="wall"):
        aggsim.run(spec | {"boundary": {"left": "absorbing"}})
    assert not aggsim.run(spec | {"boundary": {"right": "wall"}}).warnings


def test_the_summary_measures_a_signed_mass_against_its_size():
    aggsim.run(HEAT | {"signed": True, "initial": "cos(pi*x)"}, "out.h5")
    assert json.loads(cli("info", "out.h5", "--json").stdout)["mass_error"] < 1e-14


def test_the_model_says_what_its_species_can_do():
    species = {"a": {"boundary": "wall", "signed": True}, "b": {}}
    spec = load_spec(line(sides="absorbing", initial=1, species=species, pressure="C") | CHEMICAL)
    model = build_problem(spec, spec.mesh).model
    signed, exchanges = zip(*((not s.is_density, s.exchanges) for s in model.species), strict=True)
    assert (signed, exchanges, model.is_nonlocal) == (
        (True, False),
        (False, True),
        True,
    )


def test_short_forms_can_be_changed_in_part_and_a_stored_spec_runs_again():
    spec = HEAT | PLANE | CHEMICAL | {"diffusion": [1, "x"], "boundary": "open", "signed": "yes"}
    changes = {"diffusion.form": "ito", "boundary.top": {"flux": "C"}, "fields.C.decay": 2}
    result = aggsim.run(spec | {"final_time": 0.01}, overrides=changes)
    assert result.spec["diffusion"] == {"coefficient": [1, "x"], "exponent": 1, "form": "ito"}
    assert result.spec["boundary"] == {"all": "open", "top": {"flux": "C"}}
    assert_identical(aggsim.run(result.spec), result)


def test_fields_are_stored_exported_and_drawn():
    result = aggsim.run(HEAT | CHEMICAL, "out.h5")
    with h5py.File("out.h5") as file:
        chemical = file["field_C"][:]
    assert chemical == pytest.approx(1 + (result.rho - 1) / (1 + np.pi**2), abs=1e-5)
    rows = csv.DictReader(io.StringIO(cli("export", "out.h5").stdout))
    assert [float(row["field_C"]) for row in rows] == list(chemical[-1])
    cli("export", "out.h5", "-o", "out.xdmf")
    assert 'Name="field_C"' in Path("out.xdmf").read_text()
    np.testing.assert_array_equal(result.to_xarray()["field_C"], chemical)
    (axes,) = aggsim.plot(result, "density", field="C").axes
    np.testing.assert_array_equal(axes.lines[-1].get_ydata(), chemical[-1])
    assert axes.get_ylabel() == "C"
    assert "no field 'c'; it has C" in cli("plot", "out.h5", "--field", "c", status=2).stderr


def test_a_field_is_drawn_for_each_run_of_a_sweep():
    Path("heat.yaml").write_text(yaml.safe_dump(HEAT | CHEMICAL))
    cli("sweep", "heat.yaml", "--vary", "fields.C.decay=1,4", "-o", "runs", "-j", 1)
    assert cli("plot", "runs", "--field", "C").stdout == f"{Path('runs', 'field_C.png')}\n"
    panels = [axes for axes in aggsim.plot("runs", field="C").axes if axes.lines]
    # The mean of the chemical is that of its source over the decay.
    means = [np.mean(axes.lines[0].get_ydata()) for axes in panels]
    assert means == pytest.approx([1, 1 / 4], rel=0.02)


def test_pictures_of_signed_values_are_centred_on_zero():
    signed = HEAT | {"signed": True, "initial": "cos(pi*x) - 0.5", "final_time": 0.01}
    result = aggsim.run(signed | PLANE)
    image = aggsim.plot(result, "density").axes[0].images[0]
    assert (image.norm.vmin, image.norm(0)) == (result.rho.min(), 0.5)
    np.testing.assert_array_equal(image.get_array(), result.rho[0])
    result = aggsim.run(signed)
    assert aggsim.plot(result, "density").axes[0].get_ylim()[0] < result.rho.min()
    with pytest.raises(aggsim.InputError, match=r"signed species .* l1"):
        aggsim.distance(result, result)


@long
def test_a_sweep_carries_signed_values_and_what_has_entered():
    spec = HEAT | {"signed": True, "initial": "cos(pi*x)", "boundary": {"left": {"flux": -1}}}
    rows = aggsim.sweep(spec, {"diffusion": [1, 2]}, "runs", carry=True, estimate=False, jobs=1)
    assert last(aggsim.load(Path("runs", rows[-1]["file"])), "mass") == pytest.approx(-0.2)


@long
def test_a_tolerance_is_met_beside_an_absorbing_side():
    spec = HEAT | {"initial": 1, "boundary": "absorbing", "tolerance": 1e-5}
    assert last(aggsim.run(spec), "mass") == pytest.approx(0.302118, abs=2e-5)


def test_steady_states_are_found_with_sides_fields_and_either_sign():
    sides = {"left": {"value": 1}, "right": "absorbing"}
    found = aggsim.steady(line(diffusion="1 + x", initial=0, boundary=sides))
    assert found["final_mass"] == pytest.approx(1 / np.log(2) - 1, rel=1e-5)
    phases = line(signed=True, diffusion=1, initial=-0.8, reaction="rho - rho*m")
    found = aggsim.steady(phases | {"fields": {"m": "integral(rho^2)"}})
    assert (found["final_mass"], found["eigenvalues"][0]["growth"]) == pytest.approx(
        (-1, -2), rel=1e-4
    )


def test_a_signed_species_without_mass_is_not_taken_for_steady():
    spec = HEAT | {"signed": True, "initial": "cos(pi*x)", "stop_when_steady": 1e-3}
    result = aggsim.run(spec | {"final_time": 10})
    assert result.stop_reason == "steady"
    assert 1e-6 < abs(result.rho[-1]).max() < 2e-4
