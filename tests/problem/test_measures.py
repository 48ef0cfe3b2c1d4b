import itertools
import math

import numpy as np
import pytest
from scipy.integrate import quad

import aggsim
from aggsim.errors import InputError
from aggsim.mesh import Mesh
from aggsim.problem.cell_polynomials import CellPolynomials
from aggsim.species import Mixture, Species
from aggsim.studies.sweep.summary import COLUMNS
from tests.depth import long
from tests.helpers import assert_identical, experiment, run_quietly, slope

WAVE = {"initial": "2 + sin(pi*x)", "mass": "given", "potential": None, "diffusion": 0.1}


def at_start(formula, dimension=1, cells=32, boundary="periodic", **keys):
    grid = {"domain": [[-1, 1]] * dimension, "cells": cells, "boundary": boundary}
    keys = WAVE | {"grid": grid, "final_time": 1e-6, "output": {"snapshots": 2}} | keys
    return run_quietly(experiment(measures={"M": formula}, **keys)).history["M"][0]


def test_a_measure_follows_the_heat_equation():
    measures = {"A": "integral(rho*sin(pi*x))", "a": "A*exp(0.1*pi^2*t)", "r": "maximum(rho - 2)"}
    grid = {"domain": [-1, 1], "cells": 64, "boundary": "periodic"}
    history = aggsim.run(experiment(**WAVE, grid=grid, measures=measures)).history
    decay = np.exp(-0.1 * math.pi**2 * history["t"])
    for name, exact in (("A", decay), ("a", 1), ("r", decay)):
        np.testing.assert_allclose(history[name], exact, rtol=2e-3)


@pytest.mark.parametrize("boundary", ["periodic", "wall"])
@pytest.mark.parametrize("edge", [0, 0.013, 1 / 32, -0.98])
def test_a_jump_is_right_wherever_it_lies(edge, boundary):
    exact = quad(lambda x: x * (2 + math.sin(math.pi * x)) ** 2, edge, 1)[0]
    found = at_start(f"integral(x*rho^2*(x > {edge}))", cells=64, boundary=boundary)
    assert found == pytest.approx(exact, abs=2e-5)


def test_a_kink_is_integrated_to_fourth_order():
    exact = quad(lambda x: abs(x - 0.3) * (2 + math.sin(math.pi * x)), -1, 1, points=[0.3])[0]
    errors = [abs(at_start("integral(rho*abs(x - 0.3))", cells=n) - exact) for n in (32, 128)]
    assert errors[0] < 3e-7
    assert slope([32, 128], errors) > 3.7


@pytest.mark.parametrize(
    ("formula", "dimension", "exact"),
    [
        ("integral(rho > 2.5)", 1, 2 / 3),
        ("integral(rho*(r < 0.7))", 2, 2 * math.pi * 0.49),
        ("integral(rho*(y > 0.11)*(x > 0))", 2, 0.89 * (2 + 2 / math.pi)),
        ("integral(x > integral(rho)/10)", 1, 0.6),
        ("maximum(integral(1), 3) + maximum(maximum(2, x))", 1, 5),
    ],
)
def test_known_values(formula, dimension, exact):
    assert at_start(formula, dimension) == pytest.approx(exact, abs=3e-4)


def test_a_jump_may_move():
    history = run_quietly(experiment(measures={"M": "integral(x < t)"})).history
    np.testing.assert_allclose(history["M"], 1 + history["t"], atol=1e-5)


def test_species_and_parameters():
    species = {"u": {"mass": 1}, "v": {"mass": 3}}
    assert at_start("k*integral(v)/integral(rho)", species=species, parameters={"k": 2}) == (
        pytest.approx(1.5)
    )
    assert at_start("integral*maximum(1)", parameters={"integral": 7}) == 7


def test_what_is_not_finite_does_not_end_the_run():
    measures = {"S": "integral(rho*log(rho))", "L": "integral(log(rho))", "N": "sqrt(-t - 1)"}
    result = run_quietly(experiment(initial=[{"box": [0, 0.5]}], measures=measures))
    assert result.status == "finished"
    assert result.history["S"][0] == pytest.approx(math.log(2), rel=0.05)
    assert result.history["L"][0] == -math.inf
    assert np.isnan(result.history["N"]).all()


def test_measures_are_stored_and_resumed():
    spec = experiment(measures={"Right": "integral(rho*(x > 0.1))"}, output={"every": 0.05})
    run_quietly(spec | {"final_time": 0.05}, "a.h5")
    assert_identical(run_quietly(spec, "a.h5", resume=True), run_quietly(spec))


def test_the_name_of_every_column_is_refused():
    keys = {"species": {"u": {}}, "mass": 1, "pressure": "rho", "confinement": "x", "diffusion": 1}
    spec = experiment(cells=8, final_time=1e-4, **keys)
    for name in [*run_quietly(spec).history, *COLUMNS, "order", "next_step", "explicit_until"]:
        with pytest.raises(InputError, match=f"measures.{name}: .* uses this name"):
            aggsim.run(spec | {"measures": {name: "1"}})


