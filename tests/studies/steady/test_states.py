"""Steady states and their eigenvalues, against exact ones and against runs."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import aggsim
from aggsim.studies.accuracy.tolerance import FIRST_MESH_CELLS
from aggsim.studies.steady import accuracy, davidson, norms, study
from scripts.audit_steady import experiments, judge
from scripts.diagrams import kuramoto_root
from tests.depth import long, long_case
from tests.helpers import cli
from tests.unequal_cells import UnequalMesh


def growths(found):
    return np.array([one["growth"] for one in found["eigenvalues"]])


def well(dimension, cells, reach=2.0, **keys):
    """Ornstein and Uhlenbeck's process, whose eigenvalues are 0, −1, −2 and so on."""
    grid = {"domain": [[-reach, reach]] * dimension, "cells": cells}
    keys = {"confinement": "r^2/2", "diffusion": 0.1, "initial": "exp(-3*r^2)"} | keys
    return keys | {"grid": grid}


@pytest.mark.parametrize(
    ("initial", "order", "growth"),
    [
        ("1 + 0.2*cos(x) + 0.1*cos(2*x)", 0.0825902, 0.0617627),
        ("exp(2*cos(x))", 0.744368, -0.203691),
    ],
)
def test_the_nearer_of_two_ordered_states_is_found(initial, order, growth):
    found = aggsim.steady("hysteresis", overrides={"parameters.K": 1.9, "initial": initial})
    first = found["eigenvalues"][0]
    assert found["stable"] == (growth < 0)
    assert first["growth"] == pytest.approx(growth, rel=1e-3)
    assert abs(first["growth"] - growth) < first["error"] + 1e-6 < 2e-4
    assert abs(found["measures"]["R"] - order) < 2 * found["measure_errors"]["R"] < 1e-4


@pytest.mark.parametrize("cells", [128, long_case(700), long_case(2000)])
def test_the_symmetric_state_of_the_double_well_is_unstable(cells):
    changes = {"parameters.D": 0.3, "initial": "exp(-x^2)", "grid.cells": cells}
    found = aggsim.steady("phase_transition", overrides=changes)
    assert growths(found)[:2] == pytest.approx([0.178286, -2.439397], rel=2e-5)


@pytest.mark.parametrize("mean", [long_case(-0.657747), -0.107352, long_case(0.743055)])
def test_a_tilted_double_well_has_three_states(mean):
    changes = {"confinement": "x^4/4 - x^2/2 - 0.02*x", "parameters.D": 0.3}
    changes["initial"] = f"exp(({round(mean, 1)}*x - x^4/4)/0.3)"
    found = aggsim.steady("phase_transition", overrides=changes)
    assert found["measures"]["mean"] == pytest.approx(mean, abs=3e-5)


def test_modes_of_the_scheme_at_an_empty_wall_do_not_count():
    changes = {"parameters.D": 0.3, "grid.cells": 40, "grid.domain": [-5, 5]}
    assert growths(aggsim.steady("phase_transition", overrides=changes))[0] == pytest.approx(
        -0.3952, rel=2e-3
    )


def test_a_swarm_far_from_the_walls_stays_where_it_is_and_may_slide():
    spec = well(1, 96, 4, confinement="off", potential="x^2/2", initial="exp(-3*(x - 1)^2)")
    found = aggsim.steady(spec | {"measures": {"centre": "integral(rho*x)"}})
    assert found["measures"]["centre"] == pytest.approx(1, abs=1e-4)
    assert growths(found)[:3] == pytest.approx([-2, -3, -4], rel=1e-3)


@pytest.mark.parametrize(
    ("dimension", "cells", "expected"),
    [(2, 32, [-1, -1, -2, -2, -2]), long_case(3, 28, [-1, -1, -1, -2, -2])],
)
def test_repeated_eigenvalues_are_all_found(dimension, cells, expected):
    found = aggsim.steady(well(dimension, cells, 1.6))
    assert growths(found)[:5] == pytest.approx(expected, rel=4e-3)
    assert not any(one["frequency"] for one in found["eigenvalues"])


@long
def test_arnoldi_agrees_with_davidson(monkeypatch):
    spec = well(2, 24, 1.6, confinement="r^2/2 + y^2/4")
    expected = growths(aggsim.steady(spec))[:5]
    monkeypatch.setattr(davidson, "_davidson", lambda *_: None)
    assert growths(aggsim.steady(spec))[:5] == pytest.approx(expected, rel=1e-3)


def test_stripes_on_a_torus_slide_one_way_only():
    grid = {"domain": [["-pi", "pi"]] * 2, "cells": [32, 8], "boundary": "periodic"}
    spec = {"potential": "-3*cos(x) - cos(y)", "diffusion": 1, "initial": "exp(2*cos(x))"}
    found = aggsim.steady(spec | {"grid": grid, "measures": {"R": "integral(rho*cos(x))"}})
    assert found["measures"]["R"] == pytest.approx(kuramoto_root(3), abs=2e-4)
    # Across the stripes the coupling 1 is half of what would order them.
    assert growths(found)[:2] == pytest.approx([-0.5, -0.5], rel=1e-2)


