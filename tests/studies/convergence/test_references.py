import numpy as np
import pytest
from scipy import optimize, special

import aggsim
from aggsim.config.loading import load_spec
from aggsim.distances.particles import move_particles
from aggsim.formula import parse
from aggsim.mesh import Mesh
from aggsim.studies.convergence.references import choose_reference
from tests.helpers import experiment

DIRACS = [{"dirac": -0.5, "weight": 1}, {"dirac": 0.5, "weight": 3}]


def reference(choice="auto", **keys):
    spec = load_spec(experiment(convergence={"reference": choice}, **keys))
    return choose_reference(spec, spec.mesh, spec.keys.grid.cells[0]), spec.mesh


def exact_masses(**keys):
    known, grid = reference("exact", **keys)
    return known.density(grid) * grid.cell_volume


@pytest.mark.parametrize("k", [1.5, -1])
def test_smooth_data_follows_its_characteristics(k):
    def below(x):
        start = optimize.brentq(
            lambda s: s - k * 0.04 * 2 * special.erf(6 * s) - x, -2, 2, xtol=1e-14
        )
        return special.erf(6 * start)

    found = exact_masses(
        potential=f"{k}*abs(x) + 7", initial="exp(-36*x^2)", mass=2, final_time=0.04
    )
    np.testing.assert_allclose(
        found, np.diff([below(x) for x in np.linspace(-1, 1, 33)]), atol=2e-9
    )


@pytest.mark.parametrize(
    ("potential", "initial", "time", "expected"),
    [
        ("r", [{"box": [-0.3, 0.5]}], 0.2, [0, 0, 0, 0, 0.25, 0.5, 0.25, 0, 0, 0]),
        ("r", [{"box": [-0.3, 0.5]}], 0.7, [0, 0, 0, 0, 0, 1, 0, 0, 0, 0]),
        ("r", DIRACS, 0.5, [0, 0, 0, 0, 0.25, 0, 0.75, 0, 0, 0]),
        ("r", DIRACS, 3, [0, 0, 0, 0, 0, 0, 1, 0, 0, 0]),
        ("-r", [{"dirac": 0}], 0.4, [0, 0, 0, 0.25, 0.25, 0.25, 0.25, 0, 0, 0]),
        ("-r", [{"dirac": 0}], 2, [0.3, *[0.05] * 8, 0.3]),
        ("0", [{"dirac": 0.2}], 1, [0, 0, 0, 0, 0, 1, 0, 0, 0, 0]),
        # Each side's mass moves at 1/2 to 1 towards the Dirac, which has swallowed a third of it.
        (
            "r",
            [{"dirac": 0.1}, {"box": [-0.3, 0.5]}],
            0.2,
            [0, 0, 0, 0, 1 / 12, 5 / 6, 1 / 12, 0, 0, 0],
        ),
    ],
)
def test_blow_up_merging_and_spreading(potential, initial, time, expected):
    found = exact_masses(potential=potential, initial=initial, final_time=time, cells=10)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def moved(potential, points, masses, time):
    dimension = len(points[0])
    formula, grid = parse(potential, {}, ["r"]), Mesh(((-1, 1),) * dimension, (8,) * dimension)
    with np.errstate(all="ignore"):
        return move_particles(formula, np.array(points, float), np.array(masses), time, grid)


def test_particles_in_a_quadratic_well_approach_their_centre():
    points, masses = (
        np.array([[0.5, 0, 0.1], [-0.2, 0.3, 0], [0, 0, -0.6]]),
        np.array([0.2, 0.3, 0.5]),
    )
    expected = masses @ points + (points - masses @ points) * np.exp(-2)
    np.testing.assert_allclose(moved("2*r^2", points, masses, 0.5)[0], expected, atol=1e-9)


@pytest.mark.parametrize("direction", [[1], [0.6, 0.8], [2 / 3, 1 / 3, -2 / 3]])
def test_particles_merge_and_go_on_together(direction):
    line = np.outer([-0.5, -0.4, 0.9], direction)
    points, masses = moved("r", line, [0.2, 0.3, 0.5], 0.6)
    assert masses == pytest.approx([0.5, 0.5])
    np.testing.assert_allclose(points, np.outer([-0.44 + 0.3, 0.9 - 0.3], direction), atol=1e-7)


@pytest.mark.parametrize(
    ("keys", "description"),
    [
        ({}, "the exact solution"),
        ({"potential": "-2*sqrt(x^2)", "initial": DIRACS}, "the exact solution"),
        ({"potential": "1 - exp(-r)", "initial": DIRACS}, "the particle system"),
        (
            {"dimension": 2, "initial": [{"dirac": [0, 0]}, {"dirac": [0.5, 0]}]},
            "the particle system",
        ),
        ({"potential": "min(r, 1)"}, "the same scheme on 256 cells"),
        ({"dimension": 2, "cells": [8, 6]}, "the same scheme on 32 × 24 cells"),
    ],
)
def test_auto_takes_the_first_that_applies(keys, description):
    assert reference(**keys)[0].description == description


@pytest.mark.parametrize("choice", ["exact", "particles"])
@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"diffusion": 0.1}, "diffusion"),
        ({"confinement": "x^2"}, "confinement"),
        ({"nonlinearity": "tanh(u)"}, "nonlinearity"),
        ({"grid": {"domain": [-1, 1], "cells": 32, "boundary": "periodic"}}, "a periodic domain"),
    ],
)
def test_other_models_never_get_an_exact_or_particle_reference(choice, keys, reason):
    with pytest.raises(aggsim.InputError, match=f"{choice} does not apply: .*{reason}"):
        reference(choice, initial=DIRACS, **keys)
    assert reference(initial=DIRACS, **keys)[0].description.startswith("the same scheme")


@pytest.mark.parametrize(
    ("choice", "keys", "reason"),
    [
        ("exact", {"potential": "x^2"}, "only for W = k"),
        ("exact", {"dimension": 2}, "in 1D"),
        ("particles", {}, "point masses only"),
        ("particles", {"potential": "x^2/2 - r", "initial": DIRACS}, "spreads"),
        ("particles", {"potential": "-r^1.5", "initial": DIRACS}, "spreads"),
        ("particles", {"potential": "-r^2", "initial": DIRACS, "final_time": 1}, "reaches a wall"),
        ({"cells": 32}, {}, "finer than the finest run"),
    ],
)
def test_a_reference_that_does_not_apply_says_why(choice, keys, reason):
    with pytest.raises(aggsim.InputError, match=f"convergence.reference.*{reason}"):
        reference(choice, **keys)
