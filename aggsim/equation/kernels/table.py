"""A radial potential that is interpolated in a table of W or of the force."""

from pathlib import Path
from typing import Any

import numpy as np

from aggsim.arrays import Array
from aggsim.datafiles.arrays import ARRAY_SUFFIXES, ArrayFile, columns_of, load_as_columns
from aggsim.datafiles.columns import Columns, TextTable
from aggsim.datafiles.lammps import read_lammps
from aggsim.datafiles.picks import NO_PICKS, Picks, prefixing_errors_with_file
from aggsim.datafiles.rows import Lines
from aggsim.equation.kernels.force import RadialPotential
from aggsim.errors import InputError, warn

# A spline may overshoot the table by this fraction of the table's range.
OVERSHOOT_RTOL = 1e-5
# A table that stops short of the domain's diagonal is taken to end at its cut-off if this fraction
# of its typical force remains there, which is below the error of most runs.
NEGLIGIBLE_TAIL = 1e-3
# Up to this fraction it is too, with a warning. Lennard-Jones at 2.5σ has 2%, and 1/r has 6%.
MAX_TAIL = 0.04
# A cubic through four rows must predict the row before them to this fraction of their range, if it
# is to be extrapolated one row further. Of the singular potentials, √r comes nearest, with 2%.
EXTRAPOLATION_RTOL = 0.01


class TablePotential(RadialPotential):
    """A radial W, interpolated in a table that must serve all r from `nearest` to `farthest`."""

    def __init__(
        self, path: Path, nearest: float, farthest: float, picks: Picks = NO_PICKS
    ) -> None:
        with prefixing_errors_with_file(path):
            columns = _read_columns(path, picks)
        r, first = np.unique(columns["r"], return_index=True)
        if len(r) < len(columns["r"]):
            twice = np.delete(columns["r"], first)[0]
            raise InputError(f"{path}: r = {twice:g} appears twice")
        if r[0] < 0:
            raise InputError(f"{path}: r is a distance, but one is {r[0]:g}")
        values = columns["W"][first] if "W" in columns else -columns["force"][first]
        too_short = (
            f"{path}: the table runs from r = {r[0]:g} to {r[-1]:g}, but must reach across "
            f"the domain: from {nearest:.6g} or less to {farthest:.6g} or more"
        )
        if len(r) < 2 or (r[0] > nearest * (1 + 1e-9) and not _extrapolates_to_0(r, values)):
            raise InputError(too_short)
        self._spline = shape_preserving_spline(r, values)
        if "W" not in columns:
            self._spline = self._spline.antiderivative()
            self._spline.c[-1] -= self._spline(0.0)
        if r[-1] >= farthest * (1 - 1e-9):
            # A cubic is trusted for one more row. Beyond that W continues linearly.
            self._end = 2 * r[-1] - r[-2]
            self._last_slope = self._spline(self._end, 1)
            return
        tail = _relative_tail(self._spline, r, "W" in columns)
        if not tail <= MAX_TAIL:
            raise InputError(f"{too_short}, or to a cut-off where W and its force are near 0")
        if tail > NEGLIGIBLE_TAIL:
            warn(
                "data-file",
                f"{path}: the table ends at r = {r[-1]:g}, where W = {self._spline(r[-1]):.3g} and "
                f"the force is {-self._spline(r[-1], 1):.3g}; no force acts beyond that",
            )
        # W stays as it is, for a drop to exactly 0 would be a force of its own.
        self._end, self._last_slope = r[-1], 0.0

    def value(self, r: Array) -> Array:
        """Return W(r)."""
        inside = self._spline(np.minimum(r, self._end))
        return np.asarray(inside + self._last_slope * np.maximum(r - self._end, 0))

    def derivative(self, r: Array) -> Array:
        """Return W′(r)."""
        inside: Array = self._spline(np.minimum(r, self._end), 1)
        return np.where(r > self._end, self._last_slope, inside)


def _extrapolates_to_0(r: Array, values: Array) -> bool:
    """Whether the row at r = 0 alone is missing, as for LAMMPS, and the start is smooth."""
    if len(r) < 5 or r[0] > (r[1] - r[0]) * 1.05:
        return False
    predicted = np.polynomial.Polynomial.fit(r[1:5], values[1:5], 3)(r[0])
    round_off = 1e-12 * abs(values[0])
    return bool(abs(predicted - values[0]) <= EXTRAPOLATION_RTOL * np.ptp(values[:5]) + round_off)


