"""Textbook models with random numbers, in natural units. The grid may well be too coarse.

`patches` are functions of position that a reaction takes linearly, and that may be rough.
"""

import math


class Draw:
    def __init__(self, generator):
        self._generator = generator

    def __call__(self, low, high):
        """A number that is uniform in its logarithm, with three digits."""
        return float(f"{low * (high / low) ** self._generator.random():.3g}")

    def pick(self, *choices):
        return self._generator.choice(choices)


def on_line(draw, length, final_time, periodic=False, patches=None, switches=(), **species):
    return {
        "domain": [[0, length]],
        "cells": [draw.pick(40, 64, 90, 150)],
        "periodic": periodic,
        "final_time": final_time,
        "species": species,
        "patches": patches or {},
        "switches": switches,
    }


def reserve(draw):
    """A harvested population with a protected patch."""
    patch = f"1*(abs(x - {draw(3, 6)}) < {draw(0.3, 2)})"
    own = {"initial": 0.5, "diffusion": draw(0.1, 1)}
    own["reaction"] = f"n*(1 - n) - {draw(0.8, 2)}*(1 - safe)*n"
    return on_line(draw, 10, draw(3, 20), patches={"safe": patch}, n=own)


def seasons(draw):
    """A population that is culled for a moment in each year."""
    years, span = draw.pick(2, 3, 6), draw(1e-3, 0.3)
    own = {"initial": "exp(-(x - 3)^2)", "diffusion": draw(0.02, 0.5)}
    own["reaction"] = f"2*n*(1 - n) - {draw(0.5, 2) / span}*n*(mod(t + 0.6, 1) < {span})"
    switches = [year + 0.4 + part for year in range(years) for part in (0, span)]
    return on_line(draw, 10, years, switches=switches, n=own)


def buffer(draw):
    """Calcium that binds fast to a buffer that does not move."""
    bound = f"{draw(10, 1e5)}*(c*(2 - b) - {draw(0.2, 3)}*b)"
    free = {"initial": "3*exp(-(x - 5)^2)", "diffusion": 1, "reaction": f"-{bound}"}
    return on_line(draw, 10, draw(0.3, 2), c=free, b={"initial": 0, "reaction": bound})


def brusselator(draw):
    """Turing's instability, on either side of its threshold."""
    b, wave = draw(2.5, 4.5), draw.pick(3, 4, 5)
    u = {"initial": f"2 + 0.03*cos({wave}*pi*x/10)", "diffusion": 1}
    u["reaction"] = f"2 - {b + 1}*u + u^2*v"
    v = {"initial": b / 2, "diffusion": draw(6, 12), "reaction": f"{b}*u - u^2*v"}
    return on_line(draw, 20, draw(3, 25), draw.pick(True, False), u=u, v=v)


def rabies(draw):
    """An epidemic wave into foxes that keep to their ranges (Murray, Mathematical Biology II)."""
    healthy = {"initial": 1, "reaction": "-s*i"}
    rabid = {"initial": f"{draw(1e-6, 0.1)}*exp(-x^2/4)", "diffusion": 1}
    rabid["reaction"] = f"s*i - {draw(0.2, 0.8)}*i"
    return on_line(draw, 80, draw(15, 45), s=healthy, i=rabid)


def settling(draw):
    """A suspension that settles in a closed column (Kynch; Richardson and Zaki)."""
    own = {"initial": draw(0.05, 0.4), "drift": [-1], "diffusion": draw(2e-3, 3e-2)}
    own["mobility"] = f"(1 - c)^{draw.pick(2, 3, 5)}"
    return on_line(draw, 1, draw(0.2, 3), c=own)


def plankton(draw):
    """A bloom and its grazers, stirred by swaying vortices (Neufeld and Hernández-García)."""
    speed, sway = draw(0.3, 1.5), f"x + {draw(0.1, 1)}*sin({draw(1, 4)}*t)"
    both = {"drift": [f"{speed}*sin({sway})*cos(y)", f"-{speed}*cos({sway})*sin(y)"]}
    both["diffusion"] = draw(0.01, 0.1)
    grazing = "p*g/(0.4 + p)"
    bloom = {"initial": "0.02 + exp(2*(cos(x - 2) + cos(y - 1) - 2))"}
    return {
        "domain": [[0, 2 * math.pi]] * 2,
        "cells": [draw.pick(24, 32, 48), draw.pick(24, 40)],
        "periodic": True,
        "final_time": draw(1, 5),
        "species": {
            "p": both | bloom | {"reaction": f"p*(1 - p) - {grazing}"},
            "g": both | {"initial": 0.2, "reaction": f"{draw(1, 2)}*{grazing} - 0.6*g"},
        },
    }


