"""W ∗ ρ on the mesh of the particles, by FFTs in pieces that stay in the processor's cache."""

import math
from collections.abc import Mapping

import numpy as np

from aggsim.arrays import Array, along
from aggsim.engine.convolution.fft import Spectrum
from aggsim.engine.convolution.kernel import Pair

# The modes that are transformed at once.
SLAB_MODES = 2**15
# A line of more modes than this is folded into a sheet, of at most so many rows.
LONGEST_LINE, MOST_ROWS = 2**18, 2**9


class SlabConvolution:
    """The convolution of each species' masses with the kernels, for one shape of the transforms.

    After the transform along x, a few of its waves at a time go through the other axes. A long line
    is made a sheet for that, by Cooley and Tukey's splitting of its transform into two.
    """

    def __init__(
        self, kernels: Mapping[int, Array], kernel_of: Mapping[Pair, int], shape: tuple[int, ...]
    ) -> None:
        """Take kernels with the offset 0 in the middle, and which of them each pair uses."""
        self._kernel_of, self._shape = kernel_of, shape
        self._twiddles: Spectrum | None = None
        if len(shape) == 1 and shape[0] > LONGEST_LINE:
            rows = math.gcd(shape[0], MOST_ROWS)
            self._shape = rows, shape[0] // rows
            turns = np.outer(np.arange(self._shape[1] // 2 + 1), np.arange(rows)) / shape[0]
            self._twiddles = np.exp(-2j * np.pi * turns)
        self._spectra = {}
        for name, values in kernels.items():
            for axis, size in enumerate(shape):
                offsets = (np.arange(size) + size // 2) % size - size // 2
                values = values.take(offsets + values.shape[axis] // 2, axis, mode="clip")
            # The spectrum is real, as W is even.
            self._spectra[name] = self._across(self._along_x(values), slice(None)).real.copy()

    def __call__(self, masses: Mapping[int, Array]) -> dict[int, Array]:
        """Return W ∗ ρ on the cells of the masses, for each species that feels any."""
        waves = {species: self._along_x(own) for species, own in masses.items()}
        felt = {feels: np.empty_like(waves[feels]) for feels, _ in self._kernel_of}
        step, pairs = max(1, SLAB_MODES // math.prod(self._shape[:-1])), self._kernel_of.items()
        for start in range(0, self._shape[-1] // 2 + 1, step):
            slab = slice(start, start + step)
            modes = {species: self._across(own, slab) for species, own in waves.items()}
            for feels, result in felt.items():
                parts = [self._spectra[one][slab] * modes[t] for (s, t), one in pairs if s == feels]
                total = sum(parts[1:], parts[0])
                for axis in range(result.ndim - 1, 0, -1):
                    total = np.fft.ifft(total, axis=axis)[along(axis, slice(result.shape[axis]))]
                result[slab] = (
                    total if self._twiddles is None else total * self._twiddles[slab].conj()
                )
        return {s: self._back_along_x(own, masses[s].shape[-1]) for s, own in felt.items()}

    def _along_x(self, values: Array) -> Spectrum:
        """Return the transform along x, with the waves as its first axis."""
        if self._twiddles is not None:
            rows = self._shape[0]
            return np.fft.rfft(
                np.pad(values, (0, -len(values) % rows)).reshape(-1, rows), self._shape[1], 0
            )
        return np.moveaxis(np.fft.rfft(values, self._shape[-1]), -1, 0)

    def _across(self, waves: Spectrum, slab: slice) -> Spectrum:
        """Return the transform of some waves along all the other axes."""
        modes = waves[slab] if self._twiddles is None else waves[slab] * self._twiddles[slab]
        for axis, size in enumerate(self._shape[:-1], 1):
            modes = np.fft.fft(modes, size, axis)
        return modes

    def _back_along_x(self, waves: Spectrum, count: int) -> Array:
        """Return the first so many cells along x, given the waves."""
        if self._twiddles is not None:
            return np.fft.irfft(waves, self._shape[1], 0).ravel()[:count]
        return np.fft.irfft(np.moveaxis(waves, 0, -1), self._shape[-1])[..., :count]
