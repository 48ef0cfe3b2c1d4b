"""Growth rates of perturbations under the new keys, against formulas and against runs."""

import numpy as np
import pytest

import aggsim
from tests.open.models import line


def rates(spec):
    modes = aggsim.stability(spec)["modes"]
    return {tuple(one["mode"]): one["growth"] + 1j * one["frequency"] for one in modes}


def test_the_published_thresholds():
    assert rates("nonlocal_fisher")[7,] == pytest.approx(0.177547, rel=1e-5)
    found = aggsim.stability("nonlocal_fisher", critical=("diffusion", 0.002, 0.1))
    assert found["critical"] == pytest.approx(0.0111782, rel=1e-5)
    found = aggsim.stability("keller_segel_elliptic", critical=("mass", 1, 20))
    assert found["critical"] == pytest.approx(6.934802, rel=1e-6)


def test_keller_segel_on_a_torus_turns_at_four_pi_squared():
    spec = line(fields={"c": {"source": "rho"}}, pressure="-c", diffusion=1, initial=1, mass=1)
    spec["grid"] = {"domain": [[0, 1]] * 2, "cells": 8, "boundary": "periodic"}
    assert aggsim.stability(spec, critical=("mass", 1, 60))["critical"] == pytest.approx(
        4 * np.pi**2
    )


def test_a_mode_in_a_run_grows_and_travels_as_stability_says():
    spec = line(sides="periodic", cells=48, initial="0.6 + 1e-5*cos(2*pi*x)", final_time=0.3)
    spec |= {
        "fields": {
            "ahead": "convolve(4*(-0.25 < x < 0), rho^2)",
            "c": {"source": "ahead + rho", "diffusion": 0.02, "decay": 2},
            "total": "integral(rho)",
        },
        "drift": "1 - ahead*rho",
        "mobility": "1 - 0.3*c",
        "pressure": "-0.05*c*total",
        "diffusion": {"coefficient": "0.02*(1 + rho + c)", "form": "ito"},
        "reaction": "rho*(0.36 - ahead)",
    }
    first, _, last = np.fft.rfft(aggsim.run(spec).rho)[:, 1]
    assert np.conj(np.log(last / first)) / 0.3 == pytest.approx(rates(spec)[1,], rel=1e-3)


def test_diffusion_by_axis_damps_each_axis_by_its_own():
    spec = line(diffusion=[1, "3*rho"], initial=2)
    spec["grid"] = {"domain": [[0, 1]] * 2, "cells": 8, "boundary": "periodic"}
    assert rates(spec)[1, 1] == pytest.approx(-7 * 4 * np.pi**2)


@pytest.mark.parametrize(("sides", "waves"), [("absorbing", 0.5), ({"left": "absorbing"}, 0.25)])
def test_a_population_survives_in_a_patch_that_is_large_enough(sides, waves):
    spec = line(4, diffusion=1, reaction="rho*(1 - rho)", initial=1, boundary=sides)
    found = aggsim.stability(spec)
    assert found["state"] == {"rho": 0}
    assert found["modes"][0]["mode"] == [waves]
    assert found["modes"][0]["growth"] == pytest.approx(1 - (np.pi * waves / 2) ** 2)


@pytest.mark.parametrize(("initial", "state", "growth"), [(-0.3, -1, -2), ("cos(pi*x)", 0, 1)])
def test_a_signed_state_may_be_negative_or_zero(initial, state, growth):
    found = aggsim.stability(
        line(signed=True, diffusion=1, reaction="rho - rho^3", initial=initial)
    )
    assert (found["state"]["rho"], found["modes"][0]["growth"]) == pytest.approx((state, growth))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"diffusion": "1 + x"}, "diffusion: it depends on position"),
        ({"boundary": {"flux": 1}}, "boundary.flux: .* no flux but 0"),
        ({"boundary": {"left": {"value": 1}, "right": "absorbing"}}, "right: another side has"),
        ({"boundary": {"value": 2}, "reaction": "1 - rho"}, "boundary.value: .* not at rest"),
        ({"fields": {"c": "convolve(r, rho)"}, "pressure": "c"}, "fields.c: beside a wall"),
        ({"drift": "1 - rho", "mass": 1}, "drift: it transports perturbations along x"),
        ({"drift": 1, "boundary": {"left": {"value": 1}}}, "drift: it piles mass up"),
        ({"drift": 1, "boundary": {"left": "absorbing"}}, "drift: it transports"),
        ({"drift": 1, "boundary": "open"}, "drift: it transports"),
        (
            {"fields": {"c": {"source": "abs(rho - 1)"}}, "pressure": "c"},
            "fields.c.* a corner",
        ),
    ],
)
def test_a_model_without_a_uniform_state_is_refused_by_its_key(keys, message):
    with pytest.raises(aggsim.InputError, match=message):
        aggsim.stability(line(diffusion=1, initial=1) | keys)


def test_a_drift_between_absorbing_sides_is_not_blamed_on_a_wall():
    with pytest.raises(aggsim.InputError, match=r"drift: .* x, which is not periodic") as caught:
        aggsim.stability("first_passage")
    assert "wall" not in str(caught.value)
