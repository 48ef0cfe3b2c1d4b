"""Runs whose steps collapse: when they end, and which cause they name."""

import numpy as np
import pytest

import aggsim
from tests.depth import long, long_case

pytestmark = pytest.mark.filterwarnings("ignore::aggsim.AggsimWarning")
LINE = {"mass": "given", "grid": {"domain": [0, 1], "cells": 16}, "final_time": 5}


@pytest.fixture(autouse=True)
def frequent_checks(monkeypatch):
    monkeypatch.setattr("aggsim.simulation.breakdown.CHECK_INTERVAL", 40)


def cross_diffusion(shift):
    """A Turing model in which v − shift gains 39.6 Δw − 0.2 Δu, and so turns negative."""
    v = f"(v - {shift})"
    species = {
        "u": {"initial": "1.5 + 0.2*cos(2*pi*x/7.5)", "reaction": f"1 - u + u^2*{v}"},
        "v": {"initial": f"2/9 + {shift}", "diffusion": 1, "reaction": f"0.5 - u^2*{v}"},
        "w": {"initial": 1.5, "reaction": "u - w"},
    }
    species["v"] |= {"pressure": "39.6*w - 0.2*u", "mobility": "1/(v + 1e-9)"}
    grid = {"domain": [0, 7.5], "cells": 64, "boundary": "periodic"}
    return {"species": species, "diffusion": 0.8, "mass": "given", "grid": grid, "final_time": 10}


def test_a_density_that_falls_to_a_singular_mobility_is_named():
    cause = r"drives v to 0, where its mobility is singular \(v = .* at x = .*solve for v \+ C"
    with pytest.raises(aggsim.RunError, match=cause) as caught:
        aggsim.run(cross_diffusion(0))
    assert "reaction" not in str(caught.value)


@long
def test_the_advice_for_a_singular_mobility_works():
    first, second = (aggsim.run(cross_diffusion(c)).species["v"] - c for c in (5, 10))
    assert first.min() < -0.1
    assert first == pytest.approx(second, abs=0.01)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (
            {"reaction": "rho^2", "drift": "0.1*sin(t)"},
            r"reaction blows up[^;]*\(rho = [^;]*;[^;]*$",
        ),
        (
            {"reaction": "rho", "pressure": "1/(2 - rho)"},
            r"; the pressure grows [^;]*rho = 2 [^;]*$",
        ),
        long_case({"reaction": "rho", "diffusion": "1/(2 - rho)^2"}, "; the diffusion [^;]*$"),
        long_case({"reaction": "-1/rho", "diffusion": 0.01}, "drives rho to 0, where its reaction"),
        long_case(
            {"reaction": "sin(1e9*t)*(t > 1) - rho"}, "; the reaction changes too fast in time$"
        ),
    ],
)
def test_only_the_term_at_fault_is_named(keys, cause):
    with pytest.raises(aggsim.RunError, match=cause):
        aggsim.run(LINE | {"initial": "1 + 0.3*cos(pi*x)", "diffusion": 0.1} | keys)


def test_steps_that_are_too_short_from_the_start_end_the_run(monkeypatch):
    monkeypatch.setattr("aggsim.simulation.breakdown.MAX_EVENT_CHECKS", 5)
    keys = {"initial": "1 + x", "diffusion": 1, "integrator": "ssprk52", "final_time": 1e8}
    with pytest.raises(aggsim.RunError, match=r"the step stays at .* change the integrator"):
        aggsim.run(LINE | keys)


def test_a_fast_event_late_in_a_long_run_is_no_stall():
    # A slow store reaches a threshold at t = 1e6, and sets off a front that takes a time of 10.
    u = {
        "initial": 0,
        "diffusion": 1e-3,
        "reaction": "5*u*(1 - u)*(u - 0.2) + s*exp(-100*x^2)*(1 - u)",
    }
    keys = {"species": {"u": u, "s": {"initial": 1e-9, "reaction": "1e-7*(1 - s)"}}}
    grid = {"domain": [0, 1], "cells": 100}
    result = aggsim.run(LINE | keys | {"grid": grid, "final_time": 1e10})
    assert result.species["u"][-1] == pytest.approx(1, abs=1e-6)
    assert (np.diff(result.history["t"])[result.history["t"][1:] > 1e5] < 10).sum() > 80
