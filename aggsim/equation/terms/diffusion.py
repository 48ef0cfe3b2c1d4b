"""The key `diffusion`, and DΔρ^m for a constant D, with the (2d + 1)-point Laplacian."""

import math
import re
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from aggsim.arrays import Array, along
from aggsim.engine.normal_form import Diffusion, Reaction, Term, weighted_sum
from aggsim.equation.coefficients import FormulaCoefficient
from aggsim.equation.terms.base import NO_FIXED_RATES, Needs, TermKey
from aggsim.equation.terms.confinement import ConfinementKey
from aggsim.equation.terms.variable_diffusion import FormulaDiffusion, FormulaDiffusivity
from aggsim.formula import Formula
from aggsim.formula.tokens import NAME
from aggsim.mesh import Mesh
from aggsim.names import DIFFUSION

if TYPE_CHECKING:
    from aggsim.config.species import Species

# Porous-medium sub-steps in one step: few enough that a signal is answered soon.
MAX_SUBSTEPS = 2000


class PowerDiffusion(Diffusion):
    """Diffusion with Φ = Dρ^m: the heat equation for m = 1, and a porous medium above."""

    energy_name = "internal_energy"
    can_split = True

    def __init__(
        self,
        species: int,
        coefficient: float,
        exponent: float,
        mesh: Mesh,
        ramp: float = math.inf,
        by_transform: bool = True,
    ) -> None:
        """Set up the diffusion of the species with this index.

        `ramp` is the width over which the jumps of the confinement are spread. `by_transform`
        allows the heat equation to be solved by FFTs. They leave round-off in empty cells, which a
        reaction could make grow.
        """
        shape, spacing, periodic = mesh.shape, mesh.spacing[::-1], mesh.periodic
        self.is_linear = self.is_smooth = exponent == 1
        self._by_transform = by_transform and self.is_linear
        self.species, self.coefficient, self.exponent = species, coefficient, exponent
        self._spacing, self._periodic, self._ramp = spacing, periodic, ramp
        self._rings = [axis for axis, wraps in enumerate(periodic) if wraps]
        self._lines = [axis for axis, wraps in enumerate(periodic) if not wraps]
        counts = [n // 2 + 1 if [axis] == self._rings[-1:] else n for axis, n in enumerate(shape)]
        axes = zip(np.ix_(*map(np.arange, counts)), shape, spacing, periodic, strict=True)
        self._decay_rates = [
            coefficient * (2 * np.sin(np.pi * mode / (n if wraps else 2 * n)) / h) ** 2
            for mode, n, h, wraps in axes
        ]

    def potential(self, rho: Array) -> Array:
        """Return Φ(ρ) = Dρ^m, extended to negative ρ as an odd function."""
        # An implicit step's trial densities may be negative.
        rho = rho if self.exponent == 1 else np.abs(rho) ** (self.exponent - 1) * rho
        return self.coefficient * rho

    def advance(self, rho: Array, dt: float) -> Array:
        """Return the species' density after a time dt of diffusion alone."""
        return self._heat(rho, dt) if self._by_transform else self._porous_medium(rho, dt)

    def _heat(self, rho: Array, dt: float) -> Array:
        """Apply the exact exponential of the discrete Laplacian, which keeps ρ ≥ 0 for any dt."""
        from scipy import fft

        lines, rings = self._lines, self._rings
        modes = fft.dctn(rho, axes=lines) if lines else rho
        modes = fft.rfftn(modes, axes=rings) if rings else modes
        # Transforming the change alone keeps the rounding of the transforms out of the mass.
        modes *= math.prod(np.exp(-dt * rate) for rate in self._decay_rates) - 1
        modes = fft.irfftn(modes, [rho.shape[axis] for axis in rings], rings) if rings else modes
        spread: Array = rho + (fft.idctn(modes, axes=lines) if lines else modes)
        # Negatives are of round-off size. The fullest cell pays for zeroing them.
        deficit = np.minimum(spread, 0)
        spread -= deficit
        spread.flat[spread.argmax()] += deficit.sum()
        return spread

    def _porous_medium(self, rho: Array, dt: float) -> Array:
        """Diffuse by Euler sub-steps. They are of size h², so their error is of second order."""
        rho = rho.copy()
        while dt > 0:
            substep = min(dt, self._substep(rho))
            pressure = rho**self.exponent
            for axis, h in enumerate(self._spacing):
                flow = self._across_faces(pressure, axis) * (substep * self.coefficient / h**2)
                rho += flow
                rho -= np.roll(flow, 1, axis)
            dt -= substep
        return rho

    def _across_faces(self, values: Array, axis: int) -> Array:
        """Return the difference across each cell's upper face, which is 0 at a wall."""
        beyond = values[along(axis, slice(1) if self._periodic[axis] else slice(-1, None))]
        return np.diff(values, axis=axis, append=beyond)

    def diffusivity(self, rho: Array) -> Array:
        """Return Φ′(ρ) = Dm ρ^(m − 1)."""
        return self.coefficient * self.exponent * np.abs(rho) ** (self.exponent - 1)

    def largest_diffusivity(self, rho: Array) -> float:
        """Return Φ′ at the peak, since it grows with ρ."""
        return float(self.diffusivity(rho.max()))

    def _substep(self, rho: Array) -> float:
        """Return half of Euler's longest stable step, so that ripples die and do not flip sign."""
        rate = 4 * self.largest_diffusivity(rho) * sum(h**-2 for h in self._spacing)
        return 1 / rate if rate > 0 else math.inf

    def max_step(self, rho: Array, t: float, distance: float) -> float:
        """Return the time in which diffusion moves the mass by `distance` on average.

        Splitting steps of this length shrink like h, and stay accurate however slow the
        transport is.
        """
        rho = rho[self.species]
        pressure = rho if self.exponent == 1 else rho**self.exponent
        flow = self.coefficient * max(
            float(np.abs(self._across_faces(pressure, axis)).sum()) / h
            for axis, h in enumerate(self._spacing)
        )
        step = distance * float(rho.sum()) / flow if flow > 0 else math.inf
        if self._ramp < math.inf and (diffusivity := self.largest_diffusivity(rho)):
            # Diffusing across a jump's whole ramp in one split step would hide the jump.
            step = min(step, 0.5 * self._ramp**2 / diffusivity)
        return step if self._by_transform else min(step, MAX_SUBSTEPS * self._substep(rho))

    def energy(self, rho: Array, t: float, weights: Array | None) -> float:
        """Return D Σ ρ log ρ for m = 1, else D/(m − 1) Σ ρ^m, without the volume of a cell."""
        rho = rho[self.species]
        if self.exponent == 1:
            held = rho > 0
            rho, weights = rho[held], None if weights is None else weights[held]
            return self.coefficient * weighted_sum(rho * np.log(rho), weights)
        return (
            self.coefficient
            / (self.exponent - 1)
            * weighted_sum(np.abs(rho) ** self.exponent, weights)
        )


class DiffusionKey(TermKey):
    """The key `diffusion`, whose value has a `coefficient`, an `exponent` and a `form`."""

    name = DIFFUSION
    description = "Adds DΔρ^m. D may be a formula, or a list with one for each axis."
    role, energy_name = Diffusion, PowerDiffusion.energy_name

    @staticmethod
    def acts(value: Any) -> bool:
        """Whether the diffusion coefficient is anything but 0."""
        return any(_components(value))

    @classmethod
    def sets_scale(cls, value: Any, densities: set[str]) -> bool:
        """Whether the coefficient names a density."""
        texts = (part for part in _components(value) if isinstance(part, str))
        return not densities.isdisjoint(re.findall(NAME, " ".join(texts)))

    @cached_property
    def uneven(self) -> dict[int, list[Formula]]:
        """D along each axis, x first, for the species whose D is not just one number."""
        spec, found = self.spec, {}
        for index, (key, value) in enumerate(zip(self.keys, self.values, strict=True)):
            if not value or not self.acts(value) or isinstance(value.coefficient, float):
                continue
            key, parts = spec.document.as_typed((*key, "coefficient")), _components(value)
            if len(parts) not in (1, spec.dimension):
                raise spec.error(key, f"{len(parts)} given, but the domain is {spec.dimension}D")
            formulas = [spec.formula(key, str(part), self.state_variables) for part in parts]
            found[index] = formulas * (spec.dimension // len(parts))
        return found

    @cached_property
    def formulas(self) -> list[list[Formula]]:
        """The `uneven` coefficients by [axis, species], with 0 for the other species."""
        if not self.uneven:
            return []
        absent = [self.spec.formula((self.name,), "0")] * self.spec.dimension
        by_species = [self.uneven.get(index, absent) for index in range(len(self.values))]
        return [list(component) for component in zip(*by_species, strict=True)]

    def _uneven_terms(
        self, make_law: Callable[[list[Formula]], FormulaCoefficient]
    ) -> list[FormulaDiffusion]:
        """Return a term for each species with an uneven D. Axes that share D share the work."""
        terms = []
        for index, formulas in self.uneven.items():
            value: Any = self.values[index]
            made = {
                f: FormulaDiffusivity(f, lambda one: make_law([one]), self.mesh) for f in formulas
            }
            by_axis = [made[formula] for formula in reversed(formulas)]
            error, is_ito = partial(self.spec.error, self.keys[index]), value.form == "ito"
            terms.append(FormulaDiffusion(index, by_axis, value.exponent, is_ito, self.mesh, error))
        return terms

    @cached_property
    def _on_grid(self) -> list[FormulaDiffusion]:
        return self._uneven_terms(lambda formulas: self.make_law(formulas, self.mesh, True))

    def check_data(self, rho: Array) -> None:
        """Raise InputError if D is negative or not finite at the start."""
        for term in self._on_grid:
            term.check_state(rho, 0.0)

    def needs(self) -> Needs:
        """Ask for order 2 if D is rough in space, since the density then has a kink or a jump."""
        return Needs(second_order=any(term.is_rough for term in self._on_grid))

    def is_gradient_flow(self) -> bool:
        """Whether D is one number, for which diffusion is the flow of the internal energy."""
        return not self.uneven

    def build(self, others: Sequence[TermKey], masses: Sequence[float]) -> list[Term]:
        """Return a term for each species that diffuses."""
        return [*self._even_terms(others), *self._on_grid]

    def _even_terms(self, others: Sequence[TermKey]) -> list[Term]:
        """Return a term for each species whose D is one number."""
        ramps = (other.ramp_width for other in others if isinstance(other, ConfinementKey))
        ramp, by_transform = min(ramps, default=math.inf), not self.spec.has(Reaction)
        return [
            PowerDiffusion(index, value.coefficient, value.exponent, self.mesh, ramp, by_transform)
            for index, value in enumerate(self.values)
            if value and self.acts(value) and index not in self.uneven
        ]

    def uniform_terms(self) -> list[Term]:
        """Return the terms for densities by [species, sample]; D must not depend on x or t."""
        self.require_constant([*self.spec.space, "t"], NO_FIXED_RATES)
        return [*self._even_terms(()), *self._uneven_terms(self.uniform_law)]


def _components(value: Any) -> list[float | str]:
    """Return the coefficients that the value of the key lists, be it one or one for each axis."""
    return value.coefficient if isinstance(value.coefficient, list) else [value.coefficient]


def diffuses_linearly(species: "Species") -> bool:
    """Whether a species diffuses with m = 1, and so fills all space at once."""
    value = species.given.get(DiffusionKey)
    return value is not None and DiffusionKey.acts(value) and value.exponent == 1


KEY = DiffusionKey
