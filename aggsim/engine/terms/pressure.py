"""A pressure P(ρ), down whose slope each species moves."""

import numpy as np

from aggsim.engine.terms import Pointwise, Pushing, weighted_sum
from aggsim.grid import Array

# Gauss's rule in the square root of θ, which also suits fractional powers of ρ.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_RULE = [
    (((node + 1) / 2) ** 2, weight * (node + 1) / 2)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True)
]


class Pressure(Pushing):
    energy_name = "pressure_energy"

    def __init__(self, law: Pointwise) -> None:
        self.law, self.is_even = law, not law.depends_on_position

    def energy(self, rho: Array, t: float, weights: Array | None) -> float:
        """∫₀¹ Σ_s ρ_s P_s(θρ) dθ: the energy whose derivative is P, if there is one."""
        return sum(
            float(weight) * weighted_sum(rho * self.law(share * rho, t), weights)
            for share, weight in _RULE
        )
