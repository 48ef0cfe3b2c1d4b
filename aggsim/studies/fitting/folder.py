"""The files that a fit leaves in its folder."""

import csv
import json
import os
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from aggsim.arrays import Array
from aggsim.config.document import Document
from aggsim.errors import InputError
from aggsim.storage.replacing import (
    put_in_place,
    replacing,
    require_not_input,
    require_writable,
    write_text,
)
from aggsim.studies.fitting.series import Series, spans

CONFIG, RUN, PICTURE = "fitted.yaml", "fitted.h5", "fit.png"
REPORT, RESIDUALS = "fit.json", "residuals.csv"


class _Plain(yaml.SafeDumper):
    """A writer of YAML that puts no quotes round numbers, since a config's values are all text."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith(":null")]
        for first, resolvers in yaml.SafeDumper.yaml_implicit_resolvers.items()
    }

    def represent_dict(self, data: Any) -> yaml.MappingNode:
        """Leave out the keys that have no value, as they mean their defaults."""
        kept = {name: value for name, value in data.items() if value is not None}
        return super().represent_dict(kept)


_Plain.add_representer(dict, _Plain.represent_dict)


def check_folder(folder: Path, force: bool, inputs: Iterable[Path], more: Iterable[str]) -> None:
    """Refuse, before the work, a folder that cannot be written or in which a file would be lost.

    `more` are the names of other files that the fit will write.
    """
    require_writable(folder / REPORT)
    known = list(inputs)
    for name in (CONFIG, RUN, *more, PICTURE, REPORT, RESIDUALS):
        require_not_input(folder / name, known)
        if (folder / name).is_dir():
            raise InputError(f"{folder / name}: this is a folder, where the fit writes a file")
    for name in () if force else (CONFIG, RUN, *more):
        if os.path.lexists(folder / name):
            raise InputError(f"{folder / name}: the file exists; --force replaces it")


def write_config(document: Document, folder: Path, start_files: list[Path], remark: str) -> Path:
    """Write a config that means the same from the folder, with any files made for its start."""
    folder.mkdir(parents=True, exist_ok=True)
    for file in start_files:
        with replacing(folder / file.name) as draft:
            shutil.copyfile(file, draft)

    def moved(tree: Any, name: str = "") -> Any:
        if isinstance(tree, dict):
            return {
                key: item if key in ("parameters", "measures") else moved(item, key)
                for key, item in tree.items()
            }
        if isinstance(tree, list):
            return [moved(item) for item in tree]
        if name not in ("file", "table") or tree is None or os.path.isabs(os.path.expanduser(tree)):
            return Path(tree).name if tree in map(str, start_files) else tree
        return os.path.relpath((document.folder / tree).resolve(), folder.resolve())

    tree = {"title": document.stem} | moved(document.tree)
    text = yaml.dump(
        tree, Dumper=_Plain, sort_keys=False, allow_unicode=True, default_flow_style=None, width=100
    )
    comment = "".join(char if char.isprintable() else " " for char in remark)
    draft = folder / f".aggsim-{os.getpid()}.yaml"
    draft.write_text(f"# {comment}\n{text}", encoding="utf-8", errors="replace")
    put_in_place(draft, folder / CONFIG)
    return folder / CONFIG


def write_report(report: dict[str, Any], folder: Path) -> None:
    """Write what `--json` prints."""
    write_text(folder / REPORT, json.dumps(report, indent=2) + "\n")


def write_residuals(
    data: list[Series], predicted: Array, used: Any, dimension: int, folder: Path
) -> None:
    """Write a row for each measured value, with the model's value beside it."""
    axes = list("xyz"[:dimension])
    with replacing(folder / RESIDUALS) as draft, draft.open("w", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(["quantity", "t", *axes, "data", "error", "model", "residual", "fitted"])
        for series, span in zip(data, spans(data), strict=True):
            blank, model = np.full(len(series), ""), predicted[span]
            places = [*series.points.T] if series.species else [blank] * dimension
            errors = blank if series.errors is None else series.errors
            columns = [series.t, *places, series.values, errors, model, series.values - model]
            rows = zip(*(one.tolist() for one in [*columns, used[span].astype(int)]), strict=True)
            writer.writerows((series.name, *row) for row in rows)
