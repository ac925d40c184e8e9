"""From the bytes of a text file to numbered rows of cells."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
from collections.abc import Iterable, Iterator
from functools import partial
from typing import IO, Any, NamedTuple

from distl1.core.errors import warn
from distl1.io.inputs.tables import QUOTED, SPACES
from distl1.io.readers.input_file import InputFile

LONGEST_CELL = 2**17  # characters, which is the csv module's own limit
LONGEST_LINE = 2**27

Line = tuple[int, str]

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_QUOTED_OR_BARE = re.compile(rf"({QUOTED})(?!\S)|([^ \t\r\n]+)")


class TextError(ValueError):
    """Something in the file. Whoever catches this adds the file's name."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


class CellTooLong(TextError):
    def __init__(self, line: int) -> None:
        limit = f"{LONGEST_CELL:,} characters"
        super().__init__(line, f"a cell is longer than {limit}, or a quote is never closed")
        self.line = line


class Row(NamedTuple):
    line: int
    cells: list[str]


def note(line: int, remark: str) -> None:
    warn(f"line {line}: {remark}")


def excerpt(row: Row) -> str:
    return repr(" ".join(row.cells[:8])[:60])


def find_codec(file: InputFile, encoding: str | None) -> str:
    with file.open() as stream:
        head = _decompressed(stream).read(1024)
    codec = next((name for mark, name in _MARKS.items() if head.startswith(mark)), encoding)
    if codec is None and head.count(0) > len(head) // 8:  # UTF-16 without its mark
        codec = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return codecs.lookup(codec or "utf-8").name


def raw_lines(file: InputFile, codec: str) -> Iterator[str]:
    """The lines with their own ends, and with escapes for the bytes that `codec` does not know."""
    errors = "replace" if codec.startswith(("utf-16", "utf-32")) else "surrogateescape"
    with file.open() as stream, io.TextIOWrapper(_decompressed(stream), codec, errors, "") as text:
        for number, line in enumerate(iter(partial(text.readline, LONGEST_LINE + 1), ""), 1):
            if len(line) > LONGEST_LINE:
                limits = f"{LONGEST_LINE:,} characters, and a cell to {LONGEST_CELL:,}"
                raise TextError(number, f"too long: a line is limited to {limits}")
            yield line


def _decompressed(stream: IO[bytes]) -> IO[bytes]:
    head = stream.read(8)
    stream.seek(0)
    module = next((m for magic, m in _COMPRESSIONS.items() if head.startswith(magic)), None)
    return module.open(stream) if module else stream


def decode(file: InputFile, codec: str, encoding: str | None) -> Iterator[Line]:
    """Every line, ending in a newline if it has an end. `encoding` is the user's word for it."""
    noted = False
    for number, line in enumerate(raw_lines(file, codec), 1):
        if line.endswith(("\r", "\r\n")):
            line = line.rstrip("\r\n") + "\n"
        if "\0" in line.rstrip("\0") or (number == 1 and re.search("[\1-\10\16-\31]", line)):
            raise TextError(number, "binary data, neither text nor a format that distl1 reads")
        if not line.isascii() and _UNDECODED.search(line):
            if encoding is not None:
                raise TextError(number, f"this is not {encoding} text: give another --encoding")
            # Numbers are the same in every code page, so only labels are at stake.
            line = line.encode(codec, "surrogateescape").decode("cp1252", "replace")
            if not noted:
                note(number, "not UTF-8, so read as cp1252: give --encoding if labels look wrong")
            noted = True
        yield number, line.lstrip("\ufeff").rstrip("\0\x1a")


def split(lines: Iterable[Line], delimiter: str) -> Iterator[Row]:
    """The rows with their cells trimmed, without blank lines."""
    if delimiter == SPACES:
        for number, text in lines:
            if '"' in text or not text.isascii():
                found = _QUOTED_OR_BARE.findall(text)
                cells = [bare.strip() or quoted[1:-1].replace('""', '"') for quoted, bare in found]
            else:
                cells = text.split()
            if len(text) > LONGEST_CELL and max(map(len, cells), default=0) > LONGEST_CELL:
                raise CellTooLong(number)
            if cells:
                yield Row(number, cells)
        return
    started: list[int] = []  # A quoted cell may run over several lines.

    def texts() -> Iterator[str]:
        for number, text in lines:
            if started or text.strip(" \n"):
                started.append(number)
                yield text

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True):
            yield Row(started[0], [cell.strip() for cell in cells])
            started.clear()
    except csv.Error:
        raise CellTooLong(started[0]) from None
