"""Warning of the ways in which a run departs from the equation, such as a wall in its way."""

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.engine.normal_form import Reaction
from aggsim.engine.open_form import Boundary
from aggsim.engine.particles.stepper import ParticleStepper
from aggsim.engine.state import State
from aggsim.engine.timestepping.stepper import Stepper

# The shares of a species' mass that walls, and the bound ρ ≥ 0, may hold back without a warning.
WALL_TRACE, CLIPPED_TRACE = 1e-4, 1e-3
# The names of these warnings. They tell of steps that are past, so a resumed run keeps them.
LASTING = ("wall", "clipped", "narrow")


class Departures:
    """The warnings about what a stepper has held back or passed over."""

    def __init__(self, spec: Spec, stepper: Stepper | ParticleStepper) -> None:
        self._spec, self._stepper, self._names = spec, stepper, stepper.model.species.names
        self._given = set[str]()

    def warn(self, state: State, largest_masses: Array) -> bool:
        """Warn once of each departure, and return whether there is a new one.

        `largest_masses` is each species' greatest mass so far.
        """
        spec, stepper, given = self._spec, self._stepper, len(self._given)
        for index, one in enumerate(spec.species):
            mass, what = largest_masses[index], one.name if self._names else "mass"
            if stepper.blocked_by_walls[index] > WALL_TRACE * mass and self._is_first("wall"):
                spec.warn(
                    "wall",
                    ("grid", "domain"),
                    f"by t = {state.t:.3g} a wall holds back {what}, so the result differs from "
                    "the solution in the whole space; unless that is meant, enlarge the domain",
                )
            if stepper.clipped_mass[index] > CLIPPED_TRACE * mass and self._is_first("clipped"):
                spec.warn(
                    "clipped",
                    one.key_of(Reaction),
                    f"by t = {state.t:.3g} it would take {one.name} below 0, where a density stays "
                    f"at 0, so another equation is solved; if {one.name} may be negative, set "
                    "`signed: true`, and else let the loss vanish with it",
                )
            if stepper.unmet_outflow[index] > CLIPPED_TRACE * mass and self._is_first("clipped"):
                spec.warn(
                    "clipped",
                    one.key_of(Boundary),
                    f"by t = {state.t:.3g} a given flux would take more than reaches the side, so "
                    f"less has left; if {one.name} may be negative, set `signed: true`, and else "
                    "let the flux vanish with it",
                )
        if stepper.skipped_a_pulse and self._is_first("narrow"):
            cause = f"by t = {state.t:.3g} a step has passed over a pulse of a formula in t"
            spec.warn("narrow", ("scheme",), f"{cause}; set `scheme: auto`")
        return len(self._given) > given

    def _is_first(self, warning: str) -> bool:
        """Whether a warning has not been given yet. From now on it counts as given."""
        is_new = warning not in self._given
        self._given.add(warning)
        return is_new
