"""`aggsim compare`: the distance between two results."""

import math
from pathlib import Path

import click

from aggsim.cli import options
from aggsim.cli.terminal import print_json


@click.command("compare")
@click.argument("a", type=options.PATH)
@click.argument("b", type=options.PATH)
@click.option("--time", type=float, help="By default each file's last snapshot.")
@click.option("--metric", type=options.METRIC, default="d1", show_default=True)
@click.option("--species", metavar="NAME", help="One species alone; rho is the total.")
@options.as_json
def command(
    a: Path, b: Path, time: float | None, metric: str, species: str | None, as_json: bool
) -> None:
    """Measure the distance between two results.

    On different grids, both are averaged onto the coarser cells.

    \b
    Example:
      aggsim compare coarse.h5 fine.h5 --time 0.5
    """
    from aggsim.storage.reader import open_result
    from aggsim.studies.convergence.comparison import compare

    results = open_result(a), open_result(b)
    distance, times, mesh, masses = compare(*results, time, metric, species)
    if as_json:
        report = {"metric": metric, "distance": float(distance), **distance.bounds()}
        report |= {"times": times, "cells": mesh.cells, "masses": masses}
        print_json(report)
    else:
        bounds = f" (between {distance.lower:.6g} and {distance.upper:.6g})"
        click.echo(f"{metric} = {distance:.6g}{bounds if distance.bounds() else ''}")
        if species is None and bool(results[0].species_names) != bool(results[1].species_names):
            click.echo("of the total densities, as only one result has species")
        # d1 also counts a difference of mass. It is pointed out if six digits can show it.
        for name, pair in masses.items():
            if metric == "d1" and not math.isclose(*pair, rel_tol=1e-5):
                click.echo(
                    f"it includes that {name} has the masses {pair[0]:.6g} and {pair[1]:.6g}"
                )
