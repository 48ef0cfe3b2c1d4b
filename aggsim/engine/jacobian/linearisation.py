"""The Jacobian J = ∂rate/∂y of any scheme, from finite differences of its fluxes and sources."""

import copy
import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from aggsim.arrays import Array, Mask
from aggsim.engine.jacobian.banded import BandedJacobian, Solve
from aggsim.engine.jacobian.neighbours import factorise_nearest_neighbour_part
from aggsim.engine.schemes.base import Evaluation, Rate, Scheme

# The increment of a finite difference, relative to a density's scale. A smaller one would be as
# accurate, but its error would be round-off, which breaks symmetries and seeds instabilities.
FINITE_DIFFERENCE_STEP = 1e-6
# A batch of states holds at most so many values, which bounds its memory.
MAX_BATCH_VALUES = 50_000


class Factorisation(NamedTuple):
    """An LU factorisation of I − Δt·J, or of an approximation that serves as a preconditioner."""

    solve_scaled: Solve  # for flat vectors, in which each density is divided by its scale
    scales: Array
    work: float  # its cost, in evaluations of the rate
    base: Rate  # the rate from which its differences were taken
    error: float = 0.0  # of the forward differences in Δt·J, if that includes a field

    def solve(self, target: Array) -> Array:
        """Return (I − Δt·J)⁻¹ times an array by [species, cell…]."""
        solution = self.solve_scaled((target / self.scales).ravel())
        return np.asarray(solution.reshape(target.shape) * self.scales)


