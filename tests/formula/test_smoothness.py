import numpy as np
import pytest
from scipy import special

import aggsim
from aggsim.formula import parse
from aggsim.formula.operations import Interval
from aggsim.formula.smoothness import is_slowly_varying

EDGES = np.linspace(0, 1, 21)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + cos(9*x)/3 - x^2*exp(-x)", True),
        ("1 + exp(-1e6*(x - 0.3)^2)", False),
        ("1/(1e-9 + (x - 0.3)^2)", False),
        ("cos(3*x)^4000", False),
        ("1 + (abs(x - 0.3) < 1e-4)", False),
    ],
)
def test_only_formulas_without_room_for_a_spike_are_gentle(text, expected):
    assert is_slowly_varying(parse(text, {}, ["x"]), [Interval(EDGES[:-1], EDGES[1:])]) is expected


def test_a_spike_between_the_nodes_keeps_its_mass():
    initial = "2 + cos(2*pi*x) + 1e3*exp(-1e8*(x - 0.3123)^2)"
    keys = {"initial": initial, "mass": "given", "diffusion": 1, "final_time": 1e-6}
    result = aggsim.run(keys | {"grid": {"domain": [0, 1], "cells": 20}})
    assert result.history["mass"][0] == pytest.approx(2 + 0.1 * special.gamma(0.5), rel=1e-8)
