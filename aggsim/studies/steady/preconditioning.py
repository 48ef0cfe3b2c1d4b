"""Cheap approximations to (shift − J)⁻¹, where the Jacobian J is too large to be a matrix.

A mild pattern behaves much like a uniform state, whose J is diagonal in Fourier's waves. The
response to a nudge in one cell gives all their rates at once, with W and any field. A state with
empty regions takes the factorisation that implicit steps use, which knows the local coefficients.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from aggsim.arrays import Array, along
from aggsim.engine.jacobian import INCREMENT as NUDGE
from aggsim.engine.jacobian.neighbours import MAX_SPARSE_UNKNOWNS
from aggsim.studies.steady.equation import Equation

# A pattern is mild if no species falls below this share of its peak.
MILD = 0.02
# The rate of the wave of this rank, slowest first, stands for the pace of large features. It is
# high enough to pass over the few waves that are near a threshold.
_SLOW_RANK = {1: 3, 2: 8, 3: 16}


class Approximation:
    """A stand-in for the Jacobian near one state, which can be inverted quickly."""

    def __init__(self, equation: Equation, rho: Array, sizes: Array) -> None:
        from scipy import fft

        self._fft, self._equation, self._rho, self._sizes = fft, equation, rho, sizes
        periodic, dimension = equation.model.mesh.periodic, rho.ndim - 1
        self._rings = [axis - dimension for axis, wraps in enumerate(periodic) if wraps]
        self._walls = [axis - dimension for axis, wraps in enumerate(periodic) if not wraps]
        self._symbol = self._rates_of_waves()
        rates = self._symbol[..., 0] if len(rho) == 1 else np.linalg.eigvals(self._symbol)
        self._growth = rates.real.max(axis=-1)
        paces = np.sort(np.abs(rates), axis=None)
        self.fastest = float(paces[-1]) or 1.0
        # Slower ones than this are the round-off of the zeros that conservation makes.
        paces = paces[paces > 1e-8 * self.fastest]
        self.slow = float(paces[: _SLOW_RANK[dimension] + 1][-1]) if len(paces) else 1.0
        is_mild = all(
            np.ptp(own) <= (1 - MILD) * np.abs(own).max() for own in rho[~equation.signed]
        )
        self._is_local = not is_mild and (
            dimension == 1 or rho.size <= MAX_SPARSE_UNKNOWNS[dimension]
        )
        self._last: tuple[float, Callable[[Array], Array]] | None = None

    def _rates_of_waves(self) -> Any:
        """Return J of the state's mean for each wave, by [wave…, species, species that changes]."""
        rho, sizes = self._rho, self._sizes
        level = rho.mean(axis=tuple(range(1, rho.ndim)), keepdims=True) + np.zeros(rho.shape)
        operator, middle = (
            self._equation.system.linearise(level, 0.0),
            [n // 2 for n in rho.shape[1:]],
        )
        # Between walls W does not commute with shifts, and is left to the iteration.
        frozen = bool(self._walls)
        first, columns = operator.rate(level, 0.0, frozen), []
        for species in range(len(rho)):
            nudged = level.copy()
            nudged[species, *middle] += NUDGE * sizes[species].item()
            response = operator.rate(nudged, 0.0, frozen).minus(first).total()
            columns.append(np.nan_to_num(response / (NUDGE * sizes), posinf=0, neginf=0))
        symbol = np.stack(columns, axis=1)
        for axis in self._walls:
            n = symbol.shape[axis]
            # The part of the response that is even about the nudge, as a series of cosines.
            padded = np.concatenate([symbol, np.zeros_like(symbol)], axis)
            waves = self._fft.rfft(np.roll(padded, -(n // 2), axis), axis=axis).real
            symbol = waves[along(symbol.ndim + axis, slice(n))]
        if self._rings:
            centred = np.roll(symbol, [-middle[axis] for axis in self._rings], self._rings)
            symbol = self._fft.rfftn(centred, axes=self._rings)
        return np.moveaxis(symbol, (0, 1), (-2, -1))

    def _to_waves(self, rho: Array) -> Any:
        waves = self._fft.dctn(rho, axes=self._walls) if self._walls else rho
        return self._fft.rfftn(waves, axes=self._rings) if self._rings else waves

    def _from_waves(self, waves: Any) -> Array:
        if self._rings:
            counts = [self._rho.shape[axis] for axis in self._rings]
            waves = self._fft.irfftn(waves, counts, axes=self._rings)
        return np.asarray(self._fft.idctn(waves, axes=self._walls) if self._walls else waves)

    def fastest_waves(self, count: int) -> list[Array]:
        """Return the `count` waves that grow fastest on the mean state, with sines and cosines."""
        found = []
        for index in np.argsort(-self._growth, axis=None, kind="stable")[:count]:
            place = np.unravel_index(index, self._growth.shape)
            rates, mixtures = np.linalg.eig(self._symbol[place])
            mixture = mixtures[:, rates.real.argmax()]
            for phase in (1, 1j):
                waves = np.zeros((len(self._rho), *self._growth.shape), complex)
                waves[:, *place] = phase * mixture
                found.append(self._from_waves(waves if self._rings else waves.real) * self._sizes)
        return found

    def inverse(self, shift: float) -> Callable[[Array], Array]:
        """Return a function that multiplies densities by something near (shift − J)⁻¹."""
        if self._last is None or self._last[0] != shift:
            self._last = None  # to free its memory first
            self._last = shift, (self._by_cells if self._is_local else self._by_waves)(shift)
        return self._last[1]

    def _by_waves(self, shift: float) -> Callable[[Array], Array]:
        # A wave that grows is treated as one that decays as fast, so that none is singular.
        shifts = (shift + 2 * np.maximum(self._growth, 0))[..., None, None]
        matrices = shifts * np.eye(len(self._rho)) - self._symbol
        inverses = 1 / matrices if len(self._rho) == 1 else np.linalg.inv(matrices)
        factors = np.ascontiguousarray(np.moveaxis(inverses, (-2, -1), (0, 1)))

        def solve(rho: Array) -> Array:
            waves = (factors * self._to_waves(rho / self._sizes)).sum(axis=1)
            return self._from_waves(waves) * self._sizes

        return solve

    def _by_cells(self, shift: float) -> Callable[[Array], Array]:
        factors = self._equation.system.linearise(self._rho, 0.0).factorise(1 / shift, self._sizes)
        return lambda rho: factors.solve(rho) / shift
