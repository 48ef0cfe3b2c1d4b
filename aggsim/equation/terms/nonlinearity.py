"""A nonlinear velocity in 1D: ρ_t = (a(W′ ∗ ρ) ρ)_x, the paper's equation (3.20).

If W has a kink, u = W′ ∗ ρ jumps across a point mass, and the mass moves with the mean of a over
that jump. Taking a(u) instead gives the wrong speed on every grid.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.normal_form import Diffusion, Interaction, Nonlinearity, Term
from aggsim.equation.kernels.potential import slope_at_origin
from aggsim.equation.terms.base import TermKey
from aggsim.equation.terms.interaction import InteractionKey

# The equal intervals of u in the table of the integral of a.
INTERVALS = 2**15
# The two nodes of Gauss's rule lie this share of an interval to either side of its middle.
_GAUSS_POINT = 0.5 / np.sqrt(3)


class TabulatedNonlinearity(Nonlinearity):
    """The function a, with a table of its integral from which its means are read."""

    def __init__(self, response: Callable[[Array], Array], reach: float, jump: float) -> None:
        """Tabulate a(u), the `response`, for |u| up to `reach`.

        `jump` is the jump of u across a cell, per unit of its density.
        """
        self._response = response
        self._jump = jump
        self._reach = reach
        self._width = 2 * reach / INTERVALS
        nodes = np.linspace(-reach, reach, INTERVALS + 1)
        self._values = response(nodes)
        self._means = self._gauss_mean((nodes[:-1] + nodes[1:]) / 2, np.array(self._width))
        self._integral = np.concatenate([[0], np.cumsum(self._means)]) * self._width
        self.top_speed = float(np.abs(np.concatenate([self._values, self._means])).max())
        self.steepness = float(np.abs(np.diff(self._values)).max()) / self._width

    def speed_bound(self, previous: float, masses: Sequence[float]) -> float:
        """Return the largest |a(u)| in the table, which replaces the bound on u."""
        return self.top_speed

    def stiffness(self, previous: Array) -> Array:
        """Return the other terms' rate for short ripples, times the largest |a′(u)|."""
        return previous * self.steepness

    def _gauss_mean(self, middle: Array, width: Array) -> Array:
        offset = _GAUSS_POINT * width
        return (self._response(middle - offset) + self._response(middle + offset)) / 2

    def _antiderivative(self, u: Array) -> Array:
        """Return the integral of a from the table's lower end to u."""
        position = (u + self._reach) / self._width
        index = position.astype(np.intp).clip(0, INTERVALS - 1)
        part = position - index
        mean = self._means[index]
        bend = (self._values[index] - mean) * (1 - part) - (self._values[index + 1] - mean) * part
        # The cubic with the tabulated integral and slope at both ends of the interval.
        cubic: Array = self._integral[index] + self._width * part * (mean + (1 - part) * bend)
        return cubic

    def velocity(self, u: Array, rho: Array) -> Array:
        """Return the mean of a over the jump of u across cells of density `rho`."""
        u = u.clip(-self._reach, self._reach)
        jump = self._jump * rho
        mean = self._gauss_mean(u, jump)
        wide = np.abs(jump) > self._width
        u, jump = u[wide], jump[wide]
        integral = self._antiderivative(u + jump / 2) - self._antiderivative(u - jump / 2)
        mean[wide] = integral / jump
        return mean


class NonlinearityKey(TermKey):
    """The key `nonlinearity`, which gives the function a in the velocity a(W′ ∗ ρ)."""

    name = "nonlinearity"
    description = "a(u) for the velocity a(W′∗ρ), in 1D."
    role, per_species = Nonlinearity, False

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
        others = [one.name for one in spec.terms if not issubclass(one.role, allowed)]
        if others := spec.keys.given("species") + others:
            raise spec.error(key, f"it cannot be combined with {others[0]}")
        if not spec.has(Interaction):
            raise spec.error(key, "it needs a potential")
        super().check_keys()

    def build(self, others: Sequence[TermKey], masses: Sequence[float]) -> list[Term]:
        """Return a, tabulated over the range of u that it can meet."""
        ((formula,),), (h,), key = self.formulas, self.mesh.spacing, self.keys[0]
        interaction = next(other for other in others if isinstance(other, InteractionKey))
        ((felt, kernel),) = interaction.kernels.items()
        kink = slope_at_origin(felt.potential, h)
        if not math.isfinite(kink):
            cause = "it cannot be combined with a potential whose slope is unbounded at 0"
            raise self.spec.error(key, cause)
        reach = masses[0] * max(kernel.lipschitz_constant(), abs(kink)) or 1e-30
        jump = 2 * kink * h
        term = TabulatedNonlinearity(lambda u: formula(u=u.clip(-reach, reach)), reach, jump)
        if not math.isfinite(term.top_speed):
            cause = f"it must be finite for every u from {-reach:.6g} to {reach:.6g}"
            raise self.spec.error(key, cause)
        return [term]

    def uniform_terms(self) -> list[Term]:
        """Return no terms: `stability` needs only the values `at_rest`."""
        return []

    def at_rest(self) -> tuple[float, float]:
        """Return a(0) and a′(0), as a uniform state exerts no force."""
        ((formula,),), u = self.formulas, np.array([-1e-9, 0, 1e-9, 1e-2])
        values, slopes = formula.slopes_at({"u": u}, "u")
        values, slope = values + 0 * u, slopes.get("u", 0) + 0 * u
        # The slopes on the two sides of 0 must agree to a thousandth, and a must not jump.
        allowed = 1e-3 * (abs(slope[1]) + abs(values[3] - values[1]) / u[3])
        jump = abs(values[2] - values[0] - 2e-9 * slope[1]) - 1e-14 * abs(values[1])
        if not (np.isfinite(allowed) and np.ptp(slope[:3]) <= allowed and jump <= 2e-9 * allowed):
            cause = "it has no slope at u = 0, so small ripples have no growth rate"
            raise self.spec.error(self.keys[0], cause)
        return float(values[1]), float(slope[1])


KEY = NonlinearityKey
