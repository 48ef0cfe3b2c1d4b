"""Finding the term, the species and the place that have made a run's steps collapse.

A stiff term is no cause as such, since implicit steps are not bound by it. The cause is the term
whose local rate has grown most since the steps were long, and is not negligible beside 1/Δt.
"""

from collections.abc import Iterator

import numpy as np

from aggsim.arrays import Array, flat_by_species, species_peaks
from aggsim.engine.cross_diffusion import cross_diffusivities
from aggsim.engine.model import Model
from aggsim.engine.normal_form import (
    Interaction,
    Mobility,
    PointwiseTerm,
    Pressure,
    Reaction,
    Term,
    Velocity,
)
from aggsim.engine.open_form import Boundary, Flow, VariableDiffusion
from aggsim.engine.state import State
from aggsim.engine.system import System
from aggsim.mesh import describe_sample
from aggsim.names import DIFFUSION

# A rate is negligible if it is below this fraction of 1/Δt.
NEGLIGIBLE_RATE = 1e-3
# A rate must have grown by this factor to explain a collapse.
MIN_RATE_GROWTH = 10
# A density has fallen to 0 where it is below this fraction of its peak.
VANISHED_FRACTION = 1e-4
# What is said if no term stands out.
NO_CAUSE = (
    "no term has grown, so the model is too stiff for these steps; lower final_time, "
    "or change the integrator or the cells"
)


def _local_rates(system: System, state: State) -> Iterator[tuple[Term, Array]]:
    """Yield each term that could bound the step, with its local rate by [species, cell…]."""
    model, scheme, rho, t = system.model, system.scheme, state.densities(), state.t
    at, h = scheme.evaluate(scheme.layout.pad(rho), t), model.mesh.resolution
    peaks = species_peaks(np.abs(rho)) + model.species.scales
    peaks = peaks.reshape(-1, *[1] * model.mesh.dimension)
    of_pressure, of_speed = np.zeros((2, *rho.shape))
    if model.pressure:
        pressure = model.pressure(rho, t)
        of_pressure += np.abs(cross_diffusivities(model, rho, t, False)).sum(axis=1) / h**2
        for axis in range(1, rho.ndim):
            of_pressure += np.abs(np.gradient(pressure, axis=axis)) / h**2
    of_speed += np.abs(scheme.layout.cells(at.velocity)).max(axis=(0, 1)) / h
    for term in model.terms:
        rates: Array | float
        if isinstance(term, Reaction):
            slopes = np.einsum("ss...->s...", term.coefficient.derivatives(rho, t))
            rates = np.fmax(np.abs(slopes) * (rho != 0), np.abs(term.coefficient(rho, t)) / peaks)
        elif isinstance(term, Mobility):  # It multiplies the rates of the others.
            rates = np.abs(term.coefficient(rho, t)) * (of_pressure + of_speed)
        elif isinstance(term, Pressure):
            rates = of_pressure
        elif isinstance(term, VariableDiffusion):
            rates = np.zeros(rho.shape)
            for axis in range(model.mesh.dimension):
                rates[term.species] += np.abs(term.diffusivities(rho, t, axis)).sum(axis=0) / h**2
        elif isinstance(term, Flow):
            rates = sum(np.abs(component(rho, t)) for component in term.components) / h
        elif isinstance(term, Velocity):
            rates = max(np.abs(v).max() for v in term.on_faces(t)) / h
        elif isinstance(term, Interaction):
            rates = of_speed
        elif isinstance(term, Boundary) and term.remedy and scheme.sides and at.boundary:
            rates = np.abs(scheme.sides.as_source(at.boundary.inflows, None)) / peaks
        else:
            continue
        yield term, np.nan_to_num(np.broadcast_to(rates, rho.shape))


def explain_stall(system: System, sound: State, stalled: State, dt: float) -> str:
    """Return the cause of steps as short as `dt`, with advice.

    `system` covers the whole mesh, and `sound` is a state from before the collapse.
    """
    pairs = zip(_local_rates(system, sound), _local_rates(system, stalled), strict=True)
    best, cause = float(MIN_RATE_GROWTH), ""
    for (_, before), (term, rates) in pairs:
        growth = flat_by_species(rates) / (species_peaks(before)[:, None] + NEGLIGIBLE_RATE / dt)
        # The rates of these two include those of other terms, which win if they have grown alike.
        growth /= MIN_RATE_GROWTH if isinstance(term, Interaction | Mobility) else 1
        if growth.max() > best:
            species, cell = divmod(int(growth.argmax()), growth.shape[1])
            best, cause = growth.max(), _describe(system.model, term, stalled, species, cell)
    return (
        cause
        or "; or else ".join(dict.fromkeys(_causes_without_large_rate(system.model)))
        or NO_CAUSE
    )


def _causes_without_large_rate(model: Model) -> Iterator[str]:
    """Yield the causes that need no large rate: a side, a formula in t, or a reaction's jump."""
    for term in model.terms:
        if isinstance(term, Boundary) and term.remedy:  # whose condition may have lost its solution
            yield term.remedy
        elif isinstance(term, Velocity | VariableDiffusion):
            if term.limits_step and term.remedy and model.breakpoints:
                yield term.remedy
        elif isinstance(term, PointwiseTerm) and term.coefficient.depends_on_time:
            yield f"the {_config_key_of(term)} changes too fast in time"
        elif isinstance(term, Reaction) and term.is_discontinuous:
            yield "the reaction switches to and fro at a jump; smooth that, as with tanh"


def _config_key_of(term: Term) -> str:
    """Return the word by which a config knows a term with a coefficient."""
    keys = {Mobility: "mobility", Pressure: "pressure", Reaction: "reaction", Flow: "drift"}
    return next((key for role, key in keys.items() if isinstance(term, role)), DIFFUSION)


def _describe(model: Model, term: Term, state: State, species: int, cell: int) -> str:
    """Return how a term has stopped the run, given the species and the cell of its largest rate."""
    if isinstance(term, Interaction):
        return "the potential is too singular or too steep for this grid"
    if isinstance(term, Velocity | Boundary):
        return term.remedy
    name, rho = model.species[species].name, flat_by_species(state.densities())[species]
    place = f"{name} = {rho[cell]:.3g} at {describe_sample(model.mesh.points, np.intp(cell))}"
    role = _config_key_of(term)
    if abs(rho[cell]) < VANISHED_FRACTION * np.abs(rho).max():
        cause = f"the equation drives {name} to 0, where its {role} is singular ({place})"
        if isinstance(term, Mobility):
            return (
                f"{cause}; if {name} may be negative, solve for {name} + C instead, with a "
                f"constant C that keeps it positive; else let the mobility stay bounded"
            )
        return f"{cause}; let the {role} stay bounded there"
    cause, *advice = (term.remedy or f"the {role} grows without bound").split("; ")
    return "; ".join([f"{cause} ({place})", *advice])
