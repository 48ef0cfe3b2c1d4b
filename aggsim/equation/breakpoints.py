"""The breakpoints of formulas in t: the jumps, kinks and extrema that no step may pass over.

Error control sees only the times that a step samples. Interval arithmetic sees those between.
"""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.clock import just_after, just_before
from aggsim.formula import Formula
from aggsim.formula.parts import largest_subformulas, nonsmooth_variables
from aggsim.mesh import Mesh

# Each round of a search cuts an interval into 64 equal parts, at these fractions of it.
_CUT_FRACTIONS = np.linspace(0, 1, 65)
# The relative accuracy of a discontinuity's time, which is well within `just_before` and after.
TIME_RTOL = 1e-14
# An extremum counts if it exceeds the values at both ends by this fraction of their magnitude,
# which is more than interval arithmetic overestimates in the last round of the search.
MIN_PROMINENCE = 1e-6
# The number of rounds in the search for an extremum.
EXTREMUM_ROUNDS = 6
# The number of intervals that each such round hands to the next.
EXTREMUM_CANDIDATES = 4


class BreakpointSearch:
    """A search for the jumps, kinks and extrema in the parts of formulas that depend on t alone."""

    def __init__(self, formulas: Iterable[Formula], mesh: Mesh) -> None:
        # Whatever travels through the domain shows at a fixed place in it as a pulse.
        middle = [(low + high) / 2 for low, high in mesh.domain]
        place = dict(zip("xyz", middle, strict=False)) | {"r": float(np.linalg.norm(middle))}
        parts = (
            part
            for formula in formulas
            for seen in (formula, formula.at(**place))
            for part in largest_subformulas(seen, ["t"])
        )
        # Bounds are taken on boxes in space, so t takes the place of x.
        distinct = dict.fromkeys(parts)
        self._signals = [part.renamed({"t": "x"}) for part in distinct if len(part.program) > 1]
        self._nonsmooth = [signal for signal in self._signals if nonsmooth_variables(signal)]
        self.has_discontinuities = bool(self._nonsmooth)

    def next_discontinuity(self, start: float, end: float) -> float | None:
        """Return the first time between two others at which a formula jumps or has a kink."""
        found = None
        for signal in self._nonsmooth:
            found = (
                _first_discontinuity(signal, just_after(start), found or just_before(end)) or found
            )
        return found

    def next_breakpoint(self, start: float, end: float) -> float | None:
        """Return the first discontinuity between two times, or an extremum that comes before it."""
        found = self.next_discontinuity(start, end)
        for signal in self._signals:
            found = _time_of_extremum(signal, just_after(start), just_before(found or end)) or found
        return found

    def sample_times(self, start: float, end: float) -> Iterator[float]:
        """Yield the breakpoints of the time-dependent formulas, and one time between each pair."""
        for low, high in itertools.pairwise(np.geomspace(start, end, 32).tolist()):
            while low < high:
                reached = self.next_breakpoint(low, high) or high
                yield from ((low + reached) / 2, just_before(reached))
                low = reached


def subdivide(low: Array, high: Array) -> tuple[Array, Array]:
    """Return the lower and upper ends of the 64 equal parts of each of some intervals."""
    cuts = low[:, None] + (high - low)[:, None] * _CUT_FRACTIONS
    return cuts[:, :-1].ravel(), cuts[:, 1:].ravel()


def _first_discontinuity(signal: Formula, start: float, end: float) -> float | None:
    """Return the first time in an interval at which a signal jumps or has a kink, if any."""
    if end - start <= TIME_RTOL * end:
        return end if start < end else None
    cuts = start + (end - start) * _CUT_FRACTIONS
    # The intervals overlap, since a break on the very end of one does not count as within it.
    low, high = cuts[:-1] * (1 - TIME_RTOL / 10), cuts[1:] * (1 + TIME_RTOL / 10)
    for index in np.flatnonzero(signal.bounds([low], [high]).broken):
        if cuts[index] == cuts[index + 1]:
            return float(cuts[index])
        if found := _first_discontinuity(signal, float(cuts[index]), float(cuts[index + 1])):
            return found
    return None


def _time_of_extremum(signal: Formula, start: float, end: float) -> float | None:
    """Return a time at which a signal lies farthest beyond its values at both ends, if it does."""
    if not start < end:
        return None
    ends = signal(np.array([start, end]))
    lowest, highest = ends.min(), ends.max()
    best, found = MIN_PROMINENCE * np.abs(ends).max(), None
    low, high = np.array([start]), np.array([end])
    for _ in range(EXTREMUM_ROUNDS):
        low, high = subdivide(low, high)
        floor, ceiling = signal.bounds([low], [high]).range
        possible = np.maximum(ceiling - highest, lowest - floor)
        if not (possible > best * (1 + MIN_PROMINENCE)).any():
            break
        values = signal(low)
        actual = np.nan_to_num(np.maximum(values - highest, lowest - values), posinf=0)
        if actual.max() > best:
            best, found = actual.max(), float(low[actual.argmax()])
        followed = np.argsort(-possible, kind="stable")[:EXTREMUM_CANDIDATES]
        low, high = low[followed], high[followed]
    return found
