"""Warning of the ways in which a run departs from the equation, such as a wall in its way."""

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.engine.normal_form import Reaction
from aggsim.engine.open_form import Boundary
from aggsim.engine.state import State
from aggsim.engine.time_loop import TimeLoop
from aggsim.names import Key

# The fraction of a species' mass that walls may block without a warning.
MAX_BLOCKED_FRACTION = 1e-4
# The fraction of a species' mass that the bound ρ ≥ 0 may add without a warning.
MAX_CLIPPED_FRACTION = 1e-3
# The names of the warnings that concern past steps, and that a resumed run therefore keeps.
PERSISTENT_WARNINGS = ("wall", "clipped", "narrow")


class DepartureMonitor:
    """Warns once each if a run blocks mass at a wall, clips it at 0, or steps over a pulse."""

    def __init__(self, spec: Spec, stepper: TimeLoop) -> None:
        self._spec, self._stepper, self._names = spec, stepper, stepper.model.species.names
        self._given = set[str]()

    def warn(self, state: State, max_norms: Array) -> bool:
        """Give the warnings that are new, and return whether there are any.

        `max_norms` has each species' largest L1 norm so far.
        """
        stepper, given = self._stepper, len(self._given)

        def once(name: str, key: Key, cause: str) -> None:
            if name not in self._given:
                self._given.add(name)
                self._spec.warn(name, key, f"by t = {state.t:.3g} {cause}")

        for index, one in enumerate(self._spec.species):
            mass, what = max_norms[index], one.name if self._names else "mass"
            if stepper.blocked_by_walls[index] > MAX_BLOCKED_FRACTION * mass:
                cause = f"a wall holds back {what}, so the result differs from the solution in the"
                advice = "unless that is meant, enlarge the domain"
                once("wall", ("grid", "domain"), f"{cause} whole space; {advice}")
            advice = f"if {one.name} may be negative, set `signed: true`, and else let the"
            if stepper.clipped_mass[index] > MAX_CLIPPED_FRACTION * mass:
                cause = f"it would take {one.name} below 0, where a density stays at 0, so another"
                cause += f" equation is solved; {advice} loss vanish with it"
                once("clipped", one.key_of(Reaction), cause)
            if stepper.unmet_outflow[index] > MAX_CLIPPED_FRACTION * mass:
                cause = "a given flux would take more than reaches the side, so less has left"
                once("clipped", one.key_of(Boundary), f"{cause}; {advice} flux vanish with it")
        if stepper.skipped_a_pulse:
            cause = "a step has passed over a pulse of a formula in t"
            once("narrow", ("scheme",), f"{cause}; set `scheme: auto`")
        return len(self._given) > given
