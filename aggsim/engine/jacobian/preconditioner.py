"""Cheap approximations to the resolvent (shift − J)⁻¹, where J is too large to be a dense matrix.

A weak pattern behaves much like its mean, whose J is diagonal in Fourier modes on equal cells. The
response to an impulse in one cell gives that symbol for all modes at once, with W and any field. A
state with empty regions takes the local factorisation that implicit steps use.
"""

from typing import Any

import numpy as np

from aggsim.arrays import Array, along
from aggsim.engine.jacobian.banded import Solve
from aggsim.engine.jacobian.linearisation import Jacobian
from aggsim.engine.jacobian.neighbours import MAX_SPARSE_UNKNOWNS

# By dimension, the index of the mode, slowest first, whose rate is typical of large features. It is
# high enough to pass over the few modes that are near a threshold.
SLOW_MODE_INDEX = {1: 3, 2: 8, 3: 16}


class ResolventPreconditioner:
    """An approximation of (shift − J)⁻¹ near one state, with estimates of J's extreme rates."""

    def __init__(self, at_mean: Jacobian, scales: Array, local: Jacobian | None) -> None:
        """Take the Fourier symbol from the Jacobian at the state's mean.

        `local` is the Jacobian at the state itself, to be factorised if the symbol will not do.
        """
        from scipy import fft

        mesh, dimension = at_mean.model.mesh, at_mean.model.mesh.dimension
        self._fft, self._shape, self._scales = fft, mesh.shape, scales
        self._periodic = [axis for axis in range(-dimension, 0) if mesh.periodic[axis]]
        self._walled = [axis for axis in range(-dimension, 0) if not mesh.periodic[axis]]
        self._symbol = self._fourier_symbol(at_mean)
        rates = self._symbol[..., 0] if len(scales) == 1 else np.linalg.eigvals(self._symbol)
        self._growth = rates.real.max(axis=-1)
        moduli = np.sort(np.abs(rates), axis=None)
        self.max_rate = float(moduli[-1]) or 1.0
        # Smaller ones than this are the round-off of the zeros that conservation makes.
        moduli = moduli[moduli > 1e-8 * self.max_rate]
        self.slow_rate = float(moduli[: SLOW_MODE_INDEX[dimension] + 1][-1]) if len(moduli) else 1.0
        can_factorise = dimension == 1 or at_mean.y.size <= MAX_SPARSE_UNKNOWNS[dimension]
        self._local = local if can_factorise else None
        self._last: tuple[float, Solve] | None = None

    def _fourier_symbol(self, at_mean: Jacobian) -> Any:
        """Return J for each Fourier mode, by [mode…, species, species that changes]."""
        middle = [n // 2 for n in self._shape]
        # Between walls W does not commute with shifts, and is left to the iteration.
        response = at_mean.impulse_response(middle, self._scales, local=bool(self._walled))
        symbol = np.nan_to_num(response, posinf=0, neginf=0)
        for axis in self._walled:
            # The part of the response that is even about the impulse, as a cosine series.
            padded = np.concatenate([symbol, np.zeros_like(symbol)], axis)
            series = self._fft.rfft(np.roll(padded, -middle[axis], axis), axis=axis).real
            symbol = series[along(symbol.ndim + axis, slice(self._shape[axis]))]
        if self._periodic:
            centred = np.roll(symbol, [-middle[axis] for axis in self._periodic], self._periodic)
            symbol = self._fft.rfftn(centred, axes=self._periodic)
        return np.moveaxis(symbol, (0, 1), (-2, -1))

    def _to_modes(self, rho: Array) -> Any:
        modes = self._fft.dctn(rho, axes=self._walled) if self._walled else rho
        return self._fft.rfftn(modes, axes=self._periodic) if self._periodic else modes

    def _from_modes(self, modes: Any) -> Array:
        if axes := self._periodic:
            modes = self._fft.irfftn(modes, [self._shape[axis] for axis in axes], axes=axes)
        return np.asarray(self._fft.idctn(modes, axes=self._walled) if self._walled else modes)

    def fastest_growing_modes(self, count: int) -> list[Array]:
        """Return the `count` Fourier modes that grow fastest on the mean, each in two phases."""
        found = []
        for flat_index in np.argsort(-self._growth, axis=None, kind="stable")[:count]:
            index = np.unravel_index(flat_index, self._growth.shape)
            rates, vectors = np.linalg.eig(self._symbol[index])
            for phase in (1, 1j):
                modes = np.zeros((len(self._scales), *self._growth.shape), complex)
                modes[:, *index] = phase * vectors[:, rates.real.argmax()]
                rho = self._from_modes(modes if self._periodic else modes.real)
                found.append(rho * self._scales)
        return found

    def inverse(self, shift: float) -> Solve:
        """Return a function that multiplies densities by an approximation of (shift − J)⁻¹."""
        if self._last is None or self._last[0] != shift:
            self._last = None  # to free its memory first
            self._last = shift, self._factorised(shift)
        return self._last[1]

    def _factorised(self, shift: float) -> Solve:
        scales = self._scales
        if self._local:
            factorisation = self._local.factorise(1 / shift, scales)
            return lambda rho: factorisation.solve(rho) / shift
        # A mode that grows is treated as one that decays as fast, so that none is singular.
        shifts = (shift + 2 * np.maximum(self._growth, 0))[..., None, None]
        matrices = shifts * np.eye(len(scales)) - self._symbol
        inverses = 1 / matrices if len(scales) == 1 else np.linalg.inv(matrices)
        factors = np.ascontiguousarray(np.moveaxis(inverses, (-2, -1), (0, 1)))
        return lambda rho: (
            self._from_modes((factors * self._to_modes(rho / scales)).sum(1)) * scales
        )
