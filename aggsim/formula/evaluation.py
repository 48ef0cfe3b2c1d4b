"""A parsed formula, evaluated on arrays: values, exact gradients, and bounds on boxes."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from aggsim.formula.operations import FUNCTIONS, Interval, Operation, Values

# The names of the coordinates, in the order in which points give them.
AXES = "xyz"
Step = np.float64 | str | Operation  # a constant, a variable, or an operation on the last results
Item = TypeVar("Item")


class Bounds(NamedTuple):
    """The range of a formula on some boxes by interval arithmetic, and where it is not smooth."""

    range: Interval
    axes: int  # a bit for each axis that the value depends on
    broken: Values  # a bit for each axis along which a jump or a kink may cross the box


def _radius(point: Sequence[Values]) -> Values:
    """Return the Euclidean distance of points from the origin."""
    return np.abs(point[0]) if len(point) == 1 else np.sqrt(sum(part * part for part in point))


def _chain_rule_product(partial: Values, slope: Values) -> Values:
    """Return the chain rule's product of two derivatives, in which 0 times anything is 0."""
    if isinstance(slope, float) and slope == 1:
        return partial
    if isinstance(partial, float) and partial == 1:
        return slope
    product = partial * slope
    # A branch that is not taken may be infinite or undefined; it contributes nothing.
    if np.isnan(product).any():
        return np.where((partial == 0) | (slope == 0), 0.0, product)
    return product


