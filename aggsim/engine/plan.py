"""Every numerical choice of a run, and the one place where `scheme: paper` is told from others."""

from dataclasses import dataclass

from aggsim.engine.model import Model
from aggsim.engine.normal_form import Diffusion, Interaction, Reaction, Velocity
from aggsim.engine.open_form import Boundary, Fields, Flow, VariableDiffusion

# The value of the key `flux` that selects the energy-dissipating flux for orders 1 and 2.
WELL_BALANCED = "well-balanced"


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The immutable numerical choices of a run: in space, in time, and for the step size.

    The schemes and the integrators read these choices, and never decide them from the model.
    """

    order: int  # in space: 1, 2 or 4
    flux: str
    limiter: str
    integrator: str
    cfl: float
    ssp_coefficient: float  # the number of Euler steps that one step of the integrator is worth
    wave_speed: float | None  # the fixed c of the numerical viscosity, or None if it is adaptive

    spectral: bool  # whether order 4 begins with the pseudo-spectral scheme
    monotone_slopes: bool  # whether order 2 limits each axis' slope, in place of the paper's σ
    mirrors_at_walls: bool  # whether order 4 fills ghost cells by reflection, not extrapolation
    wide_diffusion_stencil: bool  # whether order 4 takes the gradient of Φ to sixth order
    fast_stencils: bool  # whether order 4 may use `np.correlate`, which rounds differently
    splits_diffusion: bool  # whether orders 1 and 2 advance diffusion by Strang splitting

    a_priori_steps: bool  # whether each term bounds the step size by a rule of its own
    controls_error: bool  # whether explicit steps have error control beside the CFL condition
    lands_on_breakpoints: bool  # whether steps end on the breakpoints of formulas in t
    step_shortcuts: bool  # whether negligible bounds and errors are skipped in choosing a step
    keeps_thin_tails: bool  # whether tiny densities are kept, since a reaction may amplify them

    # A run that serves to estimate another's error falls back from order 4 to 2 when that one did,
    # in place of when ρ turns sharp.
    fallback_time: float | None = None
    coarsening: float = 1.0  # how much wider the cells of such a run are

    # Whether implicit steps project out the drift of conserved masses, and factorise a nonlocal
    # coupling that is too stiff for the Krylov iteration.
    safeguards_long_steps: bool = False


def make_plan(
    model: Model,
    *,
    scheme: str,
    order: int,
    flux: str,
    limiter: str,
    integrator: str,
    cfl: float,
    wave_speed: float | str,
    ssp_coefficient: float,
) -> Plan:
    """Return the plan for a model, given the config's keys of the scheme with none left open.

    `scheme: paper` must keep its released bits, so it gets none of the later improvements.
    """
    is_free = scheme != "paper"
    is_extended = any(
        isinstance(term, Fields | Flow | VariableDiffusion | Boundary) for term in model.terms
    )
    is_fitted = flux == WELL_BALANCED  # which holds the diffusion, so that none is split off
    a_priori = not (is_free or is_extended or is_fitted) and _has_a_priori_bounds(model, integrator)
    if wave_speed == "lipschitz":
        wave_speed = model.lipschitz_speed(model.species.initial_masses)
    # Without any force there is no c to fix, and the adaptive step is the same thing.
    fixed_speed = None if isinstance(wave_speed, str) else wave_speed or None
    mirrors = not a_priori and _is_flat_at_walls(model)
    return Plan(
        order=order,
        flux=flux,
        limiter=limiter,
        integrator=integrator,
        cfl=cfl,
        ssp_coefficient=ssp_coefficient,
        wave_speed=fixed_speed,
        spectral=is_free
        and (order, integrator, fixed_speed) == (4, "auto", None)
        and _suits_fourier_modes(model),
        monotone_slopes=is_fitted or (not a_priori and _needs_monotone_slopes(model)),
        mirrors_at_walls=mirrors,
        # Beside advection, diffusion takes the same stencil, so that their errors cancel where the
        # two balance. Alone it takes a wider one, for which the ghost cells must be exact copies.
        wide_diffusion_stencil=is_free
        and _is_reaction_diffusion(model)
        and (mirrors or all(model.mesh.wraps)),
        fast_stencils=is_free,
        splits_diffusion=a_priori and {term.can_split for term in model.diffusions} == {True},
        a_priori_steps=a_priori,
        # No speed of the present state says how fast these terms will change it.
        controls_error=not a_priori and bool(is_extended or model.breakpoints or model.reaction),
        lands_on_breakpoints=not a_priori,
        step_shortcuts=is_free,
        keeps_thin_tails=not a_priori and bool(model.reaction),
        safeguards_long_steps=is_free,
    )


def _has_a_priori_bounds(model: Model, integrator: str) -> bool:
    """Whether the paper's rules for the step size cover a model in normal form."""
    is_timed = any(one and one.depends_on_time for one in (model.pressure, model.mobility))
    return integrator not in ("auto", "implicit") and model.species.all_densities and not is_timed


def _suits_fourier_modes(model: Model) -> bool:
    """Whether a model is smooth, lives on a torus, and has only densities that diffuse."""
    return (
        all(model.mesh.wraps)
        and model.species.all_densities
        and len({term.species for term in model.diffusions}) == len(model.species)
        and all(term.is_smooth for term in model.terms)
    )


def _needs_monotone_slopes(model: Model) -> bool:
    """Whether the paper's σ will not do for the slopes.

    A force needs σ to keep the centre of mass. But σ overshoots at a shock, vanishes on an open
    side, and needs ρ ≥ 0.
    """
    is_advected = any(term.is_advective for term in model.in_role(Velocity))
    has_odd_kernel = bool(model.fields and model.fields.has_odd_kernel)
    return bool(
        (is_advected and not model.in_role(Interaction))
        or (model.flow and (model.flow.is_local or not has_odd_kernel))
        or model.sides
        or model.mobility
        or not model.species.all_densities
    )


def _is_flat_at_walls(model: Model) -> bool:
    """Whether there are walls, and each density continues beyond them as its mirror image."""
    diffusions: list[Diffusion | VariableDiffusion] = [
        *model.diffusions,
        *model.variable_diffusions,
    ]
    return (
        not all(model.mesh.wraps)
        and len({term.species for term in diffusions}) == len(model.species)
        and all(term.is_mirror_symmetric for term in model.terms)
    )


def _is_reaction_diffusion(model: Model) -> bool:
    """Whether linear diffusion is the only flux."""
    return all(
        isinstance(term, Reaction | Fields) or (isinstance(term, Diffusion) and term.is_linear)
        for term in model.terms
    )
