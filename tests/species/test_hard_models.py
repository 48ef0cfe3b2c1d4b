"""Ordinary models that rules made for one conserved density get wrong."""

import numpy as np
import pytest
from scipy import integrate, optimize, special

import aggsim
from aggsim.cli.info import facts
from tests.helpers import run_quietly
from tests.species.models import last, model


def test_a_fisher_front_is_not_seeded_ahead():
    keys = {"diffusion": 1, "reaction": "rho*(1 - rho)", "initial": "0.1*exp(-x^2)"}
    # From 16,000 cells with second differences and a stiff solver of SciPy.
    assert last(aggsim.run(model([-200, 200], 2000, 60, **keys))) / 2 == pytest.approx(
        110.9, rel=2e-3
    )


def habitat_mass(edge):
    """Of the steady state of ρ″ + ρ(1 − ρ) = 0 inside, which meets e^(−|x|) outside."""

    def shoot(peak):
        def rate(_, y):
            return y[1], -y[0] * (1 - y[0]), y[0]

        return integrate.solve_ivp(rate, (0, edge), (peak, 0, 0), rtol=1e-9).y[:, -1]

    rho, _, inside = shoot(optimize.brentq(lambda peak: shoot(peak)[:2].sum(), 1e-3, 0.9))
    return 2 * (inside + rho)


@pytest.mark.parametrize("edge", [0.89, 0.95])
def test_the_edge_of_a_habitat_lies_within_a_cell(edge):
    reaction = f"where(abs(x) < {edge}, rho*(1 - rho), -rho)"
    spec = model([-10, 10], 100, 200, diffusion=1, reaction=reaction, initial="0.1*exp(-x^2)")
    assert last(aggsim.run(spec)) == pytest.approx(habitat_mass(edge), rel=0.03)
    assert "jump" in run_quietly(spec | {"scheme": "paper", "final_time": 0.1}).warnings


def test_two_coarse_grids_that_agree_by_chance_are_not_believed():
    reaction = "where(abs(x - 0.331) < 0.944, rho*(1 - rho), -rho)"
    keys = {"diffusion": 1, "reaction": reaction, "initial": "0.1*exp(-x^2)"}
    # 16 and 32 cells both give a mass of 0.73, and finer grids 0.64.
    with pytest.warns(aggsim.AggsimWarning, match="large-error|no-convergence"):
        aggsim.run(model([-10, 10], 32, 22.9, "wall", ignore="wall", **keys), estimate=True)


def test_a_source_far_narrower_than_a_cell_gives_its_mass():
    reaction = "exp(-x^2/(2*0.002^2))/(0.002*sqrt(2*pi)) - rho"
    result = aggsim.run(model([-1, 1], 100, 1, diffusion=0.1, reaction=reaction, initial=1))
    assert last(result) == pytest.approx(1 + np.exp(-1), rel=1e-4)


def test_a_law_in_which_position_and_density_do_not_separate():
    result = aggsim.run(
        model([0, 1], 10, 30, reaction="exp(-rho*(1 + (x < 0.55))) - 0.5", initial=1)
    )
    mixed = optimize.brentq(lambda rho: np.exp(-rho) + np.exp(-2 * rho) - 1, 0, 1)
    np.testing.assert_allclose(result.rho[-1][4:7], [np.log(2) / 2, mixed, np.log(2)], rtol=1e-4)


DOSES = {
    "reaction": "0.1*rho - 100*rho*(mod(t - 0.5, 1) < 0.002)",
    "initial": "1 + 0.5*cos(2*pi*x)",
    "diffusion": 0.01,
}


@pytest.mark.parametrize("integrator", [None, "implicit", "ssprk104"])
def test_steps_land_on_every_dose(integrator):
    result = aggsim.run(model([0, 1], 32, 20, integrator=integrator, **DOSES))
    assert last(result) == pytest.approx(np.exp(-2), rel=1e-3)


def test_the_papers_steps_say_when_they_pass_a_dose():
    assert "narrow" in run_quietly(model([0, 1], 32, 20, scheme="paper", **DOSES)).warnings


def test_a_resumed_run_still_says_that_it_has_passed_a_pulse():
    keys = {"initial": "1 + x/2", "potential": "r^2/100", "drift": "(t > 0.3)*(t < 0.3001)"}
    spec = model([-1, 1], 16, 1, scheme="paper", **keys)
    assert "narrow" in run_quietly(spec, "out.h5").warnings
    assert "narrow" in run_quietly(spec | {"final_time": 2}, "out.h5", resume=True).warnings


@pytest.mark.parametrize("key", ["reaction", "drift"])
def test_a_smooth_pulse_is_not_stepped_over(key):
    pulse = "exp(-((t - 70.3)/0.01)^2)/(0.01*sqrt(pi))"
    keys = {key: pulse + ("*rho" if key == "reaction" else "/4"), "initial": "2 + cos(2*pi*x)"}
    result = aggsim.run(model([0, 1], 32, 100, **keys))
    exact = np.e * result.rho[0] if key == "reaction" else np.roll(result.rho[0], 8)
    np.testing.assert_allclose(result.rho[-1], exact, rtol=1e-3)


