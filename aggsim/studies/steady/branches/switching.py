"""Finding the branches that leave a branch point, once for all their mirror images and shifts.

They leave along the modes whose eigenvalue is 0 there. Where there are several, as on a torus,
which mixtures lead to a branch depends on the nonlinear terms. So the simple ones are all tried:
each wave alone, and sums of two and of three. Those give stripes, squares and hexagons.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from aggsim.arrays import Array
from aggsim.studies.steady import flaws
from aggsim.studies.steady.absence import sizes_of
from aggsim.studies.steady.branches.events import Event
from aggsim.studies.steady.branches.family import Family, Point
from aggsim.studies.steady.branches.symmetry import Symmetries
from aggsim.studies.steady.eigenvalues import DECAYING
from aggsim.studies.steady.equation import LEVEL
from aggsim.studies.steady.newton import NotFound

# The first state of a new branch is sought this far from the branch point, and else nearer.
FIRST_STEPS = (1e-2, 2e-3)
# It belongs to that point if it lies within so many times this distance.
_FARTHEST = 5
# Modes that would cross within this length count as crossing together. The grid splits those that
# do so in the model, by its error.
TOGETHER = 2e-3
# Two states are on the same branch if they are nearer to each other than this share of their
# distance from the branch point.
SAME_BRANCH = 0.2
# Sums of two and of three waves are tried among at most so many.
_MOST_IN_PAIRS, _MOST_IN_TRIPLES = 8, 6


class Atlas:
    """Distances in a diagram, for which all images of a state are the same state."""

    def __init__(self, family: Family, symmetries: Symmetries) -> None:
        self._family, self._symmetries = family, symmetries

    def image(self, place: Array, target: Array) -> Array:
        """Return the image of a place that is nearest to another."""
        rho, sizes = self._family.rho, self._family.sizes(target)
        return np.append(self._symmetries.nearest_image(rho(place), rho(target), sizes), place[-1])

    def least_distance(self, first: Array, second: Array) -> float:
        """Return a cheap lower bound on the distance between any images of two places."""
        sizes = self._family.sizes(first).max()
        spreads = [
            np.sort(sizes_of(rho - rho.mean(axis=tuple(range(1, rho.ndim)), keepdims=True)), None)
            for rho in map(self._family.rho, (first, second))
        ]
        apart = np.sqrt(np.mean((spreads[0] - spreads[1]) ** 2)) / sizes
        return float(np.hypot(apart, first[-1] - second[-1]))

    def is_near(self, place: Array, other: Array, reach: float) -> bool:
        """Whether an image of a place lies within a distance of another."""
        if self.least_distance(place, other) > reach:
            return False
        return self._family.distance(other, self.image(place, other)) <= reach

    def lies_on(self, place: Array, curve: Sequence[Array], reach: float) -> bool:
        """Whether an image of a place lies within a distance of the line through some others."""
        weights = self._family.weights(place)
        for start, end in itertools.pairwise(curve):
            chord, middle = (end - start) * weights, (start + end) / 2
            if self.least_distance(place, start) <= np.linalg.norm(chord) + reach:
                offset = (self.image(place, middle) - start) * weights
                along = np.clip(offset @ chord / (chord @ chord + 1e-300), 0, 1)
                if np.linalg.norm(offset - along * chord) <= reach:
                    return True
        return False


def first_states(family: Family, atlas: Atlas, event: Event) -> tuple[list[Point], list[str]]:
    """Return a first state on each branch from a branch point, and why any was left out.

    The branch on which the point was found may be among them.
    """
    origin, found, causes = event.point, list[Point](), list[str]()
    tried: list[Array] = []
    waves = _as_waves(family, _null_modes(family, event), origin.place)
    if all(_needs_negative_densities(family, origin, wave) for wave in waves):
        return [], []
    for direction in _directions(family, event, waves):
        guess = origin.place + FIRST_STEPS[0] * direction
        if any(atlas.is_near(guess, one, SAME_BRANCH * FIRST_STEPS[0]) for one in tried):
            continue
        tried.append(guess)
        for step in FIRST_STEPS:
            with contextlib.suppress(NotFound):
                guess = origin.place + step * direction
                point, linear = family.corrected(guess, direction, origin.spectrum, setbacks=3)
                away = family.distance(origin.place, point.place)
                if not step / 2 < away < _FARTHEST * step:
                    continue
                flaw = flaws.flaw_of(linear.equation, linear.rho)
                if flaw := flaw or flaws.motion_of(linear, point.spectrum):
                    # Half of a branch that crosses the empty state is negative, and is no loss.
                    causes += [flaw] * (flaw != flaws.NEGATIVE)
                elif not any(
                    atlas.is_near(point.place, p.place, SAME_BRANCH * away) for p in found
                ):
                    sense = np.sign(family.cosine(guess, point.tangent, point.place - origin.place))
                    found.append(point._replace(tangent=sense * point.tangent))
                break
    return found, causes if found or causes else ["Newton's method finds no state on it"]


def _needs_negative_densities(family: Family, origin: Point, wave: Array) -> bool:
    """Whether a mode has both signs in a density that is absent, so that no branch can follow."""
    sizes = family.sizes(origin.place)
    is_absent = sizes_of(family.rho(origin.place)).ravel() < LEVEL * sizes.ravel()
    own = (wave.reshape(family.shape) / sizes)[is_absent & ~family.equation(origin.share).signed]
    return any(min(one.max(), -one.min()) > flaws.UNDERSHOOT for one in own)


def _directions(family: Family, event: Event, waves: list[Array]) -> Iterator[Array]:
    """Yield directions of length 1 in which a branch may leave, normal to the one that is known."""
    place, tangent, _ = event.point
    weights, mixtures = family.weights(place), list(waves)
    if len(waves) <= _MOST_IN_PAIRS:
        pairs = itertools.combinations(waves, 2)
        mixtures += [first + sign * second for first, second in pairs for sign in (1, -1)]
    if len(waves) <= _MOST_IN_TRIPLES:
        mixtures += [np.sum(triple, axis=0) for triple in itertools.combinations(waves, 3)]
    # If the known branch is the less symmetric one, the other runs along the parameter.
    known = tangent * weights
    for vector in (
        family.along_parameter(),
        *(np.append(mixture, 0) * weights for mixture in mixtures),
    ):
        normal = vector / np.linalg.norm(vector)
        normal -= (normal @ known) * known
        # What is left of a direction that is nearly the known one is its error.
        if (length := np.linalg.norm(normal)) > 0.1:
            yield normal / length / weights
            yield -normal / length / weights


def _null_modes(family: Family, event: Event) -> Array:
    """Return the modes whose eigenvalue is 0 at a branch point, by [mode, species, cell…]."""
    spectrum = event.point.spectrum
    while True:
        sizes = np.abs(spectrum.values)
        # Where a branch only turns round there is no slope, so the other eigenvalues set a scale.
        reach = TOGETHER * (event.slope or sizes.max() / 20) + 10 * spectrum.noise
        is_null = sizes <= max(reach, sizes.min())
        if is_null[-1] and len(sizes) <= _MOST_IN_PAIRS + spectrum.unstable:
            more = family.spectrum(event.point.place, spectrum, len(sizes) + 2 * DECAYING)
            if len(more.values) > len(sizes):
                spectrum = more
                continue
        return np.asarray(spectrum.modes[is_null])


def _as_waves(family: Family, modes: Array, place: Array) -> list[Array]:
    """Return other modes with the same span, each as nearly one wave as can be, and of length 1."""
    from scipy import fft, linalg

    sizes, periodic = family.sizes(place), family.equation(float(place[-1])).model.mesh.periodic
    waves = modes / sizes
    for axis, wraps in enumerate(periodic, start=2):
        if wraps:
            # The phase is counted from the first face, about which the grid is symmetric.
            n = waves.shape[axis]
            turn = np.exp(-1j * np.pi * fft.rfftfreq(n)).reshape(-1, *[1] * (waves.ndim - 1 - axis))
            series = fft.rfft(waves, axis=axis) * turn
            waves = np.concatenate([series.real, series.imag], axis)
        else:
            waves = fft.dct(waves, axis=axis)
    rows = waves.reshape(len(modes), -1)
    strongest = np.sort(linalg.qr(rows, mode="r", pivoting=True)[1][: len(modes)])
    pure = np.linalg.lstsq(rows[:, strongest], modes.reshape(len(modes), -1), rcond=None)[0]
    return [one / np.linalg.norm(one * family.weights(place)[:-1]) for one in pure]
