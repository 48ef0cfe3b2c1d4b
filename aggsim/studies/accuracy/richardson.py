"""Richardson's estimate of an error, from the differences between three grids."""

from collections.abc import Iterable
from typing import NamedTuple

# A lower observed order is raised to this, since the estimate has no bound as the order nears 0.
LOWEST_ORDER = 0.5


class Error(NamedTuple):
    """The estimated error of one quantity."""

    size: float
    order: float  # at which it falls, within what the scheme can do
    converges: bool
    coarse: float = 0.0  # the distance between the two coarser results

    def over(self, scale: float) -> "Error":
        """Return the error as a share of a scale, or 0 if there is none."""
        size, coarse = (part / scale if scale else 0.0 for part in (self.size, self.coarse))
        return self._replace(size=size, coarse=coarse)


class GridTriple(NamedTuple):
    """Three grids, the finest first, from whose results an error is extrapolated."""

    widths: tuple[float, ...]  # of their cells, over those of the finest
    own: int  # the one whose error is sought
    order: float  # of the scheme

    def observed_order(self, ratio: float) -> float:
        """Return the p at which errors h^p give a coarse difference `ratio` times the fine one."""
        _, middle, widest = self.widths
        # Bisection, over more than the range of orders that any scheme has.
        low, high = 1e-3, 8.0
        for _ in range(20):
            p = (low + high) / 2
            low, high = (p, high) if widest**p - middle**p < ratio * (middle**p - 1) else (low, p)
        return p

    def error(self, distances: Iterable[float], noise: float) -> Error:
        """Return the error on the run's own grid, by Richardson's extrapolation.

        The `distances` are that between the two finer results, and that between the two coarser.
        Those below `noise` show no order.
        """
        fine, coarse = map(float, distances)
        noise += 1e-300
        observed = self.observed_order((coarse + noise) / (fine + noise))
        order = min(max(observed, LOWEST_ORDER), self.order)
        of_finest = fine / (self.widths[1] ** order - 1)
        # With an order of 0.1 or less the differences hardly fall, which is no convergence.
        return Error(of_finest + sum((fine, coarse)[: self.own]), order, observed > 0.1, coarse)

    def error_of_number(self, values: list[float], order: float) -> float:
        """Return the error of a number, given the order at which the density converges.

        Unlike a distance, a number can agree on two grids by chance, or swing from side to side.
        """
        fine, coarse = values[0] - values[1], values[1] - values[2]
        _, middle, widest = self.widths
        # The least that the two coarser grids leave room for, if the number beats the density.
        best = self.order + 1 if self.order > 2 else order + 0.5
        least = abs(coarse) / (widest**best - middle**best)
        if fine * coarse > 0:
            order = min(max(self.observed_order(coarse / fine), LOWEST_ORDER), self.order)
        else:
            order = min(order, 2)
        of_finest = max(abs(fine) / (middle**order - 1), least)
        return float(of_finest + abs(values[self.own] - values[0]))
