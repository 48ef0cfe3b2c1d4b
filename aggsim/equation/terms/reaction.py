"""Growth and death, R(ρ, x, t)."""

import functools
import math

import numpy as np

from aggsim.arrays import Array, species_peaks
from aggsim.engine.normal_form import Reaction, Term
from aggsim.engine.schemes.step_size import MOST_TAKEN, slopes_off_zero
from aggsim.equation.coefficients import FormulaCoefficient
from aggsim.equation.terms.base import CoefficientKey, Needs
from aggsim.equation.terms.look_ahead import longest_lag, time_scale
from aggsim.mesh import Mesh

# In the paper's scheme, a step is this many times the reaction's own time, times the share of the
# domain that mass may cross in it. The step then shrinks like h.
PACE = 4


class ReactionTerm(Reaction):
    """A reaction R(ρ, x, t) that is given by formulas."""

    coefficient: FormulaCoefficient
    remedy = "the reaction blows up, or is too fast; give it a limit, or lower final_time"

    def __init__(self, coefficient: FormulaCoefficient, mesh: Mesh) -> None:
        self.coefficient = coefficient
        self._spacing, self._length = min(mesh.spacing), max(mesh.lengths)
        self.is_discontinuous = coefficient.breaks_in_density
        self.is_mirror_symmetric, self.is_smooth = (
            coefficient.is_mirror_symmetric,
            coefficient.is_smooth,
        )

    def max_step(self, rho: Array, t: float, distance: float) -> float:
        """Return the step of the paper's scheme: a share of the reaction's shortest time scale.

        The share is proportional to `distance`, and at most ½. A reaction that depends on t must
        also change little during the step.
        """
        rates, peaks, age = self.coefficient(rho, t), species_peaks(rho), time_scale(t)
        share = (rho.ndim - 1) * distance * min(PACE / self._length, 2 * MOST_TAKEN / self._spacing)
        paces = species_peaks(np.abs(slopes_off_zero(self.coefficient, rho, t)).sum(axis=1))
        # These species would die out within a hundredth of the time gone by.
        for species in np.flatnonzero(peaks < 1e-2 * age * species_peaks(-rates)):
            if self._ends_in_finite_time(rho, t, rates, int(species)):
                paces[species] = 0
        # A source has no slope. Its time is that in which it doubles the density.
        supply = species_peaks(np.abs(rates))
        fastest = float(np.maximum(paces, supply / (peaks + 0.1 * age * supply + 1e-300)).max())
        step = min(share, 0.5) / fastest if fastest > 0 else math.inf
        if self.coefficient.depends_on_time:
            probe = functools.partial(self.coefficient.probe, rho)
            calm = longest_lag(probe, t, share**2 / 2 * float(peaks.max()))
            # Beside no density at all, any change is infinitely large.
            step = min(step, max(calm, (1e-6 if peaks.any() else 1e-3) * share * age))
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
    role, takes_densities = Reaction, True

    def check_data(self, rho: Array) -> None:
        """Raise InputError unless R is finite at the initial data."""
        self.require_finite(rho, "; give its limit there, as in where(rho > 0, rho*log(rho), 0)")

    def needs(self) -> Needs:
        """Ask for no lower order: a rough reaction leaves the density and its slope continuous."""
        return Needs()

    def term(self, laws: list[FormulaCoefficient]) -> Term:
        """Return the term that adds the law R to ∂ρ/∂t."""
        return ReactionTerm(laws[0], self.mesh)


KEY = ReactionKey
