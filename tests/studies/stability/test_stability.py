import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy import integrate, special

import aggsim
from tests.helpers import cli, run_quietly

pytestmark = pytest.mark.filterwarnings(r"ignore:.*\[cut-kernel\]")
TAU = 2 * np.pi


def model(lengths=(TAU,), boundary="periodic", cells=8, **keys):
    """The mean density is 1."""
    grid = {"domain": [[0, length] for length in lengths], "cells": cells, "boundary": boundary}
    return {"initial": "1", "mass": np.prod(lengths), "grid": grid, "final_time": 1} | keys


def rates(found):
    return {tuple(one["mode"]): one["growth"] - 1j * one["frequency"] for one in found["modes"]}


def written(spec):
    Path("c.yaml").write_text(yaml.safe_dump(json.loads(json.dumps(spec)), sort_keys=False))
    return "c.yaml"


KURAMOTO = model(potential="-K*cos(x)", diffusion=0.3, mass=1, parameters={"K": 1})
ADHESION = {"mobility": "1 - rho", "diffusion": 1, "reaction": "10*rho*(1 - 2*rho)"}
CHASE = {
    "a": {"potential": {"a": "-0.1*cos(x)", "b": "-0.4*cos(x)"}, "diffusion": 0.1},
    "b": {"potential": {"a": "0.3*cos(x)", "b": "-0.1*cos(x)"}, "diffusion": 0.2},
}


def test_the_cosine_turns_unstable_at_twice_the_diffusion():
    found = aggsim.stability(KURAMOTO, critical=("parameters.K", 0, 5))
    assert found["critical"] == pytest.approx(0.6, rel=1e-8)
    assert found["state"] == {"rho": pytest.approx(1 / TAU)}
    assert [one["mode"] for one in found["modes"][:3]] == [[1], [2], [3]]
    assert [one["growth"] for one in found["modes"][:3]] == pytest.approx([0.2, -1.2, -2.7])
    assert (0,) not in rates(found)
    assert found["stable"] is False
    assert aggsim.stability(KURAMOTO, overrides={"parameters.K": 0.59})["stable"] is True


def test_adhesion_grows_from_the_reactions_steady_state():
    spec = model((5, 5), potential="-500*exp(-r/0.3)/(2*pi)", mass=2, **ADHESION)
    found, k = aggsim.stability(spec), 2 * TAU / 5
    assert found["state"] == {"rho": pytest.approx(0.5, abs=1e-14)}
    quarter, _ = integrate.dblquad(
        lambda y, x: np.exp(-np.hypot(x, y) / 0.3) * np.cos(k * x) * np.cos(k * y), 0, 2.5, 0, 2.5
    )
    assert found["modes"][0]["mode"] == [2, 2]
    assert rates(found)[2, 2] == pytest.approx(2 * k**2 * (500 * quarter / TAU - 1) - 10, rel=1e-5)
    assert rates(found)[2, 2] == pytest.approx(22.86, rel=0.005)
    assert rates(found)[0, 0] == pytest.approx(-10)


def ball(k):
    return 4 * np.pi * 0.3**2 * special.spherical_jn(1, 0.3 * k) / k


@pytest.mark.parametrize(
    ("dimension", "potential", "transform", "error"),
    [
        (1, "where(r < 0.2, 1, 0)", lambda k: 2 * np.sin(0.2 * k) / k, 1e-7),
        (
            1,
            "r^-0.5",
            lambda k: np.sqrt(8 * np.pi / k) * special.fresnel((k / np.pi) ** 0.5)[1],
            1e-7,
        ),
        (1, {"force": "-1"}, lambda k: 2 * (np.cos(k / 2) - 1) / k**2, 1e-7),
        (1, {"table": "w.csv"}, lambda k: 2 * np.cos(k / 2) / k**2, 1e-7),
        (2, "where(r < 0.3, 1, 0)", lambda k: TAU * 0.3 * special.j1(0.3 * k) / k, 1e-4),
        (2, "exp(-30*r)/r", lambda k: TAU / np.hypot(30, k), 1e-4),
        (3, "exp(-30*r)/r", lambda k: 2 * TAU / (900 + k**2), 1e-3),
        (3, "where(r < 0.3, 1, 0)", ball, 1e-3),
    ],
)
def test_rough_potentials_on_a_coarse_grid(dimension, potential, transform, error):
    Path("w.csv").write_text("r,W\n" + "".join(f"{r},{r * r}\n" for r in np.linspace(0, 0.5, 11)))
    found = aggsim.stability(model((1,) * dimension, potential=potential, diffusion=1))
    low = [(mode, rate) for mode, rate in rates(found).items() if np.linalg.norm(mode) <= 3]
    k = np.array([TAU * np.linalg.norm(mode) for mode, _ in low])
    measured = -np.array([rate for _, rate in low]) / k**2 - 1
    assert np.abs(measured - transform(k)).max() < error * np.abs(transform(k)).max()


def test_a_slanted_potential_tells_the_diagonals_apart():
    found = rates(aggsim.stability(model((TAU, 2 * TAU), potential="-cos(x - y)", diffusion=1)))
    assert found[1, -2] == pytest.approx(2 * TAU**2 - 2)
    assert found[1, 2] == pytest.approx(-2)


