"""Reading the table out of rows of cells, which come from delimited text or from a spreadsheet."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from distl1.core.geometry import Kind
from distl1.core.options import ReadOptions
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.inputs.tables import Level, is_code
from distl1.io.readers.tables import assembly
from distl1.io.readers.tables.cells import (
    are_truths,
    decimal_mark,
    is_missing,
    is_missing_label,
    is_number,
    is_text,
    parse,
    unguarded,
)
from distl1.io.readers.tables.labels import (
    INDEX_NAME,
    check_words,
    declared_labels,
    level_of,
    with_gap_words,
)
from distl1.io.readers.tables.lines import Row, TextError, note
from distl1.io.readers.tables.structure import Structure

_CELLS_PER_BATCH = 2**17
_MARKED_CELL = re.compile(r"%|//|#(?![A-Z/0]+[!?]?$)")  # unlike a spreadsheet's #N/A or #DIV/0!
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_TOTALS = ("total", "totals", "sum", "grand total")


class Grid(NamedTuple):
    stored: StoredArray
    decimal: str | None  # None if no cell has a decimal mark
    places: list[dict[str, Any]]  # for each part, the fields of its `GridTable`
    labels: list[int]  # the positions of the columns that label the rows
    whole: list[int]  # and of those that hold whole numbers


def read_grid(
    location: str,
    parts: Iterable[tuple[str, Iterable[Row], Structure]],
    options: ReadOptions,
    delimiter: str,
) -> Grid:
    """Each part has a name, its rows and its structure. They differ only in where they start."""
    reader, places = None, []
    for name, rows, structure in parts:
        reader = reader or _Reader(location, structure, options, delimiter)
        total, lines = itertools.count(), [np.empty(0, int)]
        body = body_of((row for row in rows if not any(row.cells) or next(total) >= 0), structure)
        with naming(name):
            while batch := list(itertools.islice(body, 1 + _CELLS_PER_BATCH // structure.width)):
                reader.append(batch)
                lines.append(np.array([row.line for row in batch]))
        others = next(total) - sum(map(len, lines)) - len(structure.header)
        places.append({"lines": np.concatenate(lines), "has_remarks": others > 0})
    assert reader is not None
    return reader.finish(places)


@contextlib.contextmanager
def naming(part: str) -> Iterator[None]:
    """Say which of several files an error is in."""
    try:
        yield
    except TextError as error:
        if not part:
            raise
        raise ValueError(f"{part}, {error}") from error


def exact_columns(
    rows: Callable[[], Iterable[Row]], labels: list[int], whole: list[int]
) -> dict[int, list[Any]]:
    """The texts of the labels, and the whole numbers that are codes. `rows` are a body's."""
    codes = {c for row in (rows() if whole else ()) for c in whole if is_code(row.cells[c])}
    found: dict[int, list[Any]] = {column: [] for column in (*labels, *codes)}
    for row in rows() if found else ():
        for column, cells in found.items():
            cell = row.cells[column]
            is_gap = is_missing(cell) if column in codes else not cell
            cells.append(None if is_gap else str(unguarded(cell)))
    for column in codes:
        if all(
            _PLAIN_INTEGER.fullmatch(cell) and abs(int(cell)) < 2**63
            for cell in filter(None, found[column])
        ):
            found[column] = [cell and int(cell) for cell in found[column]]
    return found


def body_of(rows: Iterable[Row], structure: Structure) -> Iterator[Row]:
    """The rows of the table, all of its width and without the margin."""
    width, margin = structure.width, structure.margin
    empty: list[Row] = []  # only delimiters
    remarks: list[Row] = []  # a footer, if no numbers follow
    for row in itertools.dropwhile(lambda row: row.line < structure.first_line, rows):
        line, cells = row
        first = cells[margin] if len(cells) > margin else ""
        if not any(cells):
            empty += [row] * (len(cells) == width and not structure.labels)
            continue
        labelled = 0 in structure.labels and len(cells) >= width
        if _MARKED_CELL.match(first) and not (labelled and any(map(is_number, cells))):
            continue  # A comment, unlike the label "% change".
        prose = len(cells) != width or not any(cells[margin + 1 :])
        if prose and width > 1 and not labelled and _is_prose(first, cells[margin + 1 :]):
            remarks.append(row)
            continue
        if remarks:
            raise TextError(remarks[0].line, f"{remarks[0].cells[margin]!r} interrupts the table")
        if len(cells) < width or any(cells[width:]) or any(cells[:margin]):
            raise TextError(
                line, f"{len(cells)} cells, but other rows have {width}: write NA for a missing one"
            )
        if empty:
            note(empty[0].line, "only delimiters, so read as a row of missing values")
        yield from (Row(kept.line, kept.cells[margin:width]) for kept in (*empty, row))
        empty = []
    if remarks:
        note(remarks[0].line, f"skipped as a footer: {remarks[0].cells[margin][:60]!r}")


def _is_prose(first: str, rest: list[str]) -> bool:
    words = sum(map(is_text, rest)) >= sum(map(is_number, rest))
    return words and is_text(first) and not first[0].isdigit()


