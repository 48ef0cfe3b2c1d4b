"""An external potential V, which adds ∇V at each face to the velocity."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from aggsim.arrays import Array, Box
from aggsim.engine.normal_form import Diffusion, Term, Velocity, weighted_sum
from aggsim.engine.open_form import Boundary
from aggsim.engine.plan import WELL_BALANCED
from aggsim.engine.schemes.rough_coefficients import means_and_slopes, ramp_width
from aggsim.equation.interface import SchemeChoice
from aggsim.equation.kernels.on_grid import cell_means
from aggsim.equation.profiles import ROUGHNESS_TEST_TIMES
from aggsim.equation.roughness import combined_roughness, roughness_of_confinement
from aggsim.equation.terms.base import BuildContext, KeyWarning, SchemeRequirements, TermKey
from aggsim.equation.terms.prescribed_velocity import (
    PrescribedVelocity,
    Sampler,
    checked_finite,
    with_periodic_ends,
)
from aggsim.formula import Formula
from aggsim.mesh import Mesh
from aggsim.names import Key


@dataclasses.dataclass(frozen=True)
class Confinement(Velocity):
    """An external potential V on the grid at one time, by [species, cell…]."""

    values: Array  # V in the cells
    slopes: tuple[Array, ...]  # on the faces across each array axis
    max_speed: float  # on the whole grid, so that a window has no say in the step
    differences: tuple[Array, ...] = ()  # as `slopes`, but from `values`; empty if those are so too

    energy_name, allows_window = "confinement_energy", True
    is_smooth = True  # where order 4 is chosen, since a rough V asks for order 2

    def within(self, box: Box) -> "Confinement":
        """Return V and its slopes on a part of the grid."""
        slopes = (
            slope[:, *box[:axis], slice(box[axis].start, box[axis].stop + 1), *box[axis + 1 :]]
            for axis, slope in enumerate(self.slopes)
        )
        return Confinement(self.values[:, *box], tuple(slopes), self.max_speed)

    def on_faces(self, t: float) -> Sequence[Array]:
        """Return the slope of V on the faces across each array axis, by [species, face…]."""
        return self.slopes

    def potential_slopes(self, t: float) -> Sequence[Array]:
        """Return the difference quotients of V's values in the cells, on the same faces."""
        return self.differences or self.slopes

    def speed_bound(self, previous: float, masses: Sequence[float]) -> float:
        """Return the bound on the speed so far, plus the steepest slope of V."""
        return previous + self.max_speed

    def energy(self, rho: Array, t: float, weights: Array | None) -> float:
        """Return the potential energy Σ Vρ, without the volume of a cell."""
        return weighted_sum(self.values * rho, weights)


class MovingConfinement(PrescribedVelocity):
    """An external potential V that depends on t."""

    energy_name = Confinement.energy_name

    def __init__(self, at: Callable[[float], Confinement], sampler: Sampler, mesh: Mesh) -> None:
        super().__init__(lambda t: at(t).slopes, sampler, mesh)
        self._at = at

    def energy(self, rho: Array, t: float, weights: Array | None) -> float:
        """Return the potential energy Σ Vρ at time t, without the volume of a cell."""
        return self._at(t).energy(rho, t, weights)


