from types import SimpleNamespace

import numpy as np
import pytest

from aggsim.plotting.studies.convergence import draw_convergence
from aggsim.plotting.studies.sweep import draw_sweep
from aggsim.studies.convergence.study import ConvergenceRow, ConvergenceStudy
from aggsim.studies.sweep.record import SweepRecord
from aggsim.studies.sweep.summary import RunReport
from tests.helpers import slope
from tests.plotting.looking import assert_curve, assert_upright, colours, legend, texts

CELLS = np.array([10, 20, 80])
PANELS = {"final energy": -1, "peak density": 2, "second moment": 3}


def sweep(variations, values):
    """Each panel shows its own multiple of the values. None is a run that failed."""
    reports = [
        RunReport(final_energy=-v, peak_density=2 * v, second_moment=3 * v) if v else RunReport()
        for v in values
    ]
    figure = draw_sweep(SweepRecord("A title", variations, []), reports)
    assert figure.get_suptitle() == "A title"
    return [(axes, *panel) for axes, panel in zip(figure.axes[:3], PANELS.items(), strict=True)]


def test_a_sweep_keeps_each_result_with_its_value():
    for axes, name, factor in sweep({"a": ["10", "2", "30", "4"]}, [5, 7, 6, None]):
        assert_curve(*axes.lines, [2, 4, 10, 30], factor * np.array([7, np.nan, 5, 6]))
        assert_upright(axes, "a", name)
        assert (axes.get_xscale(), axes.get_yscale()) == ("linear", "linear")


def test_a_sweep_over_decades_is_logarithmic_where_it_is_positive():
    for axes, _, factor in sweep({"a": ["1", "100"]}, [1, 100]):
        assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log" if factor > 0 else "linear")
    for axes, _, factor in sweep({"a": ["1", "2"], "b": ["3"]}, [1, 100]):
        assert axes.images[0].norm(10 * factor) == pytest.approx(0.5 if factor > 0 else 90 / 99)


def test_a_sweep_of_three_keys_has_a_curve_for_each_setting_of_the_last_two():
    keys = {"flux": ["up", "down"], "_b": list("123456"), "c": ["x", "y"]}
    for axes, name, factor in sweep(keys, range(1, 25)):
        for number, line in enumerate(axes.lines, 1):
            assert_curve(line, [0, 1], [factor * number, factor * (number + 12)])
        assert len(set(colours(axes))) == 12
        assert (list(axes.get_xticks()), texts(axes.get_xticklabels())) == ([0, 1], keys["flux"])
        assert_upright(axes, "flux", name)
    assert legend(axes) == [f"_b = {b}, c = {c}" for b in keys["_b"] for c in keys["c"]]


def test_each_cell_of_a_heat_map_lies_at_its_ticks():
    runs = {
        ("3", "p"): 1,
        ("3", "q"): 2,
        ("1", "p"): 3,
        ("1", "q"): None,
        ("2", "p"): 5,
        ("2", "q"): 6,
    }
    for axes, name, factor in sweep({"a": ["3", "1", "2"], "b": ["p", "q"]}, runs.values()):
        (image,) = axes.images
        across, up = (
            dict(zip(texts(axis.get_ticklabels()), axis.get_ticklocs(), strict=True))
            for axis in (axes.xaxis, axes.yaxis)
        )
        for (a, b), value in runs.items():
            x, y = axes.transData.transform((across[a], up[b]))
            shown = image.get_cursor_data(SimpleNamespace(x=x, y=y))
            assert shown == factor * value if value else shown is np.ma.masked
        assert_upright(axes, "a", "b")
        assert_upright(image.colorbar.ax, "", name)
        assert image.colorbar.ax.get_ylim() == tuple(sorted([factor, 6 * factor]))


def study(names):
    rows = [
        ConvergenceRow(name, n, number / n**1.5, None, 0.0)
        for number, name in enumerate(names, 1)
        for n in CELLS
    ]
    return ConvergenceStudy(
        title="A title", metric="d1", reference="exact", final_time=1, rows=rows
    )


@pytest.mark.parametrize("slopes", [(), ((0.5, 1, 2, 4),)])
def test_guides_have_the_order_that_they_name(slopes):
    (axes,) = draw_convergence(study(["lxf1", "upwind2"]), *slopes).axes
    orders = slopes[0] if slopes else (1, 2)
    assert legend(axes) == ["1st LxF", "2nd upw", *(f"order {order}" for order in orders)]
    guides = axes.lines[2:]
    assert [slope(*line.get_data()) for line in guides] == pytest.approx(orders)
    ends = [line.get_ydata()[-1] for line in axes.lines]
    assert ends[3] < ends[0] < ends[1] < ends[2]
    assert len({line.get_linestyle() for line in guides[:3]}) == len(guides[:3])
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    assert (list(axes.get_xticks()), texts(axes.get_xticklabels())) == (
        [10, 20, 80],
        ["10", "20", "80"],
    )
    assert_upright(axes, "cells n", "error in d1")


def test_any_number_of_schemes_is_drawn():
    names = [f"scheme{number}" for number in range(13)]
    (axes,) = draw_convergence(study(names)).axes
    assert legend(axes)[:13] == names
    for number, line in enumerate(axes.lines[:13], 1):
        assert_curve(line, CELLS, number / CELLS**1.5)
    assert len(set(colours(axes)[:13])) == 13
    assert len({line.get_marker() for line in axes.lines[:10]}) == 10
