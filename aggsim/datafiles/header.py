"""Splitting the lines of a text table into cells, and finding its delimiter and its header."""

import csv
import re
from collections.abc import Sequence

from aggsim.datafiles.picks import UNIT_SUFFIX_PATTERN

# A number as programs write it, also with a decimal comma, a typeset minus or Fortran's D.
NUMBER = re.compile(r"[-+−]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eEdD][-+−]?[0-9]+)?")
# Other column titles for the quantities that aggsim knows, in lower case.
_SYNONYMS = {"weights": "weight", "mass": "weight", "density": "rho", "ρ": "rho"}
_SYNONYMS |= {"forces": "force", "potential": "w", "distance": "r"}
# The start of a comment, with any label such as "Columns: " after it.
_COMMENT_MARK = re.compile(r"^\s*[#%]+\s*(\w+:\s)?")
# What programs write for a number that is missing, and a number whose first digit is mistyped.
_BAD_NUMBER = re.compile(r"nan|n/?a|n\.a\.|inf(inity)?|null|none|missing|.[.,][0-9]+", re.I)

Line = tuple[int, str]  # its number, and its text
Row = tuple[int, list[str]]  # the line's number, and its cells


def canonical_name(label: str) -> str:
    """Return the name under which aggsim knows a column or an array, in lower case."""
    return _SYNONYMS.get(label.lower(), label.lower())


def is_comment(line: str) -> bool:
    """Whether a line starts with # or %, and not with a spreadsheet's error such as #N/A."""
    return line.lstrip()[:1] in "#%" and not re.match(r"\s*#[A-Z/0]+[!?]|\s*#N/A", line)


def split_cells(line: str, delimiter: str) -> list[str]:
    """Split a line into its cells, leaving out the empty ones at its end."""
    if delimiter == " ":
        line = " ".join(line.split())
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def all_numbers(cells: list[str]) -> bool:
    """Whether there are cells, and each is a number."""
    return bool(cells) and all(map(NUMBER.fullmatch, cells))


def is_word(cell: str) -> bool:
    """Whether a cell is text, and not a number that is missing or mistyped."""
    return cell[:1].isalpha() and not _BAD_NUMBER.fullmatch(cell)


def find_delimiter(sample: list[str]) -> str:
    """Return the delimiter that splits the most rows of a sample into numbers."""

    def score(delimiter: str) -> tuple[int, int, int]:
        cut = [split_cells(line, delimiter) for line in sample if delimiter in line]
        # Beside a column of words no row is all numbers, but no number is left joined to another.
        mixed = 0
        if cut and delimiter in sample[-1] and (delimiter != " " or _is_space_separated(cut)):
            mixed = sum(map(_is_numbers_and_words, cut))
        return sum(map(all_numbers, cut)), mixed, sum(len(cells) > 1 for cells in cut)

    best = max(";\t,| ", key=score)
    single = any(all_numbers(split_cells(line, ";")) for line in sample)
    return ";" if single and not score(best)[0] else best


def _is_numbers_and_words(cells: list[str]) -> bool:
    """Whether a row has several cells, of which some are numbers and the others words."""
    numbers = [bool(NUMBER.fullmatch(cell)) for cell in cells]
    return len(cells) > 1 and any(numbers) and all(map(max, numbers, map(is_word, cells)))


def _is_space_separated(cut: list[list[str]]) -> bool:
    """Whether the words of rows that were split at spaces hold no other delimiter."""
    words = (cell for cells in cut[1:] for cell in cells if is_word(cell))
    return not any(re.search("[;,|]", word) for word in words)


def written_column_titles(line: str, delimiter: str, width: int) -> list[str]:
    """Return the titles in a line as they are written, for a table with `width` columns.

    A title may hold spaces, so titles between spaces count only if there is one for each column.
    """
    text = _COMMENT_MARK.sub("", line) if is_comment(line) else line
    bare = UNIT_SUFFIX_PATTERN.sub("", text).strip(" ")
    for mark in delimiter.strip(" ") + ";,\t|":
        if mark in bare:
            whole = split_cells(text, mark)
            # A unit such as (m, from the left) may hold the separator.
            titles = whole if len(whole) == len(own := split_cells(bare, mark)) else own
            if len(titles) >= width or delimiter != " ":
                return [title.lstrip("# ") or title for title in titles]
    with_units = re.findall(r"\S+?(?:\s*(?:\([^()]*\)|\[[^\[\]]*\]))?(?=\s|$)", text)
    for titles in (re.split(r"\s{2,}", text.strip()), split_cells(text, " "), with_units):
        if len(titles) == width:
            return [title.strip('"') for title in titles]
    return []


