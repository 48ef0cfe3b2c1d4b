"""Fields: convolutions, integrals and elliptic equations, whose values the other terms may use."""

import copy
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from aggsim.arrays import Array, Box, of_species
from aggsim.engine.convolution.fft import NumpyTransforms, Transforms
from aggsim.engine.convolution.operators import Convolver, EllipticSolver
from aggsim.engine.normal_form import Term
from aggsim.engine.open_form import FieldEvaluator, Fields, GaussQuadrature
from aggsim.engine.schemes.ghost_cells import GhostLayout
from aggsim.equation.coefficients import FormulaCoefficient
from aggsim.equation.kernels.of_fields import cell_weights, is_cut, is_odd, kernel_integral
from aggsim.equation.terms.base import NO_UNIFORM_STATE, Needs, TermKey
from aggsim.formula import Formula
from aggsim.formula.convolutions import ELLIPTIC, Nonlocal
from aggsim.formula.evaluation import Bounds
from aggsim.formula.operations import OPERATORS, Range
from aggsim.formula.parts import POSITION, effective_variables
from aggsim.mesh import Mesh, describe_sample
from aggsim.names import FIELDS, TOTAL, Key
from aggsim.species import Mixture, Species

if TYPE_CHECKING:
    from aggsim.config.checked import Spec

# Transforms leave round-off of this share of the peak where a field should be 0. It is removed,
# since a reaction could make it grow and a root could not take it.
ROUND_OFF = 1e-14

Operator = Callable[[Array], Array]


class NonlocalParts(Fields):
    """The nonlocal parts of an experiment's fields on a grid, each after those that it uses."""

    def __init__(self, spec: "Spec", parts: Mapping[str, Nonlocal], mesh: Mesh) -> None:
        self._parts, self._mesh, self.names = parts, mesh, tuple(parts)
        species = [one.name for one in spec.species]
        operands = dict.fromkeys(part.operand for part in parts.values())
        self._operands = {
            operand: FormulaCoefficient([operand], species, mesh, spec.keys.final_time, True, self)
            for operand in operands
        }
        variables = set[str]().union(*(operand.variables for operand in operands))
        self.is_mirror_symmetric = not variables & POSITION and not any(
            p.kernel for p in parts.values()
        )
        self.is_linear = not variables & {*POSITION, "t"} and all(
            law.is_affine and operand(**dict.fromkeys(operand.variables, 0.0)) == 0
            for operand, law in self._operands.items()
        )
        # A window round the mass will do if no operand lives outside it.
        is_elliptic = any(part.kind == ELLIPTIC for part in parts.values())
        self.allows_window = self.is_linear and not is_elliptic and variables.isdisjoint(parts)
        self._shape = mesh.shape  # of that window
        self.has_odd_kernel = any(
            is_odd(part.kernel, mesh) for part in parts.values() if part.kernel
        )
        signs = {one.name: one.is_signed for one in spec.species}
        signs[TOTAL] = any(signs.values())
        for name, part in parts.items():
            signs[name] = _may_be_negative(part, signs, mesh)
        self.rows = Mixture(Species(name, not signs[name]) for name in (*species, *parts))

    def is_translation_invariant(self, axis: int) -> bool:
        """Whether no operand depends on an axis, and no elliptic equation has walls across it."""
        is_elliptic = any(part.kind == ELLIPTIC for part in self._parts.values())
        varies = any(operand.varies_along(axis) for operand in self._operands.values())
        return not varies and (self._mesh.periodic[axis] or not is_elliptic)

    def within(self, box: Box) -> Self:
        """Return the parts on a box of the grid's cells, outside which there is no mass."""
        other = copy.copy(self)
        other._shape = tuple(side.stop - side.start for side in box)
        return other

    def evaluator(self, layout: GaussQuadrature | None, fft: Transforms) -> FieldEvaluator:
        """Return the function that adds the fields' cell means to those of the densities."""
        dimension, species = self._mesh.dimension, len(self.rows) - len(self.names)
        stages = self._stages(fft)
        cell_axes = tuple(range(-dimension, 0))

        def complete(rho: Array, t: float) -> Array:
            state = np.zeros((*rho.shape[: -1 - dimension], len(self.rows), *self._shape))
            state[of_species(slice(species), dimension)] = rho
            for law, operator, rows in stages:
                operand = cell_means(law, state, t, layout, self.rows)[of_species(0, dimension)]
                for row, values in zip(rows, operator(operand), strict=True):
                    if self.rows[row].is_density:
                        values[values < ROUND_OFF * values.max(cell_axes, keepdims=True)] = 0
                    state[of_species(row, dimension)] = values
            return state

        return complete

    @functools.cached_property
    def evaluate(self) -> FieldEvaluator:
        """The completion to second order, for a law that is given the densities alone."""
        return self.evaluator(None, NumpyTransforms())

    def _stages(self, fft: Transforms) -> list[tuple[FormulaCoefficient, Operator, list[int]]]:
        """Return each transform's operand, its operator and the rows of the state that it fills."""
        mesh, first = self._mesh, len(self.rows) - len(self.names)
        periodic, cell_axes = mesh.periodic, tuple(range(-mesh.dimension, 0))
        axes = zip(mesh.shape, self._shape, periodic, strict=True)
        offsets = tuple(slice(None) if wraps else slice(n - m, n + m - 1) for n, m, wraps in axes)
        # Convolutions of one operand share its transform.
        groups: dict[Formula | int, dict[int, Nonlocal]] = {}
        for row, part in enumerate(self._parts.values(), first):
            groups.setdefault(part.operand if part.kernel else row, {})[row] = part

        def integral(values: Array) -> Array:
            return np.asarray(values.sum(cell_axes, keepdims=True)[None] * mesh.cell_volume)

        stages = []
        for group in groups.values():
            part = next(iter(group.values()))
            operator: Operator = integral
            if kernels := [cell_weights(one.kernel, mesh) for one in group.values() if one.kernel]:
                operator = Convolver([one[offsets] for one in kernels], self._shape, periodic, fft)
            elif part.kind == ELLIPTIC:
                spacing = mesh.spacing[::-1]
                operator = EllipticSolver(part.diffusion, part.decay, mesh.shape, spacing, periodic)
            stages.append((self._operands[part.operand], operator, list(group)))
        return stages


