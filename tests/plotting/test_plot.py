import csv
import functools
import io
import os
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import aggsim
from aggsim.plotting import canvas, figures, selection
from aggsim.plotting.projections import radial_profile
from aggsim.storage import reader
from tests.helpers import cli, experiment, start
from tests.plotting.looking import made_up, render

FITTING = {
    1: ["overview", "density", "spacetime", "energy", "diagnostics"],
    2: ["overview", "density", "surface", "radial"],
    3: ["overview", "radial"],
}


@functools.cache
def in_memory(dimension, mass):
    return stored(None, dimension, mass=mass)


def stored(name="out.h5", dimension=1, **keys):
    return aggsim.run(experiment(dimension, {1: 64, 2: 24, 3: 16}[dimension], **keys), name)


@pytest.mark.parametrize(
    ("dimension", "kind", "files"),
    [
        *((d, kind, 1) for d, kinds in FITTING.items() for kind in kinds),
        *((1, kind, 2) for kind in ("overview", "spacetime", "energy")),
        *((d, kind, 2) for d, kind in [(2, "overview"), (2, "surface"), (3, "density")]),
    ],
)
def test_every_kind_is_drawn_whole(dimension, kind, files):
    results = [in_memory(dimension, mass) for mass in (1, 2)[:files]]
    # Each panel takes time to lay out, so figures of several rows get two columns.
    times = (0, 0.1) if dimension == 3 or (dimension, files) == (2, 2) else ()
    with canvas.plot_style():
        figure = figures.draw(kind, results, times, log=files == 2)
        pixels = render(figure, dpi=50)
    assert (np.ptp(pixels, axis=-1) > 50).mean() > 1e-3, "nothing in colour"
    assert all((edge == 255).all() for edge in (pixels[0], pixels[-1], pixels[:, 0], pixels[:, -1]))


def test_x_and_y_are_the_right_way_round_in_file_picture_and_export():
    bump = [{"gaussian": {"center": [3.1, 0.5], "sigma": 0.12}}]
    result = aggsim.run(
        experiment(initial=bump, grid={"domain": [[0, 4], [0, 2]], "cells": [20, 10]}), "out.h5"
    )
    assert np.unravel_index(result.rho[0].argmax(), (10, 20)) == (2, 15)
    assert result.history["center_of_mass"][0] == pytest.approx([3.1, 0.5], abs=1e-3)

    rows = csv.DictReader(io.StringIO(cli("export", "out.h5", "--time", 0).stdout))
    peak = max(rows, key=lambda row: float(row["rho"]))
    assert [float(peak[name]) for name in ("x", "y", "rho")] == pytest.approx(
        [3.1, 0.5, result.rho[0].max()]
    )

    figure = figures.draw("density", [result], [0])
    pixels, axes = render(figure, dpi=50)[::-1], figure.axes[0]
    brightest = [
        tuple(pixels[int(y), int(x)]) == (253, 231, 36)
        for x, y in axes.transData.transform([(3.1, 0.5), (3.1, 1.5), (0.9, 0.5)])
    ]
    assert brightest == [True, False, False]
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_aspect()) == ("x", "y", 1)


def test_projections_keep_their_axes():
    bump = [{"gaussian": {"center": [0.5, -0.1, -0.5], "sigma": 0.1}}]
    figure = figures.draw(
        "density", [aggsim.run(experiment(3, 10, initial=bump, potential=0))], [0]
    )
    peaks = {
        (axes.get_xlabel(), axes.get_ylabel()): divmod(axes.images[0].get_array().argmax(), 10)[
            ::-1
        ]
        for axes in figure.axes[:3]
    }
    assert peaks == {("x", "y"): (7, 4), ("x", "z"): (7, 2), ("y", "z"): (4, 2)}


def test_a_one_cell_spike_survives_on_a_fine_grid():
    result = aggsim.run(
        experiment(
            2, [900, 700], potential=0, initial=[{"dirac": [0.3, 0.3]}], output={"snapshots": 2}
        )
    )
    figure = figures.draw("density", [result])
    pixels, (left, bottom, right, top) = (
        render(figure)[::-1],
        figure.axes[0].bbox.extents.astype(int),
    )
    assert (pixels[bottom:top, left:right] == (253, 231, 36)).all(axis=-1).any()


