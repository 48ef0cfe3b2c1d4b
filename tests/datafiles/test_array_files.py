"""Files of NumPy and MATLAB: workspaces, structs, and the order of an array's axes."""

import io
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import aggsim
from aggsim.datafiles import stored_arrays
from aggsim.datafiles.picks import Picks
from aggsim.mesh import Mesh
from aggsim.problem.initial.files import read_data_file
from aggsim.species import Species

SQUARE = Mesh(((0, 5), (0, 5)), (5, 5))
C = SQUARE.centers[0]
X, Y = np.meshgrid(C, C)
RHO = X + 10 * Y  # cells of volume 1, so these are the masses too
MESHES = {"x": X, "y": Y, "rho": RHO}


def write(name, arrays):
    if name.endswith(".npz"):
        np.savez_compressed(name, **arrays)
    elif name.endswith(".mat"):
        savemat(name, arrays, do_compression=True)
    else:
        (np.save if name.endswith(".npy") else np.savetxt)(name, arrays)
    return name


def masses(name, grid=SQUARE, columns=(), time=None, axes=None):
    return read_data_file(
        Path(name), grid, Species("rho"), Picks(dict(columns), time, axes)
    ).masses(grid)


@pytest.mark.parametrize(
    ("name", "arrays"),
    [
        ("d.npz", {"x": C, "y": C, "rho": RHO}),
        ("d.mat", {"x": C, "y": C, "rho": RHO}),
        ("d.npz", {"rho": RHO}),
        ("d.npy", RHO),
        ("d.txt", RHO),
    ],
)
def test_a_square_array_is_read_like_a_result_and_says_so(name, arrays):
    write(name, arrays)
    with pytest.warns(aggsim.AggsimWarning, match=r"read as \(y, x\).*`axes: xy`"):
        np.testing.assert_array_equal(masses(name), RHO)
    np.testing.assert_array_equal(masses(name, axes="yx"), RHO)
    np.testing.assert_array_equal(masses(name, axes="xy"), RHO.T)


def test_nothing_is_said_where_the_order_does_not_matter():
    np.testing.assert_allclose(masses(write("d.npy", X * Y + 1e-9 * X)), X * Y)


@pytest.mark.parametrize("name", ["d.npz", "d.mat"])
@pytest.mark.parametrize("indexing", ["xy", "ij"])
@pytest.mark.parametrize("form", ["full", "open", "mixed"])
def test_coordinates_that_tell_the_order_are_followed(name, indexing, form):
    x, y = np.meshgrid(C, C, indexing=indexing, sparse=form != "full")
    rho = x + 10 * y
    write(name, {"x": x + 0 * rho if form == "mixed" else x, "y": y, "rho": rho})
    np.testing.assert_array_equal(masses(name), RHO)
    with pytest.raises(aggsim.InputError, match="`axes` is"):
        masses(name, axes={"xy": "xy", "ij": "yx"}[indexing])


def test_the_lengths_of_three_axes_tell_their_order():
    grid = Mesh(((0, 2), (0, 3), (0, 4)), (2, 3, 4))
    x, y, z = np.meshgrid(*grid.centers)  # indexed (y, x, z)
    write("d.npz", dict(zip("xyz", grid.centers, strict=True)) | {"rho": x + 10 * y + 100 * z})
    expected = (x + 10 * y + 100 * z).transpose(2, 0, 1)
    np.testing.assert_array_equal(masses("d.npz", grid), expected)


