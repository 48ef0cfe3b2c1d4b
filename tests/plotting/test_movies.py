import os
import shutil
import subprocess
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from PIL import Image, ImageSequence

import aggsim
from aggsim.errors import RunError
from aggsim.plotting import movies
from aggsim.plotting.request import PlotRequest
from tests.helpers import cli, experiment
from tests.plotting.looking import made_up

needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")


def gif_frames(path):
    with Image.open(path) as movie:
        assert (movie.info["duration"], movie.info["loop"]) == (200, 0)
        return [np.array(frame.convert("RGB"), np.int16) for frame in ImageSequence.Iterator(movie)]


def mp4_frames(path):
    subprocess.run(["ffmpeg", "-v", "error", "-i", f"file:{path}", "%d.bmp"], check=True)
    return [np.array(Image.open(name), np.int16) for name in sorted(Path().glob("*.bmp"))]


def test_a_curve_moves_forwards_between_axes_that_stand_still():
    bump = {"potential": 0, "confinement": "-x", "initial": "exp(-99*(x+0.4)^2)", "final_time": 0.6}
    aggsim.run(experiment(cells=64, scheme="paper", **bump), "out.h5")
    cli("plot", "out.h5", "-o", "movie.gif")
    frames = gif_frames("movie.gif")
    tops = [np.argwhere(frame[..., 2] - frame[..., 1] > 40)[0] for frame in frames]
    (first_row, start), (_, middle), (last_row, end) = tops
    assert start + 50 < middle < end - 50
    assert first_row < last_row, "the peak sinks on a scale that all frames share"
    np.testing.assert_allclose(frames[0][:, :40], frames[2][:, :40], atol=40)


@pytest.mark.parametrize(
    ("name", "read"),
    [("movie.gif", gif_frames), pytest.param("-a:b %d'é/-c:d.mp4", mp4_frames, marks=needs_ffmpeg)],
)
def test_a_map_moves_forwards(name, read):
    result, shares = made_up(2), []
    for frame in range(3):
        result.rho[frame] = 1
        result.rho[frame, 2 * frame, 2 * frame] = 3
    with matplotlib.rc_context({"figure.autolayout": True, "savefig.transparent": True}):
        movies.write_movie(Path(name), PlotRequest([result], "density"), shares.append)
    frames = read(name)
    # The colour bar is in the right fifth.
    lefts = [frame[:, : int(0.8 * frame.shape[1])] for frame in frames]
    spots = [np.median(np.argwhere(left[..., 0] - left[..., 2] > 150), axis=0) for left in lefts]
    first, second = np.diff(spots, axis=0)
    assert first[1] > 50
    np.testing.assert_allclose([first, second], [[-first[1], first[1]]] * 2, atol=3)
    title = frames[0][:25, :, 1]
    assert (title < 40).sum() < (abs(title - 128) < 88).sum(), "letters have smooth edges"
    assert shares == pytest.approx([1 / 3, 2 / 3, 1])


def test_a_failing_ffmpeg_is_quoted_and_leaves_no_file(monkeypatch):
    Path("ffmpeg").write_text("#!/bin/sh\necho no room >&2\nexit 1\n")
    Path("ffmpeg").chmod(0o755)
    monkeypatch.setenv("PATH", os.getcwd())
    with pytest.raises(RunError, match="ffmpeg failed: no room"):
        movies.write_movie(Path("movie.mp4"), PlotRequest([made_up()], "density", [0]), print)
    assert os.listdir() == ["ffmpeg"]
