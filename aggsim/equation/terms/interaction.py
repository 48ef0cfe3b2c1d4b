"""The potential W, by which each species acts on itself and on the others."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from functools import cache, cached_property

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.convolution.kernel import Kernel, Pair
from aggsim.engine.normal_form import Diffusion, Interaction, Term
from aggsim.equation.cache import Part
from aggsim.equation.interface import SchemeChoice
from aggsim.equation.kernels.on_grid import build_kernel, fourth_order_kernel
from aggsim.equation.kernels.potential import (
    PotentialEntry,
    load_potentials,
    parse_potential,
    split_amplitude,
)
from aggsim.equation.roughness import Roughness, combined_roughness, roughness_of_potential
from aggsim.equation.terms.base import (
    BuildContext,
    KeyWarning,
    SchemeRequirements,
    TermKey,
)
from aggsim.equation.thin_features import missed_in_kernel
from aggsim.errors import InputError
from aggsim.formula import Formula
from aggsim.formula.potential import PotentialFunction
from aggsim.mesh import Mesh
from aggsim.names import POTENTIAL, Key

# The force at half a period is significant above this fraction of the mean force up to there.
TRUNCATED_FORCE_RTOL = 0.1


class InteractionKey(TermKey):
    """The key `potential`, whose value is one W, or one for each source species."""

    name = POTENTIAL
    description = "W, which must be even; or one for each source species."
    role, energy_name = Interaction, "interaction_energy"
    formulas = ()  # type: ignore[assignment]

    @cached_property
    def inputs(self) -> object:
        """The section of each potential, and its parsed formula."""
        entries = (entry for one in self.spec.species for entry in one.potentials())
        return self.values, [
            parse_potential(self.spec, key, section) for _, key, section in entries
        ]

    def check_keys(self) -> None:
        """Raise InputError if the formula of a potential or a force cannot be parsed."""
        _ = self.inputs

    @cached_property
    def potentials(self) -> dict[PotentialEntry, Roughness]:
        """Each different potential, with how rough it is on the mesh."""
        entries = load_potentials(self.spec, self.mesh)
        return {
            entry: self._cached_for_any_amplitude(roughness_of_potential, entry)
            for entry in entries
        }

    def _cached_for_any_amplitude(
        self, function: Callable[..., Part], entry: PotentialEntry, *more: object
    ) -> Part:
        """Return a function of W's shape and the mesh, which is reused for any amplitude of W."""
        arguments = split_amplitude(entry.potential)[1], self.mesh, *more
        name = function, entry.key, self.mesh.cells
        return self.cache.reuse(name, arguments, lambda: function(*arguments))

    def _kernel_built_by(
        self, build: Callable[..., Kernel], entry: PotentialEntry, scales: bool, *more: object
    ) -> Kernel:
        """Return the kernel that a function builds. With `scales` it is scaled from W's shape."""
        amplitude, arguments = split_amplitude(entry.potential)[0], (self.potentials[entry], *more)
        if scales and amplitude != 1:
            # After an error W itself is tried, so that the message quotes the user's values.
            with contextlib.suppress(InputError):
                unit = self._cached_for_any_amplitude(build, entry, *arguments)
                force = tuple(amplitude * component for component in unit.force)
                return dataclasses.replace(unit, force=force, energy=amplitude * unit.energy)
        try:
            return build(entry.potential, self.mesh, *arguments)
        except InputError as error:
            raise self.spec.error(entry.key, str(error)) from None

    def kernel(self, entry: PotentialEntry, scheme: SchemeChoice) -> Kernel:
        """Return one of the potentials on the offsets between the cells."""
        return self._kernel_built_by(build_kernel, entry, not scheme.paper_quadrature, scheme)

    def is_gradient_flow(self) -> bool:
        """Whether W_st = W_ts for every pair of species."""
        species = enumerate(self.spec.species)
        by_pair = {(s, t): section for s, one in species for t, _, section in one.potentials()}
        return all(by_pair.get(pair[::-1]) == section for pair, section in by_pair.items())

    def requirements(self) -> SchemeRequirements:
        """Ask for more than the paper's scheme if W jumps or is more singular than Newton's."""
        found = combined_roughness(self.potentials.values())
        is_singular = found.is_singular(self.spec.dimension)
        beyond_theory = is_singular or found.jump is not None
        # A singular repulsion acts like a pressure: without diffusion the density has a sharp edge.
        has_edges = is_singular and not self.spec.has(Diffusion)
        return SchemeRequirements(
            beyond_theory, has_edges, beyond_theory or found.kink or found.narrow
        )

    def build(self, context: BuildContext) -> list[Term]:
        """Return the interaction of the pairs whose W is not 0."""
        scheme = context.scheme
        kernels = {entry: self.kernel(entry, scheme) for entry in self.potentials}
        acting = {entry: kernel for entry, kernel in kernels.items() if kernel.acts()}

        @cache
        def smooth() -> dict[Pair, Kernel]:
            scales = not scheme.paper_quadrature
            return _kernels_by_pair(
                {one: self._kernel_built_by(fourth_order_kernel, one, scales) for one in acting}
            )

        return (
            [Interaction(_kernels_by_pair(acting), smooth, scheme.sampled_kernel)] if acting else []
        )

    def warnings(self, scheme: SchemeChoice) -> Iterator[KeyWarning]:
        """Yield warnings of what sampling misses, and of a W that may be misunderstood."""
        for entry, roughness in self.potentials.items():
            if scheme.sampled_kernel:
                yield from self._sampling_warnings(entry.key, roughness)
            yield from self.domain_warnings(entry)

    def missed_features(self, scheme: SchemeChoice) -> Iterator[tuple[Key, Array]]:
        """Yield the thin features of each W that is a formula."""
        for entry in self.potentials:
            if isinstance(entry.potential, Formula):
                yield from (
                    (entry.key, one)
                    for one in self._cached_for_any_amplitude(missed_in_kernel, entry)
                )

    def _sampling_warnings(self, key: Key, roughness: Roughness) -> Iterator[KeyWarning]:
        """Yield a warning for each feature of W that its values at points miss."""
        remedy = "set `kernel: averaged`"
        if roughness.jump is not None:
            cause = f"it jumps near r = {roughness.jump:.3g}, and a sampled jump exerts no force"
            yield KeyWarning("jump", key, f"{cause}; {remedy}")
        elif roughness.narrow:
            cause = "it changes within one cell, where sampling cannot see it"
            yield KeyWarning("narrow", key, f"{cause}; {remedy}, or use more cells")
        if roughness.is_singular(self.mesh.dimension):
            cause = "its force grows so fast towards 0 that sampling it loses accuracy"
            yield KeyWarning("singular", key, f"{cause}; {remedy}")

    def domain_warnings(self, entry: PotentialEntry) -> Iterator[KeyWarning]:
        """Yield a warning where a potential does not mean on this domain what it seems to."""
        if self.mesh.dimension > 1 and entry.potential.variables == {"x"}:
            cause = "it depends on the coordinate x alone"
            yield KeyWarning("x-only", entry.key, f"{cause}; the distance is called r")
        for axis in self._cached_for_any_amplitude(_truncating_axes, entry)[:1]:
            yield KeyWarning(
                "cut-kernel",
                entry.key,
                f"it still exerts a force at half the period of {'xyz'[axis]}, where it is cut "
                "off, so this is not the equation with all its periodic images; unless the "
                "nearest image alone is meant, write W as a periodic function, enlarge the "
                "domain, or for a chemical solve its own equation under `fields`",
            )