def _relative_tail(spline: Any, r: Array, has_values: bool) -> float:
    """Return the size of the potential at the table's end, relative to its typical size.

    `has_values` says that the table gives W itself, and not only its force.
    """
    samples = np.linspace(r[0], r[-1], 201)

    def relative(values: Array) -> Array:
        # The upper quartile is the typical size. The largest may be that of a singular core.
        sizes = np.abs(values)
        typical = np.quantile(sizes, 0.75)
        return np.asarray(sizes / max(typical, 1e-9 * sizes.max(), np.finfo(float).tiny))

    force = relative(spline(samples, 1))
    value = relative(spline(samples))[-1] if has_values else 0.0
    # The force also vanishes at the bottom of a well, so W must be 0 too, or have long been flat.
    return float(min(max(force[-1], value), force[-len(samples) // 10 :].max()))


def _read_columns(path: Path, picks: Picks) -> Columns:
    """Return the columns r and W, or r and force, of a text, LAMMPS or array file."""
    if path.suffix.lower() in ARRAY_SUFFIXES:
        columns = _read_arrays(path, picks)
    else:
        lines = Lines(path)
        lammps = read_lammps(lines, picks)
        columns = lammps or TextTable(lines, ["r", "W"], instead={"W": "force"}).columns(picks)
    if "W" in columns and "force" in columns:
        warn("unused-column", f"{path}: not using 'force', as W is given")
    return columns


def _read_arrays(path: Path, picks: Picks) -> Columns:
    """Return the columns of an array file: named arrays, or one array with two columns."""
    file = ArrayFile(path, picks, ["r", "W", "force"])
    found = file.find(["r", "W", "force"])
    # In a workspace, a lone number with one of these names is a parameter.
    found = {name: one for name, one in found.items() if one.size > 1 or name == "t"}
    if [one.shape[1:] for one in file.numeric_arrays] == [(2,)] and found.keys() <= {"r", "W"}:
        found = (
            found
            if picks.columns
            else dict(zip("rW", columns_of(file.numeric_arrays[0]), strict=True))
        )
    if "r" not in found or not found.keys() & {"W", "force"}:
        raise InputError(
            f"it needs the arrays r and W, or r and force, but {file.describe()}; "
            "`columns` picks others"
        )
    return load_as_columns(found, picks)


def shape_preserving_spline(x: Array, y: Array) -> Any:
    """Return a cubic spline through points, with monotone cubics (PCHIP) where it overshoots."""
    from scipy.interpolate import CubicSpline, PchipInterpolator, PPoly

    # The first rows may hold a singular core, whose size says nothing about the rest.
    tolerance = OVERSHOOT_RTOL * np.ptp(y[len(y) // 20 :])
    allowed = _allowed_overshoot(x, y) + tolerance + 1e-14 * np.abs(y[1:])
    with np.errstate(all="ignore"):
        pieces = PchipInterpolator(x, y).c
    runs = [(0, len(x) - 1)]
    while runs:
        start, stop = runs.pop()
        spline = CubicSpline(x[start : stop + 1], y[start : stop + 1])
        overshoots = start + np.flatnonzero(_spline_overshoot(spline) > allowed[start:stop])
        if len(overshoots):
            between = zip([start, *(overshoots + 1)], [*overshoots, stop], strict=True)
            runs += [(first, last) for first, last in between if last - first >= 3]
        else:
            pieces[:, start:stop] = spline.c
    return PPoly(pieces, x)


def _spline_overshoot(spline: Any) -> Array:
    """Return how far each piece of a spline departs from being monotone."""
    offsets = np.linspace(0, 1, 17)[:, None] * np.diff(spline.x)
    steps = np.diff(np.polynomial.polynomial.polyval(offsets, spline.c[::-1], tensor=False), axis=0)
    return np.asarray((np.abs(steps).sum(axis=0) - np.abs(steps.sum(axis=0))) / 2)


def _allowed_overshoot(x: Array, y: Array) -> Array:
    """Return how far a smooth curve may overshoot in each interval: 0 unless at an extremum."""
    widths = np.diff(x)
    slopes = np.diff(y) / widths
    curvatures = np.diff(slopes) / (widths[:-1] + widths[1:])
    beyond = [0.0, 0.0]
    for end, inner, side in ((0, 1, -1), (-1, -2, 1)) if len(curvatures) else ():
        neighbour = curvatures[inner] if len(curvatures) > 1 else curvatures[end]
        if abs(curvatures[end] - neighbour) < abs(curvatures[end] + neighbour) / 2:
            beyond[end] = slopes[end] + side * 2 * widths[end] * curvatures[end]
    around = np.concatenate([beyond[:1], slopes, beyond[1:]])
    before, after = around[:-2], around[2:]
    has_extremum = np.sign(before) * np.sign(after) < 0
    return np.asarray(has_extremum * widths * np.minimum(np.abs(before), np.abs(after)) / 2)
