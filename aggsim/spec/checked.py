"""A checked experiment, and the rules that join one key to another."""

import contextlib
import difflib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pydantic
import yaml

from aggsim.engine.integrators import positivity_bound
from aggsim.errors import AggsimWarning, InputError, listening, pass_on, warn
from aggsim.grid import Grid
from aggsim.spec import schema, sections
from aggsim.spec.document import SCHEDULES, Document, Key
from aggsim.spec.formula import Formula, FormulaError, parse
from aggsim.spec.measures import read_measures
from aggsim.spec.parameters import resolve_parameters
from aggsim.spec.rules import check_rules
from aggsim.spec.schedule import output_times
from aggsim.spec.species import Species, is_gradient_flow, read_species, stored_form
from aggsim.spec.stored import TOTAL, upgrade
from aggsim.spec.values import suggest

_SECTIONS: dict[str, type[sections.Section]] = {
    "grid": schema.Grid,
    "output": schema.Output,
    "diffusion": sections.Diffusion,
}
_ALL_KEYS = {name: name for name in schema.Experiment.model_fields} | {
    name: f"{parent}.{name}" for parent, keys in _SECTIONS.items() for name in keys.model_fields
}


class Spec:
    """`keys` holds every value, with defaults filled in and numbers worked out.

    The keys of the scheme depend on W, and stay open until the problem is built.
    """

    def __init__(self, document: Document, notes: list[AggsimWarning] | None = None) -> None:
        """Warnings go into `notes`, if given: a worker has nobody to show them to."""
        self.document = document
        self._notes = notes
        self.warned: dict[str, None] = {}  # the names of the warnings so far, in order
        self.keys = keys = _validate(document)
        self.dimension = len(keys.grid.domain)
        self.space = [*"xyz"[: self.dimension], "r"]
        _fill_cells(keys, document)
        self.species = read_species(keys, document)
        check_rules(keys, self.species, document)
        self.grid = Grid.from_keys(keys.grid.model_dump())
        self._check_formulas()
        self.measures = read_measures(keys, self.space, document)
        keys.title = document.stem if keys.title is None else keys.title
        keys.output.file = keys.output.file or f"{document.stem}.h5"
        self.output_path = Path(os.path.expanduser(keys.output.file))
        try:
            self.times = output_times(keys.output, keys.final_time)
        except ValueError as error:
            raise self.error(("output", *keys.output.given(*SCHEDULES)), str(error)) from None
        self._fill_convergence()
        self._check_cfl()
        while document.notes:
            self._hear(document.notes.pop(0))

    def error(self, key: Key, cause: str) -> InputError:
        return self.document.error(key, cause)

    def warn(self, name: str, key: Key, cause: str) -> None:
        with self.listening():
            warn(name, self.document.describe(key, cause))

    def listening(self) -> contextlib.AbstractContextManager[None]:
        """Warnings given meanwhile count as this experiment's own."""
        return listening(self._hear)

    def _hear(self, note: AggsimWarning) -> None:
        if note.name not in self.keys.ignore:
            self.warned[note.name] = None
            (pass_on if self._notes is None else self._notes.append)(note)

    @contextlib.contextmanager
    def holding_warnings(self) -> Iterator[list[AggsimWarning]]:
        """Yields the list in which they gather, for `release_warnings` or to be dropped."""
        before, self._notes = self._notes, []
        try:
            yield self._notes
        finally:
            self._notes = before

    def release_warnings(self, notes: list[AggsimWarning]) -> None:
        for note in notes:
            self._hear(note)

    def changed(self, changes: Mapping[str, Any]) -> "Spec":
        return Spec(self.document.changed(changes), self._notes)

    def formula(self, key: Key, text: str, variables: Sequence[str] = (), **more: float) -> Formula:
        """In the variables of space, unless others are given."""
        try:
            return parse(text, self.keys.parameters | more, variables or self.space)
        except FormulaError as error:
            if re.search(r"\.(csv|npy|h5)$", text, re.IGNORECASE):
                form = "{table: NAME}" if "potential" in key else "[{file: NAME}] under initial"
                raise self.error(key, f"a formula is needed; a file is given as {form}") from None
            raise self.error(key, str(error)) from None

    def law(self, species: Species, name: str, text: str) -> Formula:
        """A pressure, a mobility or a reaction."""
        densities = dict.fromkeys([*(one.name for one in self.species), TOTAL])
        return self.formula(species.key(name), text, [*densities, *self.space, "t"])

    def uses(self, *names: str) -> bool:
        """Whether any species has one of these keys."""
        return any(one.keys.given(*names) for one in self.species)

    @property
    def diffuses(self) -> bool:
        return any(one.diffuses for one in self.species)

    @property
    def has_other_terms(self) -> bool:
        """Whether the equation is more than the paper's."""
        others = self.uses("confinement", "mobility", "pressure", "reaction", "drift")
        return others or self.diffuses or bool(self.keys.given("species", "nonlinearity"))

    @property
    def is_gradient_flow(self) -> bool:
        is_plain = self.keys.nonlinearity is None and not self._is_tilted
        return is_plain and is_gradient_flow(self.species)

    @property
    def _is_tilted(self) -> bool:
        """Whether a confinement drives mass round a periodic axis."""
        grid = self.grid
        with np.errstate(all="ignore"):
            return any(
                not grid.ends_agree(axis, formula(*grid.faces(axis), t=np.float64(0)))
                for one in self.species
                if one.keys.confinement and any(grid.wraps)
                for formula in [self.law(one, "confinement", one.keys.confinement)]
                for axis in np.flatnonzero(grid.wraps).tolist()
            )

    def fill(self, defaults: Mapping[str, Any]) -> None:
        for name, value in defaults.items():
            if getattr(self.keys, name) is None:
                setattr(self.keys, name, value)

    def complete_scheme(self) -> None:
        """Work out what follows from the other keys of the scheme, once they are all chosen."""
        keys = self.keys
        self._check_cfl()
        bound = positivity_bound(str(keys.integrator), self.dimension)
        keys.cfl = keys.cfl or float(f"{0.8 * bound:.15g}")
        keys.convergence.schemes = keys.convergence.schemes or [
            name
            for name, meaning in schema.SCHEMES.items()
            if all(getattr(keys, key) == value for key, value in meaning.items())
        ]

    def term_key(self, species: Species, index: int) -> Key:
        return self.document.as_typed((*species.key("initial"), index, species.terms[index].kind))

    def as_dict(self, cells: Sequence[int] | None = None) -> dict[str, Any]:
        """An experiment that means the same from any folder; on other `cells`, if given."""
        own = set(sections.Species.model_fields)
        tree = self.keys.model_dump(exclude_none=True, exclude={*own, "species"})
        tree |= stored_form(self.keys)
        tree["species"] = self.keys.species and {
            # What is switched off in a species must not fall back on the key at the top.
            name: dict.fromkeys(sorted(keys.model_fields_set), "off") | stored_form(keys)
            for name, keys in self.keys.species.items()
        }
        names = ["title", "parameters", "species", *schema.Experiment.model_fields]
        tree = {name: tree.get(name) for name in names}
        grid = tree["grid"]
        for name, items in (
            ("cells", list(cells or grid["cells"])),
            ("boundary", grid["boundary"]),
        ):
            grid[name] = items[0] if len(set(items)) == 1 else items
        grid["domain"] = grid["domain"][0] if self.dimension == 1 else grid["domain"]
        return tree

    def as_yaml(self, cells: Sequence[int] | None = None) -> str:
        return yaml.dump(
            self.as_dict(cells),
            Dumper=getattr(yaml, "CSafeDumper", yaml.SafeDumper),
            sort_keys=False,
            allow_unicode=True,
            default_flow_style=None,
            width=10**9,
        )

    def _check_formulas(self) -> None:
        in_time, radial = [*self.space, "t"], ["r", "x"] if self.dimension == 1 else ["r"]
        for one in self.species:
            for _, key, potential in one.potentials():
                if potential.formula is not None:
                    self.formula(key, potential.formula)
                if potential.force is not None:
                    self.formula((*key, "force"), potential.force, radial)
            if one.keys.confinement is not None:
                self.formula(one.key("confinement"), one.keys.confinement, in_time)
            for text in one.keys.drift or ():
                self.formula(one.key("drift"), text, in_time)
            for name in one.keys.given("mobility", "pressure", "reaction"):
                self.law(one, name, getattr(one.keys, name))
            for index, term in enumerate(one.terms):
                if term.formula is not None:
                    self.formula(self.term_key(one, index), term.formula)
        if self.keys.nonlinearity is not None:
            self.formula(("nonlinearity",), self.keys.nonlinearity, ["u"])

    def _check_cfl(self) -> None:
        cfl, integrator = self.keys.cfl, self.keys.integrator
        if cfl is None or integrator is None:
            return
        bound = positivity_bound(integrator, self.dimension)
        if cfl > bound * (1 + 1e-15):
            raise self.error(
                ("cfl",),
                f"{cfl:.16g} is above {bound:.6g}, the positivity bound of {integrator} in "
                f"{self.dimension}D",
            )

    def _fill_convergence(self) -> None:
        study, finest = self.keys.convergence, self.keys.grid.cells[0]
        if study.cells is None:
            ladder = [round(finest / 2**k) for k in (3, 2, 1, 0)]
            study.cells = [n for n in ladder if n >= min(8, max(2, finest // 2))]
        study.cells = sorted(set(study.cells))
        study.schemes = study.schemes and list(dict.fromkeys(study.schemes))
        if isinstance(study.reference, schema.Reference) and study.reference.density is not None:
            self.formula(("convergence", "reference", "density"), study.reference.density, t=1.0)


def _fill_cells(keys: schema.Experiment, document: Document) -> None:
    """Beside a tolerance they may be left out, and are then square."""
    if keys.grid.cells:
        return
    if keys.tolerance is None:
        raise document.error(("grid", "cells"), "this key is required, unless a tolerance is given")
    lengths = [high - low for low, high in keys.grid.domain]
    keys.grid.cells = [max(2, round(48 * length / max(lengths))) for length in lengths]


def _validate(document: Document) -> schema.Experiment:
    try:
        return schema.Experiment.model_validate(
            upgrade(document.tree), context=resolve_parameters(document)
        )
    except pydantic.ValidationError as failure:
        problem = failure.errors()[0]
    key, error = problem["loc"], problem.get("ctx", {}).get("error")
    if problem["type"] == "missing":
        raise document.error((*document.as_typed(key[:-1]), key[-1]), "this key is required")
    key = document.as_typed(key)
    if isinstance(error, sections.UnknownKey):
        advice = suggest(error.name, error.known)
        elsewhere = difflib.get_close_matches(error.name[:100], _ALL_KEYS, 1, cutoff=0.85)
        if elsewhere and elsewhere[0] not in error.known:
            advice = f"did you mean {_ALL_KEYS[elsewhere[0]]}? Check the indentation"
        raise document.error((*key, error.name), f"unknown key; {advice}")
    if problem["type"] == "dict_type":
        example = "{a: {}, b: {}}" if key == ("species",) else "{M: integral(rho)}"
        raise document.error(key, f"a mapping by name is needed, such as {example}")
    raise document.error(key, str(error or problem["msg"]))
