"""Reading YAML text into a document, with the line of every key."""

import re
from pathlib import Path
from typing import Any

import yaml

from aggsim.config.document import MAX_NESTING, MAX_VALUES, Document, dotted, split_key
from aggsim.datafiles.text import STANDARD_INPUT, read_text
from aggsim.errors import InputError, capturing_warnings
from aggsim.names import Key

# The largest experiment file that is read.
MAX_MEGABYTES = 1

# What the parser raises for faulty text, for deep nesting and for impossible escapes.
_YAML_ERRORS = (yaml.YAMLError, RecursionError, ValueError, OverflowError)
# The tags of plain values. Any other is refused.
_ALLOWED_YAML_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "seq", "map", "int", "float")}
# To YAML, a value that starts with | opens a block of text; to its author it is |x|.
_STARTS_WITH_BAR = re.compile(
    r"^( *(?:- +)?(?:[\w.]+ *: +)|^ *- +)(\|[^#'\n]*\|[^#'\n]*?) *(#.*)?$", re.MULTILINE
)


def read_document(path: Path) -> Document:
    """Read an experiment's file, or standard input for "-", without checking its keys."""
    name, stem = ("standard input", "experiment") if path == STANDARD_INPUT else (path, path.stem)
    document = Document(str(name), stem, path.absolute().parent)
    with capturing_warnings(document.notes.append):
        text = read_text(path, MAX_MEGABYTES)
    for number, line in enumerate(text.split("\n"), start=1):
        if re.match(r" *\t\s*[^#\s]", line):
            raise InputError(f"{name}, line {number}: indent with spaces; YAML does not allow tabs")
    text = _STARTS_WITH_BAR.sub(r"\1'\2'", text.replace("\t", " ").replace("\xa0", " "))
    try:
        root = yaml.compose(text, yaml.BaseLoader)
    except _YAML_ERRORS as error:
        raise InputError(f"{name}{_explain_yaml_error(error, text)}") from None
    if root is None or not root.value:
        raise InputError(f"{name}: the file is empty; `aggsim examples` lists some to start from")
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{name}: an experiment is made of lines like `potential: r`")
    document.tree = _TreeBuilder(document).build(root, ())
    return document


def read_value(text: str, key: Key, document: Document) -> Any:
    """Return the tree for the value of one `--set`. Only lists, mappings and quotes need YAML."""
    text = text.strip()
    if not text:
        raise document.error(key, "the key has no value")
    quoted = len(text) > 1 and text[0] == text[-1] in "'\""
    if key in (("title",), ("output", "file")) or not (text[0] in "[{" or quoted):
        return None if text in ("null", "~") else text
    try:
        root = yaml.compose(text, yaml.BaseLoader)
    except _YAML_ERRORS:
        raise document.error(key, f"{text[:60]!r} is not valid YAML") from None
    return root and _TreeBuilder(document, with_lines=False).build(root, key)


def _explain_yaml_error(error: Exception, text: str) -> str:
    """Return the line and the cause of an error of YAML, with advice, to follow the file's name."""
    if isinstance(error, yaml.reader.ReaderError):
        line = text.count("\n", 0, error.position) + 1
        return f", line {line}: there is a control character (#{error.character:02x})"
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return ": not valid YAML: it is nested too deep, or has an impossible escape"
    problem, mark = str(error.problem), error.problem_mark
    if error.context_mark and re.search("flow|quoted|simple key", str(error.context)):
        mark = error.context_mark  # where the bracket or the quote was opened
    advice = "check the indentation and the brackets, and quote text that holds : # | * or %"
    if "escape" in problem or "escape" in str(error.context):
        advice = "put text with backslashes in single quotes"
    elif "another document" in problem:
        problem, advice = "a second document starts here", "keep one experiment to a file"
    key = re.match(r"[ -]*([\w.]+) *:", [*text.split("\n"), ""][min(mark.line, text.count("\n"))])
    named = f": {key[1]}" if key else ""
    return f", line {mark.line + 1}{named}: not valid YAML ({problem}); {advice}"


class _TreeBuilder:
    """A converter of YAML's nodes into a document's tree, which counts the values as it goes."""

    def __init__(self, document: Document, with_lines: bool = True) -> None:
        self._document = document
        self._with_lines = with_lines
        self._values = 0

    def _record_line(self, key: Key, node: yaml.Node) -> None:
        """Record the line on which a key stands."""
        if self._with_lines:
            self._document.origins[key] = f"line {node.start_mark.line + 1}"

    def build(self, node: yaml.Node, key: Key) -> Any:
        """Return the tree of text for the node that stands at `key`."""
        self._values += 1
        if self._values > MAX_VALUES or len(key) > MAX_NESTING:
            raise self._document.error(
                key[:1],
                f"with its aliases expanded, the file has more than {MAX_VALUES} values "
                f"or is nested more than {MAX_NESTING} deep",
            )
        if node.tag not in _ALLOWED_YAML_TAGS:
            raise self._document.error(key, f"YAML tags such as {node.tag} are not read")
        if isinstance(node, yaml.MappingNode):
            return self._convert_mapping(node, key)
        if isinstance(node, yaml.SequenceNode):
            items = []
            for index, item in enumerate(node.value):
                self._record_line((*key, index), item)
                items.append(self.build(item, (*key, index)))
            return items
        if getattr(node, "style", None) is None and node.value.lower() in ("", "~", "null"):
            if not node.value:
                raise self._document.error(key, "the key has no value")
            return None
        return node.value

    def _convert_mapping(self, node: yaml.MappingNode, key: Key) -> dict[str, Any]:
        """Return the tree for a mapping, and explain the usual mistakes inside { }."""
        mapping: dict[str, Any] = {}
        previous = None
        for name, value in node.value:
            if not isinstance(name, yaml.ScalarNode):
                raise self._document.error(key, "a key must be a plain name")
            inner = split_key(name.value, key)
            self._record_line(inner, name)
            if node.flow_style and value.value == "":
                if ":" in name.value:
                    raise self._document.error(inner, "a space is missing after the colon")
                if previous and not name.value.isidentifier():
                    raise self._document.error(
                        previous,
                        f"inside {{ }} a comma ends the value of {dotted(previous[-1:])}; "
                        "write a decimal with a point, and put a formula in quotes",
                    )
            self._document.add(mapping, inner, len(key), self.build(value, inner))
            previous = inner
        return mapping
