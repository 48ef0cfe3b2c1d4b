"""The files that a fit leaves in its folder."""

import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from aggsim.arrays import Array
from aggsim.config.document import Document, dotted
from aggsim.config.stored import DATA_FILE_KEY
from aggsim.names import Key
from aggsim.studies.fitting.preparation import FitInput
from aggsim.studies.fitting.series import MeasuredSeries, series_slices
from aggsim.studies.folder import FolderLayout, StudyFolder, has_json_keys

CONFIG, RUN, PICTURE = "fitted.yaml", "fitted.h5", "fit.png"
REPORT, RESIDUALS = "fit.json", "residuals.csv"
LAYOUT = FolderLayout(
    REPORT,
    f"{CONFIG}|{RUN}|{PICTURE}|{RESIDUALS}",
    functools.partial(has_json_keys, {"parameters", "correlations", "failed_runs"}),
)


class _ConfigDumper(yaml.SafeDumper):
    """A writer of YAML that puts no quotes round numbers, since a config's values are all text."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith(":null")]
        for first, resolvers in yaml.SafeDumper.yaml_implicit_resolvers.items()
    }


def write_config(document: Document, folder: StudyFolder, fit: FitInput, has_failed: bool) -> None:
    """Write the fitted config, with its paths made relative to the folder.

    The files of initial data that were made from the measurements are in the draft already.
    """

    def relocated(tree: Any, key: Key = ()) -> Any:
        if isinstance(tree, dict):
            # A key without a value means its default, but a species without keys still exists.
            return {
                name: relocated(item, (*key, name))
                for name, item in tree.items()
                if item is not None or key == ("species",)
            }
        if isinstance(tree, list):
            return [relocated(item, (*key, index)) for index, item in enumerate(tree)]
        if not DATA_FILE_KEY.fullmatch(dotted(key)) or os.path.isabs(os.path.expanduser(tree)):
            return Path(tree).name if tree in map(str, fit.start_files) else tree
        return os.path.relpath((document.folder / tree).resolve(), folder.path.resolve())

    tree = {"title": document.stem} | relocated(document.tree)
    text = yaml.dump(
        tree,
        Dumper=_ConfigDumper,
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=None,
        width=100,
    )
    state = "NOT CONVERGED: the last values of a fit" if has_failed else "Fitted"
    remark = f"{state} to {fit.data_file.name if fit.data_file else 'data'}."
    comment = "".join(char if char.isprintable() else " " for char in remark)
    folder.write_text(CONFIG, f"# {comment}\n{text}")


def residual_rows(
    data: list[MeasuredSeries], predicted: Array, used: Any, dimension: int
) -> Iterator[list[Any]]:
    """Yield the rows of residuals.csv: a header, then each measured value beside the model's."""
    yield ["quantity", "t", *"xyz"[:dimension], "data", "error", "model", "residual", "fitted"]
    for series, span in zip(data, series_slices(data), strict=True):
        blank, model = np.full(len(series), ""), predicted[span]
        coordinates = [*series.points.T] if series.species else [blank] * dimension
        errors = blank if series.errors is None else series.errors
        columns = [series.t, *coordinates, series.values, errors, model, series.values - model]
        rows = zip(*(one.tolist() for one in [*columns, used[span].astype(int)]), strict=True)
        yield from ([series.name, *row] for row in rows)