@long
def test_a_large_grid_gives_the_same_by_way_of_coarser_ones(monkeypatch):
    grid = {"domain": [["-pi", "pi"]] * 2, "cells": 80, "boundary": "periodic"}
    spec = {"potential": "-2.04*(cos(x) + cos(y))", "diffusion": 1, "grid": grid}
    spec |= {"initial": "1 + 0.35*(cos(x) + cos(y))", "measures": {"R": "integral(rho*cos(y))"}}
    with monkeypatch.context() as patch:
        patch.setattr(study, "search", None)
        found = aggsim.steady(spec)
    monkeypatch.setattr(accuracy, "MIN_UNKNOWNS_FOR_MESH_SEQUENCING", math.inf)
    assert growths(found)[:5] == pytest.approx(growths(aggsim.steady(spec))[:5], rel=1e-4)
    assert (
        abs(found["measures"]["R"] - kuramoto_root(2.04)) < 2 * found["measure_errors"]["R"] < 1e-4
    )


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_conserved_sum_of_species_is_kept_in_any_units(unit):
    free = {"initial": "1 + cos(pi*x)", "diffusion": 1, "reaction": f"b/{unit} - a^2"}
    bound = {"initial": 0, "diffusion": 1, "reaction": f"{unit}*a^2 - b"}
    spec = {"species": {"a": free, "b": bound}, "mass": "given"}
    found = aggsim.steady(spec | {"grid": {"domain": [0, 1], "cells": 20}})
    golden = (math.sqrt(5) - 1) / 2  # solves a + a² = 1
    masses = [own["final_mass"] for own in found["species"].values()]
    assert masses == pytest.approx([golden, unit * golden**2], rel=1e-9)
    assert growths(found)[:2] == pytest.approx([-1 - 2 * golden, -(math.pi**2)], rel=1e-4)


def test_an_empty_habitat_can_be_invaded():
    spec = {"diffusion": 1, "reaction": "3*rho*(1 - rho)", "initial": 0.01, "mass": "given"}
    found = aggsim.steady(spec | {"grid": {"domain": [0, 1], "cells": 20}})
    assert found["final_mass"] == 0
    assert growths(found)[:2] == pytest.approx([3, 3 - math.pi**2], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("granular", {"grid.cells": 32}, "no linear diffusion"),
        ("phase_transition", {"diffusion.exponent": 2, "grid.cells": 32}, "sharp edges"),
        long_case(
            "kuramoto",
            {"pressure": "-20*rho", "mass": 1, "grid.cells": 8, "noise": "off", "initial": 1},
            "ill-posed",
        ),
        ("kuramoto", {"initial": "exp(3*cos(x))", "drift": 1e-4}, "travels at the speed 0.0001"),
        long_case("kuramoto", {"initial": "exp(3*cos(x))", "drift": 0.3}, "at the speed 0.3"),
        long_case("phase_transition", {"parameters.D": 0.003, "grid.cells": 24}, "not resolve"),
        long_case(
            "kuramoto",
            {"potential": "0", "reaction": "1", "mass": 1, "grid.cells": 8},
            "grow for ever",
        ),
    ],
)
def test_where_there_is_none_it_says_why_and_writes_nothing(name, changes, cause):
    with pytest.raises(aggsim.RunError, match=f"no steady state: .*{cause}"):
        aggsim.steady(name, "out.h5", overrides=changes)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("drift", [1, -3])
def test_a_fast_travelling_wave_is_found_with_the_speed_of_its_drift(drift):
    # A uniform drift carries the steady pattern along unchanged. At these speeds Newton's method
    # converges to it only in the frame that moves with it.
    changes = {"initial": "exp(3*cos(x))", "noise": "off", "grid.cells": 32, "drift": drift}
    with pytest.raises(aggsim.RunError, match=f"travels at the speed {abs(drift)}$"):
        aggsim.steady("kuramoto", overrides=changes)


@long
def test_an_undershoot_at_a_front_is_put_down_to_the_grid():
    keys = {"initial": 0.08, "mobility": "(1 - rho)^3", "drift": -1, "diffusion": 0.0023}
    with pytest.raises(aggsim.RunError, match="does not resolve"):
        aggsim.steady(keys | {"mass": "given", "grid": {"domain": [0, 1], "cells": 90}})


def test_modes_too_short_for_the_grid_are_warned_of():
    u = {"initial": 1, "diffusion": 1, "reaction": "0.1 - u + u^2*v"}
    v = {"initial": 0.9, "diffusion": 12, "reaction": "0.9 - u^2*v"}
    spec = {"species": {"u": u, "v": v}, "mass": "given", "grid": {"domain": [0, 400], "cells": 12}}
    with pytest.warns(aggsim.AggsimWarning, match="modes that grow"):
        assert aggsim.steady(spec)["warnings"] == ["unresolved"]


