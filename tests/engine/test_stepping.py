import itertools

import numpy as np
import pytest

import aggsim
from aggsim.engine.schemes.paper_scheme import FLUXES, LIMITERS
from aggsim.engine.timestepping import INTEGRATORS
from tests.helpers import EXPLICIT, experiment, run_quietly, slope

ORDERS = {"euler": 1, "heun": 2, "ssprk3": 3, "ssprk52": 2, "ssprk43": 3, "ssprk104": 4}


@pytest.mark.parametrize("name", EXPLICIT)
def test_integrators_show_their_order_on_a_nonlinear_equation(name):
    method, counts, errors = INTEGRATORS[name], [40, 80, 160], []
    for steps in counts:
        y, dt = np.array([1.0]), 1 / steps / method.ssp_coefficient
        for _ in range(steps):
            y = method.advance(lambda y, _, dt=dt: y - dt * y**2, y)
        errors.append(abs(y[0] - 0.5))
    assert slope(counts, errors) == pytest.approx(ORDERS[name], rel=0.02)
    assert method.order == ORDERS[name]


@pytest.mark.parametrize("name", EXPLICIT)
def test_integrators_show_their_order_in_the_engine(name):
    def final(integrator, steps):
        cfl = 8 / steps
        keys = {"order": 1, "wave_speed": 1, "final_time": 0.5, "output": {"snapshots": 2}}
        return run_quietly(experiment(integrator=integrator, cfl=cfl, **keys)).rho[-1]

    counts, truth = [32, 64, 128], final("ssprk104", 512)
    errors = [abs(final(name, steps) - truth).max() for steps in counts]
    assert slope(counts, errors) == pytest.approx(ORDERS[name], rel=0.05)


@pytest.mark.parametrize("limiter", LIMITERS)
def test_limiters_are_second_order(limiter):
    rows = aggsim.convergence(
        "table1", cells=[1024, 2048], schemes=["lxf2"], overrides={"limiter": limiter}
    )
    assert rows[1]["order"] > 1.9
    if limiter == "mc":
        assert rows[0]["error"] < 2e-6


def test_the_averaged_kernel_gains_an_order_on_the_semicircle():
    keys = {"wave_speed": 1, "final_time": 8, "initial": "sqrt(max(1.8 - x^2, 0))"}
    rows = aggsim.convergence("semicircle", cells=[64, 128, 256], overrides=keys)
    assert [row["error"] for row in rows] == pytest.approx([5.8e-4, 1.6e-4, 4.1e-5], rel=0.05)
    assert rows[2]["order"] >= 1.9
    with pytest.warns(aggsim.AggsimWarning, match="kernel: averaged"):
        rows = aggsim.convergence(
            "semicircle", cells=[64, 128], overrides=keys | {"kernel": "sampled"}
        )
    assert [row["error"] for row in rows] == pytest.approx([6.5e-3, 3.3e-3], rel=0.05)


def test_a_fixed_speed_gives_equal_steps_but_for_landings():
    result = aggsim.run(experiment(wave_speed=2, cfl=0.4, final_time=0.06))
    assert result.history["dt"] == pytest.approx([0, 0.0125, 0.0125, 0.005, 0.0125, 0.0125, 0.005])


@pytest.mark.parametrize("wave_speed", [1, "adaptive"])
def test_output_times_are_exact_and_leave_no_sliver(wave_speed):
    keys = {"final_time": 0.94, "output": {"every": 0.02}, "wave_speed": wave_speed}
    result = aggsim.run(experiment(cells=200, **keys))
    assert result.t.tolist() == [round(0.02 * k, 2) for k in range(48)]
    assert set(result.t) <= set(result.history["t"])
    assert result.history["dt"][1:].min() > (0.00399 if wave_speed == 1 else 3e-4)


