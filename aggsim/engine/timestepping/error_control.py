"""How large an error one step may make. Each species is judged on its own scale.

The allowance follows the grid's own error, which is about δ^p ρ for a scheme of order p. The
error in time then shrinks with h like that in space, and the three grids of an estimate see both.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array, by_species, differences
from aggsim.engine.clock import FLEETING
from aggsim.engine.normal_form import Reaction
from aggsim.engine.schemes.base import Scheme
from aggsim.engine.schemes.limiting import TRACE

# A step's error may be this share of |δ^p ρ|, by the order p. The estimate is that of a
# method of lower order, and so about ten times the true error.
SHARE_OF_SPACE_ERROR = {2: 0.02, 4: 0.15}
# Beside that, it may be this share of the change times n⁻³, and at most that share of it.
SHARE_OF_CHANGE, MOST_OF_CHANGE = 10, 3e-4
# The bounds of the allowance, as shares of a species' mass.
LEAST_ERROR, MOST_ERROR = 1e-10, 5e-4
# A cell is judged against its own density plus this share of its species' peak,
FLOOR = 1e-3
# and may have so many times the error that is allowed on average.
ONE_CELL = 10
# The error may be this share of the step's change. That keeps steps short enough for a small
# instability to grow, which a long one would damp. Limiters blur the rate at order 2.
MOST_OF_RIPPLE = {2: 0.05, 4: 0.02}
# Changes below this share of the peak are lost in the rounding of the rate.
NOISE = {2: 1e-9, 4: 1e-11}
# A Jacobian from differences adds a ripple of up to this share of a uniform change.
OF_UNIFORM_CHANGE = 1e-5
# Below this share of its first density a species has faded, and needs only this accuracy.
FADED, FADED_ERROR = 1e-12, 5e-3
# Below this share of its first density, a reacting species is 0.
EXTINCT = 1e-100
# A step is no more than this factor shorter or longer than the one before.
MOST_SHRINKING, MOST_STRETCHING = 0.2, 5.0
# A species that starts from nothing grows like a power of t, whose relative error no step lowers.
# It is let off in a step of this share of the time to the next output.
FIRST_MOMENT = 1e-12
# An explicit step counts as changing at least this share of the mass, as its change may cancel.
LEAST_CHANGE = 3e-3
# A density may slide along a jump of its reaction. No step then brings the error below this share
# of the change, and the error may be that share of the mass over the cells along an axis.
SLIDING, SLIDING_ERROR = 0.01, 0.4


def step_factor(excess: float, order: int) -> float:
    """Return the factor for a step whose error, of an order in Δt, was `excess` times too large."""
    if not excess < np.inf:
        return MOST_SHRINKING
    # The usual controller, with a safety factor of 0.9. The floor keeps an error of 0 finite.
    wanted: float = 0.9 * max(excess, 1e-12) ** (-1 / order)
    return min(max(wanted, MOST_SHRINKING), MOST_STRETCHING)


@functools.lru_cache(maxsize=32)
def _stencil_cells(n: int, order: int, wraps: bool) -> NDArray[np.intp]:
    """Return the cells that a ring's differences need, or the difference that each cell takes."""
    if wraps:
        return np.arange(-order // 2, n + order // 2) % n
    return (np.arange(n) - order // 2).clip(0, n - order - 1)


def _roughness(rho: Array, order: int, periodic: tuple[bool, ...]) -> Array:
    """Return |δ^order ρ| in each cell, summed over the axes, by [species, flat cell]."""
    found: Array | float = 0.0
    for axis, (n, wraps) in enumerate(zip(rho.shape[1:], periodic, strict=True), start=1):
        if wraps:
            extended = rho.take(_stencil_cells(n, order, True), axis)
            found = found + np.abs(differences(extended, order, axis))
        elif n > order:
            sizes = np.abs(differences(rho, order, axis))
            found = found + sizes.take(_stencil_cells(n, order, False), axis)
    return by_species(found if isinstance(found, np.ndarray) else np.zeros(rho.shape))


class Allowance:
    """The local error tolerance of one step, for each species.

    `start` holds the densities at its beginning, by [species, cell…], `order` is that in space, and
    `horizon` is the time that is left to the next output.
    """

    def __init__(
        self, scheme: Scheme[Any], order: int, start: Array, t: float, dt: float, horizon: float
    ) -> None:
        model, coarsening = scheme.model, scheme._plan.coarsening
        self._model, self._order, self._t, self._dt = model, order, t, dt
        self._start = start.reshape(len(start), -1)
        self._least = EXTINCT / LEAST_ERROR * model.species.scales
        sizes = model.species.magnitude(self._start)
        self.peaks = sizes.max(axis=1)
        self._rough = _roughness(start, order, model.mesh.periodic)
        # An upper bound that all three grids shared would hide the error in time from an estimate.
        slack = coarsening**2
        self._of_change = min(
            SHARE_OF_CHANGE * max(model.mesh.shape) ** -3.0, MOST_OF_CHANGE * slack
        )
        self._most = MOST_ERROR * slack
        self._is_first_moment, self._is_fleeting = dt <= FIRST_MOMENT * horizon, dt <= FLEETING * t
        # Of each species, as shares of its mass.
        self._space_error = self._rough.sum(axis=1) / (sizes.sum(axis=1) + self._least)
        self._faded = FADED_ERROR * (self.peaks < FADED * model.species.scales) * (self.peaks > 0)

    def shares(self, changes: Array) -> Array:
        """Return each species' allowance as a share of its mass, given that of its change."""
        wanted = SHARE_OF_SPACE_ERROR[self._order] * self._space_error + self._of_change * changes
        return np.asarray(np.minimum(wanted + LEAST_ERROR, self._most) + self._faded)

    def is_rounding(self, error: Array) -> bool:
        """Whether an error is lost in rounding, and so says nothing of how long a step may be."""
        return bool((np.abs(by_species(error)).max(axis=1) <= NOISE[4] * self.peaks).all())

    def is_rougher(self, end: Array) -> bool:
        """Whether Σ|δ^p ρ| of any species has grown during the step."""
        rough = _roughness(end, self._order, self._model.mesh.periodic)
        return bool((rough.sum(axis=1) > self._rough.sum(axis=1)).any())

    def excess_in_cells(self, end: Array, error: Array) -> float:
        """Return the error over what is allowed, in the worst cell of the worst species."""
        rough = np.maximum(self._rough, _roughness(end, self._order, self._model.mesh.periodic))
        end, error = end.reshape(rough.shape), error.reshape(rough.shape)
        change, wrong = end - self._start, np.abs(error)
        masses, peaks = self._sizes(end)
        shares = self.shares(np.abs(change).sum(axis=1) / masses)
        allowed = shares[:, None] * (np.abs(end) + FLOOR * peaks[:, None])
        allowed += SHARE_OF_SPACE_ERROR[self._order] * rough
        in_cells = (wrong / allowed).max(axis=1) / ONE_CELL
        in_all = wrong.sum(axis=1) / (shares * masses)

        low, high = change.min(axis=1), change.max(axis=1)
        largest = np.maximum(high, -low)
        # A Jacobian from differences passes this much of one species' change on to another.
        noise = (NOISE[self._order] + 1e-9 * (largest / peaks).max()) * peaks
        # Where the grid makes densities negative, clipping stirs them by as much in every step.
        noise -= np.minimum(end.min(axis=1) - self._model.species.lower_bounds, 0)
        noise += OF_UNIFORM_CHANGE * largest
        if self._order == 2:  # where a cell's slope may come and go
            noise += (
                TRACE
                * peaks
                * (self._model.species.magnitude(self._start).min(axis=1) < TRACE * peaks)
            )
        share = MOST_OF_RIPPLE[self._order]
        in_ripple = np.maximum(
            wrong.max(axis=1) / (share * largest + noise),
            (error.max(axis=1) - error.min(axis=1)) / (share * (high - low) + noise),
        )
        return self._worst(np.maximum(np.maximum(in_cells, in_all), in_ripple), end)

    def excess_in_all(self, end: Array, error: Array, power: float) -> float:
        """Return the error over what is allowed, for a step that the grid's speeds bound already.

        Such a step moves a point mass as well as the grid can, so only the mass is held to the
        full allowance. That is raised to a `power`, where the estimate is of a lower order.
        """
        end, error = end.reshape(self._start.shape), error.reshape(self._start.shape)
        masses = self._sizes(end)[0]
        changes = np.abs(end - self._start).sum(axis=1)
        shares = self.shares(changes / masses + LEAST_CHANGE) ** power
        if any(term.is_discontinuous for term in self._model.in_role(Reaction)):
            slides = np.abs(error).sum(axis=1) > SLIDING * changes
            shares[slides] += SLIDING_ERROR / max(self._model.mesh.shape)
        in_shape = np.abs(error).sum(axis=1) / (shares + self._space_error / 4)
        return self._worst(np.maximum(in_shape, np.abs(error.sum(axis=1)) / shares) / masses, end)

    def _sizes(self, end: Array) -> tuple[Array, Array]:
        """Return each species' Σ|ρ| and peak at the step's end, kept away from 0.

        The end counts, since a species that has fallen far may grow again from there.
        """
        sizes = np.abs(end)
        return sizes.sum(axis=1) + self._least, sizes.max(axis=1) + self._least

    def _worst(self, excess: Array, end: Array) -> float:
        """Return the largest excess of any species, but for those that just begin or end."""
        if not np.isfinite(excess).all():
            return np.inf
        if self._is_first_moment:
            excess[self.peaks == 0] = 0
        if self._is_fleeting:  # as when a species ends in finite time
            has_fallen = self._model.species.magnitude(end).max(axis=1) < self.peaks
            excess[has_fallen & ~self._blows_up()] = 0
        return float(excess.max())

    def _blows_up(self) -> NDArray[np.bool_]:
        """Whether each species' reaction would add more than its peak to a cell in this step.

        An implicit step across a blow-up changes the sign, which must not pass for extinction.
        """
        if not (reaction := self._model.reaction):
            return np.zeros(len(self.peaks), bool)
        rates = reaction(self._start.reshape(-1, *self._model.mesh.shape), self._t)
        growth = (np.sign(self._start) * by_species(rates)).max(axis=1)
        return np.asarray(growth * self._dt > self.peaks)
