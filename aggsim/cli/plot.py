"""`aggsim plot`: pictures and movies of results, and pictures of sweeps."""

import os
from pathlib import Path

import click

from aggsim.cli import options
from aggsim.cli.terminal import progress_bar
from aggsim.errors import InputError, warn

# The kinds of plot, as in `plotting.figures`, which is too slow to import for `--help`.
_DENSITIES = ("overview", "density", "surface", "spacetime", "radial", "particles")
_HISTORIES = ("energy", "diagnostics", "measures")
# The warning for a `--show` that can open no window.
_NO_DISPLAY = "there is no display to show the picture on"


@click.command("plot")
@click.argument("files", metavar="FILE|FOLDER...", nargs=-1, required=True, type=options.PATH)
@click.option(
    "--kind",
    type=click.Choice(_DENSITIES + _HISTORIES, case_sensitive=False),
    default="overview",
    help="By default an overview: densities at a few times, and the energy.",
)
@click.option("--time", "times", type=float, multiple=True, help="A time to draw. May be repeated.")
@click.option("--species", metavar="NAME", help="Draw one species alone; rho is the total.")
@click.option("--field", metavar="NAME", help="Draw one of the fields instead of a density.")
@click.option("--log", is_flag=True, help="Use a logarithmic scale, deep enough for the tails.")
@click.option(
    "-o",
    "--output",
    type=options.PATH,
    help="PNG, PDF or SVG, or GIF or MP4 for a movie. By default a PNG beside the first file.",
)
@click.option("--show", is_flag=True, help="Also open the picture in a window.")
def command(
    files: tuple[Path, ...],
    kind: str,
    times: tuple[float, ...],
    species: str | None,
    field: str | None,
    log: bool,
    output: Path | None,
    show: bool,
) -> None:
    """Draw one result, compare several, or draw the folder of a sweep or a diagram.

    \b
    Example:
      aggsim plot out.h5
      aggsim plot lxf.h5 upwind.h5 --kind density -o both.gif
      aggsim plot runs --kind measures
      aggsim plot diagram runs -o both.pdf
    """
    from aggsim.plotting import canvas, figures, movies
    from aggsim.storage.reader import open_result
    from aggsim.studies.steady.branches.folder import holds_diagram

    if any(map(holds_diagram, files)) and kind == "overview":
        if times or field is not None:
            raise InputError(f"{files[0]}: a diagram is drawn without --time and --field")
        _draw_diagram(files, output, species, log, show)
        return
    if folder := next(filter(os.path.isdir, files), None):
        if len(files) > 1 or times:
            raise InputError(f"{folder}: a sweep's folder is drawn alone, and without --time")
        _draw_folder(folder, kind, output, species, field, log, show)
        return
    results = figures.of_field(kind, [open_result(file) for file in files], field, species)
    compared = "_compared" if len(files) > 1 else ""
    of_kind = "" if kind == "overview" else f"_{kind}"
    of_kind += f"_{field}" if field else ""
    path = output or files[0].with_name(f"{files[0].stem}{compared}{of_kind}.png")
    canvas.require_picture(path, canvas.PICTURES + movies.MOVIES)
    with canvas.styled():
        if path.suffix.lower() in movies.MOVIES:
            if show:
                raise InputError(f"{path}: --show opens pictures, not movies")
            with progress_bar() as progress:
                movies.write_movie(path, kind, results, times, log, progress, species)
        else:
            figure = figures.draw(kind, results, times, log, species)
            canvas.save(figure, path)
        click.echo(path)
        if show and not canvas.show(figure):
            warn("no-display", _NO_DISPLAY)


def _draw_diagram(
    folders: tuple[Path, ...], output: Path | None, species: str | None, log: bool, show: bool
) -> None:
    """Save the picture of a diagram, print its path, and open it in a window if asked."""
    from aggsim.plotting import canvas
    from aggsim.plotting.studies import bifurcation

    click.echo(bifurcation.plot_diagram(folders, output, species, log))
    with canvas.styled():
        if show and not canvas.show(bifurcation.draw_diagram(folders, species, log)):
            warn("no-display", _NO_DISPLAY)


def _draw_folder(
    folder: Path,
    kind: str,
    output: Path | None,
    species: str | None,
    field: str | None,
    log: bool,
    show: bool,
) -> None:
    """Save the picture of a sweep's folder, print its path, and open it in a window if asked."""
    from aggsim.plotting import canvas
    from aggsim.plotting.studies import sweep

    click.echo(sweep.plot_folder(folder, kind, output, species, log, field))
    with canvas.styled():
        if show and not canvas.show(sweep.draw_folder(folder, kind, species, log, field)):
            warn("no-display", _NO_DISPLAY)
