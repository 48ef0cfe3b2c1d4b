"""Errors against cells, on logarithmic axes."""

import numpy as np
from matplotlib.figure import Figure

from aggsim.plotting.canvas import (
    add_legend_beside,
    new_figure,
    nth_color,
    nth_line_style,
    safe_text,
)
from aggsim.studies.convergence.study import ConvergenceStudy
from aggsim.studies.convergence.tables import SCHEME_LABELS

# Matplotlib's markers, one for each scheme in turn.
_MARKERS = "osD^vPX<>*"


def draw_convergence(study: ConvergenceStudy, slopes: tuple[float, ...] = (1, 2)) -> Figure:
    """Return a figure of each scheme's error against the cells, with guides of these orders."""
    schemes = study.by_scheme()
    # The legend has a line for each scheme and each guide.
    figure = new_figure(6, max(3.8, 0.5 + 0.2 * (len(schemes) + len(slopes))), study.title)
    axes = figure.subplots()
    for number, (scheme, rows) in enumerate(schemes.items()):
        errors = [row.error or np.nan for row in rows]
        axes.plot(
            [row.cells for row in rows],
            errors,
            color=nth_color(number, len(schemes)),
            marker=_MARKERS[number % len(_MARKERS)],
            ms=4,
            label=safe_text(SCHEME_LABELS.get(scheme, scheme), 30),
        )
    cells = np.unique([row.cells for row in study.rows])
    on_finest = (row.error for row in study.rows if row.cells == cells[-1])
    finest = [float(error) for error in on_finest if error > 0] or [1.0]
    # The gentlest guide runs above the curves and the others below, clear by a factor 1.6.
    for number, slope in enumerate(slopes, 1):
        anchor = 1.6 * max(finest) if number == 1 else min(finest) / 1.6
        guide = anchor * (cells / cells[-1]) ** -float(slope)
        label = f"order {slope:.2g}"
        axes.plot(cells, guide, linestyle=nth_line_style(number), color="0.5", lw=1, label=label)
    axes.set(xscale="log", yscale="log", xlabel="cells n", ylabel=f"error in {study.metric}")
    axes.set_xticks(cells, list(map(str, cells)))
    axes.set_xticks([], minor=True)
    add_legend_beside(axes)
    return figure
