"""Delimited text as people save it. It is parsed once, into memory or a temporary file."""

import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

from distl1.core.errors import InputWarning
from distl1.core.options import ReadOptions
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.inputs.tables import SPACES, TextTable
from distl1.io.readers import matrix_market
from distl1.io.readers.input_file import InputFile
from distl1.io.readers.tables import assembly, lines
from distl1.io.readers.tables.cells import is_missing, is_number, is_text, marked
from distl1.io.readers.tables.grid import body_of, exact_columns, naming, read_grid
from distl1.io.readers.tables.lines import CellTooLong, Line, Row, note
from distl1.io.readers.tables.numeric_labels import counts_rows
from distl1.io.readers.tables.structure import (
    CELLS_JUDGED,
    ROWS_JUDGED,
    Structure,
    find_structure,
    usual_width,
)

_SAMPLE_CHARACTERS = 2**20
_WITH_COMMA = re.compile(r"[-+]?(\d+|[1-9]\d{0,2}(\.\d{3})+(?=,))(,\d+([eE][-+]?\d+)?)?")
_COMMENT = re.compile(r"\s*(#|%|//)([ #%]|\s*$)")


def open_file(file: InputFile, options: ReadOptions) -> StoredArray:
    return open_parts({"": file}, options)


def open_parts(files: dict[str, InputFile], options: ReadOptions) -> StoredArray:
    """The rows of one file after another. The first shows the delimiter and the columns."""
    (name, file), *others = files.items()
    with naming(name):
        sample, rest = _start(file, options)
        if sample and sample[0][1].lower().startswith(matrix_market.BANNER) and not others:
            return matrix_market.open_lines(file, itertools.chain(sample, rest))
        delimiter = options.delimiter or _declared_delimiter(sample)
        delimiter = delimiter or _one_column(_evidence(sample), options)
        delimiter = delimiter or _find_delimiter(_evidence(sample), options)
        top = list(_rows(_evidence(sample), delimiter, options))
        structures = [first := find_structure(top, options)]
    heading = [row.cells for row in top if row.line < first.first_line and any(row.cells)][-1:]

    def parts() -> Iterator[tuple[str, Iterator[Row], Structure]]:
        yield name, _rows(_unannounced(sample, rest), delimiter, options), first
        for other, file in others:
            with naming(other):
                own, later = _start(file, options)
                rows = list(_rows(_evidence(own), delimiter, options))
            structures.append(_continued(other, rows, first, heading))
            yield other, _rows(_unannounced(own, later), delimiter, options), structures[-1]

    grid = read_grid(file.location, parts(), options, delimiter)
    stored = replace(grid.stored, locations=tuple(file.location for file in files.values()))
    if options.long:
        return stored
    bodies = partial(_bodies, list(files.values()), structures, delimiter, options)
    exact = partial(exact_columns, bodies, grid.labels, grid.whole)
    tables = {
        name: TextTable(
            read=partial(lines.raw_lines, file, codec := lines.find_codec(file, options.encoding)),
            encoding=codec,
            delimiter=delimiter,
            # Spreadsheets save with semicolons where the comma is the decimal mark.
            decimal=grid.decimal or ("," if delimiter == ";" else "."),
            is_tsv=file.suffix == ".tsv",
            exact=exact,
            **places,
        )
        for (name, file), places in zip(files.items(), grid.places, strict=True)
    }
    return assembly.with_parts(stored, tables, [len(t.lines) for t in tables.values()], exact)


def _start(file: InputFile, options: ReadOptions) -> tuple[list[Line], Iterator[Line]]:
    """The first lines, and the others."""
    text = lines.decode(file, lines.find_codec(file, options.encoding), options.encoding)
    return _sample(rest := itertools.islice(text, options.skip_rows, None)), rest


def _declared_delimiter(sample: list[Line]) -> str | None:
    """In a first line that is meant for Excel."""
    declared = re.fullmatch(r'"?sep=(.)"?\n?', sample[0][1]) if sample else None
    return declared[1] if declared else None


def _unannounced(sample: list[Line], rest: Iterable[Line]) -> Iterator[Line]:
    return itertools.chain(sample[bool(_declared_delimiter(sample)) :], rest)


def _evidence(sample: list[Line]) -> list[Line]:
    return [line for line in _unannounced(sample, ()) if not _COMMENT.match(line[1])]


def _continued(name: str, top: list[Row], first: Structure, heading: list[list[str]]) -> Structure:
    """The structure of a later file, which repeats the header or has none."""
    if first.header and (line := next((row.line for row in top if [row.cells] == heading), 0)):
        return replace(first, first_line=line + 1)
    if top and first.header and not any(map(is_number, top[0].cells)):
        assembly.check_same_columns(name, top[0].cells, heading[0])
    return replace(first, first_line=0, header=[])


def _bodies(
    files: list[InputFile], structures: list[Structure], delimiter: str, options: ReadOptions
) -> Iterator[Row]:
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # They were given once.
        for file, structure in zip(files, structures, strict=True):
            rows = _rows(_unannounced(*_start(file, options)), delimiter, options)
            yield from body_of(rows, structure)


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


def _one_column(sample: list[Line], options: ReadOptions) -> str | None:
    """A delimiter that leaves the lines whole, if their commas are decimal marks, as in 21,5.

    That shows in a header of one name, a number without a comma, or digits as in 3,05 and -0,5.
    """
    lines = [(number, text.strip()) for number, text in sample if text.strip()]
    above = list(itertools.takewhile(lambda line: is_text(line[1].replace(",", "", 1)), lines))
    body = [text for _, text in lines[len(above) :] if text != '""']
    while body and is_text(body[-1]) and "," not in body[-1]:
        body.pop()  # a footer
    marked_cells = marked(body, options.missing_words)
    pairs = [text for text in body if "," in text]
    if options.decimal == "." or options.row_labels or options.label_columns or not pairs:
        return None
    if not all(_WITH_COMMA.fullmatch(cell) or is_missing(cell) for cell in marked_cells):
        return None
    if above and re.search(r",(?! )|^\S+, \S+$", re.sub(r'"[^"]*"|\(.*\)', "x", above[-1][1])):
        return None  # It names two columns.
    digits = any(re.search(r",0\d|^-0,", text) for text in pairs)
    counted = counts_rows([text.partition(",")[0] for text in body])  # as R labels its rows
    if options.decimal or digits or len(pairs) < len(body) or (above and not counted):
        advice = "give --delimiter ',' if it has two"
        if not options.decimal:
            note(lines[len(above)][0], f"read as one column with decimal commas: {advice}")
        return ";"
    if not counted:
        advice = "give --decimal ',' if it is one number, or --delimiter ',' to confirm"
        note(lines[len(above)][0], f"{pairs[0]!r} is read as two numbers: {advice}")
    return None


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
        note(sample[0][0], "read as split by commas: give --delimiter 'space' if that is wrong")
        return ","
    return best
