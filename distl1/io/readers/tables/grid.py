"""Reading the table out of rows of cells, which come from delimited text or from a spreadsheet."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from distl1.core.options import ReadOptions
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.inputs.tables import Level
from distl1.io.readers.input_file import InputFile
from distl1.io.readers.tables import assembly
from distl1.io.readers.tables.cells import decimal_mark, is_number, is_text, parse, unguarded
from distl1.io.readers.tables.labels import INDEX_NAME, check_words, declared_labels, level_of
from distl1.io.readers.tables.lines import Row, TextError, note
from distl1.io.readers.tables.structure import Structure

_CELLS_PER_BATCH = 2**17
_MARKED_CELL = re.compile(r"%|//|#(?![A-Z/0]+[!?]?$)")  # unlike a spreadsheet's #N/A or #DIV/0!
_TOTALS = ("total", "totals", "sum", "grand total")


class Grid(NamedTuple):
    stored: StoredArray
    lines: np.ndarray  # where each row of the matrix is, counted from 1
    columns: list[int]  # where each of its columns is, counted from 0
    decimal: str


def read_grid(
    file: InputFile, rows: Iterable[Row], structure: Structure, options: ReadOptions, delimiter: str
) -> Grid:
    reader = _Reader(file, structure, options, delimiter)
    body = _body(rows, structure)
    while batch := list(itertools.islice(body, 1 + _CELLS_PER_BATCH // structure.width)):
        reader.append(batch)
    return reader.finish()


def _body(rows: Iterable[Row], structure: Structure) -> Iterator[Row]:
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
        self, file: InputFile, structure: Structure, options: ReadOptions, delimiter: str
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
        self.numbers = assembly.Collector(file)
        self.lines: list[np.ndarray] = []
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
        self.numbers.append(np.array([parse(row, self.decimal or ".", places) for row in batch]))
        self.lines.append(np.array([row.line for row in batch]))

    def finish(self) -> Grid:
        if not (self.numbers.rows and self.used):
            raise ValueError("it holds no numbers besides its labels")
        numbers, columns = self.numbers.stored(self.used), self.columns[: self.used]
        index = [
            _level(cells, self.names[column]).at(column) for column, cells in self.labels.items()
        ]
        if self.options.long:
            stored = assembly.long_table(numbers, index, self.names[columns[0]], self.options)
        else:
            self._review()
            header = [
                _level([names[column] for column in columns], name)
                for name, names in self.structure.header
            ]
            stored = assembly.wide_table(numbers, index, header)
        return Grid(
            stored=stored,
            lines=np.concatenate(self.lines),
            columns=[self.structure.margin + column for column in columns],
            decimal=self.decimal or ".",
        )

    def _review(self) -> None:
        """The structure was found in the first lines, and only now are the others known."""
        certain = declared_labels(self.names, self.options)
        for column, cells in self.labels.items():
            name = self.names[column]
            named_as_index = self.structure.header and INDEX_NAME.fullmatch(name)
            if column not in certain and not named_as_index:
                check_words(repr(name) if name else f"{column} (counted from 0)", cells)
        if any(cells[-1].lower() in _TOTALS for cells in self.labels.values()):
            note(self.lines[-1][-1], "looks like a total, but is read as data like any other row")
        if self.used < len(self.columns) and not self.structure.header:
            note(self.structure.first_line, "the delimiter that ends every row is ignored")


def _filled(cells: list[str]) -> int:
    return next((len(cells) - i for i, cell in enumerate(reversed(cells)) if cell), 0)


def _level(cells: list[str], name: str) -> Level:
    return level_of([unguarded(cell) for cell in cells], name)
