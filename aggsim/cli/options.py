"""Arguments and options that several commands share."""

from pathlib import Path

import click

from aggsim.config.examples import examples

# Readers and writers check paths themselves, and give their own messages.
PATH = click.Path(path_type=Path, readable=False)
# The distances between densities that `--metric` offers.
METRIC = click.Choice(["d1", "d2", "l1", "linf"], case_sensitive=False)


def complete_example(_context: click.Context, _parameter: click.Parameter, typed: str) -> list[str]:
    """Return the names of the shipped experiments that start with `typed`, for the shell."""
    return [name for name in examples() if name.startswith(typed)]


settings = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="Override a key, such as grid.cells=512. May be repeated.",
)
start = click.option(
    "--from",
    "start",
    type=PATH,
    metavar="RESULT",
    help="Start from the last snapshot of a result, in place of the initial data.",
)
threads = click.option(
    "--threads",
    type=click.IntRange(min=1),
    metavar="N",
    help="Threads for each run. By default the usable cores, shared between runs.",
)
jobs = click.option(
    "-j", "--jobs", type=click.IntRange(min=1), default=1, metavar="N", help="Worker processes."
)
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler."
)
quiet = click.option("-q", "--quiet", is_flag=True, help="Show no progress and no summary.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
