from pathlib import Path

import numpy as np
import pytest

import aggsim
from aggsim.problem import resources
from tests.helpers import cli, experiment, run_quietly, write_config

H = 0.25


@pytest.mark.parametrize(
    ("potential", "dimension", "expected"),
    [
        ("3 + r", 2, 3),
        ("sqrt(r) + 2", 1, 2),
        ("r*log(r)", 1, 0),
        ("r^2*log(r) + 1", 2, 1),
        ("sin(r)/r", 1, 1),
        ("(1 - exp(-r))/r", 3, 1),
        ("(1 - cos(r))/r^2", 1, 0.5),
        ("log(r)", 1, np.log(H / 2) - 1),
        ("where(r > 0, log(r), 0)", 1, np.log(H / 2) - 1),
        ("r^-0.5", 1, 2 / np.sqrt(H / 2)),
        ("log(r)", 2, np.log(H / 2) + np.log(2) / 2 - 1.5 + np.pi / 4),
        ("1/r", 2, 4 * np.arcsinh(1) / H),
        ("1/r", 3, (3 * np.log(2 + np.sqrt(3)) - np.pi / 2) / H),
    ],
)
def test_self_energy_is_the_limit_or_the_cell_mean(potential, dimension, expected):
    spec = experiment(dimension, 8, potential=potential, initial=[{"dirac": [0.1] * dimension}])
    energy = run_quietly(spec | {"final_time": 1e-6}).history["energy"][0]
    assert 2 * energy == pytest.approx(expected, rel=1e-6, abs=1e-7)


def write_table(reach):
    r = np.linspace(0, reach, 200)
    np.savetxt("w.csv", np.column_stack([r, 1 - np.exp(-r)]), delimiter=",", header="r,W")
    return {"table": "w.csv"}


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_table_gives_the_result_of_its_formula(dimension):
    table, formula = (
        aggsim.run(experiment(dimension, potential=w)) for w in (write_table(3), "1 - exp(-r)")
    )
    np.testing.assert_allclose(table.rho, formula.rho, atol=1e-6)


def test_a_table_must_reach_across_the_domain():
    with pytest.raises(aggsim.InputError, match=r"potential.table: .* to 2, but must reach across"):
        aggsim.run(experiment(2, potential=write_table(2)))


def test_snapshots_that_do_not_fit_the_disk_are_refused(monkeypatch):
    monkeypatch.setattr(resources, "free_disk", lambda _: 1e6)
    config = write_config(cells=1000, output={"snapshots": 1000})
    assert (
        "output.snapshots: 1000 snapshots need 8.06 MB of disk"
        in cli("run", config, status=2).stderr
    )
    assert [path.name for path in Path().iterdir()] == [config]
