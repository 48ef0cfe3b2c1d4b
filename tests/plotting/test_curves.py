import numpy as np
import pytest

from aggsim.mesh import Mesh
from aggsim.plotting import canvas, figures, selection
from aggsim.plotting.projections import radial_profile
from tests.plotting.looking import assert_curve, assert_upright, colours, legend, made_up

X = np.arange(1.25, 5, 0.5)


def test_an_overview_has_each_density_and_the_energy():
    result = made_up()
    figure = figures.draw("overview", [result])
    left, right = figure.axes
    assert figure.get_suptitle() == "A title"
    for line, rho in zip(left.lines, result.rho, strict=True):
        assert_curve(line, X, rho)
    assert legend(left) == ["t = 0", "t = 1", "t = 4"]
    assert len(set(colours(left))) == 3
    assert left.get_ylim()[0] <= 0
    assert_upright(left, "x", "density ρ")
    assert_curve(*right.lines, result.history["t"], result.history["energy"])
    assert_upright(right, "time t", "energy")


def test_colour_tells_files_apart_and_dashes_tell_times():
    a, b = made_up(), made_up(seed=1)
    left, right = figures.draw("overview", [a, b], [1, 4]).axes
    for line, rho in zip(left.lines, [*a.rho[1:], *b.rho[1:]], strict=True):
        assert_curve(line, X, rho)
    assert legend(left) == [f"t = {t}: mass = {mass}" for mass in (1, 2) for t in (1, 4)]
    assert [line.get_linestyle() for line in left.lines] == ["--", "-"] * 2
    assert colours(left)[::2] == colours(left)[1::2] == colours(right)
    for line, result in zip(right.lines, (a, b), strict=True):
        assert_curve(line, result.history["t"], result.history["energy"])


def test_many_curves_never_look_alike():
    left, right = figures.draw("overview", [made_up(seed=seed) for seed in range(11)]).axes
    assert len(set(colours(left))) == 11
    assert colours(left) == colours(right)
    assert len(set(map(canvas.nth_line_style, range(9)))) == 9


@pytest.mark.parametrize(
    ("log", "growth", "scale"), [(False, 1, "linear"), (True, 1, "log"), (False, 100, "asinh")]
)
def test_the_last_density_is_in_sight_on_every_scale(log, growth, scale):
    result = made_up()
    result.rho[-1] *= growth
    (axes,) = figures.draw("density", [result], log=log).axes
    assert axes.get_yscale() == scale
    for line, rho in zip(axes.lines, result.rho, strict=True):
        assert_curve(line, X, rho)


def test_a_radial_plot_of_one_time():
    result = made_up(2)
    (axes,) = figures.draw("radial", [result], [1]).axes
    assert_curve(*axes.lines, *radial_profile(result, 1))
    assert_upright(axes, "distance from the centre of mass", "mean density ρ")
    assert (axes.get_title(), axes.get_xlim()[0]) == ("t = 1", 0)


def test_on_a_torus_distance_is_from_the_peak_and_wraps_round():
    result = made_up(2)
    result.mesh = Mesh.from_keys(result.spec["grid"] | {"boundary": "periodic"})
    result.rho[:] = 0
    result.rho[0, 0, 0], result.rho[0, 0, -1] = 9, 8
    (axes,) = figures.draw("radial", [result], [0]).axes
    # The first shell has four cells at 1/2 and four at √2/2.
    np.testing.assert_allclose(axes.lines[0].get_xydata()[:2], [[0, 9], [(1 + 2**0.5) / 4, 1]])
    assert axes.get_xlabel() == "distance from the peak"


def test_the_energy_with_all_its_parts():
    result, parts = made_up(), ["interaction", "confinement", "internal", "other"]
    history = result.history
    history |= {f"{name}_energy": k * history["dt"] for k, name in enumerate(parts)}
    (axes,) = figures.draw("energy", [result]).axes
    assert legend(axes) == ["total", *parts]
    for line, name in zip(axes.lines, ["energy", *(f"{p}_energy" for p in parts)], strict=True):
        assert_curve(line, history["t"], history[name])


def test_a_logarithmic_energy_is_the_excess_over_the_least():
    results = [made_up(), made_up(seed=1)]
    results[1].history["energy"] = np.array([7, 3, 0, -1, -0.5])
    (axes,) = figures.draw("energy", results, log=True).axes
    assert list(axes.lines[1].get_ydata()) == [8, 4, 1, 0, 0.5]
    assert (axes.get_yscale(), legend(axes)) == ("log", ["mass = 1", "mass = 2"])
    assert_upright(axes, "time t", "energy − least energy")


def test_each_diagnostic_is_under_its_own_name():
    results = [made_up(2), made_up(2, seed=1)]
    results[0].history["max_density"][-1] = 100
    *panels, spare = figures.draw("diagnostics", results).axes
    for number, history in enumerate(result.history for result in results):
        expected = {
            "energy": history["energy"],
            "relative change of mass": (history["mass"] - history["mass"][0]) / history["mass"][0],
            "greatest density": history["max_density"],
            "least density": history["min_density"],
            "second moment": history["second_moment"],
            "drift of the centre of mass": np.hypot(
                *(history["center_of_mass"] - history["center_of_mass"][0]).T
            ),
            "step Δt": [np.nan, *history["dt"][1:]],
        }
        for axes, (name, values) in zip(panels, expected.items(), strict=True):
            assert_curve(axes.lines[number], history["t"], values)
            assert_upright(axes, "time t", name)
            assert axes.get_yscale() == ("log" if name == "greatest density" else "linear")
            assert colours(axes) == colours(panels[0])
    assert legend(spare) == ["mass = 1", "mass = 2"]


def test_chosen_times_crowd_where_the_energy_changes():
    result = made_up()
    result.t = np.arange(101.0)
    result.history = {"t": result.t, "energy": -np.minimum(result.t, 10)}
    assert selection.select_snapshots([result], (), 3)[0].indices == [0, 9, 100]
    assert selection.select_snapshots([result], (), 1)[0].indices == [100]


def test_a_scheme_stands_for_the_keys_that_it_sets():
    paper = made_up(scheme="paper", order=2, cfl=0.4)
    auto = made_up(scheme="auto", order=4, cfl=0.9, ignore=["font"])
    coarse, fine = (made_up(grid={"cells": n}) for n in (8, 16))
    assert selection.result_labels([coarse, fine]) == ["cells = 8", "cells = 16"]
    assert selection.result_labels([paper, auto]) == ["scheme = paper", "scheme = auto"]
    other = made_up(scheme="auto", order=2, cfl=0.9)
    assert selection.result_labels([auto, other]) == ["order = 4", "order = 2"]
    assert set(selection.result_labels([paper, auto, other])[2].split(", ")) == {
        "scheme = auto",
        "order = 2",
        "cfl = 0.9",
    }
