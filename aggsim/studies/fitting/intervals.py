"""The confidence intervals of a fit, and the warnings about what they do not show."""

import math
from typing import Any

import numpy as np
from scipy import special

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.studies.fitting.search import RELATIVE_INCREMENT
from aggsim.studies.fitting.series import rms
from aggsim.studies.fitting.uncertainty import LinearisedFit
from aggsim.studies.formats import without_nan

# The fraction of repeated experiments in which an interval should hold the true value.
CONFIDENCE_LEVEL = 0.95
# Parameters are collinear if the others widen an interval so many times, as a correlation of 0.99
# does.
COLLINEAR_INFLATION = 7.0
# Collinearity draws a warning once an interval's half width is this fraction of the value.
WIDE_INTERVAL = 0.5
# An interval says nothing if its half width is this many times both the value and the first guess.
UNINFORMATIVE_INTERVAL = 5.0
# A discretisation error of this fraction of the residual adds a tenth to the sum of squares.
MAX_GRID_ERROR_FRACTION = 1 / 3
# The standard errors by which the discretisation error may shift a parameter without a warning.
MAX_GRID_SHIFT = 1.0
# Beside noiseless data no discretisation error is small. One below this fraction, of the data and
# of each parameter, is still beyond the digits that anyone quotes.
NEGLIGIBLE_GRID_ERROR = 1e-4
# Residuals with a larger autocorrelation are no noise: the true intervals are nearly twice as wide.
MAX_AUTOCORRELATION = 0.5
# A misfit must be so many standard deviations away from what chance would give.
SIGNIFICANT_DEVIATIONS = 3.0
# Residuals are a misfit only at this many times their standard errors and the discretisation error.
MAX_RESIDUAL_RATIO = 2.0


