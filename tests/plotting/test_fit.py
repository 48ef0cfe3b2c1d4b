"""What the picture of a fit draws where."""

from types import SimpleNamespace

import numpy as np
import pytest

import aggsim
from aggsim.plotting.canvas import plot_style
from aggsim.plotting.studies.fit import draw_fit
from aggsim.studies.fitting.series import MeasuredSeries
from tests.helpers import experiment


def drawn(name, t, points, dimension=1):
    """The axes for values 0, 1, 2, … that the model overshoots by a tenth."""
    result = aggsim.run(experiment(dimension, 8, title="$1"))
    values, t = np.arange(len(t), dtype=float), np.array(t)
    series = MeasuredSeries(
        name, "rho" if name == "rho" else None, t, np.array(points, float), values
    )
    report = {"parameters": {"parameters.D": {"value": 0.5}}}
    fit = SimpleNamespace(
        report=report,
        failure="why",
        data=[series],
        predicted=1.1 * values,
        used=t > 0,
        result=result,
    )
    with plot_style():
        figure = draw_fit(fit)
    assert figure.get_suptitle() == "\\$1\nnot converged: D = 0.5"
    return result, figure.subfigs[0].axes


def test_profiles_lie_over_their_data_with_the_residuals_below():
    result, (top, bottom) = drawn("rho", [0, 0, 0.1, 0.1], [[-0.5], [0.5], [-0.5], [0.5]])
    dots, curve = top.lines[2:]
    assert dots.get_xydata().tolist() == [[-0.5, 2], [0.5, 3]]
    np.testing.assert_array_equal(curve.get_ydata(), result.rho[-1])
    assert curve.get_label() == "t = 0.1"
    assert len(bottom.lines[0].get_ydata()) == 0  # the start was not fitted
    assert bottom.lines[1].get_ydata() == pytest.approx([-0.2, -0.3])


def test_a_few_places_are_drawn_against_time():
    _, (top, bottom) = drawn("rho", [0.02, 0.05, 0.1], [[0.5]] * 3)
    assert (bottom.get_xlabel(), top.lines[1].get_label()) == ("t", "x = 0.5")
    assert top.lines[1].get_ydata() == pytest.approx([0, 1.1, 2.2])


def test_a_measure_is_drawn_from_the_whole_history():
    result, (top, _) = drawn("max_density", [0.05, 0.1], [[], []])
    np.testing.assert_array_equal(top.lines[1].get_ydata(), result.history["max_density"])


def test_maps_have_x_across():
    _, axes = drawn("rho", [0.1] * 6, [[x, y] for y in (0, 1) for x in (-1, 0, 1)], 2)
    data, model, residuals = (one.collections[0].get_array().data for one in axes[:3])
    assert data.tolist() == [[0, 1, 2], [3, 4, 5]]
    np.testing.assert_allclose([model, residuals], [1.1 * data, -0.1 * data])
