"""Which column of a table holds which quantity of a model, by its title or by `--columns`."""

import itertools
import re
from collections.abc import Mapping, Sequence

from aggsim.config.values import suggest
from aggsim.datafiles.measurements import Measurements
from aggsim.datafiles.picks import (
    UNIT_SUFFIX_PATTERN,
    column_index,
    join_abridged,
    matching_indices,
)
from aggsim.errors import InputError, warn
from aggsim.names import TOTAL
from aggsim.species import Species
from aggsim.storage.layout import density_dataset_name

# For each quantity, the titles or numbers of its columns. Several columns are replicates.
PickedColumns = Mapping[str, Sequence[str]]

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


def read_columns_option(options: Sequence[str]) -> PickedColumns:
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


class ModelQuantities:
    """The quantities of a model that a table may hold, with the user's picks of their columns."""

    def __init__(
        self, dimension: int, species: list[str], measures: list[str], picked: PickedColumns
    ) -> None:
        self.axes, self.species = list("xyz"[:dimension]), species
        self.densities = {density_dataset_name(name): name for name in (TOTAL, *species)}
        self.measures = [name for name in measures if name not in (*self.axes, *self.densities)]
        self.moments = [*_MOMENTS, *(f"{one}_{name}" for one in _MOMENTS for name in species)]
        # The quantities whose rows a column of names may divide among the species.
        self.totals = [TOTAL, *_MOMENTS]
        self.values = [*self.densities, *self.measures, *self.moments]
        known = ["t", *self.axes, *self.values, SPECIES, ERROR]
        known += [f"{name}_{ERROR}" for name in self.values]
        self.picked: dict[str, list[str]] = {}
        for quantity, choices in picked.items():
            if not (found := matching_indices(quantity, known)):
                advice = suggest(quantity, ["t", *self.axes, *self.densities, *measures, ERROR])
                raise InputError(f"--columns: the model has no quantity {quantity}; {advice}")
            self.picked.setdefault(known[found[0]], []).extend(choices)
        for quantity in self.picked.keys() & {"t", *self.axes, SPECIES}:
            if len(self.picked[quantity]) > 1:
                raise InputError(f"--columns: {quantity} is picked twice")

    def expected_titles(self) -> list[str]:
        """Return the titles that a table is likely to have: those picked, and the model's own."""
        choices = [choice for choices in self.picked.values() for choice in choices]
        titles = [choice for choice in choices if column_index(choice) is None]
        return [*titles, "t", *self.axes, *self.values]


