"""`aggsim sweep`: one experiment for many values of its keys."""

from pathlib import Path

import click

from aggsim.cli import options
from aggsim.cli.terminal import print_fields, progress_bar
from aggsim.errors import Interrupted, RunError

# The closing error gives the reasons of this many failed runs, and the count of all.
_FAILURES_SHOWN = 5


@click.command("sweep")
@click.argument("config", type=options.PATH)
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="KEY=V1,V2,...",
    help="Values for a key; also linspace(a,b,n) and geomspace(a,b,n). Repeat it to run every "
    "combination.",
)
@click.option("-o", "--output", "folder", type=options.PATH, required=True, help="The folder.")
@options.settings
@click.option(
    "--carry",
    is_flag=True,
    help="Start each run from the end of the one before, along the last --vary.",
)
@click.option("--force", is_flag=True, help="Start every run afresh, and replace its file.")
@click.option("--no-estimate", is_flag=True, help="Do not estimate the errors.")
@options.jobs
@options.threads
@options.scheduler
@options.quiet
def command(
    config: Path,
    vary: tuple[str, ...],
    folder: Path,
    settings: tuple[str, ...],
    carry: bool,
    force: bool,
    no_estimate: bool,
    jobs: int,
    threads: int | None,
    scheduler: str | None,
    quiet: bool,
) -> None:
    """Run an experiment for many values of its keys.

    The same command again skips what is finished and resumes the rest.

    \b
    Example:
      aggsim sweep box --vary grid.cells=64,128 --vary order=1,2 -o runs -j 2
      aggsim sweep kuramoto --vary "parameters.K=linspace(1,5,21)" --carry -o runs
    """
    from aggsim.config.loading import load_document, with_settings
    from aggsim.studies.sweep.diagram import describe_sweep
    from aggsim.studies.sweep.plan import plan_sweep
    from aggsim.studies.sweep.running import run_sweep
    from aggsim.studies.sweep.values import read_variations
    from aggsim.workers import Workers

    document = with_settings(load_document(config), settings)
    variations = read_variations(vary, carry)
    runs = plan_sweep(document, variations, folder, carry)
    record = describe_sweep(document, variations, runs, carry)
    with progress_bar(quiet) as progress:
        try:
            workers = Workers(jobs, scheduler, threads)
            reports = run_sweep(runs, folder, workers, record, progress, force, not no_estimate)
        except Interrupted as stop:
            again = "without --force" if force else "again"
            stop.message = f"interrupted; the same command {again} goes on"
            raise

    from aggsim.plotting.studies.sweep import save_summary

    save_summary(folder, record, reports)
    failures = [
        f"\n  {run.path.name}: {report.reason}"
        for run, report in zip(runs, reports, strict=True)
        if report.status != "finished"
    ]
    if not quiet:
        fields = {"finished": f"{len(runs) - len(failures)} of {len(runs)} runs"}
        if carry:
            fields["steady"] = f"{sum(bool(report.steady) for report in reports)} of them"
        fields |= {"summary": str(folder / "summary.csv"), "picture": str(folder / "summary.png")}
        print_fields(fields)
    if failures:
        raise RunError(f"{len(failures)} run(s) failed:{''.join(failures[:_FAILURES_SHOWN])}")
