"""A mobility ψ(ρ), which slows the flow into a crowded place."""

from aggsim.arrays import Array
from aggsim.engine.normal_form import Diffusion, Mobility, Term
from aggsim.equation.coefficients import FormulaCoefficient
from aggsim.equation.terms.base import CoefficientKey
from aggsim.equation.terms.diffusion import diffuses_linearly

# The round-off by which a mobility may be negative where the density has reached its cap.
CAP_SLACK = 1e-9
# A cell counts as empty of a species that has less than this fraction of its peak there.
EMPTY_FRACTION = 0.01


class MobilityTerm(Mobility):
    """A mobility ψ(ρ, x, t) that is given by formulas."""

    def __init__(self, coefficient: FormulaCoefficient) -> None:
        self.coefficient, self.is_smooth = coefficient, coefficient.is_smooth
        self.is_mirror_symmetric = coefficient.is_mirror_symmetric
        # A coefficient that uses position covers the whole mesh, and cannot follow a window.
        self.allows_window = not coefficient.depends_on_position


class MobilityKey(CoefficientKey):
    """The key `mobility`, which gives the factor ψ(ρ, x, t) of the flux."""

    name = "mobility"
    description = "ψ, in the species' names, their sum rho, the coordinates and t."
    role, takes_densities, absent = Mobility, True, "1"

    def check_data(self, rho: Array) -> None:
        """Require ψ ≥ 0 at the initial data and where there is no mass, and fronts that move."""
        for densities in self.state_and_vacuum(rho):
            self.require_finite(densities)
            is_negative = self.coefficients[0](densities, 0.0) < -CAP_SLACK
            self.refuse_where(is_negative, densities, "the data lie above its cap: it is negative")
        if len(rho) > 1:
            self._require_moving_fronts(rho)

    def _require_moving_fronts(self, rho: Array) -> None:
        """Raise InputError if a species could never enter the cells that are empty of it.

        Where species meet, a flow takes ψ from the cell that it enters, and ψ may be 0 there.
        """
        (mobility,) = self.coefficients
        moves = mobility(rho, 0.0) > 0
        for index, one in enumerate(self.spec.species):
            is_empty = rho[index] < EMPTY_FRACTION * rho[index].max()
            if diffuses_linearly(one) or not is_empty.any():
                continue
            without = self.state_and_vacuum(rho)[0].copy()
            without[index] = 0
            is_blocked = mobility(without, 0.0)[index] <= 0
            if (moves[index] & is_blocked).any() and is_blocked[is_empty].any():
                cause = f"it is 0 where {one.name} is, and the scheme cannot move a front"
                advice = "add linear diffusion"
                raise self.spec.error(self.keys[index], f"{cause} into empty space then; {advice}")

    def is_gradient_flow(self) -> bool:
        """Whether no species has both a mobility and diffusion, which needs another entropy."""
        return not any(one.has(Mobility) and one.has(Diffusion) for one in self.spec.species)

    def term(self, coefficients: list[FormulaCoefficient]) -> Term:
        """Return the term that multiplies the flux by ψ."""
        return MobilityTerm(coefficients[0])


KEY = MobilityKey
