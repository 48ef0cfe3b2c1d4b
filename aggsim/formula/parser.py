"""The parser, which turns a formula's text into a postfix program by precedence climbing."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from aggsim.formula.evaluation import AXES, Formula, Step
from aggsim.formula.library import FUNCTIONS, UNRESERVED_FUNCTIONS
from aggsim.formula.operations import OPERATORS, Operation
from aggsim.formula.tokens import MAX_LENGTH, FormulaError, Token, tokenize
from aggsim.names import TOTAL

# The deepest nesting, which keeps the parser within Python's limit on recursion.
MAX_NESTING_DEPTH = 100

# The numbers that have a name in every formula.
CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
# The variables that a formula may have under some key.
_VARIABLES = (*AXES, "r", "t", "u")
# The names that a user may not give to anything else.
RESERVED_NAMES = {*_VARIABLES, *CONSTANTS, *FUNCTIONS, "and", "or"} - UNRESERVED_FUNCTIONS.keys()
# Missing functions and their reciprocals. A suggestion by spelling would name a wrong function.
_RECIPROCAL_FUNCTIONS = {"cot": "tan", "sec": "cos", "csc": "sin", "coth": "tanh", "csch": "sinh"}

# Levels of precedence that the parser treats specially. A sign binds less tightly than a power, so
# -x^2 is -(x^2).
_COMPARISON, _SIGN, _POWER = 3, 6, 7
# How tightly each binary operator binds.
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

    Parameters are filled in, and whatever holds no variable is evaluated at once.
    """
    return Parser(text, parameters, variables).formula()


def reserved_name_message(name: str) -> str:
    """Return the error message for a reserved name, which says what the name means in formulas."""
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


