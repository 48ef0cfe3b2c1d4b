import numpy as np
import pytest
from matplotlib.figure import Figure

import aggsim
from aggsim.cli.bifurcation import _describe_branch_extent
from aggsim.cli.info import with_error
from aggsim.plotting.studies.lettering import label_clear_of_lines


def test_a_steady_state_is_drawn_alone_and_called_steady():
    keys = {"diffusion": 1, "confinement": "x", "initial": 1}
    aggsim.steady(keys | {"grid": {"domain": [0, 1], "cells": 24}}, "out.h5")
    (axes,) = aggsim.plot("out.h5", log=True).axes
    assert axes.get_title() == "steady state"
    least = aggsim.load("out.h5").rho.min()
    assert least / 3 < axes.get_ylim()[0] < least
    with pytest.raises(aggsim.InputError, match="no energy over time"):
        aggsim.plot("out.h5", "energy")


@pytest.mark.parametrize("slope", [-3, -1, 0, 1])
def test_a_letter_stands_clear_of_its_curve(slope):
    axes = Figure().subplots()
    (line,) = axes.plot(x := np.linspace(-1, 1, 21), slope * x)
    axes.set_ylim(-1, 1)
    label_clear_of_lines(axes, "B", (0, 0))
    axes.figure.draw_without_rendering()
    curve = axes.transData.transform_path(line.get_path())
    assert not curve.intersects_bbox(axes.texts[0].get_window_extent(), filled=False)


def test_the_words_beside_a_diagram_name_its_turns_and_a_plain_zero():
    points = [{"value": v, "event": e} for v, e in [(0.5, None), (3.5, "fold"), (0.5, None)]]
    assert _describe_branch_extent("q", points) == "from q = 0.5 up to 3.5, then down to 0.5"
    assert with_error(0.0, 7e-7) == with_error(-0.0, 7e-7) == "0 ± 7e-07"
    assert with_error(-3e-12, 7e-7) == "-3e-12 ± 7e-07"
