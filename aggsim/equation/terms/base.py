"""What the file of a term provides: a key of the experiment, and the terms that it adds."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.normal_form import Diffusion, Mobility, Nonlinearity, Term
from aggsim.engine.open_form import Fields
from aggsim.equation.cache import NO_CACHE, BuildCache
from aggsim.equation.coefficients import FormulaCoefficient
from aggsim.equation.interface import SchemeChoice, SpeciesView, SpecView
from aggsim.equation.poles import first_pole
from aggsim.equation.terms.nonlocal_parts import NonlocalParts
from aggsim.equation.thin_features import describe_missed, missed_points
from aggsim.formula import Formula
from aggsim.mesh import Mesh
from aggsim.names import TOTAL, Key


class SchemeRequirements(NamedTuple):
    """What a term requires of those keys of the scheme that the user has left open."""

    auto_scheme: bool = True  # as it lies beyond the paper's theory
    second_order: bool = False  # as it is too rough for the fourth
    averaged_kernel: bool = False  # as sampling would miss a part of its force


class BuildContext(NamedTuple):
    """What the terms of a key may depend on, beside the key's own `inputs`."""

    scheme: SchemeChoice
    others: tuple["TermKey", ...] = ()  # the experiment's keys that are in its `uses_keys`
    masses: tuple[float, ...] = ()  # the initial mass of each species, if it `uses_masses`


class KeyWarning(NamedTuple):
    """A warning about a key of the config, before it is given."""

    name: str
    key: Key
    cause: str


class TermKey(ABC):
    """A key of the config that adds a term to the equation, for one experiment on one mesh.

    The schema, the species, `info` and the choice of scheme know keys by this class.
    """

    name: ClassVar[str]
    description: ClassVar[str]  # for editors
    role: ClassVar[type[Term]]  # its place in the normal form
    energy_name: ClassVar[str] = ""  # the history's column for its energy, if it has one
    per_species: ClassVar[bool] = True  # whether each species may set its own
    is_vector: ClassVar[bool] = False  # whether it takes a formula for each axis
    takes_densities: ClassVar[bool] = False  # whether its formula may use them, beside x and t
    absent: ClassVar[str] = "0"  # the formula of a species that does not have the key
    uses_keys: ClassVar[tuple[type["TermKey"], ...]] = ()  # the other keys that `build` reads
    uses_masses: ClassVar[bool] = False  # whether `build` reads the initial masses
    acts_by_means: ClassVar[bool] = False  # whether cell means carry a thin feature's whole effect

    def __init__(self, spec: SpecView, mesh: Mesh, cache: BuildCache = NO_CACHE) -> None:
        self.spec, self.mesh, self.cache = spec, mesh, cache
        self.keys = [one.key(self.name) for one in spec.species]  # where each one's value stands
        self.values = [one.given.get(type(self)) for one in spec.species]

    @staticmethod
    def acts(value: Any) -> bool:
        """Whether a value that the key was given adds anything to the equation."""
        return True

    @classmethod
    def sets_scale(cls, value: Any, densities: set[str]) -> bool:
        """Whether a value makes the scale of ρ matter. `densities` are its names in formulas."""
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

    @property
    def inputs(self) -> object:
        """Its own part of the experiment. While that stays equal, the key and its terms are reused.

        Parameters enter through the parsed formulas, which hold their values.
        """
        return self.values, self.formulas, self.depends_on_state and self.spec.acting_parts

    @cached_property
    def fields(self) -> Fields | None:
        """The nonlocal parts of the fields on the mesh, if any term uses one."""
        parts = self.spec.acting_parts
        return NonlocalParts(self.spec, parts, self.mesh) if parts else None

    def formula(self, species: SpeciesView, text: str) -> Formula:
        """Return what the text of one species' key stands for in the normal form."""
        return self.spec.formula(species.key(self.name), text, self.variables)

    @cached_property
    def formulas(self) -> list[list[Formula]]:
        """The key's formulas by [component, species]. Only a vector has several components."""
        count = self.spec.dimension if self.is_vector else 1
        absent = [self.spec.formula((self.name,), self.absent)] * count
        found = []
        for one, value in zip(self.spec.species, self.values, strict=True):
            texts = [] if value is None else value if self.is_vector else [value]
            if texts and len(texts) != count:
                cause = f"{len(texts)} given, but the domain is {count}D"
                raise self.spec.error(one.key(self.name), cause)
            found.append([self.formula(one, text) for text in texts] or absent)
        return [list(component) for component in zip(*found, strict=True)]

    @property
    def depends_on_time(self) -> bool:
        """Whether any of the key's formulas uses t."""
        return any("t" in one.variables for component in self.formulas for one in component)

    def make_coefficient(
        self, formulas: Sequence[Formula], averages: bool = True, mesh: Mesh | None = None
    ) -> FormulaCoefficient:
        """Put one formula for each species on the key's mesh, or on another."""
        names, end = [one.name for one in self.spec.species], self.spec.final_time
        return FormulaCoefficient(formulas, names, mesh or self.mesh, end, averages, self.fields)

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

    def rules_out_well_balanced(self) -> bool:
        """Whether the well-balanced flux lacks the term. It knows only the usual diffusions."""
        return issubclass(self.role, Mobility | Nonlinearity | Diffusion)

    def requirements(self) -> SchemeRequirements:
        """Return what the term asks of the choice of scheme, order and kernel."""
        return SchemeRequirements()

    @abstractmethod
    def build(self, context: BuildContext) -> list[Term]:
        """Return the terms that the key adds on the mesh, once the scheme is chosen."""

    def warnings(self, scheme: SchemeChoice) -> Iterator[KeyWarning]:
        """Yield a warning for each feature of the term that the scheme will miss."""
        return iter(())

    def keyed_formulas(self) -> list[tuple[Key, Formula]]:
        """Return each formula as it acts, with the key at which it stands."""
        return [pair for part in self.formulas for pair in zip(self.keys, part, strict=True)]

    def missed_features(self, scheme: SchemeChoice) -> Iterator[tuple[Key, Array]]:
        """Yield a point in each feature that is too thin for the mesh, with the formula's key."""
        for key, formula in dict.fromkeys(self.keyed_formulas()):
            for point in missed_points(
                formula, self.mesh, self.spec.final_time, self.acts_by_means
            ):
                yield key, point

    def all_warnings(self, scheme: SchemeChoice) -> Iterator[KeyWarning]:
        """Yield the term's own warnings, and one for a thin feature that the mesh misses."""
        own = list(self.warnings(scheme))
        yield from own
        # These say already that the scheme misses a feature, and name a better one.
        if not any(warning.name in ("jump", "narrow") for warning in own):
            for key, point in itertools.islice(self.missed_features(scheme), 1):
                yield KeyWarning("unresolved", key, describe_missed(point))

    def pole_warnings(self, scales: Mapping[str, float]) -> Iterator[KeyWarning]:
        """Yield a warning for each formula that becomes infinite at some time of the run.

        `scales` has a typical value for each density and field that a formula may name.
        """
        for key, formula in dict.fromkeys(self.keyed_formulas()):
            if "t" not in formula.variables:
                continue
            if pole := first_pole(formula, self.mesh, scales, self.spec.final_time):
                yield KeyWarning(
                    "infinite",
                    key,
                    f"it becomes infinite at t = {pole:.6g}, which no step can follow, so the "
                    "result may be wrong from then on; give it a limit, or lower final_time",
                )


