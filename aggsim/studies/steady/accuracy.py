"""The error of a steady state and of its eigenvalues, judged by the same state on other grids."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.engine.schemes.ghost_cells import MIN_CELLS_FOR_ORDER_4 as FEWEST_CELLS
from aggsim.errors import AggsimError
from aggsim.mesh import Mesh
from aggsim.problem.measures import Measures
from aggsim.problem.resources import require_memory
from aggsim.studies.accuracy.three_grids import Estimate, Solution, estimate_error
from aggsim.studies.accuracy.verdict import is_in_doubt
from aggsim.studies.steady import flaws
from aggsim.studies.steady.absence import sizes_of
from aggsim.studies.steady.eigenvalues import ACCURACY, Complex
from aggsim.studies.steady.equation import LEVEL, Equation
from aggsim.studies.steady.linear import Linearisation
from aggsim.studies.steady.newton import NotFound, Progress, newton
from aggsim.studies.steady.search import CHANGED, LISTED, Steady, carried_over, examined

# The other grids that are tried in turn, as factors on the cells along each axis.
COARSER, FINER = (0.5, 0.25, 0.75, 0.62), (2.0, 1.5, 1.25)
# From so many unknowns on, a state is found sooner by way of coarser grids.
LARGE = 6000
# A finer grid is only tried if it has at most so many unknowns, and so takes seconds.
MOST_FINER_UNKNOWNS = 70_000
# An eigenvalue whose error is above this share of the leading ones is worth a finer grid, and one
# above the second share a warning.
UNSURE_EIGENVALUE, WRONG_EIGENVALUE = 0.01, 0.05
# A state on another grid is the same one if it differs by less than this share of its size.
SAME_STATE = 0.2


class Errors(NamedTuple):
    """What other grids say of a steady state."""

    estimate: Estimate | None
    eigenvalues: list[float] | None  # the error of each that is listed
    keeps_stability: bool  # whether the other grid agrees that it is stable, or unstable


def other_grid(mesh: Mesh, factor: float) -> Mesh:
    """Return a grid with so many times the cells. A short axis keeps those that order 4 needs."""
    return mesh.refined([max(factor, min(1, FEWEST_CELLS / n)) for n in mesh.cells])


def error_from_two_grids(change: float, own: Mesh, other: Mesh, order: int) -> float:
    """Return the error of a number on one grid, from its change on another.

    Two grids show no order of convergence, so half that of the scheme is assumed.
    """
    ratio = max(own.cells) / max(other.cells)
    return float(abs(change) / abs(ratio ** (order / 2) - 1))


def up_from_coarser_grids(equation: Equation) -> list[Steady]:
    """Return the steady state on two coarser grids and then on its own, or nothing.

    The error estimate needs those two anyway. Found first, they leave a large grid only a last
    correction. That is only done where Newton's method goes straight to the state.
    """
    if len(equation.initial) * equation.mesh.size < LARGE:
        return []
    quiet = Spec(equation.spec.document, [])
    with contextlib.suppress(AggsimError):
        coarsest = Equation(quiet, other_grid(equation.mesh, COARSER[1]))
        if flaws.flaw_of(coarsest, coarsest.initial):
            return []
        linear = newton(coarsest, coarsest.initial, progress := Progress(setbacks=0))
        moved = sizes_of(linear.rho - coarsest.initial) / coarsest.first_sizes
        if progress.is_direct or moved.max() < CHANGED:
            first = examined(linear)
            second = carried_over(first, Equation(quiet, other_grid(equation.mesh, COARSER[0])))
            own = carried_over(second, equation)
            if _is_same(own, first.linear) and _is_same(own, second.linear):
                return [first, second, own]
    return []


def _is_same(found: Steady, other: Linearisation) -> bool:
    """Whether the state on another grid is the one that was found."""
    own = found.linear
    moved = own.equation.mesh.transfer(own.rho, other.equation.mesh, smoothly=True)
    return bool((sizes_of(other.rho - moved) <= SAME_STATE * own.sizes).all())


def errors_of(found: Steady, known: Sequence[Steady] = ()) -> Errors:
    """Return the errors of a steady state. Raises NotFound if other grids show that it travels.

    Coarser grids come first. Finer ones follow if those lose the state, or leave a doubt. The state
    may be `known` on some of them already.
    """
    equation, rho = found.linear.equation, found.linear.rho
    quiet, tried = Spec(equation.spec.document, []), {equation.mesh}
    others: list[Solution] = []
    errors, second = Errors(None, None, True), None
    for factor in (*COARSER, *FINER):
        mesh = other_grid(equation.mesh, factor)
        is_dear = factor > 1 and len(rho) * mesh.size > MOST_FINER_UNKNOWNS
        is_settled = len(others) >= 2 and not (factor == FINER[0] and _is_unsure(found, errors))
        if mesh in tried or is_dear or is_settled:
            continue
        tried.add(mesh)
        with contextlib.suppress(AggsimError):
            again = next((one for one in known if one.linear.equation.mesh == mesh), None)
            # The eigenvalues are compared on the finest of the other grids alone.
            is_finest = all(one.mesh.size < mesh.size for one in others)
            require_memory(quiet, mesh)
            other = again.linear.equation if again else Equation(quiet, mesh)
            again = again or (carried_over(found, other) if is_finest else None)
            start = equation.mesh.transfer(rho, mesh, smoothly=True)
            there = again.linear if again else newton(other, start)
            if _is_same(found, there):
                others.append(_solution(other, there.rho))
                others.sort(key=lambda one: -one.mesh.size)
                second = again if is_finest else second
                errors = _compared(found, second, others[:2]) if second else errors
    if second:
        _require_rest(found, second)
    return errors


def _solution(equation: Equation, rho: Array) -> Solution:
    """Return a steady state in the form in which the end of a run is judged."""
    order, mesh = equation.plan.order, equation.mesh
    measures = Measures(equation.spec, mesh).between_centres(rho, 0.0, order)
    highest = np.abs(rho).reshape(len(rho), -1).max(axis=1)
    found = Solution(mesh, rho, order, highest, np.full(len(rho), np.nan), tuple(measures))
    return found._replace(signed=tuple(equation.signed.tolist()))


def _compared(found: Steady, second: Steady, others: list[Solution]) -> Errors:
    """Return the errors that follow from the eigenvalues of a second grid and the states of two."""
    equation, rho, estimate = found.linear.equation, found.linear.rho, None
    if len(others) == 2:
        estimate = estimate_error(_solution(equation, rho), others, rho, [False] * len(rho))
    grids = equation.mesh, second.linear.equation.mesh
    # Eigenvalues with nearly the same growth may swap places, so each takes the nearest.
    changes = np.abs(listed(found)[:, None] - second.spectrum.values).min(axis=1)
    changes[0] = max(changes[0], abs((found.spectrum.values[0] - second.spectrum.values[0]).real))
    errors = [error_from_two_grids(change, *grids, equation.plan.order) for change in changes]
    agree = bool(found.spectrum.unstable) == bool(second.spectrum.unstable)
    blurs = found.spectrum.noise + 3 * ACCURACY * np.abs(listed(found)) * (
        not found.linear.is_dense
    )
    return Errors(estimate, (errors + blurs).tolist(), agree)


def listed(found: Steady) -> Complex:
    """Return the eigenvalues that are reported: the leading few, and all that grow."""
    values = found.spectrum.values
    count = max(LISTED, found.spectrum.unstable)
    return values[: count + int(values[:count][-1].imag > 0)]


def eigenvalue_share(found: Steady, errors: Errors) -> float:
    """Return the first eigenvalue's error, as a share of the size of those that are listed."""
    pace = float(np.abs(listed(found)).mean()) + found.spectrum.noise / UNSURE_EIGENVALUE
    return errors.eigenvalues[0] / pace if errors.eigenvalues else 0.0


