"""Choosing the keys of the scheme that the user has left open."""

from collections.abc import Mapping
from typing import Any

from aggsim.engine.integrators import positivity_bound
from aggsim.problem.roughness import Roughness
from aggsim.spec.checked import Spec
from aggsim.spec.stored import SCHEME_KEYS

PAPER = {
    "order": 2,
    "flux": "lax-friedrichs",
    "limiter": "minmod",
    "kernel": "sampled",
    "integrator": "heun",
    "wave_speed": "adaptive",
}


def _is_beyond_theory(spec: Spec, potential: Roughness) -> bool:
    return potential.jump is not None or potential.is_singular(spec.dimension)


def choose_family(spec: Spec, potential: Roughness) -> None:
    """Fill in `scheme`, which is the paper's wherever the paper's theory holds."""
    is_other = _is_beyond_theory(spec, potential) or spec.has_other_terms
    spec.keys.scheme = spec.keys.scheme or ("auto" if is_other else "paper")


def choose_scheme(
    spec: Spec, potential: Roughness, confinement: Roughness, has_rough_flux: bool
) -> None:
    """Fill in the other keys. Choosing again changes nothing.

    `has_rough_flux` says whether a drift, a pressure or a mobility jumps in space.
    """
    keys, beyond_theory = spec.keys, _is_beyond_theory(spec, potential)
    jumps = confinement.jump is not None
    # A singular repulsion acts like a pressure: without diffusion the density has a sharp edge.
    has_edges = potential.is_singular(spec.dimension) and not spec.diffuses
    is_rough = jumps or confinement.narrow or has_edges or has_rough_flux
    spec.fill(_paper(spec) if keys.scheme == "paper" else _best(spec, is_rough))
    if keys.order == 4 and keys.nonlinearity:
        # Its flux has no jump across a cell to take a mean over.
        raise spec.error(("order",), "order 4 cannot be combined with a nonlinearity; use order 2")
    if keys.kernel == "auto":
        rough = potential.kink or potential.narrow or confinement.narrow
        keys.kernel = "averaged" if beyond_theory or rough or jumps else "sampled"
    spec.complete_scheme()


def _paper(spec: Spec) -> dict[str, Any]:
    return PAPER | {"integrator": "ssprk104"} if spec.keys.order == 4 else PAPER


def _best(spec: Spec, is_rough: bool) -> dict[str, Any]:
    keys = spec.keys
    # A cfl that suits Heun's method would waste the long steps of the others.
    short_steps = keys.cfl is not None and keys.cfl <= positivity_bound("heun", spec.dimension)
    is_tuned = keys.given("flux", "limiter", "wave_speed", "cfl") or keys.integrator not in (
        *(None, "auto", "implicit", "ssprk104"),
    )
    is_unfit = is_rough or keys.nonlinearity
    order = keys.order or (2 if is_tuned or is_unfit else 4)
    integrator = "heun" if short_steps and order < 4 and not spec.diffuses else "auto"
    best = {"order": order, "flux": "bulk", "limiter": "mc", "kernel": "auto"}
    return PAPER | best | {"integrator": integrator}


def inherit_scheme(spec: Spec, stored: Mapping[str, Any]) -> None:
    """A resumed run keeps what was chosen for it, whatever would be chosen today."""
    keys = spec.keys
    keys.scheme = keys.scheme or stored["scheme"]
    if keys.kernel == "auto":
        keys.kernel = stored["kernel"]
    spec.fill(
        _paper(spec) if keys.scheme == "paper" else {name: stored[name] for name in SCHEME_KEYS}
    )
    spec.complete_scheme()