class ConfinementKey(TermKey):
    """The key `confinement`, which gives an external potential V(x, t)."""

    name = "confinement"
    description = "An external potential V, which may use t."
    role, energy_name = Velocity, Confinement.energy_name

    def is_gradient_flow(self) -> bool:
        """Whether V neither moves nor is tilted so as to drive mass round a periodic axis."""
        mesh = self.mesh
        with np.errstate(all="ignore"):
            return not self.depends_on_time and all(
                mesh.is_equal_at_both_ends(axis, formula(*mesh.faces(axis)))
                for formula in self.formulas[0]
                for axis in np.flatnonzero(mesh.wraps).tolist()
            )

    @functools.cached_property
    def _is_rough(self) -> bool:
        """Whether V jumps or changes within a cell. Raises InputError if it is not finite."""
        point, end = self.mesh.points, self.spec.final_time
        for key, formula in zip(self.keys, self.formulas[0], strict=True):
            if "t" in formula.variables:
                for t in np.linspace(0, end, 5):
                    checked_finite(self, key, f"at t = {t:.6g} it", formula.at(t=t)(*point), point)
        found = combined_roughness(
            roughness_of_confinement(formula.at(t=fraction * end), self.mesh)
            for formula in {formula for formula in self.formulas[0] if formula.variables}
            for fraction in (ROUGHNESS_TEST_TIMES if "t" in formula.variables else (0,))
        )
        return found.jump is not None or found.narrow

    def _is_averaged(self, scheme: SchemeChoice) -> bool:
        """Whether the force comes from V's cell means, and not from its gradient at points."""
        return scheme.averaged_kernel and self._is_rough

    def ramp_width(self, scheme: SchemeChoice) -> float:
        """Return the least width over which V's jumps are smoothed; ∞ if V is sampled."""
        return ramp_width(self.mesh) if self._is_averaged(scheme) else math.inf

    def requirements(self) -> SchemeRequirements:
        """Ask for order 2 and for cell means, if V jumps or changes within a cell."""
        return SchemeRequirements(second_order=self._is_rough, averaged_kernel=self._is_rough)

    def build(self, context: BuildContext) -> list[Term]:
        """Return the term for V on the grid, which is computed anew at each t if V uses t."""
        (formulas,) = self.formulas
        scheme, is_averaged = context.scheme, self._is_averaged(context.scheme)
        # The well-balanced flux keeps Boltzmann's ratio across a jump, and needs no ramp.
        smooths = self.spec.has(Diffusion) and (scheme.flux != WELL_BALANCED or scheme.order == 4)
        on_grid = (
            functools.partial(self._averaged_values_and_slopes, smooths=smooths)
            if is_averaged
            else self._sampled_values_and_slopes
        )

        @functools.lru_cache(maxsize=1)
        def at(t: float) -> Confinement:
            keyed = zip(self.keys, formulas, strict=True)
            parts = [on_grid(key, one.at(t=t)) for key, one in keyed]
            values, *slopes = map(np.array, zip(*parts, strict=True))
            max_speed = max(float(np.abs(slope).max()) for slope in slopes)
            found = Confinement(values, tuple(slopes[::-1]), max_speed)
            if scheme.flux != WELL_BALANCED or is_averaged or self.depends_on_time:
                return found
            return dataclasses.replace(found, differences=self._difference_quotients(found))

        def sampler(point: list[Array], times: Array) -> list[Array]:
            return [slope for one in formulas for slope in one.with_gradient(*point, t=times)[1]]

        return [MovingConfinement(at, sampler, self.mesh) if self.depends_on_time else at(0.0)]

    def warnings(self, scheme: SchemeChoice) -> Iterator[KeyWarning]:
        """Yield a warning if V is sampled although it jumps or changes within a cell."""
        if self._is_rough and scheme.sampled_kernel:
            cause = "it jumps, or changes within a cell, and the sampled force misses that"
            yield KeyWarning("jump", (self.name,), f"{cause}; set `kernel: averaged`")

    def _sampled_values_and_slopes(self, key: Key, formula: Formula) -> list[Array]:
        """Return V in the cells, then its slope on the faces across each axis."""
        centres = self.mesh.points
        parts = [checked_finite(self, key, "it", formula(*centres), centres)]
        for axis in range(self.mesh.dimension):
            point = self.mesh.faces(axis)
            on_faces, gradient = formula.with_gradient(*point)
            slope = checked_finite(self, key, "its gradient", gradient[axis], point)
            parts.append(
                with_periodic_ends(self, key, axis, slope, "V, and its force too,", on_faces, slope)
            )
        return parts

    def _difference_quotients(self, term: Confinement) -> tuple[Array, ...]:
        """Return the difference quotients of V's point values, across each array axis.

        A side keeps the slope of the formula. Round a periodic axis V may rise by a constant tilt.
        """
        mesh, found = self.mesh, []
        for axis, slopes in enumerate(term.slopes):
            normal, slopes = mesh.dimension - 1 - axis, slopes.copy()
            values, centers = np.moveaxis(term.values, axis + 1, -1), mesh.centers[normal]
            rows = np.moveaxis(slopes, axis + 1, -1)
            rows[..., 1:-1] = np.diff(values) / np.diff(centers)
            if mesh.wraps[normal]:
                on_faces = np.array([one(*mesh.faces(normal)) for one in self.formulas[0]])
                ends = np.moveaxis(on_faces, axis + 1, -1)
                rise = values[..., 0] - values[..., -1] + ends[..., -1] - ends[..., 0]
                rows[..., 0] = rows[..., -1] = rise / (mesh.lengths[normal] - np.ptp(centers))
            found.append(slopes)
        return tuple(found)

    def _averaged_values_and_slopes(self, key: Key, formula: Formula, smooths: bool) -> list[Array]:
        """Return V's cell means, then their slopes, which register a jump anywhere in a cell."""
        mesh = self.mesh
        means = checked_finite(self, key, "its mean", cell_means(formula, mesh), mesh.points)
        return means_and_slopes(means, mesh, smooths, extrapolates=self.spec.has(Boundary))


KEY = ConfinementKey
