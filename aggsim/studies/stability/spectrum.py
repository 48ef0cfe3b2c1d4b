"""Ŵ(k): the Fourier integral of a potential over a periodic box, whatever the run's grid."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aggsim.equation.averaging import half_cell_means
from aggsim.grid import Array, along

_CELLS_PER_WAVE = {1: 32, 2: 8, 3: 8}
_LEAST_CELLS = {1: 8192, 2: 256, 3: 64}  # along an axis


class Spectrum(NamedTuple):
    values: Array  # by the waves along each axis, x first; negative counts index from the end
    mirrored: bool  # whether W is even in each coordinate alone


@functools.lru_cache(maxsize=16)
def spectrum(potential: Any, lengths: tuple[float, ...], waves: tuple[int, ...]) -> Spectrum:
    """From exact means over small cells, which need only that W is integrable.

    Values that cannot be told from 0 are 0, or else their error would pass for an instability.
    """
    least = _LEAST_CELLS[len(lengths)] * np.array(lengths) / np.prod(lengths) ** (1 / len(lengths))
    counts = [
        2
        * max(
            4, int(np.ceil(max(_CELLS_PER_WAVE[len(lengths)] * most, min(cells, 128 * most)) / 4))
        )
        for most, cells in zip(waves, least, strict=True)
    ]
    spacing = np.divide(lengths, counts).tolist()
    means = half_cell_means(potential, counts, spacing, potential.variables <= {"r"}).T
    size = float(np.abs(means).mean())
    mirrored = all(
        np.abs(means - np.flip(means, axis)).mean() <= 1e-12 * size for axis in range(1, means.ndim)
    )
    coarse, noise = means, 1e-14 * size
    for axis in range(means.ndim):
        coarse = (
            coarse[along(axis, slice(0, None, 2))] + coarse[along(axis, slice(1, None, 2))]
        ) / 2
    for axis in range(means.ndim):
        # The error of the cheap rule that `lattice_means` takes where W is smooth.
        first, fourth = (np.abs(np.diff(coarse, order, axis)) for order in (1, 4))
        noise += np.minimum(fourth / 16, 1e-3 * first[along(axis, slice(3, None))]).sum() / (
            2000 * coarse.size
        )
    values = _coefficients(means, waves)
    # Cells twice as wide have at least three times the error.
    values[np.abs(values) <= noise + np.abs(values - _coefficients(coarse, waves)) / 2] = 0
    return Spectrum(values * np.prod(lengths), mirrored)


def _coefficients(means: Array, waves: Sequence[int]) -> Array:
    """The mean of W·cos(k·x). The cells fill the box, but for the half with x < 0."""
    from scipy import fft

    values = means
    for axis, most in enumerate(waves):
        cells = means.shape[axis] * (1 if axis else 2)
        counts = np.r_[0 : most + 1, -most:0] if axis else np.arange(most + 1)
        values = (fft.fft if axis else fft.rfft)(values, cells, axis).take(counts, axis)
        first_centre = 0.5 / cells - (0.5 if axis else 0)
        # Averaging over a cell has damped each wave by the sinc.
        factor = np.exp(-2j * np.pi * counts * first_centre) / np.sinc(counts / cells)
        values = values * factor.reshape(-1, *[1] * (means.ndim - 1 - axis))
    return np.asarray(values.real / means.size)
