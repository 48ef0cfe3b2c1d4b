"""Errors against cells, on logarithmic axes."""

import numpy as np
from matplotlib.figure import Figure

from aggsim.analysis.convergence import Study
from aggsim.analysis.tables import SCHEME_LABELS
from aggsim.plotting.canvas import legend_beside, new_figure
from aggsim.plotting.curves import DASHES


def draw_convergence(study: Study, slopes: tuple[float, ...] = (1, 2)) -> Figure:
    figure = new_figure(6, 3.8, study.title)
    axes = figure.subplots()
    for marker, (scheme, rows) in zip("osD^", study.by_scheme().items(), strict=False):
        errors = [row.error or np.nan for row in rows]
        axes.plot(
            [row.cells for row in rows], errors, marker=marker, ms=4, label=SCHEME_LABELS[scheme]
        )
    cells = np.unique([row.cells for row in study.rows])
    finest = [
        float(row.error) for row in study.rows if row.cells == cells[-1] and row.error > 0
    ] or [1.0]
    # The gentlest guide runs above the curves and the others below.
    anchors = [1.6 * max(finest), *[min(finest) / 1.6] * len(slopes)]
    for slope, anchor, dashes in zip(slopes, anchors, DASHES[1:], strict=False):
        guide = anchor * (cells / cells[-1]) ** -float(slope)
        axes.plot(cells, guide, dashes, color="0.5", lw=1, label=f"order {slope:.2g}")
    axes.set(xscale="log", yscale="log", xlabel="cells n", ylabel=f"error in {study.metric}")
    axes.set_xticks(cells, list(map(str, cells)))
    axes.set_xticks([], minor=True)
    legend_beside(axes)
    return figure
