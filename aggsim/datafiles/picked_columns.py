"""The columns of a text table that the keys `columns` and `time` pick.

Such a table is laid out for other purposes, so its header is recognised by the picked names
and by the shape of its last rows, and not by the names that aggsim knows.
"""

import statistics
from collections.abc import Mapping, Sequence

from aggsim.datafiles.header import (
    NUMBER,
    Line,
    Row,
    canonical_name,
    is_word,
    written_column_titles,
)
from aggsim.datafiles.picks import (
    UNIT_SUFFIX_PATTERN,
    Picks,
    column_index,
    join_abridged,
    matching_indices,
)
from aggsim.datafiles.rows import Lines
from aggsim.errors import InputError, warn


class TableLayout:
    """Where the data of a table starts, and the titles of its columns if it has any."""

    def __init__(self, lines: Lines, picks: Picks, known: Sequence[str]) -> None:
        """Find the header and the first row. A title may name any of `known` without a pick."""
        self._lines, self._picks, self._known = lines, picks, known
        # Lines of titles must not decide the shape of the rows, though a short table has many.
        last = [cells for cells in map(lines.cells, lines.tail()) if _count_numbers(cells)][::-1]
        if not last:
            raise InputError(f"{lines.path}: there are no rows of numbers")
        count = statistics.mode(map(_count_numbers, last))
        usual = [cells for cells in last if _count_numbers(cells) == count]
        self._narrowest, self.width = min(map(len, usual)), statistics.mode(map(len, usual))
        self._numeric = [index for index, cell in enumerate(usual[0]) if NUMBER.fullmatch(cell)]

        head = lines.head()
        end = next(
            (i for i, line in enumerate(head) if self._is_data_row(line, count)), len(head) - 1
        )
        self.header = self._best_header(head[:end])
        below = [line for line in head[: end + 1] if not self.header or line[0] > self.header[0]]
        self.first = next((line[0] for line in below if self._is_faulty_data(line)), head[end][0])
        self.titles = self.header[1] if self.header else []
        self.width = max(self.width, len(self.titles)) if self.header else max(map(len, last))

    def _is_data_row(self, line: Line, numbers: int) -> bool:
        """Whether a line is as full as the last rows, which hold this count of `numbers`."""
        cells = self._lines.cells(line[1])
        is_whole = _count_numbers(cells) >= numbers and len(cells) >= self._narrowest
        return is_whole and not self._has_words_for_numbers(cells)

    def _has_words_for_numbers(self, cells: list[str]) -> bool:
        """Whether there are words where the rows have numbers."""
        return any(is_word(cells[index]) for index in self._numeric if index < len(cells))

    def _is_faulty_data(self, line: Line) -> bool:
        """Whether a line is a row with a typo in it, to be read or reported and not skipped."""
        cells = self._lines.cells(line[1])
        if self.header:
            return bool(_count_numbers(cells))
        return (
            bool(cells)
            and bool(NUMBER.fullmatch(cells[0]))
            and not self._has_words_for_numbers(cells)
        )

    def _best_header(self, above: list[Line]) -> Row | None:
        """Return the line above the data that names the most wanted columns, with its titles."""
        best, top_score = None, (0, False)
        for line in above:
            titles = written_column_titles(line[1], self._lines.delimiter, self.width)
            hits = sum(bool(matching_indices(name, titles)) for name in self._picks.names)
            hits += sum(bool(_columns_titled(name, titles)) for name in self._known)
            is_full = len(titles) >= self._narrowest
            is_plain = is_full and self._has_words_for_numbers(self._lines.cells(line[1]))
            # Of equal lines the first is the header, and the second holds the units.
            if (hits * is_full, is_plain) > top_score:
                best, top_score = (line[0], titles), (hits * is_full, is_plain)
        if best and not top_score[0] and _count_numbers(best[1]):
            cause = "it has words and numbers, and is read as the header"
            self._lines.warn(best[0], cause)
        return best

    def column_indices(self, required: Sequence[str], instead: Mapping[str, str]) -> dict[str, int]:
        """Return the index of the column of each quantity that is picked or that a title names.

        `instead` holds, for some of the required quantities, another that will do as well.
        """
        indices = {name: self._picked_index(name) for name in self._picks.columns}
        for name in self._picks.not_picked(self._known):
            found = [k for k in _columns_titled(name, self.titles) if k not in indices.values()]
            if len(found) > 1:
                raise self._error(f"two columns may be {name}; pick one with `columns`")
            if found:
                indices[name] = found[0]
        for index, name in enumerate(required):
            if name in indices or instead.get(name) in indices:
                continue
            if self.header or name == "t" or index in indices.values():
                raise self._error(
                    f"no column is {name}; pick it with `columns`{self._list_columns()}"
                )
            indices[name] = index
        if len(set(indices.values())) < len(indices):
            raise self._error("`columns` picks one column twice")
        return indices

    def _picked_index(self, quantity: str) -> int:
        """Return the index of the column that is picked for a quantity, by number or by title."""
        choice = self._picks.columns[quantity]
        found, position = matching_indices(choice, self.titles), column_index(choice)
        if position is not None and position < self.width:
            if found and position not in found:
                warn(
                    "data-file",
                    f"{self._lines.path}: columns.{quantity} is read as column number {choice}, "
                    f"not as the column headed {choice}, which is number {found[0] + 1}",
                )
            return position
        if len(found) > 1:
            numbers = " and ".join(str(index + 1) for index in found)
            raise self._error(f"columns.{quantity}: {choice!r} heads columns {numbers}; give one")
        if not found:
            cause = f"there is no column {choice!r}{self._list_columns()}"
            raise self._error(f"columns.{quantity}: {cause}")
        return found[0]

    def _list_columns(self) -> str:
        """Return the end of a message, which says what columns there are to pick from."""
        if self.header:
            return f"; it has {join_abridged(list(filter(None, self.titles)))}"
        return f"; no line names its {self.width} column(s), so count them from 1"

    def _error(self, cause: str) -> InputError:
        """Return an error that points at the header, or else at the first row."""
        return self._lines.error(self.header[0] if self.header else self.first, cause)


def _count_numbers(cells: list[str]) -> int:
    """Return how many of some cells are numbers."""
    return sum(bool(NUMBER.fullmatch(cell)) for cell in cells)


def _columns_titled(quantity: str, titles: list[str]) -> list[int]:
    """Return the columns whose title is a quantity's own name, or else another word for it."""
    if quantity in titles:
        return matching_indices(quantity, titles)
    words = ["time", "t"] if quantity == "t" else [quantity.lower()]
    bare = [canonical_name(UNIT_SUFFIX_PATTERN.sub("", title).strip()) for title in titles]
    # Beside a column Time, T is more likely a temperature.
    word = next((word for word in words if word in bare), None)
    return [index for index, title in enumerate(bare) if title == word]
