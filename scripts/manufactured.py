"""The order of every kind of side with every form of diffusion, by manufactured solutions.

    python -m scripts.manufactured

A density is chosen first, and the source and the sides are then written so that it solves the
equation. The order is fitted to the L1 errors on three grids. In 2D the cells are not square, so
that a width taken from the wrong axis shows.
"""

import itertools

import numpy as np

import aggsim
from aggsim.arrays import open_grid

# The factor of the solution along an axis, with its two derivatives, for each kind of side.
GENERAL = ("2 + sin(2*S + 0.3)", "2*cos(2*S + 0.3)", "-4*sin(2*S + 0.3)")
SHAPES = {
    "value": GENERAL,
    "flux": GENERAL,
    "exchange": GENERAL,
    "absorbing": (
        "sin(pi*S)*exp(S)",
        "(sin(pi*S) + pi*cos(pi*S))*exp(S)",
        "((1 - pi^2)*sin(pi*S) + 2*pi*cos(pi*S))*exp(S)",
    ),
    "open": ("2 + cos(pi*S)", "-pi*sin(pi*S)", "-pi^2*cos(pi*S)"),
}
# D = 0.2 + a·sin²(πs) + b·ρ along the axis s, and whether the form is Itô's.
FORMS = {
    "constant": (0, 0, False),
    "fick": (0.1, 0, False),
    "ito": (0.1, 0, True),
    "fick in rho": (0.1, 0.03, False),
    "ito in rho": (0.1, 0.03, True),
}
FINAL_TIME = 0.2


def experiment(side, form, dimension, cells, order):
    """The config, and its solution as a formula. A drift carries mass towards every side.

    `cells` counts those along x. There are three quarters as many along y.
    """
    axes, (a, b, is_ito) = "xy"[:dimension], FORMS[form]

    def solution(axis=None, derivative=0):
        factors = (SHAPES[side][derivative * (s == axis)].replace("S", s) for s in axes)
        return "((1 + t)*" + "*".join(f"({factor})" for factor in factors) + ")"

    u, source, boundary = solution(), f"{solution()}/(1 + t)", {}
    for axis, names in zip(axes, (("left", "right"), ("bottom", "top")), strict=False):
        du, ddu = solution(axis, 1), solution(axis, 2)
        d = f"(0.2 + {a}*sin(pi*{axis})^2 + {b}*{u})"
        dd = f"({a}*pi*sin(2*pi*{axis}) + {b}*{du})"
        ddd = f"({2 * a}*pi^2*cos(2*pi*{axis}) + {b}*{ddu})"
        source += f" + {u} + ({axis} - 0.5)*{du} - {d}*{ddu} - {dd}*{du}"
        source += f" - {dd}*{du} - {ddd}*{u}" * is_ito
        flux = f"(({axis} - 0.5)*{u} - {d}*{du}{f' - {dd}*{u}' * is_ito})"
        for name, inflow in zip(names, (flux, f"-{flux}"), strict=True):
            rules = {
                "value": {"value": u},
                "flux": {"flux": inflow},
                "exchange": {"flux": f"{inflow} + 3*({u}^2 - rho^2)"},
            }
            boundary[name] = rules.get(side, side)
    coefficients = [f"0.2 + {a}*sin(pi*{s})^2" + f" + {b}*rho" * bool(b) for s in axes]
    diffusion = {"coefficient": coefficients if a else 0.2, "form": "ito" if is_ito else "fick"}
    spec = {
        "initial": u.replace("(1 + t)", "1"),
        "mass": "given",
        "drift": [f"{s} - 0.5" for s in axes],
        "diffusion": diffusion,
        "reaction": source,
        "boundary": boundary,
        "grid": {"domain": [[0, 1]] * dimension, "cells": [cells, cells * 3 // 4][:dimension]},
        "final_time": FINAL_TIME,
        "output": {"snapshots": 2},
        "order": order,
        "ignore": ["x-only"],
    }
    return spec, u


def error(*case):
    spec, text = experiment(*case)
    result, (nodes, weights) = aggsim.run(spec), np.polynomial.legendre.leggauss(4)
    grid, true = result.mesh, 0
    code = compile(text.replace("^", "**"), "solution", "eval")
    for picks in itertools.product(range(4), repeat=grid.dimension):
        shifts = nodes[list(picks)] * grid.spacing / 2
        point = open_grid(
            [centres + shift for centres, shift in zip(grid.centers, shifts, strict=True)]
        )
        variables = dict(zip("xy", point, strict=False)) | {"t": FINAL_TIME}
        true = true + eval(code, dict(vars(np)), variables) * np.prod(weights[list(picks)] / 2)
    return abs(result.rho[-1] - true).mean()


def fitted_order(side, form, dimension, order, cells):
    errors = [error(side, form, dimension, n, order) for n in cells]
    return -np.polyfit(np.log(cells), np.log(errors), 1)[0]


if __name__ == "__main__":
    lowest = np.inf
    for dimension, order in itertools.product((1, 2), (2, 4)):
        cells = (32, 64, 128) if dimension == 1 else {2: (28, 40, 56), 4: (12, 20, 32)}[order]
        print(f"\n{dimension}D, order {order}", *(f"{form:>12}" for form in FORMS))
        for side in SHAPES:
            orders = [fitted_order(side, form, dimension, order, cells) for form in FORMS]
            print(f"{side:11}", *(f"{found:12.2f}" for found in orders), flush=True)
            lowest = min(lowest, *orders)
    raise SystemExit(not lowest >= 1.9)
