"""What is said of a fit: its intervals, and the warnings that it deserves."""

import math
from typing import Any

import numpy as np

from aggsim.arrays import Array
from aggsim.config.checked import Spec
from aggsim.studies.fitting.search import STEP, Search
from aggsim.studies.fitting.series import rms, spans
from aggsim.studies.fitting.uncertainty import Linearisation

# Numbers cannot be told apart if the others widen an interval this many times, as a correlation
# of 0.99 does, and it then reaches out by more than that share of the value.
ENTANGLED, WIDE = 7.0, 0.5
# An interval says nothing if it reaches out this many times the value, and the value at the start.
VERY_WIDE = 5.0
# The grid's error is small if it is below this share of the residual, and so adds a tenth to the
# sum of squares; and if it moves no number by more than that many standard errors.
SMALL_GRID_ERROR, SMALL_SHIFT = 1 / 3, 1.0
# Beside data without noise no error is small. One below this share, of the data and of each number,
# is still beyond the digits that anyone quotes.
NEGLIGIBLE = 1e-4
# Residuals are no noise if those of neighbours have this correlation, at which the true intervals
# are nearly twice as wide, and if chance is ruled out by that many standard deviations.
PATTERN, BEYOND_CHANCE = 0.5, 3.0
# They are too large for their standard errors if they are this many times as large.
TOO_LARGE = 2.0