def column(draw):
    """A solute that is fed into an empty column, and decays there (van Genuchten and Alves)."""
    inlet = draw.pick({"value": "1"}, {"value": f"1 - cos({draw(2, 9)}*t)"}, {"flux": "1"})
    own = {
        "initial": 0,
        "drift": [1],
        "diffusion": draw(0.01, 0.5),
        "reaction": f"-{draw(0.05, 1)}*c",
    }
    return on_line(
        draw, 3, draw(0.5, 5), c=own | {"sides": (inlet, draw.pick("open", "absorbing"))}
    )


def skin(draw):
    """A drug that is taken up from a patch, and passes through a slow layer."""
    layer = f"1*(abs(x - {draw(0.3, 0.6)}) < {draw(0.03, 0.2)})"
    own = {"initial": 0, "diffusion": f"1 - {1 - draw(0.03, 0.5):.3g}*slow"}
    own["sides"] = ({"flux": f"{draw(0.5, 50)}*(1 - c)"}, "absorbing")
    return on_line(draw, 1, draw(0.05, 2), patches={"slow": layer}, c=own)


def foragers(draw):
    """Animals whose steps are longer in a poor place, or in a crowd."""
    steps = draw.pick(f"0.1 + {draw(0.1, 2)}*sin(x)^2", f"0.05 + {draw(0.2, 2)}*n")
    own = {"initial": "0.02 + exp(-(x - 4)^2)", "diffusion": steps, "ito": draw.pick(True, False)}
    return on_line(draw, 10, draw(0.5, 10), n=own | {"reaction": f"{draw(0.01, 1)}*n*(1 - n)"})


def domains(draw):
    """Two phases, +1 and −1, of which a weak field favours one (Allen and Cahn)."""
    own = {"initial": f"0.3*cos({draw.pick(2, 3, 5)}*pi*x/10)", "diffusion": draw(0.02, 0.2)}
    own |= {"reaction": f"m - m^3 - {draw(0.005, 0.05)}", "signed": True}
    return on_line(draw, 10, draw(1, 15), m=own)


def niches(draw):
    """Species that compete with those of a like trait, and clump (Scheffer and van Nes)."""
    own = {"initial": f"1 + 0.1*cos({draw.pick(5, 6, 7)}*pi*x/5)", "diffusion": draw(5e-4, 5e-3)}
    model = on_line(draw, 10, draw(5, 30), True, n=own | {"reaction": "n*(1 - rivals)"})
    return model | {"fields": {"rivals": ("convolve", "0.55*exp(-x^4)", "n")}}


def convoy(draw):
    """Cars that slow down for those ahead, and heed the nearest most (Blandin and Goatin)."""
    sight = draw(0.2, 1)
    own = {"initial": f"{draw(0.1, 0.5)} + 0.3*exp(-(x - 5)^2)", "diffusion": draw(0.003, 0.05)}
    model = on_line(draw, 10, draw(1, 6), True, n=own | {"drift": ["1 - ahead"]})
    kernel = f"2*(x < 0)*(x > -{sight})*({sight} + x)/{sight**2}"
    return model | {"fields": {"ahead": ("convolve", kernel, "n")}}


def slime(draw):
    """Amoebae that follow a chemical which is in balance with them (Keller and Segel)."""
    own = {"initial": f"1 + 0.2*cos({draw.pick(1, 2)}*pi*x/4)", "diffusion": 1}
    model = on_line(draw, 4, draw(0.5, 5), n=own | {"pressure": f"-{draw(1, 6)}*c"})
    return model | {"fields": {"c": ("elliptic", "n", 1, draw(0.3, 2))}}


# The families with sides, uneven diffusion, signed species or fields, which `PlainLine` solves.
OPEN_FAMILIES = {
    family.__name__: family for family in (column, skin, foragers, domains, niches, convoy, slime)
}
FAMILIES = {
    family.__name__: family
    for family in (reserve, seasons, buffer, brusselator, rabies, settling, plankton)
} | OPEN_FAMILIES
