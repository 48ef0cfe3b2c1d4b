"""The values of the user's measures for a state, and of the fields."""

import functools
from collections.abc import Callable

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.engine.schemes.quadrature import Quadrature
from aggsim.engine.state import State
from aggsim.equation.terms.fields import field_values
from aggsim.formula import Formula
from aggsim.formula.operations import Values
from aggsim.formula.parts import is_linear
from aggsim.formula.reductions import INTEGRAL
from aggsim.mesh import Mesh
from aggsim.names import TOTAL
from aggsim.particles import Particles
from aggsim.problem.broken_integrals import BrokenIntegral, has_breaks

_TRACE = 1e-150  # a density that is as good as none, and whose square is still a number


class Measures:
    """The numbers that an experiment defines under `measures`, as functions of the state."""

    def __init__(self, spec: Spec, mesh: Mesh, thorough: bool = False) -> None:
        """Prepare the measures for a grid; `thorough` ones are for an estimate of their error."""
        self._is_paper = spec.keys.scheme == "paper"
        self._measures, self._mesh, self._centers = spec.measures, mesh, mesh.points
        self._names = [one.name for one in spec.species]
        self._fields = functools.cache(functools.partial(field_values, spec, mesh))  # by the order
        self._has_fields, self._uniform = bool(spec.fields.formulas), spec.fields.uniform
        used = set[str]().union(
            *(one.formula.variables for one in spec.measures.values()),
            *(f.variables for one in spec.measures.values() for _, f in one.reductions.values()),
        )
        self._takes_fields = not used.isdisjoint(spec.fields.formulas)
        # The fields that vary in space and are used follow the species, as further rows.
        self._varying = [name for name in spec.fields.formulas if name in used - {*self._uniform}]
        signed = [*(one.is_signed for one in spec.species), *[True] * len(self._varying)]
        self._signed = np.array(signed)
        self._broken = {
            field: BrokenIntegral(field, mesh, self._names, self._varying, signed, thorough)
            for measure in spec.measures.values()
            for kind, field in measure.reductions.values()
            if kind == INTEGRAL and has_breaks(field, mesh)
        }

    def added_to(self, state: State) -> State:
        """Return the state with the values of the measures added to its diagnostics.

        It can then give the fields too, which are worked out only when they are asked for.
        """
        if self._has_fields:
            state = state._replace(fields=functools.partial(self._fields_of, state))
        if not self._measures:
            return state
        with np.errstate(all="ignore"):
            return state._replace(diagnostics=state.diagnostics | self._values(state))

    def _fields_of(self, state: State) -> dict[str, Array]:
        """Return the cell means of the fields by name, to the order of the state's scheme."""
        return self._fields(4 if state.quadrature else 2)(state.densities(), state.t)

    def between_centres(
        self, rho: Array, t: float, order: int, particles: Particles | None = None
    ) -> list[float]:
        """Return the measures of some cell means, with each maximum sought between the centres.

        How far it lies from a centre changes from grid to grid by chance, which an estimate of its
        error must leave out.
        """
        if not self._measures:
            return []
        state = self._state(rho, t, order, particles)
        with np.errstate(all="ignore"):
            return list(
                self._values(state, lambda values: _top(values, self._mesh, order)).values()
            )

    def doubts_within_cells(
        self, rho: Array, t: float, order: int, particles: Particles | None = None
    ) -> list[float]:
        """Return how far each measure may be off since cell means do not say what a cut cell holds.

        That error depends on where in its cell a break lies, so other grids show it only by chance.
        """
        doubts = np.zeros(len(self._measures))
        if self._broken:
            state = self._state(rho, t, order, particles)
            with np.errstate(all="ignore"):
                for row in np.eye(len(self._signed)):
                    up, down = (list(self._values(state, shift=s).values()) for s in (row, -row))
                    change = np.abs(np.subtract(up, down)) / 2
                    doubts += np.where(np.isfinite(change), change, 0)
        return list(map(float, doubts))

    def _state(self, rho: Array, t: float, order: int, particles: Particles | None) -> State:
        """Return some cell means as the state of a scheme of this order."""
        mesh = self._mesh
        samples = Quadrature.of(mesh, rho, order) if order == 4 else None
        state = State(t, 0.0, True, {}, mesh, tuple(map(slice, mesh.shape)), rho, samples)
        return state._replace(particles=particles)

    def _values(
        self, state: State, top: Callable[[Array], Values] = np.max, shift: Array | None = None
    ) -> dict[str, float]:
        """Return each measure by name. `top` finds the maximum of a field's samples.

        `shift` is that of `BrokenIntegral.samples`.
        """
        # Only a cubic places a level to fourth order. The paper's scheme keeps its bits.
        degree = 3 if state.quadrature and not self._is_paper else 2
        rho, weights, unit = state.samples()
        weights = np.ones(self._mesh.shape) if weights is None else weights
        numbers: dict[str, Values] = {"t": np.float64(state.t)}
        found, means = {}, state.densities() if self._broken else rho
        if self._takes_fields:
            fields = self._fields_of(state)
            numbers |= {name: fields[name].flat[0] for name in self._uniform}
            if len(rows := np.array([fields[name] for name in self._varying])):
                points = Quadrature.of(self._mesh, rows, 4 if state.quadrature else 2).values
                rho = np.concatenate([rho, points])
                means = np.concatenate([means, rows])
        for name, (formula, reductions) in self._measures.items():
            for variable, (kind, field) in reductions.items():
                if state.particles and kind == INTEGRAL and is_linear(field, [*self._names, TOTAL]):
                    numbers[variable] = self._over_particles(field, state.particles, numbers)
                    continue
                if broken := self._broken.get(field) if kind == INTEGRAL else None:
                    parts = broken.samples(means, numbers, degree, shift)
                else:
                    parts = [(self._centers, rho, weights)]
                values = [(self._field(field, at, own, numbers), w) for at, own, w in parts]
                if kind == INTEGRAL:
                    numbers[variable] = unit * sum((f * w).sum() for f, w in values)
                else:
                    numbers[variable] = top(values[0][0])
            found[name] = float(formula.value_at(numbers))
            numbers[name] = np.float64(found[name])
        return found

    def _over_particles(
        self, field: Formula, particles: Particles, numbers: dict[str, Values]
    ) -> Values:
        """Return the integral of a formula that is linear in the densities, free of the cells."""
        masses = particles.masses * (particles.species == np.arange(len(self._names))[:, None])
        return np.float64(self._field(field, list(particles.positions), masses, numbers).sum())

    def _field(
        self, field: Formula, point: list[Array], rho: Array, numbers: dict[str, Values]
    ) -> Array:
        """Return the values of a formula at some points, given the densities there."""

        def at(rows: Array) -> Array:
            named = dict(zip([*self._names, *self._varying], rows, strict=True))
            densities = rows[: len(self._names)]
            named[TOTAL] = densities[0] if len(densities) == 1 else densities.sum(axis=0)
            variables = numbers | field.named(point, named)
            return np.broadcast_to(field.value_at(variables), densities.shape[1:])

        values = at(rho)
        if np.isnan(values).any():
            # Where there is no mass, the likes of ρ log ρ take their limit if that is 0.
            is_empty = np.where(
                self._signed.reshape(-1, *[1] * (rho.ndim - 1)), rho == 0, rho < _TRACE
            )
            vanishes = np.abs(at(np.where(is_empty, _TRACE, rho))) < _TRACE**0.25
            return np.where(np.isnan(values) & vanishes, 0.0, values)
        return values


def _top(values: Array, mesh: Mesh, order: int) -> Values:
    """Return the top of the parabolas through the largest value and its neighbours.

    Below order 4 the values need not be smooth, so the top is put as high as it could lie.
    """
    place = np.unravel_index(values.argmax(), values.shape)
    top = highest = values[place]
    for axis, wraps in enumerate(mesh.periodic):
        line, i = np.moveaxis(values, axis, -1)[place[:axis] + place[axis + 1 :]], place[axis]
        if wraps or 0 < i < len(line) - 1:
            below, above = line[i - 1], line[(i + 1) % len(line)]
            bend = 2 * highest - below - above
            if bend > 0:
                top += (above - below) ** 2 / (8 * bend) if order == 4 else bend / 8
    return np.float64(top)
