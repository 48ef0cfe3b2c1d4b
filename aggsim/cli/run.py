"""`aggsim run`: one experiment, into an HDF5 file."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from aggsim.api.progress import progress_bar
from aggsim.cli import options
from aggsim.cli.info import describe_ending, describe_scheme
from aggsim.cli.terminal import print_json, print_labelled_lines, print_to_stderr, shows_progress
from aggsim.errors import Interrupted
from aggsim.studies.facts import facts, scheme_keys_of

if TYPE_CHECKING:
    from aggsim.config.checked import Spec


@click.command("run")
@click.argument("config", type=options.PATH)
@options.output(help="The HDF5 file, in place of output.file.")
@options.overrides
@options.force()
@click.option("--resume", is_flag=True, help="Go on from the output if it exists.")
@click.option("--check", is_flag=True, help="Only validate, and print what the run needs.")
@options.no_estimate
@click.option("--tolerance", metavar="E", help="The error in d1 to reach; aggsim picks the grid.")
@options.threads
@options.quiet
@options.as_json
def command(
    config: Path,
    output: Path | None,
    overrides: tuple[str, ...],
    force: bool,
    resume: bool,
    check: bool,
    no_estimate: bool,
    tolerance: str | None,
    threads: int | None,
    quiet: bool,
    as_json: bool,
) -> None:
    """Run an experiment into an HDF5 file.

    CONFIG is a YAML file, or a name from `aggsim examples`.

    \b
    Example:
      aggsim run three_blobs -o fine.h5 --set grid.cells=512
    """
    from aggsim.config.loading import load_spec
    from aggsim.config.unused import warn_of_unused_overrides
    from aggsim.storage.reader import open_result
    from aggsim.studies.accuracy.estimate import run_and_estimate

    if force and resume:
        raise click.UsageError("--force starts afresh and --resume goes on: choose one")
    asked = {"output.file": output, "tolerance": tolerance}
    changes = {key: value for key, value in asked.items() if value is not None}
    spec = load_spec(config, overrides, changes)
    warn_of_unused_overrides(spec)
    path = output or spec.output_path
    if check:
        _print_dry_run(spec, path, quiet, as_json)
        return
    notify = None if quiet else print_to_stderr
    with progress_bar(shows_progress(quiet), spec.keys.final_time) as progress:
        try:
            outcome = run_and_estimate(
                spec, path, force, resume, threads, progress, not no_estimate, notify
            )
        except Interrupted as stop:
            stop.message += "; run it again with --resume to go on"
            raise
    if quiet and not as_json:
        return
    result = open_result(path)
    summary = facts(result) | {"seconds": outcome.seconds}
    if as_json:
        print_json(summary)
        return
    earlier = f" ({summary['steps']} in all)" if outcome.steps != summary["steps"] else ""
    steps = f"{outcome.steps} in {outcome.seconds:.2f} seconds{earlier}"
    chosen = {"grid": result.mesh.describe()} if spec.keys.tolerance else {}
    ending = describe_ending(summary, result.energy_may_rise)
    print_labelled_lines({**chosen, "steps": steps, **ending, "file": str(path)})


def _print_dry_run(spec: "Spec", path: Path, quiet: bool, as_json: bool) -> None:
    """Validate a run without making it, and print its grid, scheme, steps, memory and disk."""
    from aggsim.problem import resources
    from aggsim.simulation import Simulation, check_output
    from aggsim.studies.accuracy.tolerance import first_mesh

    check_output(spec, path, may_exist=True)
    first = first_mesh(spec) if spec.keys.tolerance else None
    simulation = Simulation(spec, 1, first)
    spec, mesh, steps = simulation.spec, simulation.mesh, simulation.expected_steps
    particles, stepper = simulation.particle_count, simulation.stepper
    resources.require_space_for_snapshots(spec, mesh, path, particles)
    memory = resources.memory_needed(spec, mesh, particles)
    disk = resources.estimated_output_bytes(spec, mesh, steps, particles)
    speed, varies = stepper.speed, not stepper.clock.has_equal_steps
    keys = spec.as_dict()
    if keys["order"] == 4 and not particles:  # Sharp initial data start at order 2.
        keys["order"] = stepper.state.diagnostics["order"]
    if as_json:
        plan = {
            "cells": mesh.cells,
            "domain": mesh.domain,
            "spacing": [float(widths.min()) for widths in mesh.widths],
            "scheme": scheme_keys_of(keys),
            "particles": particles,
            "wave_speed": speed,
            "dt": simulation.first_step,
            "steps": steps,
            "snapshots": len(spec.times),
            "memory_bytes": round(memory),
            "disk_bytes": round(disk),
            "file": str(path),
        }
        print_json(plan)
    elif not quiet:
        finer = ", and finer until the tolerance is met" if first else ""
        print_labelled_lines(
            {
                "grid": mesh.describe() + finer,
                "scheme": describe_scheme(keys, particles),
                "step size": f"{simulation.first_step:.4g}, with c = {speed:.4g}",
                "steps": f"{steps}{' if the step stayed as it starts' if varies else ''}",
                "memory": f"about {resources.format_bytes(memory)}",
                "disk": f"about {resources.format_bytes(disk)} for {len(spec.times)} snapshots",
                "file": f"{path}{' (exists)' if path.exists() else ''}",
            }
        )
