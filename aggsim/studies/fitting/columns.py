"""Which column of a table holds which quantity of a model, by its title or by `--columns`."""

import re
from collections.abc import Mapping, Sequence

from aggsim.config.values import suggest
from aggsim.datafiles.measurements import Measurements
from aggsim.datafiles.picks import UNIT, as_position, listed, matches
from aggsim.errors import InputError, warn
from aggsim.names import TOTAL
from aggsim.storage.layout import density_name

# For each quantity, the titles or numbers of its columns. Several columns are replicates.
Picked = Mapping[str, Sequence[str]]

# The quantity whose column names the species of each row.
SPECIES = "species"
# The quantity whose column holds standard errors, and the suffix of those of one quantity.
ERROR = "error"
# The words by which a title says that its column holds standard errors.
_ERROR_WORDS = [ERROR, "se", "sem", "stderr", "std_err", "std_error", "standard_error", "err"]
_ERROR_WORDS += ["uncertainty", "sigma", "sd", "std", "stdev"]
# Other titles for a quantity, the likeliest first. Beside a column Time, T may be a temperature.
_TITLE_SYNONYMS = {"t": ("time", "t"), "x": ("x", "position"), TOTAL: (TOTAL, "density", "ρ")}
# The columns of the history that can be measured, for the total and for each species.
_MOMENTS = ("mass", "max_density", "second_moment")
# The titles of columns that only count rows or replicates, and are left out without a warning.
_COUNTER_TITLE = re.compile(r"|rep(licate|eat)?|trial|run|well|sample|index|id|row|unnamed:_0")


def read_columns_option(options: Sequence[str]) -> Picked:
    """Parse the texts of `--columns`, such as x=Position,rho=AvgDens."""
    picked: dict[str, list[str]] = {}
    for option in options:
        # A title may hold commas, so only one before NAME= separates.
        for part in re.split(r",(?=\s*\w+\s*=)", option):
            quantity, _, title = (text.strip() for text in part.partition("="))
            if not (quantity and title):
                advice = "write NAME=COLUMN, such as x=Position,rho=AvgDens,t=Time"
                raise InputError(f"--columns {option}: {advice}")
            picked.setdefault(quantity, []).append(title)
    return picked


