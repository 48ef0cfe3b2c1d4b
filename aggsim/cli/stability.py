"""`aggsim stability`: linear stability of the uniform state."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING

import click

from aggsim.cli import options

if TYPE_CHECKING:
    from aggsim.mesh import Mesh
    from aggsim.studies.stability.analysis import Stability

# The table lists this many of the fastest modes.
_MODES_SHOWN = 5
# A note for each finding on the waves shorter than those examined, unless they are just slower.
_SHORT_WAVES = {
    "level": "Ever shorter ripples are about as fast as these, so no wavelength stands out.",
    "unbounded": "The shorter a ripple, the faster it grows, without bound. No mode is the "
    "fastest, and a run's pattern depends on its grid.",
    "unknown": "Ripples shorter than {:.3g} were not examined, and may be faster. "
    "A smaller domain reaches them.",
}


@click.command("stability")
@click.argument("config", type=options.PATH, shell_complete=options.complete_example)
@options.settings
@click.option(
    "--critical",
    "search",
    metavar="KEY=LOW,HIGH",
    help="Also find the value of a key at which stability is lost.",
)
@options.as_json
@click.option("--plot", type=options.PATH, help="Draw the dispersion relation, as PNG, PDF or SVG.")
def command(
    config: Path, settings: tuple[str, ...], search: str | None, as_json: bool, plot: Path | None
) -> None:
    """Tell whether a pattern grows out of the uniform state.

    \b
    Example:
      aggsim stability opinions --critical diffusion=1e-5,1e-2 --plot growth.png
    """
    from aggsim.studies.stability.analysis import analyse, critical, read_model, read_range

    spec = read_model(config, settings)
    limits = None if search is None else read_range(spec, search)
    if plot:
        from aggsim.plotting import canvas
        from aggsim.plotting.studies.stability import draw_dispersion

        canvas.require_picture(plot)
    found = analyse(spec, may_circle=bool(search))
    report, lines = found.as_dict(), _describe(found, spec.mesh)
    if limits:
        report["critical"] = critical(spec.document, *limits)
        lines.append(f"Stability changes at {limits[0]} = {report['critical']:.6g}.")
    if plot:
        with canvas.styled():
            canvas.save(draw_dispersion(found), plot)
    click.echo(json.dumps(report) if as_json else "\n".join(lines))


def _describe(found: Stability, mesh: Mesh) -> list[str]:
    """Return the report's lines: the uniform state, the verdict, the fastest modes and notes."""
    ripples, modes = found.ripples, found.modes()[:_MODES_SHOWN]
    state = ", ".join(f"{name} = {density:.6g}" for name, density in found.state.items())
    oscillates = any(one["frequency"] for one in modes)
    rows = [["waves in " + ", ".join("xyz"[: mesh.dimension]), "wavelength", "growth", "frequency"]]
    for one in modes:
        wavelength = f"{one['wavelength']:.4g}" if one["wavelength"] else "uniform"
        rates = f"{one['growth']:.5g}", f"{one['frequency']:.5g}"
        rows.append([", ".join(map(str, one["mode"])), wavelength, *rates])
    columns = slice(1, 4 if oscillates else 3)
    table = ["".join(f"{cell:>12}" for cell in row[columns]) for row in rows]
    width = max(len(row[0]) for row in rows)
    lines = [f"Uniform state: {state}", _verdict(found), ""]
    lines += [f"{row[0]:<{width}}{cells}" for row, cells in zip(rows, table, strict=True)]
    notes = []
    if note := _SHORT_WAVES.get(ripples.short_waves):
        notes.append(note.format(ripples.shortest))
    elif found.stable is False and (abs(ripples.modes[0]) * 4 > mesh.cells).any():
        # The fastest mode has fewer than four cells to a wavelength.
        notes.append("grid.cells is too small for a run to show the fastest ripple.")
    if ripples.frozen:
        notes.append("Left out: a mixture of the species that no term changes, whose ripples stay.")
    return [*lines, "", *notes] if notes else lines


def _verdict(found: Stability) -> str:
    """Return a sentence that says whether the state is stable, and if not, how fast it is left."""
    growth, frequency = found.ripples.growth[0], abs(found.ripples.frequency[0])
    if found.stable is None:
        return "Undecided: none of the ripples examined grows."
    if found.stable and growth:
        return "Stable: small ripples fade."
    if found.stable:
        return "Neutral: no small ripple grows, but some do not fade."
    if found.ripples.short_waves != "slower":
        return "Unstable: small ripples grow."
    what = "ripple" if found.ripples.wave_numbers[0] else "change is uniform, and"
    period = f", and oscillates with period {math.tau / frequency:.3g}" if frequency else ""
    return f"Unstable: the fastest {what} doubles in a time of {math.log(2) / growth:.3g}{period}."
