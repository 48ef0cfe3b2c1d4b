"""What the scheme keeps, over random data and potentials."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aggsim.engine.schemes.paper_scheme import LIMITERS
from aggsim.engine.timestepping import positivity_bound
from tests.depth import DEPTH
from tests.helpers import EXPLICIT, SCHEMES, array_term, experiment, run_quietly

coefficient = st.floats(-2, 2).map(lambda value: round(value, 2))
potentials = st.builds(
    "({})*r + ({})*r^2 + ({})*exp(-3*r) + ({})*cos(4*x)".format, *[coefficient] * 4
)
shapes = st.lists(st.integers(2, 9), min_size=1, max_size=3).map(tuple)


def rough_data(seed, shape):
    """Empty cells beside values of very different sizes."""
    random = np.random.default_rng(seed)
    rho = random.random(shape) ** 12 * (random.random(shape) > 0.4)
    rho.flat[random.integers(rho.size)] = 1
    return rho


def evolve(rho, **keys):
    domain = [[-1, 1], [0, 1.5], [0, 1]][: rho.ndim]
    grid = {"domain": domain, "cells": rho.shape[::-1], "boundary": keys.pop("boundary", "wall")}
    return run_quietly(experiment(initial=array_term(rho), grid=grid, **keys))


@pytest.mark.parametrize("integrator", EXPLICIT)
@pytest.mark.parametrize("limiter", LIMITERS)
@settings(max_examples=5 * DEPTH)  # for each of the 18 combinations
@given(
    seed=st.integers(0, 999),
    shape=shapes,
    potential=potentials,
    scheme=st.sampled_from(SCHEMES),
    wave_speed=st.sampled_from(["adaptive", "lipschitz"]),
    boundary=st.sampled_from(["wall", "periodic"]),
    kernel=st.sampled_from(["sampled", "sampled", "averaged"]),
)
def test_positivity_and_mass_at_the_very_bound(
    integrator, limiter, seed, shape, potential, scheme, wave_speed, boundary, kernel
):
    result = evolve(
        rough_data(seed, shape),
        potential=potential,
        flux=scheme[0],
        order=scheme[1],
        limiter=limiter,
        integrator=integrator,
        cfl=positivity_bound(integrator, len(shape)),
        wave_speed=wave_speed,
        boundary=boundary,
        kernel=kernel,
        final_time=0.2,
    )
    assert result.history["min_density"].min() >= 0
    assert abs(result.history["mass"] - 1).max() < 1e-13
    assert abs(result.rho[-1].sum() * result.mesh.cell_volume - 1) < 1e-13


@pytest.mark.parametrize(("flux", "order"), SCHEMES)
@given(seed=st.integers(0, 999), shape=shapes, potential=potentials, axis=st.integers(0, 2))
def test_mirrored_data_gives_the_mirrored_result(flux, order, seed, shape, potential, axis):
    rho, axis = rough_data(seed, shape), axis % len(shape)
    keys = {"potential": potential, "flux": flux, "order": order}
    if (flux, order) == ("bulk", 2) and rho.ndim < 3:
        keys |= {"potential": potential + " - (r < 0.4)/4" * (rho.ndim == 1), "kernel": "averaged"}
    plain, mirrored = (evolve(data, **keys).rho[-1] for data in (rho, np.flip(rho, axis)))
    np.testing.assert_allclose(np.flip(mirrored, axis), plain, rtol=0, atol=1e-11 * plain.max())


@pytest.mark.parametrize(("flux", "order"), SCHEMES[:3])
@given(
    seed=st.integers(0, 999),
    shape=shapes,
    potential=potentials,
    limiter=st.sampled_from(list(LIMITERS)),
)
def test_the_centre_of_mass_stays_away_from_walls(flux, order, seed, shape, potential, limiter):
    rho = np.pad(rough_data(seed, shape), 7)
    keys = {"potential": potential, "flux": flux, "order": order, "limiter": limiter}
    # Three steps of two stages cannot carry mass across seven empty cells.
    result = evolve(
        rho, wave_speed=40, final_time=3 * 0.4 / rho.ndim / 23 / 40, **keys, output={"snapshots": 2}
    )
    centre = result.history["center_of_mass"]
    assert abs(centre - centre[0]).max() < 1e-14
    assert abs(result.rho[-1] - result.rho[0]).max() > 0 or flux == "upwind"
