"""`aggsim info`: a summary of a result, which `aggsim run` also prints when it ends."""

import math
from pathlib import Path
from typing import Any

import click

from aggsim.cli import options
from aggsim.cli.terminal import print_json, print_labelled_lines
from aggsim.studies.facts import facts

# The usual reasons for a run to stop, in words. Any other is printed as it is stored.
_REASONS = {"final_time": "reached the final time", "steady": "became steady"}


@click.command("info")
@click.argument("file", type=options.PATH)
@options.as_json
@click.option("--spec", is_flag=True, help="Print the experiment, with every default filled in.")
def command(file: Path, as_json: bool, spec: bool) -> None:
    """Describe an output file, finished or not.

    \b
    Example:
      aggsim info out.h5
      aggsim info out.h5 --spec > again.yaml
    """
    from aggsim.storage.reader import open_result

    result = open_result(file)
    if as_json:
        print_json(result.spec if spec else facts(result))
    elif spec:
        click.echo(result.spec_text, nl=False)
    else:
        summary = facts(result)
        print_labelled_lines(
            {
                "title": result.title,
                **_describe_model(result.spec),
                "grid": result.mesh.describe(),
                "snapshots": f"{len(result.t)}, from t = 0 to {result.t[-1]:g}",
                "steps": str(summary["steps"]),
                **describe_ending(summary, result.energy_may_rise),
                "written by": f"aggsim {result.aggsim_version}",
            }
        )


def _describe_model(keys: dict[str, Any]) -> dict[str, str]:
    """Return the value of each key that adds a term, for all species and for each."""
    from aggsim.equation.terms import TERMS

    fields = {}
    for species, own in [("", keys), *(keys.get("species") or {}).items()]:
        for name in (*(kind.name for kind in TERMS), "signed"):
            if own.get(name) is not None:
                fields[f"{name} of {species}" if species else name] = _on_one_line(own[name])
    return fields


def _on_one_line(value: Any) -> str:
    """Return the value of a key on one line, with commas between the parts of a list or mapping."""
    if isinstance(value, dict):
        value = [f"{name}: {_on_one_line(part)}" for name, part in value.items()]
    if isinstance(value, list):
        return ", ".join(map(_on_one_line, value))
    return " ".join(str(value).split())


def describe_scheme(keys: dict[str, Any], particles: int | None = None) -> str:
    """Return one line that names the scheme, its order and its parts, given its keys."""
    if agents := keys.get("agents"):
        return f"agents: {particles} in all, drawn with the seed {agents['seed']}"
    if particles:
        return f"particles: {particles} in all"
    parts = [
        f"order {keys['order']}",
        f"{keys['flux']} flux",
        f"{keys['limiter']} limiter" if keys["order"] > 1 else None,
        f"{keys['kernel']} kernel",
        f"{keys['integrator']} steps",
        f"cfl {keys['cfl']:.4g}",
    ]
    return f"{keys['scheme']}: {', '.join(filter(None, parts))}"


def _describe_error(summary: dict[str, Any]) -> str:
    """Return the error estimate of a summary in words."""
    error, relative = summary["error_estimate"], summary["error_share"]
    if "agents" in summary["scheme"]:
        return "not estimated, as this is one random sample; other seeds show the scatter"
    if error is None:
        return "not estimated"
    if "no-convergence" in summary["warnings"]:
        return f"unknown, as the grids do not converge (d1 may be {error:.2g})"
    size = f"about {error:.2g} in d1"
    if relative is None:
        return size
    return f"{size}: mass is misplaced by {_format_percentage(relative)}% of its spread, on average"


def _to_text(value: float | None) -> str:
    """Return a number to six digits, or "undefined" for None."""
    return "undefined" if value is None else f"{value:.6g}"


def _format_percentage(fraction: float) -> str:
    """Return a fraction as a percentage of two digits, without the sign %."""
    return f"{100 * fraction:.2g}" if fraction < 0.995 else "over 99"


def with_error(value: float | None, error: float | None) -> str:
    """Write a value down to the first digit of its error, as in 0.83146 ± 0.00002.

    A value below its error keeps two significant digits, so that it is never rounded to 0.
    """
    if value is None or error is None or not (value or error):
        return _to_text(value)
    error = max(error, 1e-12 * abs(value))  # digits beyond these are rounding noise
    # Rounded up, so that it never claims too much. Each 1e-9 allows for round-off.
    place = math.floor(math.log10(error))
    error = math.ceil(error / 10.0**place - 1e-9) * 10.0**place
    if abs(value) < error:
        return f"{float(f'{value:.2g}'):zg} ± {error:g}"
    place, power = (math.floor(math.log10(x) + 1e-9) for x in (error, abs(value)))
    if -5 < power < 6 and place <= 0:
        return f"{value:.{-place}f} ± {error:.{-place}f}"
    return f"{value:.{power - place}e} ± {error:.0e}"


def _describe_initial_and_final(summary: dict[str, Any], name: str) -> str:
    """Return "from … to …" with the initial and final values of the mass or the energy."""
    return f"from {_to_text(summary[f'initial_{name}'])} to {_to_text(summary[f'final_{name}'])}"


def describe_ending(summary: dict[str, Any], energy_may_rise: bool = False) -> dict[str, str]:
    """Return the labelled lines on how a run ended, given its `facts`."""
    reason = summary["stop_reason"] or "still going, or killed"
    fields = {
        "scheme": describe_scheme(summary["scheme"], summary["particles"]),
        "status": f"{summary['status']} at t = {summary['time']:g}: {_REASONS.get(reason, reason)}",
    }
    if reason == "final_time":
        fields["status"] += ", and is steady" if summary["steady"] else ", and is still changing"
    if (until := summary["fourier_until"]) is not None:
        how_long = "throughout" if until == summary["time"] else f"until t = {until:.4g}"
        fields["scheme"] += f"; Fourier modes {how_long}"
    if summary["handover_time"]:
        fields["scheme"] += f"; fell back to order 2 at t = {summary['handover_time']:.4g}"
    for name, own in summary["species"].items():
        fields[f"mass of {name}"] = _describe_initial_and_final(own, "mass")
    if summary["mass_error"] is not None:
        fields["mass error"] = f"{summary['mass_error']:.1e}"
    elif not summary["species"]:
        fields["mass"] = _describe_initial_and_final(summary, "mass")
    fields["energy"] = _describe_initial_and_final(summary, "energy")
    if energy_may_rise:
        fields["energy"] += "; in this model it may rise"
    for name, value in summary["measures"].items():
        fields[f"measure {name}"] = with_error(value, summary["measure_errors"][name])
    fields["error"] = _describe_error(summary)
    for name, own in summary["species"].items():
        if own["error_share"] is not None and len(summary["species"]) > 1:
            fields[f"error of {name}"] = (
                f"{_format_percentage(own['error_share'])}% of its mass × spread"
            )
    if summary["warnings"]:
        fields["warnings"] = ", ".join(summary["warnings"])
    return fields
