"""The convolutions, integrals and elliptic equations of the fields, as operators on a mesh."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np

from aggsim.arrays import Array, Box, species_index
from aggsim.engine.convolution.fft import Transforms
from aggsim.engine.convolution.operators import Convolver, EllipticSolver
from aggsim.engine.open_form import EllipticEquation, FieldEvaluator, Fields, GaussQuadrature
from aggsim.equation.coefficients import FormulaCoefficient
from aggsim.equation.interface import SpecView
from aggsim.equation.kernels.of_fields import convolution_weights, is_odd
from aggsim.formula import Formula
from aggsim.formula.convolutions import ELLIPTIC, NonlocalTerm
from aggsim.formula.evaluation import Bounds
from aggsim.formula.operations import Interval
from aggsim.formula.parts import POSITION_VARIABLES
from aggsim.mesh import Mesh
from aggsim.names import TOTAL
from aggsim.species import Mixture, Species

# FFTs leave round-off of this fraction of the peak where a field should be 0. It is removed, since
# a reaction could amplify it, and a square root of it may be undefined.
FFT_NOISE_RTOL = 1e-14

# A linear map from the cell means of an operand to those of one or more parts.
_PartOperator = Callable[[Array], Array]


class NonlocalParts(Fields):
    """The nonlocal parts of an experiment's fields on a grid, each after those that it uses."""

    def __init__(self, spec: SpecView, parts: Mapping[str, NonlocalTerm], mesh: Mesh) -> None:
        self._parts, self._mesh, self.names = parts, mesh, tuple(parts)
        species = [one.name for one in spec.species]
        operands = dict.fromkeys(part.operand for part in parts.values())
        self._operands = {
            operand: FormulaCoefficient([operand], species, mesh, spec.final_time, True, self)
            for operand in operands
        }
        variables = set[str]().union(*(operand.variables for operand in operands))
        self.is_mirror_symmetric = not variables & POSITION_VARIABLES and not any(
            p.kernel for p in parts.values()
        )
        self.is_linear = not variables & {*POSITION_VARIABLES, "t"} and all(
            coefficient.is_affine and operand(**dict.fromkeys(operand.variables, 0.0)) == 0
            for operand, coefficient in self._operands.items()
        )
        # A window round the mass suffices if every operand vanishes outside it.
        is_elliptic = any(part.kind == ELLIPTIC for part in parts.values())
        self.allows_window = self.is_linear and not is_elliptic and variables.isdisjoint(parts)
        self._window = mesh
        self.has_odd_kernel = any(
            is_odd(part.kernel, mesh) for part in parts.values() if part.kernel
        )
        rows = [*spec.mixture()]
        total = Species(TOTAL, all(one.is_density for one in rows))
        for name, part in parts.items():
            rows.append(Species(name, not _may_be_negative(part, [*rows, total], mesh)))
        self.rows = Mixture(rows)
        self.elliptic_equations = [
            EllipticEquation(row, part.diffusion, part.decay, self._operands[part.operand])
            for row, part in enumerate(parts.values(), len(species))
            if part.kind == ELLIPTIC
        ]

    def is_translation_invariant(self, axis: int) -> bool:
        """Whether no operand depends on an axis, and no elliptic equation has walls across it."""
        is_elliptic = any(part.kind == ELLIPTIC for part in self._parts.values())
        varies = any(operand.varies_along(axis) for operand in self._operands.values())
        return not varies and (self._mesh.periodic[axis] or not is_elliptic)

    def within(self, box: Box) -> Self:
        """Return the parts on a box of the grid's cells, outside which there is no mass."""
        other = copy.copy(self)
        other._window = self._mesh.within(box)
        vars(other).pop("evaluate", None)  # which is for the whole mesh
        return other

    def evaluator(self, layout: GaussQuadrature | None, fft: Transforms) -> FieldEvaluator:
        """Return the function that adds the fields' cell means to those of the densities."""
        dimension, species = self._mesh.dimension, len(self.rows) - len(self.names)
        stages = self._operators_and_operands(fft)
        cell_axes = tuple(range(-dimension, 0))

        def complete(rho: Array, t: float) -> Array:
            state = np.zeros((*rho.shape[: -1 - dimension], len(self.rows), *self._window.shape))
            state[species_index(slice(species), dimension)] = rho
            for coefficient, operator, rows in stages:
                operand = cell_means(coefficient, state, t, layout, self.rows)[
                    species_index(0, dimension)
                ]
                for row, values in zip(rows, operator(operand), strict=True):
                    if self.rows[row].is_density:
                        values[values < FFT_NOISE_RTOL * values.max(cell_axes, keepdims=True)] = 0
                    state[species_index(row, dimension)] = values
            return state

        return complete

    @functools.cached_property
    def evaluate(self) -> FieldEvaluator:
        """The evaluator of order 2, for a coefficient that is given the densities alone."""
        return self.evaluator(None, Transforms())

    def _operators_and_operands(
        self, fft: Transforms
    ) -> list[tuple[FormulaCoefficient, _PartOperator, list[int]]]:
        """Return each transform's operand, its operator and the rows of the state that it fills."""
        mesh, first = self._mesh, len(self.rows) - len(self.names)
        periodic, shape = mesh.periodic, self._window.shape
        axes = zip(mesh.shape, shape, periodic, strict=True)
        offsets = tuple(slice(None) if wraps else slice(n - m, n + m - 1) for n, m, wraps in axes)
        # Convolutions of one operand share its transform.
        groups: dict[Formula | int, dict[int, NonlocalTerm]] = {}
        for row, part in enumerate(self._parts.values(), first):
            groups.setdefault(part.operand if part.kernel else row, {})[row] = part

        def integral(values: Array) -> Array:
            return np.expand_dims(self._window.integrate(values), (0, *range(-mesh.dimension, 0)))

        stages = []
        for group in groups.values():
            part = next(iter(group.values()))
            operator: _PartOperator = integral
            if kernels := [
                convolution_weights(one.kernel, mesh) for one in group.values() if one.kernel
            ]:
                operator = Convolver([one[offsets] for one in kernels], shape, periodic, fft)
            elif part.kind == ELLIPTIC:
                operator = EllipticSolver(part.diffusion, part.decay, mesh)
            stages.append((self._operands[part.operand], operator, list(group)))
        return stages


def cell_means(
    coefficient: FormulaCoefficient,
    state: Array,
    t: float,
    layout: GaussQuadrature | None,
    rows: Mixture,
) -> Array:
    """Return the cell means of a coefficient: to order 4 with a layout, and else to order 2."""
    if layout is None or coefficient.is_affine:
        return coefficient(state, t)
    return layout.mean_over_nodes(coefficient.at_nodes(layout.at_nodes(layout.pad(state), rows), t))


def _may_be_negative(part: NonlocalTerm, rows: Sequence[Species], mesh: Mesh) -> bool:
    """Whether interval arithmetic fails to prove that a part is non-negative."""
    if part.kind == ELLIPTIC and not part.decay:
        return True
    others = {
        one.name: Bounds(Interval(*np.array([one.lower_bound, np.inf])), 0, np.uint8(0))
        for one in (*rows, Species("t"))  # t is non-negative, like a density
    }
    low, high = np.transpose(mesh.domain)
    least = [part.operand.bounds(low, high, others).range.low]
    if part.kernel:
        least.append(part.kernel.bounds(low - high, high - low).range.low)
    return not all(value >= 0 for value in least)
