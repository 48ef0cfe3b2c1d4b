"""Random configs of tiny models, in which every key of the schema may occur.

Most are valid, so that they reach the numerics. A few break a rule between keys, and some hold an
extreme value. A new key needs a line here; tests/cli/test_fuzz.py fails until it has one.
"""

import itertools
import math
import random

from aggsim.config import schema
from aggsim.engine.schemes.paper_scheme import LIMITERS
from aggsim.engine.timestepping import INTEGRATORS
from aggsim.equation.terms import TERMS
from aggsim.errors import WARNING_NAMES
from aggsim.names import SIDES

FLUXES = schema.json_schema()["properties"]["flux"]["anyOf"][0]["enum"]
# The numbers of cells along an axis, by dimension.
CELLS = {1: (2, 2, 3, 4, 5, 6, 8, 12), 2: (2, 2, 3, 4), 3: (2, 2, 3)}


class RandomConfig(random.Random):
    """One config, with its parameter `a`, and the `files` of data that it names."""

    def __init__(self, seed):
        super().__init__(seed)
        self.axes = "xyz"[: self.pick(*[1] * 15, *[2] * 4, 3)]
        self.domain = [self.pick([-1, 1], [-1, 1], [0, 1], [-0.5, 2]) for _ in self.axes]
        self.cells = [self.choice(CELLS[len(self.axes)]) for _ in self.axes]
        self.species = self.pick([], [], [], [], ["p"], ["p", "q"], ["p", "q"])
        self.method = self.pick(*["grid"] * 8, "particles", "agents")
        self.is_timed = self.chance(0.15)  # the studies refuse formulas in t
        kinds = schema.BOUNDARIES if self.on_grid(0.25) else ("wall", "periodic")
        self.sides = [self.choice(kinds) for _ in self.axes]
        if self.chance(0.3):  # which `stability` needs for most models
            self.sides = ["periodic"] * len(self.axes)
        self.fields = ["c"] if self.on_grid(0.25) else []
        self.wave = f"cos(2*pi*x/{self.domain[0][1] - self.domain[0][0]})"
        self.files = {}
        self.keys = self._experiment()

    def pick(self, *choices):
        return self.choice(choices)

    def chance(self, probability):
        return self.random() < probability

    def on_grid(self, probability):
        """Whether to draw a key that particles refuse, which they therefore seldom get."""
        return self.chance(probability * (1 if self.method == "grid" else 0.03))

    def aperiodic(self, *texts):
        """Return formulas that a periodic axis refuses, but seldom if there is one."""
        return texts if "periodic" not in self.sides or self.chance(0.05) else ()

    def some(self, probability, /, **choices):
        """Return a mapping in which each key occurs with a probability, and with one choice."""
        return {key: self.choice(of) for key, of in choices.items() if self.chance(probability)}

    def formula(self, *usual, timed="t", extreme=("0",)):
        if self.is_timed and self.chance(0.5):
            return timed
        return self.choice(extreme if self.chance(0.06) else usual)

    def _experiment(self):
        keys = {"parameters": {"a": self.pick(0.5, 1, 1, 2), **self.some(0.2, b=["2*a"])}}
        keys["grid"] = {"domain": self.domain, "cells": self.cells}
        if set(self.sides) != {"wall"} or self.chance(0.5):
            keys["grid"]["boundary"] = self.sides
        keys["final_time"] = self.pick(*[0.01, 0.05, 0.1] * 3, 1e-9)
        keys |= self._own_keys("rho", 1) | self._initial_keys()
        # The studies vary the parameter, so a term has to use it.
        if self.on_grid(0.6):
            keys["diffusion"] = self._diffusion("0.1*a")
        else:
            keys["potential"] = self.pick("a*r^2", "a*r", "-a*cos(pi*x)", "-a*exp(-4*r^2)")
        if self.species:
            keys["species"] = {
                name: self._own_keys(name, 0.5) | (self._initial_keys() if self.chance(0.5) else {})
                for name in self.species
            }
        if self.fields:
            keys["fields"] = {"c": self._field()}
        if self.axes == "x" and self.on_grid(0.1):
            # A nonlinearity stands beside few other terms.
            others = {kind.name for kind in TERMS} - {"potential", "diffusion"} | {"species"}
            keys = {name: value for name, value in keys.items() if name not in others}
            keys |= {"nonlinearity": self.pick("tanh(u)", "u", "u^3", "0"), "potential": "a*r"}
        if self.chance(0.4):
            usual = ["integral(x*rho)", "maximum(rho)", "integral(rho^2) + t"]
            texts = [*usual, *usual, "0", "1/t", "integral(log(rho))"]
            keys["measures"] = {name: self.choice(texts) for name in self.pick("M", "MN")}
        keys |= self.some(0.1, title=["A test", "$x_{ 50%", 7], ignore=WARNING_NAMES)
        keys |= self.some(0.1, stop_when_steady=[1e-3, 1e3])
        if self.axes == "x":  # a tolerance picks the grid, which only on a line stays tiny
            keys |= self.some(0.05, tolerance=[0.05, 1])
        end = keys["final_time"]
        schedules = [{"snapshots": 2}, {"snapshots": 3}, {"every": end / 2}, {"times": [end / 3]}]
        keys["output"] = self.choice(schedules) | self.some(0.2, file=["named.h5"])
        references = [*schema.REFERENCES, {"cells": 8}, {"cells": 3}, {"density": "1 + t"}]
        keys["convergence"] = {"cells": self.pick([2, 3], [2, 4], [2])} | self.some(
            0.2, schemes=[*schema.SCHEMES], reference=references, metric=schema.METRICS
        )
        return keys | self._scheme_keys()

    def _scheme_keys(self):
        keys = self.some(0.3, scheme=["paper", "auto"])
        if self.chance(0.4):
            keys |= self.some(0.4, order=[1, 2, 4], flux=FLUXES, integrator=[*INTEGRATORS])
            keys |= self.some(0.2, limiter=[*LIMITERS], kernel=["sampled", "averaged", "auto"])
            keys |= self.some(0.2, wave_speed=[*schema.WAVE_SPEEDS, 1, 10], cfl=[0.05, 0.15])
        if self.method == "particles":
            keys["scheme"] = "particles"
        if self.method == "agents":
            keys["agents"] = {"count": self.pick(1, 2, 20), **self.some(0.5, seed=[3])}
            keys |= self.some(0.5, diffusion=[0.05])
        return keys

    def _own_keys(self, name, scale):
        """Return the terms of one species, or those at the top. `scale` makes them all rarer."""
        keys, other = {}, self.choice([name, *self.species, *self.fields, *self.fields])
        if self.chance(0.35 * scale):
            by_source = {one: self._potential() for one in self.species if self.chance(0.7)}
            keys["potential"] = by_source if by_source and self.chance(0.5) else self._potential()
        if self.chance(0.25 * scale):
            extreme = ("0", "x > 0.3", "1/x", "log(r)")
            keys["confinement"] = self.formula(
                self.wave, *self.aperiodic("r^2", "abs(x)"), extreme=extreme
            )
        if self.chance(0.2 * scale):
            local = [f"{other}/2"] if self.on_grid(1) else []
            keys["drift"] = [
                self.formula("0.5", "0", *self.aperiodic("-x"), *local) for _ in self.axes
            ]
        if self.on_grid(0.3 * scale):
            keys["diffusion"] = self._diffusion(self.formula("0.1", f"0.1 + 0.1*{other}^2"))
        if self.on_grid(0.2 * scale):
            extreme = ("0", f"log({other})", f"sqrt({other})", f"-{other}")
            keys["pressure"] = self.formula(f"0.2*{other}^2", f"0.1*{other}", extreme=extreme)
        if self.on_grid(0.12 * scale):
            keys["mobility"] = self.formula("1 - rho/20", "1/(1 + rho)", extreme=("0", "1 - rho"))
        if self.on_grid(0.35 * scale):
            usual = (f"{name}*(1 - {other})", f"1 - {name}", f"-{name}", f"{name} - {name}^3")
            extreme = ("0", "-100", f"100*{name}^2", f"1/{other}")
            keys["reaction"] = self.formula(*usual, extreme=extreme)
        if self.on_grid(0.25 * scale):
            keys["boundary"] = self._boundary(name)
        if self.on_grid(0.12 * scale) and "mobility" not in keys:
            keys["signed"] = self.chance(0.8)
        return keys

    def _potential(self):
        if self.chance(0.15):
            rows = [(r / 2, r * r / 8, -r / 2, t) for t in (0, 1) for r in range(10)]
            columns = {"r": 1, "t": "t", **self.pick({"W": 2}, {"force": "F"})}
            return {"table": self._table("r,U,F,t", rows), "columns": columns, "time": 1}
        if self.chance(0.2):
            return {"force": self.pick("-r", "-1", "r - r^3", "r < 0.5")}
        usual = ("r", "r^2/2", "-r", "r^4/4 - r^2/2", "-exp(-r)", "-cos(pi*x)", "log(r)/10")
        text = self.choice(("0", "1", "r < 0.4", "1/sqrt(r)") if self.chance(0.15) else usual)
        return {"formula": text} if self.chance(0.2) else text

    def _diffusion(self, text):
        varied = [f"{text}*(2 + x)", [text, *["0"] * len(self.axes[1:])], f"{text}*(x > 0.2)"]
        coefficient = self.choice(varied) if self.chance(0.25) else text
        options = self.some(0.2, exponent=[1, 1.5, 2], form=["fick", "ito"])
        return {"coefficient": coefficient, **options} if options else coefficient

    def _boundary(self, name):
        def rule():
            value = {"value": self.formula("1", "1 + x^2")}
            flux = {"flux": self.formula("0.5", "-0.5", f"1 - {name}")}
            return self.pick("wall", "absorbing", "open", value, flux)

        sides = [
            side
            for index, side in enumerate(SIDES[: 2 * len(self.axes)])
            if self.sides[index // 2] != "periodic"
        ]
        if sides and self.chance(0.25):
            return rule()
        return {side: rule() for side in ["all"] * bool(sides) + sides if self.chance(0.5)} or None

    def _field(self):
        if self.chance(0.4):
            return {"source": "rho", **self.some(0.6, diffusion=[0.1, 2], decay=[0, 1])}
        kernels = ("convolve(exp(-r^2), rho)", "convolve(-0.5 < x < 0, rho)")
        return self.formula("1 - rho/2", "integral(x*rho)", *kernels)

    def _initial_keys(self):
        terms = [self._initial_term() for _ in range(self.pick(1, 1, 1, 2))]
        keys = {"initial": terms, "mass": self.pick(1, 1, 0.3, 2, "a", "given", "given")}
        if self.chance(0.04):
            keys["mass"] = self.pick(0, 1e-30, None)
        if self.chance(0.15):
            options = self.some(0.5, seed=[1], scale=[0.5, 1])
            keys["noise"] = {"amplitude": self.pick(0, 0.01, 0.1, 1), **options}
        return keys

    def _initial_term(self):
        def point():
            fractions = [self.pick(0.5, 0.5, 0.3, 0.3, 0.8, 0, 1) for _ in self.axes]
            return [a + f * (b - a) for f, (a, b) in zip(fractions, self.domain, strict=True)]

        usual = ("1", "1", "exp(-3*r^2)", "1 + 0.3*cos(pi*x)", "max(0, 0.6 - abs(x))")
        text = self.choice(("0", "x", "x > 0.1") if self.chance(0.05) else usual)
        shapes = [
            {"dirac": point()},
            {"gaussian": {"center": point(), "sigma": self.pick(0.3, 0.01)}},
            {"ball": {"center": point(), "radius": self.pick(0.4, 0.05)}},
            {"box": [[0, 0.6]] * len(self.axes)},
            {"values": self._array(self.cells), "axes": self.axes},
        ]
        term = self.choice(shapes) if self.chance(0.35) else {"formula": text}
        if self.chance(0.1):
            centres = [
                [a + (b - a) * (k + 0.5) / n for k in range(n)]
                for (a, b), n in zip(self.domain, self.cells, strict=True)
            ]
            rows = [
                (*x, 1 + math.sin(sum(x)), t) for t in (0, 1) for x in itertools.product(*centres)
            ]
            names = [*self.axes, self.pick("rho", "weight"), "t"]
            file = self._table(",".join(f"my_{name}" for name in names), rows)
            term = {"file": file, "columns": {name: f"my_{name}" for name in names}, "time": 0}
        return term | self.some(0.15, weight=[0.5, 3] * 4 + [0])

    def _array(self, shape):
        return [self._array(shape[1:]) for _ in range(shape[0])] if shape else self.pick(0, 1, 2)

    def _table(self, titles, rows):
        name = f"table{len(self.files)}.csv"
        self.files[name] = "\n".join([titles, *(",".join(map(str, row)) for row in rows), ""])
        return name
