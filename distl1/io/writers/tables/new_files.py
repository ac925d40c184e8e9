"""Writing a table in a format that it did not come in, or a matrix with its labels as a table."""

import datetime
import itertools
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from distl1.core.errors import InputError, require
from distl1.io.inputs.labels import Coordinate, shown
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.tables import label_positions, number_positions
from distl1.io.writers.tables.cells import checked_for_excel, guarded, is_gap, number_text

# Some rows, and their columns by position: NumPy's, or those of pandas, polars or Arrow. Labels
# that are left out are taken from the layout.
Batch = tuple[slice, dict[int, Any]]

_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_DIGITS = 2**20, 2**14, 15


class _Table:
    def __init__(self, layout: Layout, batches: Iterable[Batch]) -> None:
        down, across = layout.dims
        along = {name: coord for name, coord in layout.coords.items() if coord.dims == (down,)}
        titles = list(along)
        if layout.kind == "table":
            titles = [str(coord.attrs.get("long_name", "")) for coord in along.values()]
        # An index, which has no position, goes first.
        places = [n - len(along) if p is None else p for n, p in enumerate(label_positions(layout))]
        self.labels = dict(zip(places, along.values(), strict=True))
        self._places, self._batches = places + number_positions(layout), batches
        levels = [list(map(str, names)) for _, names in layout.levels(across)]
        self.header = [self._arranged(titles + names) for names in levels]
        self.stand_ins = self._arranged(titles + list(map(str, range(layout.shape[1]))))

    def _arranged(self, cells: list[str]) -> list[str]:
        return [cell for _, cell in sorted(zip(self._places, cells, strict=True))]

    def batches(self, labels_as: Any) -> Iterator[list[Any]]:
        """The columns in their order. `labels_as` makes one of a coordinate."""
        labels: dict[int, Any] = {}
        for rows, columns in self._batches:
            for place in self.labels.keys() - columns.keys() - labels.keys():
                labels[place] = labels_as(self.labels[place])
            yield [columns[p] if p in columns else labels[p][rows] for p in sorted(self._places)]


def check_shape(layout: Layout, format: str) -> None:
    if len(layout.shape) != 2:
        raise InputError(f"{format} holds a matrix, not an array of the shape {layout.shape}")
    height, width = layout.shape
    if format == "xlsx" and (
        height + len(layout.levels(layout.dims[1])) > _EXCEL_ROWS
        or width + len(label_positions(layout)) > _EXCEL_COLUMNS
    ):
        raise InputError(
            f"a sheet holds {_EXCEL_ROWS:,} x {_EXCEL_COLUMNS:,} cells, too few for {height:,} x "
            f"{width:,} numbers and their labels: write CSV or Parquet"
        )


def write_new(
    layout: Layout, batches: Iterable[Batch], path: str, format: str, without: Collection[str] = ()
) -> None:
    """`without` names labels that are left out."""
    check_shape(layout, format)
    kept = {key: c for key, c in layout.coords.items() if c.attrs.get("long_name") not in without}
    layout = replace(layout, coords=kept)
    _WRITERS[format](_Table(layout, batches), path)


def label_texts(coord: Coordinate) -> np.ndarray:
    texts = shown(coord)
    return np.where(np.isnat(coord.values), "", texts) if coord.values.dtype.kind == "M" else texts


def _cells(column: Any) -> list[Any]:
    """Python's objects, with None or NaN for a gap. A float32 stays one, to keep its short text."""
    if isinstance(column, np.ma.MaskedArray):
        return list(column.tolist())
    if (
        "float32" in str(getattr(column, "dtype", "")).lower()
        or str(getattr(column, "type", "")) == "float"
    ):
        return list(np.asarray(column, np.float32))
    if hasattr(column, "isna"):
        return [None if gap else cell for cell, gap in zip(column, column.isna(), strict=True)]
    for name in ("to_pylist", "to_list", "tolist"):
        if hasattr(column, name):
            return list(getattr(column, name)())
    return list(column)


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat().removesuffix("T00:00:00")
    return number_text(cell) if isinstance(cell, float | np.floating) else str(cell)


def _write_text(table: _Table, path: str, delimiter: str) -> None:
    # A row of empty cells could pass for a blank line.
    gap = "" if table.labels and table.header else "NaN"

    def spelled(cell: Any) -> str:
        if is_gap(cell):
            return gap
        return _text(cell) if isinstance(cell, _NUMBERS) else guarded(_text(cell))

    texts = [*table.header, *(map(str, c.values) for c in table.labels.values())]
    plain = all(text.isascii() for cells in texts for text in cells)
    encoding = "utf-8" if plain else "utf-8-sig"  # Excel needs the mark.
    with Path(path).open("w", encoding=encoding, errors="replace", newline="") as out:
        out.writelines(delimiter.join(map(guarded, names)) + "\n" for names in table.header)
        for columns in table.batches(lambda coord: list(label_texts(coord))):
            rows = zip(*(map(spelled, _cells(column)) for column in columns), strict=True)
            out.writelines(delimiter.join(row) + "\n" for row in rows)


