"""States and events that the discrete equation has, and the model has not."""

import numpy as np
import pytest

import aggsim
from aggsim.plotting.studies import bifurcation
from aggsim.problem.assembly import build_problem
from aggsim.studies.newton import NewtonFailure
from aggsim.studies.steady import accuracy, rejection, search, study
from aggsim.studies.steady.branches import checking
from aggsim.studies.steady.equation import SteadyEquation
from aggsim.studies.steady.experiment import read_experiment
from tests.depth import long, long_case


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    monkeypatch.setattr(bifurcation, "plot_diagram", lambda *_: None)


def on_line(length, cells, **keys):
    grid = {"domain": [0, length], "cells": cells}
    return {"diffusion": 1, "initial": 1, "mass": "given", "grid": grid} | keys


def equation_of(config):
    spec = read_experiment(config)
    return SteadyEquation(build_problem(spec, spec.mesh))


def spike(length, cells):
    """Chemotaxis with logistic growth, from one spike at the left wall."""
    n = {"diffusion": 0.1, "pressure": "-5*c", "reaction": "n*(1 - n)/10"}
    n["initial"] = "1.5/cosh(6.1237*x)^2"
    c = {"diffusion": 1, "reaction": "n - c", "initial": "exp(-x)/4"}
    grid = {"domain": [0, length], "cells": cells}
    return {"species": {"n": n, "c": c}, "mass": "given", "grid": grid, "ignore": "wall"}


def log_gas(chi, cells, reach=5):
    """The virial identity gives m2 = 1 − χ, so there is no steady state beyond χ = 1."""
    keys = {"potential": "2*chi*log(r)", "confinement": "r^2/2", "diffusion": 1}
    keys |= {"initial": "exp(-r^2)", "measures": {"m2": "integral(rho*r^2)"}}
    return keys | {"parameters": {"chi": chi}, "grid": {"domain": [-reach, reach], "cells": cells}}


FED_PAIR = {
    "a": {"initial": 1, "reaction": "0.01 + b - a"},
    "b": {"initial": 1, "reaction": "a - b"},
}


@pytest.mark.parametrize(
    "keys",
    [
        {"reaction": 0.001},
        {"reaction": 0.001, "initial": 1e10},
        {"reaction": -0.001, "signed": True},
        long_case({"reaction": "exp(-rho)"}),
        long_case({"species": FED_PAIR, "initial": None}),
    ],
)
def test_a_mass_that_changes_for_ever_has_no_steady_state(keys):
    with pytest.raises(aggsim.RunError, match=r"no steady state: .*grow for ever"):
        aggsim.steady(on_line(1, 24, **keys))


def test_an_inflow_is_given_up_after_little_work_and_with_progress():
    keys = {"pressure": "(rho - c)/5", "fields": {"c": "convolve(1*(r < 0.4), rho)"}}
    config = on_line(2, 33, diffusion=0.5, initial=0.2, boundary={"right": {"flux": 0.05}}, **keys)
    shown = []
    with pytest.raises(aggsim.RunError, match="sources exceed its sinks"):
        study.find_steady_state(read_experiment(config), None, announce=shown.append)
    assert sum("Newton" in line for line in shown) <= 2
    assert 10 < sum("time step" in line for line in shown) < 100


@long
def test_growth_by_many_orders_of_magnitude_may_still_end():
    found = aggsim.steady(on_line(1, 8, reaction="1 - (rho/1e6)^2"))
    assert found["final_mass"] == pytest.approx(1e6)


@pytest.mark.parametrize("cells", [100, long_case(200)])
def test_a_root_that_is_slightly_negative_is_no_density(cells):
    equation = equation_of(spike(4.35, cells))
    root, _ = search.find_root(equation, equation.initial)
    assert root.rho.min() == pytest.approx(-4.4e-5, rel=0.01)
    with pytest.raises(NewtonFailure, match="negative"):
        search.accept_root(root)


def test_a_second_grid_tells_a_negative_root_from_an_undershoot(monkeypatch):
    monkeypatch.setattr(rejection, "_truncation_error_where_negative", lambda _: np.inf)
    with pytest.raises(aggsim.RunError, match="negative"):
        aggsim.steady(spike(4.35, 100))


def test_a_root_is_stored_with_its_undershoot_and_can_start_a_search():
    grid = {"domain": [-5, 5], "cells": 24}
    config = {"confinement": "x^2", "diffusion": 1, "initial": "exp(-x^2)", "grid": grid}
    aggsim.steady(config, "out.h5")
    stored = aggsim.load("out.h5").densities(0)
    assert stored.min() < -1e-9
    assert np.abs(equation_of(config).rate(stored)).max() < 1e-10
    assert aggsim.steady("out.h5")["stable"]