class Verdict:
    """The intervals and the correlations of a fit, from all that makes its numbers uncertain."""

    def __init__(
        self,
        search: Search,
        linear: Linearisation,
        grid_error: Array | None,
        from_start: Array | float,
    ) -> None:
        """Take the grid's error in each predicted value, and the covariance from a noisy start."""
        self._search, self._linear, self._grid_error = search, linear, grid_error
        self.has_converged = linear.has_converged(grid_error)
        self._covariance = linear.covariance() + from_start
        self._from_noise = np.sqrt(np.diag(self._covariance))
        # How far the best values would move on a perfect grid.
        self._shifts = np.zeros(len(search.free))
        if grid_error is not None:
            self._shifts = np.sum(linear.response * (search.weights * grid_error), axis=1)
        reach = linear.quantile * np.hypot(self._from_noise, self._shifts)
        self._reach = np.where(linear.is_undetermined, np.inf, reach)

    def parameters(self) -> dict[str, dict[str, float | None]]:
        """Return each number's value, and the ends of its interval; None where there is no end."""
        search, found = self._search, {}
        for one, value, reach in zip(search.free, search.values, self._reach, strict=True):
            ends = {"low": max(value - reach, one.low), "high": min(value + reach, one.high)}
            found[one.name] = {"value": _finite(value)} | {
                name: _finite(end) if self.has_converged else None for name, end in ends.items()
            }
        return found

    def correlations(self) -> dict[str, dict[str, float | None]]:
        """Return the correlation of each two numbers; None for one that the data do not decide."""
        errors = np.where(self._linear.is_undetermined, np.nan, self._from_noise)
        with np.errstate(all="ignore"):
            matrix = np.clip(self._covariance / np.outer(errors, errors), -1, 1)
        np.fill_diagonal(matrix, 1)
        names = [one.name for one in self._search.free]
        rows = (dict(zip(names, map(_finite, row), strict=True)) for row in matrix)
        return dict(zip(names, rows, strict=True))

    def give_warnings(self, spec: Spec) -> None:
        """Warn of all that the intervals do not say by themselves."""
        self._warn_of_undetermined(spec)
        if self.has_converged:
            self._warn_of_bounds(spec)
            self._warn_of_grid(spec)
            self._warn_of_misfit(spec)

    def _names(self, which: Any) -> str:
        """Return the names of the numbers that a mask picks, as text."""
        *others, last = (self._search.free[index].name for index in np.flatnonzero(which))
        return f"{', '.join(others)} and {last}" if others else last

    def _warn_of_undetermined(self, spec: Spec) -> None:
        search, linear = self._search, self._linear
        is_entangled = (linear.inflation > ENTANGLED) & (self._reach > WIDE * np.abs(search.values))
        is_entangled = (is_entangled | linear.is_undetermined) & ~linear.has_no_effect
        if is_entangled.sum() == 1:  # its partners have narrower intervals
            partners = np.argsort(np.where(linear.has_no_effect, 0, linear.inflation))[-2:]
            is_entangled[partners] = True
        if is_entangled.any():
            spec.warn(
                "undetermined",
                (),
                f"the data cannot tell {self._names(is_entangled)} apart: a change in one is made "
                "up for by the rest, so their values mean little; fix one, or add other data",
            )
        is_vague = self._reach > VERY_WIDE * np.maximum(search.sizes, search.first_sizes)
        if (is_vague := is_vague & ~is_entangled).any():
            spec.warn(
                "undetermined",
                (),
                f"near these values the data hardly depend on {self._names(is_vague)}, and so "
                "decide nothing there; start from another value, or leave it out of --free",
            )

    def _warn_of_bounds(self, spec: Spec) -> None:
        search = self._search
        near = STEP * search.sizes
        for index, (one, value) in enumerate(zip(search.free, search.values, strict=True)):
            for side, word, bound in ((-1, "lower", one.low), (1, "upper", one.high)):
                if self._linear.rests_on[index] == side or abs(value - bound) < near[index]:
                    spec.warn(
                        "at-bound",
                        (),
                        f"{one.name} rests on its {word} bound, {bound:g}, so the bound sets its "
                        "value and not the data; widen the bounds, or question the model",
                    )
                    break

    def _warn_of_grid(self, spec: Spec) -> None:
        search = self._search
        if self._grid_error is None:
            cause = f"the grid's error is unknown, as a finer run failed: {search.failures[-1]}"
            spec.warn("no-estimate", (), cause)
            return
        error, residual = rms(search.weights * self._grid_error), rms(search.residuals)
        is_moved = np.abs(self._shifts) > SMALL_SHIFT * self._from_noise
        is_moved &= ~self._linear.is_undetermined
        if error <= SMALL_GRID_ERROR * residual and not is_moved.any():
            return
        shares = np.abs(self._shifts) / search.sizes
        if shares.max() < NEGLIGIBLE and error <= NEGLIGIBLE * rms(
            search.weights * search.measured
        ):
            return
        size = "larger than" if error >= residual else f"{error / residual:.0%} of"
        worst = int(shares.argmax())
        remedy = "set `scheme: auto`, or use" if spec.keys.scheme == "paper" else "use"
        spec.warn(
            "grid-error",
            ("grid", "cells"),
            f"the grid's own error is {size} the residual, and moves {search.free[worst].name} by "
            f"about {100 * shares[worst]:.2g}%; {remedy} at least twice the cells",
        )

    def _warn_of_misfit(self, spec: Spec) -> None:
        search = self._search
        blur = search.weights * (0 if self._grid_error is None else self._grid_error)
        for series, span in zip(search.data, spans(search.data), strict=True):
            used = search.weights[span] > 0
            residuals = search.residuals[span][used]
            # What the grid or round-off may have caused is no fault of the model.
            least = STEP * rms((search.weights * search.measured)[span])
            if rms(residuals) <= max(TOO_LARGE * rms(blur[span][used]), least):
                continue
            chance = BEYOND_CHANCE / math.sqrt(len(residuals))
            cause = ""
            if series.errors is not None and rms(residuals) > max(TOO_LARGE, 1 + chance):
                cause = f"by {rms(residuals):.2g} times its standard errors"
            elif _neighbour_correlation(residuals) > max(PATTERN, chance):
                cause = "in a pattern that is not scatter"
            if cause:
                spec.warn(
                    "misfit",
                    (),
                    f"the model misses {series.name} {cause}, so the intervals are not to be "
                    "trusted; the model lacks something, or other starting values fit better",
                )


def _neighbour_correlation(residuals: Array) -> float:
    """Return the correlation of each residual with the next, in the order of time and place."""
    return float(np.sum(residuals[1:] * residuals[:-1]) / np.sum(residuals**2))


def _finite(number: float) -> float | None:
    """Return a number as JSON can hold it, which is as None if it is not finite."""
    return float(number) if math.isfinite(number) else None
