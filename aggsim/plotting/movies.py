"""GIF and MP4 movies, a frame for each snapshot."""

import itertools
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.animation import FFMpegWriter
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from aggsim.errors import InputError, RunError
from aggsim.plotting import figures
from aggsim.plotting.request import PlotRequest
from aggsim.plotting.scale import choose_scale
from aggsim.plotting.selection import common_title, is_over_time, select_snapshots
from aggsim.storage.replacing import replacing

# The extensions of the movies that can be written.
MOVIE_SUFFIXES = (".gif", ".mp4")
# Unless times are given, a longer run is thinned to this many snapshots.
MAX_FRAMES = 400
_DPI = 110  # pixels per inch of a frame
# A user's matplotlibrc must not lay the frames out again, or make them transparent.
_STYLE: dict[Any, Any] = {
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "savefig.transparent": False,
}


def write_movie(path: Path, request: PlotRequest, progress: Callable[[float], object]) -> None:
    """Write the snapshots as a GIF or an MP4, by the path's extension, all on one scale.

    `progress` is called after each frame with the fraction that is done.
    """
    results, kind = request.results(), "density" if request.kind == "overview" else request.kind
    if kind not in ("density", "surface", "radial", "particles"):
        raise InputError(f"{path}: a movie shows density, surface, radial or particles, not {kind}")
    if is_over_time(kind, results[0]):
        raise InputError(f"{path}: particles on a line are drawn as paths, in one still picture")
    is_gif = path.suffix.lower() == ".gif"
    if not is_gif and not FFMpegWriter.isAvailable():
        raise InputError(f"{path}: MP4 needs ffmpeg on the PATH; install it, or write a .gif")
    figures.require_suitable_kind(kind, results)
    series = select_snapshots(results, request.times, MAX_FRAMES)
    scale, count = choose_scale(kind, series, request.log, request.species), len(series[0].indices)

    def frames() -> Iterator[Figure]:
        positions: list[Any] = []
        for frame in range(count):
            now = [one._replace(indices=[one.indices[frame]]) for one in series]
            figure = figures.draw_snapshots(kind, now, scale, common_title(results), _DPI)
            if not positions:
                figure.draw_without_rendering()
                positions += [axes.get_position(original=True) for axes in figure.axes]
                positions += [text.get_position() for text in figure.texts]
            # Laying each frame out afresh would make the axes jitter.
            figure.set_layout_engine(None)
            parts: list[Any] = [*figure.axes, *figure.texts]
            for part, position in zip(parts, positions, strict=True):
                part.set_position(position)
            yield figure
            progress((frame + 1) / count)

    # A movie lasts about five seconds, as far as 5 to 25 frames a second allow.
    with replacing(path) as draft, matplotlib.rc_context(_STYLE):
        (_write_gif if is_gif else _write_mp4)(draft, frames(), min(25, max(5, count // 5)))


def _render_rgb(figure: Figure) -> Image.Image:
    """Render a figure as an RGB image."""
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()  # type: ignore[no-untyped-call]
    return Image.frombytes("RGBA", size, pixels).convert("RGB")


def _write_gif(path: Path, frames: Iterator[Figure], rate: int) -> None:
    """Write the frames as a GIF that loops, at `rate` frames a second.

    Matplotlib's PillowWriter would hold every frame in full colour until the end.
    """
    images = map(_render_rgb, frames)
    next(images).save(
        path, "GIF", save_all=True, append_images=images, duration=1000 // rate, loop=0
    )


def _write_mp4(path: Path, frames: Iterator[Figure], rate: int) -> None:
    """Write the frames as H.264 video through ffmpeg, at `rate` frames a second."""
    first = next(frames)
    writer = FFMpegWriter(rate, codec="h264")
    try:
        with writer.saving(first, str(path.absolute()), _DPI):
            for figure in itertools.chain([first], frames):
                writer.fig = figure
                writer.grab_frame()
    except subprocess.CalledProcessError as error:
        raise RunError(f"ffmpeg failed: {error.stderr.strip()}") from None