def test_a_state_that_no_second_grid_finds_is_no_result(monkeypatch):
    monkeypatch.setattr(accuracy, "SAME_STATE_RTOL", 0)
    with pytest.raises(aggsim.RunError, match="found on no other"):
        aggsim.steady(on_line(1, 12, drift=1))


@long
def test_a_branch_turns_at_a_sharp_fold_and_does_not_jump_to_negative_roots():
    with pytest.warns(aggsim.AggsimWarning, match="--branches"):
        found = aggsim.bifurcation(spike(1.275, 70), ("grid.domain.1", 1.275, 5), "out", branches=1)
    fold = found["events"][0]
    assert (fold["kind"], fold["value"]) == ("fold", pytest.approx(3.729, abs=0.005))
    assert aggsim.load("out/branch_0.h5").species["n"].min() > 0


@long
@pytest.mark.parametrize(("cells", "end"), [(128, 1.2), (95, 0.97)])
def test_a_peak_that_locks_onto_the_cells_makes_no_events(cells, end):
    with pytest.warns(aggsim.AggsimWarning, match="does not resolve"):
        found = aggsim.bifurcation(log_gas(0.5, cells), ("chi", 0.7, end), "out")
    (branch,) = found["branches"]
    assert not found["events"]
    assert branch["points"][-1]["value"] > 0.85
    for point in branch["points"]:
        assert point["stable"]
        assert point["measures"]["m2"] == pytest.approx(1 - point["value"], abs=0.02)


@long
def test_an_event_of_one_grid_alone_is_drawn_as_such(monkeypatch):
    monkeypatch.setattr(checking, "locate_on_other_mesh", lambda *_: None)
    config = on_line(1, 6, parameters={"h": 0.2}, reaction="rho*(1 - rho) - h")
    with pytest.warns(aggsim.AggsimWarning, match="may be an artefact"):
        aggsim.bifurcation(config, ("h", 0.2, 0.3), "out")
    labels = [text.get_text() for text in aggsim.plot("out").legends[0].get_texts()]
    assert labels == ["stable", "unstable", "on this grid only"]


@long
def test_a_run_that_has_blown_up_is_not_called_steady_in_silence():
    with pytest.warns(aggsim.AggsimWarning) as caught:
        aggsim.run(log_gas(1.05, 1000) | {"final_time": 5}, estimate=True)
    assert any("blown up" in str(one.message) for one in caught)
    assert not aggsim.run(log_gas(0.8, 200) | {"final_time": 6}, estimate=True).warnings


@pytest.mark.filterwarnings("ignore::aggsim.errors.AggsimWarning")
@pytest.mark.parametrize("cells", [[2], long_case([3]), [2, 6]])
def test_the_smallest_grids_give_a_result(cells):
    grid = {"domain": [[0, 1]] * len(cells), "cells": cells}
    config = on_line(1, 2, grid=grid, boundary={"left": {"value": 1}, "right": "absorbing"})
    assert aggsim.steady(config, "out.h5")["final_mass"] == pytest.approx(0.5)
    assert aggsim.run(aggsim.load("out.h5").spec).rho[-1].mean() == pytest.approx(0.5, rel=1e-2)
    if len(cells) == 1:
        config = on_line(1, cells[0], reaction="rho*(1 - rho)", potential="-exp(-x^2)/9")
        assert aggsim.bifurcation(config, ("diffusion", 1, 2), "out")["finished"]


@pytest.mark.parametrize("keys", [{"signed": True}, {}])
def test_a_search_from_a_result_has_the_mass_that_the_settings_give(keys):
    config = on_line(1, 12, parameters={"m": 1}, initial="m + cos(pi*x)/2", final_time=0.1, **keys)
    earlier = aggsim.run(config, "earlier.h5")
    for start in ("earlier.h5", aggsim.run(config)):
        found = aggsim.steady(config, overrides={"parameters.m": 3}, start=start)
        assert found["final_mass"] == pytest.approx(3)
    assert aggsim.steady(earlier, overrides={"initial": 2})["final_mass"] == pytest.approx(2)
    assert aggsim.steady(config | {"initial": 0}, start=earlier)["final_mass"] == pytest.approx(1)
    with pytest.raises(aggsim.InputError, match="which --from replaces"):
        aggsim.bifurcation(config | {"drift": "m"}, "m=1,2", "out", start=earlier)


@long
def test_a_diagram_from_a_result_has_the_mass_that_the_settings_give():
    config = on_line(1, 8, parameters={"m": 1}, initial="m + cos(pi*x)/2", signed=True)
    config["final_time"] = 1
    keys = {"overrides": {"parameters.m": 3}, "start": aggsim.run(config, "earlier.h5")}
    (branch,) = aggsim.bifurcation(config, "diffusion=1,2", "out", **keys)["branches"]
    assert branch["points"][-1]["measures"]["mean"] == pytest.approx(3)
