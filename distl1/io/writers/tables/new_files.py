"""Writing a matrix as a table, with its labels in the columns that they came from."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from distl1.core.errors import InputError, require
from distl1.io.inputs.labels import Coordinate, shown
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.tables import label_positions, number_positions
from distl1.io.writers.streaming import bands
from distl1.io.writers.tables.cells import guarded, number_text, put

_EXCEL_ROWS, _EXCEL_COLUMNS = 2**20, 2**14


class _Table:
    def __init__(self, matrix: Any, layout: Layout, near: str) -> None:
        self.matrix, self.near = matrix if layout.sample_axis == 1 else matrix.T, near
        down, across = layout.dims
        along = {name: coord for name, coord in layout.coords.items() if coord.dims == (down,)}
        self.labels = list(along.values())
        titles = list(along)
        if layout.kind == "table":
            titles = [str(coord.attrs.get("long_name", "")) for coord in self.labels]
        # An index, which has no position, goes first.
        positions = [-1 if at is None else at for at in label_positions(layout)]
        self._order = np.argsort(positions + number_positions(layout), kind="stable").tolist()
        levels = [names for _, names in layout.levels(across)]
        self.header = [self.arranged(titles, list(map(str, names))) for names in levels]
        self.titles = titles

    def arranged(self, labels: list[Any], numbers: list[Any]) -> list[Any]:
        cells = labels + numbers
        return [cells[index] for index in self._order]

    def bands(self) -> Iterator[tuple[slice, np.ndarray]]:
        start = 0
        for band in bands(self.matrix, self.near):
            yield slice(start, start := start + len(band)), band


def check_shape(layout: Layout, format: str) -> None:
    if len(layout.shape) != 2:
        raise InputError(f"{format} holds a matrix, not an array of the shape {layout.shape}")


def write_new(matrix: Any, layout: Layout, path: str, format: str) -> None:
    check_shape(layout, format)
    _WRITERS[format](_Table(matrix, layout, path), path)


def label_texts(coord: Coordinate) -> np.ndarray:
    texts = shown(coord)
    return np.where(np.isnat(coord.values), "", texts) if coord.values.dtype.kind == "M" else texts


def _write_text(table: _Table, path: str, delimiter: str) -> None:
    labels = [list(map(guarded, label_texts(coord))) for coord in table.labels]
    header = [list(map(guarded, names)) for names in table.header]
    gap = "" if labels and header else "NaN"  # A row of empty cells could pass for a blank line.
    plain = all(cell.isascii() for cells in (*labels, *header) for cell in cells)
    encoding = "utf-8" if plain else "utf-8-sig"  # Excel needs the mark.
    with Path(path).open("w", encoding=encoding, errors="replace", newline="") as out:
        out.writelines(delimiter.join(names) + "\n" for names in header)
        for rows, band in table.bands():
            for row, values in enumerate(
                band if band.dtype.kind == "f" else 1.0 * band, rows.start
            ):
                numbers = [number_text(number, gap) for number in values]
                out.write(delimiter.join(table.arranged([c[row] for c in labels], numbers)) + "\n")


def _write_workbook(table: _Table, path: str) -> None:
    openpyxl = require("openpyxl", "tables")
    height, width = table.matrix.shape
    if height + len(table.header) > _EXCEL_ROWS or width + len(table.labels) > _EXCEL_COLUMNS:
        raise InputError(
            f"a sheet holds {_EXCEL_ROWS:,} x {_EXCEL_COLUMNS:,} cells, too few for {height:,} x "
            f"{width:,} numbers and their labels: write CSV or Parquet"
        )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def append(values: list[Any]) -> None:
        sheet.append([put(openpyxl.cell.WriteOnlyCell(sheet), value) for value in values])

    labels = [_excel_values(coord) for coord in table.labels]
    for names in table.header:
        append(names)
    for rows, band in table.bands():
        for row, values in enumerate(band.tolist(), rows.start):
            append(table.arranged([cells[row] for cells in labels], values))
    with Path(path).open("wb") as out:
        book.save(out)


def _excel_values(coord: Coordinate) -> list[Any]:
    """Excel has dates, but no time zones."""
    if coord.values.dtype.kind == "M" and "time_zone" not in coord.attrs:
        return list(coord.values.astype("datetime64[us]").tolist())
    values = label_texts(coord)
    return list(values.tolist() if values.dtype.kind in "biuf" else map(str, values))


def _write_parquet(table: _Table, path: str) -> None:
    arrow, parquet = require("pyarrow", "tables"), require("pyarrow.parquet", "tables")
    labels = [arrow_labels(coord) for coord in table.labels]
    names = [" / ".join(dict.fromkeys(parts)) for parts in zip(*table.header, strict=True)]
    names = names or table.arranged(table.titles, list(map(str, range(table.matrix.shape[1]))))
    names = [name or f"Unnamed: {position}" for position, name in enumerate(names)]
    if len(set(names)) < len(names):
        raise InputError("Parquet needs a different name for each column: write CSV or Excel")
    kinds = [arrow.from_numpy_dtype(table.matrix.dtype)] * table.matrix.shape[1]
    kinds = table.arranged([column.type for column in labels], kinds)
    schema = arrow.schema(zip(names, kinds, strict=True))
    with Path(path).open("wb") as out, parquet.ParquetWriter(out, schema) as writer:
        for rows, band in table.bands():
            numbers = [arrow.array(column, from_pandas=True) for column in band.T]
            columns = table.arranged([column[rows] for column in labels], numbers)
            writer.write_table(arrow.table(columns, schema=schema))


def arrow_labels(coord: Coordinate) -> Any:
    arrow = require("pyarrow", "tables")
    if coord.values.dtype.kind not in "mM":
        values = shown(coord)
        return arrow.array(values if values.dtype.kind in "biuf" else list(map(str, values)))
    times = arrow.array(coord.values, from_pandas=True)
    zone = coord.attrs.get("time_zone")
    return times.cast(arrow.timestamp(times.type.unit, zone)) if zone else times


_WRITERS: dict[str, Any] = {
    "csv": partial(_write_text, delimiter=","),
    "tsv": partial(_write_text, delimiter="\t"),
    "parquet": _write_parquet,
    "xlsx": _write_workbook,
}
