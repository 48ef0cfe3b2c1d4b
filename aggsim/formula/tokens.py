"""The tokenizer for formulas, as typed or as pasted from a paper or a script."""

import re
import unicodedata
from typing import NamedTuple

# The most characters in a formula, which bounds the work of parsing and evaluating it.
MAX_LENGTH = 20_000

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
# The ranges of Unicode's vulgar fractions, for a character class.
_FRACTIONS = "¼-¾⅐-⅞"
# The pattern of a name: letters, digits and _, but no superscripts, fractions or leading digit.
NAME_PATTERN = rf"[^\W\d{_SUPERSCRIPTS}{_FRACTIONS}][^\W{_SUPERSCRIPTS}{_FRACTIONS}]*"
_TOKEN_PATTERN = re.compile(
    rf"""\s*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[{_FRACTIONS}])
      | (?P<superscript>[⁻⁺]?[{_SUPERSCRIPTS}]+)
      | (?:(?:np|numpy|math|(?:scipy\.)?special)\.)?(?P<name>{NAME_PATTERN})
      | (?P<symbol>\*\*|&&?|[<>=!]=|[-+*/^<>(),|√≤≥≠])
      | (?P<stray>\S)
    )""",
    re.VERBOSE,
)
# Typeset dashes, products, quotients and bars, and invisible spaces, with their plain forms.
_PLAIN_CHARACTERS = str.maketrans("−–—‐‑×·⋅∗÷⁄∣‖\u200b\ufeff", "-----****//||  ")
# Other spellings of operators, with the ones that the parser knows.
_ALTERNATIVE_SPELLINGS = {"**": "^", "≤": "<=", "≥": ">=", "≠": "!=", "&": "and", "&&": "and"}
# The advice in the error message for each of these characters.
_ADVICE_BY_SYMBOL = {
    "=": "give only the right-hand side, or compare with ==",
    "\\": "LaTeX is not read; write e.g. sqrt(x) and 1/2",
    "%": "write a percentage as a fraction, and a remainder as mod(a, b)",
    **dict.fromkeys("[]{}", "use round brackets"),
}


class FormulaError(ValueError):
    """The error for a formula that cannot be parsed. The caller adds where the formula stands."""


class Token(NamedTuple):
    """One number, superscript, name or symbol of a formula, or the mark of its end."""

    kind: str  # number, superscript, name, symbol or end
    text: str

    @property
    def value(self) -> float:
        """The number that the token stands for, which may be a superscript or a fraction like ½."""
        plain = unicodedata.normalize("NFKC", self.text).replace("−", "-")
        return unicodedata.numeric(self.text) if "⁄" in plain else float(plain)


def tokenize(text: str) -> list[Token]:
    """Return the tokens of a text, followed by an end mark, or raise FormulaError."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"the formula has {len(text)} characters; the limit is {MAX_LENGTH}")
    tokens = []
    for match in _TOKEN_PATTERN.finditer(text.translate(_PLAIN_CHARACTERS).strip()):
        kind = str(match.lastgroup)
        found = match[kind]
        if kind == "stray":
            advice = f"; {_ADVICE_BY_SYMBOL[found]}" if found in _ADVICE_BY_SYMBOL else ""
            raise FormulaError(f"{found!r} cannot stand in a formula{advice}")
        tokens.append(Token(kind, _ALTERNATIVE_SPELLINGS.get(found, found)))
    return [*tokens, Token("end", "")]
