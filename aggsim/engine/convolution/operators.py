"""Nonlocal linear operators on a uniform mesh: convolutions, and functions of the Laplacian.

Arrays are by [state…, cell…], where the first axes count a batch and may be missing.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array, along
from aggsim.engine.convolution.fft import Transforms, fast_length
from aggsim.engine.convolution.filters import Filters
from aggsim.engine.convolution.passes import Convolution
from aggsim.engine.threads import ThreadTeam
from aggsim.mesh import Mesh

# In 1D with at most this many cells, one matrix product is quicker than the FFTs.
SHORT_LINE = 160


def _second_difference_symbol(frequencies: NDArray[Any]) -> Array:
    """Return −δ², the symbol of the second difference, at frequencies in cycles per cell."""
    return np.asarray((2 * np.sin(np.pi * frequencies)) ** 2)


class Convolver:
    """The convolutions of one function with several kernels, which share its transform.

    A kernel holds the mean over a cell of the convolution with another cell's indicator, by their
    offset: from 1 − n to n − 1 along an axis with sides, and from 0 to n − 1 along a periodic one.
    Subtracting δ²/12 of the function accounts for its slope in each cell, which gives order 4.
    """

    def __init__(
        self,
        kernels: Sequence[Array],
        shape: tuple[int, ...],
        periodic: tuple[bool, ...],
        fft: Transforms,
    ) -> None:
        self._shape, self._walled = shape, [k for k, wraps in enumerate(periodic) if not wraps]
        axes = zip(shape, periodic, strict=True)
        lengths = tuple(n if wraps else fast_length(2 * n - 1) for n, wraps in axes)
        circulants = np.zeros((len(kernels), *lengths))
        circulants[:, *map(slice, kernels[0].shape)] = kernels
        for axis in self._walled:
            circulants = np.roll(circulants, 1 - shape[axis], axis + 1)
        spectra = np.fft.rfftn(circulants, axes=range(1, circulants.ndim), norm="forward")
        frequencies = np.ix_(*map(np.fft.fftfreq, lengths[:-1]), np.fft.rfftfreq(lengths[-1]))
        for frequency, wraps in zip(frequencies, periodic, strict=True):
            spectra *= 1 + wraps * _second_difference_symbol(frequency) / 12
        factors = np.ascontiguousarray(np.moveaxis(spectra, -1, 1)[:, None])
        filters = Filters(lengths, len(kernels), 1, 1, factors, np.ones((1, 1)))
        self._convolution = Convolution(shape, shape[0], filters, fft, ThreadTeam(1, 0))
        self._matrix: Array | None = None
        if len(shape) == 1 and shape[0] <= SHORT_LINE:
            self._matrix = np.ascontiguousarray(self(np.eye(shape[0])))

    def __call__(self, values: Array) -> Array:
        """Return the convolutions by [kernel, state…, cell…], valid until the next call."""
        dimension, convolution = len(self._shape), self._convolution
        if self._matrix is not None and values.ndim == 1:
            return np.asarray(np.einsum("i,kij->kj", values, self._matrix))
        for axis in self._walled:
            axis += values.ndim - dimension
            lower, upper = along(axis, slice(-1)), along(axis, slice(1, None))
            correction = (values[upper] - values[lower]) / 12
            values = values.copy()
            values[lower] -= correction
            values[upper] += correction
        if values.ndim > dimension:
            return convolution.convolve_batch([values[:, None]])[:, 0, :, 0]
        rows = slice(0, self._shape[0])
        convolution.load(rows, [values[None]], 0)
        convolution.multiply(with_energy=False)
        return convolution.unload(rows, 0)[:, 0, 0]


class LaplacianEigenbasis:
    """The eigenvectors of the discrete Laplacian: Fourier modes, or cosines between walls."""

    def __init__(self, mesh: Mesh) -> None:
        axes = list(enumerate(mesh.periodic, -mesh.dimension))
        self._periodic = [axis for axis, wraps in axes if wraps]
        self._walled = [axis for axis, wraps in axes if not wraps]
        counts = list(mesh.shape)
        if self._periodic:  # The transform of real values keeps half the modes of its last axis.
            counts[self._periodic[-1]] = counts[self._periodic[-1]] // 2 + 1
        periods = [mesh.shape[axis] * (1 if wraps else 2) for axis, wraps in axes]
        # For each array axis: the mode numbers, the period of mode 1 in cells, and the cell width.
        self.axes = list(
            zip(np.ix_(*map(np.arange, counts)), periods, mesh.spacing[::-1], strict=True)
        )

    def multiply(self, values: Array, factors: Array | float) -> Array:
        """Return cell values in which each mode has been multiplied by its factor."""
        from scipy import fft

        walled, periodic = self._walled, self._periodic
        modes = fft.dctn(values, axes=walled) if walled else values
        modes = fft.rfftn(modes, axes=periodic) if periodic else modes
        modes *= factors
        if periodic:
            modes = fft.irfftn(modes, [values.shape[axis] for axis in periodic], periodic)
        return np.asarray(fft.idctn(modes, axes=walled) if walled else modes)


class EllipticSolver:
    """The solver of 0 = diffusion·Δc − decay·c + source for c, with no flux through the sides.

    Without decay the source's mean is left out, and c has the mean 0.
    """

    def __init__(self, diffusion: float, decay: float, mesh: Mesh) -> None:
        self._basis, symbol = LaplacianEigenbasis(mesh), np.array(decay)
        for mode, period, h in self._basis.axes:
            # The Laplacian of sixth order. The exact −k² would oscillate far from a point mass.
            s = _second_difference_symbol(mode / period)
            symbol = symbol + diffusion * s * (1 + s / 12 + s * s / 90) / h**2
        self._inverse = np.divide(1, symbol, out=np.zeros(symbol.shape), where=symbol > 0)

    def __call__(self, source: Array) -> Array:
        """Return c by [1, state…, cell…], as a `Convolver` with one kernel would."""
        return self._basis.multiply(source, self._inverse)[None]
