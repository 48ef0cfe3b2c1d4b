"""One predictor-corrector step along a branch, and the control of its arclength."""

import itertools
import math

import numpy as np

from aggsim.studies.newton import NewtonFailure
from aggsim.studies.steady.branches.corrector import correct
from aggsim.studies.steady.branches.diagram import Branch
from aggsim.studies.steady.branches.family import ContinuationPoint, EquationFamily
from aggsim.studies.steady.rejection import reason_against_root

# The longest step. Two events that undo each other within one step are missed.
MAX_ARCLENGTH_STEP = 0.1
# The angle in radians by which a branch should turn in a step.
TARGET_TURNING_ANGLE = 0.15
# A step in which it turns by more than this angle is rejected.
MAX_TURNING_ANGLE = 0.4
# The range is cut into so many equal intervals. Steps end on the nodes between them where they can,
# so that branches share equations, which are expensive to build. The number is a prime, so that no
# node is a round number, at which an event is likely to lie.
PARAMETER_INTERVALS = 23
# Steps end on those nodes while the parameter's component of the tangent is at least this.
MIN_COMPONENT_FOR_NODES = 0.25
# A step may be so many times longer than planned, if it then reaches a node.
MAX_STEP_EXTENSION = 1.4
# The cause that is given if a branch turns sharply however short the steps are.
CORNER = "it has a corner, or the steady states do not form a curve here"


def step_along(
    family: EquationFamily, branch: Branch, planned: float
) -> tuple[ContinuationPoint, str | None, float]:
    """Return the point about a `planned` arclength beyond a branch's last, or raise NewtonFailure.

    With it come any reason to reject that point, and the arclength for the next step.
    """
    x, tangent, eigenpairs = last = branch.points[-1].point
    earlier = (one.point for one in branch.points[-2::-1] if one.event is None)
    curvature = 0 * tangent
    if before := next(earlier, None):
        curvature = (tangent - before.tangent) / family.distance(before.unknowns, x)
    length, node = _step_to_node(last, planned)
    for _ in range(2):
        prediction, normal = x + length * tangent + length**2 / 2 * curvature, tangent
        if node is not None:
            prediction += tangent * (node - prediction[-1]) / tangent[-1]
            prediction[-1], normal = node, family.parameter_direction()
        elif not 0 <= (fraction := prediction[-1]) <= 1:
            inside = (np.clip(fraction, 0, 1) - last.fraction) / (fraction - last.fraction)
            prediction[:-1] = (x + inside * (prediction - x))[:-1]
        point, jacobian = correct(family, prediction, tangent, eigenpairs, normal=normal)
        if _count_neutral_eigenvalues(point) <= _count_neutral_eigenvalues(
            last
        ) or point.fraction in (0, 1):
            break
        # A state that lies right on an event would hide it.
        length, node = 0.7 * length, None
    pairs = itertools.combinations((tangent, point.unknowns - x, point.tangent), 2)
    angle = max(math.acos(np.clip(family.cosine(x, *pair), -1, 1)) for pair in pairs)
    if not angle <= MAX_TURNING_ANGLE:
        raise NewtonFailure(CORNER)
    ideal = family.distance(x, point.unknowns) * TARGET_TURNING_ANGLE / (angle + 1e-9)
    next_length = min(max(ideal, planned / 2), 2 * planned, MAX_ARCLENGTH_STEP)
    return point, reason_against_root(jacobian, point.eigenpairs), next_length


def _step_to_node(last: ContinuationPoint, planned: float) -> tuple[float, float | None]:
    """Return the arclength of the next step, and the fraction of any node on which it ends."""
    if abs(component := float(last.tangent[-1])) < MIN_COMPONENT_FOR_NODES:
        return planned, None
    # A node that is only just ahead is passed over.
    ahead = last.fraction * PARAMETER_INTERVALS + math.copysign(0.2, component)
    index = math.ceil(ahead) if component > 0 else math.floor(ahead)
    node = min(max(index / PARAMETER_INTERVALS, 0.0), 1.0)
    if (needed := (node - last.fraction) / component) <= MAX_STEP_EXTENSION * planned:
        return needed, node
    return min(planned, needed / 2), None


def _count_neutral_eigenvalues(point: ContinuationPoint) -> int:
    """Return the number of eigenvalues whose growth rate is 0 within the noise."""
    return int((np.abs(point.eigenpairs.values.real) <= point.eigenpairs.noise).sum())
