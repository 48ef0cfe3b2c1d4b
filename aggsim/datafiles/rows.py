"""The rows of a text table as numbers, read a block at a time so that memory stays small."""

import csv
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from aggsim.arrays import Array, Mask
from aggsim.datafiles.header import NUMBER, Line, Row, find_delimiter, is_comment, split_cells
from aggsim.datafiles.text import read_text
from aggsim.errors import InputError, warn

# The largest text file of data that is read. Its whole text is held in memory.
MAX_MEGABYTES = 100
# The characters that are parsed at once. As Python strings, their cells take 50 times as much.
BLOCK_CHARACTERS = 2**18
# The delimiter and the width are inferred from this many last rows, as the top may have titles.
SAMPLE_ROWS = 50
# The header is looked for among this many lines that are not comments.
HEAD_LINES = 1000

# Turns a decimal comma, a typeset minus and Fortran's exponent into what Python reads.
_TO_PYTHON_NUMBER = str.maketrans(",−dD", ".-ee")
# A number such as 1,250, whose mark may be decimal or may separate thousands.
AMBIGUOUS_THOUSANDS = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# The start of a number whose digits are grouped in threes, such as 1'250'000.
_GROUPED_DIGITS = re.compile(r"[-+−]?[0-9]{1,3}[.,'\s][0-9]{3}(?![0-9a-zA-Z])")
# A line of these characters alone is empty, as a spreadsheet writes an empty row.
_BLANK_CHARACTERS = ' \t\xa0,;"'

# The first number with each decimal mark, as its line's number and its text.
DecimalMarkLines = dict[str, Line]


class Lines:
    """The lines of a data file, numbered from 1. They are cut from its text only when needed."""

    def __init__(self, path: Path) -> None:
        self.path, self.text = path, read_text(path, MAX_MEGABYTES)

    def error(self, number: int, cause: str) -> InputError:
        """Return an error that names the file and a line."""
        return InputError(f"{self.path}, line {number}: {cause}")

    def warn(self, number: int, cause: str, name: str = "data-file") -> None:
        """Give a warning that names the file and a line."""
        warn(name, str(self.error(number, cause)))

    def blocks(self, first: int = 1) -> Iterator[tuple[int, list[str]]]:
        """Yield the lines from `first` on in blocks, each with the number of its first line."""
        start, number = 0, 1
        while start < len(self.text):
            stop = self.text.find("\n", start + BLOCK_CHARACTERS)
            stop = len(self.text) if stop < 0 else stop
            lines = self.text[start:stop].split("\n")
            if number + len(lines) > first:
                yield max(number, first), lines[max(0, first - number) :]
            start, number = stop + 1, number + len(lines)

    @cached_property
    def delimiter(self) -> str:
        """The character between the cells of the last rows; a space stands for any white space."""
        return find_delimiter(self.tail())

    def cells(self, text: str) -> list[str]:
        """Return the cells of a line, or none for a comment."""
        return [] if is_comment(text) else split_cells(text, self.delimiter)

    def head(self) -> list[Line]:
        """Return the lines at the top that are not empty, with the comments."""
        found, others = [], 0
        for number, lines in self.blocks():
            for line in enumerate(lines, number):
                if line[1].strip(_BLANK_CHARACTERS):
                    found.append(line)
                    if (others := others + (not is_comment(line[1]))) == HEAD_LINES:
                        return found
        return found

    def tail(self) -> list[str]:
        """Return the last lines that are neither empty nor comments."""
        found, stop = list[str](), len(self.text)
        while stop > 0 and len(found) < SAMPLE_ROWS:
            start = self.text.rfind("\n", 0, stop)
            if _is_row(line := self.text[start + 1 : stop]):
                found.append(line)
            stop = start
        return found[::-1]


