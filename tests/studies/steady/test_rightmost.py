"""Growing modes far from 0 are found, and stability is not claimed where it is not known."""

import json
from pathlib import Path

import pytest

import aggsim
from aggsim.engine.jacobian import krylov
from aggsim.plotting.studies import bifurcation
from aggsim.studies.steady import cayley, eigenvalues
from scripts import audit_spectra
from tests.depth import long, long_case
from tests.helpers import cli


@pytest.fixture(autouse=True)
def iterate_on_tiny_grids(monkeypatch):
    monkeypatch.setattr(eigenvalues, "MAX_DENSE_EIG_UNKNOWNS_BY_PRODUCTS", 0)


def hot_spot(cells, height=3):
    """A Brusselator that oscillates near x = 0, and a passive species whose modes decay slowly."""
    b = "(3 + height*exp(-25*x^2))"
    species = {
        "u": {"initial": 2, "diffusion": 0.01, "reaction": f"20*(2 - u - {b}*u + v*u^2)"},
        "v": {"initial": f"{b}/2", "diffusion": 0.01, "reaction": f"20*u*({b} - u*v)"},
        "w": {"initial": 2, "diffusion": 0.001, "reaction": "(u - w)/100"},
    }
    grid = {"domain": [[0, 1]] * len(cells), "cells": cells}
    return {"parameters": {"height": height}, "species": species, "mass": "given", "grid": grid}


@pytest.fixture
def failing_search(monkeypatch):
    monkeypatch.setattr(cayley, "MAX_ARNOLDI_STEPS", 1)


def rod():
    grid = {"domain": [[0, 1]] * 2, "cells": 8}
    return {"diffusion": 1, "reaction": "1 - rho", "initial": 1, "mass": "given", "grid": grid}


# In the plane, the modes cos(kπy) lower the growth by 0.01 (kπ)², so ten pairs grow.
@pytest.mark.parametrize(("cells", "growing"), [([600], 2), long_case([32, 32], 20)])
def test_a_fast_oscillation_does_not_hide_behind_slow_decay(cells, growing):
    found = aggsim.steady(hot_spot(cells))
    first = found["eigenvalues"][0]
    assert (found["stable"], found["warnings"]) == (False, [])
    assert (first["growth"], first["frequency"]) == pytest.approx((8.3008, 38.068), rel=5e-3)
    assert sum(one["growth"] > 0 for one in found["eigenvalues"]) == growing


@long
def test_a_diagram_finds_the_hopf_point_of_that_oscillation(monkeypatch):
    monkeypatch.setattr(bifurcation, "plot_diagram", lambda *_: None)
    found = aggsim.bifurcation(hot_spot([64]), ("height", 1, 3), "out")
    (event,) = found["events"]
    assert (event["kind"], event["value"]) == ("hopf", pytest.approx(2.156, abs=1e-3))
    for point in found["branches"][0]["points"]:
        assert point["event"] or point["stable"] == (point["value"] < event["value"])


@long
def test_the_modes_of_the_scheme_along_empty_walls_leave_no_doubt(monkeypatch):
    monkeypatch.setattr(eigenvalues, "MAX_DENSE_EIG_UNKNOWNS_AS_LAST_RESORT", 0)
    spec = {"confinement": "r^4/4 - x^2/2", "diffusion": 0.3, "initial": "exp(-3*r^2)"}
    assert aggsim.steady(spec | {"grid": {"domain": [[-3, 3]] * 2, "cells": 48}})["stable"]


def test_gmres_takes_over_from_a_solver_that_stalls(monkeypatch):
    monkeypatch.setattr(eigenvalues, "MAX_DENSE_EIG_UNKNOWNS_AS_LAST_RESORT", 0)
    monkeypatch.setattr(krylov, "MAX_ITERATIONS", 0)
    assert aggsim.steady(rod())["stable"]


@pytest.mark.usefixtures("failing_search")
def test_the_full_spectrum_decides_where_the_search_fails():
    found = aggsim.steady(rod())
    assert (found["stable"], found["eigenvalues"][0]["growth"]) == (True, pytest.approx(-1, 1e-5))


@pytest.mark.usefixtures("failing_search")
def test_without_either_the_stability_of_a_state_is_not_known(monkeypatch):
    monkeypatch.setattr(eigenvalues, "MAX_DENSE_EIG_UNKNOWNS_AS_LAST_RESORT", 0)
    Path("rod.yaml").write_text(json.dumps(rod()))
    assert "its stability is not known" in cli("steady", "rod.yaml").stdout
    assert "stability-unknown" in cli("info", "rod_steady.h5").stdout


@long
@pytest.mark.usefixtures("failing_search")
def test_without_either_the_stability_of_a_branch_is_not_known(monkeypatch):
    monkeypatch.setattr(eigenvalues, "MAX_DENSE_EIG_UNKNOWNS_AS_LAST_RESORT", 0)
    Path("rod.yaml").write_text(json.dumps(rod()))
    printed = cli("bifurcation", "rod.yaml", "--vary", "diffusion=1,2", "-o", "out").stdout
    assert "stability not known" in printed
    assert ",unknown," in Path("out/branches.csv").read_text()
    assert json.loads(Path("out/diagram.json").read_text())["warnings"] == ["stability-unknown"]
    assert {line.get_linestyle() for line in aggsim.plot("out").axes[0].lines} == {":"}


@pytest.mark.parametrize("excess", [-1e-7, 1e-7])
def test_a_growth_rate_within_its_error_of_0_decides_nothing(excess):
    # The empty state of this habitat has the growth rate `excess`, far below the error of the grid.
    keys = {"diffusion": 1, "reaction": f"(1 + {excess})*rho - rho^2", "boundary": "absorbing"}
    spec = keys | {"initial": 0, "mass": "given", "grid": {"domain": [0, "pi"], "cells": 20}}
    with pytest.warns(aggsim.AggsimWarning):
        found = aggsim.steady(spec)
    assert found["stable"] is None
    assert "stability-unknown" in found["warnings"]


@pytest.mark.filterwarnings("ignore::aggsim.errors.AggsimWarning")
@pytest.mark.parametrize("number", [0, 8, long_case(5), long_case(39)])
def test_as_many_modes_grow_as_in_the_full_spectrum(number):
    assert audit_spectra.judge(audit_spectra.experiment(1, number))[0] == "right"
