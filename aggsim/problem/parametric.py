"""A problem as a function of some parameters, as a fit or a continuation needs it."""

from collections.abc import Iterable, Sequence
from typing import Any

from aggsim.config.checked import Spec
from aggsim.config.document import Document, dotted
from aggsim.config.numbers import find_number, with_own_copy
from aggsim.equation.cache import BuildCache
from aggsim.errors import AggsimWarning
from aggsim.mesh import Mesh
from aggsim.names import Key
from aggsim.problem.assembly import Problem, build_problem


class ParametricProblem:
    """An experiment as a function of some of its numbers, the parameters of a fit or a diagram.

    The scheme is chosen once, so that the problem changes smoothly with the parameters. Each new
    set of values goes through the checks of the keys, which is how a negative D is refused. Only
    the terms, kernels and initial data that depend on a changed value are then built again.
    """

    def __init__(
        self, spec: Spec, names: Sequence[str], typical: Iterable[float] | None = None
    ) -> None:
        """Make variables of the numbers that `names` give as `--set` would; `spec` is not changed.

        The scheme is chosen at the `typical` values, by default the experiment's own. Give others
        if one of those is 0, and so hides a term. Raises InputError for a name of no number.
        """
        numbers = [find_number(spec, name) for name in names]
        self.keys = [number.key for number in numbers]
        self._document = spec.document
        for index, key in enumerate(self.keys):
            if key in self.keys[:index]:
                raise spec.error(key, "this number is named twice")
            self._document = with_own_copy(self._document, key)
        self._scheme: dict[str, Any] = {}
        self._cache = BuildCache()
        # The experiment's own values.
        self.start = [
            self._unnormalised_mass(number.key) if number.value is None else number.value
            for number in numbers
        ]
        # The warnings of the problem at the typical values, for the caller to pass on or to drop.
        self.notes: list[AggsimWarning] = []
        first = self.spec(self.start if typical is None else typical, self.notes)
        self._scheme = self.problem_of(first).spec.scheme._asdict()

    def document(self, values: Iterable[float]) -> Document:
        """Return the config as the user wrote it, but with these values."""
        pairs = zip(self.keys, values, strict=True)
        return self._document.changed({dotted(key): repr(float(value)) for key, value in pairs})

    def spec(self, values: Iterable[float], notes: list[AggsimWarning] | None = None) -> Spec:
        """Return the checked experiment for these values, with the scheme that has been chosen.

        Its warnings go into `notes`, or nowhere. Raises InputError for a value that a key refuses.
        """
        spec = Spec(self.document(values), [] if notes is None else notes)
        return spec.with_defaults(self._scheme) if self._scheme else spec

    def with_parameters(
        self, values: Iterable[float], cells: Sequence[int] | None = None
    ) -> Problem:
        """Return the problem for these values, whose `spec` and `model.mesh` go with them.

        `cells` replace those of the experiment's mesh, whose domain may itself be a parameter.
        Raises InputError for a value that a key refuses.
        """
        spec = self.spec(values)
        return self.problem_of(spec, spec.mesh.with_cells(cells or spec.mesh.cells))

    def problem_of(self, spec: Spec, mesh: Mesh | None = None) -> Problem:
        """Return the problem of an experiment that `spec` has returned, on its mesh or another."""
        problem = build_problem(spec, mesh or spec.mesh, self._cache)
        return problem._replace(initial=problem.initial.copy())

    def _unnormalised_mass(self, key: Key) -> float:
        """Return the mass of the initial data as written, for a key that says `mass: given`."""
        spec = Spec(self._document.changed({}), [])
        masses = build_problem(spec, spec.mesh).model.species.initial_masses
        found = {
            mass for one, mass in zip(spec.species, masses, strict=True) if one.key("mass") == key
        }
        if len(found) != 1:
            cause = "the species have no one mass; name that of one, as species.NAME.mass"
            raise spec.error(key, cause)
        return found.pop()