class Rows:
    """The lines of data from the line `first` on, with the delimiter of their cells."""

    def __init__(self, lines: Lines, first: int, delimiter: str) -> None:
        self.lines, self.first, self.delimiter = lines, first, delimiter

    def texts(self) -> Iterator[Line]:
        """Yield each row as it is written."""
        return (row for block in self.lines.blocks(self.first) for row in _numbered_rows(*block))

    def __iter__(self) -> Iterator[Row]:
        return map(self._split, self.texts())

    def columns(self, names: Sequence[str], wanted: Mask | None = None) -> dict[str, Array]:
        """Return the columns of `table` by their names."""
        return dict(zip(filter(None, names), self.table(names, wanted), strict=True))

    def table(self, names: Sequence[str], wanted: Mask | None = None) -> Array:
        """Return the columns that have a name, as [column, row]. The others may hold anything.

        `wanted` says for each row whether to read it, so that the others may lack values.
        """
        max_rows = self.lines.text.count("\n") + 1 if wanted is None else int(wanted.sum())
        # Every value takes two characters, which bounds the rows of a file of empty lines.
        width = sum(map(bool, names))
        table = np.empty((width, min(max_rows, len(self.lines.text) // (2 * width) + 1)))
        marks: DecimalMarkLines = {}
        seen = filled = 0
        for number, block in self.lines.blocks(self.first):
            self._find_decimal_marks(number, block, marks)
            texts: Iterable[Line] = _numbered_rows(number, block)
            if wanted is not None:
                texts = list(texts)
                mask, seen = wanted[seen : seen + len(texts)], seen + len(texts)
                texts = list(itertools.compress(texts, mask))
                block = [text for _, text in texts]
            part = self._parse_block(block, names)
            if part is None:
                rows = [self._parse_row(self._split(line), names) for line in texts]
                part = np.array(rows).reshape(-1, width).T
            table[:, filled : filled + part.shape[1]] = part
            filled += part.shape[1]
        if not filled:
            raise InputError(f"{self.lines.path}: there are no rows of numbers")
        self._check_decimal_marks(marks, names)
        return table[:, :filled]

    def _split(self, line: Line) -> Row:
        """Return a line's number and its cells."""
        try:
            return line[0], split_cells(line[1], self.delimiter)
        except csv.Error as error:
            raise self.lines.error(line[0], f"this is not a CSV file ({error})") from None

    def _parse_block(self, block: list[str], names: Sequence[str]) -> Array | None:
        """Read a regular block with NumPy, as [column, row]; None leaves it to `_parse_row`."""
        text = "\n".join(block)
        if "#" in text or "%" in text:
            text = "\n".join(filter(_is_row, block))
        for odd, plain in zip(",−dD", ".-ee", strict=True):
            text = text if odd == self.delimiter else text.replace(odd, plain)
        lines = list(filter(None, text.split("\n")))
        if not text.strip():
            return None
        # Spreadsheets end every row with the same number of empty cells.
        spare = 0
        if self.delimiter != " " and '"' not in lines[0]:
            spare = max(0, lines[0].count(self.delimiter) + 1 - len(names))
        kinds = ["f8" if name else "U1" for name in [*names, *[""] * spare]]
        try:
            cells = np.loadtxt(
                lines,
                [(str(index), kind) for index, kind in enumerate(kinds)],
                comments=None,
                delimiter=self.delimiter.strip(" ") or None,
                quotechar='"',
                ndmin=1,
            )
        except ValueError:
            return None
        part = np.array([cells[str(index)] for index, name in enumerate(names) if name])
        surplus = any((cells[str(index)] != "").any() for index in range(len(names), len(kinds)))
        return None if surplus or len(cells) != len(lines) or not np.isfinite(part).all() else part

    def _parse_row(self, row: Row, names: Sequence[str]) -> list[float]:
        """Return the numbers in the named columns of one row, or raise InputError."""
        line, cells = row
        if len(cells) > len(names) or any(names[len(cells) :]):
            cause = f"{len(cells)} value(s) for {len(names)} column(s)"
            if missing := next(filter(None, names[len(cells) :]), None):
                cause += f"; {missing} is missing"
            raise self.lines.error(line, cause)
        values = []
        for name, cell in zip(names, cells, strict=False):
            if not name:
                continue
            plain = cell.translate(_TO_PYTHON_NUMBER)
            if not NUMBER.fullmatch(cell) or not math.isfinite(float(plain)):
                advice = "; take out the thousands separator" if _GROUPED_DIGITS.match(cell) else ""
                cause = f"{name} is {cell[:60]!r}, not a finite number{advice}"
                raise self.lines.error(line, cause)
            values.append(float(plain))
        return values

    def _find_decimal_marks(self, number: int, block: list[str], marks: DecimalMarkLines) -> None:
        """Keep in `marks` the first number with a point and with a comma, each with its line."""
        for mark in {".", ","} - marks.keys():
            # A comma that separates the cells can be a decimal mark only inside quotes.
            sign = '"' if mark == self.delimiter else mark
            if sign not in "".join(block):
                continue
            rows = (self._split(line) for line in _numbered_rows(number, block) if sign in line[1])
            marked = ((line, cell) for line, cells in rows for cell in cells if mark in cell)
            if example := next((one for one in marked if NUMBER.fullmatch(one[1])), None):
                marks[mark] = example

    def _check_decimal_marks(self, marks: DecimalMarkLines, names: Sequence[str]) -> None:
        """Refuse mixed decimal marks, and warn if a comma may separate thousands.

        A number such as 1,250 has been read as 1.25.
        """
        if len(marks) < 2 and not ("," in marks and AMBIGUOUS_THOUSANDS.fullmatch(marks[","][1])):
            return
        used: DecimalMarkLines = {}
        decimal = set[str]()  # the marks that some number shows to be decimal
        for line, cells in self:
            for name, cell in zip(names, cells, strict=False):
                for mark in (m for m in marks if m in cell and NUMBER.fullmatch(cell)):
                    if not AMBIGUOUS_THOUSANDS.fullmatch(cell):
                        decimal.add(mark)
                    if name:
                        used.setdefault(mark, (line, cell))
            if len(used) == 2 or marks.keys() == decimal == {","}:
                break
        if len(used) < 2 and used.keys() <= decimal:
            return
        if len(marks) == 2:
            point, comma = (marks | used)["."], (marks | used)[","]
            raise InputError(
                f"{self.lines.path}: line {point[0]} has {point[1]} and line {comma[0]} has "
                f"{comma[1]}; use one decimal mark and no thousands separator"
            )
        line, cell = used[","]
        cause = f"{cell} is read as {cell.replace(',', '.')}; take out any thousands separators"
        self.lines.warn(line, cause)


def _is_row(line: str) -> bool:
    """Whether a line is neither empty nor a comment."""
    return bool(line.strip(_BLANK_CHARACTERS)) and not is_comment(line)


def _numbered_rows(number: int, block: list[str]) -> Iterator[Line]:
    """Yield the rows of a block with their line numbers, given that of its first line."""
    return (line for line in enumerate(block, number) if _is_row(line[1]))
