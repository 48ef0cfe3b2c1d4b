"""The function `aggsim.sweep`: one experiment for many values of its keys."""

import contextlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from aggsim.api.arguments import (
    Assignments,
    Config,
    Overrides,
    PathName,
    as_path,
    overrides_by_form,
)
from aggsim.api.progress import progress_bar
from aggsim.config.document import Document, split_key
from aggsim.config.loading import load_document, with_assignments
from aggsim.config.yaml_reader import read_value
from aggsim.errors import InputError
from aggsim.studies.formats import json_text
from aggsim.studies.sweep.plan import plan_sweep
from aggsim.studies.sweep.record import make_record
from aggsim.studies.sweep.running import run_sweep
from aggsim.studies.sweep.summary import RunReport, summary_row
from aggsim.studies.sweep.values import (
    as_numbers,
    checked_variations,
    read_value_list,
    read_variations,
)
from aggsim.workers import Workers


def sweep(
    spec: Config,
    vary: Mapping[str, Iterable[Any] | str] | Assignments,
    output: PathName,
    *,
    carry: bool = False,
    overrides: Overrides = None,
    force: bool = False,
    estimate: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> list[dict[str, Any]]:
    """Run every combination of some values into a folder, as `aggsim sweep` does.

    `vary` maps dotted keys to lists, or to text as `--vary` takes it. The result is this sweep's
    rows of summary.csv. A run that fails has the `status` "failed", and None for its numbers.
    """

    def draw(folder: Path, reports: list[RunReport]) -> None:
        from aggsim.plotting.studies.sweep import save_summary_picture

        save_summary_picture(folder, record, reports)

    if not (isinstance(vary, Mapping | Assignments) and vary):
        raise InputError("vary: a mapping is needed, such as {'parameters.D': [0.1, 0.2]}")
    document, folder = load_document(spec), as_path(output)
    settings, changes = overrides_by_form(overrides)
    document = with_assignments(document, settings)
    settings = [
        f"{key}={_as_command_line_text(document, key, value)}" for key, value in changes.items()
    ]
    document = with_assignments(document, settings, "as overridden")
    if isinstance(vary, Assignments):
        variations = read_variations(vary, carry)
    else:
        lists = [(key, _as_value_texts(document, key, values)) for key, values in vary.items()]
        variations = checked_variations(lists, carry)
    runs = plan_sweep(document, variations, folder, carry)
    record = make_record(document, variations, runs, carry)
    workers = Workers(jobs, scheduler, threads)
    with progress_bar(progress) as advance:
        reports = run_sweep(runs, folder, workers, record, advance, force, estimate, draw)
    return [
        summary_row(run, report)
        | {key: _as_number_or_text(text) for key, text in run.values.items()}
        for run, report in zip(runs, reports, strict=True)
    ]


def _as_value_texts(document: Document, key: str, values: Any) -> list[str]:
    """Return one key's values as texts, given a list of them or the text that `--vary` takes."""
    if isinstance(values, str):
        return read_value_list(key, values)
    is_list = isinstance(values, Iterable) and not isinstance(values, Mapping)
    texts = [_as_command_line_text(document, key, value) for value in values] if is_list else []
    if not texts:
        raise InputError(f"vary: {key}: a list of values is needed, such as [0.1, 0.2]")
    return texts


def _as_command_line_text(document: Document, name: str, value: Any) -> str:
    """Return the shortest text that the command line would read as this value of a key."""
    key = split_key(name)
    tree = document.from_python(value, key)
    with contextlib.suppress(InputError):
        if isinstance(tree, str) and tree and read_value(tree, key, document) == tree:
            return tree
    return json_text(tree, indent=None, ensure_ascii=False).rstrip()


def _as_number_or_text(text: str) -> int | float | str:
    """Return the number that a text spells, or the text itself if it spells none."""
    if not (numbers := as_numbers([text])):
        return text
    return int(text) if text.removeprefix("-").isdecimal() else numbers[0]
