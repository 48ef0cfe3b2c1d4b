"""The errors of a steady state and of its eigenvalues, from the same state on other meshes."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array, flat_by_species
from aggsim.config.checked import Spec
from aggsim.errors import AggsimError
from aggsim.mesh import Mesh
from aggsim.problem.assembly import build_problem
from aggsim.problem.measures import Measures
from aggsim.problem.resources import require_memory
from aggsim.studies.accuracy.checks import needs_finer_mesh
from aggsim.studies.accuracy.refinement import scaled_mesh, solve_on_other_meshes
from aggsim.studies.accuracy.richardson import two_mesh_error
from aggsim.studies.accuracy.solution_error import ErrorEstimate, FinalState, estimate_error
from aggsim.studies.newton import NewtonFailure
from aggsim.studies.steady import rejection, search
from aggsim.studies.steady.davidson import EIGENVECTOR_RTOL
from aggsim.studies.steady.deflation import DeflatedJacobian
from aggsim.studies.steady.eigenvalues import leading_eigenpairs
from aggsim.studies.steady.equation import SteadyEquation
from aggsim.studies.steady.norms import NEGLIGIBLE_CHANGE, rms
from aggsim.studies.steady.roots import find_root
from aggsim.studies.steady.search import SteadyState

# From so many unknowns on, a state is found sooner by way of coarser meshes.
MIN_UNKNOWNS_FOR_MESH_SEQUENCING = 6000
# A finer mesh is only tried if it has at most so many unknowns, and so takes seconds.
MAX_FINER_UNKNOWNS = 70_000
# A larger relative error of the leading eigenvalue than this is worth a finer mesh.
MAX_CONCLUSIVE_EIGENVALUE_ERROR = 0.01
# An eigenvalue on another mesh is plainly the same one if it differs by less than this fraction.
SAME_EIGENVALUE_RTOL = 0.01
# A state on another mesh is the same one if it differs by less than this fraction of its scale.
SAME_STATE_RTOL = 0.2

UNCONFIRMED = "a state that solves the equation on this grid is found on no other; use more cells"
UNRESOLVED_INSTABILITY = (
    "the uniform state is stable on this grid, but `aggsim stability` finds modes that grow on it; "
    "use more cells"
)
UNDECIDED_SEARCH = "the search for growing modes does not converge, so stability is not known"


class SteadyStateErrors(NamedTuple):
    """The errors of a steady state that other meshes show. The `estimate` needs two of them."""

    estimate: ErrorEstimate | None = None
    of_eigenvalues: Sequence[float] = ()  # of each that is reported
    relative_eigenvalue_error: float = 0.0  # that of the first, over the mean modulus of them all
    agrees_on_stability: bool = True  # whether the second mesh does


def _on_mesh(equation: SteadyEquation, mesh: Mesh) -> SteadyEquation:
    """Return the same equation on another mesh, without repeating its warnings."""
    quiet = Spec(equation.spec.document, [])
    require_memory(quiet, mesh)
    return SteadyEquation(build_problem(quiet, mesh))


def find_by_mesh_sequencing(equation: SteadyEquation) -> list[SteadyState]:
    """Return the steady state on two coarser meshes and then on its own, or else nothing.

    The error estimate needs those two anyway. Found first, they leave a large mesh only a last
    correction. That is only done where Newton's method goes straight to the state.
    """
    if equation.initial.size < MIN_UNKNOWNS_FOR_MESH_SEQUENCING:
        return []
    quarter, half = scaled_mesh(equation.mesh, 0.25), scaled_mesh(equation.mesh, 0.5)
    with contextlib.suppress(AggsimError):
        coarsest = _on_mesh(equation, quarter)
        if rejection.reason_against_state(coarsest, coarsest.initial):
            return []
        root, is_nearest = find_root(coarsest, coarsest.initial, max_increases=0)
        changes = rms(root.mesh, root.rho - coarsest.initial) / coarsest.initial_scales
        if is_nearest or changes.max() < search.SIGNIFICANT_CHANGE:
            first = search.accept_root(root, nearest_only=True)
            second = search.find_on_other_mesh(first, _on_mesh(equation, half), nearest_only=True)
            own = search.find_on_other_mesh(second, equation)
            if _is_same_state(own.jacobian, root) and _is_same_state(own.jacobian, second.jacobian):
                return [first, second, own]
    return []


def _is_same_state(own: DeflatedJacobian, other: DeflatedJacobian) -> bool:
    """Whether the root on another mesh is the same steady state as the one on its own mesh."""
    difference = other.rho - own.mesh.transfer(own.rho, other.mesh, smoothly=True)
    return bool((rms(other.mesh, difference) <= SAME_STATE_RTOL * own.scales).all())


def estimate_errors(state: SteadyState, known: Sequence[SteadyState] = ()) -> SteadyStateErrors:
    """Return the errors of a steady state, which may be `known` on some other meshes already.

    Raises NewtonFailure if no other mesh has the state, or if one gives a reason to reject it.
    """
    own, final = state.jacobian, _as_final_state(state.jacobian)
    accepted = {one.jacobian.mesh: one for one in known if one is not state}

    def solve(mesh: Mesh) -> FinalState | None:
        if mesh in accepted:
            return _as_final_state(accepted[mesh].jacobian)
        with contextlib.suppress(AggsimError):
            guess = own.mesh.transfer(own.rho, mesh, smoothly=True)
            root, _ = find_root(_on_mesh(own.equation, mesh), guess)
            if _is_same_state(own, root):
                # The eigenvalues are compared on the finest of the other meshes alone.
                if all(other.size <= mesh.size for other in accepted):
                    modes = own.mesh.transfer(state.eigenpairs.modes, mesh, smoothly=True)
                    accepted[mesh] = search.accept_root(root, modes, nearest_only=True)
                return _as_final_state(root)
        return None

    compared: dict[tuple[Mesh, ...], SteadyStateErrors] = {}

    def errors_from(others: list[FinalState]) -> SteadyStateErrors:
        if (meshes := tuple(other.mesh for other in others)) not in compared:
            errors, estimate = _eigenvalue_errors(state, accepted[meshes[0]]), None
            if len(others) == 2:
                estimate = estimate_error(final, others, own.rho, [False] * len(own.rho))
            compared[meshes] = errors._replace(estimate=estimate)
        return compared[meshes]

    def is_conclusive(others: list[FinalState]) -> bool:
        estimate, _, relative_error, agrees = errors_from(others)
        is_stability_sure = agrees and relative_error <= MAX_CONCLUSIVE_EIGENVALUE_ERROR
        return is_stability_sure and estimate is not None and not needs_finer_mesh(estimate)

    def is_affordable(mesh: Mesh) -> bool:
        # A state needs a second mesh, so a slightly finer one is the last resort at any size.
        is_last_resort = not accepted and mesh.size < 2 * own.mesh.size
        return is_last_resort or len(own.rho) * mesh.size <= MAX_FINER_UNKNOWNS

    if not (others := solve_on_other_meshes(own.mesh, solve, is_conclusive, is_affordable)):
        raise NewtonFailure(UNCONFIRMED)
    second = accepted[others[0].mesh].jacobian
    reason = rejection.reason_against_undershoot(own, second)
    if reason := reason or rejection.reason_against_motion(*state, second):
        raise NewtonFailure(reason)
    return errors_from(others)


def _as_final_state(root: DeflatedJacobian) -> FinalState:
    """Return a root with its measures, in the form in which the end of a run is judged."""
    equation, order = root.equation, root.equation.plan.order
    measures = Measures(equation.spec, root.mesh).with_interpolated_maxima(root.rho, 0.0, order)
    return FinalState.of_steady_state(root.mesh, equation.species, root.rho, order, measures)


def _eigenvalue_errors(state: SteadyState, second: SteadyState) -> SteadyStateErrors:
    """Return the errors of the reported eigenvalues, from those on a second mesh."""
    (own, eigenpairs), values, there = state, state.reported_eigenvalues, second.eigenpairs
    # Eigenvalues with nearly the same growth may swap places, so each takes the nearest.
    changes = np.abs(values[:, None] - there.values).min(axis=1)
    if not there.is_complete and (changes > SAME_EIGENVALUE_RTOL * np.abs(values)).any():
        # Only those near 0 have been sought there, and one that is missing may be far from it.
        there = leading_eigenpairs(second.jacobian, search.MIN_REPORTED_EIGENVALUES, there.modes)
        changes = np.abs(values[:, None] - there.values).min(axis=1)
    changes[0] = max(changes[0], abs((values[0] - there.values[0]).real))
    errors = abs(two_mesh_error(changes, own.mesh, second.jacobian.mesh, own.equation.plan.order))
    errors += eigenpairs.noise + (0 if own.is_dense else 3 * EIGENVECTOR_RTOL * np.abs(values))
    scale = np.abs(values).mean() + eigenpairs.noise / MAX_CONCLUSIVE_EIGENVALUE_ERROR
    agrees = bool(eigenpairs.growing) == bool(there.growing)
    return SteadyStateErrors(None, errors.tolist(), float(errors[0] / scale), agrees)


def has_unresolved_instability(equation: SteadyEquation, rho: Array) -> bool:
    """Whether a state is uniform and unstable by its dispersion relation, whatever the mesh says.

    No mesh shows modes that are shorter than two of its cells.
    """
    from aggsim.studies.stability.analysis import analyse

    scales = equation.scales(rho).ravel()
    if (np.ptp(flat_by_species(rho), axis=1) > NEGLIGIBLE_CHANGE * scales).any():
        return False
    try:
        theory = analyse(Spec(equation.spec.document, []), allow_oscillation=True, sign_only=True)
    except AggsimError:
        return False
    is_same = np.abs(list(theory.state.values()) - equation.mesh.average(rho)) <= 1e-3 * scales
    return bool(is_same.all() and theory.stable is False)
