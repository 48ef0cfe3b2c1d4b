"""From the columns of a table to the series that a model is fitted to."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from aggsim.arrays import Array
from aggsim.datafiles.arrays import ARRAY_SUFFIXES
from aggsim.datafiles.measurements import ArrayMeasurements, Measurements, TextMeasurements
from aggsim.datafiles.picks import matching_indices, prefixing_errors_with_file
from aggsim.errors import InputError, warn
from aggsim.names import TOTAL
from aggsim.species import Species
from aggsim.storage.layout import density_dataset_name
from aggsim.studies.fitting.columns import ERROR, SPECIES, ColumnRoles, ModelQuantities
from aggsim.studies.fitting.series import MeasuredSeries

# The numbers that instruments write in place of a missing value.
_MISSING_VALUE_CODES = (-999.0, -9999.0, -99999.0)


def read_series(source: Any, quantities: ModelQuantities) -> list[MeasuredSeries]:
    """Return the series in a text file, or in a mapping of titles to arrays."""
    if hasattr(source, "keys"):
        return _series_of_table(ArrayMeasurements(source), quantities)
    if not isinstance(source, str | os.PathLike):
        kind = type(source).__name__
        raise InputError(f"data: a path, a result or a mapping is needed, not a {kind}")
    path = Path(source).expanduser()
    if path.suffix.lower() in (".xlsx", ".xls", ".ods", *ARRAY_SUFFIXES):
        raise InputError(f"{path}: a fit reads a table of text; save the data as CSV")
    with prefixing_errors_with_file(path):
        return _series_of_table(TextMeasurements(path, quantities.expected_titles()), quantities)


def _series_of_table(table: Measurements, quantities: ModelQuantities) -> list[MeasuredSeries]:
    """Return a series for each quantity of the table that has any values."""
    columns = ColumnRoles(table, quantities)
    labels = None if SPECIES in quantities.measures else columns.pop(SPECIES, None)
    numbers = table.numbers([index for indices in columns.values() for index in indices])

    def series(quantity: str, name: str, rows: Any) -> MeasuredSeries:
        """Return the series `name`, from some rows of the columns of a quantity."""
        values = np.array([numbers[index] for index in columns[quantity]])
        is_code = np.isin(values, _MISSING_VALUE_CODES) & (values == np.nanmin(values, initial=0))
        if is_code.any() and quantity in quantities.densities:
            cause = f"{values[is_code][0]:g} is no density; leave a gap empty, or write NA"
            raise table.error(int(is_code.any(axis=0).argmax()), cause)
        replicate, row = np.nonzero(~np.isnan(values) & rows)
        axes = ["t", *quantities.axes] if quantity in quantities.densities else ["t"]
        where = np.column_stack([numbers[columns[axis][0]][row] for axis in axes])
        for axis, gaps in zip(axes, np.isnan(where).T, strict=True):
            if gaps.any():
                raise table.error(row[gaps].min(), f"{name} has a value here, but {axis} has none")
        errors, species = None, quantities.densities.get(name)
        if indices := columns.get(f"{quantity}_{ERROR}"):
            if len(indices) not in (1, len(values)):
                counts = f"{len(values)} column(s), but its standard errors have {len(indices)}"
                raise InputError(f"{table.name}: {name} has {counts}")
            every = np.broadcast_to([numbers[index] for index in indices], values.shape)
            errors = _positive_standard_errors(table, name, every[replicate, row], row)
        return MeasuredSeries(
            name, species, where[:, 0], where[:, 1:], values[replicate, row], errors
        )

    data = []
    for name in (name for name in quantities.values if name in columns):
        if name in quantities.totals and labels:
            whose = _species_of_rows(table, labels[0], quantities.species)
            for one in np.unique(whose).tolist():
                own = density_dataset_name(one) if name == TOTAL else Species(one).column(name)
                data.append(series(name, own, whose == one))
        else:
            data.append(series(name, name, True))
    if not any(data):
        raise InputError(f"{table.name}: it holds no measured values, only gaps")
    return [one.sorted_by_time_and_position() for one in data if one]


def _species_of_rows(table: Measurements, column: int, names: list[str]) -> Any:
    """Return for each row the one of the model's `names` that a column gives as its species."""
    words = table.words(column)
    if not names and len(set(words)) == 1:
        return np.full(len(words), TOTAL)
    for word in dict.fromkeys(words):
        if not matching_indices(word, names):
            known = f"only {', '.join(names)}" if names else "but the table has several"
            raise table.error(words.index(word), f"the model has no species {word[:60]!r}, {known}")
    spelling = {word: names[matching_indices(word, names)[0]] for word in set(words)}
    return np.array([spelling[word] for word in words])


def _positive_standard_errors(
    table: Measurements, name: str, errors: Array, rows: Any
) -> Array | None:
    """Return standard errors that are all above 0, or None if not one is.

    Replicates that agree by chance have the error 0, which would give them all the weight.
    """
    if (errors < 0).any():
        raise table.error(rows[errors < 0].min(), f"the standard error of {name} is negative")
    if (is_known := errors > 0).all():
        return errors
    typical = float(np.median(errors[is_known])) if is_known.any() else None
    instead = f"get the median of the others, {typical:.3g}" if typical else "are not used"
    cause = f"{np.sum(~is_known)} standard error(s) of {name} are 0 or missing, and {instead}"
    warn("data-file", f"{table.name}: {cause}")
    return np.where(is_known, errors, typical) if typical else None
