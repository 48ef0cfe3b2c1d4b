"""The criterion by which a tolerance is met, and the choice of each next mesh until it is."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

from aggsim.config.checked import Spec
from aggsim.config.rules.particles import could_take_particles
from aggsim.host import free_memory
from aggsim.mesh import Mesh
from aggsim.problem import resources
from aggsim.studies.accuracy.checks import LARGE_ERROR
from aggsim.studies.accuracy.lengths import UnresolvedLength, max_cell_width
from aggsim.studies.accuracy.solution_error import ErrorEstimate

# The cells along the longest axis of the first mesh, by dimension. Fewer would miss too much.
FIRST_MESH_CELLS = {1: 96, 2: 48, 3: 24}
# The estimate must be this many times below the tolerance, since it is no bound.
SAFETY_FACTOR = 2.0
# An estimate counts so many times over if its meshes do not converge.
NO_CONVERGENCE_FACTOR = 5
# The next mesh aims this many times below the error that is needed, so that it is likely the last.
OVERSHOOT_FACTOR = 1.5
# The least factor from one mesh's cells along an axis to the next one's.
MIN_REFINEMENT_FACTOR = 1.4
# The greatest such factor, since an observed order says little of much finer meshes.
MAX_REFINEMENT_FACTOR = 4.0
# The cells times steps of about a day's work.
MAX_CELL_STEPS = 1e11
# A mesh that takes fewer cells times steps is tried even if the observed order promises little.
CHEAP_CELL_STEPS = 2e7
# The refinement ends when a finer mesh has failed to lower the error so many times.
MAX_STALLED_LEVELS = 3
# It also ends when more meshes than this have given no error estimate.
MAX_LEVELS_WITHOUT_ESTIMATE = 5
# A solve that is expected to take more seconds than this is announced.
MIN_ANNOUNCED_SECONDS = 5

Announce = Callable[[str], None]


class RefinementLevel(NamedTuple):
    """One mesh that has been solved on, with the estimated error and the cost of its solution."""

    spec: Spec  # with the scheme that was chosen
    mesh: Mesh
    estimate: ErrorEstimate | None  # None if there is no solution or estimate on this mesh
    steps: int  # the time steps taken, or for another solver as many as would cost the same
    unresolved: UnresolvedLength | None = None
    has_point_masses: bool = False

    @property
    def meets_tolerance(self) -> bool:
        """Whether there is no tolerance, or the error is safely within it and the mesh will do.

        The first mesh never does: that and two coarser ones can agree on a wrong answer.
        """
        if self.spec.keys.tolerance is None:
            return True
        if not self.estimate or self.unresolved or self.mesh == first_mesh(self.spec):
            return False
        factor = 1 if self.estimate.converges else NO_CONVERGENCE_FACTOR
        return _error_over_tolerance(self.spec, self.estimate, factor) <= 1


def _error_over_tolerance(spec: Spec, estimate: ErrorEstimate, factor: float = 1) -> float:
    """Return how many times too large an error is, if that in d1 counts `factor` times.

    Every species counts as being as far off as the worst. A tolerance in d1 does not excuse an
    error in a pattern that would draw a warning.
    """
    in_d1, in_pattern = (
        max((one.error.value for one in estimate.parts if one.is_of_pattern == kind), default=0)
        for kind in (False, True)
    )
    error = SAFETY_FACTOR * factor * max(estimate.error, in_d1 * estimate.scale)
    return max(error / (spec.keys.tolerance or math.inf), in_pattern / LARGE_ERROR)


def first_mesh(spec: Spec) -> Mesh:
    """Return the mesh on which the refinement for a tolerance starts."""
    return proportional_mesh(spec, FIRST_MESH_CELLS[spec.dimension])


def proportional_mesh(spec: Spec, cells: float) -> Mesh:
    """Return a mesh of about the spec's proportions, with at least `cells` on its longest axis.

    The proportions are small whole numbers, so that a stored spec leads to the same meshes again.
    """
    ratios = [n / max(spec.mesh.cells) for n in spec.mesh.cells]

    def misfit(units: list[int]) -> float:
        errors = (abs(n / max(units) / ratio - 1) for n, ratio in zip(units, ratios, strict=True))
        return round(max(errors), 9)  # so that round-off breaks no ties

    candidates = ([max(1, round(ratio * longest)) for ratio in ratios] for longest in range(1, 17))
    units = min(candidates, key=misfit)
    least = cells / max(units)
    # A multiple of 4, where that adds little, lets the estimate's coarser meshes nest.
    times = 4 * math.ceil(least / 4) if max(units) <= 4 else max(4, math.ceil(least))
    return spec.mesh.with_cells(times * n for n in units)


class ToleranceOutOfReach(Exception):
    """The failure to find a mesh that meets the tolerance. Its text says what can be reached."""


def next_mesh(levels: list[RefinementLevel], seconds: float, announce: Announce | None) -> Mesh:
    """Return the next mesh to try, from the last level's error and order, and its `seconds`.

    Raises ToleranceOutOfReach if the error has stopped falling, or the mesh that is needed would
    take too much memory or work.
    """
    spec, mesh, estimate, steps, unresolved, has_point_masses = levels[-1]
    cells, cost_exponent = max(mesh.cells), spec.dimension + 1
    if estimate is None:
        if sum(not level.estimate for level in levels) > MAX_LEVELS_WITHOUT_ESTIMATE:
            raise ToleranceOutOfReach(f"even {mesh.describe_cells()} give no error estimate")
        return proportional_mesh(spec, 2 * cells)
    # Until the model's lengths are resolved, the error need not fall.
    errors = [level.estimate.error for level in levels if level.estimate and not level.unresolved]
    if sum(a <= b for a, b in itertools.pairwise(errors)) >= MAX_STALLED_LEVELS:
        raise ToleranceOutOfReach(
            f"finer grids have stopped lowering the error, which is about {estimate.error:.1e}"
        )

    better = ["particles"] * could_take_particles(spec) + ["auto"] * (spec.keys.scheme == "paper")
    schemes = " or ".join(f"`scheme: {name}`" for name in better)
    advice = f"; {schemes} often needs far less" if better else ""

    def work(factor: float) -> float:
        return float(mesh.size * max(steps, 1) * factor**cost_exponent)

    def is_feasible(factor: float) -> bool:
        memory = resources.memory_needed(spec, proportional_mesh(spec, cells * factor))
        return work(factor) <= MAX_CELL_STEPS and memory <= free_memory()

    def factor_at(order: float) -> float:
        """Return the refinement that is needed at an order, capped to keep the work finite."""
        reduction = OVERSHOOT_FACTOR * _error_over_tolerance(spec, estimate)
        resolving = max_cell_width(mesh) / unresolved.cell_width if unresolved else 0
        return float(max(min(reduction ** (1 / order), 1e9), resolving))

    needed = factor_at(estimate.order)
    factor = min(max(needed, MIN_REFINEMENT_FACTOR), MAX_REFINEMENT_FACTOR)
    if MAX_REFINEMENT_FACTOR < needed < MAX_REFINEMENT_FACTOR**2:
        factor = math.sqrt(needed)  # two equal steps, so that the first stays cheap
    # Coarse meshes understate the order, so while solves are cheap the scheme's own is assumed.
    is_cheap = work(factor) < CHEAP_CELL_STEPS and not (has_point_masses and len(levels) > 1)
    observed = max(level.estimate.order for level in levels[-2:] if level.estimate)
    if not is_feasible(max(factor, factor_at((spec.keys.order or 2) if is_cheap else observed))):
        largest = next(filter(is_feasible, (2 ** (k / 4) for k in range(120, 0, -1))), 1.0)
        reachable = OVERSHOOT_FACTOR * SAFETY_FACTOR * estimate.error / largest**estimate.order
        raise ToleranceOutOfReach(
            f"it would need about {cells * needed:.1e} cells along an axis; this machine's memory "
            f"and a day of work reach about {reachable:.0e}{advice}"
        )
    if announce and seconds * factor**cost_exponent > MIN_ANNOUNCED_SECONDS:
        final = proportional_mesh(spec, cells * max(needed, factor))
        expected = seconds * max(needed, factor) ** cost_exponent
        memory = resources.format_bytes(resources.memory_needed(spec, final))
        duration = f"{expected:.0f} seconds" if expected < 100 else f"{expected / 60:.0f} minutes"
        announce(
            f"the error is about {estimate.error:.1e} on {mesh.describe_cells()}; the "
            f"tolerance may take {final.describe_cells()}, {memory} and {duration}{advice}"
        )
    return proportional_mesh(spec, cells * factor)
