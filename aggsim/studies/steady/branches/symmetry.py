"""The mirror images and shifts that leave an equation as it is, found by probing its rate."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggsim.arrays import Array
from aggsim.studies.steady.equation import Equation, is_same_rate

# A ring with V or a habitat may repeat itself. Shifts by these shares of it are tried.
_REPEATS = (2, 3, 4)


class Symmetry(NamedTuple):
    """A way to rearrange the densities. Axes are those of the array, the species first."""

    species: tuple[int, ...]  # in their new order
    axes: tuple[int, ...]  # in their new order
    flipped: tuple[int, ...]
    shift: tuple[int, ...]  # in cells, along each axis of space
    negates: bool  # the species that are signed

    def of(self, rho: Array, signed: NDArray[np.bool_]) -> Array:
        """Return the image of some densities."""
        image = np.flip(rho[list(self.species)].transpose(0, *self.axes), self.flipped)
        image = np.roll(image, self.shift, tuple(range(1, rho.ndim)))
        image[signed] *= -1 if self.negates else 1
        return image


class Symmetries:
    """All that leave an equation as it is: a finite list, and the axes along which it can slide."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        rho = equation.probes(1)[0]
        rate = equation.rate(rho)
        self._list = [
            one
            for one in self._candidates()
            if is_same_rate(
                one.of(rate, equation.signed), equation.rate(one.of(rho, equation.signed))
            )
        ]

    def _candidates(self) -> Iterator[Symmetry]:
        """Yield the symmetries of the grid, with and without a swap of two species."""
        equation, model = self._equation, self._equation.model
        space, count = range(1, model.mesh.dimension + 1), len(equation.initial)
        orders = [tuple(range(count))]
        for pair in itertools.combinations(range(count), 2):
            swap = dict(zip(pair, pair[::-1], strict=True))
            orders.append(tuple(swap.get(index, index) for index in range(count)))
        kinds = list(zip(model.mesh.shape, model.mesh.periodic, strict=True))
        axes = [p for p in itertools.permutations(space) if [kinds[i - 1] for i in p] == kinds]
        flips = [part for size in (0, *space) for part in itertools.combinations(space, size)]
        shifts = [
            sorted({k * n // m for m in _REPEATS if n % m == 0 for k in range(m)} | {0})
            if wraps and not equation.is_homogeneous(axis)
            else [0]
            for axis, (n, wraps) in enumerate(kinds)
        ]
        signs = [False, True] if equation.signed.any() else [False]
        for parts in itertools.product(orders, axes, flips, itertools.product(*shifts), signs):
            yield Symmetry(*parts)

    def images(self, rho: Array) -> list[Array]:
        """Return the images of some densities, themselves first, leaving sliding aside."""
        return [one.of(rho, self._equation.signed) for one in self._list] or [rho]

    def nearest_image(self, rho: Array, target: Array, sizes: Array) -> Array:
        """Return the image of some densities that is nearest to others."""
        images = [
            _slid(image, target, sizes, [axis + 1 for axis in self._equation.sliding_axes(image)])
            for image in self.images(rho)
        ]
        return min(images, key=lambda image: float(np.linalg.norm((image - target) / sizes)))


def _slid(rho: Array, target: Array, sizes: Array, axes: list[int]) -> Array:
    """Return densities shifted along some axes to where they overlap most with others."""
    if not axes:
        return rho
    counts, rest = [rho.shape[axis] for axis in axes], tuple({*range(rho.ndim)} - {*axes})
    waves = np.fft.fftn(rho, axes=axes)
    overlap = (waves.conj() * np.fft.fftn(target, axes=axes) / sizes**2).sum(axis=rest)
    overlap.flat[0] = 0
    shift = np.array(np.unravel_index(np.fft.ifftn(overlap).real.argmax(), counts), float)
    numbers = np.array(
        np.meshgrid(*(2 * math.pi * np.fft.fftfreq(n) for n in counts), indexing="ij")
    )
    k = numbers.reshape(len(axes), -1)
    # Newton's method finds the top between the cells. Along a stripe there is none, and no need.
    for _ in range(3):
        terms = overlap.ravel() * np.exp(1j * (shift @ k))
        step = np.linalg.lstsq((k * terms.real) @ k.T, -k @ terms.imag, rcond=1e-9)[0]
        shift += step.clip(-0.5, 0.5)
    factors = np.expand_dims(np.exp(-1j * (shift @ k)).reshape(counts), rest)
    return np.fft.ifftn(waves * factors, axes=axes).real
