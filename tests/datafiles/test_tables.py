"""Tables of potentials as other programs write them."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import aggsim
from aggsim.datafiles.picks import Picks
from aggsim.equation.kernels.table import TablePotential
from tests.helpers import experiment

R = np.linspace(0, 2, 21)
W, FORCE = (2 - R) ** 3, 3 * (2 - R) ** 2
PROBES = np.array([0.01, 0.33, 1.95, 2.05, 7])


def text(*columns, end=""):
    return "".join(
        " ".join(f"{v:.12g}" for v in row) + f"{end}\n" for row in zip(*columns, strict=True)
    )


def lammps(settings="N 20 R 0.1 2.0", r=R[1:]):
    rows = text(range(1, 21), r.round(3), (2 - r) ** 3, 3 * (2 - r) ** 2)
    return f"# DATE: today UNITS: lj\n\nCUBIC\n{settings}\n\n{rows}"


def potential(content=None, name="w.txt", **picks):
    if content is not None:
        Path(name).write_text(content)
    return TablePotential(Path(name), 0.01, 8, Picks(**picks))


def assert_is_the_cubic(found, level=0):
    value, (slope,) = found.with_gradient(PROBES)
    reach = np.maximum(2 - PROBES, 0)
    np.testing.assert_allclose([value + level, slope], [reach**3, -3 * reach**2], atol=1e-9)


@pytest.mark.parametrize(
    ("content", "picks"),
    [
        (text(R, W), {}),
        (text(R, W, end=" i"), {}),
        (text(R, W, end=" i").replace(".", ","), {}),
        ("# r W\n" + text(R, W, end=" i"), {}),
        (text(R, W, R > 1), {"columns": {"W": "2"}}),
        (
            "d PMF t\n" + text(R, R, 0 * R) + text(R, W, R**0),
            {"columns": {"r": "d", "W": "PMF"}, "time": 1},
        ),
        (lammps(), {}),
        (lammps("N 20"), {}),
        (lammps("N 20 RSQ 0.05 2.0 FPRIME 0 0", np.linspace(0.05**2, 4, 20) ** 0.5), {}),
    ],
)
def test_a_table_may_end_at_its_cut_off(content, picks):
    assert_is_the_cubic(potential(content, **picks))


def test_a_force_may_end_at_its_cut_off():
    assert_is_the_cubic(potential("r force\n" + text(R, FORCE)), level=8)
    assert_is_the_cubic(potential(lammps(), columns={"force": "4"}), level=8)


def test_flags_that_change_are_mentioned():
    with pytest.warns(aggsim.AggsimWarning, match="not using the words .* such as o, i"):
        assert_is_the_cubic(potential(text(R, W, end=" i").replace("i", "o", 1)))


def test_a_table_comes_from_a_workspace():
    savemat("w.mat", {"r": R, "R": 2, "W": W, "w": 0.5, "T": 1, "t": 2})
    assert_is_the_cubic(potential(name="w.mat"))
    np.save("w.npy", np.c_[R, W])
    assert_is_the_cubic(potential(name="w.npy"))
    np.savez("w.npz", np.c_[FORCE, R, W])
    assert_is_the_cubic(potential(name="w.npz", columns={"r": "2", "W": "3"}))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_a_table_that_has_gone_flat_stays_so(scale):
    r = np.linspace(0, 5, 101)
    value, (slope,) = potential(text(r, scale * (1 - np.exp(-r * r)))).with_gradient(
        np.array([7.0])
    )
    assert (value, slope) == (pytest.approx(scale), 0)


def test_a_force_that_is_cut_while_small_warns():
    r = np.linspace(0.8, 2.5, 171)
    Path("w.txt").write_text(text(r, 4 * (r**-12 - r**-6)))
    with pytest.warns(aggsim.AggsimWarning, match="ends at r = 2.5, where W = -0.0163"):
        found = TablePotential(Path("w.txt"), 0.8, 8)
    assert found(np.array([7.0])) == pytest.approx(-0.0163169)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (text(R, 2 - R), "or to a cut-off"),  # W is 0, but its force is not
        (text(R, (2 - R) ** 2 - 4), "or to a cut-off"),  # the bottom of a well
        (text(R + 0.001, 1 / (R + 0.001)), "or to a cut-off"),  # small only beside its core
        (text(R[1:], W[1:] / R[1:]), "from 0.01 or less"),  # too singular to be extended to 0
        (text(R[2:], W[2:]), "from 0.01 or less"),
        (text(R, W, FORCE), "3 column.*`columns`"),
        (lammps("N 21"), "announces 21 rows, but 20 follow"),
        (lammps("N 20 R 0.2 2.0"), "not those of R 0.2 2"),
        (lammps() + lammps(), "holds 2 tables"),
    ],
)
def test_tables_that_leave_the_potential_open_are_refused(content, cause):
    with pytest.raises(aggsim.InputError, match=f"^w.txt.*{cause}"):
        potential(content)


def test_a_run_warns_of_its_table_once_and_obeys_ignore():
    np.savetxt("w.csv", np.c_[R, W, R], delimiter=",", header="r,W,extra", comments="")
    spec = experiment(potential={"table": "w.csv"}, final_time=1e-3)
    with pytest.warns(aggsim.AggsimWarning) as seen:
        aggsim.run(spec, estimate=True)
    assert [one.message.name for one in seen] == ["unused-column"]
    assert aggsim.run(spec | {"ignore": "unused-column"}, estimate=True).warnings == []
