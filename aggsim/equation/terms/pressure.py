"""A pressure P(ρ), down whose slope each species moves."""

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.normal_form import Pressure, Term, weighted_sum
from aggsim.equation.coefficients import FormulaCoefficient
from aggsim.equation.terms.base import CoefficientKey

# The pairs (θ, weight) for the energy's integral over 0 < θ < 1. It is Gauss's rule in the square
# root of θ, which also suits fractional powers of ρ.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_ENERGY_QUADRATURE = [
    (((node + 1) / 2) ** 2, weight * (node + 1) / 2)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True)
]


class PressureTerm(Pressure):
    """A pressure P(ρ, x, t) that is given by formulas."""

    coefficient: FormulaCoefficient
    energy_name = "pressure_energy"

    def __init__(self, coefficient: FormulaCoefficient) -> None:
        self.coefficient, self.is_smooth = coefficient, coefficient.is_smooth
        self.is_mirror_symmetric = coefficient.is_mirror_symmetric

    def energy(self, rho: Array, t: float, weights: Array | None) -> float:
        """Return ∫₀¹ Σ_s ρ_s P_s(θρ) dθ: the energy whose derivative is P, if there is one."""
        fields = self.coefficient.fields
        # Linear fields scale with the densities, and need not be computed again.
        state = fields.evaluate(rho, t) if fields and fields.is_linear else rho
        return sum(
            float(weight) * weighted_sum(rho * self.coefficient(theta * state, t), weights)
            for theta, weight in _ENERGY_QUADRATURE
        )


class PressureKey(CoefficientKey):
    """The key `pressure`, which gives P(ρ, x, t), whose gradient is added to the velocity."""

    name = "pressure"
    description = "P, in the species' names, their sum rho, the coordinates and t."
    role, energy_name, takes_densities = Pressure, PressureTerm.energy_name, True

    def check_data(self, rho: Array) -> None:
        """Raise InputError unless P is finite at the initial data, and also at ρ = 0."""
        for densities in self.state_and_vacuum(rho):
            self.require_finite(densities, "; log(rho) is `diffusion`")

    def is_gradient_flow(self) -> bool:
        """Whether P derives from an energy: it has no t, and species share one P of their sum."""
        (coefficient,), names = self.coefficients, {one.name for one in self.spec.species}
        is_shared = len(set(self.formulas[0])) == 1 and not coefficient.variables & names
        return (len(names) == 1 or is_shared) and not self.depends_on_time

    def term(self, coefficients: list[FormulaCoefficient]) -> Term:
        """Return the term that adds the gradient of P to the velocity."""
        return PressureTerm(coefficients[0])


KEY = PressureKey
