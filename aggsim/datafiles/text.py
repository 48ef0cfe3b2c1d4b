"""Reading a text file, however an editor or a spreadsheet has saved it."""

import codecs
import contextlib
import sys
from pathlib import Path

from aggsim.errors import InputError, warn

# The path that stands for standard input.
STANDARD_INPUT = Path("-")


def read_text(path: Path, max_megabytes: int) -> str:
    """Return the text of a file or of standard input, with every line ending in a plain newline."""
    max_bytes = max_megabytes * 10**6
    piped = path == STANDARD_INPUT
    if piped and sys.stdin is None:
        raise InputError("standard input is closed")
    try:
        size = 0 if piped else path.stat().st_size
        with contextlib.nullcontext(sys.stdin.buffer) if piped else path.open("rb") as file:
            data = b"" if size > max_bytes else file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None
    if max(size, len(data)) > max_bytes:  # a pipe has no size
        raise InputError(f"{path}: the file is larger than the limit of {max_megabytes} MB")
    text = _decode(data, path)
    del data
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    # A pattern for every line end would hold each line as a string of its own.
    for ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(ending, "\n")
    return text


def _decode(data: bytes, path: Path) -> str:
    """Return bytes as text, in the Unicode encoding that they show or else as Windows-1252."""
    even, odd = data[::2].count(0), data[1::2].count(0)
    # UTF-32 is tried first, as one of its byte order marks starts like one of UTF-16's.
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif abs(even - odd) > len(data) / 4:  # without a mark, every other byte of Latin text is zero
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    else:
        encoding = "utf-8-sig"  # left in the text, its mark would double the memory needed
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig" or even + odd:
            raise InputError(f"{path}: this is not a text file, or it is damaged") from None
        line = data.count(b"\n", 0, error.start) + 1
    cause = "the text is not UTF-8, and is read as Windows-1252"
    warn("encoding", f"{path}, line {line}: {cause}; save it as UTF-8 if a letter comes out wrong")
    return data.decode("cp1252", errors="replace")
