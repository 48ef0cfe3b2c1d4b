"""The dispersion relation: the rates of the modes that fit the box, until no shorter is faster."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array, Indices
from aggsim.studies.stability.linearisation import LinearisedModel
from aggsim.studies.stability.spectrum import kernel_spectrum, spectrum
from aggsim.studies.stability.uniform_state import column_space

# The modes along each axis of a cube that are examined first, by dimension. They are then doubled.
INITIAL_MODES = {1: 128, 2: 16, 3: 8}
# The most modes along each axis of a cube that are examined, by dimension.
MAX_MODES = {1: 16384, 2: 256, 3: 32}
# Growth rates that differ by less than this fraction count as about the same.
PLATEAU_RTOL = 0.02

# Of modes shorter than those examined: none is faster; they are about as fast as the fastest;
# their growth rises without bound; or they may be faster.
ShortWaves = Literal["slower", "level", "unbounded", "unknown"]


class Dispersion(NamedTuple):
    """The dispersion relation: each mode's growth rate and frequency, the fastest first."""

    modes: Array  # the number of wavelengths in the domain, by [mode, axis]
    wave_numbers: Array  # |k|
    growth: Array
    frequency: Array
    short_waves: ShortWaves
    cutoff_wavelength: float  # every longer mode has been examined
    omits_conserved: bool  # whether a combination of species is left out, as no term changes it


def dispersion_relation(model: LinearisedModel, sign_only: bool = False) -> Dispersion:
    """Return the dispersion relation, with more and more modes until shorter ones are no faster.

    With `sign_only` it stops once the sign of the largest growth rate is known.
    """
    count = INITIAL_MODES[model.spec.dimension]
    while True:
        modes, is_last = _ModeSet(model, count), count >= MAX_MODES[model.spec.dimension]
        best, trend = float(modes.growth.max()), modes.short_wave_trend(is_last)
        if sign_only and not trend and (best > 0 or modes.short_wave_bound() <= 0):
            trend = "unknown" if best > 0 else "slower"
        if trend and (is_last or trend == "unbounded" or modes.fastest_is_accurate()):
            return modes.sorted_by_growth(trend)
        count *= 2


def leading_growth_and_frequency(matrices: NDArray[Any], subspace: Array) -> tuple[Array, Array]:
    """Return the growth and frequency of each matrix's eigenvalue of largest real part.

    The matrices are by [mode, species, species], and are restricted to the orthonormal columns of
    `subspace`. A mode is cos(k·x − frequency·t).
    """
    if 0 < subspace.shape[1] < len(subspace):
        matrices = subspace.T @ matrices @ subspace
    rates = matrices[:, 0] if matrices.shape[1] == 1 else np.linalg.eigvals(matrices)
    # Rates within the round-off of their matrix are 0, or else they would pass for growth.
    noise = 1e-13 * np.abs(matrices).max(axis=(1, 2))[:, None]
    growth, frequency = (np.where(np.abs(x) > noise, x, 0.0) for x in (rates.real, -rates.imag))
    fastest = growth.max(axis=1, keepdims=True)
    return fastest[:, 0], np.where(growth >= fastest - 100 * noise, frequency, -np.inf).max(axis=1)


