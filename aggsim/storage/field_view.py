"""A view of a result with a field in place of its density, so that any plot can draw it."""

import dataclasses
from functools import cached_property

from aggsim.arrays import Array
from aggsim.names import TOTAL
from aggsim.species import Mixture, Species
from aggsim.storage.result import Result


class FieldView(Result):
    """A result whose snapshots are those of a field. Its history is that of the run."""

    def __init__(self, result: Result, field: str) -> None:
        """Raise InputError unless the result has this field."""
        result.field_snapshot(0, field)
        super().__init__(*(getattr(result, one.name) for one in dataclasses.fields(result)))
        self.field, self._result = field, result

    @property
    def species_names(self) -> list[str]:
        """An empty list, since a field belongs to no species."""
        return []

    @cached_property
    def signed(self) -> dict[str, bool]:
        """Whether the field, under the name `rho`, is negative anywhere."""
        return {TOTAL: any(self.snapshot(index).min() < 0 for index in range(len(self.t)))}

    @cached_property
    def mixture(self) -> Mixture:
        """The field as a lone species, which counts as a density if it is nowhere negative."""
        return Mixture(
            [Species(TOTAL, not self.signed[TOTAL], reacts=self._result.mass_may_change)]
        )

    def snapshot(self, index: int, species: str = TOTAL) -> Array:
        """Return the field at one snapshot."""
        return self._result.field_snapshot(index, self.field)
