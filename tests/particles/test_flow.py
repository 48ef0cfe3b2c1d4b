"""`scheme: particles` against exact solutions and direct sums."""

from pathlib import Path

import numpy as np
import pytest
from scipy import special
from scipy.integrate import solve_ivp

import aggsim
from aggsim.engine.convolution import passes
from aggsim.engine.particles import assignment, particle_mesh
from tests.depth import long, long_case
from tests.helpers import experiment, run_quietly, slope


def particles(dimension=1, cells=32, **keys):
    return experiment(dimension, cells, scheme="particles", **keys)


def diracs(*places):
    return [{"dirac": place} for place in places]


def square(half, cells, **keys):
    return particles(grid={"domain": [[-half, half]] * 2, "cells": cells}, **keys)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_quadratic_potential_contracts_each_particle_exactly(dimension, monkeypatch):
    # Small blocks, so that the work is cut up as that of a million particles is.
    monkeypatch.setattr(
        assignment, "BLOCK_WEIGHTS", 3**dimension * 10 ** min(dimension + 1, 3) // 3
    )
    monkeypatch.setattr(passes, "BLOCK_VALUES", 20)
    monkeypatch.setattr(particle_mesh, "MAX_LINE_LENGTH", 1)
    monkeypatch.setattr(particle_mesh, "MAX_ROW_LENGTH", 4)
    # Unequal cells and an unequal W, so that no two axes can be mistaken for each other.
    rates = np.array([1, 2, 0.5])[:dimension]
    potential = " + ".join(f"{k}*{axis}^2/2" for k, axis in zip(rates, "xyz", strict=False))
    spec = particles(dimension, [20, 12, 10][:dimension], potential=potential, final_time=0.5)
    result = aggsim.run(spec | {"initial": "exp(-6*r^2 + x)"})
    (start, masses), (end, _) = result.particles(0), result.particles(-1)
    centre = masses @ start
    assert end == pytest.approx(centre + (start - centre) * np.exp(-rates / 2), abs=1e-3)
    energy = (masses @ (end - centre) ** 2) @ rates / 2
    assert result.history["energy"][-1] == pytest.approx(energy, rel=1e-6)
    assert result.history["center_of_mass"][-1] == pytest.approx(centre, abs=1e-13)
    assert result.rho[-1].sum() * result.mesh.cell_volume == pytest.approx(1, abs=1e-13)
    assert result.rho.min() >= 0


@pytest.mark.parametrize("cells", [40, 42, 44])
def test_a_periodic_line_that_is_cut_into_rows_gives_the_same_forces(cells, monkeypatch):
    grid = {"domain": [[-1, 1]], "cells": cells, "boundary": "periodic"}
    spec = particles(grid=grid, potential="abs(sin(pi*x/2))", initial="exp(sin(pi*x))")
    whole = aggsim.run(spec).particles(-1)[0]
    monkeypatch.setattr(particle_mesh, "MAX_LINE_LENGTH", 1)
    monkeypatch.setattr(particle_mesh, "MAX_ROW_LENGTH", 4)
    assert aggsim.run(spec).particles(-1)[0] == pytest.approx(whole, abs=1e-12)


@pytest.mark.parametrize("boundary", ["wall", "periodic", ["wall", "periodic"]])
def test_the_mesh_agrees_with_a_direct_sum_for_species_that_feel_unequally(boundary):
    w = "-cos(pi*x)*cos(pi*y) - 0.3*sin(pi*x)*sin(pi*y)"
    species = {
        "a": {"initial": "exp(-9*((x - 0.4)^2 + y^2))", "mass": 1, "potential": {"b": w}},
        "b": {"initial": "exp(-9*(x^2 + (y - 0.3)^2))", "mass": 2, "potential": f"0.5*({w})"},
        "none": {"mass": 0},
    }
    grid = {"domain": [[-1, 1]] * 2, "cells": [24, 20], "boundary": boundary}
    result = run_quietly(particles(grid=grid, species=species, potential=None, final_time=1e-6))
    (a, of_a), (b, of_b) = (result.particles(0, name) for name in "ab")

    def pull(on, by, masses):
        (sx, sy), (cx, cy) = (
            f(np.pi * (on.T[..., None] - by.T[:, None])) for f in (np.sin, np.cos)
        )
        return -np.pi * (np.array([sx * cy - 0.3 * cx * sy, cx * sy - 0.3 * sx * cy]) @ masses).T

    speeds = [(result.particles(-1, name)[0] - result.particles(0, name)[0]) * 1e6 for name in "ab"]
    assert speeds[0] == pytest.approx(pull(a, b, of_b), abs=0.01)
    assert speeds[1] == pytest.approx((pull(b, a, of_a) + pull(b, b, of_b)) / 2, abs=0.01)
    assert result.particles(-1, "none")[0].shape == (0, 2)


