"""The rates of all the ripples that fit the box, out to waves so short that none is faster."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array
from aggsim.studies.stability.linearisation import Linearisation
from aggsim.studies.stability.spectrum import kernel_spectrum, spectrum
from aggsim.studies.stability.uniform_state import span

# Modes along each axis of a cube, at first and at most. They double until they suffice.
MODES = {1: (128, 16384), 2: (16, 256), 3: (8, 32)}

# Of waves shorter than those examined: none is faster; they are about as fast as the fastest;
# their growth rises without bound; or they may be faster.
ShortWaves = Literal["slower", "level", "unbounded", "unknown"]


class Dispersion(NamedTuple):
    """The dispersion relation: each mode's growth rate and frequency, the fastest first."""

    modes: Array  # whole waves, by [mode, axis]
    wave_numbers: Array  # |k|
    growth: Array
    frequency: Array
    short_waves: ShortWaves
    shortest: float  # every longer wave is among the modes
    frozen: bool  # whether some mixture of species is left out, since no term changes it


def dispersion(linear: Linearisation, sign_only: bool = False) -> Dispersion:
    """Return the dispersion relation, with more and more modes until shorter ones are no faster.

    With `sign_only` it stops once the sign of the largest growth is known.
    """
    count, most = MODES[linear.spec.dimension]
    while True:
        ripples = _Ripples(linear, count)
        best, verdict = float(ripples.growth.max()), ripples.verdict(last=count >= most)
        if sign_only and not verdict and (best > 0 or ripples.beyond() <= 0):
            verdict = "unknown" if best > 0 else "slower"
        if verdict and (count >= most or verdict == "unbounded" or ripples.is_sharp()):
            return ripples.in_order(verdict)
        count *= 2


def leading_rates(matrices: NDArray[Any], directions: Array) -> tuple[Array, Array]:
    """Return the growth and frequency of each matrix's eigenvalue of largest real part.

    The matrices are [mode, species, species], and are restricted to the orthonormal columns of
    `directions`. A ripple is cos(k·x − frequency·t).
    """
    if 0 < directions.shape[1] < len(directions):
        matrices = directions.T @ matrices @ directions
    rates = matrices[:, 0] if matrices.shape[1] == 1 else np.linalg.eigvals(matrices)
    # Rates within the round-off of their matrix are 0, or else they would pass for growth.
    noise = 1e-13 * np.abs(matrices).max(axis=(1, 2))[:, None]
    growth, frequency = (np.where(np.abs(x) > noise, x, 0.0) for x in (rates.real, -rates.imag))
    fastest = growth.max(axis=1, keepdims=True)
    return fastest[:, 0], np.where(growth >= fastest - 100 * noise, frequency, -np.inf).max(axis=1)


