"""The checks of a finished result, with the warnings that they give."""

import itertools
import math

import numpy as np

from aggsim.arrays import Array, Mask
from aggsim.config.checked import Spec
from aggsim.config.rules.particles import could_take_particles
from aggsim.engine.normal_form import Pressure
from aggsim.mesh import Mesh, describe_sample
from aggsim.names import SPECTRAL_COLUMN
from aggsim.storage.layout import AccuracyReport
from aggsim.storage.result import Result
from aggsim.studies.accuracy.lengths import UnresolvedLength, max_cell_width
from aggsim.studies.accuracy.solution_error import ErrorEstimate, SpeciesError

# An error above this, relative to a species' own scale, draws a warning.
LARGE_ERROR = 0.05
# The relative error at which the advice in that warning aims.
TARGET_ERROR = 0.02
# A relative error above this draws a warning if its meshes do not converge.
MAX_ERROR_WITHOUT_CONVERGENCE = 0.02
# A pattern with a larger error is so different on coarser meshes that they may feign a high order.
MAX_CONCLUSIVE_PATTERN_ERROR = 0.01
# Where the patterns on the two coarser meshes differ by more, the finer two may agree by chance.
MAX_CONCLUSIVE_COARSE_DIFFERENCE = 0.1
# An order that three meshes show says nothing of one that is finer by more than this factor.
MAX_ADVISED_REFINEMENT = 16
# The fraction of its range by which the energy of a gradient flow may rise without a warning.
MAX_ENERGY_RISE = 0.1
# The cells beside a point mass that the scheme may empty, and as many beyond show the true density.
GAP_CELLS = 4
# A cell holds a point mass if its density is so many times that beyond the gap.
POINT_MASS_CONTRAST = 5
# A density below this fraction of its mean is a tail, in which a gap does not matter.
TAIL_FRACTION = 0.1
# Point masses with a gap beside them draw a warning if they hold this fraction of their species.
MIN_MASS_BESIDE_GAP = 0.01


def check_result(
    spec: Spec, result: Result, estimate: ErrorEstimate | None, unresolved: UnresolvedLength | None
) -> AccuracyReport:
    """Give the warnings that a finished result deserves, and return them with its errors."""
    if spec.is_gradient_flow:
        _warn_of_rising_energy(spec, result)
    if not result.has_particles:
        _warn_of_gap(spec, result)
    if spec.keys.tolerance is None:
        if unresolved:
            _warn_of_length(spec, result.mesh, unresolved)
        if estimate and (worst := _worst_large_error(estimate)):
            _warn_of_error(spec, result.mesh, worst)
    obsolete = ("no-estimate", "tolerance") if estimate else ()
    earlier = [name for name in result.warnings if name not in obsolete]
    names = tuple(dict.fromkeys([*earlier, *spec.warned]))
    accuracy = AccuracyReport(warnings=names, still_driven=result.accuracy.still_driven)
    if not estimate:
        return accuracy
    return accuracy._replace(
        error_estimate=estimate.error,
        error_scale=estimate.scale,
        error_shares=estimate.relative_errors,
        measure_errors=estimate.measure_errors,
    )


def _worst_large_error(estimate: ErrorEstimate) -> SpeciesError | None:
    """Return the error that most deserves a warning, if any does. One in d1 goes first."""
    large = [
        one
        for one in estimate.parts
        if one.error.value > (LARGE_ERROR if one.error.converges else MAX_ERROR_WITHOUT_CONVERGENCE)
    ]
    return max(large, key=lambda one: (not one.is_of_pattern, one.error.value), default=None)


def needs_finer_mesh(estimate: ErrorEstimate) -> bool:
    """Whether an estimate from coarser meshes is so large that a finer one might overturn it."""
    return _worst_large_error(estimate) is not None or any(
        error.value > MAX_CONCLUSIVE_PATTERN_ERROR
        or error.coarse_difference > MAX_CONCLUSIVE_COARSE_DIFFERENCE
        for _, error, is_of_pattern in estimate.parts
        if is_of_pattern
    )


def _suggest_remedy(spec: Spec, more_cells: str) -> str:
    remedy = f"set `scheme: auto`, or {more_cells}" if spec.keys.scheme == "paper" else more_cells
    # Without diffusion the error of the grid is mostly its viscosity, and particles have none.
    if could_take_particles(spec):
        remedy += "; `scheme: particles` often needs far fewer"
    return remedy


def _describe_cells(counts: list[float]) -> str:
    """Return counts of cells as text, such as "130 × 64 cells", rounded to two digits."""
    return " × ".join(f"{math.ceil(float(f'{n:.2g}'))}" for n in counts) + " cells"


def _warn_of_length(spec: Spec, mesh: Mesh, length: UnresolvedLength) -> None:
    counts = np.maximum(mesh.cells, np.divide(mesh.lengths, length.cell_width)).tolist()
    remedy = f"use about {_describe_cells(counts)}"
    # More than ten million cells is no practical advice.
    if math.prod(counts) > 1e7:
        remedy = "no grid can resolve it on this domain, so choose a smaller one"
    spec.warn(
        "unresolved",
        ("grid", "cells"),
        f"{length.name} is {length.value:.2g}, but a cell is {max_cell_width(mesh):.2g} wide, so "
        f"the grid shapes the result; {remedy}",
    )


