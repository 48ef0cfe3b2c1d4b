import pytest

import aggsim
from aggsim.config.loading import load_spec
from aggsim.mesh import Mesh
from aggsim.studies.accuracy.refinement import (
    candidate_comparison_meshes,
    refine,
    solve_on_other_meshes,
)
from aggsim.studies.accuracy.richardson import MeshTriple, two_mesh_error
from aggsim.studies.accuracy.solution_error import ErrorEstimate
from aggsim.studies.accuracy.tolerance import RefinementLevel
from tests.helpers import experiment


def box(*cells):
    return Mesh(((0, 1),) * len(cells), cells)


@pytest.mark.parametrize(
    ("cells", "lost", "is_conclusive", "max_size", "tried", "kept"),
    [
        (64, [], True, 999, [32, 16], [32, 16]),
        (64, [], False, 999, [32, 16, 128], [128, 32]),
        (64, [], False, 100, [32, 16], [32, 16]),
        (64, [128], False, 999, [32, 16, 128], [32, 16]),
        (64, [16], True, 999, [32, 16, 48], [48, 32]),
        (64, [32, 16, 48, 40], False, 90, [32, 16, 48, 40, 80], [80]),
        (5, [], False, 0, [20, 10], [20, 10]),
    ],
)
def test_coarser_meshes_come_first(cells, lost, is_conclusive, max_size, tried, kept):
    seen = []

    def solve(mesh):
        seen.append(mesh.size)
        return None if mesh.size in lost else mesh.size

    checks = (lambda _: is_conclusive, lambda mesh: mesh.size <= max_size)
    assert (solve_on_other_meshes(box(cells), solve, *checks), seen) == (kept, tried)


def test_a_finer_mesh_leaves_out_the_axes_along_which_nothing_varies():
    checks = (lambda _: False, lambda _: True, [True, False])
    found = solve_on_other_meshes(box(64, 6), lambda mesh: mesh.cells, *checks)
    assert found == [(128, 6), (32, 5)]


def test_a_second_mesh_is_finer_if_that_is_cheap():
    assert [mesh.size for mesh in candidate_comparison_meshes(box(60), 4)] == [120, 40, 90]
    assert [mesh.size for mesh in candidate_comparison_meshes(box(60), 1.5)] == [90, 40]
    assert [mesh.cells for mesh in candidate_comparison_meshes(box(60, 30), 1.5)] == [
        (40, 20),
        (90, 45),
    ]


@pytest.mark.parametrize("other", [(20, 5), (60, 5), (80, 10)])
def test_two_meshes_are_exact_at_half_the_order_of_the_scheme(other):
    error = two_mesh_error(40.0**-2 - other[0] ** -2.0, box(40, 5), box(*other), scheme_order=4)
    assert error == pytest.approx(40.0**-2)


@pytest.mark.parametrize("order", [0.7, 2, 3.5])
@pytest.mark.parametrize("own", [0, 1, 2])
def test_three_meshes_are_exact_at_any_order_of_the_scheme(order, own):
    meshes = MeshTriple((1, 1.5, 4), own, scheme_order=4)
    a, b, c = errors = [width**order for width in meshes.widths]
    found = meshes.error_from_distances((b - a, c - b), noise=0)
    assert (found.value, found.order) == pytest.approx((errors[own], order), rel=1e-4)


def refined_sizes(error_on):
    spec, sizes = load_spec(experiment(tolerance=1e-6)), []

    def solve(mesh):
        sizes.append(mesh.size)
        error = error_on(mesh.size)
        return RefinementLevel(spec, mesh, error and ErrorEstimate(error, 1, 2, True), steps=1)

    refine(spec, solve)
    return sizes


def test_refinement_doubles_the_cells_until_there_is_an_estimate_and_then_follows_its_order():
    sizes = refined_sizes(lambda n: n**-2.0 if n > 200 else None)
    assert sizes[:3] == [96, 192, 384]
    assert sizes[-2] ** -2 > 1e-6 / 2 > sizes[-1] ** -2 > 1e-6 / 4


@pytest.mark.parametrize(
    ("error", "cause"), [(None, "even 3072 cells give no error"), (1e-6, "stopped lowering")]
)
def test_refinement_ends_when_it_makes_no_progress(error, cause):
    with pytest.raises(aggsim.RunError, match=f"out of reach: .*{cause}"):
        refined_sizes(lambda _: error)
