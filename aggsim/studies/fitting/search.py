"""The search for the values that fit best: SciPy's least squares, fed with runs of the model."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize

from aggsim.arrays import Array
from aggsim.errors import AggsimError
from aggsim.studies.fitting.free import Free
from aggsim.studies.fitting.prediction import Prediction, Predictor, Trial
from aggsim.studies.fitting.series import Series, rms, spans
from aggsim.workers import Workers

# A derivative is a difference over this share of the number. A run's steps in time change with
# the numbers, and over a smaller share their error would show.
STEP = 1e-3
# Near 0 a number counts as so large that it would change the prediction by this share.
LEAST_EFFECT = 0.01
# A number has come down to 0 if it is below this share of what it was.
NEAR_ZERO = 0.01
# A trial has failed once it takes this many times the steps of the best run, and so many more.
STEPS_FACTOR, SPARE_STEPS = 20, 2000
# SciPy stops at a step that lowers the sum of squares by less than this share of one value's
# part in it, or that changes the numbers by less than that share.
LEAST_GAIN, LEAST_MOVE = 1e-3, 1e-6
# A series counts as scattering by at least this share of its size, so that one which the model
# meets exactly does not take all the weight.
LEAST_SCATTER = 1e-3


class Search:
    """The best values so far, and the runs that improve on them.

    A residual is the model's value less the measured one, times the weight of that value.
    """

    def __init__(
        self,
        predictor: Predictor,
        data: list[Series],
        free: list[Free],
        start: Sequence[float],
        workers: Workers,
        tell: Callable[["Search"], None],
    ) -> None:
        """Run the model at its start, which must succeed. `tell` is called after each run."""
        self._predictor, self._workers, self._tell = predictor, workers, tell
        self.data, self.free, self.values = data, free, np.array(start)
        self.low: Array = np.array([one.low for one in free])
        self.high: Array = np.array([one.high for one in free])
        self.measured = np.concatenate([series.values for series in data])
        self.weights = np.concatenate(
            [np.ones(len(one)) / (one.size if one.errors is None else one.errors) for one in data]
        )
        self.best = predictor(Trial(tuple(start)))
        self.runs, self.failures = 1, list[str]()
        self.first_sizes = np.array([one.size(x) for one, x in zip(free, start, strict=True)])
        self._least_sizes = self.first_sizes
        self._slopes: dict[tuple[bytes, bool], Array] = {}
        self.is_blind = False  # whether the last derivatives lack one, as its runs failed
        self._leave_out_the_fixed_start()

    @property
    def residuals(self) -> Array:
        """The weighted residuals of the best run."""
        return np.asarray(self.weights * (self.best.values - self.measured))

    @property
    def rms(self) -> float:
        """The root mean square of model less data, over the values that are fitted."""
        return rms((self.best.values - self.measured)[self.weights > 0])

    @property
    def sizes(self) -> Array:
        """The size of each number, which is not 0 even where the number is."""
        return np.asarray(np.maximum(np.abs(self.values), self._least_sizes))

    def describe(self) -> str:
        """Return the best values as text."""
        pairs = zip(self.free, self.values, strict=True)
        return ", ".join(f"{one.name} = {value:.6g}" for one, value in pairs)

    def run(self, trials: Sequence[Trial]) -> list[Prediction | None]:
        """Return the prediction of each trial, or None for one that fails."""
        most = STEPS_FACTOR * self.best.steps + SPARE_STEPS
        limited = [trial._replace(most_steps=most * trial.refinement**2) for trial in trials]
        found: list[Prediction | None] = [None] * len(trials)
        for index, outcome in self._workers.map(self._predictor, limited):
            self.runs += 1
            if isinstance(outcome, AggsimError | ArithmeticError | MemoryError):
                self.failures.append(str(outcome) or "the memory ran out")
            elif isinstance(outcome, Exception):
                raise outcome
            else:
                found[index] = outcome
            self._tell(self)
        return found

    def slopes(self, central: bool = False) -> Array:
        """Return the derivatives of the best prediction by [value, number], without weights.

        A difference is taken on one side, or if `central` on both. Where a run fails or a bound
        is in the way, the other side serves.
        """
        if (key := (self.values.tobytes(), central)) in self._slopes:
            return self._slopes[key]
        steps = np.minimum(STEP * self.sizes, (self.high - self.low) / 4)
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
            runs = self.run([Trial(tuple(values)) for values in moved])
            for (index, step), run in zip(moves, runs, strict=True):
                if run:
                    found[index].append((run.values - self.best.values) / step)
        self.is_blind = not all(found)
        slopes = np.column_stack([np.mean(one or [0 * self.measured], axis=0) for one in found])
        effects = np.array([rms(self.weights * column) for column in slopes.T])
        with np.errstate(divide="ignore", invalid="ignore"):
            least = LEAST_EFFECT * rms(self.weights * self.measured) / effects
        self._least_sizes = np.where(least > 0, np.minimum(least, self.first_sizes), self.sizes)
        self._slopes = {key: slopes}
        return slopes

    def descend(self, most_runs: int) -> None:
        """Improve the values until SciPy stops, or the runs so far come to about `most_runs`.

        A number changes its sign only after it has come down to 0. A long step could else land
        on the mirror image of a width, or where a decay has turned into growth.
        """
        before = self.sizes
        low: Array = np.where(self.values > 0, np.maximum(self.low, 0), self.low)
        high: Array = np.where(self.values < 0, np.minimum(self.high, 0), self.high)
        self._descend_within(low, high, most_runs)
        is_held = (low > self.low) | (high < self.high)
        if (is_held & (np.abs(self.values) < NEAR_ZERO * before)).any():
            self._descend_within(self.low, self.high, most_runs)

    def _descend_within(self, low: Array, high: Array, most_runs: int) -> None:
        """Let SciPy improve the values within some bounds."""
        # SciPy gets each number as 1 plus its change over its size, so that units do not matter.
        origin, sizes, used = self.values, self.sizes, self.weights > 0
        unit = rms(self.residuals) or 1.0

        def residuals(scaled: Array) -> Array:
            values = np.clip(origin + (scaled - 1) * sizes, low, high)
            is_known = np.array_equal(values, self.values)
            run = self.best if is_known else self.run([Trial(tuple(values))])[0]
            if run is None:
                # SciPy answers this with a shorter step.
                return np.full(used.sum(), np.inf)
            found = self.weights * (run.values - self.measured)
            if rms(found) < rms(self.residuals):
                self.values, self.best = values, run
            return np.asarray(found[used] / unit)

        def jacobian(_: Array) -> Array:
            # SciPy asks only where it has just made a step, and that is at the best values.
            return np.asarray((self.weights[:, None] * self.slopes())[used] * sizes / unit)

        # SciPy starts strictly inside the bounds, where a run might fail; the best run stands in.
        first = [self.residuals[used] / unit]
        with np.errstate(all="ignore"):
            optimize.least_squares(
                lambda scaled: first.pop() if first else residuals(scaled),
                np.ones(len(origin)),
                jacobian,
                [1 + (bound - origin) / sizes for bound in (low, high)],
                ftol=max(LEAST_GAIN / used.sum(), 1e-12),
                xtol=LEAST_MOVE,
                gtol=1e-14,  # only a gradient that vanishes altogether
                max_nfev=max(1, (most_runs - self.runs) // (len(origin) + 1) + 1),
            )

    def balance(self) -> None:
        """Weigh each series that has no standard errors by how far it scatters round the model."""
        for series, span in zip(self.data, spans(self.data), strict=True):
            if series.errors is None:
                used = self.weights[span] > 0
                scatter = rms((self.best.values - self.measured)[span][used])
                self.weights[span] = used / max(scatter, LEAST_SCATTER * series.size)

    def _leave_out_the_fixed_start(self) -> None:
        """Give no weight to a series' values at t = 0, unless a free number changes them.

        They say nothing about the numbers. If the run starts from them, they would also make the
        scatter look smaller than it is.
        """
        slopes = self.slopes()
        for series, span in zip(self.data, spans(self.data), strict=True):
            if not slopes[span][series.t == 0].any():
                self.weights[span][series.t == 0] = 0
