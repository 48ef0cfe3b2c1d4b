"""Mesh refinement for any study: the meshes that show an error, and the loop for a tolerance.

A study supplies only the function that solves its problem on a mesh. For a solution it writes

    def solve(mesh):                                  # None if the solution is not found there
        return FinalState.of_steady_state(mesh, species, rho_on(mesh), order)

    def estimate(others):
        return estimate_error(own, others, initial, may_collapse)

    def level(mesh):
        others = solve_on_other_meshes(
            mesh, solve, lambda others: not needs_finer_mesh(estimate(others)), is_cheap
        )
        return RefinementLevel(spec, mesh, estimate(others) if len(others) == 2 else None, steps)

    refine(spec, level)                               # its last call of `level` is the result

and for a number that one other mesh must do for

    for other in second_meshes(mesh, max_cost):
        if (there := value_on(other)) is not None:
            return abs(two_mesh_error(value - there, mesh, other, order))

The extrapolation, with its rule for the order, is in `richardson`. The criterion by which a
tolerance is met is in `tolerance`.
"""

import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from aggsim.config.checked import Spec
from aggsim.engine.schemes.ghost_cells import MIN_CELLS_FOR_ORDER_4
from aggsim.errors import RunError
from aggsim.mesh import Mesh
from aggsim.studies.accuracy import tolerance
from aggsim.studies.accuracy.tolerance import Announce, RefinementLevel

Solved = TypeVar("Solved")

# The factors on the cells of the meshes that are tried in turn, until two have a solution.
MESH_FACTORS = (0.5, 0.25, 0.75, 0.62, 2.0, 1.5, 1.25)
# With fewer cells along the longest axis there are no two coarser meshes, and finer ones are cheap.
MIN_CELLS_TO_COARSEN = 8


def scaled_mesh(mesh: Mesh, factor: float) -> Mesh:
    """Return a mesh with so many times the cells. A short axis keeps those that order 4 needs."""
    min_cells = MIN_CELLS_FOR_ORDER_4 if max(mesh.cells) >= 4 * MIN_CELLS_FOR_ORDER_4 else 2
    return mesh.refined([max(factor, min(1, min_cells / n)) for n in mesh.cells])


def solve_on_other_meshes(
    mesh: Mesh,
    solve: Callable[[Mesh], Solved | None],
    is_conclusive: Callable[[list[Solved]], bool],
    is_cheap: Callable[[Mesh], bool],
    varying_axes: Sequence[bool] = (),
) -> list[Solved]:
    """Return the solutions on two other meshes, the finer first, or fewer if no two are found.

    Coarser meshes come first. `solve` returns None where it finds no solution, and another mesh is
    then tried. If two coarser solutions fail the check `is_conclusive`, one on a mesh twice as fine
    replaces the coarsest; that mesh is refined along the `varying_axes` only, if there are any.
    Finer meshes are tried only if `is_cheap` allows them.
    """
    solutions: dict[Mesh, Solved | None] = {mesh: None}

    def attempt(other: Mesh) -> list[Solved]:
        """Solve on one more mesh, and return the two finest solutions so far."""
        if other not in solutions:
            solutions[other] = solve(other)
        ordered = sorted(solutions.items(), key=lambda item: -item[0].size)
        return [solution for _, solution in ordered if solution is not None][:2]

    is_tiny = max(mesh.cells) < MIN_CELLS_TO_COARSEN
    found: list[Solved] = []
    for factor in (4, 2, 3) if is_tiny else MESH_FACTORS:
        other = scaled_mesh(mesh, factor)
        if (factor < 1 or is_tiny or is_cheap(other)) and len(found := attempt(other)) == 2:
            break
    finer = mesh.refined([1 + varies for varies in varying_axes] if any(varying_axes) else 2)
    if factor < 1 and is_cheap(finer) and not is_conclusive(found):
        return attempt(finer)
    return found


def candidate_comparison_meshes(mesh: Mesh, max_cost: float) -> list[Mesh]:
    """Return the meshes to try in turn, where an error must come from only one other mesh.

    A finer mesh is the better guide, and comes first if it has at most `max_cost` times the cells.
    """
    cheap = [factor for factor in (2, 1.5) if factor**mesh.dimension <= max_cost]
    meshes = dict.fromkeys(scaled_mesh(mesh, factor) for factor in (*cheap[:1], 2 / 3, 1.5))
    return [other for other in meshes if max(other.cells) != max(mesh.cells)]


def refine(
    spec: Spec, solve: Callable[[Mesh], RefinementLevel | None], announce: Announce | None = None
) -> None:
    """Solve on the spec's mesh, or with a tolerance on finer and finer ones until it is met.

    `solve` keeps its own result, and returns what is known of its error, or None to end the loop.
    Only the last call's warnings reach the user. Raises RunError if the tolerance is out of reach.
    """
    if spec.keys.tolerance is None:
        solve(spec.mesh)
        return
    mesh, earlier_warnings = tolerance.first_mesh(spec), dict(spec.warned)
    levels: list[RefinementLevel] = []
    try:
        while True:
            spec.warned.clear()
            spec.warned.update(earlier_warnings)
            started = time.perf_counter()
            with spec.holding_warnings() as notes:
                level = solve(mesh)
            if level is None or level.meets_tolerance:
                return
            levels.append(level)
            mesh = tolerance.next_mesh(levels, time.perf_counter() - started, announce)
    except tolerance.ToleranceOutOfReach as limit:
        cause = f"{spec.keys.tolerance:g} is out of reach: {limit}"
        raise RunError(spec.document.describe(("tolerance",), cause)) from None
    finally:
        spec.release_warnings(notes)
