"""A steady equation with one parameter, and the space in which its branches are curves.

The unknowns of a continuation are one flat array: the densities, and then the parameter as its
fraction of the way from START to END. Each species counts relative to its scale, so that
arclengths and distances have no units.
"""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.config.document import dotted
from aggsim.errors import InputError
from aggsim.mesh import Mesh
from aggsim.problem.parametric import ParametricProblem
from aggsim.studies.steady.deflation import DeflatedJacobian
from aggsim.studies.steady.eigenvalues import Eigenpairs, leading_eigenpairs
from aggsim.studies.steady.equation import SteadyEquation
from aggsim.studies.steady.norms import euclidean_units, rms
from aggsim.studies.steady.roots import NEWTON_TOLERANCE

# A range whose ends differ by more than this factor is traversed logarithmically.
MAX_LINEAR_RANGE_RATIO = 30
# A fraction of the range that is no round number, at which no term vanishes by chance.
GENERIC_FRACTION = 0.382
# The latest equations are cached, up to so many unknowns in all.
MAX_CACHED_UNKNOWNS = 200_000
# However small they are, at most so many equations are cached.
MAX_CACHED_EQUATIONS = 200


class ContinuationPoint(NamedTuple):
    """A steady state on a branch, with the branch's tangent and the leading eigenvalues there."""

    unknowns: Array  # the flat densities, and then the parameter's fraction of its range
    tangent: Array  # of norm 1, in the direction of travel
    eigenpairs: Eigenpairs

    @property
    def fraction(self) -> float:
        """How far the parameter is on its way from START to END, from 0 to 1."""
        return min(max(float(self.unknowns[-1]), 0.0), 1.0)


class EquationFamily:
    """The one-parameter family of steady equations in which one number runs through a range."""

    def __init__(self, spec: Spec, name: str, start: float, end: float) -> None:
        """Check the number and the range, and raise InputError for any fault."""
        self._start, self._end = start, end
        ratio = end / start if start * end > 0 else 1
        self.is_logarithmic = max(ratio, 1 / ratio) > MAX_LINEAR_RANGE_RATIO
        self.problem = ParametricProblem(spec, [name], [self.value(GENERIC_FRACTION)])
        self.key = dotted(self.problem.keys[0])
        # The cells that all members have. If the domain varies, each has a mesh of its own.
        self.mesh, self._species_count = spec.mesh, len(spec.species)
        self.equation = self._cached_equations()
        first, self.generic = self.equation(0.0), self.equation(GENERIC_FRACTION)
        # No species has a smaller scale than this, so that one that dies out ends its branch soon.
        self.min_scales = first.initial_scales
        if _have_same_roots(first, self.generic) and _have_same_roots(first, self.equation(1.0)):
            cause = "it only shapes the initial data, or nothing, so no steady state depends on it"
            raise spec.error(self.problem.keys[0], cause)

    def set_min_scales(self, first: Array) -> None:
        """Take the scales of the first steady state as the least.

        A species that it lacks gets its scale inside the range, since at START a term may vanish.
        """
        self.min_scales = scales = rms(self.mesh, first)
        for species in np.flatnonzero(scales == 0).tolist():
            scales[species] = self.generic.invader_scale(scales, species)

    def value(self, fraction: float) -> float:
        """Return the parameter's value at a fraction of its range."""
        if fraction in (0, 1):
            return self._end if fraction else self._start
        if self.is_logarithmic:
            return float(self._start * (self._end / self._start) ** fraction)
        return float(self._start + fraction * (self._end - self._start))

    def describe(self, fraction: float) -> str:
        """Return the parameter at a fraction of its range as text, such as "mass = 2.5"."""
        return f"{self.key} = {self.value(fraction):.6g}"

    def _cached_equations(self) -> Callable[[float], SteadyEquation]:
        """Return the equation as a function of the fraction, with a cache of the latest ones."""
        room = MAX_CACHED_UNKNOWNS // (self._species_count * self.mesh.size)
        return functools.lru_cache(min(max(room, 4), MAX_CACHED_EQUATIONS))(self._build_equation)

    def _build_equation(self, fraction: float) -> SteadyEquation:
        reference = None if fraction in (0, GENERIC_FRACTION) else self.generic
        try:
            problem = self.problem.with_parameters([self.value(fraction)], self.mesh.cells)
            return SteadyEquation(problem, reference)
        except InputError as error:
            raise InputError(f"{error} (with {self.describe(fraction)})") from None

    def on_mesh(self, mesh: Mesh) -> "EquationFamily":
        """Return the same family with the cells of another mesh."""
        other = copy.copy(self)
        other.mesh = mesh
        other.equation = other._cached_equations()
        return other

    def transfer(self, point: ContinuationPoint, other: "EquationFamily") -> ContinuationPoint:
        """Return a point moved to the mesh of another family, but not yet corrected."""
        move = functools.partial(self.mesh.transfer, target=other.mesh, smoothly=True)
        unknowns, tangent = (np.append(move(self.rho(part)), part[-1]) for part in point[:2])
        eigenpairs = point.eigenpairs._replace(modes=move(point.eigenpairs.modes))
        return ContinuationPoint(unknowns, tangent, eigenpairs)

    def rho(self, x: Array) -> Array:
        """Return the densities among the unknowns or a direction, by [species, cell…]."""
        return x[:-1].reshape(-1, *self.mesh.shape)

    def parameter_direction(self) -> Array:
        """Return the unit direction in which only the parameter changes."""
        return np.append(np.zeros(self._species_count * self.mesh.size), 1.0)

    def scales(self, x: Array) -> Array:
        """Return the scale of each species near some unknowns."""
        return np.maximum(rms(self.mesh, self.rho(x)), self.min_scales)

    def weights(self, x: Array) -> Array:
        """Return the factors in which the norm of a change near some unknowns is Euclidean."""
        return np.append(1 / euclidean_units(self.mesh, self.scales(x)), 1.0)

    def distance(self, first: Array, second: Array) -> float:
        """Return the distance between two arrays of unknowns, on the scales of the first."""
        return float(np.linalg.norm((second - first) * self.weights(first)))

    def cosine(self, x: Array, first: Array, second: Array) -> float:
        """Return the cosine of the angle between two directions at some unknowns."""
        one, other = np.array([first, second]) * self.weights(x)
        return float(one @ other / (np.linalg.norm(one) * np.linalg.norm(other)))

    def jacobian(self, x: Array, nearby: DeflatedJacobian | None = None) -> DeflatedJacobian:
        """Return the Jacobian at some unknowns, reusing the preconditioner of one `nearby`."""
        equation = self.equation(float(np.clip(x[-1], 0, 1)))
        return DeflatedJacobian(equation, self.rho(x), self.scales(x), nearby)

    def eigenpairs(self, x: Array, nearby: Eigenpairs, count: int) -> Eigenpairs:
        """Return at least `count` leading eigenvalues at some unknowns, given those `nearby`."""
        return leading_eigenpairs(self.jacobian(x), count, nearby.modes)


def _have_same_roots(first: SteadyEquation, second: SteadyEquation) -> bool:
    """Whether two equations have the same rates, and the same values of the conserved masses."""
    rho, laws = first.generic_state(), first.conserved_masses
    changes = laws @ first.mesh.average(second.initial - first.initial)
    allowed = NEWTON_TOLERANCE * np.linalg.norm(laws * first.initial_scales.ravel(), axis=1)
    has_same_masses = bool((np.abs(changes) <= allowed).all())
    return has_same_masses and first.is_same_rate(first.rate(rho), second.rate(rho))
