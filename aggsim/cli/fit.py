"""`aggsim fit`: the numbers of a model that explain measurements best."""

import itertools
import math
from pathlib import Path
from typing import Any

import click

import aggsim
from aggsim.cli import options
from aggsim.cli.terminal import print_json, print_labelled_lines, shows_progress


@click.command("fit")
@click.argument(
    "spec", metavar="CONFIG", type=options.PATH, shell_complete=options.complete_example
)
@click.argument("data", type=options.PATH)
@click.option(
    "--free",
    multiple=True,
    required=True,
    metavar="KEY[=LOW,HIGH]",
    help="A number to fit, with any bounds. May be repeated.",
)
@click.option(
    "--columns",
    multiple=True,
    metavar="NAME=COLUMN,...",
    help="The table's columns, such as x=Position,rho=AvgDens,t=Time,error=SE.",
)
@options.output(help="A folder for the fitted config, its run and a picture.")
@options.overrides
@options.force(help="Replace an earlier fit in the folder.")
@click.option(
    "--max-runs", type=click.IntRange(min=1), metavar="N", help="End the search after about N runs."
)
@options.jobs
@options.threads
@options.quiet
@options.as_json
def command(
    columns: tuple[str, ...], output: Path | None, quiet: bool, as_json: bool, **arguments: Any
) -> None:
    """Fit numbers of an experiment to measurements.

    DATA is a table of t, position and densities, or of t and measures; or a result. The fit starts
    from the config's own values.

    \b
    Example:
      aggsim fit bacteria bacteria.csv --free D --free chi --free k=0,100 -o fitted
    """
    from aggsim.api.fits import FitNotConverged
    from aggsim.studies.fitting.columns import read_columns_option
    from aggsim.studies.fitting.folder import CONFIG, PICTURE, RUN

    def show(report: dict[str, Any]) -> None:
        if as_json:
            print_json(report)
        elif not quiet:
            print_labelled_lines(
                {name: _describe(**one) for name, one in report["parameters"].items()}
            )
            click.echo()
            names = {"config": CONFIG, "run": RUN, "picture": PICTURE}
            files = {label: str(output / name) for label, name in names.items()} if output else {}
            print_labelled_lines(_summary_lines(report) | files)

    arguments |= {"columns": read_columns_option(columns), "progress": shows_progress(quiet)}
    try:
        show(aggsim.fit(output=output, **arguments))
    except FitNotConverged as error:
        show(error.report)
        raise


def _describe(value: float, low: float | None, high: float | None) -> str:
    """Return a value and its interval, with two digits beyond those that the ends share."""
    if low is None or high is None:
        return f"{value:.4g}, with no interval"
    spread = max(abs(low), abs(high)) / (high - low) if high > low else math.inf
    digits = 3 + int(min(math.log10(max(spread, 1)), 6))
    # Rounded first, so that 1040 is not written with an exponent.
    texts = (f"{float(f'{number:.{digits}g}'):.9g}" for number in (value, low, high))
    return "{}, with the 95% interval {} to {}".format(*texts)


def _summary_lines(report: dict[str, Any]) -> dict[str, str]:
    """Return the lines on the correlations, the residuals and the runs, by label."""
    correlations = [
        f"{found:.2f} of {first} and {second}"
        for first, second in itertools.combinations(report["parameters"], 2)
        if (found := report["correlations"][first][second]) is not None
    ]
    residuals = [
        f"rms {one['rms']:.4g} over {one['values']} values of {name}"
        + (", weighted by their errors" if one["has_errors"] else "")
        for name, one in report["quantities"].items()
    ]
    failed = f", of which {report['failed_runs']} failed" if report["failed_runs"] else ""
    lines = {"correlation": "; ".join(correlations), "residual": "; ".join(residuals)}
    lines["runs"] = f"{report['runs']}{failed}"
    return {label: text for label, text in lines.items() if text}