def test_lipschitz_is_mass_times_the_longest_gradient():
    result = run_quietly(experiment(2, 8, potential="r^2", mass=3, wave_speed="lipschitz"))
    assert result.history["dt"][1] == pytest.approx(0.2 * 0.25 / (3 * 2 * 1.75 * 2**0.5))


@pytest.mark.parametrize("flux", ["lax-friedrichs", "upwind"])
@pytest.mark.parametrize("integrator", EXPLICIT)
def test_the_adaptive_step_is_stable_when_the_box_fills_the_domain(flux, integrator):
    keys = {"potential": "x^2/2 - abs(x)", "initial": "2 + cos(pi*x)", "final_time": 40}
    result = run_quietly(experiment(cells=64, flux=flux, integrator=integrator, **keys))
    h = result.mesh.cell_volume
    assert abs(np.cumsum(result.rho[-1] - 0.5)).sum() * h**2 < h**2 / 2  # d1 to the box
    assert np.diff(result.history["energy"]).max() < 1e-7


def test_a_state_without_forces_stays_put():
    result = aggsim.run(experiment(potential=0))
    np.testing.assert_allclose(result.rho[-1], result.rho[0], rtol=1e-15)


def test_outrunning_a_fixed_speed_stops_with_a_remedy_and_a_readable_file():
    spec = experiment(
        potential="-x^2", wave_speed=1.2, initial=[{"box": [-0.2, 0.2]}], final_time=2
    )
    with pytest.raises(aggsim.RunError, match=r"raise wave_speed to at least 1\.\d+"):
        run_quietly(spec, "out.h5")
    result = aggsim.load("out.h5")
    assert result.status == "failed"
    assert result.rho[0].sum() * result.mesh.cell_volume == pytest.approx(1)


@pytest.mark.parametrize("wave_speed", [1, "adaptive"])
def test_a_run_that_turns_non_finite_stops_at_once(wave_speed, monkeypatch):
    calls, sound = itertools.count(), FLUXES["upwind"][2]

    def flows(a_plus, a_minus, c):
        return sound.flows(a_plus * (np.nan if next(calls) == 6 else 1), a_minus, c)

    spoiled = {2: sound._replace(flows=flows)}
    monkeypatch.setitem(FLUXES, "upwind", spoiled)
    with pytest.raises(aggsim.RunError, match=r"stopped being finite.*rescale"):
        aggsim.run(experiment(flux="upwind", final_time=1, wave_speed=wave_speed), "out.h5")
    result = aggsim.load("out.h5")
    assert (result.status, len(result.history["t"])) == ("failed", 4)
    assert np.isfinite(result.history["energy"]).all()


def test_a_wall_that_holds_mass_back_warns_once():
    with pytest.warns(aggsim.AggsimWarning, match="wall holds back") as caught:
        aggsim.run(experiment(potential="-r", final_time=2))
    assert len(caught) == 1


def test_stop_when_steady_stores_the_last_state():
    result = aggsim.run("box", overrides={"grid.cells": 64, "stop_when_steady": 1e-5})
    assert (result.status, result.stop_reason) == ("finished", "steady")
    assert 3 < result.t[-1] == result.history["t"][-1] < 15
    assert (
        abs(result.rho[-1] - aggsim.run("box", overrides={"grid.cells": 64}).rho[-1]).max() < 1e-4
    )


def test_a_step_that_collapses_ends_the_run(monkeypatch):
    monkeypatch.setattr("aggsim.simulation.breakdown.CHECK_INTERVAL", 20)
    spec = experiment(
        cells=8, confinement="exp(40*t)*(x - 0.1)^2", integrator="heun", final_time=1, order=2
    )
    monkeypatch.setattr("aggsim.problem.resources.MAX_STEPS", 10_000)
    monkeypatch.setattr("aggsim.simulation.breakdown.COLLAPSE_RATIO", 0.01)
    with pytest.raises(aggsim.RunError, match=r"at t = 0\..* the step has collapsed"):
        run_quietly(spec, "out.h5")
    assert aggsim.load("out.h5").status == "failed"