def test_diracs_start_where_they_are_put_and_merge_at_their_centre_of_mass():
    initial = [{"dirac": -0.4321, "weight": 3}, {"dirac": 0.5679}]
    spec = particles(initial=initial, final_time=3, output={"times": [0.5]})
    result = aggsim.run(spec, estimate=True)
    assert result.particles(0)[0].tolist() == [[-0.4321], [0.5679]]
    assert result.particles(0)[1].tolist() == [0.75, 0.25]
    assert result.particles(1)[0][:, 0] == pytest.approx([-0.3071, 0.1929], abs=1e-13)
    assert np.ptp(result.particles(2)[0]) == 0
    assert result.particles(2)[0][0, 0] == pytest.approx(-0.1821, abs=1e-13)
    assert result.history["energy"][[0, -1]] == pytest.approx([3 / 16, 0], abs=1e-13)
    assert result.error_estimate < 1e-12
    assert result.steps < 60


def test_the_energy_falls_as_diracs_merge_under_a_logarithm():
    spec = particles(2, potential="log(r)", initial=diracs([0, 0.3], [0, -0.3], [0.3, 0]))
    result = aggsim.run(spec | {"final_time": 1})
    assert result.particles()[0] == pytest.approx(np.array([[0.1, 0]] * 3), abs=1e-12)
    assert np.diff(result.history["energy"]).max() < 1e-3