class FitIntervals:
    """The confidence intervals and the correlations of a fit, from all sources of uncertainty."""

    def __init__(
        self, linear: LinearisedFit, grid_error: Array | None, from_start: Array | float
    ) -> None:
        """Take each prediction's discretisation error, and the covariance from the initial data."""
        self._search, self._linear, self._grid_error = linear.search, linear, grid_error
        self.has_converged = linear.has_converged(grid_error)
        self._covariance = linear.covariance() + from_start
        self._from_noise = np.sqrt(np.diag(self._covariance))
        # How far the best values would move on an infinitely fine mesh.
        self._shifts = linear.parameter_shift_for(np.zeros(1) if grid_error is None else grid_error)
        student_quantile = special.stdtrit(linear.degrees_of_freedom, (1 + CONFIDENCE_LEVEL) / 2)
        half_width = student_quantile * np.hypot(self._from_noise, self._shifts)
        self._half_widths = np.where(linear.is_undetermined, np.inf, half_width)

    def parameters(self) -> dict[str, dict[str, float | None]]:
        """Return each parameter's value and the ends of its interval, with None for an open end."""
        search, half_widths = self._search, self._half_widths if self.has_converged else np.nan
        lows = np.maximum(search.values - half_widths, search.low)
        highs = np.minimum(search.values + half_widths, search.high)
        return self._as_json(np.c_[search.values, lows, highs], ["value", "low", "high"])

    def correlations(self) -> dict[str, dict[str, float | None]]:
        """Return the correlation of each two parameters, or None if either is undetermined."""
        errors = np.where(self._linear.is_undetermined, np.nan, self._from_noise)
        with np.errstate(all="ignore"):
            matrix = np.clip(self._covariance / np.outer(errors, errors), -1, 1)
        np.fill_diagonal(matrix, 1)
        return self._as_json(matrix, [one.name for one in self._search.free])

    def _as_json(self, table: Array, columns: list[str]) -> dict[str, dict[str, float | None]]:
        """Return a table by [parameter, column] as nested mappings, with None if not finite."""
        rows = zip(self._search.free, table.tolist(), strict=True)
        return {one.name: without_nan(dict(zip(columns, row, strict=True))) for one, row in rows}

    def give_warnings(self, spec: Spec) -> None:
        """Warn of all that the intervals do not say by themselves."""
        self._warn_of_undetermined(spec)
        if self.has_converged:
            self._warn_of_bounds(spec)
            self._warn_of_grid(spec)
            self._warn_of_misfit(spec)

    def _names(self, which: Any) -> str:
        """Return the names of the parameters that a mask picks, as text."""
        *others, last = (self._search.free[index].name for index in np.flatnonzero(which))
        return f"{', '.join(others)} and {last}" if others else last

    def _warn_of_undetermined(self, spec: Spec) -> None:
        search, linear = self._search, self._linear
        is_wide = self._half_widths > WIDE_INTERVAL * np.abs(search.values)
        is_collinear = is_wide & (linear.inflation > COLLINEAR_INFLATION)
        is_collinear = (is_collinear | linear.is_undetermined) & ~linear.has_no_effect
        if is_collinear.sum() == 1:  # its partners have narrower intervals
            partners = np.argsort(np.where(linear.has_no_effect, 0, linear.inflation))[-2:]
            is_collinear[partners] = True
        if is_collinear.any():
            cause = f"the data cannot tell {self._names(is_collinear)} apart"
            effect = "a change in one is made up for by the rest, so their values mean little"
            spec.warn("undetermined", (), f"{cause}: {effect}; fix one, or add other data")
        scales = np.maximum(search.scales, search.initial_scales)
        is_vague = (self._half_widths > UNINFORMATIVE_INTERVAL * scales) & ~is_collinear
        if is_vague.any():
            cause = f"near these values the data hardly depend on {self._names(is_vague)}"
            advice = "start from another value, or leave it out of --free"
            spec.warn("undetermined", (), f"{cause}, and so decide nothing there; {advice}")

    def _warn_of_bounds(self, spec: Spec) -> None:
        search = self._search
        near = RELATIVE_INCREMENT * search.scales
        for index, (one, value) in enumerate(zip(search.free, search.values, strict=True)):
            for side, word, bound in ((-1, "lower", one.low), (1, "upper", one.high)):
                if self._linear.active_bounds[index] == side or abs(value - bound) < near[index]:
                    cause = f"{one.name} rests on its {word} bound, {bound:g}"
                    effect = "so the bound sets its value and not the data"
                    advice = "widen the bounds, or question the model"
                    spec.warn("at-bound", (), f"{cause}, {effect}; {advice}")
                    break

    def _warn_of_grid(self, spec: Spec) -> None:
        search = self._search
        if self._grid_error is None:
            cause = f"the grid's error is unknown, as a finer run failed: {search.failures[-1]}"
            spec.warn("no-estimate", (), cause)
            return
        error, residual = rms(search.weights * self._grid_error), rms(search.residuals)
        is_moved = np.abs(self._shifts) > MAX_GRID_SHIFT * self._from_noise
        is_moved &= ~self._linear.is_undetermined
        if error <= MAX_GRID_ERROR_FRACTION * residual and not is_moved.any():
            return
        relative = np.abs(self._shifts) / search.scales
        is_negligible = error <= NEGLIGIBLE_GRID_ERROR * rms(search.weights * search.measured)
        if is_negligible and relative.max() < NEGLIGIBLE_GRID_ERROR:
            return
        size = "larger than" if error >= residual else f"{error / residual:.0%} of"
        worst = int(relative.argmax())
        remedy = "set `scheme: auto`, or use" if spec.keys.scheme == "paper" else "use"
        spec.warn(
            "grid-error",
            ("grid", "cells"),
            f"the grid's own error is {size} the residual, and moves {search.free[worst].name} by "
            f"about {100 * relative[worst]:.2g}%; {remedy} at least twice the cells",
        )

    def _warn_of_misfit(self, spec: Spec) -> None:
        search = self._search
        from_grid = search.weights * (0 if self._grid_error is None else self._grid_error)
        for series, span in search.parts:
            used = search.used[span]
            residuals = search.residuals[span][used]
            # What the mesh or round-off may have caused is no fault of the model.
            least = RELATIVE_INCREMENT * rms((search.weights * search.measured)[span])
            if rms(residuals) <= max(MAX_RESIDUAL_RATIO * rms(from_grid[span][used]), least):
                continue
            chance = SIGNIFICANT_DEVIATIONS / math.sqrt(len(residuals))
            if series.errors is not None and rms(residuals) > max(MAX_RESIDUAL_RATIO, 1 + chance):
                how = f"by {rms(residuals):.2g} times its standard errors"
            elif _lag_one_autocorrelation(residuals) > max(MAX_AUTOCORRELATION, chance):
                how = "in a pattern that is not scatter"
            else:
                continue
            cause = f"the model misses {series.name} {how}, so the intervals are not to be trusted"
            advice = "the model lacks something, or other starting values fit better"
            spec.warn("misfit", (), f"{cause}; {advice}")


def _lag_one_autocorrelation(residuals: Array) -> float:
    """Return the correlation of each residual with the next, in the order of time and place."""
    return float(np.sum(residuals[1:] * residuals[:-1]) / np.sum(residuals**2))
