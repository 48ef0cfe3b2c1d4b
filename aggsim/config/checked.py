"""`Spec`, an experiment whose keys have been checked and completed."""

import contextlib
import copy
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from aggsim.config import schema, sections
from aggsim.config.document import OUTPUT_SCHEDULE_KEYS, Document
from aggsim.config.fields import FieldDefinitions
from aggsim.config.measures import read_measures
from aggsim.config.rules.across_keys import check_rules
from aggsim.config.rules.particles import check_particles, clear_keys_for_particles
from aggsim.config.schedule import output_times
from aggsim.config.species import SpeciesSpec, read_species, stored_form
from aggsim.config.validation import validate
from aggsim.config.values import parse_formula
from aggsim.config.warning_log import WarningLog
from aggsim.engine.normal_form import Diffusion, Reaction, Term
from aggsim.engine.open_form import Boundary
from aggsim.engine.timestepping import positivity_bound
from aggsim.equation.cache import NO_CACHE, BuildCache
from aggsim.equation.interface import SchemeChoice
from aggsim.equation.terms import TERMS
from aggsim.equation.terms.base import TermKey
from aggsim.errors import AggsimWarning, InputError, capturing_warnings, warn
from aggsim.formula import Formula, FormulaError
from aggsim.formula.convolutions import NonlocalTerm
from aggsim.mesh import Mesh
from aggsim.names import BOUNDARY, FIELDS, POTENTIAL, Key
from aggsim.species import Mixture, Species


