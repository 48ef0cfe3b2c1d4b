"""Named columns of numbers from a text file, as spreadsheets and scripts write them."""

import itertools
import re
from collections.abc import Mapping, Sequence

import numpy as np

from aggsim.arrays import Array, Mask
from aggsim.datafiles.header import (
    NUMBER,
    Row,
    canonical_column_names,
    canonical_name,
    is_word,
    split_header,
    written_column_titles,
)
from aggsim.datafiles.picked_columns import TableLayout
from aggsim.datafiles.picks import NO_PICKS, Picks, join_abridged, time_mask
from aggsim.datafiles.rows import HEAD_LINES, Lines, Rows
from aggsim.errors import InputError, warn

Columns = dict[str, Array]

# A whole number, as in the index that pandas writes.
_INTEGER = re.compile(r"-?[0-9]+")
# Advice that several messages end with.
_PICK_HINT = "or pick them with `columns`"


class TextTable:
    """A table in a text file, of which some columns are wanted.

    Without a header, the columns are the required ones and then the optional ones. `instead`
    holds, for some of them, another column that a header may name in its place.
    """

    def __init__(
        self,
        lines: Lines,
        required: Sequence[str],
        optional: Sequence[str] = (),
        instead: Mapping[str, str] | None = None,
    ) -> None:
        self._lines, self._path = lines, lines.path
        self._required, self._instead = required, instead or {}
        self._in_order = [*required, *optional]
        self._names = [*self._in_order, *self._instead.values()]
        self._head, tail = lines.head(), lines.tail()
        delimiter = lines.delimiter
        self.header, self.comments, first = split_header(self._head, tail, delimiter, self._names)
        self._rows = Rows(lines, first, delimiter)
        self._has_index = False
        cells = next(iter(self._rows), (0, []))[1]
        self.width = sum(map(bool, cells)) - self._count_word_columns()

    def titles(self) -> list[str]:
        """Return the header as it is written, or else the last comment above the rows."""
        start = next(self._rows.texts(), (0, ""))[0]
        above = [line[0] for line in self.comments if line[0] < start]
        if not (number := self.header[0] if self.header else max(above, default=0)):
            return []
        return written_column_titles(dict(self._head)[number], self._rows.delimiter, self.width)

    def columns(self, picks: Picks = NO_PICKS) -> Columns:
        """Return the wanted columns that the table has, at the time that is picked."""
        if picks.columns or picks.is_timed:
            return self._read_picked(picks)
        self._locate_data()
        names = self._names_from_header(self.header) if self.header else self._names_by_position()
        if flags := self._count_word_columns():
            names = self._with_word_columns(names, flags)
        return self._rows.columns([""] * self._has_index + names)

    def matrix(self) -> Array:
        """Return all the numbers as [row, column], for a file without a header."""
        self._locate_data()
        names = [f"column {index + 1}" for index in range(len(self._first_data_row()[1]))]
        return np.ascontiguousarray(self._rows.table([""] * self._has_index + names).T)

    def _read_picked(self, picks: Picks) -> Columns:
        """Return the columns that the keys `columns` and `time` pick."""
        time = ["t"] if picks.is_timed else []
        layout = TableLayout(self._lines, picks, [*self._names, *time])
        self.header, self._rows.first, self.width = layout.header, layout.first, layout.width
        if not self.header:
            self._locate_data(may_be_one_column=False)
        indices = layout.column_indices([*self._required, *time], self._instead)

        def read(quantities: list[str], wanted: Mask | None = None) -> Columns:
            at = {indices[name]: name for name in quantities}
            return self._rows.columns([at.get(index, "") for index in range(self.width)], wanted)

        wanted = time_mask(read(["t"])["t"], picks.time) if picks.is_timed else None
        return read([name for name in indices if name != "t"], wanted)

    def _expected_titles(self) -> str:
        """Return the names of the wanted columns as a clause for a message."""
        names = [f"{n} or {self._instead[n]}" if n in self._instead else n for n in self._in_order]
        required, optional = names[: len(self._required)], names[len(self._required) :]
        return "the columns are " + " and optionally ".join([", ".join(required), *optional])

    def _first_data_row(self) -> Row:
        """Return the line number and the cells of the first row of data, without any index."""
        for number, cells in self._rows:
            return number, cells[self._has_index :]
        advice = "; `columns` picks those beside text" if self._head and not self.header else ""
        raise InputError(f"{self._path}: there are no rows of numbers{advice}")

    def _count_word_columns(self) -> int:
        """Count the columns at the end that hold words in every row, such as flags."""
        rows = itertools.islice(self._rows, HEAD_LINES)
        words = (len(list(itertools.takewhile(is_word, cells[:0:-1]))) for _, cells in rows)
        return min(words, default=0)

    def _with_word_columns(self, names: list[str], flags: int) -> list[str]:
        """Add empty names for the trailing columns of words, and warn unless they are constant."""
        if len(self._first_data_row()[1]) - flags != len(names):
            return names
        kinds = dict[str, None]()
        for number, cells in self._rows:
            words = cells[self._has_index + len(names) :]
            if not all(map(is_word, words)):
                cause = f"{len(cells)} value(s), where other rows have {len(names)} and a word"
                raise self._lines.error(number, cause)
            if len(kinds) < 3:  # enough examples for the warning
                kinds[" ".join(words)] = None
        if len(kinds) > 1:
            cause = f"not using the words that end its rows, such as {join_abridged(list(kinds))}"
            warn("unused-column", f"{self._path}: {cause}")
        return names + [""] * flags

    def _locate_data(self, may_be_one_column: bool = True) -> None:
        """Skip the header that pandas gives unnamed columns, and decide if commas are decimal."""
        number, first = self._first_data_row()
        indexed = first == ["", *map(str, range(len(first) - 1))] and not self.header
        if may_be_one_column and not indexed and self._has_decimal_commas():
            self._rows.delimiter = ";"
        others = Rows(self._lines, number + 1, self._rows.delimiter)
        if indexed and any(others):
            if not all(_INTEGER.fullmatch(cells[0]) for _, cells in others if cells):
                cause = "the columns have no names, and the first does not just count the rows"
                raise self._lines.error(number, f"{cause}; {self._expected_titles()}")
            self._rows, self._has_index = others, True
        elif not self.header and self._starts_with_column_numbers(others):
            self._rows = others

    def _has_decimal_commas(self) -> bool:
        """Whether rows like `0,5` are single numbers with a decimal comma."""
        if self._rows.delimiter != "," or len(self._required) > 1:
            return False
        if not all(NUMBER.fullmatch(text.strip()) for _, text in self._rows.texts()):
            return False
        if self.header is None:
            number, line = next(self._rows.texts())
            advice = "add a header line that names the columns"
            raise self._lines.error(number, f"{line.strip()!r} may be one number or two; {advice}")
        return len(self.header[1]) == 1

    def _starts_with_column_numbers(self, others: Rows) -> bool:
        """Whether the first row is the 0, 1, … with which pandas heads unnamed columns.

        The file is refused if that row could as well be data.
        """
        number, first = self._first_data_row()
        if first != list(map(str, range(len(first)))) or not any(others) or others.delimiter == " ":
            return False
        second = next(iter(others))[1]
        for _, cells in others:
            pairs = zip(cells, second, strict=False)
            if any(bool(_INTEGER.fullmatch(a)) != bool(_INTEGER.fullmatch(b)) for a, b in pairs):
                return False  # pandas writes 2.0 beside 2.5
        if len(first) > 4 or (self._names[0] == "r" and second[:1] == ["0.0"]):
            return True  # no row of a matrix counts like that, and no table has r = 0 twice
        line = next(self._rows.texts())[1].strip()
        cause = f"{line!r} may be data, or the column numbers that pandas writes"
        advice = "put a header in its place, or above it if it is data"
        raise self._lines.error(number, f"{cause}; {advice}: {self._expected_titles()}")

    def _names_by_position(self) -> list[str]:
        """Return a name for each column of a table without a header, and warn if in doubt."""
        number, first = self._first_data_row()
        count = len(first) - self._count_word_columns()
        if not len(self._required) <= count <= len(self._in_order):
            advice = f"; name them in a header, {_PICK_HINT}" if count > len(self._required) else ""
            raise self._lines.error(
                number, f"{count} column(s), but {self._expected_titles()}{advice}"
            )
        names, delimiter = self._in_order[:count], self._rows.delimiter
        reading = f"the columns are read as {', '.join(names)}; a header that names them settles it"
        for line, comment in self.comments[::-1]:
            labels, own = canonical_column_names(comment, delimiter)
            like_header = len(labels) == len(first) > 1 and all(map(str.isidentifier, labels))
            if like_header and own != " ":
                return self._names_from_header((line, labels))
            words = set(map(canonical_name, re.findall(r"[^\W\d_]+", comment)))
            if (like_header and delimiter in " \t") or words & {*self._instead.values()}:
                self._lines.warn(line, f"whatever this says, {reading}")
                return names
        starts = (cells[self._has_index :][:1] for _, cells in self._rows)
        counts = all(start == [str(index)] for index, start in enumerate(starts))
        if counts and any(itertools.islice(self._rows, 2, 3)) and count > len(self._required):
            warn("data-file", f"{self._path}: its first column may be an index, but {reading}")
        return names

    def _names_from_header(self, header: Row) -> list[str]:
        """Return a name for each column; an empty one for a column that is not used."""
        line, labels = header
        spelling = {name.lower(): name for name in self._names}
        for label, name in spelling.items():
            if labels.count(label) > 1:
                cause = f"the column {name} appears twice; pick one with `columns`"
                raise self._lines.error(line, cause)
            if name in self._required and not {label, self._instead.get(name)} & {*labels}:
                cause = f"the header has no column {name}; {self._expected_titles()}"
                raise self._lines.error(line, f"{cause}. Rename them, {_PICK_HINT}")
        unused = [label for label in labels if label and label not in spelling]
        if "rho" in labels:  # an export, in which each species follows their sum
            unused = [label for label in unused if not label.startswith("rho_")]
        if unused:
            cause = f"not using {join_abridged(list(map(repr, unused)))}; {self._expected_titles()}"
            if {"t", "time"} & {*unused}:
                cause += "; `time` picks the rows of one time"
            self._lines.warn(line, f"{cause}; `columns` picks others", "unused-column")
        return [spelling.get(label, "") for label in labels]
