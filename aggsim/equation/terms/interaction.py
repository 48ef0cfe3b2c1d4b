"""The potential W, by which each species feels itself and the others."""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from aggsim.arrays import Array, open_grid
from aggsim.engine.convolution.kernel import Kernel, Pair
from aggsim.engine.normal_form import Diffusion, Interaction, Term
from aggsim.equation.kernels.on_grid import build_kernel, smooth_kernel
from aggsim.equation.kernels.potential import Felt, load_potentials
from aggsim.equation.roughness import Roughness, roughest, roughness_of_potential
from aggsim.equation.terms.base import NO_UNIFORM_STATE, Needs, TermKey
from aggsim.formula import Formula
from aggsim.formula.potential import Potential
from aggsim.mesh import Mesh
from aggsim.names import POTENTIAL

# A force at half a period matters if it is this share of the mean force on the way there.
CUT_FORCE = 0.1
# The cells along each axis on which `stability` examines W, whatever the experiment's grid.
EXAMINED_CELLS = 16


class InteractionKey(TermKey):
    """The key `potential`, whose value is one W, or one for each species that is felt."""

    name = POTENTIAL
    description = "W, which must be even; or one for each species felt."
    role, energy_name = Interaction, "interaction_energy"
    formulas = ()  # type: ignore[assignment]

    @cached_property
    def potentials(self) -> dict[Felt, Roughness]:
        """Each different potential, with how rough it is on the grid."""
        found = load_potentials(self.spec, self.mesh)
        return {felt: roughness_of_potential(felt.potential, self.mesh) for felt in found}

    @cached_property
    def kernels(self) -> dict[Felt, Kernel]:
        """Each potential on the offsets between the cells, once the scheme is chosen."""
        spec, mesh = self.spec, self.mesh
        return {felt: build_kernel(spec, felt, mesh, own) for felt, own in self.potentials.items()}

    def check_keys(self) -> None:
        """Raise InputError if the formula of a potential or a force cannot be parsed."""
        radial = ["r", "x"] if self.spec.dimension == 1 else ["r"]
        for one in self.spec.species:
            for _, key, potential in one.potentials():
                if potential.formula is not None:
                    self.spec.formula(key, potential.formula)
                if potential.force is not None:
                    self.spec.formula((*key, "force"), potential.force, radial)

    def is_gradient_flow(self) -> bool:
        """Whether W_st = W_ts for every pair of species."""
        species = enumerate(self.spec.species)
        felt = {(s, t): potential for s, one in species for t, _, potential in one.potentials()}
        return all(felt.get(pair[::-1]) == potential for pair, potential in felt.items())

    def needs(self) -> Needs:
        """Ask for more than the paper's scheme if W jumps or is more singular than Newton's."""
        found = roughest(self.potentials.values())
        is_singular = found.is_singular(self.spec.dimension)
        beyond_theory = is_singular or found.jump is not None
        # A singular repulsion acts like a pressure: without diffusion the density has a sharp edge.
        has_edges = is_singular and not self.spec.has(Diffusion)
        return Needs(beyond_theory, has_edges, beyond_theory or found.kink or found.narrow)

    def build(self, others: Sequence[TermKey], masses: Sequence[float]) -> list[Term]:
        """Return the interaction of the pairs whose W is not 0."""
        kernels, potentials, mesh = self.kernels, self.potentials, self.mesh
        acting = {pair: one for felt, one in kernels.items() if one.acts() for pair in felt.pairs}

        @cache
        def smooth() -> dict[Pair, Kernel]:
            made = {w: smooth_kernel(w.potential, mesh, own) for w, own in potentials.items()}
            return {pair: made[felt] for felt in made for pair in felt.pairs if pair in acting}

        is_sampled = self.spec.keys.kernel == "sampled"
        return [Interaction(acting, smooth, is_sampled)] if acting else []

    def give_warnings(self) -> None:
        """Warn of what sampling misses, and of a W that may not mean what it seems to."""
        for felt, roughness in self.potentials.items():
            if self.spec.keys.kernel == "sampled":
                self._warn_of_sampling(felt, roughness)
            self._warn_of_other_equation(felt)

    def uniform_terms(self) -> list[Term]:
        """Return no terms: `stability` takes Fourier integrals of the potentials `on_torus`."""
        return []

    def on_torus(self) -> tuple[list[Felt], bool]:
        """Return the potentials that act, and whether any jumps or is more singular than Newton's.

        Raises InputError if one acts beside a wall, or if a run would refuse it.
        """
        spec, acting, is_rough = self.spec, [], False
        mesh = self.mesh.with_cells((EXAMINED_CELLS,) * spec.dimension)
        for felt in load_potentials(spec, self.mesh):
            roughness = roughness_of_potential(felt.potential, mesh)
            kernel = build_kernel(spec, felt, mesh, roughness)
            if all(mesh.wraps):
                acting.append(felt)
                self._warn_of_other_equation(felt)
                is_rough |= roughness.jump is not None or roughness.is_singular(spec.dimension)
            elif kernel.acts() or _varies(felt, mesh.lengths):
                cause = f"beside a wall it pulls or pushes from one side only, {NO_UNIFORM_STATE}"
                raise spec.error(felt.key, f"{cause}; set `grid.boundary: periodic`")
        return acting, is_rough

    def _warn_of_sampling(self, felt: Felt, roughness: Roughness) -> None:
        spec, remedy = self.spec, "set `kernel: averaged`"
        if roughness.jump is not None:
            cause = f"it jumps near r = {roughness.jump:.3g}, and a sampled jump exerts no force"
            spec.warn("jump", felt.key, f"{cause}; {remedy}")
        elif roughness.narrow:
            cause = "it changes within one cell, where sampling cannot see it"
            spec.warn("narrow", felt.key, f"{cause}; {remedy}, or use more cells")
        if roughness.is_singular(spec.dimension):
            cause = "its force grows so fast towards 0 that sampling it loses accuracy"
            spec.warn("singular", felt.key, f"{cause}; {remedy}")

    def _warn_of_other_equation(self, felt: Felt) -> None:
        """Warn where a potential does not mean on this domain what it seems to."""
        spec, mesh, (key, potential, _) = self.spec, self.mesh, felt
        if mesh.dimension > 1 and potential.variables == {"x"}:
            cause = "it depends on the coordinate x alone"
            spec.warn("x-only", key, f"{cause}; the distance is called r")
        for axis in np.flatnonzero(mesh.wraps).tolist():
            if _is_cut(potential, mesh, axis):
                spec.warn(
                    "cut-kernel",
                    key,
                    f"it still exerts a force at half the period of {'xyz'[axis]}, where it is cut "
                    "off, so this is not the equation with all its periodic images; unless the "
                    "nearest image alone is meant, write W as a periodic function, enlarge the "
                    "domain, or for a chemical solve its own equation under `fields`",
                )
                return


def _is_cut(potential: Potential, mesh: Mesh, axis: int) -> bool:
    """Whether W still exerts a force at half the period of an axis, and is not itself periodic."""
    half = mesh.lengths[axis] / 2

    def on_axis(distances: Array) -> Array:
        return potential(*(distances * (other == axis) for other in range(mesh.dimension)))

    # From a hundredth of the way on, since the force of a singular W has no mean.
    values = on_axis(half * np.linspace(0.01, 1 - 1e-9, 200))
    forces = np.abs(np.diff(values))
    if not min(forces[-2:]) > CUT_FORCE * forces.mean():
        return False
    if not isinstance(potential, Formula):
        return True
    beyond = half * np.array([0.05, 0.3, 0.7])
    mismatch = np.abs(on_axis(half + beyond) - on_axis(half - beyond)).max()
    return not mismatch <= 1e-6 * np.ptp(values)


def _varies(felt: Felt, lengths: tuple[float, ...]) -> bool:
    """Whether W is not constant, even if it changes only at a jump or within a short range."""
    return bool(
        np.ptp(felt.potential(*open_grid([np.geomspace(1e-9, 0.9, 40) * n for n in lengths])))
    )


KEY = InteractionKey
