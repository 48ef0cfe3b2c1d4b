"""The structure of a formula: linearity, and its subexpressions in position or in time alone."""

from collections.abc import Collection, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from aggsim.formula.evaluation import AXES, Formula, Step
from aggsim.formula.operations import FUNCTIONS, OPERATORS, Operation, Values, zero_derivative

# The variables that stand for position: the coordinates, and the distance from the origin.
POSITION_VARIABLES = frozenset((*AXES, "r"))
_POSITION_AND_TIME = POSITION_VARIABLES | {"t"}
_ADDITIVE_OPERATORS = [OPERATORS[name] for name in ("+", "-", "negative")]

Program = tuple[Step, ...]


def is_linear(formula: Formula, names: Collection[str]) -> bool:
    """Whether a formula is, by its form, a sum of some variables, each times a coefficient."""
    # The degree in those variables. 0 itself has every degree, and NaN stands for none.
    any_degree = -1.0

    def apply(operation: Operation, degrees: list[float]) -> float:
        if operation is FUNCTIONS["where"] and degrees[0] <= 0:
            degrees = degrees[1:]
        elif operation is OPERATORS["*"] or (operation is OPERATORS["/"] and degrees[1] == 0):
            return any_degree if any_degree in degrees else sum(degrees)
        elif operation not in _ADDITIVE_OPERATORS:
            return 0.0 if all(degree <= 0 for degree in degrees) else np.nan
        first, *others = set(degrees) - {any_degree} or {any_degree}
        return np.nan if others else first

    leaves = {name: float(name in names) for name in formula.variables}
    return formula.fold(lambda number: 0.0 if number else any_degree, leaves, apply) == 1


def _weighted_mean_of_branches(fraction: Values, inside: Values, outside: Values) -> Values:
    """Return the mean of two branches, the first of which holds in a fraction of a cell."""
    # A branch may be undefined where it is not taken.
    inside = np.where(np.isfinite(inside) | (fraction == 1), inside, outside)
    outside = np.where(np.isfinite(outside) | (fraction == 0), outside, inside)
    return fraction * inside + (1 - fraction) * outside


# The cell mean of `where`, whose first argument is the fraction of the cell where the test holds.
WHERE_CELL_MEAN = Operation(
    _weighted_mean_of_branches,
    (zero_derivative, lambda f, fraction, a, b: fraction, lambda f, fraction, a, b: 1 - fraction),
    FUNCTIONS["where"].range,
)


class SeparatedFormula(NamedTuple):
    """A formula in which variables stand for the subexpressions, or parts, that depend on position.

    If it is linear in those parts, their means over a cell give its own mean exactly.
    """

    outer: Formula
    parts: dict[str, Formula]
    is_linear: bool


class _Node(NamedTuple):
    """A subexpression as it was written (`whole`), and with variables for its parts (`outer`)."""

    whole: Program
    outer: Program
    variables: set[str]
    is_linear: bool = True


def _leaf_node(step: Step) -> _Node:
    """Return the node for a number or a variable."""
    return _Node((step,), (step,), Formula((step,)).variables)


def _operation_node(operation: Operation, nodes: list[_Node]) -> _Node:
    """Return the node for an operation on some nodes."""
    wholes, outers, variables, _ = zip(*nodes, strict=True)
    return _Node((*chain(*wholes), operation), (*chain(*outers), operation), set(chain(*variables)))


def trivial_separation(formula: Formula) -> SeparatedFormula:
    """Return the trivial separation of a formula, whose parts are the coordinates themselves."""
    return SeparatedFormula(
        formula, {n: Formula((n,)) for n in formula.variables & POSITION_VARIABLES}, False
    )


def separate_spatial_parts(formula: Formula) -> SeparatedFormula:
    """Replace with variables the largest subexpressions that hold a coordinate and no density.

    A part holds t only where t cannot be taken out of it, as in `abs(x - t) < 1`.
    """
    names: dict[Program, str] = {}

    def part(program: Program, variables: set[str]) -> _Node:
        return _Node(program, (names.setdefault(program, f"#{len(names)}"),), variables)

    def apply(operation: Operation, nodes: list[_Node]) -> _Node:
        whole, outer, variables, _ = _operation_node(operation, nodes)
        spatial = [bool(node.variables & POSITION_VARIABLES) for node in nodes]
        if any(spatial) and variables <= POSITION_VARIABLES:
            return part(whole, variables)
        if all(node.is_linear for node in nodes) and _preserves_linearity(operation, spatial):
            return _Node(whole, outer, variables)
        if variables <= _POSITION_AND_TIME:
            return part(whole, variables)
        first, last = nodes[0], nodes[-1]
        if operation is OPERATORS["/"] and spatial[1] and last.variables <= _POSITION_AND_TIME:
            reciprocal = part((np.float64(1), *last.whole, operation), last.variables)
            outer = (*first.outer, *reciprocal.outer, OPERATORS["*"])
            return _Node(whole, outer, variables, not spatial[0])
        if operation is FUNCTIONS["where"] and spatial[0] and first.variables <= _POSITION_AND_TIME:
            is_test = any(first.whole[-1] is OPERATORS[name] for name in ("<", "<=", ">", ">="))
            test = first.whole if is_test else (*first.whole, np.float64(0), OPERATORS["!="])
            outer = (
                *part(test, first.variables).outer,
                *nodes[1].outer,
                *last.outer,
                WHERE_CELL_MEAN,
            )
            return _Node(whole, outer, variables, not any(spatial[1:]))
        return _Node(whole, outer, variables, False)

    leaves = {
        n: part((n,), {n}) if n in POSITION_VARIABLES else _leaf_node(n)
        for n in sorted(formula.variables)
    }
    root = formula.fold(_leaf_node, leaves, apply)
    outer = Formula(root.outer)
    parts = {name: Formula(program) for program, name in names.items() if name in outer.variables}
    return SeparatedFormula(outer, parts, root.is_linear)


