"""The Fourier modes of a periodic mesh, and the transforms to and from them."""

import functools
import math

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.convolution.fft import Spectrum, Transforms
from aggsim.engine.convolution.kernel import Kernel, Pair, half_space_spectrum
from aggsim.engine.normal_form import Interaction

# The tail of a spectrum is the modes beyond this fraction of the highest along some axis.
TAIL_START = 0.75
# The mesh resolves W if its tail is below this fraction of its largest mode, which is round-off.
RESOLVED_TAIL = 1e-13
# The angle of the Nyquist mode is π, and so above this even after rounding.
NYQUIST_ANGLE = np.pi * (1 - 1e-12)


class Modes:
    """The Fourier modes e^(ik·x) that fit a torus, with x counted from the first cell's centre.

    A spectrum is by [..., mode…], with only k ≥ 0 along the last axis. It holds the amplitudes
    times the number of cells, as an unscaled transform gives them.
    """

    def __init__(self, shape: tuple[int, ...], spacing: tuple[float, ...], fft: Transforms) -> None:
        self._shape, self._spacing, self._fft = shape, spacing, fft
        self._cells = math.prod(shape)
        frequencies = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
        # Each mode's angle kh from one cell to the next, for each axis.
        self.angles: list[Array] = [2 * np.pi * part for part in np.ix_(*frequencies)]
        wave_numbers = [angle / h for angle, h in zip(self.angles, spacing, strict=True)]
        self.squared: Array = functools.reduce(np.add, (k**2 for k in wave_numbers))
        self.shape = self.squared.shape
        # ik by [axis, mode…]. The Nyquist mode has no slope at the centres.
        slopes = (
            np.where(np.abs(angle) < NYQUIST_ANGLE, 1j * k, 0)
            for angle, k in zip(self.angles, wave_numbers, strict=True)
        )
        self.gradient: Spectrum = np.array(np.broadcast_arrays(*slopes))
        # The mean of a mode over a cell, divided by its value at the centre.
        self.cell_mean: Array = functools.reduce(
            np.multiply, (np.sinc(angle / (2 * np.pi)) for angle in self.angles)
        )
        high = (np.abs(angle) >= TAIL_START * np.pi for angle in self.angles)
        self._is_tail = functools.reduce(np.logical_or, high)

    @functools.cached_property
    def _face_mean_multiplier(self) -> Spectrum:
        """The multiplier from a mode to its means over the upper faces, over h."""
        return np.array(
            [
                np.exp(0.5j * angle) * self.cell_mean / np.sinc(angle / (2 * np.pi)) / h
                for angle, h in zip(self.angles, self._spacing, strict=True)
            ]
        )

    @functools.cached_property
    def on_faces(self) -> Spectrum:
        """The multiplier from the spectrum of a flux to that of J/h on the upper faces.

        The differences of those are the cell means of the divergence that `gradient` gives.
        """
        return np.asarray(np.where(self.gradient == 0, 0, self._face_mean_multiplier))

    @functools.cached_property
    def slope_on_faces(self) -> Spectrum:
        """The multiplier from the spectrum of Φ to that of ∇Φ/h on the upper faces."""
        slopes = (1j * angle / h for angle, h in zip(self.angles, self._spacing, strict=True))
        return np.asarray(np.array(np.broadcast_arrays(*slopes)) * self._face_mean_multiplier)

    def spectrum_of_values(self, values: Array) -> Spectrum:
        """Return the spectrum of values at the cells' centres, by [..., cell…]."""
        dimension = len(self._shape)
        spectrum = np.empty((*values.shape[:-dimension], *self.shape), complex)
        self._fft.real_forward(values, spectrum)
        for axis in range(values.ndim - dimension, values.ndim - 1):
            self._fft.forward(spectrum, axis, spectrum)
        return spectrum

    def values(self, spectrum: Spectrum) -> Array:
        """Return the values at the cells' centres of a spectrum."""
        dimension, scaled = len(self._shape), spectrum * (1 / self._cells)
        for axis in range(spectrum.ndim - dimension, spectrum.ndim - 1):
            self._fft.backward(scaled, axis, scaled)
        values = np.empty((*spectrum.shape[:-dimension], *self._shape))
        self._fft.real_backward(scaled, values)
        return values

    def spectrum_of_means(self, means: Array) -> Spectrum:
        """Return the spectrum of the function that has these cell means."""
        return self.spectrum_of_values(means) / self.cell_mean

    def means(self, spectrum: Spectrum) -> Array:
        """Return the cell means of the function that has this spectrum."""
        return self.values(spectrum * self.cell_mean)

    def symbol(self, interaction: Interaction, pair: Pair) -> Array:
        """Return the factor by which W multiplies each mode in a convolution, for two species.

        Samples of W give it exactly where the mesh resolves W. Else its cell means do better.
        """

        def transform(kernel: Kernel) -> Array:
            spectrum = half_space_spectrum(kernel.energy, self._shape, self._fft)
            return np.asarray(np.moveaxis(spectrum.real, 0, -1) * self._cells)

        if interaction.is_sampled:
            sampled = transform(interaction.kernels[pair])
            tail = np.abs(sampled).max(where=self._is_tail, initial=0)
            if self._is_tail.any() and tail <= RESOLVED_TAIL * np.abs(sampled).max():
                return sampled
        # The kernel of order 4 is W's cell means times 1 − δ²/24 on each axis. Undo both.
        blur = self.cell_mean * math.prod(1 + np.sin(angle / 2) ** 2 / 6 for angle in self.angles)
        return np.asarray(transform(interaction.smooth_kernels()[pair]) / blur)

    def tail(self, spectrum: Spectrum) -> Array:
        """Return the root mean square of the highest modes, for spectra by [species, mode…]."""
        power = (np.abs(spectrum[:, self._is_tail] / self._cells) ** 2).sum(axis=1)
        # Each mode stands for its mirror image too.
        return np.asarray(np.sqrt(2 * power))
