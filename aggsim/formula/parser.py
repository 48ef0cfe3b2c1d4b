"""From tokens to a postfix program, by precedence climbing."""

import difflib
import math
from collections.abc import Mapping, Sequence

import numpy as np

from aggsim.formula.evaluation import AXES, Formula, Step
from aggsim.formula.library import FUNCTIONS, YIELDING
from aggsim.formula.operations import OPERATORS, Operation
from aggsim.formula.tokens import MAX_LENGTH, FormulaError, Token, tokenize
from aggsim.names import TOTAL

# The deepest nesting, which keeps the parser within Python's limit on recursion.
MAX_DEPTH = 100

# The numbers that have a name in every formula.
CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_VARIABLES = (*AXES, "r", "t", "u")
# The names that a user may not give to anything else.
RESERVED = {*_VARIABLES, *CONSTANTS, *FUNCTIONS, "and", "or"} - YIELDING.keys()
# Their nearest names are other functions, which must not be suggested.
_RECIPROCALS = {"cot": "tan", "sec": "cos", "csc": "sin", "coth": "tanh", "csch": "sinh"}

# How tightly each operator binds. A sign binds less than a power, so -x^2 is -(x^2).
_COMPARISON, _SIGN, _POWER = 3, 6, 7
_PRECEDENCE = {
    "or": 1,
    "and": 2,
    **dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], _COMPARISON),
    **dict.fromkeys("+-", 4),
    **dict.fromkeys("*/", 5),
    "^": _POWER,
}


def parse(text: str, parameters: Mapping[str, float], variables: Sequence[str] = ()) -> Formula:
    """Return the formula that a text stands for, or raise FormulaError.

    Parameters are filled in, and whatever holds no variable is worked out at once.
    """
    return Parser(tokenize(text), parameters, variables).formula()


def why_reserved(name: str) -> str:
    """Return the refusal of a name that formulas use themselves, with what it means in them."""
    meanings = {
        **dict.fromkeys(AXES, "a coordinate"),
        **dict.fromkeys(CONSTANTS, f"the number {CONSTANTS.get(name, 0):.5f}…"),
        **dict.fromkeys(FUNCTIONS, "a function"),
        "r": "the distance from the origin",
        "t": "the time",
        "u": "the variable of `nonlinearity`",
        TOTAL: "the density",
    }
    meaning = meanings.get(name.lower(), "joining tests")
    return f"formulas already use this name for {meaning}; choose another, such as {name}_1"


def names_in(text: str) -> set[str]:
    """Return every name in a formula's text, be it a variable, a parameter or a function."""
    return {token.text for token in tokenize(text) if token.kind == "name"}


