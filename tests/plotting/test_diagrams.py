from pathlib import Path

import numpy as np
import pytest

import aggsim
from aggsim.errors import InputError
from aggsim.plotting.studies.sweep import draw_sweep
from aggsim.studies.sweep.record import SweepRecord
from aggsim.studies.sweep.summary import RunReport
from tests.helpers import cli, experiment
from tests.plotting.looking import assert_curve, assert_upright, legend


def reports(values, moving=()):
    return [RunReport(steady=v not in moving, measures={"R": v}) for v in values]


@pytest.fixture
def sweep(monkeypatch):
    def run(vary, carry=False, **keys):
        spec = experiment(cells=8, potential=None, reaction="-rho", mass=1, **keys)
        with monkeypatch.context() as patch:
            patch.setattr("aggsim.plotting.studies.sweep.save_summary_picture", lambda *_: None)
            rows = aggsim.sweep(spec, vary, "runs", carry=carry)
        return [aggsim.load(Path("runs", row["file"])) for row in rows]

    return run


def test_both_branches_are_drawn_with_their_marks():
    keys = {"parameters.K": ["1", "2", "3", "2", "1"]}
    (axes,) = draw_sweep(
        SweepRecord("", keys, [], True, [2.5]), reports([0, 1, 9, 8, 2], moving=[8])
    ).axes
    rising, falling, hollow, threshold = axes.lines
    assert_curve(rising, [1, 2, 3], [0, 1, 9])
    assert_curve(falling, [3, 2, 1], [9, 8, 2])
    assert_curve(hollow, [2], [8])
    assert (rising.get_marker(), falling.get_marker(), hollow.get_mfc()) == (">", "<", "white")
    assert list(threshold.get_xdata()) == [2.5, 2.5]
    assert legend(axes) == ["K rising", "K falling", "linear threshold, 2.5", "not yet steady"]
    assert axes.get_legend().legend_handles[-1].get_marker() == hollow.get_marker()
    assert_upright(axes, "K", "R")


def test_chains_are_curves_and_a_heat_map_marks_what_still_moves():
    keys, found = {"a": ["5", "6"], "b": ["1", "2", "4"]}, reports(range(6), moving=[5])
    (axes,) = draw_sweep(SweepRecord("", keys, [], True), found).axes
    assert_curve(axes.lines[1], [1, 2, 4], [3, 4, 5])
    assert legend(axes)[:2] == ["a = 5, b rising", "a = 6, b rising"]
    assert_curve(*draw_sweep(SweepRecord("", keys, []), found).axes[0].lines, [1], [2])


def test_a_folder_is_drawn_again_as_its_latest_sweep(sweep):
    sweep({"mass": [7, 8]})
    assert_curve(aggsim.plot(Path("runs")).axes[0].lines[0], [7, 8], [0, 0])
    with pytest.raises(InputError, match="no measures"):
        aggsim.plot(Path("runs"), "measures")
    sweep({"final_time": [0.1, 0.2, 0.1]}, carry=True, measures={"T": "10*t"})
    rising, _, falling, _ = aggsim.plot(Path("runs"), "measures").axes[0].lines
    assert_curve(rising, [0.1, 0.2], [1, 2])
    assert_curve(falling, [0.2, 0.1], [2, 1])
    cli("plot", "runs", "--kind", "measures", "-o", "a.svg")
    assert Path("a.svg").stat().st_size
    with pytest.raises(InputError, match="not as energy"):
        aggsim.plot(Path("runs"), "energy")
    with pytest.raises(InputError, match="no sweep's folder"):
        aggsim.plot(Path())


@pytest.mark.parametrize("dimension", [1, 2])
def test_each_density_of_a_sheet_lies_at_its_values(sweep, dimension):
    results = sweep({"mass": [1, 2], "initial": ["2 + x", "-x + 2"]}, dimension=dimension)
    results[3].path.unlink()
    top_left, top_right, *bottom = aggsim.plot(Path("runs"), "density").axes[:4]
    for axes, result in zip([bottom[0], top_left, bottom[1]], results, strict=False):
        drawn = axes.lines[0].get_ydata() if dimension == 1 else axes.images[0].get_array()
        np.testing.assert_array_equal(drawn, result.rho[-1])
    assert [text.get_text() for text in top_right.texts] == ["no result"]
    assert (top_left.get_title(), top_right.get_title()) == ("mass = 1", "mass = 2")
    assert (bottom[0].get_ylabel(), top_left.get_ylabel()) == (
        "initial = 2 + x",
        "initial = -x + 2",
    )
