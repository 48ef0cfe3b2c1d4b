"""What the file of a term provides: a key of the experiment, and the terms that it adds."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.normal_form import Term
from aggsim.engine.open_form import Fields
from aggsim.equation.coefficients import FormulaCoefficient
from aggsim.equation.poles import first_pole
from aggsim.formula import Formula
from aggsim.formula.parts import effective_variables
from aggsim.mesh import Mesh
from aggsim.names import TOTAL, Key

if TYPE_CHECKING:
    from aggsim.config.checked import Spec
    from aggsim.config.species import Species

# The endings of the messages with which `stability` refuses a term.
NO_UNIFORM_STATE = "so there is no uniform steady state"
NO_FIXED_RATES = "so no uniform state has ripples with fixed rates"


class Needs(NamedTuple):
    """What a term asks of the keys of the scheme that the user has left open."""

    auto_scheme: bool = True  # as it lies beyond the paper's theory
    second_order: bool = False  # as it is too rough for the fourth
    averaged_kernel: bool = False


class TermKey(ABC):
    """A key that adds a term to the equation, for one experiment on one grid.

    The schema, the species, `info`, the choice of scheme and `stability` know keys by this class.
    """

    name: ClassVar[str]
    description: ClassVar[str]  # for editors
    role: ClassVar[type[Term]]  # its place in the normal form
    energy_name: ClassVar[str] = ""  # the history's column for its energy, if it has one
    per_species: ClassVar[bool] = True  # whether each species may set its own
    is_vector: ClassVar[bool] = False  # whether it takes a formula for each axis
    takes_densities: ClassVar[bool] = False  # whether its formula may use them, beside x and t
    absent: ClassVar[str] = "0"  # the formula of a species that does not have the key

    def __init__(self, spec: "Spec", mesh: Mesh) -> None:
        self.spec, self.mesh = spec, mesh
        self.keys = [one.key(self.name) for one in spec.species]  # where each one's value stands
        self.values = [one.given.get(type(self)) for one in spec.species]

    @staticmethod
    def acts(value: Any) -> bool:
        """Whether a value that the key was given adds anything to the equation."""
        return True

    @classmethod
    def sets_scale(cls, value: Any, densities: set[str]) -> bool:
        """Whether a value makes the size of ρ matter, which formulas know by these names."""
        return cls.takes_densities

    @property
    def variables(self) -> list[str]:
        """The names that the key's formula may use, beside the parameters."""
        return self.state_variables if self.takes_densities else [*self.spec.space, "t"]

    @property
    def state_variables(self) -> list[str]:
        """The names of the densities and of the fields, with those of position and t."""
        names = [*(one.name for one in self.spec.species), TOTAL, *self.spec.fields.formulas]
        return [*dict.fromkeys(names), *self.spec.space, "t"]

    @property
    def depends_on_state(self) -> bool:
        """Whether any of the key's formulas does use a density or a nonlocal field."""
        given = {*self.spec.space, "t"}
        return any(one.variables - given for component in self.formulas for one in component)

    @cached_property
    def fields(self) -> Fields | None:
        """The nonlocal parts of the fields on the grid, if any term uses one."""
        return self.spec.acting_fields(self.mesh)

    def formula(self, species: "Species", text: str) -> Formula:
        """Return what the text of one species' key stands for in the normal form."""
        return self.spec.formula(species.key(self.name), text, self.variables)

    @cached_property
    def formulas(self) -> list[list[Formula]]:
        """The key's formulas by [component, species]. Only a vector has several components."""
        count = self.spec.dimension if self.is_vector else 1
        absent = [self.spec.formula((self.name,), self.absent)] * count
        found = []
        for one, value in zip(self.spec.species, self.values, strict=True):
            texts: list[str] = []
            if value is not None:
                texts = value if self.is_vector else [value]
            if texts and len(texts) != count:
                cause = f"{len(texts)} given, but the domain is {count}D"
                raise self.spec.error(one.key(self.name), cause)
            found.append([self.formula(one, text) for text in texts] or absent)
        return [list(component) for component in zip(*found, strict=True)]

    @property
    def depends_on_time(self) -> bool:
        """Whether any of the key's formulas uses t."""
        return any("t" in one.variables for component in self.formulas for one in component)

    def make_law(
        self, formulas: Sequence[Formula], mesh: Mesh, averages: bool
    ) -> FormulaCoefficient:
        """Put one formula for each species on a grid."""
        names = [one.name for one in self.spec.species]
        return FormulaCoefficient(
            formulas, names, mesh, self.spec.keys.final_time, averages, self.fields
        )

    def uniform_law(self, formulas: Sequence[Formula]) -> FormulaCoefficient:
        """Return a law without position, for uniform densities by [species, sample]."""
        anywhere, line = dict.fromkeys(self.spec.space, 1.0), Mesh(((0.0, 1.0),), (1,))
        fixed = [one.substituted(self.spec.uniform_parts).at(**anywhere) for one in formulas]
        return self.make_law(fixed, line, averages=False)

    def numbers(self) -> dict[int, float]:
        """Return the value for each species that has the key, if it takes a number above 0."""
        given = [index for index, value in enumerate(self.values) if value is not None]
        for index in given:
            if (formula := self.formulas[0][index]).variables or not 0 < formula() < np.inf:
                raise self.spec.error(self.keys[index], "a number above 0 is needed")
        return {index: float(self.formulas[0][index]()) for index in given}

    def check_keys(self) -> None:
        """Raise InputError if the keys are wrong by themselves, or do not go with the others."""
        _ = self.formulas

    def check_data(self, rho: Array) -> None:
        """Raise InputError if the term cannot start from these densities."""
        return

    def is_gradient_flow(self) -> bool:
        """Whether the term lets the recorded energy only fall, as far as its text shows."""
        return False

    def needs(self) -> Needs:
        """Return what the term asks of the choice of scheme, order and kernel."""
        return Needs()

    @abstractmethod
    def build(self, others: Sequence["TermKey"], masses: Sequence[float]) -> list[Term]:
        """Return the terms that the key adds on the grid, once the scheme is chosen.

        `others` holds the experiment's keys, and `masses` the initial mass of each species.
        """

    def give_warnings(self) -> None:
        """Warn of what the scheme will miss, once every term has been built without an error."""
        return

    def keyed_formulas(self) -> list[tuple[Key, Formula]]:
        """Return each formula as it acts, with the key at which it stands."""
        return [pair for part in self.formulas for pair in zip(self.keys, part, strict=True)]

    def warn_of_poles(self, sizes: Mapping[str, float]) -> None:
        """Warn if a formula becomes infinite at some time of the run.

        `sizes` has a usual value for each density and field that a formula may name.
        """
        for key, formula in dict.fromkeys(self.keyed_formulas()):
            if "t" not in formula.variables:
                continue
            if pole := first_pole(formula, self.mesh, sizes, self.spec.keys.final_time):
                self.spec.warn(
                    "infinite",
                    key,
                    f"it becomes infinite at t = {pole:.6g}, which no step can follow, so the "
                    "result may be wrong from then on; give it a limit, or lower final_time",
                )

    def uniform_terms(self) -> list[Term]:
        """Return the terms that act on a uniform state, or raise InputError if none exists."""
        raise self.spec.error((self.name,), "`stability` does not know this term")

    def require_constant(self, names: Sequence[str], consequence: str = "") -> None:
        """Raise InputError, for `stability`, if a formula depends on any of these variables."""
        for component in self.formulas:
            for key, formula in zip(self.keys, component, strict=True):
                if found := effective_variables(formula) & set(names):
                    what = "position" if found - {"t"} else "time"
                    so = consequence or (NO_FIXED_RATES if what == "time" else NO_UNIFORM_STATE)
                    cause = f"it depends on {what} ({', '.join(sorted(found))})"
                    raise self.spec.error(key, f"{cause}, {so}")