class Spec:
    """A checked experiment, from which a run is built.

    `keys` holds every value, with defaults filled in and numbers evaluated. The keys of the scheme
    depend on W, and stay open until `with_defaults` returns a copy that has them. A spec does not
    change once it is made; only its log of warnings grows.
    """

    def __init__(self, document: Document, notes: list[AggsimWarning] | None = None) -> None:
        """Check a document. Warnings go into `notes` if given, as a worker cannot show them."""
        self.document = document
        self.keys = keys = validate(document)
        self._log = WarningLog(keys.ignore, notes)
        self.warned = self._log.names
        self.final_time = keys.final_time
        self.dimension = len(keys.grid.domain)
        self.space = [*"xyz"[: self.dimension], "r"]
        _complete_cell_counts(keys, document)
        clear_keys_for_particles(keys)
        self.scheme = _scheme_choice_of(keys)
        self.species = read_species(keys, document)
        check_rules(keys, self.species, document)
        self.mesh = Mesh.from_keys(keys.grid.model_dump())
        self.fields = FieldDefinitions(keys, self.space, document)
        self.terms = self.terms_on(self.mesh)
        for term in self.terms:
            term.check_keys()
        check_particles(self)
        self._check_initial_formulas()
        self.measures = read_measures(keys, self.space, self.fields, document)
        keys.title = document.stem if keys.title is None else keys.title
        keys.output.file = keys.output.file or f"{document.stem}.h5"
        self.output_path = Path(os.path.expanduser(keys.output.file))
        try:
            self.times = output_times(keys.output, keys.final_time)
        except ValueError as error:
            raise self.error(
                ("output", *keys.output.given(*OUTPUT_SCHEDULE_KEYS)), str(error)
            ) from None
        self._complete_convergence_settings()
        self._check_cfl(keys)
        self._log.add(*document.notes)
        document.notes.clear()

    def as_typed(self, key: Key) -> Key:
        """Return a key without the levels that the user left out by writing a short form."""
        return self.document.as_typed(key)

    def error(self, key: Key, cause: str) -> InputError:
        """Return the error to raise for a faulty key, which says where that key was given."""
        return self.document.error(key, cause)

    def warn(self, name: str, key: Key, cause: str) -> None:
        """Warn about a key, unless the experiment ignores warnings of this name."""
        with self.capturing_warnings():
            warn(name, self.document.describe(key, cause))

    def capturing_warnings(self) -> contextlib.AbstractContextManager[None]:
        """Return a context in which all warnings count as this experiment's, and obey `ignore`."""
        return capturing_warnings(self._log.add)

    def holding_warnings(self) -> contextlib.AbstractContextManager[list[AggsimWarning]]:
        """Hold warnings back in the list that is yielded, for `release_warnings` or to drop."""
        return self._log.collecting()

    def release_warnings(self, notes: list[AggsimWarning]) -> None:
        """Deliver the warnings that `holding_warnings` has held back."""
        self._log.add(*notes)

    def changed(self, changes: Mapping[str, Any]) -> "Spec":
        """Return a new checked experiment in which some dotted keys have other values."""
        return Spec(self.document.changed(changes), self._log.collected)

    def formula(self, key: Key, text: str, variables: Sequence[str] = (), **more: float) -> Formula:
        """Parse the formula of a key, in the variables of space unless others are given.

        `more` holds named numbers beside the parameters. The formulas of fields are substituted
        for their names. An error names the key.
        """
        try:
            formula = parse_formula(text, self.keys.parameters | more, variables or self.space)
            return formula.substituted(self.fields.formulas)
        except FormulaError as error:
            if re.search(r"\.(csv|npy|h5)$", text, re.IGNORECASE):
                form = "{table: NAME}" if POTENTIAL in key else "[{file: NAME}] under initial"
                raise self.error(key, f"a formula is needed; a file is given as {form}") from None
            raise self.error(key, str(error)) from None

    def terms_on(self, mesh: Mesh, cache: BuildCache = NO_CACHE) -> list[TermKey]:
        """Return the keys that add a term to this experiment, ready to be built on a grid."""
        given = [pair for one in self.species for pair in one.given.items()]
        acting = {kind for kind, value in given if kind.acts(value)}
        return [kind(self, mesh, cache) for kind in TERMS if kind in acting]

    @cached_property
    def acting_parts(self) -> dict[str, NonlocalTerm]:
        """The nonlocal parts of the fields that some term uses, by the names that formulas have."""
        users = [term for term in self.terms if term.name != FIELDS and self.fields.parts]
        return self.fields.parts_in(f for term in users for row in term.formulas for f in row)

    def mixture(self, masses: Sequence[float] = (), mesh: Mesh | None = None) -> Mixture:
        """Return the species with their bounds, and with what can change their masses.

        Their scales follow from their initial `masses` on a `mesh`, and are 1 without those.
        """
        rates = [key.formulas[0] for key in self.terms if issubclass(key.role, Reaction)]
        volume = (mesh or self.mesh).total_volume if masses else 1.0
        masses = masses or [1.0] * len(self.species)
        return Mixture(
            Species(
                one.name,
                is_density=not one.is_signed,
                reacts=any(own[index].program != (np.float64(0),) for own in rates),
                exchanges=one.has(Boundary),
                initial_mass=masses[index],
                scale=(masses[index] or max(masses)) / volume or 1.0,
            )
            for index, one in enumerate(self.species)
        )

    @property
    def keeps_mass(self) -> bool:
        """Whether every species conserves its mass."""
        return all(one.keeps_mass for one in self.species)

    def key_of(self, *roles: type[Term]) -> Key:
        """Return where the first term in one of these roles stands, or () if there is none."""
        return next(filter(None, (one.key_of(*roles) for one in self.species)), ())

    def has(self, *roles: type[Term]) -> bool:
        """Whether any species has a term in one of these roles."""
        return bool(self.key_of(*roles))

    @property
    def is_gradient_flow(self) -> bool:
        """Whether the recorded energy can only fall, as far as the text shows."""
        is_noisy = self.keys.agents is not None and self.has(Diffusion)
        has_none = is_noisy or any(one.is_signed for one in self.species)
        return not has_none and all(term.is_gradient_flow() for term in self.terms)

    def describe_densities(self, densities: Iterable[float]) -> str:
        """Return a density for each species, as text for a message."""
        pairs = zip(self.species, densities, strict=True)
        return ", ".join(f"{one.name} = {density:.4g}" for one, density in pairs)

    def with_defaults(self, defaults: Mapping[str, Any], **replaced: Any) -> "Spec":
        """Return a copy in which the open keys of the scheme take the values in `defaults`.

        `kernel: auto` counts as open, and the `replaced` keys take their values in any case. The
        copy shares this spec's log of warnings.
        """
        chosen = {name: value for name, value in self.scheme._asdict().items() if value is not None}
        if self.scheme.kernel == "auto" and "kernel" in defaults:
            del chosen["kernel"]
        keys = self.keys.model_copy(update={**defaults, **chosen, **replaced})
        clear_keys_for_particles(keys)
        self._check_cfl(keys)
        if keys.integrator:  # which particles do not have
            bound = positivity_bound(keys.integrator, self.dimension)
            # The default is 80% of the bound, rounded so that it is stored as a short decimal.
            keys.cfl = keys.cfl or float(f"{0.8 * bound:.15g}")
        schemes = keys.convergence.schemes or [
            name
            for name, meaning in schema.SCHEMES.items()
            if all(getattr(keys, key) == value for key, value in meaning.items())
        ]
        keys.convergence = keys.convergence.model_copy(update={"schemes": schemes or None})
        other = copy.copy(self)
        other.keys, other.scheme = keys, _scheme_choice_of(keys)
        return other

    def term_key(self, species: SpeciesSpec, index: int) -> Key:
        """Return where one term of a species' initial density stands, as the user typed it."""
        kind = species.initial_terms[index].kind
        return self.document.as_typed((*species.key("initial"), index, kind))

    def as_dict(self, cells: Sequence[int] | None = None) -> dict[str, Any]:
        """Return the experiment as a mapping that means the same from any folder.

        `cells`, if given, replace those of its grid.
        """
        own = set(sections.SpeciesSection.model_fields)
        tree = self.keys.model_dump(exclude_none=True, exclude={*own, "species"})
        tree |= stored_form(self.keys)
        tree["species"] = self.keys.species and {
            # What is switched off in a species must not fall back on the key at the top.
            name: dict.fromkeys(sorted(keys.model_fields_set), "off") | stored_form(keys)
            for name, keys in self.keys.species.items()
        }
        leading = ["title", "parameters", "species", POTENTIAL, "initial", "mass", "noise"]
        tree = {name: tree.get(name) for name in [*leading, *schema.Experiment.model_fields]}
        grid = tree["grid"]
        grid["cells"] = list(cells or grid["cells"])
        for name in ("cells", BOUNDARY):
            if len(set(grid[name])) == 1:
                grid[name] = grid[name][0]
        grid["domain"] = grid["domain"][0] if self.dimension == 1 else grid["domain"]
        return tree

    def as_yaml(self, cells: Sequence[int] | None = None) -> str:
        """Return the experiment as the YAML text that a result stores; see `as_dict`."""
        return yaml.dump(
            self.as_dict(cells),
            Dumper=getattr(yaml, "CSafeDumper", yaml.SafeDumper),
            sort_keys=False,
            allow_unicode=True,
            default_flow_style=None,
            width=10**9,  # no line is folded
        )

    def _check_initial_formulas(self) -> None:
        """Refuse a formula of the initial density that does not parse."""
        for one in self.species:
            for index, term in enumerate(one.initial_terms):
                if term.formula is not None:
                    self.formula(self.term_key(one, index), term.formula)

    def _check_cfl(self, keys: schema.Experiment) -> None:
        """Refuse a CFL number above the bound under which the integrator keeps ρ ≥ 0."""
        cfl, integrator = keys.cfl, keys.integrator
        if cfl is None or integrator is None:
            return
        bound = positivity_bound(integrator, self.dimension)
        if cfl > bound * (1 + 1e-15):  # the bound itself may be typed with round-off
            raise self.error(
                ("cfl",),
                f"{cfl:.16g} is above {bound:.6g}, the positivity bound of {integrator} in "
                f"{self.dimension}D",
            )

    def _complete_convergence_settings(self) -> None:
        """Complete and check the settings of a convergence study."""
        study, finest = self.keys.convergence, self.keys.grid.cells[0]
        if study.cells is None:
            # Up to four grids, each twice as fine as the last, of 8 cells or more if possible.
            levels = [round(finest / 2**k) for k in (3, 2, 1, 0)]
            study.cells = [n for n in levels if n >= min(8, max(2, finest // 2))]
        if "metric" not in study.model_fields_set and any(one.is_signed for one in self.species):
            study.metric = "l1"
        study.cells = sorted(set(study.cells))
        study.schemes = study.schemes and list(dict.fromkeys(study.schemes))
        if isinstance(study.reference, schema.Reference) and study.reference.density is not None:
            self.formula(("convergence", "reference", "density"), study.reference.density, t=1.0)


def _scheme_choice_of(keys: schema.Experiment) -> SchemeChoice:
    """Return the values of the keys that choose the numerical method."""
    return SchemeChoice(*(getattr(keys, name) for name in SchemeChoice._fields))


def _complete_cell_counts(keys: schema.Experiment, document: Document) -> None:
    """Choose nearly square cells if they are left out, as they may be beside a tolerance."""
    if keys.grid.cells:
        return
    if keys.tolerance is None:
        raise document.error(("grid", "cells"), "this key is required, unless a tolerance is given")
    lengths = [high - low for low, high in keys.grid.domain]
    # Only the proportions count; the longest side gets 48 cells.
    keys.grid.cells = [max(2, round(48 * length / max(lengths))) for length in lengths]
