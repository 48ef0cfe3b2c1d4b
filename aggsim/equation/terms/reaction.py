"""Growth and death, R(ρ, x, t)."""

import functools
import math

import numpy as np

from aggsim.arrays import Array, species_peaks
from aggsim.engine.normal_form import Reaction, Term
from aggsim.engine.schemes.step_size import MAX_REACTED_FRACTION, regularised_reaction_jacobian
from aggsim.equation.coefficients import FormulaCoefficient
from aggsim.equation.terms.base import CoefficientKey, SchemeRequirements
from aggsim.equation.terms.look_ahead import longest_admissible_lag, time_scale
from aggsim.mesh import Mesh

# In the paper's scheme, a step is this many times the reaction's time scale, times the fraction
# of the domain that mass may cross in it. The step then shrinks like h.
STEP_FACTOR = 4


class ReactionTerm(Reaction):
    """A reaction R(ρ, x, t) that is given by formulas."""

    coefficient: FormulaCoefficient
    remedy = "the reaction blows up, or is too fast; give it a limit, or lower final_time"

    def __init__(self, coefficient: FormulaCoefficient, mesh: Mesh) -> None:
        self.coefficient, self.is_smooth = coefficient, coefficient.is_smooth
        self._resolution, self._length = mesh.resolution, max(mesh.lengths)
        self.is_discontinuous = coefficient.breaks_in_density
        self.is_mirror_symmetric = coefficient.is_mirror_symmetric

    def max_step(self, rho: Array, t: float, distance: float) -> float:
        """Return the step of the paper's scheme: a fraction of the reaction's time scale.

        The fraction is proportional to `distance`, and at most ½. A reaction that depends on t must
        also change little during the step.
        """
        rates, peaks, elapsed = self.coefficient(rho, t), species_peaks(rho), time_scale(t)
        per_distance = min(STEP_FACTOR / self._length, 2 * MAX_REACTED_FRACTION / self._resolution)
        fraction = (rho.ndim - 1) * distance * per_distance
        slopes = species_peaks(
            np.abs(regularised_reaction_jacobian(self.coefficient, rho, t)).sum(axis=1)
        )
        # These species would die out within a hundredth of the elapsed time.
        for species in np.flatnonzero(peaks < 1e-2 * elapsed * species_peaks(-rates)):
            if self._ends_in_finite_time(rho, t, rates, int(species)):
                slopes[species] = 0
        # A source has no slope. Its time is that in which it doubles the density.
        supply = species_peaks(np.abs(rates))
        fastest = float(
            np.maximum(slopes, supply / (peaks + 0.1 * elapsed * supply + 1e-300)).max()
        )
        step = min(fraction, 0.5) / fastest if fastest > 0 else math.inf
        if self.coefficient.depends_on_time:
            probe = functools.partial(self.coefficient.probe, rho)
            lag = longest_admissible_lag(probe, t, fraction**2 / 2 * float(peaks.max()))
            # Beside no density at all, any change is infinitely large.
            step = min(step, max(lag, (1e-6 if peaks.any() else 1e-3) * fraction * elapsed))
        return step

    def _ends_in_finite_time(self, rho: Array, t: float, rates: Array, species: int) -> bool:
        """Whether the loss is less than linear, as −√ρ is. Its slope would then stall the run."""
        halved = rho.copy()
        halved[species] /= 2
        # Halving ρ halves a linear loss; 0.51 leaves a margin above that.
        return bool(self.coefficient(halved, t)[species].min() < 0.51 * rates[species].min())


class ReactionKey(CoefficientKey):
    """The key `reaction`, which gives the rate R(ρ, x, t) of growth or death."""

    name = "reaction"
    description = "R, in the species' names, their sum rho, the coordinates and t."
    role, takes_densities, acts_by_means = Reaction, True, True

    def check_data(self, rho: Array) -> None:
        """Raise InputError unless R is finite at the initial data."""
        self.require_finite(rho, "; give its limit there, as in where(rho > 0, rho*log(rho), 0)")

    def requirements(self) -> SchemeRequirements:
        """Ask for no lower order: a rough reaction leaves the density and its slope continuous."""
        return SchemeRequirements()

    def term(self, coefficients: list[FormulaCoefficient]) -> Term:
        """Return the term that adds R to ∂ρ/∂t."""
        return ReactionTerm(coefficients[0], self.mesh)


KEY = ReactionKey