def _warn_of_error(spec: Spec, mesh: Mesh, worst: SpeciesError) -> None:
    def cells(factor: float) -> str:
        return _describe_cells([n * factor for n in mesh.cells])

    key, (error, order, converges, _) = ("grid", "cells"), worst.error
    name = spec.species[worst.species].name if spec.keys.species else ""
    if not converges:
        spec.warn(
            "no-convergence",
            key,
            f"this grid and two others do not converge{f' on {name}' if name else ''}, so neither "
            "the result nor its error estimate can be trusted; either the solution is unstable, "
            "or the grid is too coarse: " + _suggest_remedy(spec, f"try {cells(4)}"),
        )
        return
    factor = max(1.5, (error / TARGET_ERROR) ** (1 / order))
    advice = f"try {cells(4)}, and look again"
    if factor <= MAX_ADVISED_REFINEMENT:
        advice = f"use about {cells(factor)} for {TARGET_ERROR:.0%}"
    how_much = f"{error:.0%}" if error < 1 else "all"
    scale = "its level or its pattern" if worst.is_of_pattern else "mass × spread"
    cause = f"{name or 'the result'} may be off by {how_much} of {scale}"
    spec.warn("large-error", key, f"{cause}; {_suggest_remedy(spec, advice)}")


def _warn_of_gap(spec: Spec, result: Result) -> None:
    """Warn if a point mass has drawn in the density of the cells beside it.

    The gap is a few cells wide on every mesh, so it is small in d1, but plain in a picture.
    """
    mesh = result.mesh
    for one, keys, rho in zip(result.mixture, spec.species, result.densities(-1), strict=True):
        if keys.has(Pressure):  # which makes compact clusters, with true gaps between them
            continue
        points = rho * _points_beside_gaps(rho, mesh)
        if one.is_density and mesh.integrate(points) > MIN_MASS_BESIDE_GAP * mesh.integrate(rho):
            place = describe_sample(mesh.points, points.argmax())
            spec.warn(
                "gap",
                ("grid", "cells"),
                f"{one.name if spec.keys.species else 'the density'} has a point mass at {place}, "
                "and the gap of a few cells beside it may be the scheme's own, with the point mass "
                "too heavy by what is missing there; more cells narrow such a gap"
                + ", and `scheme: particles` leaves none"
                * could_take_particles(spec),
            )
            return


def _points_beside_gaps(rho: Array, mesh: Mesh) -> Mask:
    """Mark the cells with a point mass, beside which the density dips and then rises again."""
    found, tail = np.zeros(mesh.shape, bool), TAIL_FRACTION * mesh.average(rho)
    for axis, direction in itertools.product(range(mesh.dimension), (-1, 1)):
        if (n := mesh.shape[axis]) <= 4 * GAP_CELLS:
            continue
        onward = np.arange(n) + direction * np.arange(1, 2 * GAP_CELLS + 1)[:, None]
        onward = onward % n if mesh.periodic[axis] else onward.clip(0, n - 1)
        beyond = rho.take(onward[-1], axis)
        cells = np.nonzero((rho > POINT_MASS_CONTRAST * beyond) & (beyond > tail))
        near, far = np.split(rho[*cells[:axis], onward[:, cells[axis]], *cells[axis + 1 :]], 2)
        is_point = rho[cells] > POINT_MASS_CONTRAST * far.max(axis=0)
        found[cells] |= is_point & (2 * near.min(axis=0) < far.min(axis=0))
    return found


def _warn_of_rising_energy(spec: Spec, result: Result) -> None:
    """Warn if the energy of a gradient flow rises by much of its range."""
    lowest, highest, rise, lows = math.inf, -math.inf, 0.0, dict[float, float]()
    for part in result.history_parts():
        orders = part.get("order", np.zeros_like(part["t"])) + part.get(SPECTRAL_COLUMN, 0)
        # Each order measures the energy in its own way, and so do Fourier modes.
        for order in np.unique(orders):
            energy = part["energy"][orders == order]
            so_far = np.minimum(np.minimum.accumulate(energy), lows.get(order, math.inf))
            rise, lows[order] = max(rise, float((energy - so_far).max())), so_far[-1]
        lowest, highest = min(lows.values()), max(highest, float(part["energy"].max()))
    if rise <= MAX_ENERGY_RISE * (highest - lowest) + 1e-10 * abs(lowest):
        return
    # A run that starts at rest has no fall to compare with, and may settle upwards. So the
    # density must also have changed by a fifth of its mass.
    first, last = result.snapshot(0), result.snapshot(-1)
    if result.mesh.integrate(np.abs(last - first) - 0.2 * first) > 0:
        spec.warn(
            "energy-rise",
            (),
            f"the energy should only fall, but rises by {rise / (highest - lowest):.0%} of its "
            "range, so the scheme's own error shapes the result; "
            + _suggest_remedy(spec, "use more cells"),
        )
