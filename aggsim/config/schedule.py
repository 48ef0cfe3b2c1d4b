"""The times of the snapshots."""

import math
from fractions import Fraction

from aggsim.config.schema import Output

# The largest number of snapshots that an experiment may ask for.
MAX_SNAPSHOTS = 100_000
# Times that differ by this fraction are equal up to round-off.
SAME_TIME = 1e-12


def output_times(output: Output, final_time: float) -> list[float]:
    """Return the times of the snapshots, from 0 to the final time.

    Multiples are taken in decimals, so that 3 × 0.1 is 0.3.
    """
    slack = SAME_TIME * final_time
    if output.times is not None:
        for before, time in zip([-math.inf, *output.times], output.times, strict=False):
            if not 0 <= time <= final_time + slack:
                raise ValueError(f"{time:g} is outside the run, from 0 to {final_time:g}")
            if time <= before + slack:
                raise ValueError(f"the times must increase, but {time:g} follows {before:g}")
        count = Fraction(len(output.times))
    elif output.every is not None:
        count = Fraction(repr(final_time)) / Fraction(repr(output.every))
    else:
        count = Fraction((output.snapshots or 2) - 1)
    if count + 1 > MAX_SNAPSHOTS:
        raise ValueError(f"this asks for more than the limit of {MAX_SNAPSHOTS} snapshots")
    inner = output.times
    if inner is None:
        interval = Fraction(repr(final_time)) / count
        inner = [float(k * interval) for k in range(math.ceil(count))]
    return [0.0, *(time for time in inner if slack < time < final_time - slack), final_time]


def remaining_output_times(times: list[float], stored: float) -> list[float]:
    """Return the times of the snapshots that a run resumed at the time `stored` has yet to take.

    An extended run's old end may be one of `times` up to round-off, and is not taken again.
    """
    return [*(time for time in times[:-1] if time > stored * (1 + SAME_TIME)), times[-1]]
