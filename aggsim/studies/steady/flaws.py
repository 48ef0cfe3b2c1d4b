"""Why a solution of the equation on the grid may yet be no steady state of the model."""

import numpy as np

from aggsim.arrays import Array, variation
from aggsim.engine.cross_diffusion import backward_diffusion
from aggsim.engine.normal_form import Diffusion, Interaction, Pressure, Velocity
from aggsim.engine.open_form import Flow, VariableDiffusion
from aggsim.engine.schemes.smoothness import VACUUM
from aggsim.studies.steady.eigenvalues import Spectrum
from aggsim.studies.steady.equation import LEVEL, Equation
from aggsim.studies.steady.linear import Linearisation

# The fourth differences of a resolved pattern, over 16, are below this share of the pattern. That
# is reached by a wave of six cells, or a bell whose standard deviation is little more than one.
ROUGHEST = 0.06
# The fourth order may undershoot 0 in a tail by this share of the peak.
UNDERSHOOT = 1e-3
# A state moves if it slides at this share of the pace of its leading modes. A slower creep is the
# grid's pull towards a place between its cells.
CREEP = 1e-3

NEGATIVE = "a density would be negative"
UNRESOLVED = "the grid does not resolve the state; use more cells, unless it is a point mass"


def edge_of(equation: Equation, rho: Array) -> str | None:
    """Return the cause if a species has empty regions and no diffusion that would fill them."""
    for index, (one, own) in enumerate(zip(equation.spec.species, rho, strict=True)):
        is_empty = own.min() < VACUUM * own.max() and own.max() > 0
        moves = one.has(Diffusion, VariableDiffusion, Interaction, Pressure, Velocity, Flow)
        if is_empty and moves and not (equation.signed[index] or _spreads(equation, rho, index)):
            return (
                f"{one.name} has empty regions and no linear diffusion, so its steady state has "
                "sharp edges or point masses, at which Newton's method and eigenvalues fail; "
                "run it with `stop_when_steady`, or add a little `diffusion`"
            )
    return None


def _spreads(equation: Equation, rho: Array, species: int) -> bool:
    """Whether a species diffuses even where there is none of it."""
    model, without = equation.model, rho.copy()
    without[species] = 0
    even = (term for term in model.diffusions if term.species == species)
    if any(term.diffusivity(without[species]).any() for term in even):
        return True
    linear = (
        term for term in model.variable_diffusions if term.species == species and term.exponent == 1
    )
    return any(one.in_cells(without, 0.0).any() for term in linear for one in term.coefficients)


def flaw_of(equation: Equation, rho: Array) -> str | None:
    """Return why a state cannot be trusted, as a clause, or None if it can."""
    if edge := edge_of(equation, rho):
        return edge
    if backward_diffusion(equation.model, rho, 0.0) is not None:
        return "the pressure gathers mass where it should spread it, so the problem is ill-posed"
    for own in rho:
        pattern = float(np.abs(own - own.mean()).sum() + LEVEL * np.abs(own).sum())
        for axis, wraps in enumerate(equation.model.mesh.periodic):
            if variation(own, 4, axis, wraps) > 16 * ROUGHEST * pattern:
                return UNRESOLVED
    for own in rho[~equation.signed]:
        if own.min() < -UNDERSHOOT * own.max():
            # An undershoot beside a steep front is no larger than the front's fourth differences.
            ripple = max(np.abs(np.diff(own, 4, axis)).max(initial=0) for axis in range(own.ndim))
            return UNRESOLVED if -own.min() < ripple else NEGATIVE
    if law := equation.model.mobility:
        mobility = law(rho, 0.0)
        if mobility.min() < -UNDERSHOOT * max(mobility.max(), law(0 * rho, 0.0).max()):
            return "a density would pass the cap that its mobility sets"
    return None


def travelling(linear: Linearisation) -> str:
    """Return the cause for a pattern that keeps its shape but moves."""
    speed = np.linalg.norm(linear.velocity)
    return f"the pattern keeps its shape, but travels at the speed {speed:.3g}"


def motion_of(linear: Linearisation, spectrum: Spectrum) -> str | None:
    """Return the cause if a state moves in a direction that Newton's method has held fixed."""
    rho, pace = linear.rho, float(np.abs(spectrum.values).max(initial=0))
    pattern = linear.flat(rho - rho.mean(axis=tuple(range(1, rho.ndim)), keepdims=True))
    slid, allowed = linear.slides @ linear.rate, CREEP * pace * np.linalg.norm(pattern)
    if np.linalg.norm(slid) > allowed + spectrum.noise:
        return travelling(linear)
    if np.linalg.norm(linear.rate - slid @ linear.slides) > LEVEL * pace + spectrum.noise:
        return "a mass that is conserved near the initial data changes at the state that was found"
    return None
