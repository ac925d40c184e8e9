"""Giving a table back as it came, with some of its cells replaced.

In its own format it is copied, by `delimited`, `workbook` or `parquet`. For another, `new_files`
gets its columns in the types that they have in their source.
"""

import itertools
import re
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import dask
import numpy as np

from distl1.core.bounds import Bounds
from distl1.core.errors import require, warn
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source
from distl1.io.inputs.tables import (
    EXACT_IN_FLOATS,
    ExcelTable,
    FrameTable,
    ParquetTable,
    TableParts,
    TextTable,
    column_kinds,
    frame_library,
    label_positions,
    number_positions,
)
from distl1.io.writers.streaming import bands
from distl1.io.writers.tables import delimited, parquet, workbook
from distl1.io.writers.tables.cells import as_type, is_gap, needs_floats, spelled_like
from distl1.io.writers.tables.changes import Changes, Labels
from distl1.io.writers.tables.frames import check_same_rows, editor, frame_like, with_labels
from distl1.io.writers.tables.new_files import Batch, write_new

__all__ = [
    "Labels",
    "export",
    "frame_like",
    "long_integers",
    "part_writer",
    "warn_of_losses",
    "write_like",
]

_FORMATS = {TextTable: ("csv", "tsv"), ExcelTable: ("xlsx",), ParquetTable: ("parquet",)}


def export(matrix: Any, layout: Layout, path: str, name: str, format: str) -> None:
    """A view with its labels. A table has no place for the view's `name`."""

    def batches() -> Iterator[Batch]:
        start, positions = 0, number_positions(layout)
        for band in bands(matrix if layout.sample_axis == 1 else matrix.T, path):
            numbers = 1.0 * band if format == "tsv" and band.dtype == bool else band
            rows = slice(start, start := start + len(band))
            yield rows, dict(zip(positions, numbers.T, strict=True))

    write_new(layout, batches(), path, format)


def write_like(
    source: Source,
    matrix: Any,
    path: str,
    format: str,
    labels: Labels | None = None,
    bounds: Bounds | None = None,
) -> None:
    """Write `source`'s table to a local file, with the numbers of the d x n Dask array."""
    if source.values.table is None:
        return export(matrix, with_labels(source.layout, labels), path, "", format)
    return _Output(source, matrix, path, format, labels, bounds).write(_parts(source), path)


def part_writer(
    source: Source,
    matrix: Any,
    near: str,
    format: str,
    labels: Labels | None = None,
    bounds: Bounds | None = None,
) -> Callable[[str], None]:
    """A function that writes the next of the table's parts to a local file."""
    output, parts = _Output(source, matrix, near, format, labels, bounds), iter(_parts(source))
    return lambda path: output.write([next(parts)], path, with_keys=False)


def warn_of_losses(source: Source, format: str | None, *, as_parts: bool) -> None:
    """Name what an output cannot keep. Without a `format` it has the table's own."""
    parts, lost = _parts(source), list[str]()
    copied = (not format or _is_copied(source, format)) and (as_parts or not _has_keys(source))
    for part in parts[:1]:
        if isinstance(part, ExcelTable):
            lost += workbook.losses(part, copied)
        elif isinstance(part, ParquetTable):
            lost += parquet.losses(parts, copied)
    if any(isinstance(part, TextTable | ExcelTable) and part.has_remarks for part in parts) and (
        not copied or (len(parts) > 1 and not as_parts)
    ):
        lost.append("the lines around the table, such as a title, units, comments or a footer")
    if format not in (None, "csv", "tsv", "xlsx", "parquet"):
        names = source.layout.line_labels(source.layout.dims[1]) or range(source.layout.shape[1])
        if long := ", ".join(repr(names[column]) for column in _long_columns(source)):
            lost.append(f"the last digits of the long integers in {long}")
        if format == "npy" and source.layout.coords:
            lost.append("the header and the labels")
    if lost:
        warn(f"the output cannot keep {'; nor '.join(lost)}")


def long_integers(source: Source) -> dict[int, list[Any]]:
    """The cells of a stored table's columns of integers that floats cannot tell apart."""
    table, columns = source.values.table, _long_columns(source)
    if not columns or table is None or isinstance(table, FrameTable):
        return {}
    parts, positions = _parts(source), number_positions(source.layout)
    found: dict[int, list[Any]] = {column: [] for column in columns}
    if isinstance(parts[0], ParquetTable):
        for group in map(editor, parquet.row_groups(parts, parquet.common_schema(parts))):
            for column, cells in found.items():
                cells += group.cells(positions[column])
    else:
        exact = parts[0].exact()
        found = {c: exact[positions[c]] for c in columns if positions[c] in exact}
    digits = re.compile(r"\s*[-+]?\d+\s*").fullmatch
    return {c: [int(n) if digits(str(n)) else None for n in cells] for c, cells in found.items()}


def _long_columns(source: Source) -> list[int]:
    whole = [column for column, kind in enumerate(column_kinds(source.layout)) if kind == "whole"]
    if not whole:
        return []
    numbers = source.lazy()[0] if source.layout.sample_axis == 1 else source.lazy()[0].T
    flags = (abs(numbers[:, whole]) >= EXACT_IN_FLOATS).any(0).compute(scheduler="threads")
    return list(itertools.compress(whole, flags))


def _parts(source: Source) -> list[Any]:
    table = source.values.table
    return list(table.parts) if isinstance(table, TableParts) else [table]


def _is_copied(source: Source, format: str) -> bool:
    return format in _FORMATS.get(type(_parts(source)[0]), ())


