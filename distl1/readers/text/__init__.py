"""Delimited text as people save it. It is parsed once, into memory or a temporary file."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from distl1.inputs.layout import Layout
from distl1.inputs.stored_array import StoredArray
from distl1.readers.frames import table_layout
from distl1.readers.input_file import InputFile
from distl1.readers.lazy_arrays import RawArray
from distl1.readers.text import numbers
from distl1.readers.text.lines import Line, Row, TextError, decode, note, split
from distl1.readers.text.structure import Structure, find_delimiter, find_structure

BYTES_IN_MEMORY = 2**25
_CELLS_PER_BATCH = 2**17
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 300, 2**20
_COMMENT = re.compile(r"\s*(#|%|//)([ #%]|\s*$)")
_MARKED_CELL = re.compile(r"%|//|#(?![A-Z/0]+[!?]?$)")  # unlike a spreadsheet's #N/A or #DIV/0!
_TOTALS = ("total", "totals", "sum", "grand total")


def open_file(
    file: InputFile,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    row_labels: int | None = None,
    skip_rows: int = 0,
) -> StoredArray:
    with file.open() as stream:
        lines = itertools.islice(decode(stream, encoding), skip_rows, None)
        sample = _sample(lines)
        if sample and (declared := re.fullmatch(r'"?sep=(.)"?\n?', sample[0][1])):  # for Excel
            delimiter, sample = delimiter or declared[1], sample[1:]
        if sample and sample[0][1].startswith("%%MatrixMarket"):
            raise ValueError("read a Matrix Market file with scipy.io.mmread, and pass the array")
        evidence = [line for line in sample if not _COMMENT.match(line[1])]
        delimiter = delimiter or find_delimiter(evidence, decimal)
        structure = find_structure(list(split(evidence, delimiter)), header, row_labels)
        table = _Table(file, structure, delimiter, decimal)
        rows = _body(split(itertools.chain(sample, lines), delimiter), structure)
        while batch := list(itertools.islice(rows, 1 + _CELLS_PER_BATCH // structure.width)):
            table.append(batch)
    return table.field()


def _sample(lines: Iterator[Line]) -> list[Line]:
    sample, size, count = [], 0, 0
    for line in lines:
        sample.append(line)
        size, count = size + len(line[1]), count + (line[1].strip()[:1] not in "#%")
        if count >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and count >= 10):
            break
    return sample


def _body(rows: Iterator[Row], structure: Structure) -> Iterator[Row]:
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
        if _MARKED_CELL.match(first) and not (labelled and any(map(numbers.is_number, cells))):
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
    words = sum(map(numbers.is_text, rest)) >= sum(map(numbers.is_number, rest))
    return words and numbers.is_text(first) and not first[0].isdigit()


class _Table:
    """Collects the numbers and the row labels."""

    def __init__(self, file: InputFile, structure: Structure, delimiter: str, decimal: str | None):
        self.file, self.structure = file, structure
        self.delimiter, self.decimal = delimiter, decimal
        self.labels: dict[int, list[str]] = {column: [] for column in structure.labels}
        inner = range(structure.width - structure.margin)
        self.columns = [column for column in inner if column not in self.labels]
        self.names = [structure.header[c] for c in self.columns] if structure.header else []
        self.blocks: list[np.ndarray] = []
        self.spill: InputFile | None = None
        self.rows = 0
        # Columns on the right with neither a name nor a cell come from trailing delimiters.
        self.used = _filled(self.names)

    def append(self, batch: list[Row]) -> None:
        if self.labels:
            for column, level in self.labels.items():
                level.extend(row.cells[column] for row in batch)
            batch = [Row(line, [cells[c] for c in self.columns]) for line, cells in batch]
        self.last_line = batch[-1].line
        if self.used < len(self.columns):
            self.used = max(self.used, *(_filled(row.cells) for row in batch))
        self.decimal = self.decimal or numbers.decimal_mark(batch, self.delimiter)
        places = [self.structure.margin + column + 1 for column in self.columns]
        parsed = [numbers.parse(row, self.decimal or ".", places) for row in batch]
        self.blocks.append(np.array(parsed, float))
        self.rows += len(batch)
        if self.rows * len(self.columns) * 8 > BYTES_IN_MEMORY:
            self.spill = self.spill or InputFile.scratch(self.file.location)
            with Path(self.spill.path).open("ab") as stream:
                stream.writelines(block.data for block in self.blocks)
            self.blocks = []

    def field(self) -> StoredArray:
        shape, places = (self.rows, self.used), (self.file.location,)
        if 0 in shape:
            raise ValueError("it holds no numbers besides its labels")
        if any(level[-1].lower() in _TOTALS for level in self.labels.values()):
            note(self.last_line, "looks like a total, but is read as data like any other row")
        if self.used < len(self.columns) and not self.names:
            note(self.structure.first_line, "the delimiter that ends every row is ignored")
        if self.spill is None:
            array = np.concatenate(self.blocks)[:, : self.used]
            return StoredArray(array, self._layout(shape), locations=places)
        stored = RawArray(self.spill.open, 0, (self.rows, len(self.columns)), np.dtype(float))
        stored.shape = shape
        return StoredArray(stored, self._layout(shape), "driver", (1, self.used), locations=places)

    def _layout(self, shape: tuple[int, int]) -> Layout:
        header = self.structure.header
        if header is None and not self.labels:
            return Layout(shape)
        index = [_level(level, header[c] if header else "") for c, level in self.labels.items()]
        return table_layout(shape, index, [_level(self.names[: self.used])] if header else [])


def _filled(cells: list[str]) -> int:
    return next((len(cells) - i for i, cell in enumerate(reversed(cells)) if cell), 0)


def _level(labels: list[str], name: str = "") -> tuple[np.ndarray, dict[str, Any]]:
    attrs = {"long_name": _unguarded(name)} if name else {}
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", label) for label in labels):
        return np.array(labels).astype(np.int64), attrs
    return np.array([_unguarded(label) for label in labels], object), attrs


def _unguarded(label: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from taking it for a formula."""
    return label[1:] if re.match(r"'\s*[-=+@]", label) else label
