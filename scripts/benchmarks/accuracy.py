"""The time to a given error, set-up included, on one thread and without extras."""

import functools
import os

import numpy as np
from baseline import Baseline

import aggsim
from aggsim.config.examples import examples
from aggsim.config.loading import load_spec
from aggsim.config.stored import SCHEME_KEYS
from aggsim.distances.metrics import distance_d1
from aggsim.mesh import Mesh
from aggsim.plotting import canvas
from aggsim.studies.convergence.references import choose_reference
from benchmarks.timing import FOLDER, blob, burst, seconds

TWO = {"snapshots": 2}
SPLIT = {"scheme": "paper", "flux": "bulk", "limiter": "mc", "integrator": "ssprk52"}
KURAMOTO_R = 0.8314620248  # the root of R = I1(4R)/I0(4R)


def timed(spec):
    os.environ["AGGSIM_FFT"] = "numpy"
    run, results = functools.partial(aggsim.run, spec, threads=1), []
    first = seconds(lambda: results.append(run()))
    return (first if first > 2 else burst(run, 1)), results[0]


def in_passes(measure, sizes):
    """Seconds and the error, by cells. A busy host only adds time, so the least of three counts."""
    passes = [[measure(n) for n in sizes] for _ in range(3)]
    return dict(zip(sizes, np.min(passes, axis=0), strict=True))


def curve(make, error, sizes):
    def measure(n):
        took, result = timed(make(n))
        return took, error(result)

    return in_passes(measure, sizes)


def first_within(points, wanted):
    return next((n, took, error) for n, (took, error) in points.items() if error <= wanted)


def smooth():
    def make(n, scheme="auto", **keys):
        return blob(2, n, 36, scheme=scheme, wave_speed=None, **keys)

    truth = aggsim.run(make(384))

    def distance(rho, grid):
        return float(
            distance_d1(rho, truth.mesh.transfer(truth.rho[-1], grid, smoothly=True), grid)
        )

    def error(result):
        return distance(result.rho[-1], result.mesh)

    def plain(n):
        start, found = aggsim.run(make(n, "paper", final_time=1e-9)), []
        took = seconds(lambda: found.append(Baseline(n, 2, 2 / n, "upwind").run(start.rho[0], 0.1)))
        return took, distance(found[0], start.mesh)

    curves = {
        "plain SciPy script": in_passes(plain, (64, 128, 256)),
        "scheme: paper": curve(lambda n: make(n, "paper"), error, (48, 64, 128, 256)),
        "scheme: auto": curve(make, error, (46, 64, 80, 94, 128, 192)),
    }
    took, goal = curves["plain SciPy script"][256]
    print(f"baseline at 256^2: d1 = {goal:.2e} in {took:.1f} s")
    for wanted in (goal, 1e-5):
        n, ours, reached = first_within(curves["scheme: auto"], wanted)
        print(f"auto at {n}^2: d1 = {reached:.2e} in {ours:.3f} s, {took / ours:.0f}x sooner")
    return curves


def collapsing():
    def make(n, scheme):
        grid = {"domain": [-1, 1], "cells": n}
        return blob(
            1, n, initial="exp(-36*x^2)", grid=grid, final_time=0.25, wave_speed=None, scheme=scheme
        )

    def error(result):
        exact = choose_reference(load_spec(result.spec), result.mesh, result.mesh.cells[0])
        return float(distance_d1(result.rho[-1], exact.density(result.mesh), result.mesh))

    sizes = (128, 256, 512, 1024, 2048, 4096)
    return {
        f"scheme: {scheme}": curve(functools.partial(make, scheme=scheme), error, sizes)
        for scheme in ("paper", "auto")
    }


def order_parameter(rho, grid):
    """From cell means."""
    return abs(rho @ np.exp(1j * grid.centers[0])) * grid.cell_volume / np.sinc(1 / grid.cells[0])


def kuramoto_by_py_pde(cells):
    """Seconds with its own solver, once that is compiled, and the error."""
    import pde

    grid = pde.CartesianGrid([[-np.pi, np.pi]], cells, periodic=True)
    pull = "sin(x)*integral(c*cos(x)) - cos(x)*integral(c*sin(x))"
    equation = pde.PDE({"c": f"laplace(c) + d_dx(4*c*({pull}))"})
    start = pde.ScalarField.from_expression(grid, "(1 + 0.3*cos(x - 3))/(2*pi)")
    options = {"solver": "scipy", "method": "LSODA", "rtol": 1e-6, "atol": 1e-6, "backend": "numba"}
    solve = functools.partial(equation.solve, start, 10, tracker=None, **options)
    found = abs(solve().data @ np.exp(1j * grid.axes_coords[0])) * 2 * np.pi / cells
    return burst(solve, 1), abs(found - KURAMOTO_R)