class CoefficientKey(TermKey):
    """A key whose formulas are pointwise functions, averaged over cells or faces where rough."""

    @cached_property
    def coefficients(self) -> list[FormulaCoefficient]:
        """One coefficient on the mesh for each component."""
        averages = self.spec.scheme.averages_coefficients
        return [self.make_coefficient(component, averages) for component in self.formulas]

    @abstractmethod
    def term(self, coefficients: list[FormulaCoefficient]) -> Term:
        """Return the term of the normal form, given a coefficient for each component."""

    def requirements(self) -> SchemeRequirements:
        """Ask for order 2 if a coefficient is rough in space, since the density then jumps too."""
        return SchemeRequirements(second_order=any(one.is_rough for one in self.coefficients))

    def build(self, context: BuildContext) -> list[Term]:
        """Return the one term that the key's coefficients make on the mesh."""
        return [self.term(self.coefficients)]

    def warnings(self, scheme: SchemeChoice) -> Iterator[KeyWarning]:
        """Yield a warning if a rough coefficient is sampled at points."""
        for key, formula in () if scheme.averages_coefficients else self.keyed_formulas():
            if self.make_coefficient([formula]).is_rough:
                cause = "it jumps, or changes within a cell, and its values at points miss that"
                yield KeyWarning("jump", key, f"{cause}; set `scheme: auto`")

    def state_and_vacuum(self, rho: Array) -> list[Array]:
        """Return the state of some densities, and that of zero densities in the same fields."""
        state = self.fields.evaluate(rho, 0.0) if self.fields else rho
        return [state, np.concatenate([0 * rho, state[len(rho) :]])]

    def require_finite(self, rho: Array, hint_at_zero: str = "") -> None:
        """Raise InputError if the coefficient has no finite value somewhere at these densities."""
        wrong = ~np.isfinite(self.coefficients[0](rho, 0.0))
        self.refuse_where(wrong, rho, "it is not finite", hint_at_zero)

    def refuse_where(self, wrong: Any, rho: Array, fault: str, hint_at_zero: str = "") -> None:
        """Raise InputError for the first species and cell that a mask marks, if it marks any."""
        if wrong.any():
            index, *cell = np.argwhere(wrong)[0]
            rho = rho[: len(self.keys)]
            hint = "" if rho[:, *cell].all() else hint_at_zero
            place = self.spec.describe_densities(rho[:, *cell])
            raise self.spec.error(self.keys[index], f"{fault} at {place}{hint}")
