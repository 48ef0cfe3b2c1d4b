"""A feature that is thinner than a cell acts as it should, or the run says that it is missed."""

import math

import numpy as np
import pytest

import aggsim
from aggsim.config.loading import load_spec
from aggsim.problem.assembly import build_problem

ARC = math.pi / 4  # the length of the circle r = 0.5 within the unit square
LAYERS = ["(abs(r - 0.5) < 1e-3)", "exp(-pi*((r - 0.5)/2e-3)^2)"]  # both 0.002 wide


def box(dimension=2, cells=16, **keys):
    grid = {"domain": [[0, 1]] * dimension, "cells": cells}
    usual = {"boundary": "wall", "initial": 1, "mass": "given", "diffusion": 0.1, "final_time": 10}
    return usual | {"grid": grid} | keys


def build(**keys):
    spec = load_spec(box(**keys))
    return build_problem(spec, spec.mesh)


def left_inside(diffusion, distance, **keys):
    """Return the fraction of the mass that stays where a signed distance is negative."""
    measures = {"inside": f"integral(rho*({distance} < 0))"}
    keys |= {"diffusion": diffusion, "initial": f"{distance} < -0.1", "measures": measures}
    return aggsim.run(box(mass=1, **keys)).history["inside"][-1]


def two_compartments(volume, area):
    """Return the same for two well-mixed compartments, with the permeability 0.01 at t = 10."""
    return volume + (1 - volume) * math.exp(-0.1 * area / (volume * (1 - volume)))


@pytest.mark.parametrize(
    "diffusion",
    [
        "where(abs(r - 0.5) < 5e-3, 1e-4, 1)",
        pytest.param("where(abs(r - 0.5) < 5e-7, 1e-8, 1 + rho)", marks=pytest.mark.long),
        pytest.param("1/(1 + 1e5*exp(-pi*((r - 0.5)/1e-3)^2))", marks=pytest.mark.long),
    ],
)
def test_a_round_membrane_has_its_permeability(diffusion):
    assert left_inside(diffusion, "r - 0.5", cells=32) == pytest.approx(0.685, rel=0.015)


@pytest.mark.long
@pytest.mark.parametrize(("slope", "offset"), [(0.1, 0.48), (0.5, 0.55), (1, 0.5)])
def test_a_straight_membrane_has_its_permeability_at_any_angle(slope, offset):
    length = math.hypot(1, slope)
    distance = f"(x - {offset} + {slope}*(y - 0.5))/{length}"
    found = left_inside(f"where(abs({distance}) < 2e-3, 4e-5, 1)", distance, cells=32)
    assert found == pytest.approx(two_compartments(offset, length), rel=0.015)


def conductance(problem):
    """Return the sum of area × D/length over the links that a layer impedes."""
    mesh, (term,) = problem.model.mesh, problem.model.variable_diffusions
    faces = [one.between_cells(problem.initial, 0, k) for k, one in enumerate(term.coefficients)]
    return sum(d[d < 0.5].sum() for d in faces) * mesh.resolution ** (mesh.dimension - 2)


def test_a_spherical_membrane_has_its_true_area_and_not_that_of_a_staircase():
    problem = build(dimension=3, cells=12, diffusion="where(abs(r - 0.7) < 5e-6, 1e-9, 1)")
    assert conductance(problem) == pytest.approx(1e-4 * math.pi / 2 * 0.7**2, rel=0.03)


def test_a_membrane_counts_on_both_faces_of_a_periodic_seam():
    grid = {"domain": [0, 1], "cells": 8, "boundary": "periodic"}
    problem = build(grid=grid, boundary=None, diffusion="where(abs(x - 0.02) < 5e-4, 1e-6, 1)")
    assert conductance(problem) == pytest.approx(2e-3, rel=1e-3)


@pytest.mark.parametrize("place", [0.02, 0.52])
def test_a_membrane_that_depends_on_the_density_carries_kirchhoffs_flux(place):
    diffusion = f"where(abs(x - {place}) < 5e-4, 1e-6*rho^2, 1)"
    sides = {"left": {"value": 2}, "right": {"value": 1}}
    keys = {"diffusion": diffusion, "boundary": sides, "initial": f"1 + (x < {place})"}
    history = aggsim.run(box(1, 10, **keys)).history
    flux = np.diff(history["outflow-right"][-2:]) / history["dt"][-1]
    assert flux == pytest.approx(1e-3 * (2**3 - 1) / 3, rel=0.01)


@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize(
    ("key", "keys"),
    [
        ("confinement", lambda f: {"confinement": f}),
        ("drift", lambda f: {"drift": [f, "0"]}),
        ("mobility", lambda f: {"mobility": f"1 - {f}", "drift": ["1", "0"]}),
        ("pressure", lambda f: {"pressure": f"rho*(1 + {f})"}),
        ("reaction", lambda f: {"reaction": f"rho/(1 + rho*{f})"}),
        ("reaction", lambda f: {"reaction": f.replace("e-3", "e-7")}),
        ("potential", lambda f: {"potential": f, "scheme": "auto", "kernel": "averaged"}),
        ("fields.c", lambda f: {"fields": {"c": f"convolve({f}, rho)"}, "reaction": "c"}),
        ("measures.m", lambda f: {"measures": {"m": f"integral(rho*{f.replace('e-3', 'e-7')})"}}),
        ("diffusion", lambda f: {"diffusion": f"1 + 100*{f}"}),
        ("diffusion", lambda f: {"diffusion": f"1 - 0.999*{f}", "scheme": "paper"}),
        ("diffusion", lambda f: {"diffusion": f"1 - 0.999*{f}", "drift": ["1", "0"]}),
        ("diffusion", lambda f: {"diffusion": f"1 - 0.999*{f}*(abs(x - y) > 0.003)"}),
        ("diffusion", lambda f: {"diffusion": f"1 - 0.999*{f.replace('0.5', '0.5 - t/99')}"}),
    ],
)
def test_a_thin_feature_that_the_grid_misses_draws_a_warning(key, keys, layer):
    with pytest.warns(aggsim.AggsimWarning, match=f"{key}: it has a layer or a peak near"):
        build(**keys(layer))


@pytest.mark.long
def test_initial_data_that_are_too_thin_for_the_cubature_draw_a_warning():
    with pytest.warns(aggsim.AggsimWarning, match="initial: it has a layer"):
        build(initial="1 + 1e8*(abs(x + y - 1.013) < 1e-8)")


@pytest.mark.parametrize("layer", LAYERS)
def test_a_thin_source_acts_by_its_means_without_a_warning(layer):
    result = aggsim.run(box(initial=0, reaction=layer, final_time=0.01))
    assert result.history["mass"][-1] == pytest.approx(0.01 * 2e-3 * ARC, rel=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "r < 0.5",
        "abs(x - 0.5) + abs(y - 0.5) < 0.3",
        "sqrt(r)",
        "log(hypot(x - 0.5, y - 0.3))",
        "sin(20*x)*cos(9*y)",
        "sin(x)^2 + cos(x)^2",
        "exp(-((r - 0.5)/0.07)^2)",
    ],
)
def test_jumps_corners_singularities_and_resolved_waves_are_not_thin(text):
    build(drift=[text, "0"])
