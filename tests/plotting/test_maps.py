import numpy as np
import pytest
from mpl_toolkits.mplot3d import Axes3D

from aggsim.mesh import Mesh
from aggsim.plotting import figures, selection
from aggsim.plotting.projections import PlaneView, radial_profile, to_pixels
from aggsim.plotting.scale import choose_scale
from tests.plotting.looking import (
    assert_colour_bar,
    assert_colours,
    assert_curve,
    assert_upright,
    made_up,
    render,
)
from tests.unequal_cells import UnequalMesh

CENTRES = {
    "x": np.arange(1.25, 5, 0.5),
    "y": np.arange(-1.75, 1, 0.5),
    "z": np.arange(0.25, 2, 0.5),
}
X, Y = CENTRES["x"], CENTRES["y"]


def look(figure):
    """Without the layout and the ticks, which take most of the time and move no data."""
    figure.set_layout_engine("none")
    for axes in figure.axes:
        axes.set_axis_off()
    return render(figure, dpi=60)


def test_a_row_for_each_file_and_a_column_for_each_time():
    results = [made_up(2), made_up(2, seed=1)]
    figure = figures.draw("overview", results, [0, 4])
    pixels, (*panels, bar, energy) = look(figure), figure.axes
    peak = max(result.rho[::2].max() for result in results)
    for axes in panels:
        row, column = axes.get_subplotspec().rowspan[0], axes.get_subplotspec().colspan[0]
        assert_colours(pixels, axes, X, Y, results[row].rho[2 * column] / peak)
        assert_upright(axes, "x", "" if column else f"mass = {row + 1}\ny")
        assert axes.get_title() == f"t = {4 * column}"
    assert len(panels) == 4
    assert_colour_bar(pixels, bar, "density ρ", 0, peak)
    for line, result in zip(energy.lines, results, strict=True):
        assert_curve(line, result.history["t"], result.history["energy"])


def test_a_logarithmic_map_draws_zero_in_the_lowest_colour():
    result = made_up(2)
    result.rho[0, 0, :3] = 0, 1e-3, 2
    figure = figures.draw("density", [result], [0], log=True)
    pixels, (axes, bar) = look(figure), figure.axes
    assert_colours(pixels, axes, X[:3], Y[:1], [0, np.log10(1e-3 / 2e-6) / 6, 1])
    assert_colour_bar(pixels, bar, "density ρ", 2e-6, 2, "log")


def test_projections_integrate_along_the_hidden_axis():
    result = made_up(3)
    result.mesh = Mesh.from_keys(result.spec["grid"] | {"domain": [[1, 5], [-2, 1], [0, 4]]})
    centres, steps = CENTRES | {"z": 2 * CENTRES["z"]}, {"xy": 1, "xz": 0.5, "yz": 0.5}
    sums = {p: np.einsum(f"zyx->{p[::-1]}", result.rho[1]) * step for p, step in steps.items()}
    peak = max(picture.max() for picture in sums.values())
    figure = figures.draw("density", [result], [1])
    pixels, (*panels, bar) = look(figure), figure.axes
    for axes, ((across, up), picture) in zip(panels, sums.items(), strict=True):
        assert_colours(pixels, axes, centres[across], centres[up], picture / peak)
        assert_upright(axes, across, up)
    assert_colour_bar(pixels, bar, "ρ integrated along the line of sight", 0, peak)


def test_only_a_lone_spike_is_circled():
    result = made_up(2)
    result.rho[1, 1, 6] = 1e4
    smooth, spiky, _ = figures.draw("density", [result], [0, 1]).axes
    (circle,) = spiky.lines
    place = (circle.get_transform() - spiky.transData).transform(circle.get_xydata())
    np.testing.assert_allclose(place, [[X[6], Y[1]]])
    assert not smooth.lines


