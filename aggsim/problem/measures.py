"""The values of the user's measures for a state, and of the fields."""

import functools
from collections.abc import Callable
from typing import Any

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
from aggsim.problem.cut_cells import CutCellRule, is_piecewise
from aggsim.species import Mixture, Species

# A density that is as good as 0, and whose square does not underflow.
_TINY_DENSITY = 1e-150


class Measures:
    """The numbers that an experiment defines under `measures`, as functions of the state."""

    def __init__(self, spec: Spec, mesh: Mesh, thorough: bool = False) -> None:
        """Prepare the measures for a grid; `thorough` ones are for an estimate of their error."""
        # Only a cubic locates a level set to fourth order. The paper's scheme keeps its bits.
        self._max_degree = 2 if spec.scheme.paper_quadrature else 3
        self._measures, self._mesh, self._centers = spec.measures, mesh, mesh.points
        self._names = [one.name for one in spec.species]
        self._fields = functools.cache(functools.partial(field_values, spec, mesh))  # by the order
        self._has_fields, self._uniform = bool(spec.fields.formulas), spec.fields.uniform
        used = set[str]().union(
            *(one.formula.variables for one in spec.measures.values()),
            *(f.variables for one in spec.measures.values() for _, f in one.reductions.values()),
        )
        self._uses_fields = not used.isdisjoint(spec.fields.formulas)
        # The fields that vary in space and are used follow the species, as further rows.
        self._varying = [name for name in spec.fields.formulas if name in used - {*self._uniform}]
        fields = [Species(name, is_density=False) for name in self._varying]
        self._rows = Mixture([*spec.mixture(), *fields])
        self._cut_cell_rules = {
            integrand: CutCellRule(integrand, mesh, self._rows, len(self._names), thorough)
            for measure in spec.measures.values()
            for kind, integrand in measure.reductions.values()
            if kind == INTEGRAL and is_piecewise(integrand, mesh)
        }

    def added_to(self, state: State) -> State:
        """Return the state with the values of the measures added to its diagnostics.

        It can then give the fields too, which are computed only when they are asked for.
        """
        if self._has_fields:
            state = state._replace(fields=functools.partial(self._fields_of, state))
        if not self._measures:
            return state
        return state._replace(diagnostics=state.diagnostics | self._values(state))

    def _fields_of(self, state: State) -> dict[str, Array]:
        """Return the cell means of the fields by name, to the order of the state's scheme."""
        return self._fields(4 if state.quadrature else 2)(state.densities(), state.t)

    def with_interpolated_maxima(
        self, rho: Array, t: float, order: int, particles: Particles | None = None
    ) -> list[float]:
        """Return the measures of some cell means, with each maximum sought between the centres.

        How far it lies from a centre changes from grid to grid by chance, which an estimate of its
        error must leave out.
        """
        if not self._measures:
            return []
        maximum = functools.partial(_interpolated_maximum, mesh=self._mesh, order=order)
        return list(self._values(self._as_state(rho, t, order, particles), maximum).values())

    @np.errstate(all="ignore")
    def reconstruction_errors(
        self, rho: Array, t: float, order: int, particles: Particles | None = None
    ) -> list[float]:
        """Return each measure's error from the reconstruction in cells that a jump or kink cuts.

        That error depends on where the cell is cut, so other grids show it only by chance.
        """
        errors = np.zeros(len(self._measures))
        if self._cut_cell_rules:
            state = self._as_state(rho, t, order, particles)
            for row in np.eye(len(self._rows)):
                up, down = (list(self._values(state, shift=s).values()) for s in (row, -row))
                errors += np.nan_to_num(np.abs(np.subtract(up, down)) / 2, posinf=0)
        return list(map(float, errors))

    def _as_state(self, rho: Array, t: float, order: int, particles: Particles | None) -> State:
        """Return some cell means as the state of a scheme of this order."""
        mesh, box = self._mesh, tuple(map(slice, self._mesh.shape))
        samples = Quadrature.of(mesh, rho, order) if order == 4 else None
        return State(t, 0.0, True, {}, mesh, box, rho, samples, particles)

    @np.errstate(all="ignore")
    def _values(
        self, state: State, maximum: Callable[[Array], Values] = np.max, shift: Array | None = None
    ) -> dict[str, float]:
        """Return each measure by name. `shift` is that of `CutCellRule.samples`."""
        degree = self._max_degree if state.quadrature else 2
        rho, weights, unit = state.samples()
        weights = np.ones(self._mesh.shape) if weights is None else weights
        numbers: dict[str, Values] = {"t": np.float64(state.t)}
        means = state.densities() if self._cut_cell_rules else rho
        if self._uses_fields:
            fields = self._fields_of(state)
            numbers |= {name: fields[name].flat[0] for name in self._uniform}
            if len(rows := np.array([fields[name] for name in self._varying])):
                points = Quadrature.of(self._mesh, rows, 4 if state.quadrature else 2).values
                rho = np.concatenate([rho, points])
                means = np.concatenate([means, rows])

        def weighted_sum(integrand: Formula, point: list[Array], rows: Array, w: Any) -> Any:
            return (self._evaluate(integrand, point, rows, numbers) * w).sum()

        for name, (formula, reductions) in self._measures.items():
            for variable, (kind, f) in reductions.items():
                if kind != INTEGRAL:
                    value = maximum(self._evaluate(f, self._centers, rho, numbers))
                elif (particles := state.particles) and is_linear(f, [*self._names, TOTAL]):
                    # Such an integral is a sum over the particles, which needs no cells.
                    is_of_species = particles.species == np.arange(len(self._names))[:, None]
                    masses = particles.masses * is_of_species
                    value = weighted_sum(f, list(particles.positions), masses, 1)
                elif rule := self._cut_cell_rules.get(f):
                    nodes, fractions, volumes = rule.samples(means, numbers, degree, shift)
                    own = fractions * (volumes / unit)
                    value = unit * sum(weighted_sum(f, *node, own) for node in nodes)
                else:
                    value = unit * weighted_sum(f, self._centers, rho, weights)
                numbers[variable] = value
            numbers[name] = np.float64(formula.value_at(numbers))
        return {name: float(numbers[name]) for name in self._measures}

    def _evaluate(
        self, integrand: Formula, point: list[Array], rho: Array, numbers: dict[str, Values]
    ) -> Array:
        """Return the values of a formula at some points, given the densities there."""

        def at(rows: Array) -> Array:
            named = dict(zip([*self._names, *self._varying], rows, strict=True))
            densities = rows[: len(self._names)]
            named[TOTAL] = densities[0] if len(densities) == 1 else densities.sum(axis=0)
            variables = numbers | integrand.named(point, named)
            return np.broadcast_to(integrand.value_at(variables), densities.shape[1:])

        values = at(rho)
        if np.isnan(values).any():
            # Where there is no mass, the likes of ρ log ρ take their limit if that is 0.
            is_empty = np.where(self._rows.is_density, rho.T < _TINY_DENSITY, rho.T == 0).T
            vanishes = np.abs(at(np.where(is_empty, _TINY_DENSITY, rho))) < _TINY_DENSITY**0.25
            return np.where(np.isnan(values) & vanishes, 0.0, values)
        return values


def _interpolated_maximum(values: Array, mesh: Mesh, order: int) -> Values:
    """Return the maximum of the parabolas through the largest value and its neighbours.

    Below order 4 the values need not be smooth, so it is put as high as it could lie.
    """
    place = np.unravel_index(values.argmax(), values.shape)
    peak = highest = values[place]
    for axis, wraps in enumerate(mesh.periodic):
        line, i = np.moveaxis(values, axis, -1)[place[:axis] + place[axis + 1 :]], place[axis]
        if wraps or 0 < i < len(line) - 1:
            below, above = line[i - 1], line[(i + 1) % len(line)]
            curvature = 2 * highest - below - above
            if curvature > 0:
                peak += (above - below) ** 2 / (8 * curvature) if order == 4 else curvature / 8
    return np.float64(peak)