def _is_unsure(found: Steady, errors: Errors) -> bool:
    """Whether a finer grid might overturn what the coarser ones say."""
    is_vague = eigenvalue_share(found, errors) > UNSURE_EIGENVALUE or not errors.keeps_stability
    return is_vague or errors.estimate is None or is_in_doubt(errors.estimate)


def _require_rest(found: Steady, second: Steady) -> None:
    """Raise NotFound if a state creeps at the same speed on two grids, which is no grid's pull."""
    own, other = found.linear.velocity, second.linear.velocity
    is_notable = np.linalg.norm(found.linear.slides @ found.linear.rate) > found.spectrum.noise
    if is_notable and np.linalg.norm(own - other) < 0.1 * np.linalg.norm(own):
        raise NotFound(flaws.travelling(found.linear))


def hides_unstable_waves(equation: Equation, rho: Array) -> bool:
    """Whether a uniform state that is stable on the grid is unstable by the dispersion relation.

    No grid shows waves that are shorter than two of its cells.
    """
    from aggsim.studies.stability.analysis import analyse

    sizes = equation.sizes(rho).ravel()
    if any(np.ptp(own) > LEVEL * size for own, size in zip(rho, sizes, strict=True)):
        return False
    try:
        theory = analyse(Spec(equation.spec.document, []), may_circle=True, sign_only=True)
    except AggsimError:
        return False
    levels = rho.reshape(len(rho), -1).mean(axis=1)
    is_same = np.abs(list(theory.state.values()) - levels) <= 1e-3 * sizes
    return bool(is_same.all() and theory.stable is False)