@pytest.mark.parametrize(("height", "files", "dpi"), [(1, 1, 150), (4, 2, 110)])
def test_every_drawn_cell_has_a_pixel_on_a_flat_domain_and_in_a_movie(height, files, dpi):
    result = made_up(2)
    result.mesh = Mesh.from_keys(
        result.spec["grid"] | {"domain": [[0, 4], [0, height]], "cells": [600, 300]}
    )
    result.rho = np.ones((1, 300, 600))
    series = [selection.PlotSeries(result, "", [0])] * files
    scale = choose_scale("density", series, log=False)
    figure = figures.draw_snapshots("density", series, scale, "", dpi)
    figure.get_layout_engine().execute(figure)
    axes = figure.axes[0]
    axes.apply_aspect()
    cells_per_pixel = axes.images[0].get_array().shape[::-1] / axes.bbox.size
    assert 0.6 < cells_per_pixel.min() <= cells_per_pixel.max() <= 1


def test_shrinking_keeps_each_peak_in_its_place():
    values = np.arange(24).reshape(4, 6)
    mesh = Mesh(((0, 0.7), (-1, 0.1)), (6, 4))
    assert to_pixels(values, mesh, {1: 2, 0: 3}).tolist() == [[7, 9, 11], [19, 21, 23]]


def test_unequal_cells_are_drawn_where_they_lie():
    result = made_up()
    result.mesh = UnequalMesh(result.mesh.domain, result.mesh.cells)
    figure = figures.draw("spacetime", [result])
    expected = result.rho[[0, 1, 2]] / result.rho.max()
    assert_colours(look(figure), figure.axes[0], result.mesh.centers[0], [0.4, 1, 3], expected)


def test_projections_weigh_cells_by_their_volume():
    result = made_up(3)
    mesh = result.mesh = UnequalMesh(result.mesh.domain, result.mesh.cells)
    (image,) = PlaneView(selection.PlotSeries(result, "", [0]), 0, 2).layers(0, []).values()
    assert mesh.widths[2] @ image @ mesh.widths[0] == pytest.approx(mesh.integrate(result.rho[0]))
    # One of these two cells is more than twice as wide as the other, so they lie in one shell.
    result.mesh, result.rho = UnequalMesh(((0, 1),), (2,)), np.array([[1.0, 3.0]])
    assert radial_profile(result, 0)[1] == pytest.approx([3 - 2 * 0.5**1.7])


def test_time_runs_upwards_in_a_spacetime_diagram():
    results = [made_up(), made_up(seed=1)]
    figure = figures.draw("spacetime", results)
    pixels, (*panels, bar) = look(figure), figure.axes
    peak = max(result.rho.max() for result in results)
    for number, (axes, result) in enumerate(zip(panels, results, strict=True)):
        # Each time shows the nearest of the snapshots at 0, 1 and 4.
        assert_colours(pixels, axes, X, [0.4, 0.6, 2.4, 2.6], result.rho[[0, 1, 1, 2]] / peak)
        assert_upright(axes, "x", "time t")
        assert (axes.get_title(), axes.get_ylim()) == (f"mass = {number + 1}", (0, 4))
    assert_colour_bar(pixels, bar, "density ρ", 0, peak)
    assert figures.evenly_spaced_indices(9, 3) == [0, 4, 8]


@pytest.mark.parametrize("log", [False, True])
def test_a_surface_stands_over_its_cells(log, monkeypatch):
    drawn, plot = {}, Axes3D.plot_surface

    def record(axes, *points, **style):
        drawn[axes] = points
        return plot(axes, *points, **style)

    monkeypatch.setattr(Axes3D, "plot_surface", record)
    result = made_up(2)
    panels = figures.draw("surface", [result], [1, 4], log).axes
    for axes, rho, time in zip(panels, result.rho[1:], (1, 4), strict=True):
        heights = np.log10(rho) if log else rho
        np.testing.assert_allclose(drawn[axes], np.broadcast_arrays(X, Y[:, None], heights))
        assert_upright(axes, "x", "y")
        assert (axes.get_title(), axes.get_zlabel()) == (f"t = {time}", "ρ")
        low, high = axes.get_zlim()
        assert low < heights.min() < heights.max() <= high + 1e-12
        assert axes.get_zlim() == panels[0].get_zlim()
        assert not log or axes.zaxis.get_major_formatter()(-2) == "$10^{-2}$"
