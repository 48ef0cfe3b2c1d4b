from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import aggsim
from aggsim.datafiles.lattice import mesh_with_centres
from aggsim.mesh import Mesh
from aggsim.problem.initial.files import holds_point_masses, read_data_file
from aggsim.species import Species
from tests.helpers import cli, experiment
from tests.unequal_cells import UnequalMesh

LINE, PLANE = Mesh(((-1, 1),), (10,)), Mesh(((-1, 1), (0, 1)), (6, 5))
X, Y = np.meshgrid(*PLANE.centers)
RHO = 3 + X + 2 * Y


def masses(name, grid, own=None):
    return read_data_file(Path(name), own or grid, Species("rho")).masses(grid)


def save(header, *columns, name="d.dat", **options):
    np.savetxt(name, np.column_stack([np.ravel(c) for c in columns]), header=header, **options)
    return name


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_an_export_comes_back_exactly(dimension):
    spec = experiment(dimension, [9, 7, 5][:dimension], initial="exp(x)", potential="0", mass=0.7)
    first = aggsim.run(spec, "first.h5")
    cli("export", "first.h5", "-o", "e.csv")
    again = aggsim.run(spec | {"initial": [{"file": "e.csv"}]})
    np.testing.assert_array_equal(again.rho[0], first.rho[-1])


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("d.dat", lambda n: save("y x rho rho_a", Y.T, X.T, RHO.T, X.T)),
        ("d.dat", lambda n: save("x,y,density", X.round(3), Y, RHO)),
        ("d.txt", lambda n: np.savetxt(n, RHO)),
        ("d.npz", lambda n: np.savez(n, RHO)),
        ("d.npz", lambda n: np.savez(n, rho=RHO, t=1.0, other=X)),
        ("d.npz", lambda n: np.savez(n, x=X[0], y=Y[:, 0], rho=RHO)),
        ("d.npz", lambda n: np.savez(n, x=X[0], y=Y[::-1, 0], rho=RHO[::-1].T)),
        ("d.mat", lambda n: savemat(n, {"u": RHO, "note": "text"})),
        ("d.mat", lambda n: savemat(n, {"x": X[0], "X": X.T, "Y": Y.T, "rho": RHO.T})),
    ],
)
def test_forms_of_one_density(name, write):
    write(name)
    np.testing.assert_allclose(masses(name, PLANE), RHO * PLANE.cell_volume, rtol=1e-14)
    finer = masses(name, Mesh(PLANE.domain, (12, 15)), own=PLANE)
    np.testing.assert_allclose(finer.reshape(5, 3, 6, 2).sum((1, 3)), RHO * PLANE.cell_volume)
    assert not holds_point_masses(name, PLANE)


def test_samples_on_an_uneven_grid_are_integrated():
    x, y = np.meshgrid([-2, -0.3, 0.1, 1], [0, 0.9, 1])
    data = read_data_file(Path(save("x y rho", x, y, 3 + x + 2 * y)), PLANE, Species("rho"))
    np.testing.assert_allclose(data.masses(PLANE), RHO * PLANE.cell_volume)
    assert data.mass == pytest.approx(10.5)
    assert data.fractions(PLANE).sum() == pytest.approx(8 / 10.5)


def test_samples_end_with_the_file_or_wrap_around():
    found = masses(save("x rho", [0, 0.2, 0.4], [1, 1, 1]), LINE)
    np.testing.assert_allclose(found, [0] * 5 + [0.2] * 2 + [0] * 3, atol=1e-15)
    found = masses(
        save("x rho", [-1, -0.5, 0, 0.5], [4, 0, 0, 0]), Mesh(LINE.domain, (4,), (True,))
    )
    np.testing.assert_allclose(found, [1, 0, 0, 1])


def test_points_come_from_arrays_too():
    savemat("p.mat", {"x": [-0.9, 0.9], "weight": [1, 3]})
    np.testing.assert_array_equal(masses("p.mat", LINE), [1] + [0] * 8 + [3])
    assert holds_point_masses("p.mat", LINE) and holds_point_masses(
        save("x weight", [0.5], [1]), LINE
    )


def test_zeros_may_have_round_off():
    np.save("d.npy", [-1e-17] * 9 + [5])
    np.testing.assert_array_equal(masses("d.npy", LINE), [0] * 9 + [1])


@pytest.mark.parametrize("columns", [[np.hanning(10)], [np.linspace(-1, 1, 9), np.hanning(9)]])
def test_densities_without_a_header_are_not_silently_taken_for_points(columns):
    with pytest.warns(aggsim.AggsimWarning, match="read as po"):
        masses(save("", *columns), LINE)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y,rho\n0,0,1\n1,1,1\n", "2 × 2 nodes for 2 rows"),
        ("x,y,rho\n0,0,1\n1,1,1\n0,1,1\n0,1,2\n", "x = 0, y = 1 is given twice"),
        ("x,y,rho\n0,0,1\n1,0,-0.1\n", "density at x = 1, y = 0 is negative"),
        ("x,y,rho,weight\n0,0,1,1\n", "both weight"),
        ("1 2 3 4 5\n" * 6, r"its shape is \(6, 5\)"),
    ],
)
def test_unclear_densities_are_refused(text, cause):
    Path("d.csv").write_text(text)
    with pytest.raises(aggsim.InputError, match=cause):
        masses("d.csv", PLANE)


def test_unclear_archives_are_refused():
    np.savez("d.npz", X, RHO)
    with pytest.raises(aggsim.InputError, match="holds arr_0, arr_1; name a density rho"):
        masses("d.npz", PLANE)
    Path("d.mat").write_text("1 2 3")
    with pytest.raises(aggsim.InputError, match=r"not a whole \.mat file"):
        masses("d.mat", PLANE)


def test_nodes_are_recognised_as_the_centres_of_cells():
    mesh, graded = Mesh(((0, 1),), (4,)), UnequalMesh(((0, 1),), (4,))
    assert mesh_with_centres([np.array([-0.375, -0.125, 0.125])], mesh) == Mesh(
        ((-0.5, 0.25),), (3,)
    )
    assert mesh_with_centres([np.array([0.625, 0.875])], mesh) == Mesh(((0.5, 1),), (2,))
    assert mesh_with_centres([np.array([0.5, 0.75])], mesh) is None
    assert mesh_with_centres(graded.centers, graded) is graded


def test_a_cell_too_long_for_csv_is_refused():
    Path("long.csv").write_text('"' + "x" * 200_000 + '",1\n0,1\n')
    with pytest.raises(aggsim.InputError, match="this is not a CSV file"):
        aggsim.run(experiment(initial=[{"file": "long.csv"}]))
