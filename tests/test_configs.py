"""Every shipped experiment, on a coarse grid, against what theory says."""

import numpy as np
import pytest
from scipy import optimize, special

import aggsim
from aggsim.config.examples import examples
from scripts.published import PUBLISHED
from tests.depth import long_case


def radius(result, centre):
    return np.sqrt(sum((x - c) ** 2 for x, c in zip(result.mesh.points, centre, strict=True)))


def mean(result, values, index=-1):
    return np.average(np.broadcast_to(values, result.mesh.shape), weights=result.rho[index])


def has_collapsed(result):
    assert (
        mean(result, radius(result, result.history["center_of_mass"][0]))
        < 3 * result.mesh.spacing[0]
    )


def blow_up(result):
    start = optimize.brentq(lambda s: s - 0.2 * special.erf(6 * s) - 1 / 32, 0.01, 1)
    inside = mean(result, abs(result.x) < 1 / 32, result.index_at(0.2))
    assert inside == pytest.approx(special.erf(6 * start), abs=0.01)
    has_collapsed(result)


def two_diracs(result):
    assert mean(result, abs(result.x), result.index_at(0.5)) == pytest.approx(0.25, abs=0.005)
    has_collapsed(result)


def box(result):
    assert abs(result.rho[-1, abs(result.x) < 0.7] - 0.5).max() < 2e-3
    assert mean(result, abs(result.x)) == pytest.approx(0.5, abs=2e-3)


def granular(result):
    assert mean(result, abs(result.x)) == pytest.approx(0.5, abs=0.01)
    assert abs(result.x[result.rho[-1].argmax()]) == pytest.approx(0.5, abs=0.04)
    assert mean(result, abs(result.x) < 0.2) < 0.05  # the middle drains only like 1/t


def semicircle(result):
    assert abs(result.rho[-1] - np.sqrt(np.maximum(2 - result.x**2, 0)) / np.pi).mean() < 3e-3


def three_blobs(result):
    assert result.history["energy"][0] == pytest.approx(0.180, abs=1e-3)
    has_collapsed(result)


def three_blobs_exp(result):
    assert result.history["energy"][0] == pytest.approx(0.363, abs=1e-3)
    has_collapsed(result)


def ring(result):
    assert mean(result, radius(result, (1, 1))) == pytest.approx(3**-0.5, abs=0.015)
    assert mean(result, radius(result, (1, 1)) < 0.35) < 0.02
    # The empty corners, where the force is largest, must not have set the step.
    h = result.mesh.spacing[0]
    diagonal = 2**0.5 * (2 - h)
    assert 20 * result.steps < result.t[-1] * (diagonal**3 - diagonal) / (0.2 * h)


def disk(result):
    r = radius(result, (1, 1))
    assert result.rho[-1, r < 0.4].mean() == pytest.approx((2 / np.pi) ** 0.5, rel=0.01)
    assert (2 * mean(result, r**2)) ** 0.5 == pytest.approx((2 * np.pi) ** -0.25, rel=0.02)


def ball_3d(result):
    r = radius(result, (0, 0, 0))
    assert result.rho[-1, r < 0.3].mean() == pytest.approx(3 / (4 * np.pi * 0.216), rel=0.05)
    assert (5 / 3 * mean(result, r**2)) ** 0.5 == pytest.approx(0.6, rel=0.05)


def keller_segel_subcritical(result):
    assert np.diff(result.history["max_density"]).max() < 0
    growth = np.diff(result.history["second_moment"][[0, -1]])[0] / 0.4
    assert growth == pytest.approx(8 * np.pi, rel=0.02)


def keller_segel_supercritical(result):
    assert result.rho[-1, radius(result, (0, 0)) < 0.3].sum() * result.mesh.cell_volume > 8 * np.pi


def morse_swarm(result):
    # At rest, W ∗ ρ + 2Dρ is the same wherever there are animals.
    points = np.stack(np.broadcast_arrays(*result.mesh.points), -1).reshape(-1, 2)
    r, rho = np.linalg.norm(points[:, None] - points, axis=-1), result.rho[-1].ravel()
    level = (0.5 * np.exp(-r / 0.4) - np.exp(-r)) @ rho * result.mesh.cell_volume + 0.1 * rho
    assert result.stop_reason == "steady"
    assert np.ptp(level[rho > 0.3 * rho.max()]) < 0.03 * 0.1 * rho.max()