def test_the_fastest_mode_is_found_far_beyond_the_grid():
    # The long waves all fade, and a narrow repulsion with a flat top makes short ones grow.
    found = aggsim.stability(model((1,), potential="where(r < 0.001, 500, 0)", diffusion=0.2))
    k = TAU * np.arange(1, 5000)
    growth = -(k**2) * (np.sinc(0.001 * k / np.pi) + 0.2)
    assert found["modes"][0]["mode"] == [pytest.approx(growth.argmax() + 1, abs=1)]
    assert found["modes"][0]["growth"] == pytest.approx(growth.max(), rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "stable", "short_waves"),
    [
        ({"potential": "where(r < 1, -1, 0)"}, False, "unbounded"),
        ({"potential": "-r^-0.5"}, False, "unbounded"),
        ({"pressure": "-1e-12*rho", "reaction": "1 - rho"}, False, "unbounded"),
        ({"potential": "-exp(-r)"}, False, "level"),
        ({"potential": "r^-0.5"}, True, "slower"),
        ({"potential": "exp(-30*r^2)"}, True, "level"),
        ({"potential": "where(r < 1e-6, 5e5, 0)", "diffusion": 0.01}, None, "unknown"),
        ({"potential": "where(r < 1e-6, 5e5, 0) + 9*cos(x)", "diffusion": 0.01}, None, "unknown"),
    ],
)
def test_it_says_what_the_shortest_waves_do(keys, stable, short_waves):
    found = aggsim.stability(model(**keys))
    assert (found["stable"], found["short_waves"]) == (stable, short_waves)


def test_turing_modes_between_walls_are_half_waves():
    species = {
        "u": {"reaction": "0.1 - u + u^2*v", "diffusion": 1},
        "v": {"reaction": "0.9 - u^2*v", "diffusion": 40},
    }
    spec = model((30, 2), ["wall", "periodic"], species=species, potential="0")
    found = aggsim.stability(spec, critical={"species.v.diffusion": (1, 40)})
    assert found["state"] == pytest.approx({"u": 1, "v": 0.9})
    k2 = (np.pi * np.arange(1, 30) / 30) ** 2
    growth = [np.linalg.eigvals([[0.8 - q, 1], [-1.8, -1 - 40 * q]]).real.max() for q in k2]
    assert found["modes"][0]["mode"] == [(np.argmax(growth) + 1) / 2, 0]
    assert found["modes"][0]["growth"] == pytest.approx(max(growth))
    onsets = (1.8 / (0.8 - k2) - 1) / k2
    assert found["critical"] == pytest.approx(onsets[onsets > 0].min())


@pytest.mark.parametrize(
    ("reactions", "means", "state"),
    [
        (["a*(a - 0.3)*(1 - a)"], [0.29], [0]),
        (["a*(a - 0.3)*(1 - a)"], [0.31], [1]),
        (["a*(a - 0.3)*(1 - a)"], [0.3], [0.3]),
        (["a*(1 - a)"], [0], [0]),
        (["-a^2"], [1], [0]),
        (["1e-9*(2 - a)"], [0], [2]),
        (["a*(1 - a)", "b*(a - b)"], [0.5, 1e-30], [1, 1]),
        (["a*(1 - a)", "b*(a - b)"], [0.5, 0], [1, 0]),
        (["1 - a", "b*(0.1*(1 - b) - 25*(1 - a))"], [0, 1], [1, 1]),
        (["b - 2*a", "2*a - b"], [3, 0], [1, 2]),
        (["1 - 2.99*a + a^2*b", "1.99*a - a^2*b"], [1, 1], [1, 1.99]),
        (["-2*a*b", "2*a*b - b"], [0.9, 0.1], [-special.lambertw(-1.8 / np.e**2).real / 2, 0]),
    ],
)
def test_the_state_is_the_one_that_the_means_lead_to(reactions, means, state):
    species = {
        n: {"reaction": r, "mass": m} for n, r, m in zip("ab", reactions, means, strict=False)
    }
    found = aggsim.stability(model((1,), species=species, diffusion=1))
    assert list(found["state"].values()) == pytest.approx(state, rel=1e-7, abs=0)


def test_what_is_conserved_is_left_out():
    species = {"a": {"reaction": "b - 2*a"}, "b": {"reaction": "2*a - b"}, "c": {"diffusion": 0}}
    found = rates(aggsim.stability(model(species=species, diffusion=1)))
    assert (found[0,], found[1,]) == pytest.approx((-3, -1))
    assert "Left out" in cli("stability", written(model(species=species, diffusion=1))).stdout


def test_x_for_the_distance_draws_a_warning():
    with pytest.warns(aggsim.AggsimWarning, match="x-only"):
        aggsim.stability(model((1, 1), potential="x^2", diffusion=1))


def test_a_threshold_is_found_beside_neutral_modes():
    spec = model(potential="-K*cos(x)", parameters={"K": 1})
    assert aggsim.stability(spec, critical="parameters.K=-1,2")["critical"] == pytest.approx(
        0, abs=1e-9
    )


