"""Copying a stored table in its own format, with the cells that changed replaced."""

import itertools
import json
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distl1.core.errors import require
from distl1.io.inputs.source import Source
from distl1.io.inputs.tables import QUOTED, SPACES, ExcelTable, ParquetTable, TextTable
from distl1.io.writers.streaming import bands
from distl1.io.writers.tables.cells import can_hold, differ, number_text, put


class Band(NamedTuple):
    """Some of the table's rows."""

    values: np.ndarray
    changed: np.ndarray


def changes(source: Source, matrix: Any, near: str) -> Iterator[Band]:
    start, upright = 0, source.layout.sample_axis == 1
    for band in bands(matrix if upright else matrix.T, near):
        rows, every = slice(start, start := start + len(band)), slice(None)
        old = source.read(rows, every)[0] if upright else source.read(every, rows)[0].T
        values = band if band.dtype.kind == "f" else band.astype(float)
        yield Band(values=values, changed=differ(old, values))


def _changed_rows(
    table: TextTable | ExcelTable, changed: Iterator[Band]
) -> Iterator[dict[int, np.floating]]:
    """For each row, the new numbers by the position of their cell."""
    for band in changed:
        for values, flags in zip(*band, strict=True):
            yield {table.columns[column]: values[column] for column in np.flatnonzero(flags)}


def copy_text(table: TextTable, changed: Iterator[Band], path: str) -> None:
    """Everything else keeps its bytes: titles, comments, quotes, line ends and the encoding."""
    lines = table.read()
    # A row reaches to the start of the next, as a quoted cell may run over several lines.
    lengths = itertools.chain(np.diff(table.lines), [None])
    with Path(path).open("w", encoding=table.encoding, errors="surrogateescape", newline="") as out:
        out.writelines(itertools.islice(lines, table.lines[0] - 1))
        for length, numbers in zip(lengths, _changed_rows(table, changed), strict=True):
            text = "".join(itertools.islice(lines, length))
            out.write(_with_numbers(text, numbers, table) if numbers else text)


def _with_numbers(text: str, numbers: dict[int, np.floating], table: TextTable) -> str:
    if table.delimiter == SPACES:
        pattern = rf"[\ufeff \t]*({QUOTED}(?!\S)|[^ \t\r\n]+)"
    else:
        end = re.escape(table.delimiter)
        pattern = rf"\ufeff? *((?:{QUOTED})?[^{end}\r\n]*){end}?"
    pieces, done = list[str](), 0
    cells = itertools.islice(re.finditer(pattern, text), max(numbers) + 1)
    for position, cell in enumerate(cells):
        if position in numbers:
            number = number_text(numbers[position], "NaN").replace(".", table.decimal)
            pieces += (
                text[done : cell.start(1)],
                f'"{number}"' if table.delimiter in number else number,
            )
            done = cell.end(1)
    return "".join(pieces) + text[done:]


def copy_workbook(table: ExcelTable, changed: Iterator[Band], path: str) -> None:
    """The formulas of the table's sheet give way to their results, which saving would lose."""
    openpyxl = require("openpyxl", "tables")
    with table.open() as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # on styles that it cannot keep
        book = openpyxl.load_workbook(stream)
        sheet = book[table.sheet]
        if formulas := [cell for row in sheet for cell in row if cell.data_type == "f"]:
            results = openpyxl.load_workbook(stream, data_only=True)[table.sheet]
            for cell in formulas:
                if (result := results[cell.coordinate].value) is not None:
                    put(cell, result)
    for line, numbers in zip(table.lines.tolist(), _changed_rows(table, changed), strict=True):
        for position, number in numbers.items():
            put(sheet.cell(line, position + 1), float(number))
    with Path(path).open("wb") as out:
        book.save(out)


def copy_parquet(table: ParquetTable, changed: Callable[[], Iterator[Band]], path: str) -> None:
    """Takes two passes: the type of each column has to be known before the first row is written."""
    arrow, parquet = require("pyarrow", "tables"), require("pyarrow.parquet", "tables")
    with table.open() as stream:
        original = parquet.ParquetFile(stream)
        schema = original.schema_arrow
        types = [_numpy_type(schema.field(name).type) for name in table.columns]
        floats = {
            name
            for band in changed()
            for name, dtype, values, flags in zip(
                table.columns, types, *map(np.transpose, band), strict=True
            )
            if flags.any() and not can_hold(dtype, values[flags], nullable=True)
        }
        schema = _with_floats(schema, floats)
        batches, waiting = original.iter_batches(), original.schema_arrow.empty_table()
        with Path(path).open("wb") as out, parquet.ParquetWriter(out, schema) as writer:
            for band in changed():
                count = len(band.values)
                while len(waiting) < count:
                    waiting = arrow.concat_tables([waiting, arrow.table(next(batches))])
                columns = dict(zip(schema.names, waiting[:count].columns, strict=True))
                waiting = waiting[count:]
                for name, values, flags in zip(
                    table.columns, *map(np.transpose, band), strict=True
                ):
                    if name in floats:
                        columns[name] = arrow.array(values.astype(float), from_pandas=True)
                    elif flags.any():
                        columns[name] = _replaced(columns[name], values, flags)
                writer.write_table(arrow.table(columns, schema))


def _numpy_type(kind: Any) -> np.dtype:
    types = require("pyarrow", "tables").types
    numeric = types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind)
    return np.dtype(kind.to_pandas_dtype() if numeric else object)


def _replaced(column: Any, values: np.ndarray, changed: np.ndarray) -> Any:
    arrow, compute = require("pyarrow", "tables"), require("pyarrow.compute", "tables")
    gaps = np.isnan(values) | ~changed
    new = arrow.array(np.where(gaps, 0, values).astype(_numpy_type(column.type)), mask=gaps)
    return compute.if_else(changed, new, column)


def _with_floats(schema: Any, names: set[str]) -> Any:
    """pandas keeps its own note of each column's type, and would convert it back."""
    arrow = require("pyarrow", "tables")
    fields = [arrow.field(f.name, arrow.float64()) if f.name in names else f for f in schema]
    metadata = dict(schema.metadata or {})
    if notes := schema.pandas_metadata:
        for column in notes["columns"]:
            if column.get("field_name") in names:
                column |= {"pandas_type": "float64", "numpy_type": "float64", "metadata": None}
        metadata[b"pandas"] = json.dumps(notes)
    return arrow.schema(fields, metadata)
