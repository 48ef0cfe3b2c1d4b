import numpy as np

from tests.helpers import run_quietly


def line(length=1, cells=32, sides="wall", **keys):
    grid = {"domain": [0, length], "cells": cells, "boundary": sides}
    return {"mass": "given", "grid": grid, "final_time": 0.1, "output": {"snapshots": 3}} | keys


def last(result, column):
    return result.history[column][-1]


def unexplained(result, suffix=""):
    """The change of a mass that what has crossed the sides does not explain, as a share."""
    history, mass = result.history, result.history[f"mass{suffix}"]

    def crossed(way):
        names = (name for name in history if name.startswith(way))
        return sum(history[name] for name in names if "".join(name.partition("_")[1:]) == suffix)

    inflow, outflow = crossed("inflow-"), crossed("outflow-")
    size = np.max(history.get(f"absolute-mass{suffix}", mass) + inflow)
    return abs(mass - mass[0] - inflow + outflow).max() / size


def final(spec, **changes):
    return run_quietly(spec | changes).rho[-1]