def opinions(result):
    # Linear theory: of the modes present, four waves round the circle grow fastest.
    waves = 2 * np.pi * np.array([1, 3, 4, 7])
    rates = 2 * (np.sin(0.1 * waves) / waves - 0.1 * np.cos(0.1 * waves)) - 5e-5 * waves**2
    rho = result.rho[-1]
    peaks = (rho > 2) & (rho > np.roll(rho, 1)) & (rho >= np.roll(rho, -1))
    assert peaks.sum() == round(waves[rates.argmax()] / (2 * np.pi))


def chemotaxis(result):
    assert mean(result, abs(result.x - mean(result, result.x))) < 2 * result.mesh.cell_volume
    fastest = (
        abs(np.diff(result.rho.cumsum(axis=1), axis=0)).sum(axis=1).max()
        * result.mesh.cell_volume**2
    )
    assert fastest / 0.025 < 1


def double_well(result):
    assert mean(result, result.x > 0) == pytest.approx(0.011841, rel=0.02)


def phase_transition(result):
    assert mean(result, result.x) == pytest.approx(0.31515, rel=0.01)


def top_hat(result):
    assert result.rho[-1].std() / result.rho[0].std() == pytest.approx(1.500, rel=0.01)


def riesz(result):
    assert result.history["second_moment"][-1] == pytest.approx(1.25566, rel=0.002)


OUTCOMES = {
    "double_well": (128, double_well),
    "phase_transition": (128, phase_transition),
    "top_hat": (100, top_hat),
    "riesz": (64, riesz),
    "blow_up": (256, blow_up),
    "two_diracs": (250, two_diracs),
    "box": (128, box),
    "granular": (256, granular),
    "semicircle": (96, semicircle),
    "one_blob": (64, has_collapsed),
    "three_blobs": (96, three_blobs),
    "three_blobs_exp": (64, three_blobs_exp),
    "ring": (128, ring),
    "disk": (80, disk),
    "ball_3d": (26, ball_3d),
    "keller_segel_subcritical": (96, keller_segel_subcritical),
    "keller_segel_supercritical": (64, keller_segel_supercritical),
    "morse_swarm": (48, morse_swarm),
    "opinions": (200, opinions),
    "chemotaxis": (250, chemotaxis),
}
# The scheme cannot promise a falling energy. These are the largest rises in a step that the
# manual admits, as shares of the whole fall.
STEADY = ["box", "semicircle", "disk", "morse_swarm", "opinions", "chemotaxis"]
STEADY += ["phase_transition"]
RISES = {"two_diracs": 1e-3, "riesz": 1e-5} | dict.fromkeys(STEADY, 1e-6)


@pytest.mark.parametrize(
    "name", [long_case(name) if name in ("ball_3d", "ring") else name for name in OUTCOMES]
)
def test_outcome(name):
    cells, check = OUTCOMES[name]
    result = aggsim.run(name, overrides={"grid.cells": cells})
    history = result.history
    # Each order measures the energy in its own way.
    same_order = np.diff(history.get("order", 0 * history["t"])) == 0
    assert np.diff(history["energy"])[same_order].max() < RISES.get(name, 0) * np.ptp(
        history["energy"]
    )
    assert abs(history["mass"] / history["mass"][0] - 1).max() < 1e-13
    assert history["min_density"].min() >= 0
    check(result)


def test_no_example_is_left_out():
    # The tables and the rate figure are run by the convergence tests; see also tests/species.
    with_species = {"cell_sorting", "run_and_chase", "disk_in_ring", "adhesion", "travelling_wave"}
    assert set(examples()) == {
        *OUTCOMES,
        *PUBLISHED,
        "rate",
        "bacteria",  # in tests/studies/fitting
        *with_species,
        *("keller_segel_parabolic", "keller_segel_elliptic", "nonlocal_fisher"),  # in tests/open
        *("traffic", "first_passage", "kramers"),
        *("broken_ring", "noisy_ring"),  # in tests/particles
        "kuramoto",
        "hysteresis",
        "spots",  # in tests/studies/steady
    }