@dataclass(frozen=True)
class Formula:
    """A parsed formula, which can be evaluated, differentiated and bounded on arrays.

    Points are given as (x), (x, y) or (x, y, z), in arrays that broadcast together.
    """

    program: tuple[Step, ...]  # in postfix order

    @cached_property
    def variables(self) -> set[str]:
        """The names of the variables that the formula uses."""
        return {step for step in self.program if isinstance(step, str)}

    def fold(
        self,
        constant: Callable[[np.float64], Item],
        variables: Mapping[str, Item],
        apply: Callable[[Operation, list[Item]], Item],
    ) -> Item:
        """Evaluate the formula in any arithmetic, such as that of numbers, intervals or series.

        `constant` and `variables` give the items that stand for the leaves, and `apply` combines
        the items of an operation's arguments. Floating-point warnings are off.
        """
        stack: list[Item] = []
        with np.errstate(all="ignore"):
            for step in self.program:
                if isinstance(step, Operation):
                    count = len(step.partials)
                    stack[-count:] = [apply(step, stack[-count:])]
                else:
                    stack.append(variables[step] if isinstance(step, str) else constant(step))
        return stack[0]

    def at(self, **numbers: float) -> "Formula":
        """Return the formula with some variables fixed at numbers."""
        fixed = {name: np.float64(number) for name, number in numbers.items()}
        return Formula(tuple(fixed.get(s, s) if isinstance(s, str) else s for s in self.program))

    def renamed(self, names: Mapping[str, str]) -> "Formula":
        """Return the formula with other names for some variables."""
        return self.substituted({old: Formula((new,)) for old, new in names.items()})

    def substituted(self, formulas: Mapping[str, "Formula"]) -> "Formula":
        """Return the formula with other formulas in the place of some variables."""
        if self.variables.isdisjoint(formulas):
            return self
        parts = (
            formulas[s].program if isinstance(s, str) and s in formulas else (s,)
            for s in self.program
        )
        return Formula(tuple(step for part in parts for step in part))

    def named(self, point: Sequence[Values], others: dict[str, Values]) -> dict[str, Values]:
        """Return the variables at a point by name: the coordinates, r and the others."""
        variables = dict(zip(AXES, point, strict=False)) | others
        return variables | {"r": _radius(point)} if "r" in self.variables else variables

    def __call__(self, *point: Values, **others: Values) -> Values:
        """Return the values at some points, in the shape to which all the arguments broadcast."""
        shape = np.broadcast_shapes(*map(np.shape, [*point, *others.values()]))
        return np.broadcast_to(self.value_at(self.named(point, others)), shape)

    @cached_property
    def _instructions(self) -> list[tuple[int, Any]]:
        """Each step as a number of arguments and a function; 0 for a variable, −1 for a number."""
        return [
            (len(step.partials), step.value)
            if isinstance(step, Operation)
            else (0 if isinstance(step, str) else -1, step)
            for step in self.program
        ]

    def value_at(self, variables: Mapping[str, Values]) -> Values:
        """Return the formula's value, given every variable by name. It is not broadcast."""
        with np.errstate(all="ignore"):
            return self.unguarded_value(variables)

    def unguarded_value(self, variables: Mapping[str, Values]) -> Values:
        """Return the formula's value, for a caller who has turned floating-point warnings off.

        This is `fold` for numbers, written out because every stage of a run comes through here.
        """
        stack: list[Values] = []
        for count, item in self._instructions:
            if count == 2:
                last = stack.pop()
                stack[-1] = item(stack[-1], last)
            elif count == 0:
                stack.append(variables[item])
            elif count < 0:
                stack.append(item)
            else:
                stack[-count:] = [item(*stack[-count:])]
        return stack[0]

    def value_and_derivatives(
        self, variables: Mapping[str, Values], along: Collection[str]
    ) -> tuple[Values, dict[str, Values]]:
        """Return the value, and by name its exact derivatives in the variables `along`.

        They are found in forward mode. At a kink of abs, min or max they are the mean of the two
        sides. A variable that the formula lacks has no entry.
        """
        Dual = tuple[Values, dict[str, Values]]

        def apply(step: Operation, arguments: list[Dual]) -> Dual:
            values = [value for value, _ in arguments]
            result, slopes = step.value(*values), dict[str, Values]()
            for partial, (_, inner) in zip(step.partials, arguments, strict=True):
                factor = partial(result, *values) if inner else 0.0
                for name, slope in inner.items():
                    term = _chain_rule_product(factor, slope)
                    slopes[name] = slopes[name] + term if name in slopes else term
            return result, slopes

        seeds = {name: (v, {name: 1.0} if name in along else {}) for name, v in variables.items()}
        return self.fold(lambda number: (number, {}), seeds, apply)

    def with_gradient(self, *point: Values, **others: Values) -> tuple[Values, list[Values]]:
        """Return the values at some points, and the components of the gradient there, x first."""
        variables = self.named(point, others)
        value, slopes = self.value_and_derivatives(variables, (*AXES, "r"))
        gradient = [slopes.get(name, 0.0) for name in AXES[: len(point)]]
        if "r" in slopes:
            with np.errstate(all="ignore"):
                outward = np.where(variables["r"] > 0, slopes["r"] / variables["r"], 0.0)
                gradient = [g + outward * part for g, part in zip(gradient, point, strict=True)]
        shape = np.broadcast_shapes(*map(np.shape, [*point, *others.values()]))
        return np.broadcast_to(value, shape), [np.broadcast_to(g, shape) for g in gradient]

    def bounds(
        self,
        low: Iterable[Values],
        high: Iterable[Values],
        others: Mapping[str, Bounds] | None = None,
    ) -> Bounds:
        """Return bounds on the formula over boxes, and where it may jump or have a kink.

        `low` and `high` are the boxes' corners, x first, and `others` bounds any other variables.
        This is interval arithmetic, which sees spikes and jumps that lie between sample points.
        """

        def apply(step: Operation, arguments: list[Bounds]) -> Bounds:
            ranges = [argument.range for argument in arguments]
            axes = reduce(int.__or__, (argument.axes for argument in arguments))
            broken = reduce(np.bitwise_or, (argument.broken for argument in arguments))
            if step.breaks:
                broken = broken | np.uint8(axes) * step.breaks(*ranges)
            result = step.range(*ranges)
            # What is constant on a box has no break in it, whatever it was made from.
            if np.ndim(broken):
                broken = broken * (result.low != result.high)
            return Bounds(result, axes, broken)

        smooth = np.uint8(0)
        sides = [Interval(*ends) for ends in zip(low, high, strict=True)]
        variables = dict(others or {})
        variables |= {AXES[k]: Bounds(side, 1 << k, smooth) for k, side in enumerate(sides)}
        if "r" in self.variables:
            nearest, farthest = zip(*map(FUNCTIONS["abs"].range, sides), strict=True)
            radius, axes = Interval(_radius(nearest), _radius(farthest)), 2 ** len(sides) - 1
            variables["r"] = Bounds(radius, axes, np.uint8(axes) * (radius.low == 0))
        return self.fold(
            lambda number: Bounds(Interval(number, number), 0, smooth), variables, apply
        )
