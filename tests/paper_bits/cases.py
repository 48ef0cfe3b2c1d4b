"""Small runs of `scheme: paper` that reach each of its terms and options.

Cells are not square, and no width is a power of two, so a reordered product rounds differently.
Formulas have no `^`, because the operator calls the machine's `pow`, which cannot be replaced.
"""

import itertools

GRIDS = {
    1: {"domain": [[-1.1, 1.2]], "cells": [21]},
    2: {"domain": [[-1.1, 1.2], [-0.7, 0.9]], "cells": [10, 9]},
    3: {"domain": [[-1.1, 1.2], [-0.7, 0.9], [-0.8, 0.5]], "cells": [4, 5, 6]},
}
BUMP = "1/(1 + 9*r*r*r*r + x/3)"
OTHER_BUMP = "1/(1 + 7*r*r - x)"
# Attraction with a kink at 0, and a smooth repulsion.
POTENTIAL = "0.9*r + 0.3/(1 + 3*r*r)"
DRIFT = ["0.3 - 0.2*x", "0.4*x", "0.1 - 0.3*y"]
# It depends on the state, and its oblique jump meets the sides.
JUMPING_DIFFUSION = "where(0.3*x + y < 0.13, 0.2, 0.03)*(1 + rho)"
FED_SIDES = {"boundary": {"left": {"value": 0.9}, "right": "absorbing"}}


def case(dimension, boundary="wall", **keys):
    return {
        "scheme": "paper",
        "potential": POTENTIAL,
        "initial": BUMP,
        "mass": 1.3,
        "grid": GRIDS[dimension] | {"boundary": boundary},
        "final_time": 0.11,
        "output": {"snapshots": 3},
    } | keys


def two_species(cross):
    return {
        "potential": None,
        "initial": None,
        "species": {
            "a": {"potential": {"a": POTENTIAL, "b": cross}, "initial": BUMP},
            "b": {"potential": {"a": cross, "b": POTENTIAL}, "initial": OTHER_BUMP, "mass": 0.7},
        },
    }


def in_each_dimension(d):
    mixed = ["periodic", "wall", "periodic"][:d]
    return {
        "default": case(d),
        "periodic": case(d, "periodic", final_time=0.7),
        "fixed-speed": case(d, wave_speed=1.7),
        "confinement": case(d, confinement="0.7*r*r + 0.1*x"),
        "drift": case(d, drift=DRIFT[:d]),
        "heat": case(d, diffusion=0.03),
        "heat-periodic": case(d, mixed, diffusion=0.03),
        "porous-medium": case(d, diffusion={"coefficient": 0.07, "exponent": 2}),
        "pressure": case(d, pressure="0.13*rho*rho"),
        "mobility": case(d, mobility="1 - rho/3"),
        "reaction": case(d, reaction="0.7*rho*(1 - rho)"),
        "species": case(d, **two_species("0.3*r*r")),
    }


CASES = {f"{d}d-{name}": one for d in GRIDS for name, one in in_each_dimension(d).items()}
CASES |= {
    f"{d}d-{flux}-{limiter or 'order1'}": case(
        d, flux=flux, **({"limiter": limiter} if limiter else {"order": 1})
    )
    for d, flux, limiter in itertools.product(
        (1, 2), ("lax-friedrichs", "upwind", "bulk"), (None, "minmod", "mc", "superbee")
    )
    if (flux, limiter) != ("lax-friedrichs", "minmod")  # which is the default
}
CASES |= {
    f"2d-{integrator}": case(2, integrator=integrator)
    for integrator in ("euler", "ssprk3", "ssprk52", "ssprk43", "ssprk104")
}
CASES |= {
    "1d-nonlinearity": case(1, nonlinearity="u/sqrt(1 + 3*u*u)", final_time=0.5),
    "1d-nonlinearity-heat": case(1, nonlinearity="u/sqrt(1 + 3*u*u)", diffusion=0.03),
    "1d-averaged-kernel": case(1, kernel="averaged"),
    "1d-collapse": case(1, potential="r", final_time=2.3),
    "1d-diracs": case(1, initial=[{"dirac": -0.4}, {"dirac": 0.3, "weight": 0.7}]),
    "1d-table": case(1, potential="abs(x)", integrator="ssprk3", cfl=0.4, wave_speed=1.3),
    "2d-lipschitz-speed": case(2, wave_speed="lipschitz", confinement="0.7*r*r"),
    "2d-anisotropic": case(2, potential="sqrt(x*x + 0.3*x*y + 2*y*y + 0.1)"),
    "2d-box": case(2, initial=[{"box": [[-0.5, 0.4], [-0.3, 0.45]]}]),
    "2d-moving-confinement": case(2, confinement="0.7*(x - t)*(x - t) + y*y"),
    "1d-moving-drift": case(1, drift="0.3 - 0.2*x*t"),
    "2d-heat-alone": case(2, potential=None, diffusion=0.3),
    "2d-heat-reaction": case(2, diffusion=0.03, reaction="0.7*rho*(1 - rho)"),
    "2d-proportional-species": case(2, **two_species(f"0.3*({POTENTIAL})")),
    "2d-crowded-species": case(
        2, **two_species("0.3*r*r"), pressure="0.13*rho", mobility="1 - rho/5", diffusion=0.03
    ),
    **{
        f"{d}d-jump-in-diffusion-at-sides": case(d, diffusion=JUMPING_DIFFUSION) | FED_SIDES
        for d in (2, 3)
    },
    "3d-upwind-order1": case(3, flux="upwind", order=1),
    "3d-bulk-mc": case(3, flux="bulk", limiter="mc"),
}
