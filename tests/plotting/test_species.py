import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.colors import to_hex, to_rgb
from PIL import Image

from aggsim.plotting import figures
from aggsim.plotting.colours import species_colors
from tests.ecosystem import ecosystem, grown
from tests.helpers import cli, run_quietly
from tests.plotting.looking import assert_curve, colours, legend, made_up, render, texts

NAMES = ["prey", "Fox", "late", "none"]


def colors_of(*names):
    return species_colors([SimpleNamespace(species_names=names)])


def hue(rgb):
    """What a colour takes from white, whatever its depth."""
    return (1 - np.array(rgb)) / (1 - np.array(rgb)).sum()


def test_sorted_cells_show_red_inside_blue():
    bump = "*exp(-r/0.3)"
    result = run_quietly(
        {
            "species": {
                "red": {"potential": {"red": f"-4{bump}", "blue": f"-2{bump}"}},
                "blue": {"potential": {"red": f"-2{bump}", "blue": f"-1.5{bump}"}},
            },
            "initial": [{"ball": {"center": [0, 0], "radius": 1}}],
            "mass": 1,
            "noise": {"amplitude": 0.01, "seed": 1},
            "pressure": "0.3*rho^2",
            "grid": {"domain": [[-1.5, 1.5]] * 2, "cells": 20},
            "final_time": 1,
            "output": {"snapshots": 2},
        }
    )
    figure = figures.draw("density", [result], [1])
    pixels = render(figure, dpi=60)[::-1].astype(int)

    def redness(radius):
        points = radius * np.array([(1, 0), (0, 1), (-1, 0), (0, -1), (0.7, 0.7)])
        across, up = figure.axes[0].transData.transform(points).astype(int).T
        return pixels[up, across, 0] - pixels[up, across, 2]

    assert (redness(0.1) > 100).all()
    assert (redness(0.67) < -30).all()
    assert (redness(1.3) == 0).all()
    (key,) = figure.legends
    assert texts(key.get_texts()) == ["red", "blue"]
    assert [np.argmax(patch.get_facecolor()[:3]) for patch in key.get_patches()] == [0, 2]


def test_a_colour_goes_to_the_species_of_its_name():
    colors = colors_of("a", "Blue", "b", "red")
    assert len(set(colors.values())) == 4
    assert [np.argmax(to_rgb(colors[name])) for name in ("red", "Blue")] == [0, 2]
    assert len(set(colors_of(*"abcdefghijklmnop").values())) == 16


@pytest.mark.parametrize("share_of_red", [0.112, 0.293], ids=["protan", "deutan"])
def test_colours_differ_without_red_or_green_cones(share_of_red):
    linear = np.array([to_rgb(color) for color in colors_of(*"abcde").values()]) ** 2.2
    seen = (linear @ [[share_of_red, 0], [1 - share_of_red, 0], [0, 1]]) ** (1 / 2.2)
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(seen, 2)) > 0.2


def test_each_species_has_its_curves_and_its_mass():
    result = grown()
    left, right = figures.draw("overview", [result], [0, 0.1]).axes
    for line, (index, name) in zip(left.lines, itertools.product([0, 2], NAMES), strict=True):
        assert_curve(line, result.x, result.species[name][index])
    assert colours(left) == 2 * colours(right) == 2 * list(colors_of(*NAMES).values())
    assert legend(left) == [*NAMES, "t = 0", "t = 0.1"]
    assert_curve(right.lines[2], result.history["t"], result.history["mass_late"])


def test_one_species_keeps_its_colour_and_rho_is_the_total():
    result = grown()
    for name, rho in [("Fox", result.species["Fox"]), ("rho", result.rho)]:
        (axes,) = figures.draw("density", [result], [0.1], species=name).axes
        assert_curve(*axes.lines, result.x, rho[-1])
        assert (colours(axes) == [colors_of(*NAMES)["Fox"]]) == (name == "Fox")
    (axes,) = figures.draw("density", [result, made_up()], [0]).axes
    assert_curve(axes.lines[0], result.x, result.rho[0])


def test_dashes_tell_files_apart():
    (axes,) = figures.draw("radial", [grown(2), grown(2)]).axes
    assert [line.get_linestyle() for line in axes.lines] == ["-"] * 4 + ["--"] * 4
    assert axes.lines[1].get_ydata().argmax() > axes.lines[0].get_ydata().argmax()


@pytest.mark.parametrize(("dimension", "kind"), [(1, "spacetime"), (2, "density"), (3, "density")])
def test_a_rare_species_is_magnified_and_says_so(dimension, kind):
    figure = figures.draw(kind, [grown(dimension)])
    axes = figure.axes[0]
    row = (axes.images or axes.collections)[0].get_array()[0]
    for cell, name in [(4, "prey"), (12, "Fox")]:
        np.testing.assert_allclose(hue(row[cell]), hue(to_rgb(colors_of(*NAMES)[name])), atol=0.01)
        assert row[cell].min() < 0.9
    assert texts(figure.legends[0].get_texts()) == ["prey", "Fox × 10", "late", "none"]


@pytest.mark.parametrize("kind", ["density", "surface", "radial"])
@pytest.mark.parametrize("log", [False, True])
def test_an_empty_species_is_drawn_as_nothing(kind, log):
    figure = figures.draw(kind, [grown(2)], [0], log, "none")
    axes = figure.axes[0]
    if kind == "radial":
        assert not axes.lines[0].get_ydata().any()
    elif kind == "density":
        assert (axes.images[0].get_array() == 1).all()
    else:
        assert np.ptp(axes.collections[0].get_facecolor()[:, :3], axis=1).max() < 1e-9


def test_diagnostics_follow_each_species():
    result = grown()
    _, mass, *_, drift, _, spare = figures.draw("diagnostics", [result]).axes
    assert (mass.get_ylabel(), legend(spare)) == ("mass", NAMES)
    assert_curve(mass.lines[0], result.history["t"], result.history["mass_prey"])
    assert np.isfinite(drift.lines[2].get_ydata()[1:]).all()


def test_a_movie_of_one_species():
    run_quietly(ecosystem(2, [16, 4], output={"snapshots": 2}), "out.h5")
    cli("plot", "out.h5", "--species", "late", "-o", "m.gif")
    movie, green = Image.open("m.gif"), []
    for frame in range(2):
        movie.seek(frame)
        pixels = np.asarray(movie.convert("RGB"), int)
        green.append((pixels[..., 1] > pixels[..., 0] + 100).sum())
    assert to_hex((0, 158 / 255, 115 / 255)) == colors_of(*NAMES)["late"]
    assert green[1] > green[0] + 1000
    error = cli("plot", "out.h5", "--species", "wolf", status=2).stderr
    assert "out.h5: there is no species 'wolf'; it has prey, Fox, late, none" in error
