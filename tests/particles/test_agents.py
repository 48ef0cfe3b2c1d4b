"""`agents` against the statistics of the equation that is their limit."""

import numpy as np
import pytest
from scipy import stats

import aggsim
from tests.depth import long
from tests.helpers import assert_identical, experiment, run_quietly, slope

RELAXING = experiment(
    potential="x^2/2",
    diffusion=0.5,
    initial=[{"gaussian": {"center": 0, "sigma": 0.3}}],
    grid={"domain": [-5, 5], "cells": 200},
    final_time=0.5,
)


def distances(counts, seeds):
    equation = aggsim.run(RELAXING)
    runs = [[RELAXING | {"agents": {"count": n, "seed": s}} for s in range(seeds)] for n in counts]
    return [np.mean([aggsim.distance(aggsim.run(one), equation) for one in row]) for row in runs]


def test_the_distance_from_the_equation_falls_like_the_root_of_the_count():
    assert slope([100, 10_000], distances([100, 10_000], 5)) == pytest.approx(0.5, abs=0.1)


@long
def test_it_goes_on_falling_to_100000_agents():
    counts = [100, 1000, 10_000, 100_000]
    assert slope(counts, distances(counts, 12)) == pytest.approx(0.5, abs=0.05)


def test_the_seed_alone_picks_the_sample():
    first, again, other = (
        aggsim.run(RELAXING | {"agents": agents})
        for agents in (50, {"count": 50, "seed": 0}, {"count": 50, "seed": 1})
    )
    assert_identical(first, again)
    assert not np.isin(first.particles()[0], other.particles()[0]).any()


def test_each_species_is_drawn_from_its_own_data_and_diffuses_at_its_own_rate():
    species = {
        "still": {"initial": [{"box": [[0, 1], [-1, 0]]}, {"dirac": [-2, 1], "weight": 3}]},
        "quick": {"initial": [{"dirac": [0, 0]}], "diffusion": 0.2, "drift": [1, 0], "mass": 3},
    }
    grid = {"domain": [[-4, 4], [-3, 3]], "cells": 16}
    spec = experiment(grid=grid, species=species, potential=None, mass=1, agents=4000)
    result = aggsim.run(spec | {"final_time": 0.5})
    still, quick = (result.particles(-1, name)[0] for name in species)
    in_box = still[(still != [-2, 1]).any(axis=1)]
    assert len(in_box) == pytest.approx(1000, abs=100)
    assert stats.kstest((in_box + np.array([0, 1])).ravel(), "uniform").pvalue > 0.01
    assert stats.kstest((quick - [0.5, 0]).ravel() / 0.2**0.5, "norm").pvalue > 0.01
    assert result.particles(0)[1].tolist() == [1 / 4000] * 4000 + [3 / 4000] * 4000


def test_walls_reflect_so_that_agents_settle_into_boltzmanns_law():
    spec = experiment(potential=None, confinement="x", diffusion=0.25, initial=1, agents=3000)
    heights = run_quietly(spec | {"final_time": 5}).particles()[0][:, 0] + 1
    assert stats.kstest(heights / 0.25, stats.truncexpon(8).cdf).pvalue > 0.01


def test_two_agents_without_noise_follow_their_own_system():
    result = aggsim.run(experiment(potential="x^2/2", agents=2, final_time=1), estimate=True)
    first, last = (np.diff(result.particles(i)[0][:, 0]) for i in (0, -1))
    assert last == pytest.approx(first / np.e, rel=1e-4)
    assert result.error_estimate is None


@long
def test_noise_under_a_singular_repulsion_throws_no_agent_away():
    spec = RELAXING | {"potential": "x^2/2 - log(abs(x))", "diffusion": 0.01, "agents": 100}
    result = aggsim.run(spec | {"final_time": 2})
    # The expected variance of N agents solves v′ = −2v + (1 − 1/N)(1 + 2D).
    limit = 0.99 * 1.02 / 2
    variance = limit + (0.3**2 - limit) * np.exp(-4)
    assert result.particles()[0].std() == pytest.approx(variance**0.5, rel=0.03)


def test_the_shipped_agents_are_near_their_equation():
    short = {"final_time": 3, "grid.cells": 32, "output.snapshots": 2}
    agents = aggsim.run("noisy_ring", overrides=short)
    equation = aggsim.run("noisy_ring", overrides=short | {"agents": "off"})
    assert aggsim.distance(agents, equation) < 0.04
    assert aggsim.distance(agents, equation, time=0) < 0.02
    assert agents.history["energy"][-1] == pytest.approx(equation.history["energy"][-1], abs=0.003)
    assert agents.energy_may_rise