class Parser:
    """A parser that turns the tokens of one formula into a program in postfix order."""

    def __init__(
        self, tokens: list[Token], parameters: Mapping[str, float], variables: Sequence[str]
    ) -> None:
        self._tokens = tokens
        self._at = 0
        self._parameters = parameters
        self._variables = variables
        self._program: list[Step] = []
        # Beside r, an R is a parameter that was forgotten; on its own it is r in capitals.
        self._fold_case = not any(token.text in variables for token in tokens)

    def formula(self) -> Formula:
        """Parse all the tokens and return the formula, or raise FormulaError."""
        self._expression(0, 0)
        self._expect("")
        return Formula(tuple(self._program))

    def _peek(self) -> Token:
        return self._tokens[self._at]

    def _take(self, text: str) -> bool:
        """Pass the next token if it has this text, and return whether it had."""
        found = self._peek().text == text
        if found:
            self._at += 1
        return found

    def _expect(self, text: str) -> None:
        """Pass a token with this text, or raise FormulaError with the likeliest mistake."""
        before, token = self._tokens[self._at - 1], self._peek()
        if self._take(text):
            return
        if token.kind == "end":
            raise FormulaError(f"a closing {text!r} is missing")
        if token.kind == "number" and before.kind == "number":
            raise FormulaError(f"an operator is missing between {before.text} and {token.text}")
        if before.text in self._parameters and before.text in YIELDING and token.text == "(":
            raise FormulaError(
                f"the parameter {before.text} hides the function; "
                f"rename it, or for a product write {before.text}*("
            )
        if token.kind in ("number", "name") or token.text in ("(", "|", "√"):
            raise FormulaError(
                f"an operator is missing before {token.text!r}; "
                f"for a product write {before.text}*{token.text}"
                + (", and between tests 'or'" if token.text == "|" else "")
            )
        after = self._tokens[self._at + 1]
        if token.text == "," and before.kind == after.kind == "number":
            raise FormulaError(
                f"'{before.text},{after.text}' has a comma; "
                f"for a decimal write {before.text}.{after.text}"
            )
        raise FormulaError(f"unexpected {token.text!r}")

    def _emit(self, operation: Operation) -> None:
        """Append an operation to the program, or work it out if its arguments are numbers."""
        count = len(operation.partials)
        arguments = self._program[-count:]
        if all(isinstance(argument, np.float64) for argument in arguments):
            with np.errstate(all="ignore"):
                self._program[-count:] = [np.float64(operation.value(*arguments))]
        else:
            self._program.append(operation)

    def _expression(self, weakest: int, depth: int) -> None:
        """Parse operands joined by operators whose precedence is above `weakest`."""
        if depth > MAX_DEPTH:
            raise FormulaError(f"the formula is nested more than {MAX_DEPTH} deep")
        self._operand(depth + 1)
        middle: list[Step] = []
        while (level := _PRECEDENCE.get(name := self._peek().text.lower(), 0)) > weakest:
            self._at += 1
            chained = level == _COMPARISON and middle
            if chained:
                self._program += middle  # a < b < c is a < b and b < c
            start = len(self._program)
            self._expression(_SIGN if level == _POWER else level, depth + 1)
            middle = self._program[start:] if level == _COMPARISON else []
            self._emit(OPERATORS[name])
            if chained:
                self._emit(OPERATORS["and"])
            if len(self._program) > 2 * MAX_LENGTH:
                raise FormulaError("the formula has too many nested comparisons")

    def _operand(self, depth: int) -> None:
        """Parse a number, a name, a sign, a root or a bracket, with any superscript after it."""
        token = self._peek()
        self._at += 1
        if token.kind == "number":
            self._program.append(np.float64(token.value))
        elif token.kind == "name":
            self._name(token.text, depth)
        elif token.text in ("-", "+"):
            self._expression(_SIGN, depth)
            if token.text == "-":
                self._emit(OPERATORS["negative"])
        elif token.text == "√":
            self._expression(_POWER, depth)
            self._emit(FUNCTIONS["sqrt"])
        elif token.text in ("(", "|"):
            self._expression(0, depth)
            self._expect(")" if token.text == "(" else "|")
            if token.text == "|":
                self._emit(FUNCTIONS["abs"])
        elif token.kind == "end":
            raise FormulaError("the formula ends too early" if self._at > 1 else "it is empty")
        else:
            raise FormulaError(f"a value is missing before {token.text!r}")
        if self._peek().kind == "raised":
            self._program.append(np.float64(self._peek().value))
            self._at += 1
            self._emit(OPERATORS["^"])

    def _name(self, name: str, depth: int) -> None:
        lower = name.lower()
        if name in self._parameters:
            self._program.append(np.float64(self._parameters[name]))
        elif name in self._variables and not (name in YIELDING and self._peek().text == "("):
            self._program.append(name)
        elif lower in FUNCTIONS:
            self._call(lower, depth)
        elif name in CONSTANTS or lower == "pi":
            self._program.append(np.float64(CONSTANTS[lower]))
        elif self._fold_case and lower in self._variables:
            self._program.append(lower)
        else:
            raise FormulaError(self._unknown(name))

    def _call(self, name: str, depth: int) -> None:
        """Parse a function's arguments in brackets, and check their number."""
        if not self._take("("):
            other = ", or add it to parameters" if name in YIELDING else ""
            raise FormulaError(f"{name} is a function; write {name}(...){other}")
        operation, count = FUNCTIONS[name], 0
        any_number = operation in (FUNCTIONS["min"], FUNCTIONS["max"], FUNCTIONS["hypot"])
        while count == 0 or self._take(","):
            self._expression(0, depth)
            count += 1
            if any_number and count > 1:
                self._emit(operation)
        self._expect(")")
        if name == "heaviside" and count == 1:
            self._program.append(np.float64(0.5))
            count = 2
        wanted = len(operation.partials)
        if count < wanted or (count > wanted and not any_number):
            comma = "; a decimal takes a point, not a comma" if count > wanted else ""
            raise FormulaError(f"{name} takes {wanted} argument(s), not {count}{comma}")
        if not any_number:
            self._emit(operation)

    def _unknown(self, name: str) -> str:
        """Return the message for an unknown name, with a guess at what was meant."""
        if name in _VARIABLES:
            if not self._variables:
                return f"a number is needed here, so the variable {name} cannot be used"
            return f"there is no variable {name} here, only {', '.join(self._variables)}"
        if name.lower() in ("convolve", "integral") and self._peek().text == "(":
            return f"{name} cannot stand here; give it a name under `fields`, and use that name"
        known = [*self._parameters, *self._variables, *CONSTANTS]
        for cut in range(1, len(name)):
            if name[:cut] in known and name[cut:] in known:
                return f"unknown name {name!r}; for a product write {name[:cut]}*{name[cut:]}"
        if (reciprocal := _RECIPROCALS.get(name.lower())) and self._peek().text == "(":
            return f"unknown function {name!r}; write 1/{reciprocal}(...)"
        by_lower_case = {other.lower(): other for other in (*known, *FUNCTIONS)}
        nearest = difflib.get_close_matches(name.lower(), by_lower_case, 1, cutoff=0.65)
        if self._peek().text == "(" and not nearest:
            return f"unknown function {name!r}"
        advice = f"did you mean {by_lower_case[nearest[0]]}, or " if nearest else ""
        return f"unknown name {name!r}; {advice}is it missing from parameters?"