class _Reader:
    """Collects the numbers and the row labels, a batch of rows at a time."""

    def __init__(
        self, location: str, structure: Structure, options: ReadOptions, delimiter: str
    ) -> None:
        self.structure, self.options = structure, options
        self.delimiter = delimiter
        self.decimal: str | None = options.decimal
        self.names = [str(unguarded(name)) for name in structure.names]
        if options.long:
            *labels, value = assembly.long_columns(self.names, options)
            self.columns = [value]
        else:
            labels = structure.labels
            self.columns = sorted(set(range(len(self.names))) - set(labels))
        self.labels: dict[int, list[str]] = {column: [] for column in labels}
        self.spellings: dict[str, str] = {}  # A label that recurs is held once.
        self.numbers = assembly.Collector(location)
        self.last_line = 0
        self.truth_cells: dict[int, str] = {}
        # For each column, whether it has had a number, and only whole ones or only truth values.
        self.seen = np.zeros(len(self.columns), bool)
        self.whole, self.truths = ~self.seen, ~self.seen
        # Columns on the right with neither a name nor a cell come from trailing delimiters.
        self.used = _filled([self.names[column] for column in self.columns])

    def append(self, batch: list[Row]) -> None:
        for column, level in self.labels.items():
            cells = [row.cells[column] for row in batch]
            level += map(self.spellings.setdefault, cells, cells)
        if self.labels:
            batch = [Row(line, [cells[c] for c in self.columns]) for line, cells in batch]
        if self.used < len(self.columns):
            self.used = max(self.used, *(_filled(row.cells) for row in batch))
        self.decimal = self.decimal or decimal_mark(batch, self.delimiter)
        places = [self.structure.margin + column + 1 for column in self.columns]
        block = np.array([parse(row, self.decimal or ".", places) for row in batch])
        self.numbers.append(block)
        self.seen |= ~np.isnan(block).all(0)
        self.whole &= ~(block > np.floor(block)).any(0)
        for column in np.flatnonzero(self.whole).tolist():
            texts = {row.cells[column] for row in batch}
            self.truths[column] = self.truths[column] and are_truths(texts)
            texts = {cell for cell in texts if not cell.isdecimal() and not is_missing(cell)}
            if self.truths[column] and texts:
                self.truth_cells.setdefault(self.columns[column], min(texts))
            self.whole[column] = not any((self.decimal or ".") in cell for cell in texts)
        self.truths &= self.whole
        self.last_line = batch[-1].line

    def finish(self, places: list[dict[str, Any]]) -> Grid:
        if not (self.numbers.rows and self.used):
            raise ValueError("it holds no numbers besides its labels")
        numbers, columns = self.numbers.stored(self.used), self.columns[: self.used]
        index = [
            with_gap_words(_level(cells, self.names[column]), is_missing_label, cells).at(column)
            for column, cells in self.labels.items()
        ]
        if self.options.long:
            stored = assembly.long_table(numbers, index, self.names[columns[0]], self.options)
        else:
            self._review(places[0]["lines"])
            header = [
                _level([names[column] for column in columns], name)
                for name, names in self.structure.header
            ]
            stored = assembly.wide_table(numbers, index, header, self._kinds())
        kinds = dict(zip(columns, self._kinds(), strict=True))
        shared = {
            "columns": [self.structure.margin + column for column in columns],
            "truths": tuple((c, self.truth_cells[c]) for c in columns if kinds[c] == "boolean"),
        }
        whole = [column for column in columns if kinds[column] == "whole"]
        return Grid(stored, self.decimal, [p | shared for p in places], list(self.labels), whole)

    def _kinds(self) -> list[Kind]:
        flags = zip(self.truths & self.seen, self.whole & self.seen, strict=True)
        kinds: list[Kind] = ["boolean" if t else "whole" if w else "real" for t, w in flags]
        return kinds[: self.used]

    def _review(self, lines: np.ndarray) -> None:
        """The structure was found in the first lines, and only now are the others known."""
        certain = declared_labels(self.names, self.options)
        for column, cells in self.labels.items():
            name = self.names[column]
            named_as_index = self.structure.header and INDEX_NAME.fullmatch(name)
            if column not in certain and not named_as_index:
                check_words(repr(name) if name else f"{column} (counted from 0)", cells)
        if any(cells[-1].lower() in _TOTALS for cells in self.labels.values()):
            note(self.last_line, "looks like a total, but is read as data like any other row")
        if len(self.names) == 1 and len(skips := np.flatnonzero(np.diff(lines) > 1)):
            note(lines[skips[0]] + 1, "skipped: write NA if it stands for a gap in this column")
        if self.used < len(self.columns) and not self.structure.header:
            note(self.structure.first_line, "the delimiter that ends every row is ignored")


def _filled(cells: list[str]) -> int:
    return next((len(cells) - i for i, cell in enumerate(reversed(cells)) if cell), 0)


def _level(cells: list[str], name: str) -> Level:
    return level_of([unguarded(cell) for cell in cells], name)