class ColumnRoles(dict[str, list[int]]):
    """The indices of each quantity's columns in one table: picked, or found by their titles."""

    def __init__(self, table: Measurements, quantities: ModelQuantities) -> None:
        """Match the columns, or raise InputError if one that is needed is missing."""
        self._table, self._quantities = table, quantities
        for quantity, choices in quantities.picked.items():
            self[quantity] = [self._picked_column(quantity, choice) for choice in choices]
        if len(self._unassigned_titles()) > len(table.titles) - sum(map(len, self.values())):
            raise InputError(f"{table.name}: --columns picks one column twice")
        is_picked = any(name in self for name in quantities.values)
        # The user's own names come first, since they hide any other meaning of a title.
        for name in [] if is_picked else quantities.measures:
            self._assign_column(name, [])
        for name in ("t", *quantities.axes):
            self._assign_column(name, _TITLE_SYNONYMS.get(name, [name]))
        if not is_picked:
            self._assign_value_columns()
        if not (values := [name for name in quantities.values if name in self]):
            what = " or ".join([*quantities.densities, *quantities.measures])
            raise self._missing_column_error(what, TOTAL, self._advice_without_positions(TOTAL))
        axes = quantities.axes if self.keys() & quantities.densities else []
        for name in ("t", *axes):
            if name not in self:
                advice = self._advice_without_positions(values[0]) if name == "x" else ""
                raise self._missing_column_error(name, name, advice)
        has_totals = bool(self.keys() & quantities.totals)
        if TOTAL in self or (has_totals and quantities.species):
            self._assign_column(SPECIES, [SPECIES])
        self._assign_error_columns(values)
        idle = {} if axes else dict.fromkeys(quantities.axes, "only a density has a place")
        idle |= {
            f"{name}_{ERROR}": f"{name} is not read" for name in {*quantities.values} - {*self}
        }
        if not has_totals:
            idle[SPECIES] = f"it can only divide the rows of {', '.join(quantities.totals)}"
        for name in sorted(idle.keys() & self.keys() - {*values}):
            if name in quantities.picked:
                raise InputError(f"--columns {name}: it would have no effect, as {idle[name]}")
            del self[name]
        self._warn_of_unused(is_picked)

    def _unassigned_titles(self) -> dict[int, str]:
        """Return the titles of the columns that no quantity has yet, by index."""
        taken = {index for indices in self.values() for index in indices}
        return {index: text for index, text in enumerate(self._table.titles) if index not in taken}

    def _assign_column(self, quantity: str, titles: Sequence[str]) -> None:
        """Give a quantity without a column the free one with its exact name, or else a title."""
        free = self._unassigned_titles().items()
        found = [index for index, title in free if UNIT_SUFFIX_PATTERN.sub("", title) == quantity]
        for wanted in map(_normalised_title, titles):
            found = found or [index for index, title in free if _normalised_title(title) == wanted]
        if found and quantity not in self:
            if len(found) > 1:
                numbers = " and ".join(str(index + 1) for index in found)
                cause = f"columns {numbers} may each be {quantity}; pick by number with --columns"
                raise InputError(f"{self._table.name}: {cause}")
            self[quantity] = found

    def _picked_column(self, quantity: str, choice: str) -> int:
        """Return the index of the column that is picked by its number from 1, or by its title."""
        position, found = column_index(choice), matching_indices(choice, self._table.titles)
        if position is not None and position < len(self._table.titles):
            return position
        if len(found) == 1:
            return found[0]
        cause = "several columns have that title" if found else "there is no such column"
        raise self._error_with_titles(f"--columns {quantity}={choice}: {cause}")

    def _assign_value_columns(self) -> None:
        """Add the densities and the measures that the titles name."""
        quantities = self._quantities
        for name in (*quantities.densities, *quantities.measures):
            self._assign_column(name, _TITLE_SYNONYMS.get(name, [name]))
        # Beside positions, a column that is titled like a species holds its density.
        for name in quantities.species if "x" in self else ():
            self._assign_column(density_dataset_name(name), [name])
        if not self.keys() & {"x", *quantities.values}:
            for name in quantities.moments:
                self._assign_column(name, [name])
        if quantities.species and self.keys() >= quantities.densities.keys():
            del self[TOTAL]  # as in an export, it only repeats the sum of the others

    def _assign_error_columns(self, values: list[str]) -> None:
        """Add the columns of standard errors, as NAME_error for each quantity that has one."""
        if ERROR in self and ERROR not in values:
            if len(values) > 1:
                cause = f"say whose error it is, as in {values[0]}_{ERROR}=COLUMN"
                raise InputError(f"--columns: {cause}")
            self.setdefault(f"{values[0]}_{ERROR}", self.pop(ERROR))
        for name in values:
            own_title = _normalised_title(self._table.titles[self[name][0]])
            stems = sorted({name, self._quantities.densities.get(name, name), own_title})
            pairs = itertools.product(_ERROR_WORDS, stems)
            titles = ["_".join(words) for pair in pairs for words in (pair[::-1], pair)]
            # A bare title is that of the one quantity, unless the user has picked among several.
            is_alone = len(values) == 1 and len(self[name]) == 1
            self._assign_column(f"{name}_{ERROR}", [*titles, *_ERROR_WORDS * is_alone])

    def _warn_of_unused(self, is_picked: bool) -> None:
        """Warn of columns that are not read, as they may tell experiments or places apart."""

        def matters(title: str) -> bool:
            is_data = title != TOTAL and not _COUNTER_TITLE.fullmatch(title)
            return title in ("y", "z", SPECIES) if is_picked else is_data

        if rest := [
            repr(one)
            for one in self._unassigned_titles().values()
            if matters(_normalised_title(one))
        ]:
            unused = join_abridged(rest)
            cause = f"not using {unused}, so rows that differ only there count as replicates"
            warn("unused-column", f"{self._table.name}: {cause}; --columns says what is meant")

    def _advice_without_positions(self, density: str) -> str:
        """Return advice for a table that has no positions, and so may hold amounts."""
        if "x" in self:
            return ""
        picked, owner = self._quantities.picked, self._quantities.densities[density]
        time = picked.get("t", [])[:1] or ([] if "t" in self else ["COLUMN"])
        mass = f"{Species(owner).column('mass')}={picked.get(density, ['COLUMN'])[0]}"
        return (
            ". A density needs a place; for amounts that have none, as in a model without space, "
            f"write --columns {','.join([*(f't={title}' for title in time), mass])}"
        )

    def _missing_column_error(self, what: str, quantity: str, advice: str) -> InputError:
        """Return the error for a table in which a quantity has no column."""
        cause = f"no column is {what}; pick one with --columns {quantity}=COLUMN"
        return self._error_with_titles(cause, advice)

    def _error_with_titles(self, cause: str, advice: str = "") -> InputError:
        """Return an error that also says what columns there are to pick from."""
        titles = self._table.titles
        choice = f"no line names its {len(titles)} column(s), so count them from 1"
        if any(titles):
            choice = f"it has {join_abridged(list(filter(None, titles)))}"
        return InputError(f"{self._table.name}: {cause}; {choice}{advice}")


def _normalised_title(title: str) -> str:
    """Return a title in lower case, without its unit and with _ between its words."""
    return re.sub(r"[-.\s]+", "_", UNIT_SUFFIX_PATTERN.sub("", title).strip().casefold()).strip("_")