def cell_means(
    law: FormulaCoefficient, state: Array, t: float, layout: GaussQuadrature | None, rows: Mixture
) -> Array:
    """Return the cell means of a law: to fourth order with a layout, and else to second."""
    if layout is None or law.is_affine:
        return law(state, t)
    return layout.mean_over_nodes(law.at_nodes(layout.at_nodes(layout.field(state), rows), t))


def _may_be_negative(part: Nonlocal, signed: Mapping[str, bool], mesh: Mesh) -> bool:
    """Whether interval arithmetic leaves it open that a part has negative values."""
    if part.kind == ELLIPTIC and not part.decay:
        return True
    others = {
        name: Bounds(Range(*np.array([-np.inf if may_be else 0, np.inf])), 0, np.uint8(0))
        for name, may_be in {**signed, "t": False}.items()
    }
    low, high = np.transpose(mesh.domain)
    least = [part.operand.bounds(low, high, others).range.low]
    if part.kernel:
        least.append(part.kernel.bounds(low - high, high - low).range.low)
    return not all(value >= 0 for value in least)


class FieldsKey(TermKey):
    """The key `fields`, whose formulas the checked experiment holds."""

    name = FIELDS
    description = (
        "Names for formulas with convolve(K, f) and integral(f), or for elliptic equations."
    )
    role, per_species = Fields, False

    @functools.cached_property
    def formulas(self) -> list[list[Formula]]:
        """The operands of the nonlocal parts that some term uses."""
        return [[part.operand for part in self.spec.acting_parts.values()]]

    def keyed_formulas(self) -> list[tuple[Key, Formula]]:
        """Return the operand of each nonlocal part in use, with the key of its field."""
        keys = self.spec.fields.keys
        return [(keys[name], part.operand) for name, part in self.spec.acting_parts.items()]

    def is_gradient_flow(self) -> bool:
        """Whether no term uses a nonlocal part, for which the text would show no energy."""
        return not self.spec.acting_parts

    def needs(self) -> Needs:
        """Ask for more than the paper's scheme if any term uses a nonlocal part."""
        return Needs(auto_scheme=bool(self.spec.acting_parts))

    def check_data(self, rho: Array) -> None:
        """Raise InputError if a kernel cannot be integrated, or a field is not finite at first."""
        spec, definitions = self.spec, self.spec.fields
        for name, part in definitions.parts.items():
            if part.kernel and not np.isfinite(cell_weights(part.kernel, self.mesh)).all():
                cause = "its kernel has no mean over some cell: it is undefined, or too singular"
                advice = "it is taken at negative offsets too, and the distance is r"
                raise spec.error(definitions.keys[name], f"{cause}; {advice}")
        for name, values in field_values(spec, self.mesh, 2)(rho, 0.0).items():
            if not np.isfinite(values).all():
                place = describe_sample(self.mesh.points, np.isfinite(values).argmin())
                raise spec.error((FIELDS, name), f"it is not finite at {place}")

    def build(self, others: Sequence[TermKey], masses: Sequence[float]) -> list[Term]:
        """Return the nonlocal parts that the other terms use, if there are any."""
        return [self.fields] if self.fields else []

    def give_warnings(self) -> None:
        """Warn if a kernel reaches beyond half a period, where it is cut off."""
        for name, part in self.spec.fields.parts.items():
            for axis in np.flatnonzero(self.mesh.wraps).tolist():
                if part.kernel and is_cut(part.kernel, self.mesh, axis):
                    self.spec.warn(
                        "cut-kernel",
                        self.spec.fields.keys[name],
                        f"its kernel still acts at half the period of {'xyz'[axis]}, where it is "
                        "cut off; unless the nearest image alone is meant, write it as a periodic "
                        "function, or enlarge the domain",
                    )
                    break

    def uniform_terms(self) -> list[Term]:
        """Return no terms: `stability` takes the Fourier integrals of the kernels itself."""
        return []