class _Ripples:
    """The growth rates of the modes up to about `count` waves along each axis.

    A mode's reach is its count of waves over the most examined, along the axis where that is
    largest.
    """

    def __init__(self, linear: Linearisation, count: int) -> None:
        self._linear, mesh = linear, linear.spec.mesh
        # Between walls the ripples are cosines, of which half a wave fits.
        periods = np.where(mesh.wraps, 1, 2) * np.array(mesh.lengths)
        limits = _limits(periods, count)
        potentials: list[Any] = [felt.potential for felt in linear.potentials]
        spectra = [spectrum(potential, mesh.lengths, limits) for potential in potentials]
        skew = linear.drift.any(axis=0) | (not all(one.mirrored for one in spectra))
        kernels = [
            kernel_spectrum(one, mesh.lengths, limits) for one in linear.fields.kernels.values()
        ]
        skew |= linear.steering.any(axis=(1, 2)) | linear.steered.any(axis=(1, 2))
        skew |= not all(one.mirrored for one in kernels)
        counts = _counts(limits, skew)
        # A ripple vanishes on a side with a value: a sine has half a wave or more, and between
        # such a side and a wall a quarter of a wave is left over.
        ends = np.array(linear.sides.ends)
        counts = counts[(counts[:, ends > 0] > 0).all(axis=1)]
        waves = counts - (ends == 1) / 2
        self._modes, self._k = waves / np.where(mesh.wraps, 1, 2), 2 * np.pi * waves / periods
        self._kernels = np.reshape([one.values[*counts.T] for one in kernels], (-1, len(counts))).T
        self._shortest = float((periods / limits).max())
        self._reach = (np.abs(counts) / limits).max(axis=1)
        self._transforms = np.zeros((len(counts), *linear.reaction.shape))
        for felt, one in zip(linear.potentials, spectra, strict=True):
            if not np.isfinite(one.values).all():
                raise linear.spec.error(felt.key, "its integral over the domain is not finite")
            for pair in felt.pairs:
                self._transforms[:, *pair] = one.values[*counts.T] * linear.units[pair[1]]
        pulls = (linear.moving[:, None] * self._transforms).transpose(1, 0, 2)
        carried = linear.drift.any(axis=1, keepdims=True) * linear.carried
        # A mixture that no term moves is conserved at each point.
        movers = [linear.reaction_directions, linear.spreading, carried]
        movers += [*linear.spreading_along, *linear.steering, linear.reacted, linear.pushed]
        movers += [*linear.steered, *linear.spread]
        self._directions = span(np.hstack([*movers, pulls.reshape(len(pulls), -1)]))
        self.growth, self._frequency = self._rates(self._k, self._transforms, self._kernels)

    def _rates(self, k: Array, transforms: Array, kernels: NDArray[Any]) -> tuple[Array, Array]:
        matrices = self._linear.matrices(k, transforms, kernels)
        if not np.isfinite(matrices).all():
            raise self._linear.spec.error((), "the rates are beyond floating-point numbers")
        return leading_rates(matrices, self._directions)

    def is_sharp(self) -> bool:
        """Whether the fastest mode is among the longer waves, where Ŵ is most accurate."""
        is_long = self.growth[self._reach <= 0.25].max() == self.growth.max()
        fastest = self.growth.argmax()
        return is_long or not (self._transforms[fastest].any() or self._kernels[fastest].any())

    def beyond(self) -> float:
        """Return the most that shorter waves may grow, if the size of Ŵ falls no further."""
        outer = np.flatnonzero(self._reach > 0.5)
        strongest = np.abs(self._transforms[outer]).reshape(len(outer), -1).argmax(axis=0)
        picks = [
            *strongest,
            *np.abs(self._kernels[outer]).argmax(axis=0),
            self.growth[outer].argmax(),
            *range(0, len(outer), len(outer) // 16),
        ]
        chosen = outer[np.unique(picks)]
        # A sample of the outer modes is continued to waves a thousand times shorter.
        k = self._k[chosen] / self._reach[chosen, None] * np.geomspace(1, 1e3, 61)[:, None, None]
        transforms = np.tile(self._transforms[chosen], (len(k), 1, 1))
        kernels = np.tile(self._kernels[chosen], (len(k), 1))
        k = k.reshape(len(transforms), -1)
        rates = (self._rates(k, sign * transforms, sign * kernels)[0] for sign in (-1, 0, 1))
        return max(float(growth.max()) for growth in rates)

    def verdict(self, last: bool) -> ShortWaves | None:
        """Return how shorter waves behave, or, unless `last`, None if more modes are needed."""
        linear, best = self._linear, float(self.growth.max())
        spreading = linear.shortest_spreading
        slowest = float(np.linalg.eigvals(spreading).real.min())
        noise = 1e-12 * float(np.abs(spreading).max())
        if slowest < -noise:
            return "unbounded"
        outer = self._reach > 0.5
        edge = float(self.growth[outer].max())
        middle = ~outer & (self._reach > 0.25)
        inner = float(self.growth[middle].max())
        # Rates within 2% count as level, and a rise of 5% over the last octave as still rising.
        is_level = edge >= best - 0.02 * abs(best)
        if self.beyond() <= best:
            return "level" if is_level and edge >= inner - 0.02 * abs(inner) else "slower"
        if not last:
            return None
        if is_level and edge > max(0, 1.05 * inner):
            return "unbounded" if linear.is_rough and slowest <= noise else "unknown"
        sizes = np.abs(self._transforms).max(axis=(1, 2))
        if not sizes.any():
            sizes = np.abs(self._kernels).max(axis=1, initial=0)
        # Ŵ has not begun to decay if the outer modes keep this much of it.
        flat = sizes[outer].max() > min(0.5 * sizes.max(), 0.85 * sizes[middle].max())
        if flat and not (linear.is_rough and slowest <= noise):
            return "unknown"  # W has a range shorter than any of these waves
        if not sizes.any() and self.beyond() > best + 0.02 * abs(best):
            return "unknown"
        return "level" if is_level else "slower"

    def in_order(self, verdict: ShortWaves) -> Dispersion:
        """Return the modes sorted by growth, with the uniform mode k = 0 if there is a reaction."""
        linear, sizes = self._linear, np.linalg.norm(self._k, axis=1)
        columns = [self._modes, sizes, self.growth, self._frequency]
        if linear.reaction_directions.size and linear.sides.state is None:
            rates = leading_rates(linear.reaction[None], linear.reaction_directions)
            uniform = [0 * self._modes[:1], np.zeros(1), *rates]
            columns = [np.concatenate(pair) for pair in zip(uniform, columns, strict=True)]
        modes, sizes, growth, frequency = columns
        # Of rates that differ by round-off alone, the longest wave comes first.
        digits, power = np.frexp(growth)
        order = np.lexsort([*-modes.T[::-1], sizes.round(9), -np.ldexp(digits.round(12), power)])
        modes, sizes, growth, frequency = (column[order] for column in columns)
        frozen = 0 < self._directions.shape[1] < len(self._directions)
        return Dispersion(modes, sizes, growth, frequency, verdict, self._shortest, frozen)


def _limits(periods: Array, count: int) -> tuple[int, ...]:
    """Return the most waves along each axis: `count` in a cube, and more along longer axes."""
    limits, total = np.zeros(len(periods), int), float(count ** len(periods))
    order = np.argsort(periods)
    for done, axis in enumerate(order):
        left = periods[order[done:]]
        share = periods[axis] * (total / math.prod(left)) ** (1 / len(left))
        limits[axis] = max(4, round(share))
        total /= limits[axis]
    return tuple(limits.tolist())


def _counts(limits: tuple[int, ...], signed: Any) -> NDArray[np.intp]:
    """Return the modes' counts of waves as [mode, axis], with one of each pair k and −k.

    Along axes that are not `signed`, the sign makes no difference.
    """
    axes = [np.arange(-most * sign, most + 1) for most, sign in zip(limits, signed, strict=True)]
    counts = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(limits))
    leading = np.zeros(len(counts), np.intp)
    for column in counts.T[signed][::-1]:
        leading = np.where(column != 0, column, leading)
    return counts[counts.any(axis=1) & (leading >= 0)]
