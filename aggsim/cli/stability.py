"""`aggsim stability`: linear stability of the uniform state."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

import click

from aggsim.cli import options
from aggsim.cli.terminal import print_json

if TYPE_CHECKING:
    from aggsim.mesh import Mesh
    from aggsim.studies.stability.analysis import Stability

# The table lists this many of the fastest modes.
_MAX_MODES_SHOWN = 5
# A note on the modes shorter than those examined, for each value of `short_waves` but `slower`.
_SHORT_MODE_NOTES = {
    "level": "Ever shorter modes are about as fast as these, so no wavelength stands out.",
    "unbounded": "The shorter a mode, the faster it grows, without bound. No mode is the "
    "fastest, and a run's pattern depends on its grid.",
    "unknown": "Modes shorter than {:.3g} were not examined, and may be faster. "
    "A smaller domain reaches them.",
}


@click.command("stability")
@click.argument("config", type=options.PATH, shell_complete=options.complete_example)
@options.overrides
@click.option(
    "--critical",
    metavar="KEY=LOW,HIGH",
    help="Also find the value of a key at which stability is lost.",
)
@options.as_json
@click.option("--plot", type=options.PATH, help="Draw the dispersion relation, as PNG, PDF or SVG.")
def command(
    config: Path, overrides: tuple[str, ...], critical: str | None, as_json: bool, plot: Path | None
) -> None:
    """Tell whether a pattern grows out of the uniform state.

    \b
    Example:
      aggsim stability opinions --critical diffusion=1e-5,1e-2 --plot growth.png
    """
    from aggsim.api.linear import analyse_stability
    from aggsim.studies.stability.analysis import read_spec_without_final_time

    spec = read_spec_without_final_time(config, overrides)
    if plot:
        from aggsim.plotting import canvas
        from aggsim.plotting.studies.stability import draw_dispersion

        canvas.require_picture_path(plot)
    found, report = analyse_stability(spec, critical)
    lines = _describe(found, spec.mesh)
    if critical:
        key = critical.partition("=")[0].strip()
        lines.append(f"Stability changes at {key} = {report['critical']:.6g}.")
    if plot:
        with canvas.plot_style():
            canvas.save(draw_dispersion(found), plot)
    if as_json:
        print_json(report, indent=None)
    else:
        click.echo("\n".join(lines))


def _describe(found: Stability, mesh: Mesh) -> list[str]:
    """Return the report's lines: the uniform state, its stability, the fastest modes and notes."""
    dispersion, modes = found.dispersion, found.modes()[:_MAX_MODES_SHOWN]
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
    lines = [f"Uniform state: {state}", _describe_stability(found), ""]
    lines += [f"{row[0]:<{width}}{cells}" for row, cells in zip(rows, table, strict=True)]
    notes = []
    if note := _SHORT_MODE_NOTES.get(dispersion.short_waves):
        notes.append(note.format(dispersion.cutoff_wavelength))
    elif found.stable is False and (abs(dispersion.modes[0]) * 4 > mesh.cells).any():
        # The fastest mode has fewer than four cells to a wavelength.
        notes.append("grid.cells is too small for a run to show the fastest mode.")
    if dispersion.omits_conserved:
        notes.append("Left out: a combination of the species that no term changes.")
    return [*lines, "", *notes] if notes else lines


def _describe_stability(found: Stability) -> str:
    """Return a sentence on whether the state is stable, and if not, how fast a mode grows."""
    growth, frequency = found.dispersion.growth[0], abs(found.dispersion.frequency[0])
    if found.stable is None:
        return "Undecided: none of the modes examined grows."
    if found.stable and growth:
        return "Stable: small perturbations decay."
    if found.stable:
        return "Neutral: no small perturbation grows, but some do not decay."
    if found.dispersion.short_waves != "slower":
        return "Unstable: small perturbations grow."
    what = "mode" if found.dispersion.wave_numbers[0] else "change is uniform, and"
    period = f", and oscillates with period {math.tau / frequency:.3g}" if frequency else ""
    return f"Unstable: the fastest {what} doubles in a time of {math.log(2) / growth:.3g}{period}."
