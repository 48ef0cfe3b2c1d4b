"""The search for the values that fit best: SciPy's least squares, fed with runs of the model."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize

from aggsim.arrays import Array, Mask
from aggsim.errors import AggsimError
from aggsim.problem.parametric import ParametricProblem
from aggsim.studies.fitting.free import FreeParameter
from aggsim.studies.fitting.prediction import Prediction, Predictor, RunRequest
from aggsim.studies.fitting.series import MeasuredSeries, rms, series_slices
from aggsim.workers import Workers

# The default limit on a search's runs is this times one more than the number of free parameters.
RUNS_PER_PARAMETER = 100
# The finite-difference increment, relative to a parameter's scale. A run's time steps change with
# the parameters, and over a smaller increment their error would show.
RELATIVE_INCREMENT = 1e-3
# Near 0, a parameter's scale is the change that would alter the prediction by this fraction.
MIN_RELATIVE_EFFECT = 0.01
# A parameter has reached 0 if it is below this fraction of its earlier scale.
NEAR_ZERO_FRACTION = 0.01
# A run has failed once it takes this many times the time steps of the best run, plus SPARE_STEPS.
MAX_STEPS_FACTOR = 20
# The time steps that every run may take, however few the best run took.
SPARE_STEPS = 2000
# SciPy stops at a step that lowers the sum of squares by less than this fraction of its mean term.
COST_TOLERANCE = 1e-3
# SciPy also stops at a step that changes the parameters by less than this fraction.
STEP_TOLERANCE = 1e-6
# A series counts as scattering by at least this fraction of its scale, so that one which the model
# meets exactly does not take all the weight.
MIN_RELATIVE_SCATTER = 1e-3


class LeastSquaresSearch:
    """A weighted least-squares minimisation, which holds the best parameter values so far.

    A residual is the model's value less the measured one, times the weight of that value.
    """

    def __init__(
        self,
        parametric: ParametricProblem,
        data: list[MeasuredSeries],
        free: list[FreeParameter],
        workers: Workers,
        max_runs: int | None,
        progress: Callable[[str], None],
    ) -> None:
        """Run the model at its start, which must succeed. `progress` gets a line after each run."""
        self._predictor = Predictor(parametric, data, workers.threads)
        self._workers, self._progress = workers, progress
        self.data, self.free, self.values = data, free, np.array(parametric.start)
        self.max_runs = max_runs or RUNS_PER_PARAMETER * (len(free) + 1)
        self.low: Array = np.array([one.low for one in free])
        self.high: Array = np.array([one.high for one in free])
        # Each series, with its slice of `measured`, `weights` and the predictions.
        self.parts = list(zip(data, series_slices(data), strict=True))
        self.measured = np.concatenate([series.values for series in data])
        self.weights = np.concatenate(
            [np.ones(len(one)) / (one.scale if one.errors is None else one.errors) for one in data]
        )
        self.best = self._predictor(RunRequest(self.values))
        self.runs, self.failures = 1, list[str]()
        self.initial_scales = np.array(list(map(FreeParameter.scale, free, parametric.start)))
        self._min_scales = self.initial_scales
        self._cached_jacobian: dict[tuple[bytes, bool], Array] = {}
        self.lacks_derivative = False  # whether the runs for a column of the Jacobian failed
        # A series' values at t = 0 say nothing about the parameters, unless one of those changes
        # them. If the run starts from them, they would also make the scatter look too small.
        jacobian = self.jacobian()
        for series, span in self.parts:
            if not jacobian[span][series.t == 0].any():
                self.weights[span][series.t == 0] = 0

    @property
    def used(self) -> Mask:
        """Whether each measured value counts in the sum of squares."""
        return self.weights > 0

    @property
    def misfits(self) -> Array:
        """The best run's predictions less the measured values, without weights."""
        return self.best.values - self.measured

    @property
    def residuals(self) -> Array:
        """The weighted residuals of the best run."""
        return self.weights * self.misfits

    @property
    def rms(self) -> float:
        """The root mean square of model less data, over the values that are fitted."""
        return rms(self.misfits[self.used])

    @property
    def scales(self) -> Array:
        """A typical magnitude of each parameter, which is not 0 even where the parameter is."""
        return np.asarray(np.maximum(np.abs(self.values), self._min_scales))

    def describe(self) -> str:
        """Return the best values as text."""
        pairs = zip(self.free, self.values, strict=True)
        return ", ".join(f"{one.name} = {value:.6g}" for one, value in pairs)

    def run(self, requests: Sequence[RunRequest]) -> list[Prediction | None]:
        """Return the prediction of each run, or None for one that fails."""
        max_steps = MAX_STEPS_FACTOR * self.best.steps + SPARE_STEPS
        limited = [request._replace(max_steps=max_steps) for request in requests]
        found: list[Prediction | None] = [None] * len(requests)
        for index, outcome in self._workers.map(self._predictor, limited):
            self.runs += 1
            if isinstance(outcome, AggsimError | ArithmeticError | MemoryError):
                self.failures.append(str(outcome) or "the memory ran out")
            elif isinstance(outcome, Exception):
                raise outcome
            else:
                found[index] = outcome
            self._progress(f"run {self.runs}: rms {self.rms:.4g} at {self.describe()}")
        return found

    def jacobian(self, central: bool = False) -> Array:
        """Return the derivatives of the best prediction by [value, parameter], without weights.

        A difference is taken on one side, or if `central` on both. Where a run fails or a bound
        is in the way, the other side serves.
        """
        if (key := (self.values.tobytes(), central)) in self._cached_jacobian:
            return self._cached_jacobian[key]
        steps = np.minimum(RELATIVE_INCREMENT * self.scales, (self.high - self.low) / 4)
        found: list[list[Array]] = [[] for _ in steps]
        for signs in [(1, -1)] if central else [(1,), (-1,)]:
            moves = [
                (index, sign * step)
                for index, step in enumerate(steps)
                for sign in signs
                if not found[index]
                and self.low[index] < self.values[index] + sign * step < self.high[index]
            ]
            moved = [self.values + step * np.eye(len(steps))[index] for index, step in moves]
            runs = self.run([RunRequest(values) for values in moved])
            for (index, step), run in zip(moves, runs, strict=True):
                if run:
                    found[index].append((run.values - self.best.values) / step)
        self.lacks_derivative = not all(found)
        jacobian = np.column_stack([np.mean(one or [0 * self.measured], axis=0) for one in found])
        effects = np.array([rms(self.weights * column) for column in jacobian.T])
        with np.errstate(divide="ignore", invalid="ignore"):
            least = MIN_RELATIVE_EFFECT * rms(self.weights * self.measured) / effects
        self._min_scales = np.where(least > 0, np.minimum(least, self.initial_scales), self.scales)
        self._cached_jacobian = {key: jacobian}
        return jacobian

    def minimise(self) -> None:
        """Improve the values until SciPy stops, or the runs so far come to about `max_runs`.

        A parameter changes its sign only after it has reached 0. Otherwise a long step could land
        on the mirror image of a width, or where a decay has turned into growth.
        """
        before = self.scales
        low: Array = np.where(self.values > 0, np.maximum(self.low, 0), self.low)
        high: Array = np.where(self.values < 0, np.minimum(self.high, 0), self.high)
        self._minimise_within(low, high)
        is_sign_fixed = (low > self.low) | (high < self.high)
        if (is_sign_fixed & (np.abs(self.values) < NEAR_ZERO_FRACTION * before)).any():
            self._minimise_within(self.low, self.high)

    def _minimise_within(self, low: Array, high: Array) -> None:
        """Let SciPy improve the values within some bounds."""
        # SciPy gets each parameter as 1 plus its relative change, so that units do not matter.
        origin, scales, used = self.values, self.scales, self.used
        unit = rms(self.residuals) or 1.0

        def residuals(scaled: Array) -> Array:
            values = np.clip(origin + (scaled - 1) * scales, low, high)
            is_known = np.array_equal(values, self.values)
            run = self.best if is_known else self.run([RunRequest(values)])[0]
            if run is None:
                # SciPy answers this with a shorter step.
                return np.full(used.sum(), np.inf)
            found = self.weights * (run.values - self.measured)
            if rms(found) < rms(self.residuals):
                self.values, self.best = values, run
            return np.asarray(found[used] / unit)

        def scaled_jacobian(_: Array) -> Array:
            # SciPy asks only where it has just made a step, and that is at the best values.
            return np.asarray((self.weights[:, None] * self.jacobian())[used] * scales / unit)

        # SciPy starts strictly inside the bounds, where a run might fail; the best run stands in.
        first = [self.residuals[used] / unit]
        with np.errstate(all="ignore"):
            optimize.least_squares(
                lambda scaled: first.pop() if first else residuals(scaled),
                np.ones(len(origin)),
                scaled_jacobian,
                [1 + (bound - origin) / scales for bound in (low, high)],
                ftol=max(COST_TOLERANCE / used.sum(), 1e-12),
                xtol=STEP_TOLERANCE,
                gtol=1e-14,  # only a gradient that vanishes altogether
                max_nfev=max(1, (self.max_runs - self.runs) // (len(origin) + 1) + 1),
            )

    def reweight_by_scatter(self) -> None:
        """Weigh each series that has no standard errors by the inverse of its rms misfit."""
        for series, span in self.parts:
            if series.errors is None:
                used = self.used[span]
                scatter = rms(self.misfits[span][used])
                self.weights[span] = used / max(scatter, MIN_RELATIVE_SCATTER * series.scale)
