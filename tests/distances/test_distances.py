import json

import numpy as np
import ot
import pytest
from scipy.stats import wasserstein_distance

import aggsim
from aggsim.distances.change import relative_change
from aggsim.distances.exact import AbsPotentialSolution
from aggsim.distances.metrics import centre_and_deviation, distance_between
from aggsim.distances.stencil import choose_stencil
from aggsim.mesh import Mesh
from tests.depth import long_case
from tests.helpers import cli, experiment
from tests.unequal_cells import UnequalMesh


def pair(kind, grid):
    random = np.random.default_rng(5)

    def one():
        if kind == "random":
            return random.random(grid.shape)
        if kind == "smooth":
            centre = random.uniform(0.2, 0.8, grid.dimension)
            parts = zip(grid.points, grid.lengths, centre, strict=True)
            return np.exp(-60 * sum((x / length - c) ** 2 for x, length, c in parts))
        count = {"diracs": 4, "many diracs": 150}[kind]
        return (
            np.bincount(random.integers(grid.size, size=count), None, grid.size).reshape(grid.shape)
            * 1.0
        )

    return [rho / grid.integrate(rho) for rho in (one(), one())]


def exact_transport(first, second, grid, power=1):
    points = np.stack(np.broadcast_arrays(*grid.points), -1).reshape(-1, grid.dimension)
    moves = abs(points[:, None] - points[None, :])
    moves = np.where(grid.wraps, np.minimum(moves, np.array(grid.lengths) - moves), moves)
    costs = np.linalg.norm(moves, axis=-1) ** power
    masses = ((rho * grid.volumes).ravel() for rho in (first, second))
    return ot.emd2(*masses, costs, numItermax=10**7) ** (1 / power)


@pytest.mark.parametrize("kind", ["random", "smooth", "diracs", "many diracs"])
@pytest.mark.parametrize(
    ("lengths", "cells", "periodic"),
    [
        ((2,), (50,), False),
        ((2,), (50,), True),
        long_case((1, 1), (32, 32), False),
        ((3, 1), (20, 37), False),
        ((1, 40), (30, 20), False),
        long_case((1, 1.5), (24, 27), True),
        ((1, 1.5), (24, 17), (True, False)),
        long_case((1, 1, 1), (10, 10, 10), False),
        ((1, 2, 3), (12, 9, 7), False),
    ],
)
def test_d1_against_an_exact_solver(kind, lengths, cells, periodic):
    grid = Mesh(
        tuple((0, length) for length in lengths),
        cells,
        tuple(np.broadcast_to(periodic, len(cells)).tolist()),
    )
    first, second = pair(kind, grid)
    found, exact = distance_between("d1", first, second, grid), exact_transport(first, second, grid)
    assert found.lower * (1 - 1e-7) <= exact <= found.upper * (1 + 1e-7)
    assert found.upper / found - 1 <= {1: 0, 2: 0.013, 3: 0.036}[grid.dimension]


@pytest.mark.parametrize("kind", ["random", "smooth", "diracs"])
def test_d2_l1_and_linf(kind):
    grid = Mesh(((0, 2),), (50,))
    first, second = pair(kind, grid)
    assert distance_between("d2", first, second, grid) == pytest.approx(
        exact_transport(first, second, grid, 2)
    )
    assert distance_between("l1", first, second, grid) == pytest.approx(
        2 * abs(first - second).mean()
    )
    assert distance_between("linf", first, second, grid) == abs(first - second).max()


@pytest.mark.parametrize("kind", ["random", "smooth", "diracs"])
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("cells", [(50,), (18, 15)])
def test_distances_on_unequal_cells(kind, periodic, cells):
    grid = UnequalMesh(((0, 2), (0, 1))[: len(cells)], cells, (periodic,) * len(cells))
    first, second = pair(kind, grid)
    found, exact = distance_between("d1", first, second, grid), exact_transport(first, second, grid)
    assert found.lower * (1 - 1e-7) <= exact <= found.upper * (1 + 1e-7)
    if len(cells) == 1 or kind == "diracs":
        assert found.lower == found.upper
    if len(cells) == 1 and not periodic:
        exact = exact_transport(first, second, grid, 2)
        assert distance_between("d2", first, second, grid) == pytest.approx(exact)


