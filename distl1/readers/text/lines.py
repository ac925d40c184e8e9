"""From the bytes of a text file to numbered rows of cells."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import IO, Any, NamedTuple

from distl1.errors import InputWarning

SPACES = " "  # as a delimiter: any run of spaces and tabs

Line = tuple[int, str]

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_QUOTED_OR_BARE = re.compile(r'"((?:[^"]|"")*)"(?!\S)|([^ \t\r\n]+)')


class TextError(ValueError):
    """Something in the file. Whoever catches this adds the file's name."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


class Row(NamedTuple):
    line: int
    cells: list[str]


def note(line: int, remark: str) -> None:
    warnings.warn(f"line {line}: {remark}", InputWarning, stacklevel=3)


def excerpt(row: Row) -> str:
    return repr(" ".join(row.cells[:8])[:60])


def decode(stream: IO[bytes], encoding: str | None) -> Iterator[Line]:
    """Every line, whatever the compression, the encoding and the line ends."""
    head = _peek(stream)
    for magic, module in _COMPRESSIONS.items():
        if head.startswith(magic):
            head = _peek(stream := module.open(stream))
            break
    codec = next((name for mark, name in _MARKS.items() if head.startswith(mark)), encoding)
    if codec is None and head.count(0) > len(head) // 8:  # UTF-16 without its mark
        codec = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    codec = codecs.lookup(codec or "utf-8").name
    errors = "replace" if codec.startswith(("utf-16", "utf-32")) else "surrogateescape"
    noted = False
    for number, line in enumerate(_lines(stream, codec, errors), 1):
        if "\0" in line.rstrip("\0") or (number == 1 and re.search("[\1-\10\16-\31]", line)):
            raise TextError(number, "binary data, neither text nor a format that distl1 reads")
        if not line.isascii() and _UNDECODED.search(line):
            if encoding is not None:
                raise TextError(number, f"this is not {encoding} text: give another --encoding")
            # Numbers are the same in every code page, so only labels are at stake.
            line = line.encode(codec, errors).decode("cp1252", "replace")
            if not noted:
                note(number, "not UTF-8, so read as cp1252: give --encoding if labels look wrong")
            noted = True
        yield number, line.lstrip("\ufeff").rstrip("\0\x1a")


def _lines(stream: IO[bytes], codec: str, errors: str) -> Iterator[str]:
    with io.TextIOWrapper(stream, codec, errors) as text:
        yield from text


def _peek(stream: IO[bytes]) -> bytes:
    head = stream.read(1024)
    stream.seek(0)
    return head


def split(lines: Iterable[Line], delimiter: str) -> Iterator[Row]:
    """The rows with their cells trimmed, without blank lines."""
    if delimiter == SPACES:
        for number, text in lines:
            if '"' in text or not text.isascii():
                found = _QUOTED_OR_BARE.findall(text)
                cells = [bare.strip() or quoted.replace('""', '"') for quoted, bare in found]
            else:
                cells = text.split()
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
    except csv.Error as error:
        raise TextError(started[0], f"a quote is never closed ({error})") from None
