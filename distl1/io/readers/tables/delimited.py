"""Delimited text as people save it. It is parsed once, into memory or a temporary file."""

import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

from distl1.core.options import ReadOptions
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.inputs.tables import SPACES, TextTable
from distl1.io.readers import matrix_market
from distl1.io.readers.input_file import InputFile
from distl1.io.readers.tables import lines
from distl1.io.readers.tables.cells import is_number, is_text, marked
from distl1.io.readers.tables.grid import read_grid
from distl1.io.readers.tables.lines import CellTooLong, Line, Row, note
from distl1.io.readers.tables.structure import (
    CELLS_JUDGED,
    ROWS_JUDGED,
    find_structure,
    usual_width,
)

_SAMPLE_CHARACTERS = 2**20
_COMMENT = re.compile(r"\s*(#|%|//)([ #%]|\s*$)")


def open_file(file: InputFile, options: ReadOptions) -> StoredArray:
    codec, delimiter = lines.find_codec(file, options.encoding), options.delimiter
    rest = itertools.islice(lines.decode(file, codec, options.encoding), options.skip_rows, None)
    sample = _sample(rest)
    if sample and sample[0][1].lower().startswith(matrix_market.BANNER):
        return matrix_market.open_lines(file, itertools.chain(sample, rest))
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?\n?', sample[0][1])):  # for Excel
        delimiter, sample = delimiter or declared[1], sample[1:]
    evidence = [line for line in sample if not _COMMENT.match(line[1])]
    delimiter = delimiter or _find_delimiter(evidence, options)
    structure = find_structure(list(_rows(evidence, delimiter, options)), options)
    rows = _rows(itertools.chain(sample, rest), delimiter, options)
    grid = read_grid(file, rows, structure, options, delimiter)
    if options.long:
        return grid.stored
    table = TextTable(
        read=partial(lines.raw_lines, file, codec),
        encoding=codec,
        delimiter=delimiter,
        decimal=grid.decimal,
        lines=grid.lines,
        columns=grid.columns,
    )
    return replace(grid.stored, table=table)


def _sample(rest: Iterator[Line]) -> list[Line]:
    sample, size, count = [], 0, 0
    for line in rest:
        sample.append(line)
        size, count = size + len(line[1]), count + (line[1].strip()[:1] not in "#%")
        if count >= ROWS_JUDGED or (size > _SAMPLE_CHARACTERS and count >= 10):
            break
    return sample


def _rows(text: Iterable[Line], delimiter: str, options: ReadOptions) -> Iterator[Row]:
    rows, words = lines.split(text, delimiter), options.missing_words
    return (Row(line, marked(cells, words)) for line, cells in rows) if words else rows


class _Reading:
    """The top of a file, as one delimiter splits it."""

    def __init__(self, rows: list[Row]) -> None:
        self.width = usual_width(rows)
        full = [row for row in rows if len(row.cells) == self.width]
        self.cells = [row.cells[:CELLS_JUDGED] for row in full]
        self.numeric = [cells for cells in self.cells if any(map(is_number, cells))]
        self.texts = [list(map(is_text, cells)) for cells in self.numeric]
        self.score = sum(len(row) - 2 * sum(row) for row in self.texts)
        # Unlike a few lines of a title that happen to hold the delimiter.
        self.fits = len(full) >= min(2, len(rows)) and 2 * len(full) > len(rows) - rows.index(
            full[0]
        )
        self.has_header = self.fits and self.width > 1 and all(map(is_text, self.cells[0][1:]))

    @property
    def text_only_leads(self) -> bool:
        return not any(any(row[1:]) for row in self.texts[1:] or self.texts)

    @property
    def is_labelled(self) -> bool:
        """Whether each row starts with a label that has a letter in it."""
        lettered = all(re.search(r"[^\W\d]", cells[0]) for cells in self.numeric)
        return self.fits and self.text_only_leads and lettered


def _find_delimiter(sample: list[Line], options: ReadOptions) -> str:
    """The one that a header confirms, or else that gives the most numbers in rows of one width."""
    readings = {}
    for delimiter in ("\t", ";", "|", ",", SPACES):
        if delimiter == options.decimal and not any('"' in text for _, text in sample):
            continue
        try:
            rows = list(_rows(sample, delimiter, options))
        except CellTooLong as error:
            if delimiter in dict(sample)[error.line]:
                raise
            continue
        if not rows or not (reading := _Reading(rows)).numeric:
            continue
        if reading.width == 1 and delimiter != SPACES:
            continue
        joined = map(",".join, reading.cells)
        if delimiter == "," and all(re.search(r"\d,\d+ -?\d+,\d", line) for line in joined):
            continue  # 1,5 200,25 is two numbers, and 5 200 is none of them.
        # Commas and spaces also occur inside numbers and labels. The others hardly do.
        if delimiter in "\t;|" and reading.fits and reading.text_only_leads:
            return delimiter
        readings[delimiter] = reading
    if options.long:  # It has three columns or more, and its labels may hold spaces.
        readings = {d: reading for d, reading in readings.items() if reading.width > 2} or readings
    best = max(readings, key=lambda d: (readings[d].has_header, readings[d].score), default=SPACES)
    labelled = "," in readings and readings[","].is_labelled  # as in Jan 1 2000,39
    if best == SPACES and labelled and not readings[best].has_header:
        note(sample[0][0], "read as split by commas: give --delimiter space if that is wrong")
        return ","
    return best