@pytest.mark.parametrize(
    ("measures", "message"),
    [
        ({"M": "rho*2"}, "rho varies in space"),
        ({"M": "integral(rho, 0, 1)"}, "one argument"),
        ({"M": "max(rho)"}, r"maximum\(f\)"),
        ({"M": "rho(0.5)"}, r"value at a point .* integral\(rho\*\(abs"),
        ({"M": "integral(rho(1 - rho))"}, "for a product"),
        ({"M": "integral(y)"}, "no variable y"),
        ({"M": "integral(rho"}, "closing"),
        ({"M": "N", "N": "1"}, "unknown name 'N'"),
        ({"a/b": "1"}, "a name starts"),
    ],
)
def test_bad_measures(measures, message):
    with pytest.raises(InputError, match=f"measures.*{message}"):
        aggsim.run(experiment(measures=measures))


def test_between_walls_a_smooth_integral_has_the_order_of_the_scheme():
    # The midpoint rule, which equal weights would give, is off by h²/24 times the change of slope.
    exact = (math.exp(3) - math.exp(-3)) / 3
    keys = {"boundary": "wall", "initial": "exp(x)", "order": 4}
    errors = [abs(at_start("integral(rho^2*exp(x))", cells=n, **keys) - exact) for n in (32, 64)]
    assert errors[0] < 1e-3
    assert slope([32, 64], errors) > 2.8


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_cubic_is_found_within_every_cell(dimension):
    def density(x, y=0.3, z=0.7):
        return 20 + x**3 - 2 * x * x * y + x * y * z + y * y * z - y**3 + x * z * z

    grid = Mesh(((0.0, 1.0),) * dimension, (5,) * dimension)
    centres = np.array([np.broadcast_to(x, grid.shape).ravel() for x in grid.points])
    nodes = itertools.product(np.array([-0.2, 0.2]) / 12**0.5, repeat=dimension)
    means = np.mean([density(*(centres + np.c_[list(node)])) for node in nodes], axis=0)
    cubics = CellPolynomials(means.reshape(1, *grid.shape), grid, Mixture([Species("rho")]), 3)
    within = np.random.default_rng(0).uniform(-0.5, 0.5, centres.shape)
    found = cubics.at(np.arange(grid.size), within)[0]
    np.testing.assert_allclose(found, density(*(centres + 0.2 * within)), rtol=1e-13)


def nagumo_front(cells, **keys):
    """The run, and the errors in time of the place of its front, whose speed is √2/4."""
    spec = {
        "diffusion": 1,
        "reaction": "rho*(1 - rho)*(rho - 0.25)",
        "boundary": {"left": {"value": 1}, "right": "absorbing"},
        "initial": "1/(1 + exp(x/sqrt(2)))",
        "mass": "given",
        "grid": {"domain": [-20, 40], "cells": cells},
        "final_time": 50,
        "measures": {"place": "integral(rho > 0.5) - 20"},
    }
    result = run_quietly(spec | keys, estimate=True)
    return result, np.abs(result.history["place"] - result.history["t"] * 2**0.5 / 4)


def test_a_front_is_placed_as_well_as_the_run_knows_it():
    result, errors = nagumo_front(150)
    assert errors.max() < 2e-4
    assert errors[-1] < result.accuracy.measure_errors[0] < 3e-3
    # The coarsest of the three grids cannot hold this front. The true error in d1 is 0.0015.
    assert 0.001 < result.error_estimate < 0.01


@long
@pytest.mark.parametrize("cells", [200, 300, 600])
def test_the_error_of_a_front_covers_its_sawtooth(cells):
    result, errors = nagumo_front(cells)
    assert errors[-1] < result.accuracy.measure_errors[0]


@pytest.mark.parametrize("scheme", ["auto", "paper"])
@pytest.mark.parametrize("level", [2.1, 2.3, 2.5, 2.7])
def test_the_error_of_a_level_holds_wherever_it_cuts_its_cell(scheme, level):
    grid = {"domain": [-1, 1], "cells": 32, "boundary": "periodic"}
    keys = WAVE | {"grid": grid, "final_time": 1e-9, "output": {"snapshots": 2}, "scheme": scheme}
    spec = experiment(measures={"M": f"integral(rho > {level})"}, order=4, **keys)
    result = run_quietly(spec, estimate=True)
    error = abs(result.history["M"][-1] - (1 - 2 * math.asin(level - 2) / math.pi))
    assert error < result.accuracy.measure_errors[0] < 1e-2


@pytest.mark.parametrize(
    ("distance", "dimension", "x"),
    [("abs(x - 0.3)", 1, 0.3), ("abs(x - 1)", 1, 1), ("hypot(x - 0.5, y - 0.2)", 2, 0.5)],
)
def test_the_value_at_a_point(distance, dimension, x):
    recipe = f"integral(rho*({distance} < 1e-4))/integral({distance} < 1e-4)"
    found = at_start(recipe, dimension, boundary="wall")
    assert found == pytest.approx(2 + math.sin(math.pi * x), abs=3e-4)