def test_a_point_mass_does_not_hide_the_rest():
    terms = [{"dirac": [0.5, 0.5]}, {"ball": {"center": [-0.3, 0], "radius": 0.4}}]
    result = aggsim.run(experiment(2, 64, initial=terms, potential=0))
    image = figures.draw("density", [result]).axes[0].images[0]
    assert image.norm(result.rho[0, 32, 22]) > 0.25


def test_a_much_longer_run_shows_its_own_times():
    results = [made_up(), made_up(seed=1)]
    results[1].t = 50 * results[0].t
    assert [one.indices for one in selection.select_snapshots(results, (), 4)] == [[0, 1, 2]] * 2


def test_the_radial_profile_of_a_gaussian():
    result = aggsim.run(experiment(2, 64, potential=0, initial="exp(-30*((x - 0.2)^2 + y^2))"))
    r, rho = radial_profile(result, 0)
    np.testing.assert_allclose(rho, 30 / np.pi * np.exp(-30 * r**2), atol=0.1)


def test_files_are_labelled_by_what_differs():
    results = [stored("a.h5"), stored("b.h5", flux="upwind", integrator="ssprk52"), stored("c.h5")]
    assert selection.result_labels(results[:2]) == [
        "flux = lax-friedrichs, integrator = heun",
        "flux = upwind, integrator = ssprk52",
    ]
    assert selection.result_labels(results[::2]) == ["a.h5", "c.h5"]


@pytest.mark.parametrize("title", [r"$5 or $6, 50% \alpha \$", r"$\frac{$", "_x^2 & <b>"])
def test_a_title_is_drawn_as_typed(title, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        "matplotlib.backends.backend_agg.RendererAgg.draw_text",
        lambda self, gc, x, y, text, prop, angle, ismath=False, mtext=None: drawn.append(
            (text, ismath)
        ),
    )
    stored(title=title)
    cli("plot", "out.h5", "--kind", "density")
    assert (title, False) in drawn


def test_only_the_drawn_snapshots_are_read(monkeypatch):
    stored(dimension=2, output={"snapshots": 30})
    asked, read = [], reader._read_snapshots
    monkeypatch.setattr(reader, "_read_snapshots", lambda *a: asked.append(a[-1]) or read(*a))
    monkeypatch.setattr(canvas, "save", lambda figure, path: None)
    cli("plot", "out.h5", "--time", 0, "--time", 0.1)
    assert set(asked) == {0, 29}


@pytest.mark.parametrize(
    ("name", "start_of_file"), [("p.png", b"\x89PNG"), ("p.PDF", b"%PDF"), ("p.svg", b"<?xml")]
)
def test_the_extension_picks_the_format(name, start_of_file, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "TkAgg")
    monkeypatch.delenv("DISPLAY", raising=False)
    stored()
    assert cli("plot", "out.h5", "--kind", "density", "-o", name).stdout == f"{name}\n"
    assert Path(name).read_bytes().startswith(start_of_file)


def test_the_default_picture_needs_no_display():
    stored("case/out.h5")
    environment = {k: v for k, v in os.environ.items() if "DISPLAY" not in k} | {
        "MPLBACKEND": "no such backend"
    }
    assert start("plot", "case/out.h5", env=environment).communicate() == ("case/out.png\n", "")
    assert Image.open("case/out.png").width > 1000


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--kind", "surface"], "a surface plot does not fit a 1D result"),
        (["--time", "0.2"], "time 0.2 is outside the run"),
        (["--time", "nan"], "outside the run"),
        (["-o", "p.jpg"], "must end in one of"),
        (["-o", "p.mp4"], "MP4 needs ffmpeg"),
        (["-o", "p.gif", "--kind", "energy"], "a movie shows density"),
        (["flat.h5"], "out.h5 is 1D and flat.h5 is 2D"),
    ],
)
def test_bad_requests(flags, message, monkeypatch):
    stored()
    if "flat.h5" in flags:
        stored("flat.h5", 2)
    before = set(os.listdir())
    monkeypatch.setenv("PATH", "")
    assert message in cli("plot", "out.h5", *flags, status=2).stderr
    assert set(os.listdir()) == before