@pytest.mark.parametrize("name", ["d.npz", "d.mat"])
def test_the_rest_of_a_workspace_is_left_alone(name):
    rest = {"T": 2, "t": C, "N": 5, "n": 3, "z": 1, "Rho": 7, "mass": 2, "spectrum": 1j * X}
    write(name, MESHES | rest | {"options": {"a": 1}, "note": "text"})
    np.testing.assert_array_equal(masses(name), RHO)
    for own, expected in (({"rho_max": 1}, RHO), ({"rho_a": X, "rho_A": Y}, X)):
        write(name, MESHES | rest | own)
        found = read_data_file(Path(name), SQUARE, Species("a")).masses(SQUARE)
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("name", "arrays", "picks"),
    [
        ("d.mat", {"s": MESHES, "steps": C}, {}),
        ("d.mat", {"run": {"final": MESHES, "name": "a"}}, {}),
        ("d.mat", {"u": RHO, "options": {"x": C, "rho": 1}}, {"axes": "yx"}),
        ("d.mat", {"u": sparse.csc_array(RHO)}, {"axes": "yx"}),
        ("d.mat", {"a": MESHES, "b": {"rho": X}}, {"columns": {"rho": "a.rho"}}),
        (
            "d.npz",
            {"p": X, "q": Y, "u": RHO, "U": X},
            {"columns": {"x": "p", "y": "q", "rho": "u"}},
        ),
        ("d.npz", {"p": X, "q": Y, "u": RHO}, {"columns": {"x": "1", "y": "2", "rho": "3"}}),
        ("d.npz", {"x": C, "rho": RHO.T}, {"columns": {"y": "x", "x": "x"}, "axes": "xy"}),
        ("d.npy", np.c_[RHO.flat, Y.flat, X.flat], {"columns": {"x": "3", "y": "2", "rho": "1"}}),
        ("d.npy", np.rec.fromarrays([X, Y, RHO], names="x,y,rho"), {}),
        ("d.npz", {"t": [0, 2], "T": 2, "u": [X, RHO]}, {"time": 2, "axes": "yx"}),
        ("d.mat", MESHES | {"rho": np.dstack([X, RHO]), "time": [0, 2]}, {"time": 2}),
        ("d.npz", {"x": [X, X], "y": [Y, Y], "rho": [X, RHO], "t": [0 * X, X**0]}, {"time": 1}),
        ("d.npz", MESHES | {"t": np.float32(0.1)}, {"time": 0.1}),
    ],
)
def test_structs_and_picks(name, arrays, picks):
    np.testing.assert_array_equal(masses(write(name, arrays), **picks), RHO)


def test_as_many_times_as_cells_need_axes_too():
    line = Mesh(((0, 5),), (5,))
    write("d.npz", {"x": C, "t": C, "rho": RHO})
    with pytest.warns(aggsim.AggsimWarning, match="`axes: xt`"):
        np.testing.assert_array_equal(masses("d.npz", line, time=1.5), RHO[1])
    np.testing.assert_array_equal(masses("d.npz", line, time=1.5, axes="xt"), RHO[:, 1])


def test_points_beside_other_arrays():
    write("d.npz", {"x": C, "y": C, "speed": C})
    with pytest.raises(aggsim.InputError, match=r"`columns: \{rho: speed\}`; for points"):
        masses("d.npz")
    np.testing.assert_array_equal(masses("d.npz", columns={"x": "x"}), np.eye(5))
    np.testing.assert_array_equal(masses("d.npz", columns={"weight": "speed"}), np.diag(C))
    for other in ({"mass": 3}, {"limits": [0, 5]}):
        with pytest.warns(aggsim.AggsimWarning, match=f"not using {next(iter(other))}"):
            found = masses(write("d.npz", {"x": C, "y": C} | other))
        np.testing.assert_array_equal(found, np.eye(5))


@pytest.mark.parametrize(
    ("name", "arrays", "picks", "cause"),
    [
        ("d.npz", MESHES | {"density": X}, {}, "rho may be rho or density; pick one"),
        ("d.npz", MESHES, {"columns": {"rho": "u"}}, "columns.rho: .* it holds x, y, rho"),
        ("d.npz", MESHES, {"time": 0}, "`time` needs an array t"),
        ("d.npz", MESHES | {"t": 1}, {"time": 0}, "nothing at time 0"),
        ("d.npz", {"t": [0, 1], "rho": [X, X]}, {}, "`time` picks one of several"),
        ("d.npz", {"x": C[1:], "y": C, "rho": RHO}, {}, r"its coordinates \(y, x\) is \(5, 4\)"),
        ("d.npz", {"x": C, "y": C}, {"axes": "xy"}, "this is read as points"),
        ("d.mat", {"rho": 1j * X}, {}, "rho holds complex128, not real numbers"),
        ("d.mat", {"c": np.array([X, "a"], object)}, {}, "c is a cell array"),
    ],
)
def test_unclear_arrays_are_refused(name, arrays, picks, cause):
    with pytest.raises(aggsim.InputError, match=f"^{name}: .*{cause}"):
        masses(write(name, arrays), **picks)


