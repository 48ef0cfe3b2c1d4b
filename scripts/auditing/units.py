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
            coefficient = convert(own["diffusion"], length**2 / time / size ** (exponent - 1))
            keys["diffusion"] = {"coefficient": coefficient, "exponent": exponent}
            keys["diffusion"] |= {"form": "ito"} if own.get("ito") else {}
        for side, rule in zip(("left", "right"), own.get("sides", ()), strict=False):
            scales = {"value": size, "flux": size * length / time}
            if not isinstance(rule, str):
                rule = {kind: convert(text, scales[kind]) for kind, text in rule.items()}
            keys.setdefault("boundary", {})[side] = rule
        keys |= {"signed": True} if own.get("signed") else {}
        species[name] = keys
    fields = {}  # which keep their natural units
    for name, (kind, first, second, *decay) in model.get("fields", {}).items():
        if kind == "convolve":
            fields[name] = f"convolve({convert(first, 1 / length)}, {convert(second, 1)})"
        else:
            fields[name] = {
                "source": convert(first, 1),
                "diffusion": second * length**2,
                "decay": decay[0],
            }
    grid = {
        "domain": [[end * length for end in ends] for ends in model["domain"]],
        "cells": model["cells"],
        "boundary": "periodic" if model["periodic"] else "wall",
    }
    return {
        "species": species,
        "fields": fields or None,
        "mass": "given",
        "grid": grid,
        "final_time": model["final_time"] * time,
        "output": {"snapshots": 2},
    }
