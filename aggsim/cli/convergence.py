"""`aggsim convergence`: a table of errors and orders on finer and finer grids."""

from pathlib import Path

import click

from aggsim.api.progress import progress_bar
from aggsim.cli import options
from aggsim.cli.terminal import shows_progress

# The format of the table that each extension of the output stands for.
_FORMAT_BY_SUFFIX = {
    ".txt": "text",
    ".csv": "csv",
    ".json": "json",
    ".md": "markdown",
    ".tex": "latex",
}


@click.command("convergence")
@click.argument("config", type=options.PATH, required=False)
@click.option("--cells", metavar="N1,N2,...", help="The grids, by their cells along x.")
@click.option(
    "--schemes",
    metavar="S1,S2,...",
    help="Any of lxf1, upwind1, bulk1, lxf2, upwind2, bulk2, auto.",
)
@click.option("--metric", type=options.METRIC, help="How errors are measured; d1 by default.")
@options.overrides
@click.option(
    "--format",
    "form",
    type=click.Choice(list(_FORMAT_BY_SUFFIX.values()), case_sensitive=False),
    help="By default text, or what the output's extension says.",
)
@options.output(help="A file for the table, or -.")
@click.option("--plot", type=options.PATH, help="Also draw the errors, as PNG, PDF or SVG.")
@options.jobs
@options.threads
@options.scheduler
def command(
    config: Path | None,
    overrides: tuple[str, ...],
    form: str | None,
    output: Path | None,
    plot: Path | None,
    jobs: int,
    threads: int | None,
    scheduler: str | None,
    **study_keys: str | None,
) -> None:
    """Measure errors and orders of convergence.

    Without CONFIG, it computes Table 1 of the paper.

    \b
    Example:
      aggsim convergence mine.yaml --cells 32,64,128 --schemes lxf2,upwind2
    """
    from aggsim.config.checked import Spec
    from aggsim.config.examples import examples
    from aggsim.config.loading import load_document, with_assignments
    from aggsim.problem.assembly import input_files
    from aggsim.storage import replacing
    from aggsim.studies.convergence.study import run_study
    from aggsim.studies.convergence.tables import FORMATS
    from aggsim.workers import Workers

    document = with_assignments(load_document(config or examples()["table1"]), overrides)
    for name, text in study_keys.items():
        if text is not None:
            value = text if name == "metric" else text.split(",")
            document = document.changed({f"convergence.{name}": value}, f"--{name}")
    spec = Spec(document)
    if output:
        replacing.require_not_input(output, [Path(document.name), *input_files(spec)])
        replacing.require_writable(output)
        output = None if replacing.is_standard_output(output) else output
    if plot:
        from aggsim.plotting import canvas
        from aggsim.plotting.studies.convergence import draw_convergence

        canvas.require_picture_path(plot)
    with progress_bar(shows_progress()) as progress:
        study = run_study(spec, Workers(jobs, scheduler, threads), progress)
    suffix = output.suffix.lower() if output else ""
    table = FORMATS[form or _FORMAT_BY_SUFFIX.get(suffix, "text")](study)
    if output:
        replacing.write_text(output, table)
    click.echo(f"{output}\n" if output else table, nl=False)
    if plot:
        with canvas.plot_style():
            canvas.save(draw_convergence(study), plot)
