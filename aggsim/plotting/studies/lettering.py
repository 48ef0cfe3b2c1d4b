"""A letter beside a point of a curve, on the side where there is most room."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Annotation

from aggsim.arrays import Array

# The distance in points from the point to the middle of its letter, which is about 10 high.
_LABEL_DISTANCE = 11
# The directions that are tried, beginning at the upper left.
_LABEL_ANGLES = np.radians(135 + 22.5 * np.arange(16))
# Distances to a line are measured to this many points on each of its segments.
_SEGMENT_SAMPLES = 12


def label_clear_of_lines(axes: Axes, letter: str, place: tuple[float, float]) -> None:
    """Write a letter beside a place, clear of the lines, marks and letters so far, and the frame.

    The scales of the axes must be final.
    """
    axes.autoscale_view()

    def in_points(data: object) -> Array:
        pixels = axes.transData.transform(np.array(data, float))
        return np.asarray(pixels * 72 / axes.figure.dpi)

    taken = [
        (in_points(text.xy) + text.xyann)[None]
        for text in axes.texts
        if isinstance(text, Annotation)
    ]
    for line in axes.lines:
        taken.append(corners := in_points(line.get_xydata()))
        if line.get_linestyle() != "None":
            taken.append(np.linspace(corners[:-1], corners[1:], _SEGMENT_SAMPLES).reshape(-1, 2))
    offsets = _LABEL_DISTANCE * np.column_stack([np.cos(_LABEL_ANGLES), np.sin(_LABEL_ANGLES)])
    middles, frame = in_points(place) + offsets, axes.bbox.get_points() * 72 / axes.figure.dpi
    distances = np.linalg.norm(middles[:, None] - np.concatenate(taken), axis=2)
    to_frame = np.minimum(middles - frame[0], frame[1] - middles).min(axis=1)
    room = np.fmin(np.fmin.reduce(distances, axis=1), to_frame)
    # Rounded, so that of two equally good sides the first is taken.
    offset = tuple(offsets[room.round().argmax()])
    axes.annotate(
        letter,
        place,
        offset,
        textcoords="offset points",
        ha="center",
        va="center",
        weight="bold",
        zorder=6,
    )
