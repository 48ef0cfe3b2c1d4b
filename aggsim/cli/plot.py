"""`aggsim plot`: pictures and movies of results, and pictures of sweeps."""

from pathlib import Path
from typing import Any

import click

from aggsim.api.progress import progress_bar
from aggsim.cli import options
from aggsim.cli.terminal import shows_progress
from aggsim.errors import InputError, warn

# The kinds of plot, as in `plotting.request`, which is too slow to import for `--help`.
_PLOT_KINDS = (
    *("overview", "density", "surface", "spacetime", "radial", "particles"),
    *("energy", "diagnostics", "measures"),
)


@click.command("plot")
@click.argument("files", metavar="FILE|FOLDER...", nargs=-1, required=True, type=options.PATH)
@click.option(
    "--kind",
    type=click.Choice(_PLOT_KINDS, case_sensitive=False),
    default="overview",
    help="By default an overview: densities at a few times, and the energy.",
)
@click.option("--time", "times", type=float, multiple=True, help="A time to draw. May be repeated.")
@click.option("--species", metavar="NAME", help="Draw one species alone; rho is the total.")
@click.option("--field", metavar="NAME", help="Draw one of the fields instead of a density.")
@click.option("--log", is_flag=True, help="Use a logarithmic scale, deep enough for the tails.")
@options.output(
    help="PNG, PDF or SVG, or GIF or MP4 for a movie. By default a PNG beside the first file."
)
@click.option("--show", is_flag=True, help="Also open the picture in a window.")
def command(files: tuple[Path, ...], output: Path | None, show: bool, **choices: Any) -> None:
    """Draw one result, compare several, or draw the folder of a sweep or a diagram.

    \b
    Example:
      aggsim plot out.h5
      aggsim plot lxf.h5 upwind.h5 --kind density -o both.gif
      aggsim plot runs --kind measures
      aggsim plot diagram runs -o both.pdf
    """
    from aggsim.api.plots import make_figure
    from aggsim.plotting import canvas, movies
    from aggsim.plotting.request import PlotRequest

    request = PlotRequest(files, **choices)
    path = output or request.default_path()
    if output:
        canvas.require_picture_path(
            path, canvas.PICTURE_SUFFIXES + (() if request.folders else movies.MOVIE_SUFFIXES)
        )
    with canvas.plot_style():
        if path.suffix.lower() in movies.MOVIE_SUFFIXES:
            if show:
                raise InputError(f"{path}: --show opens pictures, not movies")
            with progress_bar(shows_progress()) as advance:
                movies.write_movie(path, request, advance)
        else:
            canvas.save(figure := make_figure(request), path)
        click.echo(path)
        if show and not canvas.show(figure):
            warn("no-display", "there is no display to show the picture on")
