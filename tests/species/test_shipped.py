"""The shipped experiments with species or crowding, on coarse grids, against theory."""

import numpy as np
import pytest

import aggsim


@pytest.mark.parametrize(("cross", "outcome"), [(0, "apart"), (2, "engulfed"), (6, "mixed")])
def test_cell_sorting_follows_steinbergs_rules(cross, outcome):
    changes = {"grid.cells": 20, "parameters.cross": cross, "final_time": 1.5, "ignore": "wall"}
    result = aggsim.run("cell_sorting", overrides=changes)
    red, blue = result.densities(-1)
    gap = np.subtract(*(result.history[f"center_of_mass_{name}"][-1] for name in ("blue", "red")))
    core = red.argmax()
    is_mixed = blue.flat[core] > 0.3 * red.flat[core]
    assert outcome == ("mixed" if is_mixed else "apart" if gap[0] > 0.5 else "engulfed")


def test_the_chase_keeps_its_distance_and_the_speed_of_two_gaussians():
    result = aggsim.run("run_and_chase", overrides={"grid.cells": 200, "final_time": 3})
    chasers, runners = (result.history[f"center_of_mass_{name}"][:, 0] for name in result.species)
    assert abs(runners - chasers - 1).max() < 2e-3
    # Each group has the variance D/W″(0), and the two blur the potential between them.
    width = 1 + 4 * 0.03 / 2
    speed = np.exp(-1 / width) / width**1.5
    assert (chasers[-1] - chasers[0]) / 3 == pytest.approx(speed, rel=0.02)


def test_the_disk_and_the_ring_have_their_radii_within_a_cell():
    result = aggsim.run("disk_in_ring", overrides={"grid.cells": 48, "final_time": 1})
    squares = sum(part**2 for part in result.mesh.points)
    radii = []
    for rho in result.densities(-1):
        # On a uniform ring r² is uniform, so its quartiles give its ends.
        order = squares.argsort(axis=None)
        shares = rho.ravel()[order].cumsum() / rho.sum()
        lower, upper = np.interp([0.25, 0.75], shares, squares.ravel()[order])
        radii += [abs(1.5 * lower - 0.5 * upper) ** 0.5, (1.5 * upper - 0.5 * lower) ** 0.5]
    assert radii[1:] == pytest.approx([0.35355, 0.73855, 0.95346], abs=result.mesh.spacing[0])


def test_adhesion_grows_ripples_at_the_rate_of_linear_theory():
    result = aggsim.run("adhesion", overrides={"grid.cells": 48, "final_time": 0.05})
    first, last = (abs(np.fft.fft2(result.snapshot(index))[2, 2]) for index in (0, -1))
    assert np.log(last / first) / 0.05 == pytest.approx(22.86, rel=0.05)
