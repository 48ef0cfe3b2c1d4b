"""From the columns of a table to the series that a model is fitted to."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from aggsim.arrays import Array
from aggsim.datafiles.arrays import ARRAY_SUFFIXES
from aggsim.datafiles.measurements import ArrayMeasurements, Measurements, TextMeasurements
from aggsim.datafiles.picks import matches, reading
from aggsim.errors import InputError, warn
from aggsim.names import TOTAL
from aggsim.storage.layout import density_name
from aggsim.studies.fitting.columns import ERROR, SPECIES, ColumnMatcher, Picked
from aggsim.studies.fitting.series import Series

# The numbers that instruments write in place of a missing value.
_MISSING_VALUE_CODES = (-999.0, -9999.0, -99999.0)


class TableReader:
    """The reader of tables for a model with these axes, named species and measures."""

    def __init__(
        self, dimension: int, species: list[str], measures: list[str], picked: Picked
    ) -> None:
        self._quantities = ColumnMatcher(dimension, species, measures, picked)

    def read(self, source: Any) -> list[Series]:
        """Return the series in a text file, or in a mapping of titles to arrays."""
        if hasattr(source, "keys"):
            return self._series(ArrayMeasurements(source))
        if not isinstance(source, str | os.PathLike):
            kind = type(source).__name__
            raise InputError(f"data: a path, a result or a mapping is needed, not a {kind}")
        path = Path(source).expanduser()
        if path.suffix.lower() in (".xlsx", ".xls", ".ods", *ARRAY_SUFFIXES):
            raise InputError(f"{path}: a fit reads a table of text; save the data as CSV")
        with reading(path):
            table = TextMeasurements(path, self._quantities.expected_titles())
            return self._series(table)

    def _series(self, table: Measurements) -> list[Series]:
        """Return a series for each quantity of the table that has any values."""
        columns = self._quantities.choose(table)
        labels = None if SPECIES in self._quantities.measures else columns.pop(SPECIES, None)
        numbers = table.numbers([index for indices in columns.values() for index in indices])
        data = []
        for name in (name for name in self._quantities.values if name in columns):
            if name == TOTAL and labels:
                whose = self._species_of_rows(table, labels[0])
                parts = {density_name(one): whose == one for one in dict.fromkeys(whose.tolist())}
            else:
                parts = {name: np.True_}
            for own_name, rows in sorted(parts.items()):
                data.append(self._read_series(table, columns, numbers, name, own_name, rows))
        if not (data := [series for series in data if len(series)]):
            raise InputError(f"{table.name}: it holds no measured values, only gaps")
        return data

    def _read_series(
        self,
        table: Measurements,
        columns: dict[str, list[int]],
        numbers: dict[int, Array],
        quantity: str,
        name: str,
        rows: Any,
    ) -> Series:
        """Return the series `name`, from some rows of the columns of a quantity."""
        values = np.array([numbers[index] for index in columns[quantity]])
        is_code = np.isin(values, _MISSING_VALUE_CODES) & (values == np.nanmin(values, initial=0))
        if is_code.any() and quantity in self._quantities.densities:
            cause = f"{values[is_code][0]:g} is no density; leave a gap empty, or write NA"
            raise table.error(int(is_code.any(axis=0).argmax()), cause)
        replicate, row = np.nonzero(~np.isnan(values) & rows)
        axes = self._quantities.axes if quantity in self._quantities.densities else []
        where = np.column_stack([numbers[columns[axis][0]][row] for axis in ("t", *axes)])
        for axis, gaps in zip(("t", *axes), np.isnan(where).T, strict=True):
            if gaps.any():
                raise table.error(row[gaps].min(), f"{name} has a value here, but {axis} has none")
        errors = None
        if indices := columns.get(f"{quantity}_{ERROR}"):
            if len(indices) not in (1, len(values)):
                counts = f"{len(values)} column(s), but its standard errors have {len(indices)}"
                raise InputError(f"{table.name}: {name} has {counts}")
            every = np.broadcast_to([numbers[index] for index in indices], values.shape)
            errors = _usable_errors(table, name, every[replicate, row], row)
        species = self._quantities.densities.get(name)
        series = Series(name, species, where[:, 0], where[:, 1:], values[replicate, row], errors)
        return series.in_order()

    def _species_of_rows(self, table: Measurements, column: int) -> Any:
        """Return the model's name for the species of each row."""
        words, names = table.words(column), self._quantities.species
        if not names and len(set(words)) == 1:
            return np.full(len(words), TOTAL)
        for word in dict.fromkeys(words):
            if not matches(word, names):
                known = f"only {', '.join(names)}" if names else "but the table has several"
                cause = f"the model has no species {word[:60]!r}, {known}"
                raise table.error(words.index(word), cause)
        spelling = {word: names[matches(word, names)[0]] for word in set(words)}
        return np.array([spelling[word] for word in words])


def _usable_errors(table: Measurements, name: str, errors: Array, rows: Any) -> Array | None:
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