def _write_workbook(table: _Table, path: str) -> None:
    openpyxl = require("openpyxl", "tables")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell_of(value: Any) -> Any:
        cell = openpyxl.cell.WriteOnlyCell(sheet)
        if is_gap(value) or value == "":
            return cell
        if not _fits_excel(value):  # openpyxl would take a text that starts with = for a formula.
            cell.value, cell.data_type = checked_for_excel(_text(value)), "s"
        elif isinstance(value, float | np.floating):  # It would also cut a float to 16 digits.
            cell.value, cell.data_type = number_text(value), "n"
        else:
            cell.value = value
        return cell

    for names in table.header:
        sheet.append(list(map(cell_of, names)))
    for columns in table.batches(_excel_values):
        for row in zip(*map(_cells, columns), strict=True):
            sheet.append(list(map(cell_of, row)))
    with Path(path).open("wb") as out:
        book.save(out)


def _fits_excel(value: Any) -> bool:
    """Its numbers have 15 digits, and its times have milliseconds, no zone and no year before 1900.

    What does not fit is written as text.
    """
    if isinstance(value, int | np.integer | Decimal):
        digits = Decimal(value if isinstance(value, Decimal) else int(value)).as_tuple().digits
        return len(digits) <= _EXCEL_DIGITS
    if isinstance(value, datetime.date | datetime.time):
        finer = getattr(value, "microsecond", 0) % 1000 or getattr(value, "nanosecond", 0)
        return not (finer or getattr(value, "tzinfo", None) or getattr(value, "year", 1900) < 1900)
    if isinstance(value, float | np.floating):
        return bool(np.isfinite(value))
    return isinstance(value, datetime.timedelta)


def _excel_values(coord: Coordinate) -> list[Any]:
    if coord.values.dtype.kind == "M" and "time_zone" not in coord.attrs:
        return list(coord.values.astype("datetime64[us]").tolist())
    values = label_texts(coord)
    return list(values.tolist() if values.dtype.kind in "biuf" else map(str, values))


def _write_parquet(table: _Table, path: str) -> None:
    arrow, parquet = require("pyarrow", "tables"), require("pyarrow.parquet", "tables")
    names = [" / ".join(dict.fromkeys(parts)) for parts in zip(*table.header, strict=True)]
    names = [name or f"Unnamed: {i}" for i, name in enumerate(names or table.stand_ins)]
    if len(set(names)) < len(names):
        raise InputError("Parquet needs a different name for each column: write CSV or Excel")
    pieces = (arrow.table(list(map(as_arrow, c)), names) for c in table.batches(arrow_labels))
    first = next(pieces, arrow.table([arrow.nulls(0)] * len(names), names))
    # Only a column of text can be without a type in its first rows.
    schema = arrow.schema(
        f.with_type(arrow.string()) if f.type == "null" else f for f in first.schema
    )
    with Path(path).open("wb") as out, parquet.ParquetWriter(out, schema) as writer:
        for piece in itertools.chain([first], pieces):
            writer.write_table(piece.cast(schema))


def as_arrow(column: Any) -> Any:
    """In its own type, or as text if it mixes several."""
    arrow = require("pyarrow", "tables")
    if isinstance(column, arrow.Array | arrow.ChunkedArray):
        return column
    column = column.sparse.to_dense() if hasattr(column, "sparse") else column
    try:
        own = getattr(column, "to_arrow", None)
        return own() if own else arrow.array(column, from_pandas=True)
    except (arrow.ArrowException, OverflowError, TypeError):
        return arrow.array([None if is_gap(cell) else _text(cell) for cell in _cells(column)])


def arrow_labels(coord: Coordinate) -> Any:
    arrow = require("pyarrow", "tables")
    if coord.values.dtype.kind not in "mM":
        values = shown(coord)
        return arrow.array(values if values.dtype.kind in "biuf" else list(map(str, values)))
    times = arrow.array(coord.values, from_pandas=True)
    zone = coord.attrs.get("time_zone")
    return times.cast(arrow.timestamp(times.type.unit, zone)) if zone else times


_NUMBERS = (int, float, Decimal, np.integer, np.floating, np.bool_)
_WRITERS: dict[str, Any] = {
    "csv": partial(_write_text, delimiter=","),
    "tsv": partial(_write_text, delimiter="\t"),
    "parquet": _write_parquet,
    "xlsx": _write_workbook,
}
