"""Steady states with open sides, variable diffusion, fields and signed species."""

import math

import pytest

import aggsim
from aggsim.plotting.studies import bifurcation
from tests.depth import long


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    monkeypatch.setattr(bifurcation, "plot_diagram", lambda *_: None)


def on_line(length, cells, **keys):
    return {"mass": "given", "grid": {"domain": [0, length], "cells": cells}} | keys


def keller_segel(mass, cells):
    fields = {"c": {"source": "rho", "diffusion": 1, "decay": 1}}
    keys = {"fields": fields, "pressure": "-c", "diffusion": 1, "initial": "exp(2*cos(pi*x/2))"}
    return on_line(2, cells, **keys, mass=mass)


@pytest.mark.parametrize("value", [1e-9, 1e9])
def test_an_empty_rod_fills_from_a_side(value):
    sides = {"left": {"value": value}, "right": "absorbing"}
    found = aggsim.steady(on_line(1, 32, diffusion="1 + x", boundary=sides, initial=0))
    assert found["final_mass"] == pytest.approx(value * (1 / math.log(2) - 1), rel=1e-4)
    assert found["stable"]


def test_a_field_gathers_mass_at_a_wall_and_is_stored():
    found = aggsim.steady(keller_segel(1.5 * 6.934802, 48), "out.h5")
    result = aggsim.load("out.h5")
    assert found["stable"]
    # A parabola that is level at the wall, through the means of the first two cells.
    assert (7 * result.rho[0, 0] - result.rho[0, 1]) / 6 == pytest.approx(34.4286, rel=2e-3)
    assert result.fields["c"][0].mean() == pytest.approx(result.rho[0].mean())


@long
def test_the_critical_mass_of_a_field_is_a_branch_point():
    found = aggsim.bifurcation(keller_segel(6, 32), ("mass", 6, 8), "out")
    (event,) = found["events"]
    assert abs(event["value"] - (2 + math.pi**2 / 2)) < event["error"] < 1e-3
    assert len(found["branches"]) == 2
    assert aggsim.load("out/branch_1.h5").fields["c"].shape[1:] == (32,)


@long
def test_bratus_problem_folds_where_it_is_known_to():
    keys = {"diffusion": 1, "reaction": "q*exp(rho)", "boundary": "absorbing", "initial": 0}
    found = aggsim.bifurcation(on_line(1, 48, parameters={"q": 1}, **keys), ("q", 1, 4), "out")
    (fold,) = found["events"]
    assert abs(fold["value"] - 3.513830719) < fold["error"] < 2e-3


@long
def test_a_signed_species_has_one_branch_for_both_signs():
    keys = {"diffusion": 1, "reaction": "a*rho - rho^3", "boundary": "absorbing", "signed": True}
    spec = on_line("pi", 32, parameters={"a": 0}, initial="0.1*sin(x)", **keys)
    found = aggsim.bifurcation(spec, ("a", 0.5, 4.5), "out")
    assert [event["value"] for event in found["events"]] == pytest.approx([1, 4], rel=1e-3)
    assert [one["points"][-1]["growing"] for one in found["branches"]] == [2, 0, 1]
    assert aggsim.load("out/branch_2.h5").rho[-1].min() < -0.5


@long
def test_kramers_equation_has_a_spiral_spectrum():
    grid = {"domain": [[-5, 5]] * 2, "cells": 40}
    spec = {"drift": ["y", "-x - y"], "diffusion": [0, 1], "initial": "exp(-r^2)", "grid": grid}
    first = aggsim.steady(spec | {"ignore": "large-error"})["eigenvalues"][0]
    assert (first["growth"], first["frequency"]) == pytest.approx((-0.5, 0.75**0.5), rel=5e-3)
