"""`aggsim sweep`: one experiment for many values of its keys."""

from pathlib import Path
from typing import Any

import click

import aggsim
from aggsim.cli import options
from aggsim.cli.terminal import print_labelled_lines, shows_progress
from aggsim.errors import RunError

# The closing error gives the reasons of this many failed runs, and the count of all.
_MAX_FAILURES_SHOWN = 5


@click.command("sweep")
@options.config
@click.option(
    "--vary",
    multiple=True,
    callback=options.as_assignments,
    required=True,
    metavar="KEY=V1,V2,...",
    help="Values for a key; also linspace(a,b,n) and geomspace(a,b,n). Repeat it to run every "
    "combination.",
)
@options.output(help="The folder.", required=True)
@options.overrides
@click.option(
    "--carry",
    is_flag=True,
    help="Start each run from the end of the one before, along the last --vary.",
)
@options.force(help="Start every run afresh, and replace its file.")
@options.no_estimate
@options.jobs
@options.threads
@options.scheduler
@options.quiet
def command(output: Path, no_estimate: bool, quiet: bool, **arguments: Any) -> None:
    """Run an experiment for many values of its keys.

    The same command again skips what is finished and resumes the rest.

    \b
    Example:
      aggsim sweep box --vary grid.cells=64,128 --vary order=1,2 -o runs -j 2
      aggsim sweep kuramoto --vary "parameters.K=linspace(1,5,21)" --carry -o runs
    """
    arguments |= {"estimate": not no_estimate, "progress": shows_progress(quiet)}
    rows = aggsim.sweep(output=output, **arguments)
    failures = [
        f"\n  {row['file']}: {row['reason']}" for row in rows if row["status"] != "finished"
    ]
    if not quiet:
        fields = {"finished": f"{len(rows) - len(failures)} of {len(rows)} runs"}
        if arguments["carry"]:
            fields["steady"] = f"{sum(bool(row['steady']) for row in rows)} of them"
        fields |= {"summary": str(output / "summary.csv"), "picture": str(output / "summary.png")}
        print_labelled_lines(fields)
    if failures:
        raise RunError(f"{len(failures)} run(s) failed:{''.join(failures[:_MAX_FAILURES_SHOWN])}")
