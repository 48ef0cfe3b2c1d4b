"""`aggsim export`: a result as CSV or XDMF."""

import sys
from pathlib import Path

import click

from aggsim.cli import options


@click.command("export")
@click.argument("file", type=options.PATH)
@click.option("--history", is_flag=True, help="The diagnostics of every step.")
@click.option("--time", type=float, help="The snapshot at this time; by default the last.")
@options.output(help="A .csv or .xdmf file. By default, or as -, standard output.")
def command(file: Path, history: bool, time: float | None, output: Path | None) -> None:
    """Write the history or a snapshot as CSV, or every snapshot as XDMF for ParaView.

    \b
    Example:
      aggsim export out.h5 --history -o history.csv
      aggsim export out.h5 -o out.xdmf
    """
    from aggsim.config.stored import data_files_of
    from aggsim.storage import xdmf
    from aggsim.storage.export import history_table, snapshot_table, write_table
    from aggsim.storage.reader import open_result
    from aggsim.storage.replacing import is_standard_output, replacing, require_not_input

    if history and time is not None:
        raise click.UsageError("choose one of --history and --time")
    result = open_result(file)
    if output:
        require_not_input(output, [file, *data_files_of(result.spec)])
    if output and output.suffix.lower() in xdmf.XDMF_SUFFIXES:
        if history:
            raise click.UsageError("XDMF holds snapshots; write --history to a .csv")
        indices = range(len(result.t)) if time is None else [result.index_at(time)]
        xdmf.write_xdmf(result, indices, output)
        click.echo(output)
        return
    table = history_table(result) if history else snapshot_table(result, result.index_at(time))
    if output is None or is_standard_output(output):
        write_table(table, sys.stdout)
        return
    with replacing(output) as draft, draft.open("w", newline="") as stream:
        write_table(table, stream)
    click.echo(output)
