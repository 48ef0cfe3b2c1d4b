"""The adaptive quadrature, and what is built on it, on cells of unequal widths."""

import numpy as np
import pytest

from aggsim.config.loading import load_spec
from aggsim.equation.averaging import lattice_means
from aggsim.equation.profiles import Profile
from aggsim.equation.quadrature import cell_masses, cell_means
from aggsim.equation.subdivision import Boxes, RefinementLimits, subdivide
from aggsim.problem.cut_cells import CutCellRule
from aggsim.problem.initial.densities import initial_densities
from aggsim.problem.particles.seeding import _centres_of_mass
from aggsim.species import Mixture, Species
from tests.helpers import experiment
from tests.unequal_cells import UnequalMesh

LINE = UnequalMesh(((-1.0, 1.0),), (9,))
PLANE = UnequalMesh(((-1.0, 1.0), (-1.0, 1.0)), (9, 7))
STEP = "(x > 0.123)*exp(y)"


def formula(text, dimension=2):
    return load_spec(experiment(dimension)).formula(("initial",), text)


def masses_of_step():
    x, y = PLANE.edges
    return np.outer(np.diff(np.exp(y)), np.diff(x.clip(0.123)))


@pytest.mark.parametrize(
    ("limits", "counts"),
    [
        (RefinementLimits(3), [0, 0, 0, 64]),
        (RefinementLimits(9, per_level=16), [0, 0, 16]),
        (RefinementLimits(9, per_level=15), [0, 4]),
        (RefinementLimits(9, created=20), [0, 0, 16]),
        (RefinementLimits(9, created=19), [0, 4]),
        (RefinementLimits(9, added=15), [0, 0, 16]),
        (RefinementLimits(9, added=14), [0, 4]),
    ],
)
def test_bisection_stops_at_each_limit_with_boxes_that_tile_the_cell(limits, counts):
    def never_accurate(boxes, depth):
        return boxes.width.prod(axis=0), np.full(len(boxes.cell), 0b11, np.uint8)

    cell = Boxes(np.arange(1), np.zeros((2, 1)), np.array([[2.0], [3.0]]))
    levels = list(subdivide(cell, never_accurate, limits))
    assert [len(boxes.cell) for boxes, _, _ in levels] == counts
    boxes, areas, unconverged = levels[-1]
    assert unconverged.all() and areas.sum() == 6
    assert (boxes.low + boxes.width / 2) @ areas / 6 == pytest.approx([1, 1.5])


def test_a_jump_is_integrated_over_unequal_cells():
    step, exact = formula(STEP), masses_of_step()
    assert cell_masses(step, PLANE) == pytest.approx(exact, abs=1e-8)
    assert cell_means(step, PLANE) == pytest.approx(exact / PLANE.volumes, abs=1e-5)
    means = lattice_means(formula("x > 0.123", 1), [LINE.edges[0][:-1]], LINE.widths)
    assert means == pytest.approx(np.diff(LINE.edges[0].clip(0.123)) / LINE.widths[0], abs=1e-8)


def test_initial_data_have_their_mass_on_unequal_cells():
    spec = load_spec(experiment(2, initial=STEP, mass=3))
    (rho,), _ = initial_densities(spec, PLANE)
    exact = masses_of_step()
    assert rho * PLANE.volumes == pytest.approx(3 * exact / exact.sum(), abs=1e-8)


def test_the_gauss_nodes_of_unequal_cells_integrate_a_cubic():
    x, y = PLANE.edges
    means = Profile(formula("x^3*y^2"), PLANE, 1).at_nodes(0).mean(axis=0)
    assert means * PLANE.volumes == pytest.approx(np.outer(np.diff(y**3), np.diff(x**4)) / 12)


def test_a_rough_profile_on_a_face_is_its_mean_between_the_centres(monkeypatch):
    # Cells that are halved exactly, which those of a finer `UnequalMesh` are not.
    class Halved(UnequalMesh):
        edges = property(lambda _: [np.sort(np.append(LINE.edges[0], LINE.centers[0]))])

    monkeypatch.setattr(UnequalMesh, "refined", lambda *_: Halved(LINE.domain, (18,)))
    found, (x,) = Profile(formula("x > 0.123", 1), LINE, 1).on_faces(0, 0), LINE.centers
    assert found[1:-1] == pytest.approx(np.diff(x.clip(0.123)) / np.diff(x), abs=1e-5)


def test_the_rule_for_cut_cells_finds_a_jump_in_unequal_cells():
    step = formula("(x > 0.123)*y^2")
    rule = CutCellRule(step, PLANE, Mixture([Species("rho")]), 1)
    with np.errstate(all="ignore"):
        nodes, fractions, volumes = rule.samples(np.ones((1, *PLANE.shape)), {}, 2)
    found = sum(step(*point) @ (fractions * volumes) for point, _ in nodes)
    assert found == pytest.approx((1 - 0.123) * 2 / 3, abs=1e-8)


def test_particles_are_seeded_at_the_centres_of_mass_of_unequal_cells():
    (x,), inner = LINE.edges, np.arange(1, 8)
    exact = np.diff(x**2 + x**3 / 3) / np.diff(2 * x + x**2 / 2)
    assert _centres_of_mass(2 + LINE.centers[0], inner, LINE)[0] == pytest.approx(exact[inner])
