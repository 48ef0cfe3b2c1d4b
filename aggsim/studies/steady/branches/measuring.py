"""What a diagram shows if the experiment has no `measures`."""

from collections.abc import Sequence

from aggsim.arrays import Array

AMPLITUDE, MEAN = "amplitude", "mean"


def standard_measures(rho: Array, names: Sequence[str]) -> dict[str, float]:
    """Return the first species' root mean square departure from its mean, and then that mean."""
    suffix = f"_{names[0]}" if names else ""
    return {AMPLITUDE + suffix: float(rho[0].std()), MEAN + suffix: float(rho[0].mean())}
