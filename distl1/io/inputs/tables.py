"""The layout of a table, and where its numbers are in the file that it came from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import numpy as np

from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import Layout

TABLE_DIMS = ("row", "column")
SPACES = " "  # as a delimiter: any run of spaces and tabs
QUOTED = r'"(?:[^"]++|"")*+"'


def frame_library(data: Any) -> str | None:
    """Which library's frame this is, if any. Neither is imported to find out."""
    for kind in type(data).__mro__:
        library = kind.__module__.partition(".")[0]
        if library in ("pandas", "polars") and kind.__name__ in ("DataFrame", "LazyFrame"):
            return library
    return None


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


@dataclass(frozen=True, kw_only=True, eq=False)
class TextTable:
    read: Callable[[], Iterator[str]]  # the lines, which `encoding` turns into the same bytes again
    encoding: str
    delimiter: str
    decimal: str
    lines: np.ndarray  # where each row of the matrix starts, counted from 1
    columns: list[int]  # the cells of such a line that are numbers, counted from 0


@dataclass(frozen=True, kw_only=True, eq=False)
class ExcelTable:
    open: Callable[[], IO[bytes]]
    sheet: str
    lines: np.ndarray
    columns: list[int]


@dataclass(frozen=True, kw_only=True, eq=False)
class ParquetTable:
    open: Callable[[], IO[bytes]]
    columns: list[str]