def test_a_rare_species_has_its_own_error():
    tracer = {
        "initial": [{"gaussian": {"center": 0.5, "sigma": 0.02}}],
        "mass": 1,
        "diffusion": 1e-5,
    }
    host = {"initial": "1 + 0.2*cos(2*pi*x)", "mass": 1e4, "diffusion": 0.01}
    keys = {"species": {"host": host, "tracer": tracer}, "measures": {"peak": "maximum(tracer)"}}
    with pytest.warns(aggsim.AggsimWarning, match="tracer"):
        result = aggsim.run(model([0, 1], 48, 2, drift=1, **keys), estimate=True)
    assert result.error_share < 0.01 < 0.2 < facts(result)["species"]["tracer"]["error_share"]
    exact = 1 / np.sqrt(2 * np.pi * (0.02**2 + 4e-5))
    assert 0.3 < result.measure_errors["peak"] / (exact - last(result, "peak")) < 10


@pytest.mark.parametrize(("cells", "order"), [(64, None), (32, 2)])
def test_a_small_ripple_that_the_grid_wears_away_is_reported(cells, order):
    keys = {"drift": 1, "mobility": "1 - rho", "initial": "0.2 + 0.002*cos(2*pi*6*x)"}
    result = run_quietly(model([0, 1], cells, 5, order=order, **keys), estimate=True)
    assert {"large-error", "no-convergence"} & set(result.warnings)


def test_a_ripple_that_has_decayed_and_a_species_that_has_died_draw_no_warning():
    species = {"kept": {}, "lost": {"reaction": "-30*lost"}}
    keys = {"species": species, "diffusion": 0.05, "drift": 1, "initial": "1 + 0.1*cos(6*pi*x)"}
    assert aggsim.run(model([0, 1], 32, 1, **keys), estimate=True).warnings == []


PINNED = {"diffusion": 1e-6, "reaction": "rho*(1 - rho)*(rho - 0.4)", "initial": "x < 0.25"}


def test_a_pinned_front_is_unresolved_and_a_tolerance_frees_it():
    spec = model([0, 1], 96, 300, "wall", **PINNED)
    with pytest.warns(
        aggsim.AggsimWarning, match=r"front of rho is 0\.002, .* 500 cells \[unresolved"
    ):
        aggsim.run(spec)
    result = aggsim.run(spec | {"tolerance": 2e-3})
    assert last(result) == pytest.approx(0.25 + 300 * 0.1 * 2e-6**0.5, abs=2e-3)


def test_a_short_attraction_and_a_short_wave_are_unresolved():
    keys = {"potential": "-exp(-(x/0.004)^2)", "diffusion": 1, "initial": "2 + cos(2*pi*x)"}
    with pytest.warns(aggsim.AggsimWarning, match="range of the attraction"):
        aggsim.run(model([0, 1], 32, 0.01, **keys))
    species = {
        "u": {"initial": "1 + 1e-3*cos(x*pi/200)", "diffusion": 1, "reaction": "0.1 - u + u^2*v"},
        "v": {"initial": 0.9, "diffusion": 20, "reaction": "0.9 - u^2*v"},
    }
    with pytest.warns(aggsim.AggsimWarning, match="wavelength that grows fastest"):
        aggsim.run(model([0, 400], 16, 30, species=species), estimate=True)


@pytest.mark.parametrize("rate", [1e2, 1e8])
@pytest.mark.parametrize("cells", [[100], [32, 32]])
def test_a_fast_exchange_takes_few_steps(cells, rate):
    species = {"a": {"diffusion": 1, "reaction": "k*(b - a)"}, "b": {"reaction": "k*(a - b)"}}
    keys = {"species": species, "initial": "exp(-r^2)", "mass": 0.5, "parameters": {"k": rate}}
    result = aggsim.run(model([[-9, 9]] * len(cells), cells, 2, "wall", **keys))
    assert last(result, "second_moment") == pytest.approx(2.5 * len(cells), rel=1e-3)
    assert result.steps < 200


def test_robertsons_reactions_turn_stiff_only_after_the_start():
    species = {
        "a": {"initial": 1, "reaction": "1e4*b*c - 0.04*a"},
        "b": {"initial": 0, "reaction": "0.04*a - 1e4*b*c - 3e7*b^2"},
        "c": {"initial": 0, "reaction": "3e7*b^2"},
    }
    result = aggsim.run(model([0, 1], 8, 4e5, species=species))

    def rate(_, y):
        first, second = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return -first, first - second, second

    exact = integrate.solve_ivp(rate, (0, 4e5), (1, 0, 0), "LSODA", rtol=1e-9, atol=1e-16).y[:, -1]
    np.testing.assert_allclose(result.densities(-1)[:, 0], exact, rtol=1e-4)
    assert result.steps < 300


