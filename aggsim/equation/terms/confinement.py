"""An external potential V, which adds ∇V at each face to the velocity."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from aggsim.arrays import Array, Box
from aggsim.engine.normal_form import Diffusion, Term, Velocity, weighted_sum
from aggsim.engine.open_form import Boundary
from aggsim.equation.averaging import lattice_means
from aggsim.equation.profiles import EXAMINED_TIMES
from aggsim.equation.roughness import roughest, roughness_of_confinement
from aggsim.equation.terms.base import Needs, TermKey
from aggsim.equation.terms.given_velocity import GivenVelocity, Sampler, finite, joined
from aggsim.formula import Formula
from aggsim.mesh import Mesh
from aggsim.names import Key

# Drift and diffusion strike the right balance only across a slope of several cells, and of more
# cells on finer grids. So a jump of V is spread over this times n^⅓ of the n cells along an axis.
RAMP = 0.35


@dataclasses.dataclass(frozen=True)
class Confinement(Velocity):
    """An external potential V on the grid at one time, by [species, cell…]."""

    values: Array  # V in the cells
    slopes: tuple[Array, ...]  # on the faces across each array axis
    top_speed: float  # on the whole grid, so that a window has no say in the step

    energy_name, allows_window = "confinement_energy", True
    is_smooth = True  # where order 4 is chosen, since a rough V asks for order 2

    def within(self, box: Box) -> "Confinement":
        """Return V and its slopes on a part of the grid."""
        slopes = (
            slope[:, *box[:axis], slice(box[axis].start, box[axis].stop + 1), *box[axis + 1 :]]
            for axis, slope in enumerate(self.slopes)
        )
        return Confinement(self.values[:, *box], tuple(slopes), self.top_speed)

    def on_faces(self, t: float) -> Sequence[Array]:
        """Return the slope of V on the faces across each array axis, by [species, face…]."""
        return self.slopes

    def speed_bound(self, previous: float, masses: Sequence[float]) -> float:
        """Return the bound on the speed so far, plus the steepest slope of V."""
        return previous + self.top_speed

    def energy(self, rho: Array, t: float, weights: Array | None) -> float:
        """Return the potential energy Σ Vρ, without the volume of a cell."""
        return weighted_sum(self.values * rho, weights)


class MovingConfinement(GivenVelocity):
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
                mesh.ends_agree(axis, formula(*mesh.faces(axis)))
                for formula in self.formulas[0]
                for axis in np.flatnonzero(mesh.wraps).tolist()
            )

    @functools.cached_property
    def _is_rough(self) -> bool:
        """Whether V jumps or changes within a cell. Raises InputError if it is not finite."""
        point, end = self.mesh.points, self.spec.keys.final_time
        for key, formula in zip(self.keys, self.formulas[0], strict=True):
            if "t" in formula.variables:
                for t in np.linspace(0, end, 5):
                    finite(self, key, f"at t = {t:.6g} it", formula.at(t=t)(*point), point)
        found = roughest(
            roughness_of_confinement(formula.at(t=share * end), self.mesh)
            for formula in {formula for formula in self.formulas[0] if formula.variables}
            for share in (EXAMINED_TIMES if "t" in formula.variables else (0,))
        )
        return found.jump is not None or found.narrow

    @property
    def _is_averaged(self) -> bool:
        return self.spec.keys.kernel == "averaged" and self._is_rough

    @property
    def _ramp_cells(self) -> list[float]:
        return [RAMP * n ** (1 / 3) for n in self.mesh.cells]

    @property
    def ramp_width(self) -> float:
        """The least width over which diffusion needs V's jumps spread; ∞ if V is sampled."""
        widths = np.multiply(self._ramp_cells, self.mesh.spacing)
        return float(widths.min()) if self._is_averaged else math.inf

    def needs(self) -> Needs:
        """Ask for order 2 and for cell means, if V jumps or changes within a cell."""
        return Needs(second_order=self._is_rough, averaged_kernel=self._is_rough)

    def build(self, others: Sequence[TermKey], masses: Sequence[float]) -> list[Term]:
        """Return the term for V on the grid, which is worked out anew at each t if it moves."""
        (formulas,), on_grid = self.formulas, self._averaged if self._is_averaged else self._sampled

        @functools.lru_cache(maxsize=1)
        def at(t: float) -> Confinement:
            keyed = zip(self.keys, formulas, strict=True)
            parts = [on_grid(key, one.at(t=t)) for key, one in keyed]
            values, *slopes = map(np.array, zip(*parts, strict=True))
            top_speed = max(float(np.abs(slope).max()) for slope in slopes)
            return Confinement(values, tuple(slopes[::-1]), top_speed)

        def sampler(point: list[Array], times: Array) -> list[Array]:
            return [slope for one in formulas for slope in one.with_gradient(*point, t=times)[1]]

        return [MovingConfinement(at, sampler, self.mesh) if self.depends_on_time else at(0.0)]

    def give_warnings(self) -> None:
        """Warn if V is sampled although it jumps or changes within a cell."""
        if self._is_rough and self.spec.keys.kernel == "sampled":
            cause = "it jumps, or changes within a cell, and the sampled force misses that"
            self.spec.warn("jump", (self.name,), f"{cause}; set `kernel: averaged`")

    def uniform_terms(self) -> list[Term]:
        """Return no terms: V must be the same everywhere, and then exerts no force."""
        self.require_constant(self.spec.space)
        return []

    def _sampled(self, key: Key, formula: Formula) -> list[Array]:
        """Return V in the cells, then its slope on the faces across each axis."""
        centres = self.mesh.points
        parts = [finite(self, key, "it", formula(*centres), centres)]
        for axis in range(self.mesh.dimension):
            point = self.mesh.faces(axis)
            on_faces, gradient = formula.with_gradient(*point)
            slope = finite(self, key, "its gradient", gradient[axis], point)
            parts.append(joined(self, key, axis, slope, "V, and its force too,", on_faces, slope))
        return parts

    def _averaged(self, key: Key, formula: Formula) -> list[Array]:
        """Return V's cell means, then their slopes, which feel a jump anywhere in a cell."""
        mesh = self.mesh
        means = lattice_means(formula, [edges[:-1] for edges in mesh.edges], mesh.spacing)
        means = finite(self, key, "its mean", means, mesh.points)
        if self.spec.has(Boundary):
            return self._with_open_sides(means)
        if self.spec.has(Diffusion):
            from scipy.ndimage import gaussian_filter

            modes = ["wrap" if wraps else "reflect" for wraps in mesh.wraps]
            means = gaussian_filter(means, self._ramp_cells[::-1], mode=modes[::-1])
        parts = [means]
        for axis, (h, wraps) in enumerate(zip(mesh.spacing, mesh.wraps, strict=True)):
            rim = [(int(other == axis),) * 2 for other in reversed(range(mesh.dimension))]
            padded = np.pad(means, rim, "wrap" if wraps else "edge")
            parts.append(np.diff(padded, axis=-1 - axis) / h)
        return parts

    def _with_open_sides(self, means: Array) -> list[Array]:
        """Return the same as `_averaged`, for a V whose slope goes on through the sides."""
        from scipy.ndimage import gaussian_filter

        mesh = self.mesh
        rim = math.ceil(4 * max(self._ramp_cells)) + 2  # beyond the reach of the filter
        for axis, wraps in enumerate(mesh.periodic):
            widths = [(rim * (other == axis),) * 2 for other in range(mesh.dimension)]
            means = (
                np.pad(means, widths, "wrap")
                if wraps
                else np.pad(means, widths, "reflect", reflect_type="odd")
            )
        if self.spec.has(Diffusion):
            means = gaussian_filter(means, self._ramp_cells[::-1])
        inside = [slice(rim, -rim)] * mesh.dimension
        parts = [means[*inside]]
        for axis, h in zip(reversed(range(mesh.dimension)), mesh.spacing, strict=True):
            wider = means[*inside[:axis], rim - 1 : 1 - rim, *inside[axis + 1 :]]
            parts.append(np.diff(wider, axis=axis) / h)
        return parts


KEY = ConfinementKey
