"""The linear operators that make fields. Each takes cell means to cell means, to fourth order.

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
from aggsim.engine.threads import Team

# With up to so many cells on a line, one product with a matrix is quicker than the transforms.
SHORT_LINE = 160


def _second_differences(modes: NDArray[Any]) -> Array:
    """Return −δ², the symbol of the second difference, for waves with so many periods to a cell."""
    return np.asarray((2 * np.sin(np.pi * modes)) ** 2)


class Convolver:
    """The convolutions of one function with several kernels, which share its transform.

    A kernel holds the mean over a cell of the convolution with another cell's indicator, by their
    offset: from 1 − n to n − 1 along an axis with sides, and from 0 to n − 1 along a periodic one.
    Taking δ²/12 off the function accounts for its slope within each cell.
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
        circles = np.zeros((len(kernels), *lengths))
        circles[:, *map(slice, kernels[0].shape)] = kernels
        for axis in self._walled:
            circles = np.roll(circles, 1 - shape[axis], axis + 1)
        spectra = np.fft.rfftn(circles, axes=range(1, circles.ndim), norm="forward")
        waves = np.ix_(*map(np.fft.fftfreq, lengths[:-1]), np.fft.rfftfreq(lengths[-1]))
        for wave, wraps in zip(waves, periodic, strict=True):
            spectra *= 1 + wraps * _second_differences(wave) / 12
        factors = np.ascontiguousarray(np.moveaxis(spectra, -1, 1)[:, None])
        filters = Filters(lengths, len(kernels), 1, 1, factors, np.ones((1, 1)))
        self._convolution = Convolution(shape, shape[0], filters, fft, Team(1, 0))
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
            rise = (values[upper] - values[lower]) / 12
            values = values.copy()
            values[lower] -= rise
            values[upper] += rise
        if values.ndim > dimension:
            return convolution.of_batch([values[:, None]])[:, 0, :, 0]
        rows = slice(0, self._shape[0])
        convolution.load(rows, [values[None]], 0)
        convolution.multiply(with_energy=False)
        return convolution.unload(rows, 0)[:, 0, 0]


class EllipticSolver:
    """The solution c of 0 = diffusion·Δc − decay·c + source, with no flux through the sides.

    Without decay the source's mean is left out, and c has the mean 0.
    """

    def __init__(
        self,
        diffusion: float,
        decay: float,
        shape: tuple[int, ...],
        spacing: tuple[float, ...],
        periodic: tuple[bool, ...],
    ) -> None:
        dimension = len(shape)
        # The periodic axes take Fourier transforms, and those with sides take cosine transforms.
        self._rings = [axis - dimension for axis, wraps in enumerate(periodic) if wraps]
        self._lines = [axis - dimension for axis, wraps in enumerate(periodic) if not wraps]
        # The transform of real values keeps half the modes of the last periodic axis.
        counts = [
            n // 2 + 1 if [k - dimension] == self._rings[-1:] else n for k, n in enumerate(shape)
        ]
        symbol = np.full(counts, decay)
        for mode, n, h, wraps in zip(
            np.ix_(*map(np.arange, counts)), shape, spacing, periodic, strict=True
        ):
            # The Laplacian of sixth order. The exact −k² would ring far from a point mass.
            s = _second_differences(mode / (n if wraps else 2 * n))
            symbol += diffusion * s * (1 + s / 12 + s * s / 90) / h**2
        self._inverse = np.divide(1, symbol, out=np.zeros(counts), where=symbol > 0)

    def __call__(self, source: Array) -> Array:
        """Return c by [1, state…, cell…], as a `Convolver` with one kernel would."""
        from scipy import fft

        lines, rings = self._lines, self._rings
        modes = fft.dctn(source, axes=lines) if lines else source
        modes = fft.rfftn(modes, axes=rings) if rings else modes
        modes *= self._inverse
        modes = fft.irfftn(modes, [source.shape[axis] for axis in rings], rings) if rings else modes
        return np.asarray(fft.idctn(modes, axes=lines) if lines else modes)[None]
