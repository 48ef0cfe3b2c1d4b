"""Escaping a user's text for LaTeX, Markdown and spreadsheets."""

import re
import unicodedata

# The LaTeX commands for the mathematical signs in _LATEX.
_MATH_SYMBOL_COMMANDS = "times cdot pm le ge approx infty nabla partial surd ast to".split()  # noqa: SIM905
# The LaTeX commands for the non-ASCII letters in _LATEX.
_SPECIAL_LETTER_COMMANDS = ["ss", "o", "O", "ae", "AE", "l", "L"]
# How plain LaTeX spells each character that it would misread or refuse.
_LATEX_BY_CHARACTER = {
    **{char: "\\" + char for char in "#$%&_{}"},
    **{char: f"${char}$" for char in "<>|"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    '"': r"\texttt{\char34}",
    "`": r"\texttt{\char18}",
    "-": "-{}",  # no ligatures
    "[": "{[}",
    "]": "{]}",
    "−": "$-$",
    "–": "--{}",
    "—": "---{}",
    "’": "'",
    "‘": "`",
    "“": "``",
    "”": "''",
    "²": "$^2$",
    "³": "$^3$",
    "½": "1/2",
    **{
        char: f"$\\{name}$"
        for char, name in zip("×·±≤≥≈∞∇∂√∗→", _MATH_SYMBOL_COMMANDS, strict=True)
    },
    **{
        char: f"\\{name}{{}}"
        for char, name in zip("ßøØæÆłŁ", _SPECIAL_LETTER_COMMANDS, strict=True)
    },
}
# LaTeX's accent command for each combining mark.
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030b\u030c\u0327", "`'^~\"rHvc", strict=True)
)
# The Greek letters that LaTeX has a command for.
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"


def latex_text(text: str) -> str:
    """Return text escaped for LaTeX without packages; a character it lacks appears as its code."""
    return "".join(map(_latex_character, unicodedata.normalize("NFC", " ".join(text.split()))))


def _latex_character(char: str) -> str:
    """Return the LaTeX for one character."""
    if char in _LATEX_BY_CHARACTER:
        return _LATEX_BY_CHARACTER[char]
    if char.isascii() and char.isprintable():
        return char
    if char in _GREEK:
        name = unicodedata.name(char).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.title() if char.isupper() else name}$"
    letter, *marks = list(unicodedata.normalize("NFD", char))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return f"{{[U+{ord(char):04X}]}}"


def markdown_text(text: str) -> str:
    """Return text on one line, with Markdown's special characters escaped."""
    return re.sub(r"([\\`*_\[\]<>|$&~#])", r"\\\1", " ".join(text.split()))


def spreadsheet_text(text: str) -> str:
    """Return a cell's text, with an apostrophe before it if a spreadsheet would run it."""
    is_number = re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", text)
    return "'" + text if re.match(r"\s*[-+=@]|[\t\r]", text) and not is_number else text