class ColumnMatcher:
    """The matcher of a table's columns to a model's quantities, by title or by the user's pick."""

    def __init__(
        self, dimension: int, species: list[str], measures: list[str], picked: Picked
    ) -> None:
        self.axes, self.species = list("xyz"[:dimension]), species
        self.densities = {density_name(name): name for name in (TOTAL, *species)}
        self.measures = [name for name in measures if name not in (*self.axes, *self.densities)]
        self._moments = [*_MOMENTS, *(f"{one}_{name}" for one in _MOMENTS for name in species)]
        self.values = [*self.densities, *self.measures, *self._moments]
        known = ["t", *self.axes, *self.values, SPECIES, ERROR]
        known += [f"{name}_{ERROR}" for name in self.values]
        self.picked: dict[str, list[str]] = {}
        for quantity, choices in picked.items():
            if not (found := matches(quantity, known)):
                advice = suggest(quantity, ["t", *self.axes, *self.densities, *measures, ERROR])
                raise InputError(f"--columns: the model has no quantity {quantity}; {advice}")
            self.picked.setdefault(known[found[0]], []).extend(choices)
        for quantity in self.picked.keys() & {"t", *self.axes, SPECIES}:
            if len(self.picked[quantity]) > 1:
                raise InputError(f"--columns: {quantity} is picked twice")

    def expected_titles(self) -> list[str]:
        """Return the titles that a table is likely to have: those picked, and the model's own."""
        choices = [choice for choices in self.picked.values() for choice in choices]
        titles = [choice for choice in choices if as_position(choice) is None]
        return [*titles, "t", *self.axes, *self.values]

    def choose(self, table: Measurements) -> dict[str, list[int]]:
        """Return the columns of each quantity: those that are picked, or that its titles name."""
        columns = {
            quantity: [_picked_column(table, quantity, choice) for choice in choices]
            for quantity, choices in self.picked.items()
        }
        taken = [index for indices in columns.values() for index in indices]
        if len(set(taken)) < len(taken):
            raise InputError(f"{table.name}: --columns picks one column twice")
        is_picked = any(name in columns for name in self.values)
        # The user's own names come first, since they hide any other meaning of a title.
        for name in [] if is_picked else self.measures:
            _assign_column(table, columns, name, [name], exactly=True)
        for name in ("t", *self.axes):
            _assign_column(table, columns, name, _TITLE_SYNONYMS.get(name, [name]))
        if not is_picked:
            self._find_values(table, columns)
        values = [name for name in self.values if name in columns]
        needed = ["t", *(self.axes if columns.keys() & self.densities else ())]
        if not values:
            what = " or ".join([*self.densities, *self.measures])
            raise _missing_column_error(
                table, what, TOTAL, self._advice_without_positions(columns, TOTAL)
            )
        for name in needed:
            if name not in columns:
                other = self._advice_without_positions(columns, values[0]) if name == "x" else ""
                raise _missing_column_error(table, name, name, other)
        if TOTAL in columns:
            _assign_column(table, columns, SPECIES, [SPECIES])
        self._find_errors(table, columns, values)
        self._warn_of_unused(table, columns, is_picked)
        idle = set(self.axes) - set(needed)
        return {name: indices for name, indices in columns.items() if name not in idle}

    def _advice_without_positions(self, columns: dict[str, list[int]], density: str) -> str:
        """Return advice for a table that has no positions, and so may hold amounts."""
        if "x" in columns:
            return ""
        owner = self.densities[density]
        mass = "mass" if owner == TOTAL else f"mass_{owner}"
        time = self.picked.get("t", [])[:1] or ([] if "t" in columns else ["COLUMN"])
        picks = [
            *(f"t={title}" for title in time),
            f"{mass}={self.picked.get(density, ['COLUMN'])[0]}",
        ]
        return (
            ". A density needs a place; for amounts that have none, as in a model without space, "
            f"write --columns {','.join(picks)}"
        )

    def _find_values(self, table: Measurements, columns: dict[str, list[int]]) -> None:
        """Add the densities and the measures that the titles name."""
        for name in (*self.densities, *self.measures):
            _assign_column(table, columns, name, _TITLE_SYNONYMS.get(name, [name]))
        # Beside positions, a column that is titled like a species holds its density.
        for name in self.species if "x" in columns else ():
            _assign_column(table, columns, density_name(name), [name])
        if not columns.keys() & set(self.values) and "x" not in columns:
            for name in self._moments:
                _assign_column(table, columns, name, [name])
        if self.species and columns.keys() >= self.densities.keys():
            del columns[TOTAL]  # as in an export, it only repeats the sum of the others

    def _find_errors(
        self, table: Measurements, columns: dict[str, list[int]], values: list[str]
    ) -> None:
        """Add the columns of standard errors, as NAME_error for each quantity that has one."""
        if ERROR in columns and ERROR not in values:
            if len(values) > 1:
                cause = f"say whose error it is, as in {values[0]}_{ERROR}=COLUMN"
                raise InputError(f"--columns: {cause}")
            columns.setdefault(f"{values[0]}_{ERROR}", columns.pop(ERROR))
        for name in values:
            stems = {
                name,
                self.densities.get(name, name),
                _normalised(table.titles[columns[name][0]]),
            }
            titles = [
                title
                for word in _ERROR_WORDS
                for stem in sorted(stems)
                for title in (f"{stem}_{word}", f"{word}_{stem}")
            ]
            # A bare title is that of the one quantity, unless the user has picked among several.
            is_alone = len(values) == 1 and len(columns[name]) == 1
            _assign_column(table, columns, f"{name}_{ERROR}", [*titles, *_ERROR_WORDS * is_alone])

    def _warn_of_unused(
        self, table: Measurements, columns: dict[str, list[int]], is_picked: bool
    ) -> None:
        """Warn of columns that are not read, as they may tell experiments or places apart."""
        taken = {index for indices in columns.values() for index in indices}
        rest = [title for index, title in enumerate(table.titles) if index not in taken]
        rest = [title for title in rest if not _COUNTER_TITLE.fullmatch(_normalised(title))]
        if is_picked:
            rest = [title for title in rest if _normalised(title) in ("y", "z")]
        if rest := [title for title in rest if _normalised(title) != TOTAL]:
            cause = f"not using {listed(list(map(repr, rest)))}, so rows that differ only there"
            advice = "count as replicates; --columns says what is meant"
            warn("unused-column", f"{table.name}: {cause} {advice}")


def _normalised(title: str) -> str:
    """Return a title in lower case, without its unit and with _ between its words."""
    return re.sub(r"[-.\s]+", "_", UNIT.sub("", title).strip().casefold()).strip("_")


def _assign_column(
    table: Measurements,
    columns: dict[str, list[int]],
    quantity: str,
    titles: Sequence[str],
    exactly: bool = False,
) -> None:
    """Give a quantity that has no column yet the first free one with any of these titles."""
    taken = {index for indices in columns.values() for index in indices}
    free = {index: title for index, title in enumerate(table.titles) if index not in taken}
    found = [index for index, title in free.items() if UNIT.sub("", title) == quantity]
    for wanted in () if exactly else titles:
        found = found or [
            index for index, title in free.items() if _normalised(title) == _normalised(wanted)
        ]
    if found and quantity not in columns:
        if len(found) > 1:
            numbers = " and ".join(str(index + 1) for index in found)
            cause = f"columns {numbers} may each be {quantity}; pick by number with --columns"
            raise InputError(f"{table.name}: {cause}")
        columns[quantity] = found


def _picked_column(table: Measurements, quantity: str, choice: str) -> int:
    """Return the index of the column that is picked by its number from 1, or by its title."""
    position, found = as_position(choice), matches(choice, table.titles)
    if position is not None and position < len(table.titles):
        return position
    if len(found) == 1:
        return found[0]
    cause = "several columns have that title" if found else "there is no such column"
    raise InputError(
        f"{table.name}: --columns {quantity}={choice}: {cause}{_describe_columns(table)}"
    )


def _missing_column_error(
    table: Measurements, what: str, quantity: str, other_way: str
) -> InputError:
    """Return the error for a table in which a quantity has no column."""
    advice = f"pick one with --columns {quantity}=COLUMN{_describe_columns(table)}"
    return InputError(f"{table.name}: no column is {what}; {advice}{other_way}")


def _describe_columns(table: Measurements) -> str:
    """Return the end of a message, which says what columns there are to pick from."""
    if any(table.titles):
        return f"; it has {listed([title for title in table.titles if title])}"
    return f"; no line names its {len(table.titles)} column(s), so count them from 1"
