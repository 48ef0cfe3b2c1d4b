"""One panel of a picture, drawn into axes that the user has made."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from aggsim.errors import InputError
from aggsim.plotting import curves, figures, histories, maps, particles
from aggsim.plotting.canvas import legend_beside
from aggsim.plotting.colours import legend_patches
from aggsim.plotting.projections import PlaneView, profile_function
from aggsim.plotting.scale import choose_scale
from aggsim.plotting.selection import is_over_time, select_snapshots
from aggsim.storage.result import Result


def draw_into(
    axes: Axes,
    kind: str,
    results: Sequence[Result],
    times: Sequence[float],
    log: bool,
    species: str | None,
) -> None:
    """Draw one kind of plot into the user's axes, or raise an InputError if it does not fit."""
    if not isinstance(axes, Axes):
        raise InputError(f"ax: one Matplotlib Axes is needed, not a {type(axes).__name__}")
    if kind in ("overview", "diagnostics"):
        raise InputError(f"ax: the {kind} has several panels; choose another kind, or give no ax")
    if (kind == "surface") != (axes.name == "3d"):
        raise InputError("ax: a surface, and only a surface, needs axes with projection='3d'")
    series = figures.choose_series(kind, results, times, species)
    over_time = is_over_time(kind, results[0])
    if kind == "energy":
        histories.draw_energy(axes, series, log)
    elif kind == "measures":
        histories.draw_measures(axes, series, histories.measure_names(series), log)
        if len(series) > 1 or len(results[0].measure_names) > 1:
            legend_beside(axes)
    elif profile := profile_function(kind, results[0]):
        curves.draw_curves(axes, series, choose_scale(kind, series, log, species), profile)
    elif len(results) > 1 or len(times) > 1:
        raise InputError(f"ax: it has room for one {kind} map, so give one result and one time")
    else:
        (one,) = series if times or over_time else select_snapshots(results, (), 1)
        # Twice, since the views of a lone 3D result are along all three axes.
        scale = choose_scale(kind, [one, one], log, species)
        if kind == "surface":
            maps.draw_surface(axes, one, one.indices[0], scale)
        elif kind == "particles" and over_time:
            particles.draw_paths(axes, one, scale)
        elif kind == "particles":
            particles.draw_dots(axes, PlaneView(one), one.indices[0], scale)
            axes.set_ylabel("y")
        else:
            maps.add_colorbar(axes.figure, [axes], scale, one.result.mesh.dimension)
            (maps.draw_spacetime if kind == "spacetime" else figures.draw_density)(axes, one, scale)
        if len(scale.palette) > 1:
            axes.legend(handles=legend_patches(scale.palette), loc="upper right", frameon=True)
