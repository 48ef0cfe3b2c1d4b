import logging
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import h5py
import matplotlib
import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure

import aggsim
from aggsim.storage import xdmf
from tests.ecosystem import ecosystem, grown
from tests.helpers import ROOT, cli, experiment, run_quietly
from tests.plotting.looking import assert_curve, legend, made_up, texts


def test_the_manual_draws_what_it_says(capsys, monkeypatch):
    saved, names = [], {}
    monkeypatch.setattr(Figure, "savefig", lambda figure, name: saved.append(name))
    for code in re.findall(
        r"```py\n(.*?)```", (ROOT / "docs/how-to/notebooks.md").read_text(), re.S
    ):
        exec(code, names)
    names["plt"].close(names["panels"])
    result, (start, end, _) = names["result"], names["figure"].axes
    assert (start.get_title(), end.get_title()) == ("t = 0", "t = 1")
    for axes in (end, names["left"]):
        redness = axes.images[0].get_array()[16] @ [1, 0, -1]
        assert redness[16] > 0.4 > -0.1 > redness[22]
    assert legend(names["left"]) == legend(names["middle"]) == ["red", "blue"]
    red, blue = (line.get_xdata()[line.get_ydata().argmax()] for line in names["middle"].lines)
    assert red < 0.2 < 0.4 < blue
    assert_curve(*names["right"].lines, result.history["t"], result.history["overlap"])
    assert names["fraction"] > 0.9
    assert saved == ["sorting.png", "figure.pdf"]
    assert "100% |" in capsys.readouterr().err


def test_a_figure_shows_itself_and_changes_no_setting():
    before = matplotlib.rcParams.copy()
    figure = aggsim.plot(grown(), "density", time=np.float64(0.1), species="late", log=True)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.axes[0].get_yscale() == "log"
    assert dict.items(matplotlib.rcParams) == dict.items(before)
    assert logging.getLogger("matplotlib").level == logging.NOTSET


def test_the_backend_of_a_notebook_is_kept():
    code = "import aggsim.plotting, matplotlib; print(dict.get(matplotlib.rcParams, 'backend'))"
    environment = os.environ | {"MPLBACKEND": "module://inline", "PYTHONPATH": str(ROOT)}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment).strip() == (
        b"module://inline"
    )


def test_measures_get_a_panel_each_and_are_no_part_of_the_energy():
    measures = {"top": "maximum(rho)", "my_energy": "2*t"}
    result = aggsim.run(experiment(measures=measures, confinement="x^2"), "a.h5")
    other = aggsim.run(experiment(measures={"my_energy": "3*t"}))
    top, mine = aggsim.plot(["a.h5", other], "measures").axes
    assert (top.get_ylabel(), len(top.lines), len(legend(mine))) == ("top", 1, 2)
    assert_curve(mine.lines[1], other.history["t"], 3 * other.history["t"])
    assert legend(*aggsim.plot(result, "energy").axes) == ["total", "confinement", "interaction"]
    assert re.search(r"measure my_energy +0.2\n", cli("info", "a.h5").stdout)


@pytest.mark.parametrize(("dimension", "kind"), [(1, "spacetime"), (2, "surface"), (3, None)])
def test_maps_go_into_the_axes_of_a_subfigure(dimension, kind):
    figure = Figure()
    axes = figure.subfigures(1, 2)[1].add_subplot(projection="3d" if kind == "surface" else None)
    assert aggsim.plot(grown(dimension), kind, ax=axes) is figure
    assert len([*axes.images, *axes.collections]) == 1
    assert axes.get_title() == ("" if kind == "spacetime" else "t = 0.1")
    assert texts(axes.get_legend().get_texts())[0] == "prey"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "pie"}, "kind: 'pie' is no kind of plot"),
        ({"kind": "measures"}, "it has no measures"),
        ({"time": "late"}, "time: a number or a list"),
        ({"result": {"potential": "r"}}, "results or paths are needed, not a dict"),
        ({"result": []}, "the list of results is empty"),
        ({"ax": [1, 2]}, "one Matplotlib Axes is needed, not a list"),
        ({"ax": True, "time": [0, 1]}, "room for one density map"),
        ({"ax": True, "kind": "overview"}, "several panels"),
        ({"ax": True, "kind": "surface"}, "projection='3d'"),
    ],
)
def test_bad_requests(options, message):
    axes = {"ax": Figure().add_subplot()} if options.get("ax") is True else {}
    with pytest.raises(aggsim.InputError, match=message):
        aggsim.plot(**{"result": made_up(2)} | options | axes)