class CoefficientKey(TermKey):
    """A key whose formulas are pointwise functions, averaged over cells or faces where rough."""

    @cached_property
    def laws(self) -> list[FormulaCoefficient]:
        """One law on the grid for each component. The paper's scheme takes them at points."""
        averages = self.spec.keys.scheme != "paper"
        return [self.make_law(component, self.mesh, averages) for component in self.formulas]

    @abstractmethod
    def term(self, laws: list[FormulaCoefficient]) -> Term:
        """Return the term of the normal form that these laws, one for each component, make."""

    def needs(self) -> Needs:
        """Ask for order 2 if a law is rough in space, since the density then jumps too."""
        return Needs(second_order=any(law.is_rough for law in self.laws))

    def build(self, others: Sequence[TermKey], masses: Sequence[float]) -> list[Term]:
        """Return the one term that the key's laws make on the grid."""
        return [self.term(self.laws)]

    def give_warnings(self) -> None:
        """Warn if the paper's scheme, which takes a law at points, misses part of it."""
        if self.spec.keys.scheme != "paper":
            return
        for component in self.formulas:
            for key, formula in zip(self.keys, component, strict=True):
                if self.make_law([formula], self.mesh, averages=True).is_rough:
                    cause = "it jumps, or changes within a cell, and its values at points miss that"
                    self.spec.warn("jump", key, f"{cause}; set `scheme: auto`")

    def uniform_terms(self) -> list[Term]:
        """Return the term for densities by [species, sample]; it must not depend on x or t."""
        self.require_constant([*self.spec.space, "t"])
        return [self.term([self.uniform_law(self.formulas[0])])]

    def with_and_without(self, rho: Array) -> list[Array]:
        """Return the state of some densities, and that of empty cells amid the same fields."""
        state = self.fields.evaluate(rho, 0.0) if self.fields else rho
        return [state, np.concatenate([0 * rho, state[len(rho) :]])]

    def require_finite(self, rho: Array, hint_at_zero: str = "") -> None:
        """Raise InputError if the law has no finite value somewhere at these densities."""
        wrong = ~np.isfinite(self.laws[0](rho, 0.0))
        self.refuse_where(wrong, rho, "it is not finite", hint_at_zero)

    def refuse_where(self, wrong: Any, rho: Array, fault: str, hint_at_zero: str = "") -> None:
        """Raise InputError for the first species and cell that a mask marks, if it marks any."""
        if wrong.any():
            index, *cell = np.argwhere(wrong)[0]
            rho = rho[: len(self.keys)]
            hint = "" if rho[:, *cell].all() else hint_at_zero
            place = self.spec.describe_densities(rho[:, *cell])
            raise self.spec.error(self.keys[index], f"{fault} at {place}{hint}")
