"""The steady states of an equation with a parameter, and the step from one to the next.

A place in the diagram is a flat array: the densities, and then the parameter as its share of the
way from START to END. Lengths count each species relative to its size, so that none has units.
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.config.document import dotted
from aggsim.errors import AggsimError, InputError
from aggsim.problem.rebinding import Rebinding
from aggsim.studies.steady import newton
from aggsim.studies.steady.absence import sizes_of
from aggsim.studies.steady.eigenvalues import Spectrum, leading
from aggsim.studies.steady.equation import Equation, is_same_rate
from aggsim.studies.steady.linear import Linearisation
from aggsim.studies.steady.newton import NotFound

# A range whose ends differ by more than this factor is walked in equal ratios.
WIDE_RANGE = 30
# The share of the range by which the parameter is changed for a derivative. It is large, since
# formulas are put on the grid by quadratures that have a tolerance of their own.
NUDGE = 1e-5
# A share of the range that is no round number, at which no term vanishes by chance.
TYPICAL = 0.382
# The range is cut into so many equal parts. Branches stop at these rungs where they can, and so
# share the equations, which are dear to build. It is a prime, so that no rung is a round number,
# at which an event is likely to lie.
RUNGS = 23
# Equations are kept while they have at most so many unknowns in all.
_REMEMBERED_UNKNOWNS = 200_000
# The accuracy of an iterative solve for a tangent.
_TANGENT_ACCURACY = 1e-5
# The eigenvalues that are followed along a branch, at least.
FOLLOWED = 3
_NO_SPECTRUM = Spectrum(np.zeros(0, complex), np.zeros(0), 0.0)


class Point(NamedTuple):
    """A steady state on a branch."""

    place: Array
    tangent: Array  # of length 1, in the direction of travel
    spectrum: Spectrum

    @property
    def share(self) -> float:
        """How far the parameter is on its way from START to END."""
        return min(max(float(self.place[-1]), 0.0), 1.0)


class Family:
    """An experiment of which one number runs through a range, on one set of cells."""

    def __init__(self, spec: Spec, name: str, start: float, end: float) -> None:
        """Check the number and the range, and raise InputError for any fault."""
        self._start, self._end = start, end
        self.is_logarithmic = start * end > 0 and abs(math.log(end / start)) > math.log(WIDE_RANGE)
        self.rebinding = Rebinding(spec, [name], [self.value(TYPICAL)])
        self.key, self.cells = dotted(self.rebinding.keys[0]), spec.mesh.cells
        self.shape = (len(spec.species), *spec.mesh.shape)
        self.equation = self._with_memory()
        first, middle, last = map(self.equation, (0.0, TYPICAL, 1.0))
        # No species counts as smaller than this, so that one that dies out ends the branch soon.
        self.least = first.first_sizes
        if not (_differ(first, middle) or _differ(first, last)):
            cause = "it only shapes the initial data, or nothing, so no steady state depends on it"
            raise spec.error(self.rebinding.keys[0], cause)

    def rescale(self, first: Array) -> None:
        """Take the sizes of the first steady state as the least.

        A species that it lacks is sized inside the range, since at START a term may vanish.
        """
        sizes = sizes_of(first)
        for species in np.flatnonzero(sizes == 0):
            sizes[species] = self.equation(TYPICAL).size_on_arrival(sizes, int(species))
        self.least = sizes

    def value(self, share: float) -> float:
        """Return the parameter at a share of its range."""
        if share in (0, 1):
            return self._end if share else self._start
        if self.is_logarithmic:
            return float(self._start * (self._end / self._start) ** share)
        return float(self._start + share * (self._end - self._start))

    def _with_memory(self) -> Callable[[float], Equation]:
        """Return the equation as a function of the share, which keeps the latest ones."""
        room = _REMEMBERED_UNKNOWNS // math.prod(self.shape)
        return functools.lru_cache(maxsize=min(max(room, 4), 8 * RUNGS))(self._equation)

    def _equation(self, share: float) -> Equation:
        try:
            spec = self.rebinding.spec([self.value(share)])
            mesh = spec.mesh.with_cells(self.cells)
            return Equation(spec, mesh, self.rebinding.problem_of(spec, mesh))
        except InputError as error:
            raise InputError(f"{error} (with {self.key} = {self.value(share):.6g})") from None

    def on(self, cells: tuple[int, ...]) -> "Family":
        """Return the same family on other cells."""
        other = copy.copy(self)
        other.cells, other.shape = cells, (self.shape[0], *cells[::-1])
        other.equation = other._with_memory()
        return other

    def from_family(self, other: "Family", point: Point) -> Point:
        """Return a point of a family on other cells, moved to these but not yet corrected."""
        old = other.equation(point.share).mesh
        move = functools.partial(old.transfer, target=old.with_cells(self.cells), smoothly=True)
        place, tangent = (np.append(move(other.rho(part)), part[-1]) for part in point[:2])
        modes = move(point.spectrum.modes)
        return Point(place, tangent, point.spectrum._replace(modes=modes))

    def rho(self, place: Array) -> Array:
        """Return the densities of a place or a direction, by [species, cell…]."""
        return place[:-1].reshape(self.shape)

    def sizes(self, place: Array) -> Array:
        """Return the unit of each species near a place."""
        return np.maximum(sizes_of(self.rho(place)), self.least)

    def weights(self, place: Array) -> Array:
        """Return the factors that turn a change near a place into a vector without units."""
        units = self.sizes(place) * math.sqrt(len(place) - 1)
        return np.append(np.broadcast_to(1 / units, self.shape), 1.0)

    def distance(self, first: Array, second: Array) -> float:
        """Return the distance between two places."""
        return float(np.linalg.norm((second - first) * self.weights(first)))

    def cosine(self, place: Array, first: Array, second: Array) -> float:
        """Return the cosine of the angle between two directions at a place."""
        one, other = (part * self.weights(place) for part in (first, second))
        return float(one @ other / (np.linalg.norm(one) * np.linalg.norm(other)))

    def linearised(self, place: Array, near: Linearisation | None = None) -> Linearisation:
        """Return the linearisation at a place."""
        equation = self.equation(float(np.clip(place[-1], 0, 1)))
        return Linearisation(equation, self.rho(place), self.sizes(place), near)

    def spectrum(self, place: Array, near: Spectrum, count: int = FOLLOWED) -> Spectrum:
        """Return the leading eigenvalues at a place, given those of one nearby."""
        return leading(self.linearised(place), count, near.modes)

    def along_parameter(self) -> Array:
        """Return the direction in which only the parameter changes."""
        return np.append(np.zeros(self.shape), 1.0)

    def corrected(
        self,
        guess: Array,
        direction: Array,
        near: Spectrum | None,
        setbacks: int = 0,
        normal: Array | None = None,
    ) -> tuple[Point, Linearisation]:
        """Return the steady state on a plane through a guess, or raise NotFound.

        This is Keller's pseudo-arclength corrector. The plane is normal to the branch's
        `direction`, unless another `normal` is given. A state beyond the range gives way to the one
        at its end. Eigenvalues are sought from those `near` it, and without any are left out.
        """
        place, progress = guess.copy(), newton.Progress(setbacks)
        normal = direction if normal is None else normal
        linear, pair, is_final = None, None, False
        while True:
            if not 0 <= place[-1] <= 1:
                place[-1], normal = np.clip(place[-1], 0, 1), self.along_parameter()
            self.rho(place)[...] = newton.without_traces(self.rho(place), self.sizes(place))
            try:
                linear = self.linearised(place, linear)
                # The rate's derivative in the parameter changes little, so two equations serve.
                nudge = math.copysign(NUDGE, 0.5 - place[-1]) if pair is None else pair[2]
                pair = pair or (linear.equation, self.equation(place[-1] + nudge), nudge)
            except AggsimError as error:
                raise NotFound(str(error).partition(": ")[2] or str(error)) from None
            weights, residual = self.weights(place), linear.residual(linear.equation)
            column = (linear.residual(pair[1]) - linear.residual(pair[0])) / nudge
            if is_final or newton.is_round_off(linear, residual):
                break
            border = (column, _unit(normal * weights))
            correction = linear.solve(np.append(-residual, 0), newton.FORCING, border)
            is_final = progress.has_converged(length := float(np.linalg.norm(correction)))
            if length > newton.LONGEST:
                raise NotFound(newton.DIVERGES)
            # A change of the parameter within the tolerance is not worth a new equation.
            correction[-1] *= abs(correction[-1]) > newton.TOLERANCE and normal[:-1].any()
            place = place + correction / weights
        border = (column, _unit(direction * weights))
        tangent = linear.solve(np.append(0 * residual, 1), _TANGENT_ACCURACY, border)
        if not np.isfinite(tangent).all():
            raise NotFound("the steady states do not form a curve here")
        spectrum = leading(linear, FOLLOWED, near.modes) if near else _NO_SPECTRUM
        return Point(place, _unit(tangent) / weights, spectrum), linear


def _unit(vector: Array) -> Array:
    return np.asarray(vector / np.linalg.norm(vector))


def _differ(first: Equation, second: Equation) -> bool:
    """Whether two equations differ in their rates, or in the masses that they conserve."""
    rho = first.probes(1)[0]
    surplus = first.mass_directions(first.first_sizes) @ (
        ((second.initial - first.initial) / first.first_sizes).ravel()
    )
    is_same_mass = np.abs(surplus).max(initial=0) <= newton.TOLERANCE * math.sqrt(rho.size)
    return not (is_same_mass and is_same_rate(first.rate(rho), second.rate(rho)))
