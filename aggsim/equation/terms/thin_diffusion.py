"""Which thin features of a diffusivity D the links between cell centres carry, and which not."""

import functools
from collections.abc import Iterator

import numpy as np

from aggsim.arrays import Array, Mask
from aggsim.equation.coefficients import FormulaCoefficient
from aggsim.equation.thin_features import (
    PEAKS,
    at_generic_state,
    at_test_times,
    is_thin_at,
    missed_points,
    thin_point,
)
from aggsim.formula import Formula
from aggsim.formula.parts import (
    POSITION_VARIABLES,
    effective_variables,
    reciprocal,
    separate_spatial_parts,
    subexpression_spans,
)
from aggsim.mesh import Mesh

# The means over the cells round a face leak through a layer up to about this many cells wide.
LEAKING_CELLS = 4


def needs_links(
    formula: Formula, coefficient: FormulaCoefficient, mesh: Mesh, final_time: float
) -> bool:
    """Whether D, which is `coefficient` on the mesh, has a barrier that a `LinkRule` carries."""
    if any("t" in part.variables for part in coefficient.parts.values()):
        return False
    meshes = [mesh, mesh.refined(1 / LEAKING_CELLS)] if coefficient.is_rough else [mesh]
    for one in meshes:
        if any(True for _ in _thin_points(formula, one, final_time)):
            return not _has_channel(formula, one, final_time)
    return False


def missed_by_links(
    formula: Formula, mesh: Mesh, final_time: float, is_advected: bool
) -> Iterator[Array]:
    """Yield a point in each thin feature of D that the links miss."""
    if is_advected:
        # Upwinding across a layer errs by its Péclet number, which finer cells do not reduce.
        yield from _thin_points(formula, mesh, final_time)
    for frozen in at_test_times(at_generic_state(formula), final_time):
        barrier = thin_point(reciprocal(frozen), mesh.refined(1 / LEAKING_CELLS), PEAKS)
        if barrier is not None and not _is_stratified(formula, mesh):
            yield from _pores(frozen, mesh, barrier)


def _pores(formula: Formula, mesh: Mesh, barrier: Array) -> Iterator[Array]:
    """Yield the thin features of subexpressions whose value would open the barrier at a point.

    A link passes through a pore that is narrower than a cell only by chance.
    """
    for span in subexpression_spans(formula):
        part = Formula(formula.program[span])
        if (point := thin_point(part, mesh)) is None or is_thin_at(part, barrier, mesh.resolution):
            continue
        program = list(formula.program)
        program[span] = [np.float64(part(*point))]
        if Formula(tuple(program))(*barrier) > formula(*barrier):
            yield point


def missed_without_links(
    formula: Formula, mesh: Mesh, final_time: float, is_ito: bool
) -> Iterator[Array]:
    """Yield a point in each thin feature of D that its harmonic and arithmetic means miss."""
    if not any(True for _ in _thin_points(formula, mesh, final_time)):
        return
    # Itô's form holds the mass ∫1/D in a layer, and parallel layers lie in series or side by side.
    means_suffice = is_ito or _is_stratified(formula, mesh)
    yield from missed_points(reciprocal(formula), mesh, final_time, means_suffice)
    if not is_ito and mesh.dimension > 1:
        yield from missed_points(formula, mesh, final_time, means_suffice)


def _is_stratified(formula: Formula, mesh: Mesh) -> bool:
    """Whether a formula varies along one axis only."""
    used = effective_variables(formula) & POSITION_VARIABLES
    return mesh.dimension == 1 or (len(used) == 1 and "r" not in used)


def _thin_points(formula: Formula, mesh: Mesh, final_time: float) -> Iterator[Array]:
    """Yield points in the thin parts of D, and in the thin peaks of 1/D."""

    def is_inside(centres: list[Array]) -> Mask:
        # A D that decays towards a side is no barrier, however fast 1/D grows there.
        axes = zip(centres, mesh.domain, mesh.widths, mesh.wraps, strict=True)
        inside = (
            wraps | (x.size == 1) | ((x > low + h[0]) & (x < high - h[-1]))
            for x, (low, high), h, wraps in axes
        )
        return np.asarray(functools.reduce(np.logical_and, inside))

    if not separate_spatial_parts(formula).parts:
        return
    yield from missed_points(formula, mesh, final_time)
    for frozen in at_test_times(at_generic_state(reciprocal(formula)), final_time):
        if (point := thin_point(frozen, mesh, PEAKS, is_inside)) is not None:
            yield point


def _has_channel(formula: Formula, mesh: Mesh, final_time: float) -> bool:
    """Whether D has a thin layer of high values, along which the links would conduct too little."""
    frozen = at_test_times(at_generic_state(formula), final_time)
    is_thin = (thin_point(one, mesh, PEAKS) is not None for one in frozen)
    return not _is_stratified(formula, mesh) and any(is_thin)
