"""Choosing the keys of the scheme that the user has left open."""

from collections.abc import Mapping
from typing import Any

from aggsim.config.checked import Spec
from aggsim.config.stored import PARTICLES, SCHEME_KEYS
from aggsim.engine.normal_form import Diffusion, Mobility
from aggsim.engine.schemes.fourth_order import FourthOrder
from aggsim.engine.schemes.second_order import SecondOrder
from aggsim.engine.timestepping import positivity_bound
from aggsim.equation.terms.base import SchemeRequirements, TermKey

# The defaults of `scheme: paper`.
PAPER_DEFAULTS = {
    "order": 2,
    "flux": "lax-friedrichs",
    "limiter": "minmod",
    "kernel": "sampled",
    "integrator": "heun",
    "wave_speed": "adaptive",
}


def resolve_scheme(spec: Spec, terms: list[TermKey]) -> Spec:
    """Return the experiment with no key of the scheme left open.

    Raises InputError for a term that the scheme cannot do. A second call changes nothing.
    """
    keys = spec.keys
    if keys.scheme == PARTICLES:
        return spec.with_defaults({})
    each = [SchemeRequirements(auto_scheme=False), *(term.requirements() for term in terms)]
    needs = SchemeRequirements(*map(any, zip(*each, strict=True)))
    is_beyond_paper = needs.auto_scheme or keys.species or keys.signed
    scheme = keys.scheme or ("auto" if is_beyond_paper else "paper")
    has_order_4 = all(issubclass(term.role, FourthOrder.roles) for term in terms)
    needs_order_2 = needs.second_order or not has_order_4
    defaults = _paper_defaults(spec) if scheme == "paper" else _auto_defaults(spec, needs_order_2)
    for term in terms:
        if not issubclass(term.role, SecondOrder.roles):
            raise spec.error((term.name,), "no scheme can solve for this term")
        if keys.order == 4 and not issubclass(term.role, FourthOrder.roles):
            cause = f"order 4 cannot be combined with {term.name}"
            raise spec.error(("order",), f"{cause}; use order 2")
    if len(mobilities := [term.name for term in terms if issubclass(term.role, Mobility)]) > 1:
        raise spec.error((mobilities[1],), f"it cannot be combined with {mobilities[0]}")
    if (keys.kernel or defaults["kernel"]) == "auto":
        defaults = defaults | {"kernel": "averaged" if needs.averaged_kernel else "sampled"}
    return spec.with_defaults(defaults | {"scheme": scheme})


def _paper_defaults(spec: Spec) -> dict[str, Any]:
    """Return the defaults of `scheme: paper`, with an integrator to match if the order is 4."""
    return PAPER_DEFAULTS | {"integrator": "ssprk104"} if spec.keys.order == 4 else PAPER_DEFAULTS


def _auto_defaults(spec: Spec, needs_order_2: bool) -> dict[str, Any]:
    """Return the defaults of `scheme: auto`: order 4, unless a term or a given key calls for 2."""
    keys = spec.keys
    # A cfl that suits Heun's method would waste the long steps of the others.
    short_steps = keys.cfl is not None and keys.cfl <= positivity_bound("heun", spec.dimension)
    suits_order_4 = keys.integrator in (None, "auto", "implicit", "ssprk104")
    is_tuned = keys.given("flux", "limiter", "wave_speed", "cfl") or not suits_order_4
    order = keys.order or (2 if is_tuned or needs_order_2 else 4)
    integrator = "heun" if short_steps and order < 4 and not spec.has(Diffusion) else "auto"
    best = {"order": order, "flux": "bulk", "limiter": "mc", "kernel": "auto"}
    return PAPER_DEFAULTS | best | {"integrator": integrator}


def inherit_scheme(spec: Spec, stored: Mapping[str, Any]) -> Spec:
    """Return the experiment with the open keys of its scheme set as in an earlier run."""
    scheme = spec.keys.scheme or stored["scheme"]
    defaults = {name: stored[name] for name in SCHEME_KEYS}
    if scheme == "paper":
        defaults = _paper_defaults(spec) | (
            {"kernel": stored["kernel"]} if spec.keys.kernel else {}
        )
    return spec.with_defaults(defaults | {"scheme": scheme})