def _preserves_linearity(operation: Operation, spatial: list[bool]) -> bool:
    """Whether an operation is linear in those of its arguments that depend on position."""
    if not any(spatial) or operation in _ADDITIVE_OPERATORS:
        return True
    if operation is OPERATORS["*"]:
        return not all(spatial)
    if operation is OPERATORS["/"]:
        return not spatial[1]
    return operation is FUNCTIONS["where"] and not spatial[0]


def largest_subformulas(formula: Formula, variables: Collection[str]) -> list[Formula]:
    """Return the largest subexpressions that hold some of these variables and no other."""
    found: list[Formula] = []

    def is_part(node: _Node) -> bool:
        return bool(node.variables) and node.variables <= set(variables)

    def apply(operation: Operation, nodes: list[_Node]) -> _Node:
        joined = _operation_node(operation, nodes)
        if not is_part(joined):
            found.extend(Formula(node.whole) for node in nodes if is_part(node))
        return joined

    root = formula.fold(_leaf_node, {name: _leaf_node(name) for name in formula.variables}, apply)
    return [formula] if is_part(root) else found


def subexpression_spans(formula: Formula) -> Iterator[slice]:
    """Yield the part of the program that each operation takes up, with its arguments."""
    starts: list[int] = []
    for index, step in enumerate(formula.program):
        if isinstance(step, Operation):
            del starts[len(starts) - len(step.partials) + 1 :]
            yield slice(starts[-1], index + 1)
        else:
            starts.append(index)


def nonsmooth_variables(formula: Formula) -> set[str]:
    """Return the variables on which a jump or a kink of the formula depends."""
    found = set[str]()

    def apply(operation: Operation, arguments: list[set[str]]) -> set[str]:
        used = set(chain(*arguments))
        found.update(used if operation.breaks else ())
        return used

    formula.fold(lambda _: set[str](), {name: {name} for name in formula.variables}, apply)
    return found


def effective_variables(formula: Formula) -> set[str]:
    """Return the variables of a formula, except those that occur only multiplied by 0."""

    def apply(step: Operation, arguments: list[Any]) -> Any:
        names = [one for one in arguments if isinstance(one, set)]
        if not names:
            return step.value(*arguments)
        zero = [not isinstance(one, set) and one == 0 for one in arguments]
        if (step.value is np.multiply and any(zero)) or (step.value is np.divide and zero[0]):
            return np.float64(0)
        return set().union(*names)

    alone: dict[str, Any] = {name: {name} for name in formula.variables}
    found = formula.fold(lambda number: number, alone, apply)
    return found if isinstance(found, set) else set()


def is_affine(formula: Formula) -> bool:
    """Whether a formula is a sum of multiples of its variables, none of which is a coordinate.

    The multiples may depend on t. The cell means of the variables then give its own.
    """

    def apply(step: Operation, degrees: list[int]) -> int:
        is_linear = max(degrees) < 2 and _preserves_linearity(step, [bool(one) for one in degrees])
        return max(degrees) if is_linear else 2

    leaves = {
        name: 2 if name in POSITION_VARIABLES else int(name != "t") for name in formula.variables
    }
    return formula.fold(lambda _: 0, leaves, apply) < 2


def reciprocal(formula: Formula) -> Formula:
    """Return 1/formula, with the division taken into products and branches.

    `separate_spatial_parts` then finds the reciprocals of the parts that depend on position.
    """
    Pair = tuple[Program, Program]  # a subexpression, and its reciprocal

    def plain(program: Program) -> Pair:
        return program, (np.float64(1), *program, OPERATORS["/"])

    def apply(step: Operation, pairs: list[Pair]) -> Pair:
        whole = (*(one for own, _ in pairs for one in own), step)
        if step is OPERATORS["*"]:
            return whole, (*pairs[0][1], *pairs[1][1], step)
        if step is OPERATORS["/"]:
            return whole, (*pairs[0][1], *pairs[1][0], OPERATORS["*"])
        if step is FUNCTIONS["where"]:
            return whole, (*pairs[0][0], *pairs[1][1], *pairs[2][1], step)
        return plain(whole)

    leaves = {name: plain((name,)) for name in formula.variables}
    return Formula(formula.fold(lambda number: plain((number,)), leaves, apply)[1])
