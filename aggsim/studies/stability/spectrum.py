"""Ŵ(k): the Fourier integral of a potential over a periodic box, whatever the run's grid."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array, along
from aggsim.equation.averaging import half_cell_means
from aggsim.formula import Formula
from aggsim.formula.operations import OPERATORS

# The quadrature's cells for each of the shortest wavelengths, by dimension.
_CELLS_PER_WAVELENGTH = {1: 32, 2: 8, 3: 8}
# The fewest cells of the quadrature along each axis of a cube, by dimension.
_MIN_CELLS = {1: 8192, 2: 256, 3: 64}


class Spectrum(NamedTuple):
    """The Fourier transform Ŵ of a potential, at the wave vectors that fit a periodic box."""

    values: NDArray[Any]  # by the mode's index along each axis, x first; negative ones wrap round
    is_mirror_symmetric: bool  # whether W is even in each coordinate alone


@functools.lru_cache(maxsize=16)
def spectrum(
    potential: Any, lengths: tuple[float, ...], limits: tuple[int, ...], is_odd: bool = False
) -> Spectrum:
    """Return Ŵ on a periodic box of these lengths, up to the modes `limits` along each axis.

    It comes from exact means over small cells, which need only that W is integrable. For a
    function that `is_odd`, it is the imaginary part.

    Values that cannot be told from 0 are 0, or else their error would pass for an instability.
    """
    least = _MIN_CELLS[len(lengths)] * np.array(lengths) / np.prod(lengths) ** (1 / len(lengths))
    counts = []  # even, so that the cells can be joined in pairs
    for most, cells in zip(limits, least, strict=True):
        wanted = max(_CELLS_PER_WAVELENGTH[len(lengths)] * most, min(cells, 128 * most))
        counts.append(2 * max(4, int(np.ceil(wanted / 4))))
    spacing = np.divide(lengths, counts).tolist()
    means = half_cell_means(potential, counts, spacing, potential.variables <= {"r"}).T
    scale = float(np.abs(means).mean())
    asymmetries = (np.abs(means - np.flip(means, axis)).mean() for axis in range(1, means.ndim))
    is_symmetric = all(asymmetry <= 1e-12 * scale for asymmetry in asymmetries)
    coarse, noise = means, 1e-14 * scale
    for axis in range(means.ndim):
        even, odd = (coarse[along(axis, slice(start, None, 2))] for start in (0, 1))
        coarse = (even + odd) / 2
    for axis in range(means.ndim):
        # The error of the cheap rule that `lattice_means` takes where W is smooth.
        first, fourth = (np.abs(np.diff(coarse, order, axis)) for order in (1, 4))
        errors = np.minimum(fourth / 16, 1e-3 * first[along(axis, slice(3, None))])
        noise += errors.sum() / (2000 * coarse.size)
    part = np.imag if is_odd else np.real
    values = part(_fourier_coefficients(means, limits)).copy()
    # Cells twice as wide have at least three times the error.
    error = np.abs(values - part(_fourier_coefficients(coarse, limits))) / 2
    values[np.abs(values) <= noise + error] = 0
    return Spectrum(values * np.prod(lengths), is_symmetric)


def kernel_spectrum(
    kernel: Formula, lengths: tuple[float, ...], limits: tuple[int, ...]
) -> Spectrum:
    """Return K̂ for the kernel of a field, which is complex unless K is even."""
    if kernel.variables <= {"r"}:
        return spectrum(kernel, lengths, limits)
    mirror = kernel.substituted({axis: Formula((axis, OPERATORS["negative"])) for axis in "xyz"})
    even, odd = (
        spectrum(Formula((*kernel.program, *mirror.program, OPERATORS[sign])), lengths, limits, odd)
        for sign, odd in (("+", False), ("-", True))
    )
    is_symmetric = even.is_mirror_symmetric and not odd.values.any()
    return Spectrum((even.values + 1j * odd.values) / 2, is_symmetric)


def _fourier_coefficients(means: Array, limits: Sequence[int]) -> NDArray[Any]:
    """Return the mean of W·exp(−ik·x) for each k, from W's means over the half of the box x > 0."""
    from scipy import fft

    values = means
    for axis, most in enumerate(limits):
        cells = means.shape[axis] * (1 if axis else 2)
        counts = np.r_[0 : most + 1, -most:0] if axis else np.arange(most + 1)
        values = (fft.fft if axis else fft.rfft)(values, cells, axis).take(counts, axis)
        first_centre = 0.5 / cells - (0.5 if axis else 0)
        # Averaging over a cell has damped each mode by the sinc.
        factor = np.exp(-2j * np.pi * counts * first_centre) / np.sinc(counts / cells)
        values = values * factor.reshape(-1, *[1] * (means.ndim - 1 - axis))
    return np.asarray(values / means.size)
