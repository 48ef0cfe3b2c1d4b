"""Compute the paper's tables and draw its figures, into the folder `reproduction`.

    python scripts/reproduce_paper.py [tables] [figures] [-j N]

Each part takes a few minutes on two cores.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
from published import ALL, PUBLISHED

import aggsim
from aggsim.config.loading import load_spec
from aggsim.config.schema import SCHEMES
from aggsim.host import usable_cores
from aggsim.plotting import canvas, figures, histories
from aggsim.plotting.scale import choose_scale
from aggsim.plotting.selection import PlotSeries
from aggsim.plotting.studies.convergence import draw_convergence
from aggsim.simulation import run_to_file
from aggsim.studies.convergence.study import run_study
from aggsim.studies.convergence.tables import SCHEME_LABELS
from aggsim.workers import Workers

FOLDER = Path("reproduction")
SECOND_ORDER = ["lxf2", "upwind2"]
BLOB, BLOBS = 0.3137, 0.0910  # the paper's units of time


def tables(jobs):
    for name, published in PUBLISHED.items():
        study = run_study(load_spec(name), Workers(jobs))
        print(f"\n{study.title}; reference: {study.reference}")
        print("scheme   cells    aggsim   OOC     paper  ratio")
        for row in study.rows:
            paper, order = published[row.scheme, row.cells], f"{row.order or 0:5.2f}"
            print(
                f"{row.scheme:8}{row.cells:6}  {row.error:.2e} {order if row.order else '':5}"
                f"  {paper:.2e} {row.error / paper:6.3f}",
                flush=True,
            )
    study = run_study(load_spec("rate"), Workers(jobs))
    print(f"\n{study.title}")
    for scheme, rows in study.by_scheme().items():
        fit = np.polyfit(*np.log([(row.cells, row.error) for row in rows]).T, 1)
        print(f"{scheme:8} slope {-fit[0]:.3f}")
    save("rate", lambda: draw_convergence(study, slopes=(1 / 2, 2 / 3, 3 / 4)))


def save(name, draw):
    with canvas.plot_style():
        canvas.save(draw(), FOLDER / f"{name}.png")
    print(FOLDER / f"{name}.png", flush=True)


def solve(task):
    """One thread each, so that the seconds compare."""
    config, changes, path = task
    with warnings.catch_warnings(action="ignore", category=aggsim.AggsimWarning):
        return run_to_file(load_spec(config, changes=changes), path, force=True, threads=1).seconds


def compute(workers, config, times, runs, **changes):
    """A series for each (scheme, cells), with the seconds that each took."""
    tasks = []
    for scheme, cells in runs:
        keys = SCHEMES[scheme] | {"grid.cells": cells, "final_time": times[-1]}
        path = FOLDER / "runs" / f"{config}_{scheme}_{cells}_{times[-1]:g}.h5"
        tasks.append((config, keys | {"output.times": times} | changes, path))
    seconds = dict(workers.map(solve, tasks))
    series = []
    for index, ((scheme, _), (_, _, path)) in enumerate(zip(runs, tasks, strict=True)):
        if isinstance(seconds[index], Exception):
            raise seconds[index]
        result = aggsim.load(path)
        series.append(PlotSeries(result, SCHEME_LABELS[scheme], list(map(result.index_at, times))))
    return series, [seconds[index] for index in range(len(runs))]


def picture(name, series, kind="density", title=None):
    scale, title = choose_scale(kind, series, log=False), title or series[0].result.title
    save(name, lambda: figures.draw_snapshots(kind, series, scale, title))


def draw_figures(jobs):
    with Workers(jobs) as workers:

        def figure(name, config, times, schemes, cells=256, kind="density", **changes):
            runs = list(itertools.product(schemes, [cells]))
            series = compute(workers, config, times, runs, **changes)[0]
            picture(name, series, kind)
            return series

        figure("smooth_1d", "table1", [0, 0.075], ["lxf2"], 1024)
        figure("box", "table4", [20], ALL, 128)
        figure("granular", "granular", [50], SECOND_ORDER, wave_speed="lipschitz")
        figure("semicircle", "semicircle", [0, 20], ["lxf2"], kernel="sampled")
        for name in ("ring", "three_blobs"):
            start = compute(workers, name, [1e-6], [("lxf2", 256)])[0][0]
            picture(
                f"initial_{name}",
                [start._replace(label="", indices=[0])],
                "surface",
                "Initial data",
            )
        figure("one_blob", "one_blob", [BLOB, 2.5 * BLOB], ALL)
        times = [factor * BLOBS for factor in (2.5, 5, 5.5, 6)]
        blobs = figure("three_blobs", "three_blobs", times, ALL, wave_speed=1)
        # The Lipschitz speed of these two would take 60 times the steps, and smear them more.
        figure("ring", "ring", [5 * BLOB, 20 * BLOB], ALL)
        figure("disk", "disk", [4 * BLOB, 10 * BLOB], ALL)

        runs = [("lxf1", 256), ("lxf2", 202), ("upwind1", 256), ("upwind2", 202)]
        series, seconds = compute(workers, "three_blobs", times[:1], runs, wave_speed=1)
        labels = [
            f"{SCHEME_LABELS[s]}, {n}², {t:.1f} s" for (s, n), t in zip(runs, seconds, strict=True)
        ]
        picture(
            "cost",
            [one._replace(label=text) for one, text in zip(series, labels, strict=True)],
            "surface",
        )

        short_range = compute(workers, "three_blobs_exp", [0.7], [("lxf2", 256)], wave_speed=5)[0]
        save("energy", lambda: draw_energies([blobs[2], *short_range]))


def draw_energies(series):
    figure = canvas.new_figure(8, 3.2, "The energy of three blobs")
    for axes, one in zip(figure.subplots(1, 2), series, strict=True):
        histories.draw_energy(axes, [one], log=False)
        axes.set_title(f"W = {one.result.spec['potential']}")
    return figure


if __name__ == "__main__":
    parts = {"tables": tables, "figures": draw_figures}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("-j", "--jobs", type=int, default=usable_cores())
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"{unknown.pop()} is not one of {', '.join(parts)}")
    for part in arguments.parts or parts:
        parts[part](arguments.jobs)
