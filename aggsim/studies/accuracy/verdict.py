"""What is said of a finished run: its error estimate, and warnings about the whole of it."""

import math

import numpy as np

from aggsim.config.checked import Spec
from aggsim.config.rules.particles import could_take_particles
from aggsim.mesh import Mesh
from aggsim.names import IN_MODES
from aggsim.storage.layout import Verdict
from aggsim.storage.result import Result
from aggsim.studies.accuracy.lengths import Length
from aggsim.studies.accuracy.three_grids import Estimate, SpeciesError

# As shares of a species' own scale: what is worth a warning, and what the advice aims for.
LARGE_ERROR, GOOD_ERROR = 0.05, 0.02
# Grids that differ by less than this agree, whether or not the difference falls.
SMALL_ERROR = 0.02
# A pattern with this error is so different on coarser grids that they may feign a high order.
UNSURE_ERROR = 0.01
# Where the two coarser grids differ by this much, the two finer ones may agree by chance.
FAR_APART = 0.1
# An order that three grids show says nothing of one that is finer by more than this factor.
FARTHEST_ADVICE = 16
# The share of the energy's range by which it may rise.
LARGE_RISE = 0.1


def verdict_on(
    spec: Spec, result: Result, found: Estimate | None, unresolved: Length | None
) -> Verdict:
    """Give the warnings that a finished run deserves, and return what its file keeps of them."""
    if spec.is_gradient_flow:
        _warn_of_rising_energy(spec, result)
    if spec.keys.tolerance is None:
        if unresolved:
            _warn_of_length(spec, result.mesh, unresolved)
        if found and (doubt := worst_doubt(found)):
            _warn_of_error(spec, result.mesh, doubt)
    earlier = [
        name for name in result.warnings if not (found and name in ("no-estimate", "tolerance"))
    ]
    names = tuple(dict.fromkeys([*earlier, *spec.warned]))
    said = Verdict(warnings=names, still_driven=result.verdict.still_driven)
    if not found:
        return said
    return said._replace(
        error_estimate=found.error,
        error_scale=found.scale,
        error_shares=found.shares,
        measure_errors=found.measure_errors,
    )


def worst_doubt(found: Estimate) -> SpeciesError | None:
    """Return the error that most deserves a warning, if any does. One in d1 goes first."""
    large = [
        doubt
        for doubt in found.doubts
        if doubt.error.size > (LARGE_ERROR if doubt.error.converges else SMALL_ERROR)
    ]
    return max(large, key=lambda doubt: (not doubt.is_of_pattern, doubt.error.size), default=None)


def is_in_doubt(found: Estimate) -> bool:
    """Whether a finer grid might overturn what the estimate says."""
    patterns = (doubt.error for doubt in found.doubts if doubt.is_of_pattern)
    unsure = (error.size > UNSURE_ERROR or error.coarse > FAR_APART for error in patterns)
    return worst_doubt(found) is not None or any(unsure)


def _remedy(spec: Spec, more_cells: str) -> str:
    remedy = f"set `scheme: auto`, or {more_cells}" if spec.keys.scheme == "paper" else more_cells
    # Without diffusion the error of the grid is mostly its viscosity, and particles have none.
    if could_take_particles(spec):
        remedy += "; `scheme: particles` often needs far fewer"
    return remedy


def _in_words(counts: list[float]) -> str:
    """Return counts of cells as text, such as "130 × 64 cells", rounded to two digits."""
    return " × ".join(f"{math.ceil(float(f'{n:.2g}'))}" for n in counts) + " cells"


def _warn_of_length(spec: Spec, mesh: Mesh, length: Length) -> None:
    counts = [max(n, side / length.cell) for n, side in zip(mesh.cells, mesh.lengths, strict=True)]
    remedy = f"use about {_in_words(counts)}"
    # More than ten million cells is no practical advice.
    if math.prod(counts) > 1e7:
        remedy = "no grid can resolve it on this domain, so choose a smaller one"
    spec.warn(
        "unresolved",
        ("grid", "cells"),
        f"{length.what} is {length.size:.2g}, but a cell is {max(mesh.spacing):.2g} wide, so the "
        f"grid shapes the result; {remedy}",
    )


def _warn_of_error(spec: Spec, mesh: Mesh, doubt: SpeciesError) -> None:
    def cells(factor: float) -> str:
        return _in_words([n * factor for n in mesh.cells])

    key, (share, order, converges, _) = ("grid", "cells"), doubt.error
    name = spec.species[doubt.species].name if spec.keys.species else ""
    if not converges:
        spec.warn(
            "no-convergence",
            key,
            f"this grid and two others do not converge{f' on {name}' if name else ''}, so neither "
            "the result nor its error estimate can be trusted; either the solution is unstable, "
            "or the grid is too coarse: " + _remedy(spec, f"try {cells(4)}"),
        )
        return
    factor = max(1.5, (share / GOOD_ERROR) ** (1 / order))
    advice = f"use about {cells(factor)} for {GOOD_ERROR:.0%}"
    how_much = f"{share:.0%}" if share < 1 else "all"
    scale = "its level or its pattern" if doubt.is_of_pattern else "mass × spread"
    spec.warn(
        "large-error",
        key,
        f"{name or 'the result'} may be off by {how_much} of {scale}; "
        + _remedy(spec, advice if factor <= FARTHEST_ADVICE else f"try {cells(4)}, and look again"),
    )


def _warn_of_rising_energy(spec: Spec, result: Result) -> None:
    """Warn if the energy of a gradient flow rises by much of its range."""
    least, most, rise, lows = math.inf, -math.inf, 0.0, dict[float, float]()
    for part in result.history_parts():
        orders = part.get("order", np.zeros_like(part["t"])) + part.get(IN_MODES, 0)
        # Each order measures the energy in its own way, and so do Fourier modes.
        for order in np.unique(orders):
            energy = part["energy"][orders == order]
            lowest = np.minimum(np.minimum.accumulate(energy), lows.get(order, math.inf))
            rise, lows[order] = max(rise, float((energy - lowest).max())), lowest[-1]
        least, most = min(lows.values()), max(most, float(part["energy"].max()))
    if rise <= LARGE_RISE * (most - least) + 1e-10 * abs(least):
        return
    # A run that starts at rest has no fall to compare with, and may settle upwards. So the
    # density must also have changed by a fifth of its mass.
    first, last = result.snapshot(0), result.snapshot(-1)
    if np.abs(last - first).sum() > 0.2 * first.sum():
        spec.warn(
            "energy-rise",
            (),
            f"the energy should only fall, but rises by {rise / (most - least):.0%} of its range"
            f", so the scheme's own error shapes the result; {_remedy(spec, 'use more cells')}",
        )
