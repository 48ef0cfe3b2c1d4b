"""Errors that three meshes have in common, each held against a true value."""

import json
import math

import numpy as np
import pytest

import aggsim
from aggsim.config.loading import load_spec
from aggsim.plotting import figures
from aggsim.problem.assembly import build_problem
from aggsim.studies.facts import facts
from tests.helpers import cli, run_quietly, write_config
from tests.plotting.looking import render


def measure(result, name):
    return result.history[name][-1], result.measure_errors[name]


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("from_file", [False, True])
def test_point_masses_keep_their_centre_and_gain_the_same_variance_anywhere(dimension, from_file):
    points, weights = np.random.default_rng(dimension).uniform(-0.7, 0.7, (3, dimension)), [1, 2, 5]
    np.savez("points.npz", **dict(zip("xyz", points.T, strict=False)), weight=weights)
    listed = [{"dirac": p, "weight": w} for p, w in zip(points.tolist(), weights, strict=True)]
    initial = [{"file": "points.npz"}] if from_file else listed
    spec = load_spec(write_config(dimension=dimension, cells=8, scheme="auto", initial=initial))
    mesh = spec.mesh
    (rho,) = build_problem(spec, mesh).initial
    for x, own in zip(mesh.points, points.T, strict=True):
        assert mesh.integrate(x * rho) == pytest.approx(np.average(own, weights=weights))
        square = np.average(own**2, weights=weights) + 0.25**2 / 4
        assert mesh.integrate(x**2 * rho) == pytest.approx(square)


@pytest.mark.parametrize(
    ("boundary", "masses"), [("periodic", [0.5, 0, 0, 0.5]), ("wall", [0, 0, 0, 1])]
)
def test_a_point_mass_on_a_side_wraps_round_or_stays_inside(boundary, masses):
    grid = {"domain": [-1, 1], "cells": 4, "boundary": boundary}
    spec = load_spec(write_config(potential=0, diffusion=1, initial=[{"dirac": 1}], grid=grid))
    np.testing.assert_allclose(build_problem(spec, spec.mesh).initial[0] / 2, masses, atol=1e-15)


def test_point_masses_merge_at_their_true_centre_and_stay_sharp():
    initial = [{"dirac": -0.3}, {"dirac": 0.22}]
    config = write_config(cells=64, scheme="auto", initial=initial, final_time=1)
    result = aggsim.run(config)
    assert result.history["center_of_mass"][-1] == pytest.approx([-0.04], abs=1e-3)
    assert np.sort(result.rho[-1])[-4:].sum() > 0.95 * result.rho[-1].sum()


def test_the_moment_of_a_mean_field_process_from_a_point_is_within_its_error():
    # The two moments obey closed ODEs. The domain is so long that it holds the log-normal tail.
    config = {
        "fields": {"mean": "integral(x*rho)", "second": "integral(x^2*rho)"},
        "drift": "mean + (0.8 - second)*x",
        "diffusion": {"coefficient": "0.5*x^2", "form": "ito"},
        "initial": [{"dirac": 1}],
        "grid": {"domain": [0, 80], "cells": 2000},
        "final_time": 1,
        "output": {"snapshots": 2},
        "measures": {"moment": "integral(x^2*rho)"},
    }
    value, error = measure(aggsim.run(config, estimate=True), "moment")
    assert abs(value - 1.928972) < error < 1e-3


def cluster(potential, dimension, cells, final_time):
    return {
        "potential": potential,
        "initial": "exp(-8*r^2)",
        "scheme": "particles",
        "grid": {"domain": [[-1, 1]] * dimension, "cells": cells},
        "final_time": final_time,
        "output": {"snapshots": 2},
        "measures": {"mean": "integral(r*rho)", "size": "sqrt(integral(r^2*rho))"},
    }


@pytest.mark.parametrize(
    ("potential", "dimension", "size"),
    [
        ("r^2/2 - 0.01*r", 1, 0.01 / math.sqrt(3)),  # uniform within ±0.01
        ("r^2/2 - 0.0004*log(r)", 2, 0.02 / math.sqrt(2)),  # a disk of the radius 0.02
    ],
)
def test_the_error_of_particles_counts_a_cluster_below_the_mesh(potential, dimension, size):
    result = run_quietly(cluster(potential, dimension, 32, 12), estimate=True)
    value, error = measure(result, "size")
    assert abs(value - size) < error < 5 * size
    assert result.error_estimate > abs(value - size) / 2


@pytest.mark.parametrize("potential", ["r^2/2", "1 + r^2/2 + r^4", "r^2/2 - 0.5*r"])
def test_an_attraction_or_a_resolved_cluster_adds_no_error_below_the_mesh(potential):
    result = aggsim.run(cluster(potential, 1, 64, 12), estimate=True)
    assert result.error_estimate < 0.1 * 2 / 64


@pytest.mark.long
def test_the_width_of_a_thin_annulus_is_within_its_error():
    config = cluster("r^4/4 - r^1.2/1.2", 2, 48, 30)
    config["measures"]["width"] = "sqrt(size^2 - mean^2)"
    value, error = measure(aggsim.run(config, estimate=True), "width")
    assert abs(value - 0.0076) < error < 0.02  # the true width is that of concentric rings


def against_a_wall(side=1, slope=0.125, cells=100):
    """With the slope 1/8, half of the mass ends on the wall, and beside it the density is 1."""
    return {
        "potential": "(x^2 - abs(x))/2",
        "confinement": f"{side * slope}*x",
        "initial": [{"box": sorted([0, side / 4])}],
        "boundary": "wall",
        "grid": {"domain": sorted([0, side]), "cells": cells},
        "final_time": 6,
    }


@pytest.mark.parametrize("side", [1, -1])
def test_a_gap_beside_a_point_mass_draws_a_warning(side):
    with pytest.warns(aggsim.AggsimWarning, match=f"point mass at x = {side * 0.005}.*gap"):
        result = aggsim.run(against_a_wall(side), estimate=True)
    assert result.warnings == ["gap"]
    below = np.cumsum(result.rho[-1][::side]) / 100
    true_error = np.abs(below - np.minimum(0.5 + np.arange(1, 101) / 100, 1)).mean() + 0.5 * 0.005
    assert 0.5 < result.error_estimate / true_error < 2


def test_a_lone_point_mass_on_a_wall_draws_no_warning():
    assert not aggsim.run(against_a_wall(slope=1, cells=40)).warnings


def test_the_summary_names_the_order_that_was_used():
    config = write_config(**against_a_wall(cells=40) | {"final_time": 0.1})
    for arguments in (["run", config, "--check"], ["run", config, "-o", "a.h5"], ["info", "a.h5"]):
        assert "auto: order 2," in cli(*arguments).stdout
    for arguments in (["run", config, "--check"], ["info", "a.h5"]):
        assert json.loads(cli(*arguments, "--json").stdout)["scheme"]["order"] == 2
    smooth = aggsim.run(write_config(potential="r^2", diffusion=0.01, cells=64))
    assert facts(smooth)["scheme"]["order"] == 4


@pytest.mark.parametrize("kind", ["density", "spacetime"])
def test_the_frame_of_a_plot_does_not_cover_mass_on_a_wall(kind):
    result = run_quietly(against_a_wall(slope=1, cells=200) | {"final_time": 0.3})
    figure = figures.draw(kind, [result])
    render(figure)
    axes = figure.axes[0]
    frame = axes.spines["left"].get_transform().transform((0, 0))[0]
    assert axes.transData.transform((0, 0))[0] - frame > 5