def field_values(
    spec: "Spec", mesh: Mesh, order: int
) -> Callable[[Array, float], dict[str, Array]]:
    """Return the function that gives the cell means of every field by name, for ρ and t."""
    formulas = spec.fields.formulas
    parts = NonlocalParts(spec, spec.fields.parts, mesh)
    species = [one.name for one in spec.species]
    law = FormulaCoefficient(
        list(formulas.values()), species, mesh, spec.keys.final_time, True, parts
    )
    layout = GhostLayout(mesh) if order == 4 else None
    complete = parts.evaluator(layout, NumpyTransforms())

    def values(rho: Array, t: float) -> dict[str, Array]:
        with np.errstate(all="ignore"):
            means = cell_means(law, complete(rho, t), t, layout, parts.rows)
        return dict(zip(formulas, means, strict=True))

    return values


def uniform_formulas(spec: "Spec") -> dict[str, Formula]:
    """Return what each acting part is on a uniform state, or raise InputError if it varies."""
    found: dict[str, Formula] = {}
    for name, part in spec.acting_parts.items():
        key = spec.fields.keys[name]
        if varying := effective_variables(part.operand) & {*POSITION, "t"}:
            raise spec.error(key, f"it depends on {', '.join(sorted(varying))}, {NO_UNIFORM_STATE}")
        factor = math.prod(spec.mesh.lengths)
        if part.kind == ELLIPTIC:
            factor = part.decay and 1 / part.decay
        elif part.kernel and all(spec.mesh.wraps):
            factor = kernel_integral(part.kernel, spec.mesh)
        elif part.kernel:
            cause = f"beside a wall its kernel sees one side only, {NO_UNIFORM_STATE}"
            raise spec.error(key, f"{cause}; set `grid.boundary: periodic`")
        operand = part.operand.substituted(found).at(t=0.0, **dict.fromkeys(POSITION, 1.0))
        found[name] = Formula((np.float64(factor), *operand.program, OPERATORS["*"]))
    return found


KEY = FieldsKey
