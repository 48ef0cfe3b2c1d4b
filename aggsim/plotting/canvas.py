"""Making, titling and saving a figure."""

import contextlib
import io
import os
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.typing import ColorType, LineStyleType

from aggsim.errors import AggsimWarning, InputError, capturing_warnings, forward_warning, warn
from aggsim.plotting import silencing_matplotlib_logs
from aggsim.storage.replacing import replacing, require_writable

# The extensions of the still pictures that can be written.
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
DPI = 150  # pixels per inch of a saved picture
COLORMAP = "viridis"  # perceptually uniform, and still readable in grey
DIVERGING_COLORMAP = "RdBu_r"  # blue below 0, white at 0 and red above
# Positive values that span more than this factor get a logarithmic axis.
LOG_AXIS_SPAN = 30
# Matplotlib's named line styles, in the order of use.
_DASHES: tuple[LineStyleType, ...] = ("-", "--", ":", "-.")
# Labels are Unicode and not LaTeX, whatever the user's matplotlibrc says.
_PLAIN_TEXT: dict[Any, Any] = {"text.usetex": False, "text.parse_math": True}
# The look of the package's own figures. Font type 42 embeds TrueType fonts in a PDF.
_STYLE: dict[Any, Any] = {
    **_PLAIN_TEXT,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.formatter.limits": (-3, 5),
    "figure.constrained_layout.h_pad": 0.06,
    "figure.constrained_layout.w_pad": 0.06,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "savefig.bbox": "standard",
}


@contextlib.contextmanager
def plot_style(users_style: bool = False) -> Iterator[None]:
    """Apply the package's style, and suppress Matplotlib's warnings. Wrap all drawing in this.

    With `users_style`, only the settings for text are applied. Our own warnings are passed on once
    each at the end, with one more if the font lacks a character.
    """
    notes: list[AggsimWarning] = []
    with warnings.catch_warnings(record=True) as caught, capturing_warnings(notes.append):
        warnings.simplefilter("always")
        with (
            matplotlib.rc_context(_PLAIN_TEXT if users_style else _STYLE),
            silencing_matplotlib_logs(),
        ):
            yield
    for note in {str(note): note for note in notes}.values():
        forward_warning(note)
    if any("missing from" in str(w.message) for w in caught):
        warn("font", "the font lacks some characters; set font.family in your matplotlibrc")


def safe_text(text: str, width: int, lines: int = 3) -> str:
    """Return a user's text wrapped to `width` characters, with its $ signs escaped."""
    printable = "".join(char if char.isprintable() else " " for char in text)
    wrapped = textwrap.wrap(
        printable, width, max_lines=lines, placeholder="…", break_on_hyphens=False
    )
    return "\n".join(wrapped).replace("$", r"\$")


def legend_label(text: str, width: int = 40, lines: int = 3) -> str:
    """Return a user's text as a legend's entry. Matplotlib would drop one that starts with _."""
    return " " + safe_text(text, width, lines)


class _NotebookFigure(Figure):
    """A figure that shows itself in a notebook, as a plain one does only after using pyplot."""

    def _repr_png_(self) -> bytes:
        """Return the figure as PNG, for a notebook."""
        with plot_style():
            self.savefig(stream := io.BytesIO(), format="png", dpi=100)
        return stream.getvalue()


def new_figure(width: float, height: float, title: str, dpi: int = DPI) -> Figure:
    """Return an empty figure of this size in inches, plus room for the title above."""
    figure = _NotebookFigure(figsize=(width, height + 0.3), dpi=dpi, layout="constrained")
    figure.suptitle(safe_text(title, int(10 * width)), fontsize=12)
    return figure


def nth_color(number: int, count: int) -> ColorType:
    """Return one of `count` different colours. Matplotlib's own would repeat after ten."""
    if count <= 10:
        return f"C{number}"
    return matplotlib.colormaps["turbo"](number / (count - 1))


def nth_line_style(number: int) -> LineStyleType:
    """Return a line style for each number: solid, the usual patterns, then ever more dots."""
    if number < len(_DASHES):
        return _DASHES[number]
    return (0, (5, 1.5, *(1, 1.5) * (number - 2)))


def add_legend_beside(axes: Axes, **options: Any) -> None:
    """Add a legend right of the axes, or inside if the figure has no layout to make room."""
    if axes.figure.figure.get_layout_engine():
        options |= {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0}
    axes.legend(**options)


def require_picture_path(path: Path, suffixes: tuple[str, ...] = PICTURE_SUFFIXES) -> None:
    """Raise an InputError unless the path has one of these extensions and can be written."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in one of {', '.join(suffixes)}")
    require_writable(path)


def save(figure: Figure, path: Path, dpi: int = DPI) -> None:
    """Write a figure in the format of the path's extension, replacing any file atomically."""
    require_picture_path(path)
    with replacing(path) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower(), dpi=dpi)


def show(figure: Figure) -> bool:
    """Open the figure in a window, and return whether there was a display to open it on."""
    from matplotlib import pyplot

    try:
        with contextlib.suppress(KeyError, ValueError):
            pyplot.switch_backend(os.environ["MPLBACKEND"])
    except ImportError:
        pyplot.switch_backend("agg")
    manager = pyplot.figure(figsize=tuple(figure.get_size_inches()), dpi=100).canvas.manager
    if manager is None or manager.canvas.required_interactive_framework is None:
        return False
    figure.set_dpi(100)
    manager.canvas.figure = figure
    figure.set_canvas(manager.canvas)
    pyplot.show()
    return True
