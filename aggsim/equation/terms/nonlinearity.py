"""A nonlinear velocity in 1D: ρ_t = (a(W′ ∗ ρ) ρ)_x, the paper's equation (3.20)."""

import math

from aggsim.engine.normal_form import Diffusion, Interaction, Nonlinearity, Term
from aggsim.engine.schemes.nonlinear_velocity import TabulatedNonlinearity
from aggsim.equation.kernels.potential import slope_at_origin
from aggsim.equation.terms.base import BuildContext, TermKey
from aggsim.equation.terms.interaction import InteractionKey
from aggsim.names import TOTAL


class NonlinearityKey(TermKey):
    """The key `nonlinearity`, which gives the function a in the velocity a(W′ ∗ ρ)."""

    name = "nonlinearity"
    description = "a(u) for the velocity a(W′∗ρ), in 1D."
    role, per_species = Nonlinearity, False
    uses_keys, uses_masses = (InteractionKey,), True

    @property
    def variables(self) -> list[str]:
        """The names that the formula for a may use: u alone."""
        return ["u"]

    def check_keys(self) -> None:
        """Require 1D, one species and a potential, and no other term but diffusion."""
        spec, key = self.spec, self.keys[0]
        if spec.dimension > 1:
            raise spec.error(key, "a nonlinear velocity is supported in 1D only")
        allowed = (Interaction, Diffusion, Nonlinearity)
        lone = spec.species[0]
        acting = (kind for kind, value in lone.given.items() if kind.acts(value))
        others = [kind.name for kind in acting if not issubclass(kind.role, allowed)]
        if others := ["species"] * (lone.name != TOTAL) + others:
            raise spec.error(key, f"it cannot be combined with {others[0]}")
        if not spec.has(Interaction):
            raise spec.error(key, "it needs a potential")
        super().check_keys()

    def build(self, context: BuildContext) -> list[Term]:
        """Return a, tabulated over the range of u that it can meet."""
        ((formula,),), mesh, key = self.formulas, self.mesh, self.keys[0]
        interaction = next(other for other in context.others if isinstance(other, InteractionKey))
        (acting,) = interaction.potentials
        kernel = interaction.kernel(acting, context.scheme)
        kink = slope_at_origin(acting.potential, mesh.resolution)
        if not math.isfinite(kink):
            cause = "it cannot be combined with a potential whose slope is unbounded at 0"
            raise self.spec.error(key, cause)
        u_max = context.masses[0] * max(kernel.lipschitz_constant(), abs(kink)) or 1e-30
        term = TabulatedNonlinearity(lambda u: formula(u=u.clip(-u_max, u_max)), u_max, kink, mesh)
        if not math.isfinite(term.max_speed):
            cause = f"it must be finite for every u from {-u_max:.6g} to {u_max:.6g}"
            raise self.spec.error(key, cause)
        return [term]


KEY = NonlinearityKey
