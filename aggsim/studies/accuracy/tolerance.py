"""Choosing the grid: finer ones, until the estimate is within the tolerance with a margin."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

from aggsim.config.checked import Spec
from aggsim.config.rules.particles import could_take_particles
from aggsim.host import free_memory
from aggsim.mesh import Mesh
from aggsim.problem import resources
from aggsim.studies.accuracy.lengths import Length
from aggsim.studies.accuracy.three_grids import Estimate, Solution
from aggsim.studies.accuracy.verdict import LARGE_ERROR

# Cells along the longest axis to start from, by dimension. Fewer would miss too much.
FIRST_CELLS = {1: 96, 2: 48, 3: 24}
# The estimate must be this many times below the tolerance, since it is no bound.
MARGIN = 2.0
# The next grid aims this much further below the tolerance, so that it is likely the last.
AIM = 1.5
# The range of the factor from one grid's cells to the next one's, along an axis.
LEAST_REFINEMENT, MOST_REFINEMENT = 1.4, 4.0
# Cells times steps: about a day's work, and the work below which a grid is simply tried.
MOST_WORK, CHEAP_WORK = 1e11, 2e7
# The search gives up when a finer grid has failed to lower the error so many times.
MOST_SETBACKS = 3
# A try that is expected to take longer than this is announced.
LONG_SECONDS = 5

Announce = Callable[[str], None]


class Trial(NamedTuple):
    """One grid that the search has tried: its solution, its estimated error and its cost."""

    solution: Solution
    estimate: Estimate
    steps: int
    seconds: float
    unresolved: Length | None = None


def is_met(spec: Spec, mesh: Mesh, found: Estimate) -> bool:
    """Whether an estimate meets the tolerance, with a margin.

    The first grid never does: that and two coarser ones can agree on a wrong answer.
    """
    is_small = MARGIN * pessimistic_error(found) <= (spec.keys.tolerance or math.inf)
    return is_small and mesh != first_grid(spec) and not _pattern_excess(found) > 1


def pessimistic_error(found: Estimate) -> float:
    """Return the error if all species were as far off as the worst, fivefold if not converging."""
    worst = max((one.error.size for one in found.doubts if not one.is_of_pattern), default=0)
    return max(found.error, worst * found.scale) * (1 if found.converges else 5)


def _pattern_excess(found: Estimate) -> float:
    """Return the largest error of a pattern, over that which draws a warning.

    A tolerance in d1 does not excuse such an error.
    """
    worst = max((one.error.size for one in found.doubts if one.is_of_pattern), default=0)
    return worst / LARGE_ERROR


def first_grid(spec: Spec) -> Mesh:
    """Return the grid on which the search for a tolerance starts."""
    return grid_with(spec, FIRST_CELLS[spec.dimension])


def grid_with(spec: Spec, cells: float) -> Mesh:
    """Return a grid of about the spec's proportions, with at least `cells` on its longest axis.

    The proportions are small whole numbers, so that a stored spec leads to the same grids again.
    """
    shares = [n / max(spec.mesh.cells) for n in spec.mesh.cells]

    def misfit(units: list[int]) -> float:
        errors = (abs(n / max(units) / s - 1) for n, s in zip(units, shares, strict=True))
        return round(max(errors), 9)  # so that round-off breaks no ties

    candidates = ([max(1, round(share * most)) for share in shares] for most in range(1, 17))
    units = min(candidates, key=misfit)
    least = cells / max(units)
    # A multiple of 4, where that adds little, lets the estimate's coarser grids nest.
    times = 4 * math.ceil(least / 4) if max(units) <= 4 else max(4, math.ceil(least))
    return spec.mesh.with_cells(times * n for n in units)


class OutOfReach(Exception):
    """The failure to find a grid that meets the tolerance. Its text says what can be reached."""


def next_grid(spec: Spec, trials: list[Trial], announce: Announce | None) -> Mesh:
    """Return the next grid to try, from the last trial's error and observed order.

    Raises OutOfReach if the error has stopped falling, or the grid needed would take too much
    memory or work.
    """
    solution, found, steps, seconds, unresolved = trials[-1]
    cells, dimension = max(solution.mesh.cells), spec.dimension
    error = pessimistic_error(found._replace(converges=True))
    excess = AIM * max(MARGIN * error / (spec.keys.tolerance or math.inf), _pattern_excess(found))
    # Until the model's lengths are resolved, the error need not fall.
    errors = [trial.estimate.error for trial in trials if not trial.unresolved]
    if sum(a <= b for a, b in itertools.pairwise(errors)) >= MOST_SETBACKS:
        raise OutOfReach(
            f"finer grids have stopped lowering the error, which is about {found.error:.1e}"
        )

    better = ["particles"] * could_take_particles(spec) + ["auto"] * (spec.keys.scheme == "paper")
    schemes = " or ".join(f"`scheme: {name}`" for name in better)
    shortcut = f"; {schemes} often needs far less" if better else ""

    def work(factor: float) -> float:
        return float(solution.mesh.size * max(steps, 1) * factor ** (dimension + 1))

    def fits(factor: float) -> bool:
        memory = resources.memory_needed(spec, grid_with(spec, cells * factor))
        return work(factor) <= MOST_WORK and memory <= free_memory()

    # The cap keeps the work finite, and is far beyond any grid.
    needed = min(excess ** (1 / found.order), 1e9)
    resolving = max(solution.mesh.spacing) / unresolved.cell if unresolved else 0
    needed = max(needed, resolving)
    factor = min(max(needed, LEAST_REFINEMENT), MOST_REFINEMENT)
    if MOST_REFINEMENT < needed < MOST_REFINEMENT**2:
        factor = max(math.sqrt(needed), needed / MOST_REFINEMENT)  # so that this try stays cheap
    # Coarse grids understate the order, so while tries are cheap the best one is assumed.
    hopeful = work(factor) < CHEAP_WORK and not (solution.is_pointed and len(trials) > 1)
    order = (spec.keys.order or 2) if hopeful else max(t.estimate.order for t in trials[-2:])
    if not fits(max(factor, resolving, min(excess ** (1 / order), 1e9))):
        most = next((f for f in (2 ** (k / 4) for k in range(120, 0, -1)) if fits(f)), 1.0)
        raise OutOfReach(
            f"it would need about {cells * needed:.1e} cells along an axis; this machine's memory "
            f"and a day of work reach about {AIM * MARGIN * found.error / most**found.order:.0e}"
            + shortcut
        )
    last = max(needed, factor)
    expected = seconds * last ** (dimension + 1)
    if announce and seconds * factor ** (dimension + 1) > LONG_SECONDS:
        final = grid_with(spec, cells * last)
        memory = resources.format_bytes(resources.memory_needed(spec, final))
        duration = f"{expected:.0f} seconds" if expected < 100 else f"{expected / 60:.0f} minutes"
        announce(
            f"the error is about {found.error:.1e} on {solution.mesh.describe_cells()}; the "
            f"tolerance may take {final.describe_cells()}, {memory} and {duration}{shortcut}"
        )
    return grid_with(spec, cells * factor)