def test_a_few_diracs_follow_their_system_far_more_closely_than_a_cell():
    start = np.random.default_rng(0).uniform(-0.5, 0.5, (5, 2))
    spec = particles(2, potential="r^4/4 - r^2/2", initial=diracs(*start), final_time=3)

    def velocity(_, flat):
        offsets = flat.reshape(-1, 1, 2) - flat.reshape(-1, 2)
        return (offsets * (1 - (offsets**2).sum(-1, keepdims=True))).mean(axis=1).ravel()

    exact = solve_ivp(velocity, (0, 3), start.ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
    assert aggsim.run(spec).particles()[0].ravel() == pytest.approx(exact, abs=1e-5)


def test_a_dirac_beside_a_density_and_points_from_a_file_keep_their_places():
    Path("points.csv").write_text("x,weight\n0.123,1\n-0.7,3\n")
    initial = ["exp(-30*x^2)", {"dirac": 0.4567}, {"file": "points.csv", "weight": 2}]
    positions, masses = aggsim.run(particles(initial=initial)).particles(0)
    assert positions[-3:, 0].tolist() == [0.4567, 0.123, -0.7]
    assert masses[-3:] == pytest.approx([1 / 4, 1 / 8, 3 / 8], rel=1e-13)


def test_diracs_meet_across_a_periodic_side():
    grid = {"domain": [-1, 1], "cells": 32, "boundary": "periodic"}
    spec = particles(grid=grid, initial=diracs(-0.7, 0.9), final_time=1, ignore="cut-kernel")
    assert aggsim.run(spec).particles()[0][:, 0] == pytest.approx([-0.9, -0.9], abs=1e-12)


def test_a_wall_stops_a_particle_which_slides_along_it_and_leaves_when_the_flow_turns():
    spec = particles(2, potential=None, initial=diracs([0.5, 0]), final_time=1.5)
    with pytest.warns(aggsim.AggsimWarning, match="wall"):
        result = aggsim.run(spec | {"drift": ["where(t < 1, 1, -1)", "0.2"]})
    assert result.particles(1)[0][0] == pytest.approx([1, 0.15], abs=1e-9)
    assert result.particles(2)[0][0] == pytest.approx([0.5, 0.3], abs=1e-9)


def test_no_step_passes_over_a_pulse_or_a_narrow_barrier():
    spec = particles(potential=None, initial=diracs(-0.9), final_time=10)
    pulse = aggsim.run(spec | {"drift": "1000*(t > 7)*(t < 7.001)"})
    assert pulse.particles()[0][0, 0] == pytest.approx(0.1, abs=1e-6)
    barrier = aggsim.run(spec | {"confinement": "-x + 0.2*exp(-(x/0.05)^2)"})
    assert -0.1 < barrier.particles()[0][0, 0] < -0.05


def test_a_kink_of_v_holds_particles_without_stalling_them():
    result = aggsim.run(particles(potential=None, confinement="abs(x - 0.2)", final_time=1.5))
    assert abs(result.particles()[0] - 0.2).max() < 0.1 * result.mesh.spacing[0]
    assert result.steps < 1000


def test_a_small_ripple_grows_at_its_true_rate():
    grid = {"domain": ["-pi", "pi"], "cells": 64, "boundary": "periodic"}
    spec = particles(grid=grid, potential="-cos(x)", initial="1 + 1e-4*cos(x)", final_time=8)
    order = aggsim.run(spec | {"measures": {"R": "integral(rho*cos(x))"}}).history["R"]
    assert order[-1] / order[0] == pytest.approx(np.exp(4), rel=0.01)


def test_a_smooth_density_converges_at_order_2_and_the_estimate_knows_it():
    errors, cells = [], [64, 128, 256]
    for n in cells:
        spec = particles(cells=n, potential=None, confinement="-x^2/2", initial="exp(-200*x^2)")
        result = aggsim.run(spec | {"final_time": 1}, estimate=True)
        below = (1 + special.erf(200**0.5 / np.e * result.mesh.edges[0][1:])) / 2
        errors.append(abs(result.rho[-1].cumsum() * 2 / n - below).sum() * 2 / n)
        assert 0.3 < result.error_estimate / errors[-1] < 4
    assert slope(cells, errors) > 1.8


def test_a_tolerance_is_met_after_blow_up():
    spec = particles(initial="exp(-36*x^2)", final_time=0.25, tolerance=1e-3)
    positions, masses = aggsim.run(spec).particles()
    # Each quantile q moves at the speed 1 − 2q, until it reaches the point mass at 0.
    q = (np.arange(10**5) + 0.5) / 10**5
    start = special.erfinv(2 * q - 1) / 6
    exact = np.sign(start) * np.maximum(abs(start) - abs(2 * q - 1) / 4, 0)
    order = positions[:, 0].argsort()
    found = positions[order, 0][np.searchsorted(masses[order].cumsum(), q)]
    assert abs(found - exact).mean() < 1e-3


def test_a_repulsion_spreads_a_blob_into_an_even_disk():
    spec = square(1.5, 32, potential="r^2/2 - log(r)", initial="exp(-6*r^2)", final_time=6)
    result = aggsim.run(spec)
    inside = np.hypot(*result.mesh.points) < 0.75
    assert result.history["second_moment"][-1] == pytest.approx(0.5, rel=0.005)
    assert result.rho[-1, inside] == pytest.approx(1 / np.pi, rel=0.01)
    assert result.rho[-1].max() < 1.02 / np.pi


def test_a_flow_that_spreads_and_turns_leaves_no_speckle():
    spec = square(2, 64, potential=None, initial="exp(-10*r^2)", drift=["x - y", "x + y"])
    result = aggsim.run(spec | {"final_time": 1.5, "ignore": "wall"})
    width, r = 10 * np.exp(-3), np.hypot(*result.mesh.points)
    share = result.rho[-1] / (width / np.pi * np.exp(-width * r**2))
    assert share[r < 0.7] == pytest.approx(1, abs=0.04)
    assert abs(np.diff(share, 2, axis=0)[r[1:-1] < 0.7]).max() < 0.01


def test_a_shear_keeps_a_uniform_density_uniform():
    grid = {"domain": [[0, "2*pi"]] * 2, "cells": 48, "boundary": "periodic"}
    spec = particles(grid=grid, potential=None, initial=1, drift=["sin(y)", "sin(x)"], mass="given")
    assert aggsim.run(spec | {"final_time": 1.5}).rho == pytest.approx(1, abs=0.02)


def test_clusters_that_part_leave_the_gap_empty():
    spec = particles(cells=64, potential=None, confinement="(x^2 - 0.25)^2", final_time=12)
    result = aggsim.run(spec)
    assert not result.rho[-1, abs(abs(result.x) - 0.5) > 0.05].any()


def test_measures_that_are_linear_in_the_density_are_free_of_the_cells():
    measures = {
        "linear": "integral(where(x > 0, x^2*rho/2, 0) - rho*t)",
        "square": "integral(rho^2)",
        "shifted": "integral(rho + 1)",
    }
    spec = particles(potential=0, initial=diracs(0.3, -0.2), measures=measures)
    last = aggsim.run(spec).history_row(-1)
    assert [last[name] for name in measures] == pytest.approx([0.0225 - 0.1, 8, 3], rel=1e-12)


def test_a_dirac_that_creeps_within_its_cell_is_not_steady():
    spec = particles(potential=None, confinement="(x - 0.03)^2/2", initial=diracs(0.05))
    result = aggsim.run(spec | {"final_time": 100, "stop_when_steady": 1e-6})
    assert result.stop_reason == "steady"
    assert result.particles()[0][0, 0] == pytest.approx(0.03, abs=1e-5)


@pytest.mark.parametrize("cells", [32, long_case(64)])
def test_the_ring_breaks_into_three(cells):
    result = aggsim.run("broken_ring", overrides={"grid.cells": cells, "final_time": 20})
    assert result.history["threefold"][-1] == pytest.approx(0.235, abs=0.01)
    assert np.diff(result.history["energy"]).max() < 0


@long
def test_an_anisotropic_repulsion_leaves_a_line():
    spec = square(2, 64, potential="r^2/2 - log(r) + x^2/r^2", initial="exp(-3*r^2)", final_time=30)
    assert aggsim.run(spec | {"measures": {"m": "integral(x^2*rho)"}}).history["m"][-1] < 1e-3