def _has_keys(source: Source) -> bool:
    """Whether labels come from the names of its files, so that one file needs columns for them."""
    return isinstance(table := source.values.table, TableParts) and bool(table.keys)


class _Output:
    def __init__(
        self,
        source: Source,
        matrix: Any,
        near: str,
        format: str,
        labels: Labels | None,
        bounds: Bounds | None,
    ) -> None:
        self.source, self.format, self.parts = source, format, _parts(source)
        self.is_grid = isinstance(self.parts[0], TextTable | ExcelTable)
        rounds = self.is_grid or format != "parquet"
        self.changes = Changes(source, matrix, near, labels=labels, bounds=bounds, rounds=rounds)

    @cached_property
    def _schema(self) -> Any:
        return parquet.common_schema(self.parts)

    @cached_property
    def _grid(self) -> "_Grid":
        return _Grid(self.source, self.changes, self.format)

    def write(self, parts: list[Any], path: str, with_keys: bool = True) -> None:
        source, changes, first = self.source, self.changes, parts[0]
        without = () if with_keys else getattr(source.values.table, "keys", ())
        if not _is_copied(source, self.format) or (with_keys and _has_keys(source)):
            write_new(source.layout, self._batches(parts), path, self.format, without)
        elif isinstance(first, TextTable):
            delimiter = "," if first.is_tsv else first.delimiter
            delimited.copy(parts, changes, path, "\t" if self.format == "tsv" else delimiter)
        elif isinstance(first, ExcelTable):
            workbook.copy(first, changes, path)
        else:
            parquet.copy(parts, self._schema, changes, path)

    def _batches(self, parts: list[Any]) -> Iterator[Batch]:
        changes, layout = self.changes, self.source.layout
        if self.is_grid:
            count = sum(len(part.lines) for part in parts)
            # A sheet's columns may mix types, and Parquet has to know that from the start.
            sizes = changes.batches(count) if isinstance(parts[0], TextTable) else []
            yield from map(self._grid.batch, sizes or [count])
            return
        if isinstance(parts[0], FrameTable):
            frames = parts[0].partitions()
        else:
            frames = parquet.row_groups(parts, self._schema)
        positions = [p for p in label_positions(layout) if p is not None] + number_positions(layout)
        for frame in frames:
            rows = slice(changes.done, changes.done + len(frame))
            if isinstance(parts[0], FrameTable) and frame_library(parts[0].frame) == "dask":
                check_same_rows(frame, changes.columns, changes.observed(rows))
            edit = editor(frame).changed_by(changes)
            columns = {position: edit.column(position) for position in positions}
            if frame_library(frame) == "pyarrow" and self.format != "parquet":
                columns |= _periods(layout, rows)
            yield rows, columns


def _periods(layout: Layout, rows: slice) -> dict[int, Any]:
    """The columns of pandas' periods, which Arrow holds as mere counts."""
    coords = (c for c in layout.coords.values() if {"period", "position"} <= c.attrs.keys())
    return {
        c.attrs["position"]: require("pandas", "tables")
        .DatetimeIndex(c.values[rows])
        .to_period(c.attrs["period"])
        for c in coords
    }


class _Grid:
    """The columns of delimited text or of a sheet, each in the type that its cells show."""

    def __init__(self, source: Source, changes: Changes, format: str) -> None:
        self.changes, table = changes, source.values.table
        assert isinstance(table, TextTable | ExcelTable | TableParts) and table.exact
        self.exact = table.exact()
        for coord in source.layout.coords.values():
            is_typed = coord.values.dtype != object and "period" not in coord.attrs
            fits = format == "parquet" or (format == "xlsx" and "time_zone" not in coord.attrs)
            if is_typed and fits and not isinstance(table, ExcelTable):  # Dates become dates.
                self.exact.pop(coord.attrs.get("position", -1), None)
        whole = {p: c for c, (p, kind) in enumerate(changes.columns) if kind == "whole"}
        changes.decimals |= dict.fromkeys(whole.keys() & self.exact.keys(), 0)
        numbers = (
            changes.numbers[:, list(whole.values())] if whole and format == "parquet" else None
        )
        flags = [] if numbers is None else [needs_floats(np.dtype("i8"), numbers)]
        flags = dask.compute(*flags, scheduler="threads")
        self.integers = {p for own in flags for p, no in zip(whole, own, strict=True) if not no}

    def batch(self, count: int) -> Batch:
        changes = self.changes
        rows = slice(changes.done, changes.done + count)
        old, new = changes.observed(rows), changes.take(count)
        columns: dict[int, Any] = {p: cells[rows] for p, cells in self.exact.items()}
        for position in self.exact.keys() & new.keys():
            values = new[position].values
            if position not in (changes.labels or ()):
                like = (cell for cell in self.exact[position] if not is_gap(cell))
                values = np.array(spelled_like(values, list(itertools.islice(like, 100))), object)
            for row, value in zip(new[position].rows, values, strict=True):
                columns[position][row] = value
        for numbers, (position, kind) in zip(old.T.copy(), changes.columns, strict=True):
            if position in self.exact:
                continue
            if cells := new.get(position):
                numbers[cells.rows] = cells.values.astype(float)
            columns[position], gaps = numbers, np.isnan(numbers)
            if kind == "boolean":
                columns[position] = np.ma.array(numbers == 1, mask=gaps)
            elif position in self.integers:
                columns[position] = np.ma.array(as_type(numbers, np.dtype("i8")), mask=gaps)
        return rows, columns
