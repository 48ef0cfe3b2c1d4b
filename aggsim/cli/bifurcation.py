"""`aggsim bifurcation`: the steady states of an experiment as one of its numbers changes."""

import itertools
import json
from pathlib import Path
from typing import Any

import click

from aggsim.cli import options
from aggsim.cli.info import with_error
from aggsim.cli.terminal import status_line

_NAMES = {"fold": "fold", "branch": "branch point", "hopf": "Hopf point"}


@click.command("bifurcation")
@click.argument("config", type=options.PATH)
@click.option("--vary", required=True, metavar="KEY=START,END", help="A number and its range.")
@click.option("-o", "--output", "folder", type=options.PATH, required=True, help="The folder.")
@options.settings
@options.start
@click.option(
    "--branches", type=click.IntRange(min=1), metavar="N", help="The most to follow; 20 by default."
)
@click.option("--force", is_flag=True, help="Start afresh, and replace the folder's diagram.")
@options.quiet
@options.as_json
def command(
    config: Path,
    vary: str,
    folder: Path,
    settings: tuple[str, ...],
    start: Path | None,
    branches: int | None,
    force: bool,
    quiet: bool,
    as_json: bool,
) -> None:
    """Follow the steady states through a range, and draw their diagram.

    It finds unstable states too, and folds, branch points and Hopf points. The same command again
    goes on after an interruption.

    \b
    Example:
      aggsim bifurcation hysteresis --vary parameters.K=1.5,2.3 -o hysteresis
    """
    from aggsim.plotting.studies.bifurcation import plot_diagram
    from aggsim.studies.steady.branches.study import make_diagram, read_range
    from aggsim.studies.steady.experiment import read_experiment, require_variable

    spec = read_experiment(config, settings, start=start)
    asked = read_range(spec, vary)
    require_variable(config, spec, asked[0])
    with status_line(quiet) as tell:
        report = make_diagram(
            spec, asked, folder, force, branches, tell, lambda path: plot_diagram([folder], path)
        )
    picture = folder / "diagram.png"
    if as_json:
        click.echo(json.dumps(report, indent=2))
    elif not quiet:
        lines = [*_describe(report), ("picture", str(picture))]
        width = max(len(label) for label, _ in lines)
        for label, text in lines:
            click.echo(f"{label:<{width}}  {text}")


def _course(key: str, points: list[dict[str, Any]]) -> str:
    """Return where a branch begins, where it folds and where it ends."""
    folds = [point["value"] for point in points[1:-1] if point["event"] == "fold"]
    stops = [points[0]["value"], *folds, points[-1]["value"]]
    if not folds:
        return f"from {key} = {stops[0]:.6g} to {stops[-1]:.6g}"
    legs = [f"{'up' if b > a else 'down'} to {b:.6g}" for a, b in itertools.pairwise(stops)]
    return f"from {key} = {stops[0]:.6g} {', then '.join(legs)}"


def _describe(report: dict[str, Any]) -> list[tuple[str, str]]:
    """Return a label and a line for each branch, and then for each event."""
    key, lines = report["key"].removeprefix("parameters."), []
    for index, branch in enumerate(report["branches"]):
        points = branch["points"]
        kinds = {point["stable"] for point in points if not point["event"]}
        stability = "partly stable" if len(kinds) > 1 else "stable" if True in kinds else "unstable"
        lines.append((f"branch {index}", f"{stability}, {_course(key, points)}; {branch['end']}"))
    for event in report["events"]:
        parts = [
            f"{key} = {with_error(event['value'], event['error'])} on branch {event['branch']}"
        ]
        if event["frequency"]:
            parts.append(f"frequency {event['frequency']:.6g}")
        for name, value in event["measures"].items():
            largest = max(
                abs(point["measures"][name] or 0)
                for branch in report["branches"]
                for point in branch["points"]
            )
            # No measure is known to more than six digits of its range, whatever two grids say.
            error = event["measure_errors"].get(name)
            error = None if error is None else max(error, 1e-6 * largest)
            parts.append(f"{name} = {with_error(value, error)}")
        lines.append((_NAMES[event["kind"]], ", ".join(parts)))
    return lines