class _ModeSet:
    """The Fourier modes with up to about `count` wavelengths along each axis, and their rates."""

    def __init__(self, model: LinearisedModel, count: int) -> None:
        self._model, spec, mesh = model, model.spec, model.spec.mesh
        # Between walls the modes are cosines, of which half a wavelength fits.
        periods = np.where(mesh.wraps, 1, 2) * np.array(mesh.lengths)
        limits = _max_indices(periods, count)
        potentials: list[Any] = [entry.potential for entry in model.potentials]
        spectra = [spectrum(potential, mesh.lengths, limits) for potential in potentials]
        for entry, one in zip(model.potentials, spectra, strict=True):
            if not np.isfinite(one.values).all():
                raise spec.error(entry.key, "its integral over the domain is not finite")
        spectra += [kernel_spectrum(one, mesh.lengths, limits) for one in model.fields.kernels]
        is_odd = model.odd_axes | (not all(one.is_mirror_symmetric for one in spectra))
        indices, ends = _mode_indices(limits, is_odd), model.sides.dirichlet_ends
        # A mode vanishes on a side with a value: a sine has half a wavelength or more, and between
        # such a side and a wall a quarter of one is left over.
        indices = indices[(indices[:, ends > 0] > 0).all(axis=1)]
        waves = indices - (ends == 1) / 2
        self._modes, self._k = waves / np.where(mesh.wraps, 1, 2), 2 * np.pi * waves / periods
        self._cutoff_wavelength = float((periods / limits).max())
        # Each mode's index as a fraction of the highest, along the axis where that is largest.
        self._height = (np.abs(indices) / limits).max(axis=1)
        self._last_octave = self._height > 0.5
        values = [one.values[*indices.T] for one in spectra]
        self._transforms = np.reshape(values, (-1, len(indices))).T
        of_potentials = self._transforms.real[:, : len(potentials)]
        self._forces = forces = np.tensordot(of_potentials, model.couplings, 1)  # ρψŴ, like M
        # A combination of species outside the range of every term is conserved at each point.
        terms = [model.reaction_range, model.reaction, model.advection, model.diffusion, forces]
        columns = [np.moveaxis(term, -2, 0).reshape(len(model.state), -1) for term in terms]
        self._subspace = column_space(np.hstack(columns))
        self.growth, self._frequency = self._rates(self._k, self._transforms)

    def _rates(self, k: Array, transforms: NDArray[Any]) -> tuple[Array, Array]:
        matrices = self._model.matrices(k, transforms)
        if not np.isfinite(matrices).all():
            raise self._model.spec.error((), "the rates are beyond floating-point numbers")
        return leading_growth_and_frequency(matrices, self._subspace)

    def fastest_is_accurate(self) -> bool:
        """Whether the fastest mode needs no Ŵ or K̂, or is long enough for them to be accurate."""
        is_long = self.growth[self._height <= 0.25].max() == self.growth.max()
        return is_long or not self._transforms[self.growth.argmax()].any()

    def short_wave_bound(self) -> float:
        """Return the largest growth rate that shorter modes may have, if |Ŵ| falls no further."""
        outer = np.flatnonzero(self._last_octave)
        strongest = np.abs(self._transforms[outer]).argmax(axis=0)
        picks = [*strongest, self.growth[outer].argmax(), *range(0, len(outer), len(outer) // 16)]
        chosen = outer[np.unique(picks)]
        # A sample of the highest modes is continued to wavelengths a thousand times shorter.
        k = self._k[chosen] / self._height[chosen, None] * np.geomspace(1, 1e3, 61)[:, None, None]
        transforms = np.tile(self._transforms[chosen], (len(k), 1))
        k = k.reshape(len(transforms), -1)
        return max(float(self._rates(k, sign * transforms)[0].max()) for sign in (-1, 0, 1))

    def short_wave_trend(self, is_last: bool) -> ShortWaves | None:
        """Return how shorter modes behave, or None if more are needed and this is not the last."""
        model, best = self._model, float(self.growth.max())
        # No field follows the shortest modes, so they feel the local diffusion matrix alone.
        diffusion = np.einsum("aast->ast", model.diffusion)[..., : len(model.state)]
        least, noise = np.linalg.eigvals(diffusion).real.min(), 1e-12 * np.abs(diffusion).max()
        if least < -noise:
            return "unbounded"
        outer, middle = self._last_octave, ~self._last_octave & (self._height > 0.25)
        edge, inner = self.growth[outer].max(), self.growth[middle].max()
        is_plateau, bound = edge >= best - PLATEAU_RTOL * abs(best), self.short_wave_bound()
        if bound <= best:
            return "level" if is_plateau and edge >= inner - PLATEAU_RTOL * abs(inner) else "slower"
        if not is_last:
            return None
        is_undamped = model.has_rough_potential and least <= noise
        # A rise of 5% over the last octave counts as still rising.
        if is_plateau and edge > max(0, 1.05 * inner):
            return "unbounded" if is_undamped else "unknown"
        magnitudes = np.abs(self._forces).max(axis=(1, 2))
        if not magnitudes.any():
            magnitudes = np.abs(self._transforms[:, len(model.couplings) :]).max(axis=1, initial=0)
        # Ŵ has not begun to decay if the highest modes keep more than this much of it.
        decayed = min(0.5 * magnitudes.max(), 0.85 * magnitudes[middle].max())
        if magnitudes[outer].max() > decayed and not is_undamped:
            return "unknown"  # W has a range shorter than any of these wavelengths
        if not magnitudes.any() and bound > best + PLATEAU_RTOL * abs(best):
            return "unknown"
        return "level" if is_plateau else "slower"

    def sorted_by_growth(self, trend: ShortWaves) -> Dispersion:
        """Return the modes, the fastest first, with the mode k = 0 if a reaction can change it."""
        model = self._model
        columns = [self._modes, np.linalg.norm(self._k, axis=1), self.growth, self._frequency]
        if model.reaction_range.size and model.sides.state is None:
            rates = leading_growth_and_frequency(model.uniform_matrix[None], model.reaction_range)
            uniform = [0 * self._modes[:1], np.zeros(1), *rates]
            columns = [np.concatenate(pair) for pair in zip(uniform, columns, strict=True)]
        modes, k, growth, frequency = columns
        # Of rates that differ by round-off alone, that of the longest mode comes first.
        digits, power = np.frexp(growth)
        order = np.lexsort([*-modes.T[::-1], k.round(9), -np.ldexp(digits.round(12), power)])
        modes, k, growth, frequency = (column[order] for column in columns)
        omits = 0 < self._subspace.shape[1] < len(self._subspace)
        return Dispersion(modes, k, growth, frequency, trend, self._cutoff_wavelength, omits)


def _max_indices(periods: Array, count: int) -> tuple[int, ...]:
    """Return the highest mode along each axis: `count` in a cube, and more along longer axes."""
    limits, total = np.zeros(len(periods), int), float(count ** len(periods))
    order = np.argsort(periods)
    for done, axis in enumerate(order):
        left = periods[order[done:]]
        limits[axis] = max(4, round(periods[axis] * (total / math.prod(left)) ** (1 / len(left))))
        total /= limits[axis]
    return tuple(limits.tolist())


def _mode_indices(limits: tuple[int, ...], is_odd: Any) -> Indices:
    """Return the integer wave vectors other than 0 by [mode, axis], with one of each k and −k.

    Negative components are listed only along the axes in which the symbol `is_odd`.
    """
    axes = [np.arange(-most * odd, most + 1) for most, odd in zip(limits, is_odd, strict=True)]
    indices = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(limits))
    leading = np.zeros(len(indices), np.intp)
    for column in indices.T[is_odd][::-1]:
        leading = np.where(column != 0, column, leading)
    return indices[indices.any(axis=1) & (leading >= 0)]
