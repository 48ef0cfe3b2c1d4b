"""The symmetries of a family of equations, and distances between states modulo those symmetries.

Translations and reflections are symmetries if the terms declare so. No term can declare the rest,
such as a swap of two species or an even potential, so those are tested at one generic state.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.fourier.series import shifted_to_match
from aggsim.species import Mixture
from aggsim.studies.steady.branches.family import EquationFamily
from aggsim.studies.steady.equation import SteadyEquation
from aggsim.studies.steady.norms import means, rms

# A potential or a habitat may repeat itself along a periodic axis. So many periods are tried.
PERIOD_COUNTS = (2, 3, 4)


class DiscreteSymmetry(NamedTuple):
    """A rearrangement of the species and the cells. Axes are those of the array, species first."""

    species: tuple[int, ...]  # in their new order
    axes: tuple[int, ...]  # in their new order
    shift: tuple[int, ...]  # in cells, along each axis of space
    sign: int  # the factor on the species that are signed
    reflected: tuple[int, ...]  # the axes that are reversed

    def apply(self, rho: Array, species: Mixture) -> Array:
        """Return the image of some densities."""
        image = np.flip(rho[list(self.species)].transpose(0, *self.axes), self.reflected)
        image = np.roll(image, self.shift, tuple(range(1, rho.ndim)))
        image[~species.is_density] *= self.sign
        return image


def _candidate_symmetries(equation: SteadyEquation) -> Iterator[DiscreteSymmetry]:
    """Yield the identity, and the other symmetries of the mesh and swaps of two species."""
    mesh, count = equation.mesh, len(equation.species)
    space = range(1, mesh.dimension + 1)
    swaps = [{}, *({a: b, b: a} for a, b in itertools.combinations(range(count), 2))]
    orders = [tuple(swap.get(index, index) for index in range(count)) for swap in swaps]
    kinds = list(zip(mesh.shape, mesh.periodic, strict=True))
    axes = [p for p in itertools.permutations(space) if [kinds[i - 1] for i in p] == kinds]
    shifts = [
        sorted({k * n // m for m in PERIOD_COUNTS if n % m == 0 for k in range(m)} | {0})
        if wraps and axis not in equation.invariant_axes
        else [0]
        for axis, (n, wraps) in enumerate(kinds)
    ]
    signs = [1] if equation.species.all_densities else [1, -1]
    reflections = [part for size in (0, *space) for part in itertools.combinations(space, size)]
    parts = itertools.product(orders, axes, itertools.product(*shifts), signs, reflections)
    return itertools.starmap(DiscreteSymmetry, parts)


class SymmetryGroup:
    """A family's discrete symmetries and translations, under which states count as the same."""

    def __init__(self, family: EquationFamily) -> None:
        self._family, equation = family, family.generic
        rho, species = equation.generic_state(), equation.species
        rate, (identity, *others) = equation.rate(rho), _candidate_symmetries(equation)

        def is_symmetry(one: DiscreteSymmetry) -> bool:
            if equation.system.is_mirror_symmetric and one._replace(reflected=()) == identity:
                return True
            of_image = equation.rate(one.apply(rho, species))
            return equation.is_same_rate(one.apply(rate, species), of_image)

        self._discrete = [identity, *filter(is_symmetry, others)]

    def images(self, x: Array) -> list[Array]:
        """Return the densities of some unknowns, and then their other discrete images."""
        rho, species = self._family.rho(x), self._family.generic.species
        return [one.apply(rho, species) for one in self._discrete]

    def nearest_image(self, x: Array, target: Array) -> Array:
        """Return the image of some unknowns, with any translation, that is nearest to a target."""
        family, scales, images = self._family, self._family.scales(target), []
        for rho in self.images(x):
            axes = family.generic.translation_axes(rho, scales)
            images.append(np.append(shifted_to_match(rho, family.rho(target), scales, axes), x[-1]))
        return min(images, key=lambda image: family.distance(target, image))

    def distance_lower_bound(self, first: Array, second: Array) -> float:
        """Return a cheap lower bound on the distance between any images of two points."""
        family, mesh = self._family, self._family.mesh
        states = map(family.rho, (first, second))
        one, other = (np.sort(rms(mesh, rho - means(mesh, rho)), None) for rho in states)
        in_amplitude = np.sqrt(np.mean((one - other) ** 2)) / family.scales(first).max()
        return float(np.hypot(in_amplitude, first[-1] - second[-1]))

    def is_near(self, x: Array, others: Iterable[Array], radius: float) -> bool:
        """Whether an image of some unknowns lies within a radius of any of some others."""
        close = (y for y in others if self.distance_lower_bound(x, y) <= radius)
        return any(self._family.distance(y, self.nearest_image(x, y)) <= radius for y in close)

    def is_near_curve(self, x: Array, curve: Sequence[Array], radius: float) -> bool:
        """Whether an image of some unknowns lies within a radius of the polygon through others."""
        weights = self._family.weights(x)
        for start, end in itertools.pairwise(curve):
            chord = (end - start) * weights
            if self.distance_lower_bound(x, start) <= np.linalg.norm(chord) + radius:
                offset = (self.nearest_image(x, (start + end) / 2) - start) * weights
                along = np.clip(offset @ chord / (chord @ chord + 1e-300), 0, 1)
                if np.linalg.norm(offset - along * chord) <= radius:
                    return True
        return False