def test_a_tolerance_picks_the_grid():
    found = aggsim.steady(well(1, 16, tolerance=1e-6), "out.h5")
    result = aggsim.load("out.h5")
    exact = np.diff(special.erf(result.mesh.edges[0] / math.sqrt(0.2))) / 2
    width = result.mesh.spacing[0]
    error = np.abs(np.cumsum(result.rho[-1] * width - exact)).sum() * width
    assert error < 2 * found["error_estimate"] < 2e-6


def test_a_tolerance_has_the_criterion_of_a_run():
    # The first grid is far within a loose tolerance, but is never taken at its word.
    assert aggsim.steady(well(1, 16, tolerance=0.01))["cells"][0] > FIRST_MESH_CELLS[1]
    error = aggsim.steady(well(1, 136))["error_estimate"]
    assert aggsim.steady(well(1, 16, tolerance=1.5 * error))["error_estimate"] < 0.75 * error


def test_fields_that_are_translation_invariant_only_together_add_no_eigenvalue():
    grid = {"domain": ["-pi", "pi"], "cells": 48, "boundary": "periodic"}
    ring = {"diffusion": 1, "initial": "exp(2*cos(x))", "mass": 1, "grid": grid}
    fields = {"C": "integral(rho*cos(x))", "S": "integral(rho*sin(x))"}
    found = aggsim.steady(ring | {"fields": fields, "pressure": "-3*(C*cos(x) + S*sin(x))"})
    expected = aggsim.steady(ring | {"potential": "-3*cos(x)"})
    assert growths(found)[:3] == pytest.approx(growths(expected)[:3], rel=2e-3)


def test_norms_weigh_unequal_cells_by_their_volumes():
    mesh = UnequalMesh(((0.0, 2.0),), (400,))
    vars(mesh)["total_volume"] = 2.0
    rho, scales = np.array([mesh.centers[0], 3 + 0 * mesh.centers[0]]), np.array([[1.0], [3.0]])
    assert norms.rms(mesh, rho).ravel() == pytest.approx([(4 / 3) ** 0.5, 3], rel=1e-5)
    euclidean = np.linalg.norm(rho / norms.euclidean_units(mesh, scales))
    exact = pytest.approx(((4 / 3 + 1) / 2) ** 0.5, rel=1e-5)
    assert (norms.relative_norm(mesh, rho, scales), euclidean) == (exact, exact)


def test_the_file_is_a_result_that_starts_a_run_and_another_search():
    few = ["--set", "grid.cells=48"]
    found = json.loads(cli("steady", "phase_transition", *few, "--json").stdout)
    path = "phase_transition_steady.h5"
    assert json.loads(cli("info", path, "--json").stdout).items() <= found.items()
    changes = {"initial": [{"file": Path(path).absolute()}], "final_time": 1, "grid.cells": 48}
    run = aggsim.run("phase_transition", overrides=changes)
    np.testing.assert_allclose(run.rho[-1], aggsim.load(path).rho[-1], atol=1e-6)
    assert "--force" in cli("steady", "phase_transition", *few, status=2).stderr
    assert "stable" in cli("steady", path, "-o", "again.h5").stdout
    assert aggsim.distance("again.h5", path) < 1e-9
    changes = {"initial": "exp(-x^2)", "grid.cells": 48, "parameters.D": 0.4}
    with pytest.warns(aggsim.AggsimWarning, match="initial: it has no effect"):
        found = aggsim.steady("phase_transition", overrides=changes, start=run)
    assert found["measures"]["mean"] > 0.4
    assert "--from" in cli("steady", path, "--set", "parameters.D=1", status=2).stderr


@pytest.mark.parametrize(
    ("setting", "message"),
    [("confinement=x^2*t", "confinement: it depends on t"), ("agents=100", "agents: individuals")],
)
def test_what_has_no_steady_state_is_refused_by_name(setting, message):
    assert message in cli("steady", "phase_transition", "--set", setting, status=2).stderr


@pytest.mark.parametrize("scheme", ["particles", "paper"])
def test_the_scheme_of_a_run_plays_no_part(scheme):
    assert aggsim.steady(well(1, 40, scheme=scheme))["scheme"]["order"] == 4


@pytest.mark.filterwarnings("ignore::aggsim.errors.AggsimWarning")
@pytest.mark.parametrize(
    ("family", "verdict"),
    [("brusselator", "leaves"), long_case("reserve", "stays"), long_case("settling", "stays")],
)
def test_a_run_confirms_the_verdict(family, verdict):
    assert judge(next(experiments([family], 1))[1])[0] == verdict


@long
def test_the_shipped_spots_are_where_a_run_ends():
    found, run = (
        aggsim.steady("spots", "out.h5"),
        aggsim.run("spots", overrides={"final_time": 600}),
    )
    assert found["stable"]
    assert np.ptp(run.species["u"][-1]) > 2
    np.testing.assert_allclose(aggsim.load("out.h5").densities(0), run.densities(-1), rtol=2e-3)
