"""`aggsim steady`: the steady state near the initial data, with its eigenvalues."""

from pathlib import Path
from typing import Any

import click

from aggsim.api.progress import status_line
from aggsim.cli import options
from aggsim.cli.info import describe_ending, with_error
from aggsim.cli.terminal import print_json, print_labelled_lines, shows_progress

# The summary prints this many eigenvalues; --json has all that were found.
_MAX_EIGENVALUES_SHOWN = 6
# The summary's entry `stable` in words.
_VERDICTS = {
    True: "stable",
    False: "unstable: a run that is disturbed leaves it",
    None: "its stability is not known",
}


@click.command("steady")
@click.argument("config", type=options.PATH)
@options.output(help="The HDF5 file; CONFIG_steady.h5 by default.")
@options.overrides
@options.start
@options.force()
@options.quiet
@options.as_json
def command(
    config: Path,
    output: Path | None,
    overrides: tuple[str, ...],
    start: Path | None,
    force: bool,
    quiet: bool,
    as_json: bool,
) -> None:
    """Find the steady state near the initial data, stable or not.

    CONFIG is a YAML file, a name from `aggsim examples`, or a result.

    \b
    Example:
      aggsim steady phase_transition --set parameters.D=0.3
    """
    from aggsim.studies.steady.experiment import read_experiment
    from aggsim.studies.steady.study import find_steady_state

    spec = read_experiment(config, overrides, start=start)
    path = output or spec.output_path.with_name(f"{spec.output_path.stem}_steady.h5")
    with status_line(shows_progress(quiet)) as show:
        summary = find_steady_state(spec, path, force, show)
    if as_json:
        print_json(summary)
    elif not quiet:
        print_labelled_lines(_describe(summary))


def _describe(summary: dict[str, Any]) -> dict[str, str]:
    """Return the lines of the summary, by label."""
    eigenvalues = summary["eigenvalues"]
    fields = {
        "grid": f"{' × '.join(map(str, summary['cells']))} cells",
        "state": _VERDICTS[summary["stable"]],
    }
    for number, one in enumerate(eigenvalues[:_MAX_EIGENVALUES_SHOWN], 1):
        oscillation = f", frequency {one['frequency']:.6g}" if one["frequency"] else ""
        fields[f"eigenvalue {number}"] = (
            f"growth {with_error(one['growth'], one['error'])}{oscillation}"
        )
    for name, own in (summary["species"] or {"": summary}).items():
        label = f" of {name}" if name else ""
        fields[f"mass{label}"] = f"{own['final_mass']:.6g}, with the peak {own['peak_density']:.6g}"
    ending = describe_ending(summary).items()
    fields |= {
        label: text for label, text in ending if label.startswith(("measure", "error", "warn"))
    }
    return fields | {"file": summary["file"]}