@dataclass
class Parser:
    """A parser that turns the text of one formula into a program in postfix order."""

    text: str
    parameters: Mapping[str, float]
    variables: Sequence[str]

    def __post_init__(self) -> None:
        self._tokens, self._index = tokenize(self.text), 0
        self._program: list[Step] = []
        # Beside r, an R is a parameter that was forgotten; on its own it is r in capitals.
        self._fold_case = not any(token.text in self.variables for token in self._tokens)

    def formula(self) -> Formula:
        """Parse all the tokens and return the formula, or raise FormulaError."""
        self._parse_expression(0, 0)
        self._expect("")
        return Formula(tuple(self._program))

    def _peek(self) -> Token:
        """Return the next token without consuming it."""
        return self._tokens[self._index]

    def _accept(self, text: str) -> bool:
        """Consume the next token if it has this text, and return whether it had."""
        found = self._peek().text == text
        self._index += found
        return found

    def _expect(self, text: str) -> None:
        """Consume a token with this text, or raise FormulaError with the likeliest mistake."""
        before, token = self._tokens[self._index - 1], self._peek()
        if self._accept(text):
            return
        if token.kind == "end":
            raise FormulaError(f"a closing {text!r} is missing")
        if token.kind == "number" and before.kind == "number":
            raise FormulaError(f"an operator is missing between {before.text} and {token.text}")
        if (
            before.text in self.parameters
            and before.text in UNRESERVED_FUNCTIONS
            and token.text == "("
        ):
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
        after = self._tokens[self._index + 1]
        if token.text == "," and before.kind == after.kind == "number":
            raise FormulaError(
                f"'{before.text},{after.text}' has a comma; "
                f"for a decimal write {before.text}.{after.text}"
            )
        raise FormulaError(f"unexpected {token.text!r}")

    def _emit(self, operation: Operation) -> None:
        """Append an operation to the program, or evaluate it if its arguments are numbers."""
        count = len(operation.partials)
        arguments = self._program[-count:]
        if all(isinstance(argument, np.float64) for argument in arguments):
            with np.errstate(all="ignore"):
                self._program[-count:] = [np.float64(operation.value(*arguments))]
        else:
            self._program.append(operation)

    def _parse_expression(self, min_precedence: int, depth: int) -> None:
        """Parse operands joined by operators whose precedence is above `min_precedence`."""
        if depth > MAX_NESTING_DEPTH:
            raise FormulaError(f"the formula is nested more than {MAX_NESTING_DEPTH} deep")
        self._parse_operand(depth + 1)
        middle: list[Step] = []
        while (level := _PRECEDENCE.get(name := self._peek().text.lower(), 0)) > min_precedence:
            self._index += 1
            chained = level == _COMPARISON and middle
            if chained:
                self._program += middle  # a < b < c is a < b and b < c
            start = len(self._program)
            self._parse_expression(_SIGN if level == _POWER else level, depth + 1)
            middle = self._program[start:] if level == _COMPARISON else []
            self._emit(OPERATORS[name])
            if chained:
                self._emit(OPERATORS["and"])
            if len(self._program) > 2 * MAX_LENGTH:
                raise FormulaError("the formula has too many nested comparisons")

    def _parse_operand(self, depth: int) -> None:
        """Parse a number, a name, a sign, a root or a bracket, with any superscript after it."""
        token = self._peek()
        self._index += 1
        if token.kind == "number":
            self._program.append(np.float64(token.value))
        elif token.kind == "name":
            self._name(token.text, depth)
        elif token.text in ("-", "+"):
            self._parse_expression(_SIGN, depth)
            if token.text == "-":
                self._emit(OPERATORS["negative"])
        elif token.text == "√":
            self._parse_expression(_POWER, depth)
            self._emit(FUNCTIONS["sqrt"])
        elif token.text in ("(", "|"):
            self._parse_expression(0, depth)
            self._expect(")" if token.text == "(" else "|")
            if token.text == "|":
                self._emit(FUNCTIONS["abs"])
        elif token.kind == "end":
            raise FormulaError("the formula ends too early" if self._index > 1 else "it is empty")
        else:
            raise FormulaError(f"a value is missing before {token.text!r}")
        if self._peek().kind == "superscript":
            self._program.append(np.float64(self._peek().value))
            self._index += 1
            self._emit(OPERATORS["^"])

    def _arguments(self, depth: int) -> list[Formula]:
        """Parse the arguments of a call, and return them as formulas apart from the program."""
        self._expect("(")
        start, arguments = len(self._program), list[Formula]()
        while not arguments or self._accept(","):
            self._parse_expression(0, depth)
            arguments.append(Formula(tuple(self._program[start:])))
            del self._program[start:]
        self._expect(")")
        return arguments

    def _name(self, name: str, depth: int) -> None:
        """Parse a name as a parameter, a variable, a function's call or a constant."""
        lower = name.lower()
        if name in self.parameters:
            self._program.append(np.float64(self.parameters[name]))
        elif name in self.variables and not (
            name in UNRESERVED_FUNCTIONS and self._peek().text == "("
        ):
            self._program.append(name)
        elif lower in FUNCTIONS:
            self._parse_call(lower, depth)
        elif name in CONSTANTS or lower == "pi":
            self._program.append(np.float64(CONSTANTS[lower]))
        elif self._fold_case and lower in self.variables:
            self._program.append(lower)
        else:
            raise FormulaError(self._unknown_name_message(name))

    def _parse_call(self, name: str, depth: int) -> None:
        """Parse a function's arguments in brackets, and check their number."""
        if not self._accept("("):
            other = ", or add it to parameters" if name in UNRESERVED_FUNCTIONS else ""
            raise FormulaError(f"{name} is a function; write {name}(...){other}")
        operation, count = FUNCTIONS[name], 0
        any_number = operation in (FUNCTIONS["min"], FUNCTIONS["max"], FUNCTIONS["hypot"])
        while count == 0 or self._accept(","):
            self._parse_expression(0, depth)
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

    def _unknown_name_message(self, name: str) -> str:
        """Return the message for an unknown name, with a guess at what was meant."""
        if name in _VARIABLES:
            if not self.variables:
                return f"a number is needed here, so the variable {name} cannot be used"
            return f"there is no variable {name} here, only {', '.join(self.variables)}"
        if name.lower() in ("convolve", "integral") and self._peek().text == "(":
            return f"{name} cannot stand here; give it a name under `fields`, and use that name"
        known = [*self.parameters, *self.variables, *CONSTANTS]
        for cut in range(1, len(name)):
            if name[:cut] in known and name[cut:] in known:
                return f"unknown name {name!r}; for a product write {name[:cut]}*{name[cut:]}"
        if (reciprocal := _RECIPROCAL_FUNCTIONS.get(name.lower())) and self._peek().text == "(":
            return f"unknown function {name!r}; write 1/{reciprocal}(...)"
        by_lower_case = {other.lower(): other for other in (*known, *FUNCTIONS)}
        nearest = difflib.get_close_matches(name.lower(), by_lower_case, 1, cutoff=0.65)
        if self._peek().text == "(" and not nearest:
            return f"unknown function {name!r}"
        advice = f"did you mean {by_lower_case[nearest[0]]}, or " if nearest else ""
        return f"unknown name {name!r}; {advice}is it missing from parameters?"
