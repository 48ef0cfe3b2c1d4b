"""Experiments that set no key about the scheme, and the last values of their runs."""


def model(domain, cells, final_time, boundary="periodic", **keys):
    grid = {"domain": domain, "cells": cells, "boundary": boundary}
    return {
        "grid": grid,
        "final_time": final_time,
        "mass": "given",
        "output": {"snapshots": 2},
    } | keys


def last(result, name="mass"):
    return result.history[name][-1]
