"""Implicit steps, and the choice between them and explicit ones."""

import gc

import numpy as np
import pytest

import aggsim
from aggsim.engine.jacobian import krylov
from aggsim.engine.jacobian.linearisation import Factorisation
from aggsim.engine.timestepping import INTEGRATORS
from aggsim.engine.timestepping.rosenbrock import RODAS, RODAS5P
from aggsim.engine.timestepping.stage_solver import StageSolver
from tests.depth import long_case
from tests.helpers import EXPLICIT, experiment, run_quietly, slope

pytestmark = pytest.mark.filterwarnings(r"ignore:.*\[wall\]")
CIRCLE = {"domain": ["-pi", "pi"], "cells": 64, "boundary": "periodic"}


@pytest.mark.parametrize("tableau", [RODAS, RODAS5P], ids=["RODAS", "RODAS5P"])
def test_each_tableau_has_its_order_and_damps_what_is_stiff(tableau):
    def step(rate, by_y, by_t, dt):
        """From y = 1 at t = 0: the result and the estimate of its error."""
        k = []
        for weights, (time, k_of_time) in zip(tableau.weights, tableau.times, strict=True):
            moved, carried = weights @ k
            own = rate(1 + moved, time * dt) + by_t * k_of_time * dt
            k.append((tableau.gamma * dt * own + carried) / (1 - tableau.gamma * dt * by_y))
        return 1 + moved + k[-1], k[-1]

    def errors(dt):
        """y′ = −eᵗy² has the solution e⁻ᵗ."""
        y, estimate = step(lambda y, t: -np.exp(t) * y * y, -2, -1, dt)
        return abs(y - np.exp(-dt)), abs(estimate)

    counts = np.array([40, 80])
    own, of_embedded = slope(counts, np.array([errors(1 / n) for n in counts]))
    assert own == pytest.approx(tableau.order + 1, abs=0.3)
    assert of_embedded == pytest.approx(tableau.order, abs=0.3)
    assert abs(step(lambda y, t: -y, -1, 0, 1e7)[0]) < 1e-5


@pytest.mark.parametrize("name", EXPLICIT)
def test_each_explicit_method_estimates_its_error_to_the_order_below(name):
    method = INTEGRATORS[name]

    def estimate(dt):
        rates, substep = [], dt / method.ssp_coefficient

        def euler(y, elapsed):
            rates.append(-np.exp(elapsed * substep) * y * y)
            return y + substep * rates[-1]

        end = method.advance(euler, np.ones(1))
        if method.stages == 1:
            euler(end, 1)
        return abs(dt * np.dot(method.error_weights, rates)[0])

    counts = np.array([40, 80])
    assert slope(counts, [estimate(1 / n) for n in counts]) == pytest.approx(
        max(method.order, 2), abs=0.2
    )


@pytest.mark.parametrize(("a", "merger"), [(2.2, 102.5), (2.8, 1960)])
def test_a_slow_merger_comes_at_its_time_in_few_steps(a, merger):
    result = aggsim.run(
        experiment(
            potential="-exp(-x^2/2)/sqrt(2*pi)",
            diffusion={"coefficient": "1.48*2/3", "exponent": 3},
            initial=f"exp(-2*(x - {a})^2) + exp(-2*(x + {a})^2)",
            grid={"domain": [-6, 6], "cells": 100},
            final_time=3000,
        )
    )
    t, moment = (result.history[name][::-1] for name in ("t", "second_moment"))
    assert np.interp(2.5, np.maximum.accumulate(moment), t) == pytest.approx(merger, rel=0.02)
    assert result.steps < 400


@pytest.mark.parametrize("order", [2, 4])
def test_a_tiny_instability_is_not_stepped_over(order):
    keys = {
        "potential": "-2.5*cos(x)",
        "diffusion": 1,
        "initial": "1 + 1e-7*cos(x)",
        "order": order,
    }
    result = aggsim.run(experiment(grid=CIRCLE, integrator="implicit", final_time=40, **keys))
    assert np.log(result.rho[-1].std() / result.rho[0].std()) / 40 == pytest.approx(0.25, rel=0.02)


SPECIES = {"a": {"potential": {"b": "r^2"}, "reaction": "a*(1 - b)"}, "b": {"diffusion": 0.3}}


@pytest.mark.parametrize(
    ("cells", "keys"),
    [
        ([24], {"order": 1, "flux": "lxf"}),
        ([24], {"order": 2, "mobility": "1 - rho/3", "drift": "sin(9*t)"}),
        ([16], {"species": SPECIES, "pressure": "rho/5"}),
        ([16, 13], {"species": SPECIES, "pressure": "rho/5", "order": 2}),
        ([12, 9], {"boundary": ["wall", "periodic"], "diffusion": 9}),
        ([6, 7, 5], {"boundary": "periodic"}),
    ],
)
def test_it_agrees_with_explicit_steps(cells, keys):
    keys = {"diffusion": 0.2, "initial": "1.2 + cos(pi*x)", "mass": 1, "final_time": 0.3} | keys
    grid = {
        "domain": [[-1, 1]] * len(cells),
        "cells": cells,
        "boundary": keys.pop("boundary", None),
    }
    found = run_quietly(experiment(grid=grid, integrator="implicit", **keys))
    explicit = run_quietly(found.spec | {"integrator": "ssprk104", "cfl": 0.3})
    difference = abs(found.densities(-1) - explicit.densities(-1)).sum()
    assert difference < 3e-3 * explicit.rho[-1].sum()
    assert found.history["min_density"].min() >= 0
    assert "species" in keys or abs(found.history["mass"] - 1).max() < 1e-13


