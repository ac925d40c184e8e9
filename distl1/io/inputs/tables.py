"""The layout of a table, and where its numbers are in the file that it came from."""

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import numpy as np

from distl1.core.errors import require
from distl1.core.geometry import Kind
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import Layout

TABLE_DIMS = ("row", "column")
SPACES = " "  # as a delimiter: any run of spaces and tabs
QUOTED = r'"(?:[^"]++|"")*+"'

EXACT_IN_FLOATS = 2**53

# Reads again the columns that the matrix and the layout may not have as they are in the file: its
# labels and its codes. They are lists by position, with None for an empty cell.
Exact = Callable[[], dict[int, list[Any]]]

_CODE = re.compile(r"[-+]?(0\d+|\d{16,})|\+\d{7,}")
_FRAMES = {
    "pandas": ("DataFrame",),
    "polars": ("DataFrame", "LazyFrame"),
    "pyarrow": ("Table", "RecordBatch"),
    "dask": ("DataFrame",),
}
_NOTED_KINDS: tuple[Kind, ...] = ("whole", "boolean")


def frame_library(data: Any) -> str | None:
    """Which library's frame this is, if any. None is imported to find out."""
    for kind in type(data).__mro__:
        library = kind.__module__.partition(".")[0]
        if kind.__name__ in _FRAMES.get(library, ()):
            return library
    return None


def arrow_names(schema: Any) -> list[str]:
    """Those of an Arrow table's columns that have a position, unlike the index of pandas."""
    index = (schema.pandas_metadata or {}).get("index_columns", ())
    return [name for name in schema.names if name not in index]


def is_code(cell: str) -> bool:
    """Whether a float would lose part of it, as of 04461, +4930123456 or an account number."""
    return bool(_CODE.fullmatch(cell))


class Level(NamedTuple):
    """Labels for the rows or for the columns. `attrs` may hold their `long_name`."""

    values: np.ndarray
    attrs: dict[str, Any]

    def at(self, position: int) -> "Level":
        """These labels as one of the table's own columns, unlike the index of a frame."""
        return Level(self.values, self.attrs | {"position": position})


def table_layout(shape: tuple[int, int], index: list[Level], header: list[Level]) -> Layout:
    coords = {
        dim if len(levels) == 1 else f"{dim}_{number}": Coordinate((dim,), *level)
        for dim, levels in zip(TABLE_DIMS, (index, header), strict=True)
        for number, level in enumerate(levels)
    }
    return Layout(shape=shape, dims=TABLE_DIMS, coords=coords, kind="table")


def label_positions(layout: Layout) -> list[int | None]:
    """For each level of the row labels, which of the table's columns it was, if any."""
    rows = (layout.dims[0],)
    return [coord.attrs.get("position") for coord in layout.coords.values() if coord.dims == rows]


def label_names(layout: Layout, dim: str) -> list[str]:
    """The columns that a dimension's labels came from. One without a name goes by its number."""
    levels = [coord.attrs for coord in layout.coords.values() if coord.dims == (dim,)]
    names = (attrs.get("long_name", attrs.get("position")) for attrs in levels)
    return [str(name) for name in names if name is not None]


def number_positions(layout: Layout) -> list[int]:
    """Which of the table's columns each column of numbers was."""
    labels = set(label_positions(layout))
    return [i for i in range(layout.shape[1] + len(labels)) if i not in labels][: layout.shape[1]]


def kinds_as_attrs(kinds: Sequence[Kind]) -> dict[str, list[int]]:
    """What a layout's `attrs` need for `column_kinds`."""
    return {
        f"{kind}_columns": [column for column, own in enumerate(kinds) if own == kind]
        for kind in _NOTED_KINDS
        if kind in kinds
    }


def column_kinds(layout: Layout) -> tuple[Kind, ...]:
    """What each of a table's columns of numbers was in its source.

    In text and in a spreadsheet, "whole" is a column in which no number has a decimal mark.
    """
    kinds: list[Kind] = ["real"] * layout.shape[1]
    for kind in _NOTED_KINDS:
        for column in np.ravel(layout.attrs.get(f"{kind}_columns", [])):
            kinds[column] = kind
    return tuple(kinds)


def label_gaps(coordinate: Coordinate) -> np.ndarray:
    """Which of a column's labels were missing. Its `gap_words` attribute has their spellings."""
    values = coordinate.values
    if values.dtype.kind not in "OUT":
        return np.asarray(values != values)
    gaps = {"", None, *coordinate.attrs.get("gap_words", ())}
    return np.fromiter((label in gaps for label in values.tolist()), bool, len(values))


@dataclass(frozen=True, kw_only=True, eq=False)
class GridTable:
    lines: np.ndarray  # where each row of the matrix starts, counted from 1
    columns: list[int]  # the cells of such a line that are numbers, counted from 0
    truths: tuple[tuple[int, str], ...] = ()  # of each column of truth values: position and a cell
    has_remarks: bool = False  # whether there are lines besides the header and the rows
    exact: Exact | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class TextTable(GridTable):
    read: Callable[[], Iterator[str]]  # the lines, which `encoding` turns into the same bytes again
    encoding: str
    delimiter: str
    decimal: str
    is_tsv: bool = False  # by its name, so that CSV is another format


@dataclass(frozen=True, kw_only=True, eq=False)
class ExcelTable(GridTable):
    open: Callable[[], IO[bytes]]
    sheet: str


@dataclass(frozen=True, kw_only=True, eq=False)
class ParquetTable:
    open: Callable[[], IO[bytes]]
    columns: list[str]  # those of numbers
    int96_unit: str | None = None

    @contextlib.contextmanager
    def opened(self) -> Iterator[Any]:
        parquet = require("pyarrow.parquet", "tables")
        with self.open() as stream:
            yield parquet.ParquetFile(stream, coerce_int96_timestamp_unit=self.int96_unit)


@dataclass(frozen=True, kw_only=True, eq=False)
class TableParts:
    """One table in several files, each with some of its rows."""

    parts: tuple[TextTable, ...] | tuple[ParquetTable, ...]
    names: tuple[str, ...]  # from the folder that holds them all
    keys: tuple[str, ...]  # the labels that come from those names, as year=2020/part-0.parquet
    exact: Exact | None = None


@dataclass(frozen=True, eq=False)
class FrameTable:
    frame: Any

    def partitions(self) -> Iterator[Any]:
        if frame_library(self.frame) == "dask":
            return (part.compute() for part in self.frame.partitions)
        return iter([self.frame])

    def __reduce__(self) -> tuple[Any, ...]:
        """Neither a pickled fit nor a worker needs the frame beside its matrix."""
        return type(None), ()


Table = TextTable | ExcelTable | ParquetTable | TableParts | FrameTable