class Tripwire:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("d.npy", lambda: np.save("d.npy", {"rho": Tripwire()})),
        ("d.npz", lambda: np.savez("d.npz", {"rho": Tripwire()})),
        ("d.npz", lambda: np.savez("d.npz", x=C, y=C, rho=[Tripwire()] * 2)),
        ("d.npy", lambda: Path("d.npy").write_bytes(pickle.dumps({"rho": Tripwire()}))),
    ],
)
def test_a_pickle_is_named_and_never_loaded(name, save):
    save()
    with pytest.raises(aggsim.InputError, match=r"pickled Python objects.*numpy\.savez"):
        masses(name)
    assert not Path("unpickled").exists()


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        (b"# Created by Octave 9.2.0\n# name: a\n# type: scalar\n1\n", "Octave's text.*-v7"),
        (b"MATLAB 7.3 MAT-file", "format 7.3.*-v7"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (b"PK\x03\x04", "not a whole .mat file"),
        (b"", "not a whole .mat file"),
    ],
)
def test_other_formats_are_named(start, cause):
    Path("d.mat").write_bytes(start)
    with pytest.raises(aggsim.InputError, match=cause):
        masses("d.mat")


def add_hollow_array(name, shape):
    """Its header declares the shape, and no values follow, so loading it would fail."""
    header = io.BytesIO()
    keys = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, keys)
    with zipfile.ZipFile("d.npz", "a") as archive:
        archive.writestr(f"{name}.npy", header.getvalue())


def test_an_array_is_judged_by_its_declared_size():
    write("d.npz", MESHES)
    add_hollow_array("u", (10**7, 10**7))
    np.testing.assert_array_equal(masses("d.npz"), RHO)
    with pytest.raises(aggsim.InputError, match=r"its shape is \(10000000, 10000000\), but"):
        masses("d.npz", columns={"rho": "u"})
    with pytest.raises(aggsim.InputError, match=r"u has the shape .* needs about 4.8e\+06 GB"):
        masses("d.npz", columns={"x": "u", "y": "u", "rho": "u"})


def test_a_struct_is_judged_by_its_unpacked_size(monkeypatch):
    write("d.mat", {"first": 1, "s": MESHES | {"log": np.zeros(250_000)}})
    np.testing.assert_array_equal(masses("d.mat"), RHO)
    monkeypatch.setattr(stored_arrays, "free_memory", lambda: 1e7)
    with pytest.raises(aggsim.InputError, match=r"s needs about 0.012 GB of memory"):
        masses("d.mat")


def test_running_out_of_memory_is_not_called_damage(monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    write("d.npz", MESHES)
    monkeypatch.setattr(np.lib.format, "read_array", exhausted)
    with pytest.raises(aggsim.InputError, match=r"d\.npz: the memory ran out"):
        masses("d.npz")


def test_lists_beside_an_array_of_another_name_are_not_taken_for_points():
    with pytest.raises(aggsim.InputError, match=r"pick it with `columns: \{rho: u\}`"):
        masses(write("d.npz", {"x": C, "y": C, "u": RHO}))


@pytest.mark.parametrize("name", ["d.npz", "d.mat"])
def test_meshes_beside_their_lists_tell_the_order(name):
    write(name, {"x": C, "y": C, "X": X.T, "Y": Y.T, "rho": RHO.T})
    np.testing.assert_array_equal(masses(name), RHO)
