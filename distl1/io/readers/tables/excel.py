"""Excel workbooks. A sheet is read like delimited text, so it may have a title and a footer."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distl1.core.errors import require
from distl1.core.options import ReadOptions
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.inputs.tables import ExcelTable, is_code
from distl1.io.readers.catalog import Catalog, Entry
from distl1.io.readers.input_file import InputFile
from distl1.io.readers.tables.cells import is_missing, is_number, marked, spelled
from distl1.io.readers.tables.grid import read_grid
from distl1.io.readers.tables.lines import Row
from distl1.io.readers.tables.structure import ROWS_JUDGED, find_structure


def open_file(file: InputFile, options: ReadOptions) -> Catalog:
    """The sheets. One that is hidden, or has no numbers at its top, is read only if named."""
    catalog = {}
    with _workbook(file, results=True) as book:
        for sheet in book.worksheets:
            height = sheet.max_row or 0
            sheet.reset_dimensions()  # Some programs state them wrongly.
            top = list(itertools.islice(sheet.iter_rows(values_only=True), ROWS_JUDGED))
            numeric = any(is_number(spelled(value, ".")) for row in top for value in row)
            catalog[sheet.title] = Entry(
                shape=(max(height, len(top)), max(map(len, top), default=0)),
                dtype=np.dtype(float if numeric and sheet.sheet_state == "visible" else object),
                open=partial(_open_sheet, file, sheet.title, options),
            )
    return catalog


def _open_sheet(file: InputFile, title: str, options: ReadOptions) -> StoredArray:
    options = replace(options, decimal=options.decimal or ".")
    rows = _rows(_values(file, title), options)[options.skip_rows :]
    judged = list(itertools.islice((row for row in rows if any(row.cells)), ROWS_JUDGED))
    structure = find_structure(judged, options)
    grid = read_grid(file.location, [("", rows, structure)], options, delimiter="")
    if options.long:
        return grid.stored
    table = ExcelTable(open=file.open, sheet=title, **grid.places[0])
    exact = partial(_exact_columns, file, table, structure.margin, grid.labels, options)
    return replace(grid.stored, table=replace(table, exact=exact))


def _exact_columns(
    file: InputFile, table: ExcelTable, margin: int, labels: list[int], options: ReadOptions
) -> dict[int, list[Any]]:
    """The labels in their own types, and the numbers that are codes or are stored as text."""
    values, found = _values(file, table.sheet), {}
    rows = [values[line - 1][margin:] for line in table.lines]
    for column in (*labels, *(place - margin for place in table.columns)):
        cells = [row[column] if column < len(row) and row[column] != "" else None for row in rows]
        if column not in labels:
            texts = marked([spelled(cell, ".").strip() for cell in cells], options.missing_words)
            cells = [None if is_missing(t) else cell for t, cell in zip(texts, cells, strict=True)]
            kinds = set(map(type, cells)) - {type(None)}
            if kinds != {str} and (float in kinds or not any(map(is_code, texts))):
                continue
        found[column] = cells
    return found


def _values(file: InputFile, title: str) -> list[list[Any]]:
    """A formula gives its result, or its own text if none was saved."""
    has_formulas, values = False, []
    for row in _cells(file, title, results=False):
        has_formulas |= any(cell.data_type == "f" for cell in row)
        values.append([cell.value for cell in row])
    if has_formulas:
        for own, row in zip(values, _cells(file, title, results=True), strict=True):
            for column, cell in enumerate(row):
                if cell.value is not None or cell.data_type == "str":  # an empty text
                    own[column] = cell.value
    return values


def _rows(values: list[list[Any]], options: ReadOptions) -> list[Row]:
    """All of one width."""
    texts = [[spelled(value, options.decimal or ".").strip() for value in row] for row in values]
    width = max((c + 1 for row in texts for c, text in enumerate(row) if text), default=0)
    return [
        Row(number, marked((row + [""] * width)[:width], options.missing_words))
        for number, row in enumerate(texts, 1)
    ]


def _cells(file: InputFile, title: str, results: bool) -> Iterator[tuple[Any, ...]]:
    with _workbook(file, results) as book:
        book[title].reset_dimensions()
        yield from book[title].iter_rows()


@contextlib.contextmanager
def _workbook(file: InputFile, results: bool) -> Iterator[Any]:
    openpyxl = require("openpyxl", "tables")
    with file.open() as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # on styles that it cannot keep
        yield openpyxl.load_workbook(stream, read_only=True, data_only=results, keep_links=False)
