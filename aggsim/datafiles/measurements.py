"""A table of measurements, whose columns are found by their titles and may have missing values."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aggsim.arrays import Array
from aggsim.datafiles.header import Line, Row
from aggsim.datafiles.picked_columns import TableLayout
from aggsim.datafiles.picks import NO_PICKS
from aggsim.datafiles.rows import AMBIGUOUS_THOUSANDS, Lines, Rows
from aggsim.errors import InputError, warn

# What people, spreadsheets, R and pandas write for a value that was not measured.
_MISSING_VALUE = re.compile(
    r"|[-–—.?]|--+|nan|<?n/?a>?|n\.[ad]\.?|nd|null|none|missing|#N/A|#[A-Z/0]+[!?]", re.IGNORECASE
)


class TextMeasurements(Rows):
    """Measurements in a text file. A cell may be empty, or say that nothing was measured."""

    def __init__(self, path: Path, expected: Sequence[str]) -> None:
        """Find the header, which is the line that holds most of the titles `expected`."""
        self.name, lines = str(path), Lines(path)
        layout = TableLayout(lines, NO_PICKS, expected)
        self.titles = layout.titles + [""] * (layout.width - len(layout.titles))
        super().__init__(lines, layout.first, lines.delimiter)

    def numbers(self, columns: Sequence[int]) -> dict[int, Array]:
        """Return some columns by their index, with NaN for missing values."""
        names = [
            (title or f"column {index + 1}") if index in columns else ""
            for index, title in enumerate(self.titles)
        ]
        found = dict(zip(sorted(set(columns)), self.table(names), strict=True))
        # Spreadsheets that put ; between cells are those that write a thousand as 1.000.
        for index in found if self.delimiter == ";" else ():
            self._warn_of_thousands(index)
        return found

    def _warn_of_thousands(self, column: int) -> None:
        """Warn of a column of whole numbers, some in the hundreds, and others such as 1.250."""
        cells = self.words(column)
        marked = [cell for cell in cells if "." in cell]
        has_hundreds = any(re.fullmatch("[1-9][0-9]{2}", cell) for cell in cells)
        if marked and has_hundreds and all(map(AMBIGUOUS_THOUSANDS.fullmatch, marked)):
            cause = f"{marked[0]} is read as a decimal; take out any thousands separators"
            warn("data-file", str(self.error(cells.index(marked[0]), cause)))

    def words(self, column: int) -> list[str]:
        """Return a column as text."""
        return ["".join(cells[column : column + 1]) for _, cells in self]

    def error(self, row: int, cause: str) -> InputError:
        """Return an error that names the file and the line of a row."""
        return self.lines.error([line for line, _ in self.texts()][row], cause)

    def _split(self, line: Line) -> Row:
        """Return a line's number and its cells, with the empty ones that it ends with.

        A row that lacks separators stays short, as nothing says which of its cells is missing.
        """
        number, cells = super()._split(line)
        if self.delimiter == " ":
            return number, cells
        written = re.sub('"[^"]*"', "", line[1]).count(self.delimiter) + 1
        return number, cells + [""] * (min(written, len(self.titles)) - len(cells))

    def _parse_row(self, row: Row, names: Sequence[str]) -> list[float]:
        """Return the numbers in the named columns of one row, with NaN for a missing value."""
        line, cells = row
        if len(cells) < len(names) and any(names[len(cells) :]):
            cause = (
                f"{len(cells)} value(s) for {len(names)} columns; write NA for one that is missing"
            )
            raise self.lines.error(line, cause)
        gaps = [bool(_MISSING_VALUE.fullmatch(cell)) for cell in cells]
        filled = ["0" if gap else cell for gap, cell in zip(gaps, cells, strict=True)]
        values = super()._parse_row((line, filled), names)
        wanted = (gap for gap, name in zip(gaps, names, strict=False) if name)
        return [math.nan if gap else value for gap, value in zip(wanted, values, strict=True)]


class ArrayMeasurements:
    """Measurements in a mapping of titles to arrays, such as a pandas DataFrame."""

    name = "data"

    def __init__(self, columns: Mapping[Any, Any]) -> None:
        self.titles = [str(title) for title in columns]
        try:
            self._arrays = np.broadcast_arrays(*(np.ma.asanyarray(columns[key]) for key in columns))
        except ValueError:
            raise InputError("data: its columns are not of one length") from None
        self._masks = [np.ma.getmaskarray(columns[title]) for title in columns]

    def numbers(self, columns: Sequence[int]) -> dict[int, Array]:
        """Return some columns by their index, with NaN for missing values."""
        found = {}
        for index in columns:
            array, title = self._arrays[index], self.titles[index]
            # NumPy would turn dates and durations into numbers, in units of its own choice.
            if array.dtype.kind in "mMc":
                raise InputError(f"data: {title} holds {array.dtype}; plain numbers are needed")
            try:
                found[index] = np.where(self._masks[index], np.nan, array.astype(float)).ravel()
            except (TypeError, ValueError):
                raise InputError(f"data: {title} holds something other than numbers") from None
            if (infinite := np.isinf(found[index])).any():
                raise self.error(int(infinite.argmax()), f"{title} is not a finite number")
        return found

    def words(self, column: int) -> list[str]:
        """Return a column as text."""
        return [str(word) for word in self._arrays[column].flat]

    def error(self, row: int, cause: str) -> InputError:
        """Return an error that names a row, counted from 0."""
        return InputError(f"data, row {row}: {cause}")


# Columns of equal length with `titles`, in a file or in memory. Messages call the table `name`.
Measurements = TextMeasurements | ArrayMeasurements