class Jacobian:
    """The linearisation of a scheme at one state y and time t.

    A limiter and an adaptive viscosity are not differentiable. Both are frozen at this state, so J
    is the derivative of the smooth function `rate`, which at y is the scheme's own rate.
    """

    def __init__(
        self,
        scheme: Scheme[Any],
        at: Evaluation,
        limiter_state: Array | None = None,
        reevaluate: bool = False,
    ) -> None:
        """Linearise at an evaluation, with the limiter frozen there or at `limiter_state`.

        With `reevaluate`, the `base` takes its velocities from the frozen limiter too. That costs a
        convolution, and matters only to differences with very small increments.
        """
        self._scheme, self.model, self._reevaluates = scheme, scheme.model, reevaluate
        self.y, self.t = scheme.layout.cells(at.rho).copy(), at.t
        reference = at.rho if limiter_state is None else scheme.layout.pad(limiter_state)
        self._frozen = scheme.freeze(at, reference)
        self.evaluations = 0  # of the rate so far, by which an integrator counts its work
        # The empty cells with a sink, which can take no more than flows in.
        self._drained: Mask | None = None
        if self.model.reaction and not self.y.all():
            drained = (self.y == 0) & (self.model.reaction(self.y, self.t) < 0)
            drained[~self.model.species.is_density] = False
            self._drained = drained if drained.any() else None

    @cached_property
    def base(self) -> Rate:
        """The rate at the state itself."""
        if self._reevaluates:
            return self.rate(self.y, self.t)
        return self._with_limited_sinks(self._scheme.rate_of(self._frozen))

    def rate(self, y: Array, t: float, local: bool = False) -> Rate:
        """Return the rate with the frozen limiter and viscosity, on a line also for a batch of y.

        If `local`, W ∗ ρ and the fields are frozen too, so that only nearby cells are coupled.
        """
        self.evaluations += 1
        found = self._scheme.rate(self._scheme.layout.pad(y), t, self._frozen, local)
        # A trial state may be negative. Clipping it always would put a kink into the rate.
        if y.min() < 0 and not found.is_finite() and ((clipped := self.model.clip(y)) > y).any():
            return self.rate(clipped, t, local)
        return self._with_limited_sinks(found)

    @property
    def state(self) -> Array:
        """The densities y and their fields, by [row, cell…]."""
        return self._scheme.state_of(self._frozen)

    def local_rate(self, state: Array) -> Rate:
        """Return the rate of some densities with given fields in place of their own."""
        self.evaluations += 1
        other = copy.copy(self)
        other._frozen = dataclasses.replace(self._frozen, state=state)
        return other.rate(state[: len(self.y)], self.t, local=True)

    def _with_limited_sinks(self, rate: Rate) -> Rate:
        """Return a rate in which no sink takes more from an empty cell than flows in."""
        if self._drained is None or rate.source is None:
            return rate
        lowest = np.where(self._drained, -rate.mesh.divergence(rate.flux), -np.inf)
        return rate._replace(source=np.maximum(rate.source, lowest))

    def times(
        self,
        vector: Array,
        scales: Array,
        increment: float = FINITE_DIFFERENCE_STEP,
        factor: float = 1.0,
    ) -> Array:
        """Return factor × J × vector, by a forward difference.

        No density changes by more than `increment` times its scale. The vector must not be 0.
        """
        step = increment / np.abs(vector / scales).max()
        difference = self.rate(self.y + step * vector, self.t).minus(self.base)
        return np.asarray(difference.total() * (factor / step))

    def matrix(self, increments: Array) -> Array:
        """Return J on a line as a dense matrix, by central differences with these increments."""
        size = self.y.size
        changes = increments * np.eye(size).reshape(size, *self.y.shape)
        columns = [
            self.rate(self.y + part, self.t).minus(self.rate(self.y - part, self.t)).total()
            for part in np.array_split(changes, -(-size * size // MAX_BATCH_VALUES))
        ]
        steps = 2 * np.broadcast_to(increments, self.y.shape).ravel()
        return np.asarray(np.concatenate(columns).reshape(size, size).T / steps)

    def impulse_response(self, cell: list[int], scales: Array, local: bool) -> Array:
        """Return the columns of J for one cell, by [species, species that changes, cell…].

        Each species is measured in its scale. If `local`, W ∗ ρ and the fields are left out.
        """
        base, columns = self.rate(self.y, self.t, local), []
        for species, scale in enumerate(scales.ravel()):
            y = self.y.copy()
            y[species, *cell] += FINITE_DIFFERENCE_STEP * scale
            columns.append(
                self.rate(y, self.t, local).minus(base).total() / (FINITE_DIFFERENCE_STEP * scales)
            )
        return np.stack(columns, axis=1)

    def factorise(self, dt: float, scales: Array, exact: bool = False) -> Factorisation:
        """Factorise I − Δt·J, with J cut to its local part unless `exact` is set on a line.

        On a line J is a band, and `scales` may differ from cell to cell. In 2D and 3D there is one
        scale for each species, and J is approximated by its couplings between neighbours.
        """
        local, periodic = not exact and self.model.is_nonlocal, self.model.mesh.periodic
        if self.y.ndim > 2:

            def response(change: Array) -> Rate:
                return self.rate(self.y + change, self.t, local).minus(self.base)

            solve, work = factorise_nearest_neighbour_part(
                response, self.model.mesh, scales, FINITE_DIFFERENCE_STEP, dt
            )
            return Factorisation(solve, scales, work, self.base)
        reach = self.y.shape[1] if exact and self.model.is_nonlocal else self._scheme.reach
        band, increments = (
            BandedJacobian.of(self.y.shape, periodic[0], reach),
            FINITE_DIFFERENCE_STEP * scales,
        )
        rates = self.rate(self.y + band.perturbed * increments, self.t, not exact)
        base = rates.of_states(0)
        responses = rates.of_states(slice(1, None)).minus(base).total()
        responses *= -dt / increments
        error = (
            FINITE_DIFFERENCE_STEP * float(np.abs(responses).max())
            if exact and self.model.fields
            else 0.0
        )
        return Factorisation(band.factorise(responses), scales, band.work, base, error)

    def frozen_limiter_defect(self, y: Array, t: float) -> Array | None:
        """Return what `rate` lacks at another state because of the frozen limiter, or None."""
        scheme, padded = self._scheme, self._scheme.layout.pad(y)
        if not scheme.has_active_limiter(self._frozen):
            return None
        self.evaluations += 1  # for two without their convolutions
        fresh, frozen = (
            scheme.rate(padded, t, at, local=True)
            for at in (scheme.freeze(self._frozen, padded), self._frozen)
        )
        return fresh.minus(frozen).total()