def test_failing_iterations_only_shorten_the_steps(monkeypatch):
    grid = {"domain": [["-pi", "pi"]] * 2, "cells": 10, "boundary": "periodic"}
    keys = {"potential": "-cos(x)*cos(y)", "diffusion": 1, "initial": "3 + exp(cos(x) + sin(y))"}
    spec = experiment(grid=grid, integrator="implicit", final_time=1, **keys)
    sound = aggsim.run(spec)
    monkeypatch.setattr(krylov, "MAX_ITERATIONS", 3)
    monkeypatch.setattr(Factorisation, "solve", lambda _, vector: vector.copy())
    lame = aggsim.run(spec)
    assert lame.steps > 2 * sound.steps
    np.testing.assert_allclose(lame.rho, sound.rho, rtol=2e-3)


@pytest.mark.parametrize(
    ("order", "cells"),
    [long_case(2, [40]), (4, [40]), long_case(2, [12, 10]), long_case(4, [12, 10])],
)
def test_explicit_and_implicit_steps_settle_on_the_same_state(order, cells):
    keys = {"potential": "r^2/2", "confinement": "x^2 + x/3", "diffusion": 0.3, "order": order}
    spec = experiment(len(cells), cells, initial=1, final_time=12, **keys)
    explicit, found = (aggsim.run(spec | {"integrator": one}) for one in ("ssprk104", "implicit"))
    np.testing.assert_allclose(found.rho[-1], explicit.rho[-1], rtol=1e-6)


@pytest.mark.parametrize("cells", [[200], [100, 5]])
def test_an_empty_cell_stays_empty(cells):
    keys = {"diffusion": 1, "reaction": "rho*(1 - rho)", "initial": "x < 10", "mass": "given"}
    grid = {"domain": [[0, 200], [0, 5]][: len(cells)], "cells": cells}
    result = aggsim.run(keys | {"grid": grid, "final_time": 10, "integrator": "implicit"})
    assert result.rho[-1][..., -1].max() < 1e-40


def test_neither_a_steady_state_nor_a_fast_decay_bounds_the_step():
    species = {"kept": {"reaction": "1e6*kept*(1 - kept)"}, "lost": {"reaction": "-1e6*lost"}}
    keys = {"diffusion": 1, "initial": "2 + cos(x)", "mass": "given", "final_time": 1e3}
    result = aggsim.run({"species": species, "grid": CIRCLE | {"cells": 16}, **keys})
    np.testing.assert_allclose(result.densities(-1), [[1] * 16, [0] * 16], atol=1e-12)
    assert result.steps < 300


def test_auto_keeps_the_cap_of_a_mobility_through_implicit_steps():
    keys = {"mobility": "1 - rho", "confinement": "5*x", "diffusion": 0.05, "initial": 0.4}
    result = aggsim.run(experiment(cells=40, potential=0, mass="given", final_time=3, **keys))
    assert result.history["next_step"].any()
    assert 1 - 1e-9 < result.history["max_density"].max() <= 1 + 1e-12


def test_auto_takes_the_cheaper_kind(monkeypatch):
    monkeypatch.setattr("aggsim.engine.plan._suits_fourier_modes", lambda *_: False)
    spec = experiment(grid=CIRCLE, potential="-4*cos(x)", diffusion=1, initial="3 + cos(x)")
    slow, brisk = (aggsim.run(spec | keys) for keys in ({"final_time": 100}, {"diffusion": 1e-3}))
    order_parameter = (
        abs(slow.rho[-1] @ np.exp(1j * slow.x)) * slow.mesh.cell_volume / np.sinc(1 / 64)
    )
    assert order_parameter == pytest.approx(0.8314620, abs=2e-6)
    assert slow.steps < 80
    assert not brisk.history["next_step"].any()


def test_a_step_frees_its_factorisation_without_the_garbage_collector():
    gc.collect()
    gc.disable()
    try:
        run_quietly(experiment(2, 12, diffusion=1, integrator="implicit"))
        assert not any(isinstance(one, StageSolver) for one in gc.get_objects())
    finally:
        gc.enable()


@pytest.mark.parametrize("keys", [{}, {"integrator": "implicit"}], ids=str)
def test_noise_that_a_flow_carries_along_does_not_grow(keys):
    """A conservation law with diffusion makes no new extremum, however the limiter is held."""
    noise = 1e-5 * np.random.default_rng(0).standard_normal(128)
    spec = {"drift": 1, "mobility": "1 - rho", "diffusion": 4e-4, "initial": 0.25 * (1 + noise)}
    grid = {"domain": [0, 1], "cells": 128, "boundary": "periodic"}
    end = 1 if keys else 3
    result = aggsim.run(
        spec | keys | {"grid": grid, "mass": "given", "final_time": end, "output": {"snapshots": 2}}
    )
    assert np.ptp(result.rho[-1]) < np.ptp(result.rho[0]) / 2
