"""Derivatives, shifts and mode amplitudes by Fourier series, all of which need equal cells.

Arrays are by [..., cell…], and axes are those of space, in array order.
"""

import numpy as np

from aggsim.arrays import Array, along
from aggsim.mesh import Mesh


def derivative(mesh: Mesh, values: Array, axis: int) -> Array:
    """Return the spectral derivative of smooth values along an axis, reflecting them at walls."""
    n, position = mesh.shape[axis], values.ndim - mesh.dimension + axis
    if not mesh.periodic[axis]:
        values = np.concatenate([values, np.flip(values, position)], position)
    count = values.shape[position]
    factors = 2j * np.pi * np.fft.rfftfreq(count, mesh.spacing[-1 - axis])
    series = np.fft.rfft(values, axis=position) * _broadcast_along_axis(factors, mesh, axis)
    return np.fft.irfft(series, count, position)[along(position, slice(n))]


def mode_amplitudes(mesh: Mesh, values: Array) -> Array:
    """Return the real amplitudes of cosines and sines, or between walls of cosines alone."""
    from scipy import fft

    for axis, n in enumerate(mesh.shape):
        if mesh.periodic[axis]:
            # The phase is counted from the first face, about which the mesh is symmetric.
            phases = _broadcast_along_axis(np.exp(-1j * np.pi * fft.rfftfreq(n)), mesh, axis)
            series = fft.rfft(values, axis=axis - mesh.dimension) * phases
            values = np.concatenate([series.real, series.imag], axis - mesh.dimension)
        else:
            values = fft.dct(values, axis=axis - mesh.dimension)
    return values


def _broadcast_along_axis(factors: Array, mesh: Mesh, axis: int) -> Array:
    """Return a row of factors, shaped so that it lies along one axis of the cells."""
    return factors.reshape(-1, *[1] * (mesh.dimension - 1 - axis))


def shifted_to_match(rho: Array, target: Array, scales: Array, axes: list[int]) -> Array:
    """Return densities shifted along some axes to where they correlate best with a target.

    Both are by [species, cell…], and each species counts relative to its scale.
    """
    if not axes:
        return rho
    axes = [axis + 1 for axis in axes]
    counts, rest = [rho.shape[axis] for axis in axes], tuple({*range(rho.ndim)} - {*axes})
    series = np.fft.fftn(rho, axes=axes)
    correlation = (series.conj() * np.fft.fftn(target, axes=axes) / scales**2).sum(axis=rest)
    correlation.flat[0] = 0
    shift = np.array(np.unravel_index(np.fft.ifftn(correlation).real.argmax(), counts), float)
    wavenumbers = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in counts), indexing="ij")
    k = np.reshape(wavenumbers, (len(axes), -1))
    # Three Newton steps find the maximum between the cells. Along a stripe any shift will do.
    for _ in range(3):
        terms = correlation.ravel() * np.exp(1j * (shift @ k))
        step = np.linalg.lstsq((k * terms.real) @ k.T, -k @ terms.imag, rcond=1e-9)[0]
        shift += step.clip(-0.5, 0.5)
    factors = np.expand_dims(np.exp(-1j * (shift @ k)).reshape(counts), rest)
    return np.fft.ifftn(series * factors, axes=axes).real