def _kernels_by_pair(kernels: dict[PotentialEntry, Kernel]) -> dict[Pair, Kernel]:
    """Map each interacting pair of species to the kernel of its potential."""
    return {pair: kernel for entry, kernel in kernels.items() for pair in entry.pairs}


def _truncating_axes(potential: PotentialFunction, mesh: Mesh) -> list[int]:
    """Return the periodic axes along which the nearest-image convention truncates W's force."""
    return [k for k, wraps in enumerate(mesh.wraps) if wraps and _is_truncated(potential, mesh, k)]


def _is_truncated(potential: PotentialFunction, mesh: Mesh, axis: int) -> bool:
    """Whether W still exerts a force at half the period of an axis, and is not itself periodic."""
    half = mesh.lengths[axis] / 2

    def on_axis(distances: Array) -> Array:
        return potential(*(distances * (other == axis) for other in range(mesh.dimension)))

    # From a hundredth of the way on, since the force of a singular W has no mean.
    values = on_axis(half * np.linspace(0.01, 1 - 1e-9, 200))
    forces = np.abs(np.diff(values))
    if not min(forces[-2:]) > TRUNCATED_FORCE_RTOL * forces.mean():
        return False
    if not isinstance(potential, Formula):
        return True
    beyond = half * np.array([0.05, 0.3, 0.7])
    mismatch = np.abs(on_axis(half + beyond) - on_axis(half - beyond)).max()
    return not mismatch <= 1e-6 * np.ptp(values)


KEY = InteractionKey