@pytest.mark.parametrize(
    "keys",
    [
        {"potential": "-0.4*cos(x)", "diffusion": {"coefficient": 0.2, "exponent": 3}},
        {"potential": "-cos(x)", "mobility": "1 - rho/3", "pressure": "rho^2", "drift": 2},
        {"potential": "-0.2*cos(x)", "nonlinearity": "1 + atan(2*u)"},
        {"species": CHASE},
    ],
)
def test_a_simulated_mode_has_the_rate(keys):
    spec = model(cells=64, initial="1 + 1e-5*cos(x)", output={"every": 0.25}, **keys)
    spec |= {"mass": 1.25 * TAU}
    result = run_quietly(spec)
    rho = np.array([result.densities(index) for index in range(5)])
    amplitudes = np.fft.rfft(rho)[..., 1]
    step = np.linalg.lstsq(amplitudes[:-1], amplitudes[1:], rcond=None)[0]
    measured = max(np.log(np.linalg.eigvals(step)) / 0.25, key=lambda z: z.real - 0.1 * z.imag)
    rate = rates(aggsim.stability(spec))[1,]
    assert (measured.real, measured.imag) == pytest.approx((rate.real, rate.imag), 0.02, 1e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"confinement": "cos(x)"}, "confinement: it depends on position"),
        ({"drift": "sin(t)"}, "drift: it depends on time"),
        ({"drift": "1", "boundary": "wall"}, "drift: it piles mass up"),
        ({"reaction": "x - rho"}, "reaction: it depends on position"),
        ({"potential": "where(r < 0.01, 1, 0)", "boundary": "wall"}, "potential: beside a wall"),
        ({"potential": "x"}, "potential: it must be even"),
        ({"potential": "1/r"}, "potential: it is too singular"),
        ({"reaction": "rho^2"}, "grows without limit"),
        ({"reaction": "1"}, "grows without limit"),
        ({"reaction": "exp(-rho)"}, "grows without limit"),
        ({"reaction": "sqrt(rho - 2)"}, "is not finite at rho = 1"),
        ({"reaction": "-sqrt(rho - 0.5) - 1"}, "the reaction is not finite"),
        ({"reaction": "-1"}, "takes rho below zero"),
        ({"reaction": "-sqrt(rho)"}, "reaction: it has a corner or an infinite slope"),
        ({"pressure": "max(rho - 1, 0)"}, "pressure: it has a corner"),
        ({"mobility": "1 - 2*rho"}, "mobility: .* above its cap"),
        ({"potential": "r", "nonlinearity": "sign(u)"}, "nonlinearity: it has no slope"),
        (
            {"species": {"a": {"reaction": "a*(2 - b)"}, "b": {"reaction": "b*(a - 1)"}}},
            "species.a.reaction: .* oscillating round a = 1, b = 2",
        ),
    ],
)
def test_it_says_why_there_is_no_answer(keys, message):
    with pytest.raises(aggsim.InputError, match=message):
        aggsim.stability(model(diffusion=1, **keys))


def test_a_factor_of_zero_switches_a_term_off():
    spec = model(confinement="c*cos(x) + t", reaction="1 + c*x - rho", parameters={"c": 0})
    assert aggsim.stability(spec)["modes"][0]["growth"] == pytest.approx(-1)


def test_the_command():
    arguments = "stability", written(KURAMOTO), "--critical", "parameters.K=0,pi"
    text = cli(*arguments).stdout
    assert "rho = 0.159155\nUnstable: the fastest mode doubles in a time of 3.47" in text
    assert text.splitlines()[4].split() == ["1", "6.283", "0.2"]
    assert text.endswith("parameters.K = 0.6.\n")
    assert json.loads(cli(*arguments, "--json").stdout) == aggsim.stability(
        "c.yaml", critical=("parameters.K", 0, np.pi)
    )
    assert "Stable" in cli("stability", "c.yaml", "--set", "diffusion=1").stdout
    assert "without bound" in cli("stability", "top_hat", "--set", "diffusion=0").stdout


@pytest.mark.parametrize(
    ("search", "message"),
    [
        ("parameters.K=1,2", "unstable at both 1 and 2"),
        ("parameters.K=1", "write KEY=LOW,HIGH"),
        ("parameters.K=1,inf", "not a finite number"),
        ("parameters.K=1,1", "two different"),
        ("parameters.Q=0,1", "no such parameter"),
        ("K=0,1", "parameters.K"),
        ("diffusion=-1,1", "with diffusion = -1"),
    ],
)
def test_bad_searches(search, message):
    assert message in cli("stability", written(KURAMOTO), "--critical", search, status=2).stderr


def test_no_final_time_is_needed():
    spec = model(diffusion=1, reaction="rho*(1 - rho)", output={"times": [5]}, final_time=None)
    assert rates(aggsim.stability(spec))[1,] == pytest.approx(-2)
    Path("c.yaml").write_text(json.dumps(spec, default=float))
    assert "Stable" in cli("stability", "c.yaml").stdout
