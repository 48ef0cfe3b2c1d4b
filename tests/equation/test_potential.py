from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, interpolate, special

import aggsim
from aggsim.config.loading import load_spec
from aggsim.equation.kernels.potential import (
    load_potentials,
    mean_around_origin,
    slope_at_origin,
    value_at_origin,
)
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
        ("(1 - exp(-r^2))/r^2", 1, 1),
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
    energy = run_quietly(spec | {"final_time": 1e-6, "scheme": "paper"}).history["energy"][0]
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


def potential_of(source, dimension=1, cells=200):
    spec = load_spec(experiment(dimension, cells, potential=source))
    return load_potentials(spec, spec.mesh)[0].potential


def table_of(r, values, header="r,W"):
    np.savetxt("w.dat", np.column_stack([r, values]), header=header)
    return potential_of({"table": "w.dat"})


@pytest.mark.parametrize(
    ("formula", "dimension", "limit", "curvature"),
    [
        ("(1 - exp(-r^2))/r^2", 1, 1, -1),
        ("(1 - cos(x))/x^2", 1, 1 / 2, -1 / 12),
        ("(1 - exp(-x^2 - y^2))/(x^2 + y^2)", 2, 1, -1),
        ("(sin(r) - r*cos(r))/r^3", 3, 1 / 3, -1 / 15),
        ("where(r < 1, 1/r^2 - cos(r)/r^2, 0)", 2, 1 / 2, -1 / 12),
        ("(1 - j0(r))*r^-2", 2, 1 / 4, -1 / 32),
        ("erf(r)/r", 3, 2 / np.pi**0.5, -4 / 3 / np.pi**0.5),
    ],
)
def test_no_digits_cancel_near_the_origin(formula, dimension, limit, curvature):
    potential, r = potential_of(formula, dimension), -np.geomspace(1e-14, 1e-4, 50)
    value, gradient = potential.with_gradient(*[r / dimension**0.5] * dimension)
    np.testing.assert_allclose(value, limit + curvature * r**2 / 2, rtol=1e-8)
    np.testing.assert_allclose(gradient[0] * dimension**0.5, curvature * r, rtol=1e-6)
    assert value_at_origin(potential, [0.01] * dimension) == pytest.approx(limit, rel=1e-13)
    assert mean_around_origin(potential, [1e-5] * dimension) == pytest.approx(limit, rel=1e-8)
    assert slope_at_origin(potential, 0.01, dimension) == 0


def test_a_limit_is_found_where_the_formula_is_not_radial():
    potential = potential_of("(1 - exp(-x^2 - 2*y^2))/(x^2 + 2*y^2)", 2)
    assert value_at_origin(potential, [0.01, 0.01]) == pytest.approx(1, rel=1e-13)


def test_formulas_without_cancellation_keep_their_bits():
    r = np.geomspace(1e-12, 2, 50)
    np.testing.assert_array_equal(potential_of("1 - exp(-r)")(r), 1 - np.exp(-r))
    np.testing.assert_array_equal(potential_of("exp(-r)/r")(r), np.exp(-r) / r)


@pytest.mark.parametrize(
    ("force", "exact"),
    [
        ("-1", lambda r: r),
        ("r^-0.5 - r", lambda r: r**2 / 2 - 2 * r**0.5),
        ("1/r", lambda r: -np.log(r / 12**0.5)),
        ("r^-1.5", lambda r: 2 / r**0.5 - 2 / 12**0.25),
        ("-r^-2", lambda r: 12**-0.5 - 1 / r),
        ("-log(r)", lambda r: r * np.log(r) - r),
        ("where(r < 0.3, -r, 0)", lambda r: r.clip(0, 0.3) ** 2 / 2),
        ("-(1 - cos(r))/r^2", lambda r: special.sici(r)[0] - 2 * np.sin(r / 2) ** 2 / r),
        ("-1 - 1e5*(abs(r - 1) < 1e-5)", lambda r: r + 2 * (r > 1)),
    ],
)
def test_a_force_is_integrated(force, exact):
    potential, r = potential_of({"force": force}, 3, 8), np.geomspace(1e-14, 3.4, 99)
    np.testing.assert_allclose(potential(0.6 * r, 0 * r, -0.8 * r), exact(r), rtol=1e-8)


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_force_runs_like_its_potential(dimension):
    r = np.linspace(0, 3, 300)
    np.savetxt("f.csv", np.column_stack([r, -np.exp(-r)]), delimiter=",", header="r,force")
    np.savez("f.npz", r=r, force=-np.exp(-r))
    expected = aggsim.run(experiment(dimension, 16, potential="1 - exp(-r)"))
    for source in ({"force": "-exp(-r)"}, {"table": "f.csv"}, {"table": "f.npz"}):
        found = aggsim.run(experiment(dimension, 16, potential=source))
        np.testing.assert_allclose(found.rho, expected.rho, atol=1e-7)
        np.testing.assert_allclose(found.history["energy"], expected.history["energy"], rtol=1e-7)


@pytest.mark.parametrize(
    ("force", "cause"), [("sqrt(1 - r)", "not finite at r = 1."), ("1/(r - 0.7)", "r = 0.7$")]
)
def test_a_force_without_a_potential_is_refused(force, cause):
    with pytest.raises(aggsim.InputError, match=f"potential.force: .*{cause}"):
        potential_of({"force": force})


def test_a_cut_off_table_keeps_its_shape():
    rows, r = np.append(np.linspace(0, 0.5, 11), 2), np.linspace(0, 2.5, 999)
    potential = table_of(rows, rows.clip(0, 0.5) ** 2 / 2)
    np.testing.assert_allclose(potential(r), r.clip(0, 0.5) ** 2 / 2, atol=1e-14)


def test_a_steep_core_does_not_ring():
    rows, r = np.linspace(0.01, 2, 60), np.linspace(0.01, 2, 2000)
    assert (np.diff(table_of(rows, rows**-12)(r)) < 1e-4).all()


@pytest.mark.parametrize("rows", [np.linspace(0, 2, 41), 2 * np.linspace(0, 1, 60) ** 2])
@pytest.mark.parametrize(
    "smooth",
    [
        lambda r: np.exp(-9 * r**2),
        lambda r: np.cos(9 * r),
        lambda r: (r - 0.01) ** 2,
        lambda r: r**4,
    ],
)
def test_a_smooth_table_gets_the_plain_spline(rows, smooth):
    r = np.linspace(0, 2, 999)
    plain = interpolate.CubicSpline(rows, smooth(rows))
    np.testing.assert_array_equal(table_of(rows, smooth(rows))(r), plain(r))


def test_the_energy_of_a_cancelling_formula_matches_quadrature():
    spec = experiment(1, 200, potential="(1 - exp(-r^2))/r^2", initial="1", final_time=1e-9)
    exact = integrate.quad(lambda r: -np.expm1(-r * r) / r**2 * (2 - r) / 4, 0, 2)[0]
    assert run_quietly(spec).history["energy"][0] == pytest.approx(exact, abs=1e-5)


def test_snapshots_that_do_not_fit_the_disk_are_refused(monkeypatch):
    monkeypatch.setattr(resources, "free_disk", lambda _: 1e6)
    config = write_config(cells=1000, output={"snapshots": 1000})
    assert (
        "output.snapshots: 1000 snapshots need 8.06 MB of disk"
        in cli("run", config, status=2).stderr
    )
    assert [path.name for path in Path().iterdir()] == [config]
