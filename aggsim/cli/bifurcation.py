"""`aggsim bifurcation`: the steady states of an experiment as one of its numbers changes."""

import itertools
from pathlib import Path
from typing import Any

import click

import aggsim
from aggsim.cli import options
from aggsim.cli.info import with_error
from aggsim.cli.terminal import print_json, print_labelled_lines, shows_progress

# What the summary calls each kind of event.
_EVENT_LABELS = {"fold": "fold", "branch": "branch point", "hopf": "Hopf point"}


@click.command("bifurcation")
@options.config
@click.option("--vary", required=True, metavar="KEY=START,END", help="A number and its range.")
@options.output(help="The folder.", required=True)
@options.overrides
@options.start
@click.option(
    "--branches", type=click.IntRange(min=1), metavar="N", help="Follow at most N; 20 by default."
)
@options.force(help="Start afresh, and replace the folder's diagram.")
@options.quiet
@options.as_json
def command(output: Path, quiet: bool, as_json: bool, **arguments: Any) -> None:
    """Follow the steady states through a range, and draw their diagram.

    It finds unstable states too, and folds, branch points and Hopf points. The same command again
    goes on after an interruption.

    \b
    Example:
      aggsim bifurcation hysteresis --vary parameters.K=1.5,2.3 -o hysteresis
    """
    report = aggsim.bifurcation(output=output, progress=shows_progress(quiet), **arguments)
    if as_json:
        print_json(report)
    elif not quiet:
        print_labelled_lines([*_describe(report), ("picture", str(output / "diagram.png"))])


def _describe_branch_extent(key: str, points: list[dict[str, Any]]) -> str:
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
        stability = (
            "unstable" if True not in kinds else "partly stable" if kinds - {True} else "stable"
        )
        if None in kinds:
            stability = "stability not known" + " in part" * (len(kinds) > 1)
        lines.append(
            (
                f"branch {index}",
                f"{stability}, {_describe_branch_extent(key, points)}; {branch['end']}",
            )
        )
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
        if event["error"] is None:
            parts.append("on this grid only")
        lines.append((_EVENT_LABELS[event["kind"]], ", ".join(parts)))
    return lines
