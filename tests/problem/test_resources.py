import tracemalloc

import pytest

import aggsim
from aggsim.config.loading import load_spec
from aggsim.problem import resources


def heat(dimension, cells, **keys):
    grid = {"domain": [[-1, 1]] * dimension, "cells": cells}
    model = {"potential": "r^2", "diffusion": 1, "initial": "exp(-r^2)", "final_time": 1e-8}
    return model | {"grid": grid, "output": {"snapshots": 2}} | keys


@pytest.mark.parametrize("integrator", ["ssprk52", "implicit"])
@pytest.mark.parametrize(("dimension", "cells"), [(1, 20_000), (3, 48)])
@pytest.mark.filterwarnings("ignore::aggsim.AggsimWarning")
def test_the_forecast_of_memory_covers_what_a_run_allocates(dimension, cells, integrator):
    aggsim.run(heat(dimension, 8, integrator=integrator))  # so that imports are not counted
    spec = load_spec(keys := heat(dimension, cells, integrator=integrator))
    tracemalloc.start()
    try:
        aggsim.run(keys)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    forecast = resources.memory_needed(spec, spec.mesh) - resources._INTERPRETER_BYTES
    assert forecast / 3 < peak < forecast


def test_a_run_that_may_turn_implicit_is_refused_with_a_way_out(monkeypatch):
    monkeypatch.setattr(resources, "free_memory", lambda: 600e6)
    with pytest.raises(aggsim.AggsimError, match=r"grid\.cells.*`integrator: ssprk52` needs less"):
        aggsim.run(heat(2, 1024))
    for keys in ({"integrator": "ssprk52"}, {"scheme": "paper"}):
        spec = load_spec(heat(2, 1024, **keys))
        assert resources.memory_needed(spec, spec.mesh) < 600e6
