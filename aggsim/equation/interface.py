"""What a term may know of an experiment: the choice of scheme, and a small view of the config."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from aggsim.engine.normal_form import Term
from aggsim.errors import InputError
from aggsim.formula import Formula
from aggsim.formula.convolutions import NonlocalTerm
from aggsim.mesh import Mesh
from aggsim.names import Key
from aggsim.species import Mixture


class SchemeChoice(NamedTuple):
    """The config's eight keys that choose the numerical method. None marks a key that is open.

    `resolve_scheme` gives each a value, except for those that particles do not have.
    """

    scheme: str | None
    order: int | None
    flux: str | None
    limiter: str | None
    kernel: str | None
    integrator: str | None
    wave_speed: str | float | None
    cfl: float | None

    @property
    def paper_quadrature(self) -> bool:
        """Whether formulas are put on the mesh by the paper's arithmetic, to keep its bits."""
        return self.scheme == "paper"

    @property
    def averages_coefficients(self) -> bool:
        """Whether a rough coefficient is averaged over cells, and not sampled at points.

        The answer holds while `scheme` is open, since any such coefficient then selects `auto`.
        """
        return not self.paper_quadrature

    @property
    def sampled_kernel(self) -> bool:
        """Whether the forces of W and V are their gradients at points."""
        return self.kernel == "sampled"

    @property
    def averaged_kernel(self) -> bool:
        """Whether the forces of W and V are difference quotients of their cell means."""
        return self.kernel == "averaged"


class SpeciesView(Protocol):
    """What a term may know of one species' part of the config."""

    name: str
    given: dict[Any, Any]  # the value of each term's key that the species has, by the key's class

    def key(self, name: str) -> Key:
        """Return the path in the config to one of the species' keys."""

    def has(self, *roles: type[Term]) -> bool:
        """Whether the species has a term in one of these roles."""

    def potentials(self) -> Iterator[tuple[int, Key, Any]]:
        """Yield each W that acts on it: the index of the source species, its key, its section."""


class FieldsView(Protocol):
    """What a term may know of the config's fields."""

    formulas: dict[str, Formula]  # each field, in terms of the densities and the parts
    parts: dict[str, NonlocalTerm]  # the convolutions, integrals and elliptic equations
    keys: dict[str, Key]  # where each part is first written


class SpecView(Protocol):
    """What a term may know of a checked experiment."""

    mesh: Mesh
    dimension: int
    space: list[str]  # the variables of position
    final_time: float
    scheme: SchemeChoice

    @property
    def species(self) -> Sequence[SpeciesView]:
        """The species, in the order of the rows of the densities."""

    @property
    def fields(self) -> FieldsView:
        """The definitions under the key `fields`."""

    @property
    def acting_parts(self) -> Mapping[str, NonlocalTerm]:
        """The nonlocal parts of the fields that some term uses."""

    def mixture(self) -> Mixture:
        """Return the species' bounds and conservation properties."""

    def has(self, *roles: type[Term]) -> bool:
        """Whether any species has a term in one of these roles."""

    def formula(self, key: Key, text: str, variables: Sequence[str] = ()) -> Formula:
        """Parse the formula of a key, in the variables of position unless others are given."""

    def as_typed(self, key: Key) -> Key:
        """Return a key without the levels that the user left out by writing a short form."""

    def error(self, key: Key, cause: str) -> InputError:
        """Return the error to raise for a faulty key."""

    def warn(self, name: str, key: Key, cause: str) -> None:
        """Warn about a key."""

    def describe_densities(self, densities: Iterable[float]) -> str:
        """Return a density for each species, as text for a message."""