def test_a_density_slides_along_a_jump_of_its_reaction():
    keys = {"reaction": "1 - 2*(rho > 0.5)", "initial": "0.2 + 0.1*cos(2*pi*x)", "diffusion": 0.01}
    result = aggsim.run(model([0, 1], 32, 1, **keys))
    np.testing.assert_allclose(result.rho[-1], 0.5, atol=3e-3)
    assert result.steps < 300


def test_a_rare_escape_comes_at_kramers_rate_and_has_an_estimate():
    keys = {"confinement": "x^4/4 - x^2/2", "diffusion": 0.015, "mass": 1}
    keys |= {"initial": [{"gaussian": {"center": -1, "sigma": 0.12}}]}
    spec = model([-2, 2], 100, 1e7, "wall", measures={"p": "integral(rho*(x > 0))"}, **keys)
    result = aggsim.run(spec, estimate=True)

    def integral(sign, low, high):
        return integrate.quad(lambda x: np.exp(sign * (x**4 / 4 - x**2 / 2) / 0.015), low, high)[0]

    exact = (1 - np.exp(-2e7 * 0.015 / (integral(1, -1, 1) * integral(-1, 0, 2)))) / 2
    assert last(result, "p") == pytest.approx(exact, rel=0.01)
    assert result.steps < 100
    assert result.measure_errors["p"] < 0.01 * exact


def test_a_reaction_that_would_turn_a_density_negative_is_reported():
    species = {
        "u": {"initial": 0.5, "reaction": "u*(1 - u)*(u - 0.1) - w"},
        "w": {"initial": 0, "reaction": "0.01*(0.5*u - w)"},
    }
    with pytest.warns(aggsim.AggsimWarning, match=r"species\.u\.reaction: .* below 0.*\[clipped"):
        aggsim.run(model([0, 100], 8, 120, species=species, diffusion=1))


@pytest.mark.parametrize(
    ("potential", "is_cut"),
    [("log(r)/(2*pi)", True), ("-exp(-r/0.05)", False), ("-abs(cos(pi*x))*cos(2*pi*y)", False)],
)
def test_a_potential_that_is_cut_at_half_a_period_is_reported(potential, is_cut):
    spec = model([[0, 1]] * 2, 16, 1e-3, potential=potential, diffusion=1, initial=1)
    assert ("cut-kernel" in run_quietly(spec).warnings) == is_cut


def test_a_queue_before_a_speed_limit_does_not_overshoot():
    keys = {"drift": "1 - 0.5*(x > 0)", "mobility": "1 - rho", "initial": "where(x < 0, 0.4, 0.2)"}
    result = aggsim.run(model([-3, 3], 300, 1, "wall", **keys))
    queue, jam = result.rho[-1][(result.x > -1) & (result.x < 0)], (1 + 0.5**0.5) / 2
    assert (queue.min(), queue.max()) == pytest.approx((0.4, jam), abs=0.01 * (jam - 0.4))


def test_a_tilted_washboard_runs_on_a_ring_at_stratonovichs_speed():
    keys = {"confinement": "cos(x) - 0.5*x", "diffusion": 0.2, "initial": 1, "mass": 1}
    speed = {"v": "integral(rho*(0.5 + sin(x)))"}
    result = aggsim.run(model([0, "2*pi"], 64, 40, measures=speed, **keys), estimate=True)
    lags = integrate.quad(lambda s: np.exp(-2.5 * s) * special.i0(10 * np.sin(s / 2)), 0, 2 * np.pi)
    assert last(result, "v") == pytest.approx(0.2 * -np.expm1(-5 * np.pi) / lags[0], rel=0.01)
    assert result.energy_may_rise


def test_a_cosine_between_walls_seeds_no_other_wave():
    species = {
        "u": {"initial": "2 + 0.03*cos(pi*x/2)", "diffusion": 1, "reaction": "2 - 4.65*u + u^2*v"},
        "v": {"initial": 1.825, "diffusion": 10.6, "reaction": "3.65*u - u^2*v"},
    }
    spec = model([0, 20], 64, 20, "wall", species=species)
    assert not aggsim.stability(spec)["stable"]
    assert np.ptp(aggsim.run(spec).species["u"][-1]) < 1e-3


def test_a_wall_is_reported_only_where_mass_has_come_to_it():
    keys = {"diffusion": 1, "reaction": "rho*(1 - rho)"}
    assert aggsim.run(model([0, 30], 60, 3, "wall", initial="x < 5", **keys)).warnings == []
    with pytest.warns(aggsim.AggsimWarning, match="wall"):
        aggsim.run(model([0, 30], 60, 15, "wall", initial="x < 5", **keys))
