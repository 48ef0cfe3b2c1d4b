from pathlib import Path

import numpy as np
import pytest

from aggsim.config.loading import load_spec
from aggsim.plotting.studies.stability import draw_dispersion
from aggsim.studies.stability.analysis import analyse
from tests.helpers import cli


def test_each_mode_stands_at_its_wave_number():
    figure = draw_dispersion(analyse(load_spec("top_hat", ["diffusion=0.1", "drift=3"])))
    growth, frequency = ({line.get_label(): line for line in axes.lines} for axes in figure.axes)
    for name, first in (("grows", [1]), ("does not grow", [2, 3, 4])):
        k, rate = growth[name].get_data()
        assert k[: len(first)] == pytest.approx(2 * np.pi * np.array(first))
        assert rate == pytest.approx(2 * k * np.sin(0.2 * k) - 0.1 * k**2, abs=1e-3)
        assert frequency[name].get_ydata() == pytest.approx(3 * k)
    assert growth["fastest: mode (1), wavelength 1"].get_xdata() == pytest.approx([2 * np.pi])
    low, high = figure.axes[0].get_ylim()
    assert low < growth["does not grow"].get_ydata()[0] < growth["grows"].get_ydata().max() < high


def test_the_command_draws_it():
    assert "must end in" in cli("stability", "top_hat", "--plot", "a.txt", status=2).stderr
    cli("stability", "top_hat", "--plot", "a.svg")
    assert "fastest: mode (1)" in Path("a.svg").read_text()