def canonical_column_names(line: str, delimiter: str) -> tuple[list[str], str]:
    """Return the column names in a header line, in aggsim's own spelling, and their separator.

    A header may use another separator than the rows below it.
    """
    text = _COMMENT_MARK.sub("", line) if is_comment(line) else line
    bare = UNIT_SUFFIX_PATTERN.sub("", text)
    own = next((mark for mark in delimiter.strip(" ") + ";,\t|" if mark in bare.strip(" ")), " ")
    labels = [canonical_name(cell.lstrip("# ")) for cell in split_cells(bare, own)]
    labels = ["" if re.fullmatch(r"unnamed: \d+", label) else label for label in labels]
    named = list(filter(None, labels))
    if len(set(named)) < len(named):  # as in "x, x (px)": the exact name counts
        labels = split_cells(text.lower(), own)
    return labels, own


def split_header(
    lines: list[Line], tail: list[str], delimiter: str, names: Sequence[str]
) -> tuple[Row | None, list[Line], int]:
    """Return the header if there is one, the comments above the data, and the data's first line.

    `lines` are those at the top of the file, and `tail` its last rows.
    """
    known = {name.lower() for name in names}
    last = (split_cells(line, delimiter) for line in tail[::-1])
    widths = [len(cells) for cells in last if any(map(NUMBER.fullmatch, cells))]
    width = max(widths, key=widths.count, default=0)
    header, unnamed, start, comments, certain = None, None, 1, [], False
    for number, line in lines:
        cells, comment = split_cells(line, delimiter), is_comment(line)
        if comment:
            comments.append((number, line))
        elif all_numbers(cells):
            if header is None and unnamed and len(unnamed[1]) == len(cells) > 1:
                header = unnamed
            break
        elif header and any(map(NUMBER.fullmatch, cells)):
            break
        elif cells[:1] == [""] and cells[1:] == list(map(str, range(len(cells) - 1))):
            start = number  # the header of pandas, which the caller knows
            break
        labels, own = canonical_column_names(line, delimiter)
        hits = [label in known for label in labels if label]
        is_below_header = certain and number == start
        if is_below_header and not (comment or any(hits)) and _is_row_of_units(cells):
            start = number + 1
            continue
        may_be_prose = comment or own == " "
        fits = not may_be_prose or all(hits) or len(labels) == width or hits[:2] == [True, True]
        if any(hits) and fits and not any(map(NUMBER.fullmatch, labels)):
            # A remark that happens to hold a name does not displace a real header.
            if not (comment and certain and not all(hits)):
                header, start, certain = (number, labels), number + 1, not comment or all(hits)
        elif header is None and not comment and not _looks_like_data(cells):
            unnamed = (number, [canonical_name(cell) for cell in cells])
            start = number + 1
    else:
        # No row is numbers alone, as beside a column of names, so rows were mistaken for titles.
        rows = [(n, split_cells(line, delimiter)) for n, line in lines if not is_comment(line)]
        words = (row for row in rows if len(row[1]) == width and all(map(is_word, row[1])))
        if header is None and width > 1 and (found := next(words, None)):
            header, start = (found[0], list(map(canonical_name, found[1]))), found[0] + 1
    return header, comments, start


def _is_row_of_units(cells: list[str]) -> bool:
    """Whether a row below the header holds units, such as `µm, -, 1/µm²`, and not faulty data."""
    is_unit = [is_word(cell) or bool(re.fullmatch(r"-*|[(\[%°].*|1/\D.*", cell)) for cell in cells]
    # Under a single column, one word is as likely a typo.
    return all(is_unit) and (len(cells) > 1 or "".join(cells).startswith(("(", "[")))


def _looks_like_data(cells: list[str]) -> bool:
    """Whether a row starts like data, so that a typo in it is reported and not taken as a title."""
    return bool(re.match(r"[-+−.,]*[0-9]|(nan|-?inf)$|#|$", cells[0], re.I)) if cells else False
