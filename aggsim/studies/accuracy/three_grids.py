"""Adapters of `solution_error` for callers that give a signed flag for each species."""

from collections.abc import Sequence
from typing import NamedTuple

from aggsim.arrays import Array
from aggsim.mesh import Mesh
from aggsim.species import Mixture, Species
from aggsim.studies.accuracy import solution_error
from aggsim.studies.accuracy.solution_error import ErrorEstimate, FinalState

Estimate = ErrorEstimate


class Solution(NamedTuple):
    """A `FinalState` with signed flags in place of its species."""

    mesh: Mesh
    rho: Array
    order: int
    peaks: Array
    decay_times: Array
    measures: tuple[float, ...] = ()
    signed: tuple[bool, ...] = ()


def estimate_error(
    own: Solution, others: list[Solution], initial: Array, may_collapse: Sequence[bool]
) -> ErrorEstimate:
    """Return `solution_error.estimate_error` of these solutions."""
    species = Mixture(Species("", not is_signed) for is_signed in own.signed)
    first, *rest = (FinalState(one.mesh, species, *one[1:6]) for one in (own, *others))
    return solution_error.estimate_error(first, rest, initial, may_collapse)
