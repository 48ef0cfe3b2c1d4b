"""A model as an experiment for aggsim, in any units."""

import re


def as_experiment(model, length=1.0, time=1.0, sizes=None):
    """Its own length, time and densities are `length`, `time` and `sizes` in the new units."""
    sizes = dict.fromkeys(model["species"], 1.0) | (sizes or {})
    units = {"x": length, "y": length, "t": time} | sizes

    def convert(formula, unit):
        def word(match):
            if patch := model.get("patches", {}).get(match[0]):
                return convert(patch, 1)
            return f"({match[0]}/{units[match[0]]!r})" if match[0] in units else match[0]

        return f"({unit!r}*({re.sub(r'(?<![0-9.])[a-z]+', word, str(formula))}))"

    species = {}
    for name, own in model["species"].items():
        size, exponent = sizes[name], own.get("exponent", 1)
        kinds = {
            "initial": size,
            "reaction": size / time,
            "pressure": length**2 / time,
            "mobility": 1,
        }
        keys = {key: convert(own[key], unit) for key, unit in kinds.items() if key in own}
        if "drift" in own:
            keys["drift"] = [convert(part, length / time) for part in own["drift"]]
        if "diffusion" in own:
            coefficient = own["diffusion"] * length**2 / time / size ** (exponent - 1)
            keys["diffusion"] = {"coefficient": coefficient, "exponent": exponent}
        species[name] = keys
    grid = {
        "domain": [[end * length for end in ends] for ends in model["domain"]],
        "cells": model["cells"],
        "boundary": "periodic" if model["periodic"] else "wall",
    }
    return {
        "species": species,
        "mass": "given",
        "grid": grid,
        "final_time": model["final_time"] * time,
        "output": {"snapshots": 2},
    }
