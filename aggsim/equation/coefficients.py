"""Formulas in the densities, position and time, as functions that the engine can call."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from aggsim.arrays import Array, along, species_index
from aggsim.engine.open_form import Fields
from aggsim.equation.profiles import Profile, SampledProfile
from aggsim.formula import Formula
from aggsim.formula.operations import Values
from aggsim.formula.parts import (
    POSITION_VARIABLES,
    effective_variables,
    is_affine,
    nonsmooth_variables,
    separate_spatial_parts,
    trivial_separation,
)
from aggsim.mesh import Mesh
from aggsim.names import TOTAL

# A coefficient is probed in every cell at up to this many times, and else in a sample of the cells.
MAX_FULL_PROBES = 3
_Location = tuple[str | int, ...]  # the name of a profile's method, and its arguments beside t


class FormulaCoefficient:
    """A pointwise function of the densities, position and t, with one formula for each species.

    Densities are by [state…, species, cell…], where the first axes count a batch and may be
    missing. Rows for the `fields` may follow those of the species. The result has a row for each
    formula. With `averages`, the parts that depend on position are averaged over cells where they
    are rough; without, they are taken at points. Species that share a formula share the work.
    """

    def __init__(
        self,
        formulas: Sequence[Formula],
        names: Sequence[str],
        mesh: Mesh,
        final_time: float,
        averages: bool,
        fields: Fields | None = None,
    ) -> None:
        self._names, self._mesh, self._formulas = names, mesh, list(dict.fromkeys(formulas))
        self.variables = set[str]().union(*(formula.variables for formula in formulas))
        self.depends_on_time = "t" in self.variables
        # The fields, if any is used, and the names of the rows that it reads.
        self.fields = fields if fields and self.variables & {*fields.names} else None
        self._rows = [*names, *(self.fields.names if self.fields else ())]
        self._count = len(formulas)
        self.depends_on_densities = bool(self.variables & {TOTAL, *names})
        self.depends_on_state = self.depends_on_densities or bool(self.fields)
        self.is_affine = all(map(is_affine, self._formulas))
        breaking = set[str]().union(*map(nonsmooth_variables, self._formulas))
        self.breaks_in_density = bool(breaking & {TOTAL, *self._rows})  # by a jump or a kink
        self._breaks_in_space = bool(breaking & POSITION_VARIABLES)
        self.depends_on_position = bool(self.variables & POSITION_VARIABLES)
        self.parts: dict[str, Formula] = {}  # the subexpressions that depend on position, by name
        self._profiles: dict[str, Profile] = {}
        self._outer: list[tuple[Formula, list[int]]] = []
        self._is_linear = True
        for number, formula in enumerate(self._formulas):
            outer, parts, is_linear = (separate_spatial_parts if averages else trivial_separation)(
                formula
            )
            renamed = {name: f"{number}{name}" for name in parts}
            kind = Profile if averages else SampledProfile
            for name, part in parts.items():
                self.parts[renamed[name]] = part
                self._profiles[renamed[name]] = kind(part, mesh, final_time)
            owners = [index for index, own in enumerate(formulas) if own == formula]
            self._outer.append((outer.renamed(renamed), owners))
            self._is_linear &= is_linear
        # The index of each row of an array, by the number of its axes of cells.
        rows = range(max(len(self._rows), self._count))
        self._indices = [[species_index(row, axes) for row in rows] for axes in range(4)]
        self._profile_values: dict[_Location, tuple[float, dict[str, Array]]] = {}

    @functools.cached_property
    def is_rough(self) -> bool:
        """Whether it jumps in space, or changes within a cell."""
        return any(profile.is_rough for profile in self._profiles.values())

    @property
    def is_mirror_symmetric(self) -> bool:
        """Whether it commutes with a reflection of the densities at a wall."""
        return not self.depends_on_position and (not self.fields or self.fields.is_mirror_symmetric)

    def varies_along(self, axis: int) -> bool:
        """Whether a formula depends explicitly on the coordinate of an array axis."""
        coordinate = "xyz"[self._mesh.dimension - 1 - axis]
        return any(effective_variables(one) & {coordinate, "r"} for one in self._formulas)

    @functools.cached_property
    def is_smooth(self) -> bool:
        """Whether it has no jump or kink, in the densities or in space."""
        return not (self.breaks_in_density or self._breaks_in_space or self.is_rough)

    @functools.cached_property
    def _needs_subcells(self) -> bool:
        """Whether cells must be subdivided: it is not linear in its rough profiles."""
        return not self._is_linear and self.is_rough

    def _parts(self, t: float, *place: str | int) -> dict[str, Array]:
        """Return the profiles at one kind of place. Only those with t are computed again."""
        if not self._profiles:
            return {}
        time, parts = self._profile_values.get(place, (t, {}))
        for name, profile in self._profiles.items():
            if name not in parts or (profile.moves and time != t):
                parts[name] = getattr(profile, str(place[0]))(t, *place[1:])
        self._profile_values[place] = t, parts
        return parts

    def _variable_values(self, rho: Array, t: Values, cell_axes: int) -> dict[str, Values]:
        """Return the species' densities, their sum and t, by the names that formulas use."""
        variables: dict[str, Values] = {"t": np.asarray(t)}
        for name, index in zip(self._rows, self._indices[cell_axes], strict=False):
            if name in self.variables:
                # A copy costs less than one operation on a view with gaps.
                variables[name] = np.ascontiguousarray(rho[index])
        if TOTAL in self.variables and TOTAL not in variables:
            densities = rho[species_index(slice(len(self._names)), cell_axes)]
            variables[TOTAL] = densities.sum(axis=-1 - cell_axes)
        return variables

    @np.errstate(all="ignore")
    def _evaluate(self, rho: Array, t: float, parts: dict[str, Array], cell_axes: int) -> Array:
        """Return the value for each species, given those of the profiles at the same places."""
        result = np.empty((*rho.shape[: -1 - cell_axes], self._count, *rho.shape[-cell_axes:]))
        indices = self._indices[cell_axes]
        variables = self._variable_values(rho, t, cell_axes) | parts
        for formula, owners in self._outer:
            value = formula.unguarded_value(variables)
            for owner in owners:
                result[indices[owner]] = value
        return result

    def _with_fields(self, rho: Array, t: float) -> Array:
        """Return some cell means with those of the fields, if they are needed and lacking."""
        if self.fields and rho.shape[-1 - self._mesh.dimension] == len(self._names):
            return self.fields.evaluate(rho, t)
        return rho

    def _arguments_in_cells(self, rho: Array, t: float) -> tuple[Array, dict[str, Array]]:
        """Return the densities and the profiles, with an axis for the pieces of a cell."""
        rho = rho[species_index(None, 1 + self._mesh.dimension)]
        parts = self._parts(t, "in_subcells")
        shape = list(rho.shape)
        shape[-2 - self._mesh.dimension] = len(next(iter(parts.values())))
        return np.broadcast_to(rho, shape), parts

    def __call__(self, rho: Array, t: float) -> Array:
        """Return the value in each cell, to second order."""
        dimension, rho = self._mesh.dimension, self._with_fields(rho, t)
        if not self._needs_subcells:
            return self._evaluate(rho, t, self._parts(t, "in_cells"), dimension)
        pieces, parts = self._arguments_in_cells(rho, t)
        return np.asarray(self._evaluate(pieces, t, parts, dimension).mean(axis=-2 - dimension))

    def at_nodes(self, rho: Array, t: float) -> Array:
        """Return the values at the Gauss nodes, given the densities by [state…, node, species…]."""
        dimension = self._mesh.dimension
        if self._needs_subcells:
            means = self(rho.mean(axis=-2 - dimension, keepdims=True), t)
            return np.repeat(means, rho.shape[-2 - dimension], axis=-2 - dimension)
        return self._evaluate(rho, t, self._parts(t, "at_nodes"), dimension)

    def at_points(self, rho: Array, t: float, parts: dict[str, Array]) -> Array:
        """Return the values on one flat axis of points, given the densities and `parts` there."""
        return self._evaluate(rho, t, parts, 1)

    def on_faces(
        self, rho: Array, t: float, axis: int, side: int, flatten: Callable[[Array], Array]
    ) -> Array:
        """Return the values on the cells' lower (0) or upper (1) faces across an array axis.

        The densities have one flat axis of cells, into which `flatten` turns a grid's array.
        """
        faces = along(axis, slice(1, None) if side else slice(-1))
        parts = self._parts(t, "on_faces", self._mesh.dimension - 1 - axis)
        return self._evaluate(rho, t, {n: flatten(part[faces]) for n, part in parts.items()}, 1)

    def between_cells(self, rho: Array, t: float, axis: int) -> Array:
        """Return the values on the n + 1 faces across an array axis, given the densities there."""
        dimension = self._mesh.dimension
        return self._evaluate(rho, t, self._parts(t, "on_faces", dimension - 1 - axis), dimension)

    def on_side(self, rho: Array, t: float, axis: int, end: int) -> Array:
        """Return the values on the lower (0) or upper (1) side across an array axis.

        If the densities are several layers thick, so many layers of faces are taken.
        """
        dimension = self._mesh.dimension
        depth = rho.shape[axis - dimension]
        layers = along(axis, slice(-depth, None) if end else slice(depth))
        parts = self._parts(t, "on_faces", dimension - 1 - axis)
        return self._evaluate(rho, t, {n: part[layers] for n, part in parts.items()}, dimension)

    def across(self, t: float, axis: int) -> Array:
        """Return the values on the faces across an axis (x first), if no density is used."""
        shape = np.add(self._mesh.cells, np.arange(self._mesh.dimension) == axis)[::-1]
        zeros = np.broadcast_to(0.0, (len(self._names), *shape))
        return self._evaluate(zeros, t, self._parts(t, "on_faces", axis), len(shape))

    def derivatives(self, rho: Array, t: float, by_fields: bool = False) -> Array:
        """Return the exact derivatives, by [species, density that changes, cell…].

        The fields count as fixed, since a change in one cell hardly moves them. With `by_fields`,
        `rho` is a whole state, and the derivatives in its fields follow those in the densities.
        """
        species, rows = len(self._names), self._rows if by_fields else self._names
        result = np.zeros((self._count, len(rho) if by_fields else species, *rho.shape[1:]))
        rho = self._with_fields(rho, t)
        in_subcells = self._needs_subcells
        rho, parts = (
            self._arguments_in_cells(rho, t) if in_subcells else (rho, self._parts(t, "in_cells"))
        )
        variables = self._variable_values(rho, t, self._mesh.dimension) | parts
        for formula, owners in self._outer:
            for name, slope in formula.value_and_derivatives(variables, {TOTAL, *rows})[1].items():
                if in_subcells and np.ndim(slope) > self._mesh.dimension:
                    slope = slope.mean(axis=0)
                changed = slice(species) if name == TOTAL else rows.index(name)
                for owner in owners:
                    result[owner, changed] += slope
        return result

    def probe(self, rho: Array, times: Array) -> Array:
        """Return the values at the centres of the `probed_cells`, with a row for each time."""
        sampled, rho = probed_cells(rho.shape[1:], times), self._with_fields(rho, float(times[0]))
        centers = self._mesh.points
        point = [np.broadcast_to(part, rho.shape[1:])[sampled].ravel() for part in centers]
        variables = self._variable_values(rho[:, *sampled].reshape(len(rho), -1), times[:, None], 1)
        return np.hstack([formula(*point, **variables) for formula in self._formulas])


def probed_cells(shape: tuple[int, ...], times: Array) -> tuple[slice, ...]:
    """Return the index of the cells to sample: all for a few times, else about 64 in a lattice."""
    if len(times) <= MAX_FULL_PROBES:
        return (slice(None),) * len(shape)
    steps = (max(1, n // round(64 ** (1 / len(shape)))) for n in shape)
    return tuple(slice(step // 2, None, step) for step in steps)
