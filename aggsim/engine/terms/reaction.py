"""Growth and death, R(ρ, x, t)."""

import functools
import math
from collections.abc import Callable

import numpy as np

from aggsim.engine.terms import Pointwise, Source
from aggsim.engine.terms.look_ahead import calm_span, time_gone_by
from aggsim.grid import Array

# A step is this many times the reaction's own time, as a share of the domain that mass may cross.
PACE = 4
# Euler steps then take at most this share of a cell's mass, which transport leaves to them.
MOST_TAKEN = 0.2


class Reaction(Source):
    remedy = "the reaction blows up, or is too fast; give it a limit, or lower final_time"

    def __init__(
        self,
        law: Pointwise,
        probe: Callable[[Array, Array], Array] | None,
        spacing: float,
        length: float,
    ) -> None:
        """`probe` takes densities and times, if the law depends on time."""
        self._law, self._probe, self._spacing, self._length = law, probe, spacing, length
        self.is_even = not law.depends_on_position

    def rate(self, rho: Array, t: float) -> Array:
        return self._law(rho, t)

    def rate_at_nodes(self, rho: Array, t: float) -> Array:
        return self._law.at_nodes(rho, t)

    def slopes(self, rho: Array, t: float) -> Array:
        # Kept off zero, where a root of ρ is infinitely steep and yet takes next to nothing.
        floors = 1e-3 * _peaks(rho).reshape(-1, *[1] * (rho.ndim - 1))
        slopes = self._law.slopes(np.maximum(rho, floors), t)
        return np.where(np.isfinite(slopes), slopes, 0)

    def longest_step(self, rho: Array, t: float, distance: float) -> float:
        rates, peaks, age = self._law(rho, t), _peaks(rho), time_gone_by(t)
        share = (rho.ndim - 1) * distance * min(PACE / self._length, 2 * MOST_TAKEN / self._spacing)
        paces = _peaks(np.abs(self.slopes(rho, t)).sum(axis=1))
        for species in np.flatnonzero(peaks < 1e-2 * age * _peaks(-rates)):
            paces[species] *= not self._ends_in_finite_time(rho, t, rates, int(species))
        # A source has no slope. Its time is that in which it doubles the density.
        supply = _peaks(np.abs(rates))
        fastest = float(np.maximum(paces, supply / (peaks + 0.1 * age * supply + 1e-300)).max())
        step = min(share, 0.5) / fastest if fastest > 0 else math.inf
        if self._probe:
            probe = functools.partial(self._probe, rho)
            calm = calm_span(probe, t, share**2 / 2 * float(peaks.max()))
            # Beside no density at all, any change is infinitely large.
            step = min(step, max(calm, (1e-6 if peaks.any() else 1e-3) * share * age))
        return step

    def _ends_in_finite_time(self, rho: Array, t: float, rates: Array, species: int) -> bool:
        """Whether the loss is less than linear, as −√ρ is. Its slope would then stall the run."""
        halved = rho.copy()
        halved[species] /= 2
        return bool(self._law(halved, t)[species].min() < 0.51 * rates[species].min())


def _peaks(values: Array) -> Array:
    """Of each species."""
    return np.asarray(values.reshape(len(values), -1).max(axis=1))