def test_the_exact_solution_on_unequal_cells():
    # A unit point mass at 0.1 that repels itself spreads uniformly over 0.1 ± 0.5.
    grid = UnequalMesh(((-1, 1),), (30,))
    (edges,), point = grid.edges, (np.array([0.1]), np.ones(1))
    found = AbsPotentialSolution(edges, np.zeros(30), *point, -0.5).density(grid)
    np.testing.assert_allclose(found, np.diff(edges.clip(-0.4, 0.6)) / np.diff(edges), atol=1e-12)


def test_a_change_counts_by_the_volume_of_its_cell():
    grid = UnequalMesh(((0, 1),), (10,))
    before, after = np.ones((2, 1, 10))
    after[0, -1] = 3
    gain = 2 * np.diff(grid.edges[0])[-1]
    assert relative_change(before, after, np.ones(1), grid) == pytest.approx(gain / (1 + gain))
    assert relative_change(after, before, np.array([5.0]), grid) == pytest.approx(gain / 5)


def test_square_cells_get_the_known_stencil():
    stencil = choose_stencil([99, 99], [1, 1])
    assert len(stencil.offsets) == 12
    assert stencil.max_stretch == pytest.approx(1 / np.cos(np.arctan(1 / 3) / 2) - 1, abs=1e-4)


def test_distance_between_results():
    first, second = (aggsim.run(experiment(potential=w)) for w in ("r", "2*r"))
    expected = wasserstein_distance(first.x, first.x, first.rho[1], second.rho[1])
    assert aggsim.distance(first, second, time=0.05) == pytest.approx(expected)
    assert aggsim.distance(first, first) == 0


def test_compare_across_grids_and_domains():
    for name, centre, domain, cells in [
        ("a", [0, 0], [-1, 1], 60),
        ("b", [0.3, 0.4], [-0.5, 1.3], 47),
    ]:
        blob = [{"gaussian": {"center": centre, "sigma": 0.12}}]
        grid = {"domain": [domain] * 2, "cells": cells}
        aggsim.run(experiment(potential=0, initial=blob, grid=grid), f"{name}.h5")
    report = json.loads(cli("compare", "a.h5", "b.h5", "--json").stdout)
    assert report["metric"] == "d1"
    assert report["lower"] < 0.5 < report["upper"]
    assert aggsim.distance("b.h5", "a.h5") == pytest.approx(report["distance"], rel=1e-3)
    assert "between" in cli("compare", "a.h5", "b.h5").stdout


@pytest.mark.parametrize(
    ("keys", "flags", "message"),
    [
        ({"dimension": 2, "mass": 2}, [], "the masses differ"),
        ({}, [], "one is 2D and the other 1D"),
        ({"dimension": 2}, ["--metric", "d2"], "d2 is for 1D"),
        ({"dimension": 2}, ["--time", "7"], "time 7 is outside the run"),
    ],
)
def test_what_cannot_be_compared(keys, flags, message):
    aggsim.run(experiment(2), "a.h5")
    aggsim.run(experiment(**keys), "b.h5")
    assert message in cli("compare", "a.h5", "b.h5", *flags, status=2).stderr


def test_the_centre_and_deviation_of_a_uniform_density_on_unequal_cells():
    centre, deviation = centre_and_deviation(np.ones(200), UnequalMesh(((0, 2),), (200,), (False,)))
    assert centre == pytest.approx([1], rel=1e-12)
    assert deviation == pytest.approx(2 / 12**0.5, rel=1e-4)