def test_xarray_holds_what_the_file_holds():
    result = run_quietly(ecosystem(2, [16, 4], title="<b> & co"), "runs/a&b.h5")
    with xarray.open_dataset(result.path) as stored:
        xarray.testing.assert_equal(result.to_xarray(), stored)
    page = ElementTree.fromstring(result._repr_html_())
    assert page.find("strong").text == "<b> & co"
    assert ["history['mass_Fox']", "from 0.02 to 0.02"] in [
        texts_of(row) for row in page.iter("tr")
    ]


@pytest.mark.parametrize("flags", [[], ["--time", 0.05]])
def test_xdmf_has_the_grid_and_plain_datasets_that_move_with_the_folder(flags):
    grid = {"domain": [[1, 5], [-2, 1]], "cells": [16, 4]}
    keys = {
        "species": {"a": {"initial": "x + y^2"}, "b": {"initial": "x"}},
        "mass": 1,
        "grid": grid,
    }
    result = run_quietly(experiment(**keys), "old/runs/a&b: 5%b.h5")
    cli("export", result.path, "-o", "old/views/ρ:a.xdmf", *flags)
    os.rename("old", "new")
    grids = ElementTree.parse("new/views/ρ:a.xdmf").findall("Domain/Grid/Grid")
    for index, one in zip([1] if flags else range(3), grids, strict=True):
        assert float(one.find("Time").get("Value")) == result.t[index]
        # z comes first.
        assert one.find("Topology").get("Dimensions") == "2 5 17"
        assert texts_of(one.find("Geometry")) == ["-0.125 -2.0 1.0", "0.25 0.75 0.25"]
        item = one.find("Attribute[@Name='rho_a']/DataItem")
        assert (item.get("ItemType"), item.get("Dimensions")) == (None, "1 4 16")
        side, dataset = item.text.split(":")
        assert side.isascii()
        with h5py.File(Path("new/views", side)) as file:
            assert file[dataset].is_virtual
            np.testing.assert_array_equal(file[dataset], result.species["a"][[index]])
    shutil.rmtree("new/runs")
    with h5py.File(Path("new/views", side)) as file:
        assert np.isnan(file[dataset]).all()


def test_a_folder_is_drawn_as_a_sweep(monkeypatch):
    drawn = {}
    monkeypatch.setattr(
        "aggsim.plotting.canvas.save", lambda figure, path: drawn.update({path: figure})
    )
    aggsim.sweep(ecosystem(), vary={"species.Fox.mass": [1, 3]}, output="runs", estimate=False)
    flags = ["--kind", "density", "--species", "Fox", "-o", "sheet.png"]
    assert cli("plot", "runs", *flags).stdout == "sheet.png\n"
    for figure in (drawn[Path("sheet.png")], aggsim.plot("runs", "density", species="Fox")):
        masses = [line.get_ydata().sum() / 4 for axes in figure.axes for line in axes.lines]
        assert masses == pytest.approx([1, 3])
    assert "without --time" in cli("plot", "runs", "--time", 0, status=2).stderr
    assert "no sweep's folder" in cli("plot", ".", status=2).stderr


def texts_of(element):
    return [child.text for child in element]


def test_xdmf_lists_the_edges_of_unequal_cells():
    edges = [np.array([0, 1, 3.0]), np.array([-1, 0, 1, 2.0]), np.array([0, 0.5])]
    xdmf._add_mesh(grid := ElementTree.Element("Grid"), edges)
    assert grid.find("Topology").attrib == {"TopologyType": "3DRectMesh", "Dimensions": "2 4 3"}
    listed = [list(map(float, item.text.split())) for item in grid.find("Geometry")]
    assert listed == [axis.tolist() for axis in edges]
