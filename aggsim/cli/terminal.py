"""Printing for the commands: labelled fields and JSON, and warnings on standard error."""

import contextlib
import sys
from typing import Any

import click

from aggsim.studies.formats import json_text


def print_to_stderr(message: str) -> None:
    """Print a line on standard error, over the progress bar if there is one."""
    clear_line = "\r\x1b[K" if sys.stderr.isatty() else ""
    with contextlib.suppress(OSError):  # a closed terminal must not end the run
        click.echo(f"{clear_line}{message}", err=True)


def shows_progress(quiet: bool = False) -> bool:
    """Whether a command displays its progress, which it does only on a terminal."""
    return not quiet and sys.stderr.isatty()


def print_json(data: Any, indent: int | None = 2) -> None:
    """Print data as JSON."""
    click.echo(json_text(data, indent), nl=False)


def print_labelled_lines(fields: dict[str, str] | list[tuple[str, str]]) -> None:
    """Print labels and their texts in two aligned columns."""
    lines = list(fields.items()) if isinstance(fields, dict) else fields
    width = max(len(label) for label, _ in lines)
    for label, text in lines:
        click.echo(f"{label:<{width}}  {text}")
