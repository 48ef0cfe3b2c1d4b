"""Branch switching: finding the branches that leave a branch point, once for all their images.

They leave along the modes whose eigenvalue is 0 there. Where there are several, as on a torus,
which combinations lead to a branch depends on the nonlinear terms. So the simple ones are all
tried: each Fourier mode alone, and sums of two and of three, for stripes, squares and hexagons.
"""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.fourier.series import mode_amplitudes
from aggsim.studies.newton import NewtonFailure
from aggsim.studies.steady import rejection
from aggsim.studies.steady.branches.corrector import correct
from aggsim.studies.steady.branches.events import BifurcationEvent
from aggsim.studies.steady.branches.family import ContinuationPoint, EquationFamily
from aggsim.studies.steady.branches.symmetry import SymmetryGroup
from aggsim.studies.steady.davidson import MIN_DECAYING_MODES
from aggsim.studies.steady.norms import NEGLIGIBLE_CHANGE, rms

# The distances from the branch point at which the first state of a new branch is sought, in turn.
SWITCHING_DISTANCES = (1e-2, 2e-3)
# That state belongs to the branch point if it lies within so many times the distance.
MAX_SWITCHING_OVERSHOOT = 5
# Eigenvalues that would cross 0 within this arclength count as crossing together. The mesh splits
# those that do so in the model, by its error.
EVENT_CLUSTER_LENGTH = 2e-3
# Two states are on the same branch if they are nearer to each other than this fraction of their
# distance from the branch point.
SAME_BRANCH_RTOL = 0.2
# Sums of two modes are tried among at most so many.
MAX_MODES_FOR_PAIRS = 8
# Sums of three modes are tried among at most so many.
MAX_MODES_FOR_TRIPLES = 6


def switch_branches(
    family: EquationFamily, group: SymmetryGroup, event: BifurcationEvent
) -> tuple[list[ContinuationPoint], list[str]]:
    """Return a first state on each branch from a branch point, and why any was left out.

    The branch on which the point was found may be among them.
    """
    origin, found, reasons = event.point.unknowns, list[ContinuationPoint](), list[str]()
    tried: list[Array] = []
    modes = _nearest_to_fourier_modes(family, _null_modes(family, event), origin)
    if all(_needs_negative_densities(family, origin, mode) for mode in modes):
        return [], []
    for direction in _switching_directions(family, event, modes):
        farthest = origin + SWITCHING_DISTANCES[0] * direction
        if group.is_near(farthest, tried, SAME_BRANCH_RTOL * SWITCHING_DISTANCES[0]):
            continue
        tried.append(farthest)
        for step in SWITCHING_DISTANCES:
            with contextlib.suppress(NewtonFailure):
                prediction = origin + step * direction
                point, jacobian = correct(family, prediction, direction, event.point.eigenpairs, 3)
                distance = family.distance(origin, x := point.unknowns)
                if not step / 2 < distance < MAX_SWITCHING_OVERSHOOT * step:
                    continue
                if reason := rejection.reason_against_root(jacobian, point.eigenpairs):
                    # Half of a branch that crosses the empty state is negative, and is no loss.
                    reasons += [reason] * (reason != rejection.NEGATIVE)
                elif not group.is_near(x, [p.unknowns for p in found], SAME_BRANCH_RTOL * distance):
                    sign = np.sign(family.cosine(prediction, point.tangent, x - origin))
                    found.append(point._replace(tangent=sign * point.tangent))
                break
    return found, reasons if found or reasons else ["Newton's method finds no state on it"]


def _needs_negative_densities(family: EquationFamily, origin: Array, mode: Array) -> bool:
    """Whether a mode has both signs in a density that is absent, so that no branch can follow."""
    scales = family.scales(origin)
    is_absent = (rms(family.mesh, family.rho(origin)) < NEGLIGIBLE_CHANGE * scales).ravel()
    of_absent = (family.rho(mode) / scales)[is_absent & family.generic.species.is_density]
    return any(min(own.max(), -own.min()) > rejection.MAX_UNDERSHOOT for own in of_absent)


def _switching_directions(
    family: EquationFamily, event: BifurcationEvent, modes: list[Array]
) -> Iterator[Array]:
    """Yield unit directions in which a branch may leave, normal to the branch that is known."""
    # If the known branch is the less symmetric one, the other runs along the parameter.
    candidates = [family.parameter_direction(), *modes]
    if len(modes) <= MAX_MODES_FOR_PAIRS:
        pairs = itertools.combinations(modes, 2)
        candidates += [first + sign * second for first, second in pairs for sign in (1, -1)]
    if len(modes) <= MAX_MODES_FOR_TRIPLES:
        candidates += [np.sum(triple, axis=0) for triple in itertools.combinations(modes, 3)]
    weights = family.weights(event.point.unknowns)
    known = event.point.tangent * weights
    for candidate in candidates:
        normal = candidate * weights / np.linalg.norm(candidate * weights)
        normal -= (normal @ known) * known
        # What is left of a direction that is nearly the known one is its error.
        if (norm := np.linalg.norm(normal)) > 0.1:
            yield normal / norm / weights
            yield -normal / norm / weights


def _null_modes(family: EquationFamily, event: BifurcationEvent) -> Array:
    """Return the modes whose eigenvalue is 0 at a branch point, by [mode, species, cell…]."""
    x, _, eigenpairs = event.point
    while True:
        moduli = np.abs(eigenpairs.values)
        # Where a branch only turns round there is no slope, so the other eigenvalues set a scale.
        radius = EVENT_CLUSTER_LENGTH * (event.slope or moduli.max() / 20) + 10 * eigenpairs.noise
        is_null = moduli <= max(radius, moduli.min())
        if is_null[-1] and len(moduli) <= MAX_MODES_FOR_PAIRS + eigenpairs.growing:
            more = family.eigenpairs(x, eigenpairs, len(moduli) + 2 * MIN_DECAYING_MODES)
            if len(more.values) > len(moduli):
                eigenpairs = more
                continue
        return np.asarray(eigenpairs.modes[is_null])


def _nearest_to_fourier_modes(family: EquationFamily, modes: Array, x: Array) -> list[Array]:
    """Return unit directions that span some modes, each as near a Fourier mode as can be."""
    from scipy import linalg

    rows = mode_amplitudes(family.mesh, modes / family.scales(x)).reshape(len(modes), -1)
    strongest = np.sort(linalg.qr(rows, mode="r", pivoting=True)[1][: len(modes)])
    pure = np.linalg.lstsq(rows[:, strongest], modes.reshape(len(modes), -1), rcond=None)[0]
    return [one / np.linalg.norm(one * family.weights(x)) for one in np.pad(pure, [(0, 0), (0, 1)])]
