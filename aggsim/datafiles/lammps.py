"""A table of a pair potential in the layout of LAMMPS's `pair_style table`.

Below a keyword stands a line such as `N 500 R 0.1 2.5`, and then N rows of an index, r, W and the
force.
"""

import re

import numpy as np

from aggsim.arrays import Array
from aggsim.datafiles.lattice import COORDINATE_TOLERANCE
from aggsim.datafiles.picks import Picks, column_index
from aggsim.datafiles.rows import Lines, Rows
from aggsim.errors import InputError

# The line below the keyword: the number of rows, and perhaps a setting with its values.
_PARAMETER_LINE_PATTERN = re.compile(
    r"^[ \t]*N[ \t]+([0-9]{1,9})(?:[ \t]+(R|RSQ|BITMAP|FPRIME|FP|EQ)\b([^#\n]*))?[ \t]*(?:#.*)?$",
    re.MULTILINE,
)
# The columns that are read unless others are picked, counted from 1.
_DEFAULT_COLUMNS = {"r": "2", "W": "3"}


def read_lammps(lines: Lines, picks: Picks) -> dict[str, Array] | None:
    """Return the columns r and W, or those that are picked; None if the layout is another."""
    head = [line for line in lines.head() if not line[1].lstrip().startswith("#")]
    if len(head) < 3 or not (settings := _PARAMETER_LINE_PATTERN.fullmatch(head[1][1])):
        return None
    if not re.fullmatch(r"\s*[0-9]+(\s+[-+.0-9]\S*){3}\s*", head[2][1]):
        return None
    number = head[1][0]
    if (count := len(_PARAMETER_LINE_PATTERN.findall(lines.text))) > 1:
        raise InputError(f"{lines.path}: it holds {count} tables; give each a file of its own")
    if picks.is_timed:
        raise lines.error(number, "this is a table for LAMMPS, which has no times")
    names = [""] * 4
    defaults = {name: _DEFAULT_COLUMNS[name] for name in picks.not_picked([*_DEFAULT_COLUMNS])}
    for name, choice in {**defaults, **picks.columns}.items():
        position = column_index(choice)
        if position is None or position >= len(names) or names[position]:
            cause = "this is a table for LAMMPS, whose columns 2, 3 and 4 are r, W and the force"
            raise lines.error(number, f"columns.{name}: {cause}")
        names[position] = name
    columns = Rows(lines, number + 1, " ").columns(names)
    if (count := len(columns["r"])) != int(settings[1]):
        raise lines.error(number, f"it announces {settings[1]} rows, but {count} follow")
    if settings[2] in ("R", "RSQ") and count > 1:
        columns["r"] = _tabulated_radii(lines, number, settings, columns["r"])
    return columns


def _tabulated_radii(lines: Lines, number: int, settings: re.Match[str], listed: Array) -> Array:
    """Return the distances of the rows from the table's range, evenly spaced in r or in r².

    LAMMPS does the same, and does not use the rounded column. That must agree with the range.
    """
    power = 2 if settings[2] == "RSQ" else 1
    try:
        low, high = map(float, settings[3].split()[:2])
    except ValueError:
        raise lines.error(number, f"{settings[2]} needs the first and the last distance") from None
    with np.errstate(all="ignore"):
        r = np.linspace(np.power(low, power), np.power(high, power), len(listed)) ** (1 / power)
        if not (np.abs(r - listed) <= COORDINATE_TOLERANCE * np.abs(np.gradient(r))).all():
            cause = f"the distances in the rows are not those of {settings[2]} {low:g} {high:g}"
            raise lines.error(number, f"{cause}; correct the range, or take it out")
    return np.asarray(r)
