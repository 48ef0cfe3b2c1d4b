"""Particles and agents in files, commands and pictures, and what they refuse."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure

import aggsim
from aggsim.config.loading import load_spec
from aggsim.config.rules import particles as rules
from aggsim.errors import Interrupted
from aggsim.simulation import run_to_file
from aggsim.studies.accuracy import tolerance
from aggsim.studies.accuracy.estimate import run_and_estimate
from tests.depth import long
from tests.helpers import assert_identical, cli, experiment, run_quietly, write_config

PARTICLES = {"scheme": "particles"}
TWO = {"a": {"initial": "exp(-30*(x - 0.3)^2)"}, "b": {"initial": [{"dirac": -0.3}]}}
RING = {"domain": [-1, 1], "cells": 16, "boundary": "periodic"}
CASES = [
    PARTICLES
    | {"dimension": 2, "cells": 12, "final_time": 1, "measures": {"m": "integral(x*rho)"}},
    PARTICLES | {"species": TWO, "mass": 1, "drift": "(t > 0.2)*sin(5*t)", "final_time": 0.4},
    PARTICLES | {"initial": [{"dirac": -0.1}, {"dirac": 0.1}], "cells": 8, "final_time": 1},
    {"agents": 30, "diffusion": 0.05, "grid": RING, "potential": "-cos(pi*x)", "final_time": 0.05},
]


@pytest.mark.parametrize("keys", CASES, ids=str)
def test_stopping_every_few_steps_changes_no_bit(keys):
    spec, steps, stops = experiment(**keys), itertools.count(1), 0
    whole = aggsim.run(spec)
    while True:
        try:
            run_to_file(
                load_spec(spec), Path("o.h5"), False, True, 1, lambda _: not next(steps) % 5
            )
            break
        except Interrupted:
            stops += 1
    resumed = aggsim.load("o.h5")
    assert stops
    assert_identical(whole, resumed)
    for index in range(3):
        np.testing.assert_equal(whole.particles(index), resumed.particles(index))


@pytest.mark.parametrize("keys", [PARTICLES, {"agents": 20, "diffusion": 0.01}], ids=str)
def test_a_later_final_time_gives_the_bits_of_one_run(keys):
    spec = experiment(output={"every": 0.1}, flux="upwind", **keys)
    aggsim.run(spec, "o.h5")
    longer = spec | {"final_time": 0.3}
    assert_identical(aggsim.run(longer, "o.h5", resume=True), aggsim.run(longer))


def test_another_seed_does_not_resume():
    aggsim.run(experiment(agents=5), "o.h5")
    with pytest.raises(aggsim.InputError, match=r"agents\.seed is 0 in the file and 1 now"):
        aggsim.run(experiment(agents=5), "o.h5", overrides={"agents.seed": 1}, resume=True)


def test_the_file_opens_in_xarray_and_its_spec_runs_again():
    result = aggsim.run(experiment(species=TWO, mass=1, **PARTICLES), "o.h5")
    with xarray.open_dataset("o.h5") as data:
        assert data.particle_positions.dims == ("t", "particle", "axis")
        own = data.particle_positions[-1, data.particle_species.values == 1]
        np.testing.assert_array_equal(own, result.particles(-1, "b")[0])
        assert data.particle_masses.values.sum() == pytest.approx(2)
    assert_identical(result, aggsim.run(result.spec))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (PARTICLES | {"diffusion": 0.1}, "diffusion: .*cannot take diffusion; .*`agents`"),
        (PARTICLES | {"pressure": "rho"}, "pressure: .*cannot take pressure"),
        (PARTICLES | {"mobility": "1 - rho"}, "mobility: .*cannot take mobility"),
        (PARTICLES | {"nonlinearity": "atan(u)"}, "nonlinearity: .*cannot take nonlinearity"),
        (PARTICLES | {"confinement": "x > 0.1"}, "confinement that jumps"),
        (PARTICLES | {"species": {"a": {}, "b": {"reaction": "b"}}}, r"species\.b\.reaction: "),
        (PARTICLES | {"boundary": {"left": "absorbing"}}, "boundary: .*cannot take boundary"),
        (PARTICLES | {"grid": RING | {"boundary": "open"}}, "cannot take open sides"),
        (PARTICLES | {"species": {"a": {"signed": True}}}, r"species\.a\.signed: "),
        (PARTICLES | {"fields": {"c": "rho"}}, "cannot take fields"),
        (PARTICLES | {"drift": "rho"}, "a drift that depends on rho"),
        ({"agents": 9, "diffusion": "1 + x^2"}, "with a constant coefficient"),
        ({"agents": 9, "reaction": "rho"}, "agents cannot take reaction"),
        ({"agents": 9, "diffusion": {"coefficient": 1, "exponent": 2}}, "but a linear one"),
        ({"agents": 9, "tolerance": 0.1}, "tolerance: agents cannot"),
        ({"agents": 0}, "agents: it must be at least 1"),
        ({"agents": 2.5}, "agents: a whole number"),
        ({"agents": 1e12}, "agents need about .* of memory"),
    ],
    ids=str,
)
def test_what_particles_cannot_do_is_refused_by_name(keys, message):
    with pytest.raises(aggsim.InputError, match=message):
        aggsim.run(experiment(mass=1, **keys), "o.h5")
    assert not list(Path().iterdir())


def test_a_key_that_is_not_known_to_be_safe_is_refused(monkeypatch):
    monkeypatch.setattr(rules, "_SUPPORTED_KEYS", rules._SUPPORTED_KEYS - {"noise"})
    with pytest.raises(aggsim.InputError, match="cannot take noise"):
        load_spec(experiment(noise=0.1, **PARTICLES))


def test_many_agents_warn_of_a_force_that_the_cells_cannot_hold():
    spec = experiment(potential="1e-4*exp(-(r/0.005)^2)", final_time=1e-3)
    aggsim.run(spec | {"agents": 100})
    with pytest.warns(aggsim.AggsimWarning, match="narrow"):
        aggsim.run(spec | {"agents": 1000})


def test_a_drift_that_blows_up_ends_the_run():
    spec = experiment(grid=RING, potential=None, drift="1/(0.05 - t)", initial=[{"dirac": 0}])
    with (
        pytest.warns(aggsim.AggsimWarning, match=r"infinite at t = 0\.05,"),
        pytest.raises(aggsim.RunError, match=r"at t = 0\.05 "),
    ):
        aggsim.run(spec | PARTICLES)


def test_a_dirac_that_should_spread_is_warned_of():
    with pytest.warns(aggsim.AggsimWarning, match="stuck-dirac"):
        aggsim.run(experiment(potential="-abs(x)", initial=[{"dirac": 0}], **PARTICLES))


@pytest.mark.parametrize(("keys", "helps"), [({}, True), ({"diffusion": 1e-5}, False)])
def test_a_large_error_and_a_long_forecast_name_particles_where_they_apply(
    keys, helps, monkeypatch
):
    spec = experiment(cells=16, final_time=1, **keys)
    with pytest.warns(aggsim.AggsimWarning, match="large-error") as caught:
        aggsim.run(spec, estimate=True)
    assert ("scheme: particles" in str(caught[-1].message)) == helps
    monkeypatch.setattr(tolerance, "MIN_ANNOUNCED_SECONDS", 0)
    said = []
    checked = load_spec(spec | {"tolerance": 0.05, "final_time": 0.1})
    run_and_estimate(checked, checked.output_path, announce=said.append)
    assert ("scheme: particles" in said[0]) == helps


def test_the_commands_take_agents_beside_their_equation():
    config = write_config(diffusion=0.01, agents=400)
    assert "agents: 400 in all" in cli("run", config, "--check").stdout
    assert "one random sample" in cli("run", config, "-o", "a.h5").stdout
    cli("run", config, "-o", "e.h5", "--set", "agents=off")
    facts = json.loads(cli("info", "a.h5", "--json").stdout)
    assert (facts["particles"], facts["scheme"]["agents"]) == (400, {"count": 400, "seed": 0})
    assert 0 < json.loads(cli("compare", "a.h5", "e.h5", "--json").stdout)["distance"] < 0.02
    assert "there are no particles" in cli("plot", "e.h5", "--kind", "particles", status=2).stderr
    assert "agents: off" in cli("convergence", config, status=2).stderr


@long
def test_sweeps_and_convergence_studies_take_particles():
    spec = experiment(potential="k*x^2/2", parameters={"k": 1}, **PARTICLES)
    spec["measures"] = {"m": "integral(x^2*rho)"}
    rows = aggsim.sweep(spec, {"parameters.k": [1, 3]}, "runs")
    assert rows[1]["m"] / rows[0]["m"] == pytest.approx(np.exp(-0.4), rel=1e-3)
    rows = aggsim.convergence(experiment(cells=128, final_time=0.03), schemes=["particles"])
    assert rows[-1]["order"] > 1.5


def test_dots_stand_where_the_particles_are_and_a_density_beside_them():
    spec = experiment(2, 8, initial=[{"dirac": [0.5, -0.2]}, {"dirac": [-0.3, 0.7]}], agents=9)
    agents, equation = aggsim.run(spec), run_quietly(spec | {"agents": None})
    dots, cells, _ = aggsim.plot([agents, equation], "particles", time=0).axes
    assert dots.collections[0].get_offsets().tolist() == [[-0.3, 0.7], [0.5, -0.2]]
    assert (dots.get_ylabel(), cells.get_ylabel()) == ("9 agents\ny", "the equation\ny")
    np.testing.assert_array_equal(cells.images[0].get_array(), equation.rho[0])


def test_on_a_line_paths_run_through_time_and_break_at_a_periodic_side():
    spec = experiment(grid=RING, potential=None, drift=1, initial=[{"dirac": 0.2}], **PARTICLES)
    axes = Figure().subplots()
    aggsim.plot(aggsim.run(spec | {"final_time": 1}), "particles", ax=axes)
    drawn = axes.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(drawn, [[0.2, 0], [0.7, 0.5], [np.nan] * 2, [-0.8, 1]], atol=1e-12)


@pytest.mark.parametrize(("cells", "end"), [(32, 1), (64, 2), (256, 1), (256, 2)])
def test_the_ripple_of_the_lattice_raises_no_false_alarm(cells, end):
    """Kuramoto's model keeps a Poisson kernel, whose R obeys R' = R(1 − R²) (Ott and Antonsen)."""
    ring = {"domain": ["-pi", "pi"], "cells": cells, "boundary": "periodic"}
    keys = {"potential": "-2*cos(x)", "initial": "1/(1.0025 - 0.1*cos(x - 3))", "final_time": end}
    result = aggsim.run(PARTICLES | keys | {"grid": ring}, estimate=True)
    order = (1 + 399 * np.exp(-2 * end)) ** -0.5
    exact = (1 - order**2) / (1 - 2 * order * np.cos(result.mesh.centers[0] - 3) + order**2)
    assert 2 * np.pi * result.rho[-1] == pytest.approx(exact, rel=0.015)
    assert not result.warnings