def slow():
    def make(n, scheme="auto"):
        grid = Mesh(((-np.pi, np.pi),), (n,))
        keys = {"potential": "-4*cos(x)", "diffusion": 1, "initial": "1 + 0.3*cos(x - 3)"}
        domain = {"domain": grid.domain, "cells": n, "boundary": "periodic"}
        return keys | {"grid": domain, "final_time": 10, "output": TWO, "scheme": scheme}

    def error(result):
        return abs(order_parameter(result.rho[-1], result.mesh) - KURAMOTO_R)

    curves = {
        "scheme: paper": curve(lambda n: make(n, "paper"), error, (64, 128, 256, 512)),
        "scheme: auto": curve(make, error, (16, 18, 20, 24, 32, 64)),
    }
    try:
        peer = in_passes(kuramoto_by_py_pde, (64, 108, 256, 512, 830, 1536))
    except ImportError:
        print("py-pde is missing; the `benchmark` extra installs it")
        return curves
    for wanted in (6e-5, 1e-6):
        (n, ours, _), (m, theirs, _) = (
            first_within(c, wanted) for c in (curves["scheme: auto"], peer)
        )
        print(
            f"Kuramoto to {wanted:g}: {ours:.3f} s on {n} cells, py-pde {theirs:.3f} s on {m}, "
            f"{theirs / ours:.1f}x sooner"
        )
    return {"py-pde with LSODA": peer} | curves


def precision():
    """Work and precision for a smooth, a collapsing and a slow problem."""
    panels = {
        ("Smooth: a blob in 2D", "error in d1"): smooth(),
        ("Collapsing: a bump in 1D, after blow-up", "error in d1"): collapsing(),
        ("Slow: Kuramoto's model", "error in the order parameter"): slow(),
    }
    colors = {"scheme: auto": "C0", "scheme: paper": "C1"}
    with canvas.plot_style():
        figure = canvas.new_figure(11, 4, "Work and precision")
        for axes, ((title, label), curves) in zip(
            figure.subplots(1, 3), panels.items(), strict=True
        ):
            for name, points in curves.items():
                line = np.array(list(points.values())).T
                axes.loglog(*line, "o-", ms=4, label=name, color=colors.get(name, "0.45"))
            axes.set(title=title, xlabel="seconds, set-up included", ylabel=label)
            axes.legend(ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.2), columnspacing=1)
        canvas.save(figure, FOLDER / "work_precision.png", dpi=90)
    print(FOLDER / "work_precision.png")


def implicit():
    """Slow problems: two bumps that merge, against the paper's scheme; and one in 2D."""
    for a, merger in [(2.2, 102.5), (2.8, 1960)]:
        spec = {
            "potential": "-exp(-x^2/2)/sqrt(2*pi)",
            "diffusion": {"coefficient": "1.48*2/3", "exponent": 3},
            "initial": f"exp(-2*(x - {a})^2) + exp(-2*(x + {a})^2)",
            "grid": {"domain": [-6, 6], "cells": 200},
            "final_time": 3000,
        }
        (ours, result), (theirs, paper) = timed(spec), timed(spec | {"scheme": "paper"})
        t, moment = (result.history[name][::-1] for name in ("t", "second_moment"))
        found = np.interp(2.5, np.maximum.accumulate(moment), t)
        print(
            f"a = {a}: merges at {found:.1f} for {merger}; "
            f"{result.steps} steps in {ours:.2f} s against {paper.steps} in {theirs:.1f} s, "
            f"{theirs / ours:.0f}x sooner"
        )
    for exponent in (1, 2):
        spec = {
            "potential": "-exp(-r^2/2)",
            "diffusion": {"coefficient": 0.1 * exponent**2, "exponent": exponent},
            "initial": "exp(-2*((x - 1.6)^2 + y^2)) + exp(-2*((x + 1.6)^2 + y^2))",
            "grid": {"domain": [[-4, 4]] * 2, "cells": 128},
            "final_time": 200,
            "output": TWO,
        }
        (ours, result), (theirs, explicit) = timed(spec), timed(spec | SPLIT)
        apart = aggsim.distance(result, explicit)
        print(
            f"2D, m = {exponent}: {result.steps} steps in {ours:.1f} s against {explicit.steps} in "
            f"{theirs:.1f} s, {theirs / ours:.1f}x sooner; {apart:.1e} apart"
        )


def schemes():
    """The error and the seconds of both schemes, on each shipped experiment with a reference."""
    print(
        "| Experiment | Cells | `paper` | Seconds | `auto` | Seconds |\n|---|--:|--:|--:|--:|--:|"
    )
    for name in examples():
        spec = load_spec(name)
        reference = choose_reference(spec, spec.mesh, 2)
        if "reference" not in spec.document.tree.get("convergence", {}) and hasattr(
            reference, "grid"
        ):
            continue
        # The finer run of a large grid would take hours.
        cells = min(spec.mesh.cells[0], 128) if spec.dimension > 1 else spec.mesh.cells[0]
        finer = {"convergence.reference.cells": 4 * cells} if hasattr(reference, "grid") else {}
        rows = [
            aggsim.convergence(name, cells=[cells], schemes=[scheme], overrides=finer | keys)[0]
            for scheme, keys in [("lxf2", {}), ("auto", dict.fromkeys(SCHEME_KEYS))]
        ]
        cells_of_rows = (f"{row['error']:.2e} | {row['seconds']:.2g}" for row in rows)
        print(f"| `{name}` | {cells} | {' | '.join(cells_of_rows)} |", flush=True)
