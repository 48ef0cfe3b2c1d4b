"""States in which a species is 0: whether it can invade, and the branch on which it lives."""

import math

import numpy as np
import pytest

import aggsim
from aggsim.plotting.studies import bifurcation
from tests.depth import long, long_case

PATCH = {"diffusion": 1, "reaction": "rho*(1 - rho)", "boundary": "absorbing", "initial": 0}
# The growth of the first mode on an empty patch of length 3.
FIRST = 1 - (math.pi / 3) ** 2


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    monkeypatch.setattr(bifurcation, "plot_diagram", lambda *_: None)


def patch(length=3, **keys):
    return PATCH | {"mass": "given", "grid": {"domain": [0, length], "cells": 24}} | keys


def competitors(**invader):
    own = {"diffusion": 1, "mass": "given"}
    species = {
        "u": own | {"reaction": "u*(1 - u - v/2)", "initial": 1},
        "v": own | {"reaction": "v*(1 - v - a*u)", "initial": 0} | invader,
    }
    return {"parameters": {"a": 1.2}, "species": species, "grid": {"domain": [0, 3], "cells": 24}}


NONLOCAL_BIRTHS = {
    "boundary": None,
    "reaction": "2*c - rho - rho^2",
    "fields": {"c": {"source": "rho", "diffusion": 1, "decay": 1}},
}
LEAKY = {"left": {"flux": "-rho"}, "right": {"flux": "-rho"}}
SQUARE = {"domain": [[0, 3]] * 2, "cells": 20}


@pytest.mark.parametrize(
    ("spec", "growth"),
    [
        (patch(), FIRST),
        (patch(reaction="rho*(1 - sqrt(rho))"), FIRST),
        (patch(reaction="max(rho, 0)*(1 - rho)"), FIRST),
        (patch(**NONLOCAL_BIRTHS), 1),
        (competitors(boundary="absorbing", drift=1, reaction="v*(1 - v - u/5)"), FIRST - 0.45),
        long_case(competitors(drift=1), -0.2),
        long_case(patch(potential="-exp(-x^2)"), FIRST),
        long_case(patch(diffusion="1 + rho"), FIRST),
        long_case(patch(math.pi / 2, boundary=LEAKY, ignore="stability-unknown"), 0),
        long_case(patch(grid=SQUARE), 2 * FIRST - 1),
        long_case(patch(grid=SQUARE, reaction="rho*(1 - sqrt(rho))"), 2 * FIRST - 1),
    ],
)
def test_an_absent_species_grows_at_the_exact_rate(spec, growth):
    first = aggsim.steady(spec)["eigenvalues"][0]
    assert abs(first["growth"] - growth) < first["error"] < 2e-3


def test_order_2_keeps_its_order_for_an_absent_species():
    found = aggsim.steady(patch(drift="1 + 1e-5*(x < 1.4)"))
    assert found["scheme"]["order"] == 2
    assert found["eigenvalues"][0]["growth"] == pytest.approx(FIRST - 1 / 4, abs=3e-3)


@long
@pytest.mark.parametrize("reaction", ["rho*(1 - rho)", "rho*(1 - sqrt(rho))", "rho*(1 - 1e9*rho)"])
def test_life_begins_at_the_critical_length_and_no_second_mode_is_missed(reaction):
    spec = patch("L", parameters={"L": 2}, reaction=reaction)
    found = aggsim.bifurcation(spec, ("L", 2, 7), "out")
    values = [event["value"] for event in found["events"]]
    assert values == pytest.approx([math.pi, 2 * math.pi], rel=2e-4)
    assert [one["points"][-1]["stable"] for one in found["branches"]] == [False, True]
    assert not found["warnings"]


@long
def test_a_population_dies_out_at_the_critical_length():
    spec = patch("L", parameters={"L": 5}, initial="sin(pi*x/L)")
    (event,) = aggsim.bifurcation(spec, ("L", 5, 2), "out")["events"]
    assert abs(event["value"] - math.pi) < event["error"] < 1e-3


@long
def test_a_competitor_invades_where_it_is_known_to():
    found = aggsim.bifurcation(competitors(), ("a", 1.5, 0.5), "out")
    assert [event["value"] for event in found["events"]] == pytest.approx([1], abs=1e-6)
    both = aggsim.load("out/branch_1.h5").densities(-1)
    np.testing.assert_allclose(both, 2 / 3, rtol=1e-6)


@long
def test_a_range_may_begin_where_there_is_nothing():
    spec = patch(1, parameters={"q": 1}, reaction="q*exp(rho)")
    (fold,) = aggsim.bifurcation(spec, ("q", 0, 4), "out")["events"]
    assert abs(fold["value"] - 3.513830719) < fold["error"] < 1e-3
