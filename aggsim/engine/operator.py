"""The semi-discrete equation dρ/dt = rate(ρ, t), which is all that an implicit step knows."""

from typing import Any

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.schemes.base import Balance, Evaluation, Scheme


class Operator:
    """A scheme's equation near one state, whose speeds set the viscosity.

    Densities are plain arrays by [species, cell…]. On a line a batch of states may come first.
    The rate holds every term, the fields and the sides; what enters through those counts as a
    source.
    """

    def __init__(self, scheme: Scheme[Any], at: Evaluation) -> None:
        self._scheme, self._at = scheme, at
        self.model, self.reach = scheme.model, scheme.reach
        self.rho, self.t = scheme.layout.cells(at.rho).copy(), at.t
        self.is_local = not self.model.is_nonlocal
        self.sides = scheme.sides
        model = self.model
        laws = (
            model.pressure,
            model.mobility,
            model.reaction,
            model.flow,
            model.variable_diffusions,
            model.sides,
        )
        self._has_laws = any(laws)
        self.evaluations = 0
        # Empty cells with a sink, which can take no more than flows in.
        self._drained: Array | None = None
        if self.model.reaction and not self.rho.all():
            drained = (self.rho == 0) & (self.reaction_rate() < 0)
            drained[self.model.species.lower_bounds < 0] = False
            self._drained = drained if drained.any() else None

    def reaction_rate(self) -> Array:
        """Return the reaction R in each cell of the state, or zeros if there is none."""
        reaction = self.model.reaction
        return reaction(self.rho, self.t) if reaction else np.zeros(self.rho.shape)

    def balance(self, rho: Array, t: float, frozen: bool = False) -> Balance:
        """Return the flux and the source. If `frozen`, W ∗ ρ and the fields stay as they are."""
        self.evaluations += 1
        found = self._scheme.balance(self._scheme.layout.field(rho), t, self._at, frozen)
        # A trial state may be negative. Clipping it always would put a corner into the rate.
        may_fail = self._has_laws and rho.min() < 0
        if may_fail and not all(part is None or np.isfinite(part).all() for part in found):
            clipped = self.model.clip(rho)
            if (clipped > rho).any():
                return self.balance(clipped, t, frozen)
        return self._within_supply(found)

    def own_balance(self) -> Balance:
        """Return the flux and the source of the state itself."""
        return self._within_supply(self._scheme.balance_of(self._at))

    def _within_supply(self, found: Balance) -> Balance:
        """Return a balance in which no sink takes more from an empty cell than flows in."""
        if self._drained is None or found.source is None:
            return found
        least = np.where(self._drained, -total(Balance(found.flux, None)), -np.inf)
        return Balance(found.flux, np.maximum(found.source, least))

    def lag(self, rho: Array, t: float) -> Array | None:
        """Return what the rate at a later state lacks because the limiter's choices are held.

        It is None if there are no such choices.
        """
        if (released := self._scheme.released(self._at)) is None:
            return None
        self.evaluations += 1  # two without their convolutions
        field, balance = self._scheme.layout.field(rho), self._scheme.balance
        return total(
            difference(balance(field, t, released, True), balance(field, t, self._at, True))
        )

    def rate(self, rho: Array, t: float) -> Array:
        """Return dρ/dt."""
        return total(self.balance(rho, t))


def total(balance: Balance) -> Array:
    """Return div J + R. The last face along an axis stands for the first, as both walls carry 0."""
    dimension, rate = len(balance.flux), balance.source
    for axis, flux in enumerate(balance.flux):
        rest = (slice(None),) * (dimension - 1 - axis)
        lower = np.concatenate([flux[..., -1:, *rest], flux[..., :-1, *rest]], axis - dimension)
        net = np.subtract(flux, lower, out=lower)
        rate = net if rate is None else np.add(rate, net, out=net)
    return np.asarray(rate)


def difference(after: Balance, before: Balance) -> Balance:
    """Return the change of the flux and of the source from one balance to another.

    A Jacobian that is made of these conserves what the equation conserves, whatever their rounding.
    One made from whole rates would leak mass in long steps, and drown diffusion in a fast reaction.
    """
    if after.source is None or before.source is None:
        return Balance(after.flux - before.flux, None)
    return Balance(after.flux - before.flux, after.source - before.source)
