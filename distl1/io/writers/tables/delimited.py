"""Copying delimited text, with the cells that change replaced."""

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from distl1.io.inputs.tables import QUOTED, SPACES, TextTable
from distl1.io.writers.tables.cells import guarded, is_gap, number_text, quoted, truth_text
from distl1.io.writers.tables.changes import Changes

_UNDECODED = re.compile("[\udc80-\udcff]")
_LINE = re.compile(rf"(?:{QUOTED}|[^\r\n])*(?:\r\n|\r|\n)?")


def copy(parts: Sequence[TextTable], changes: Changes, path: str, delimiter: str) -> None:
    """Everything else keeps its bytes: titles, comments, quotes, line ends and the encoding.

    Of several parts, only the first keeps what is above its rows, and the last what is below.
    """
    encodings = {part.encoding for part in parts}
    encoding = encodings.pop() if len(encodings) == 1 else "utf-8"
    with Path(path).open("w", encoding=encoding, errors="surrogateescape", newline="") as out:
        for number, part in enumerate(parts):
            pieces = _Copy(part, changes).pieces(first=number == 0, last=number == len(parts) - 1)
            if delimiter != part.delimiter:
                pieces = (_delimited_anew(text, part.delimiter, delimiter) for text in pieces)
            out.writelines(pieces)


def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    """Its group is a cell's text, with its quotes."""
    if delimiter == SPACES:
        return re.compile(rf"[\ufeff \t]*({QUOTED}(?!\S)|[^ \t\r\n]+)")
    end = re.escape(delimiter)
    return re.compile(rf"\ufeff? *((?:{QUOTED})?[^{end}\r\n]*){end}?")


class _Copy:
    def __init__(self, table: TextTable, changes: Changes) -> None:
        self.table, self.changes, self.cell = table, changes, _cell_pattern(table.delimiter)
        self.margin = table.columns[0] - changes.columns[0][0]
        self.truths = dict(table.truths)
        # The reader takes bytes that are no UTF-8 for cp1252, and so a label goes back as that.
        self.is_cp1252 = bool(changes.labels) and any(map(_UNDECODED.search, table.read()))

    def pieces(self, first: bool, last: bool) -> Iterator[str]:
        """What is above the rows, and then each row with what follows it."""
        lines, starts = self.table.read(), self.table.lines
        head = "".join(itertools.islice(lines, starts[0] - 1 if len(starts) else None))
        if first:
            yield head if last or len(starts) else _ended(head)
        # A row reaches to the start of the next, as a quoted cell may run over several lines.
        lengths = itertools.chain(np.diff(starts), [None])
        for new, length in zip(self.changes.by_row(len(starts)), lengths, strict=False):
            text = "".join(itertools.islice(lines, length))
            text = self._with_cells(text, new) if new else text
            if length is None and not last:
                text = _ended(_LINE.findall(text)[0])
            yield text if first else text.removeprefix("\ufeff")

    def _with_cells(self, text: str, new: dict[int, Any]) -> str:
        pieces, done = list[str](), 0
        cells = itertools.islice(self.cell.finditer(text), self.margin, self.margin + max(new) + 1)
        for position, cell in enumerate(cells):
            if position in new:
                pieces += text[done : cell.start(1)], self._spelled(new[position], position)
                done = cell.end(1)
        return "".join(pieces) + text[done:]

    def _spelled(self, value: Any, position: int) -> str:
        table = self.table
        if is_gap(value):
            return "NaN"
        if position in self.truths:
            return truth_text(value, self.truths[position])
        if not isinstance(value, str):
            number = number_text(value).replace(".", table.decimal)
            return quoted(number) if table.delimiter in number else number
        if self.is_cp1252:
            value = value.encode("cp1252", "replace").decode(table.encoding, "surrogateescape")
        plain = re.fullmatch(r'[-+]|[^-=+@#%"\s][^"\t\r\n]*', value)
        return value if plain and table.delimiter not in value else guarded(value)


def _ended(text: str) -> str:
    return text if text.endswith(("\r", "\n")) or not text else text + "\n"


def _delimited_anew(text: str, old: str, new: str) -> str:
    """Each cell keeps its text, and gains quotes if that holds the new delimiter."""
    pattern, start = _cell_pattern(old), int(text.startswith("\ufeff"))
    pieces = [text[:start]]
    while start < len(text):
        cells, end = [], start
        while not re.match(r"(#|%|//) ", text[start : start + 3]) and (
            cell := pattern.match(text, end)
        ):
            own, end = cell[1], cell.end()
            if new in own and not own.startswith('"'):
                own = quoted(own)
            cells.append(own)
            if old != SPACES and end == cell.end(1):
                break
        rest = re.compile(r"[^\r\n]*(\r\n|\r|\n|$)").match(text, end)
        assert rest is not None
        pieces += new.join(cells), rest[1] if cells else rest[0]
        start = rest.end()
    return "".join(pieces)
