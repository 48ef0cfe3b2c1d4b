"""GIF and MP4 movies, a frame for each snapshot."""

import contextlib
import itertools
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from aggsim.errors import InputError, RunError
from aggsim.plotting import figures
from aggsim.plotting.selection import common_title, select
from aggsim.storage.replacing import replacing
from aggsim.storage.result import Result

MOVIES = (".gif", ".mp4")
MAX_FRAMES = 400
_DPI = 110


def write_movie(
    path: Path,
    kind: str,
    results: Sequence[Result],
    times: Sequence[float],
    log: bool,
    progress: Callable[[float], Any] = lambda share: None,
) -> None:
    kind = "density" if kind == "overview" else kind
    if kind not in ("density", "surface", "radial"):
        raise InputError(f"{path}: a movie shows density, surface or radial, not {kind}")
    is_gif = path.suffix.lower() == ".gif"
    if not is_gif and not shutil.which("ffmpeg"):
        raise InputError(f"{path}: MP4 needs ffmpeg on the PATH; install it, or write a .gif")
    figures.require_fit(kind, results)
    series = select(results, times, MAX_FRAMES)
    scale, count = figures.scale_of(kind, series, log), len(series[0].indices)

    def frames() -> Iterator[Image.Image]:
        positions: list[Any] = []
        for frame in range(count):
            now = [one._replace(indices=[one.indices[frame]]) for one in series]
            figure = figures.draw_snapshots(kind, now, scale, common_title(results))
            figure.set_dpi(_DPI)
            if positions:
                # Laying each frame out afresh would make the axes tremble.
                figure.set_layout_engine("none")
                parts: list[Any] = [*figure.axes, *figure.texts]
                for part, position in zip(parts, positions, strict=True):
                    part.set_position(position)
            pixels, size = FigureCanvasAgg(figure).print_to_buffer()  # type: ignore[no-untyped-call]
            positions = positions or [
                *(axes.get_position(original=True) for axes in figure.axes),
                *(text.get_position() for text in figure.texts),
            ]
            yield Image.frombytes("RGBA", size, pixels).convert("RGB")
            progress((frame + 1) / count)

    with replacing(path) as draft:
        (_write_gif if is_gif else _write_mp4)(draft, frames(), min(25, max(5, count // 5)))


def _write_gif(path: Path, frames: Iterator[Image.Image], rate: int) -> None:
    next(frames).save(
        path, "GIF", save_all=True, append_images=frames, duration=1000 // rate, loop=0
    )


def _write_mp4(path: Path, frames: Iterator[Image.Image], rate: int) -> None:
    first = next(frames)
    command = [
        *("ffmpeg", "-y", "-loglevel", "error", "-f", "rawvideo", "-pix_fmt", "rgb24"),
        *("-s", f"{first.width}x{first.height}", "-r", str(rate), "-i", "-"),
        *("-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white", "-pix_fmt", "yuv420p"),
        *("-f", "mp4", f"file:{path}"),
    ]
    with tempfile.TemporaryFile() as log:
        with (
            contextlib.suppress(BrokenPipeError),
            subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log) as encoder,
        ):
            assert encoder.stdin
            for frame in itertools.chain([first], frames):
                encoder.stdin.write(frame.tobytes())
        if encoder.wait():
            log.seek(0)
            raise RunError(f"ffmpeg failed: {log.read().decode(errors='replace').strip()}")
