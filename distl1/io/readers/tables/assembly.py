"""From a table's numbers and labels, whatever its format, to the matrix with its layout."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from distl1.core.errors import InputError, warn
from distl1.core.geometry import Kind
from distl1.core.options import ReadOptions
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.sparse_matrix import SparseMatrix
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.inputs.tables import Exact, Level, TableParts, kinds_as_attrs, table_layout
from distl1.io.readers.input_file import InputFile
from distl1.io.readers.lazy_arrays import RawArray, transposed
from distl1.io.readers.tables.labels import find_columns, level_of

BYTES_IN_MEMORY = 2**25
_ROWS_JUDGED = 100_000


class Collector:
    """Gathers the rows of a file in memory or, once they are many, in a temporary file."""

    def __init__(self, location: str) -> None:
        self.location, self.rows = location, 0
        self._blocks: list[np.ndarray] = []
        self._spill: InputFile | None = None

    def append(self, block: np.ndarray) -> None:
        self._blocks.append(block)
        self.rows, self._width, self._dtype = self.rows + len(block), block.shape[1], block.dtype
        if self.rows * self._width * block.itemsize > BYTES_IN_MEMORY:
            self._spill = self._spill or InputFile.scratch(self.location)
            with Path(self._spill.path).open("ab") as stream:
                stream.writelines(block.data for block in self._blocks)
            self._blocks = []

    def stored(self, width: int) -> StoredArray:
        """The first `width` columns."""
        shape, places = (self.rows, width), (self.location,)
        if self._spill is None:
            array = np.concatenate(self._blocks)[:, :width]
            return StoredArray(array=array, layout=Layout(shape), locations=places)
        spilled = RawArray(self._spill.open, 0, (self.rows, self._width), self._dtype)
        spilled.shape = shape
        return self._spill.stored_array(spilled)


def column_groups(count: int, rows: int) -> list[slice]:
    """Runs of columns that are read together."""
    step = max(1, BYTES_IN_MEMORY // (8 * rows))
    return [slice(start, start + step) for start in range(0, count, step)]


def side_by_side(columns: Iterable[np.ndarray], location: str | None = None) -> StoredArray:
    """Columns that have a `location` are read as float64, and may not fit in memory."""
    if location is None:
        held = list(columns)
        matrix = np.array(held, np.result_type(*{column.dtype for column in held})).T
        return StoredArray(array=matrix, layout=Layout(matrix.shape))
    numbers, rows = Collector(location), 0
    for column in columns:
        numbers.append(column.astype(float)[None])
        rows = len(column)
    stored = numbers.stored(rows)
    if stored.access != "memory":
        return transposed(stored)
    return replace(stored, array=stored.array.T, layout=Layout(stored.array.T.shape))


def check_same_columns(part: str, names: Sequence[str], first: Sequence[str]) -> None:
    if list(names) != list(first):
        odd = [name for name in (*names, *first) if (name in names) != (name in first)]
        how = f"only one of them has {odd[0]!r}" if odd else "they differ in order or in number"
        raise InputError(f"{part} has other columns than the first of the files: {how}")


def with_parts(
    stored: StoredArray, parts: Mapping[str, Any], lengths: list[int], exact: Exact | None = None
) -> StoredArray:
    """Note the files of a table, by their names. A single file has the name "".

    Folders such as year=2020 label their rows. So do the files' names, if nothing else tells rows
    of the same date apart, as with a file for each station.
    """
    if "" in parts:
        return replace(stored, table=parts[""])
    layout, sides = stored.layout, dict[str, list[Level]](row=[], column=[])
    for coord in layout.coords.values():
        sides[coord.dims[0]].append(Level(coord.values, coord.attrs))
    index, folders = sides["row"], [name.split("/")[:-1] for name in parts]
    pairs = [dict(unquote(f).split("=", 1) for f in own if "=" in f) for own in folders]
    taken = [level.attrs.get("long_name") for level in index] + (layout.line_labels("column") or [])
    keys = {key: [own.get(key, "") for own in pairs] for key in pairs[0] if key not in taken}
    if not keys and "file" not in taken and any(level.values.dtype.kind == "M" for level in index):
        rows = list(zip(*(level.values.tolist() for level in index), strict=True))
        by_file = set(zip(np.repeat(range(len(parts)), lengths).tolist(), rows, strict=True))
        if len(set(rows)) < 0.75 * len(by_file):
            keys["file"] = list(parts)
    for key, labels in reversed(keys.items()):
        level = level_of(labels, key)
        index.insert(0, Level(level.values.repeat(lengths), level.attrs))
    if keys:
        layout = replace(
            table_layout(stored.array.shape, index, sides["column"]), attrs=layout.attrs
        )
    table = TableParts(
        parts=tuple(parts.values()), names=tuple(parts), keys=tuple(keys), exact=exact
    )
    return replace(stored, layout=layout, table=table)


def wide_table(
    numbers: StoredArray, index: list[Level], header: list[Level], kinds: Sequence[Kind]
) -> StoredArray:
    _warn_if_long(numbers.array, index, header)
    layout = table_layout(numbers.array.shape, index, header) if index or header else numbers.layout
    return replace(numbers, layout=replace(layout, attrs=kinds_as_attrs(kinds)))


def long_columns(names: list[Any], options: ReadOptions) -> list[int]:
    """The positions of the columns that give each entry's row, column and value."""
    columns = find_columns(options.long or (), names)
    if len(set(columns)) < 3:
        raise InputError(f"long needs three different columns, not {options.long}")
    return columns


def long_table(
    numbers: StoredArray, keys: list[Level], name: Any, options: ReadOptions
) -> StoredArray:
    """A table with a line for each entry. The matrix has its labels in rising order."""
    values = numbers.read(slice(0, numbers.array.shape[0]), slice(0, 1))[:, 0]
    (index, rows), (header, columns) = map(_numbered, keys, ("row", "column"))
    shape = len(index.values), len(header.values)
    matrix = SparseMatrix.from_entries(
        shape, rows, columns, values, options.absent or "missing", options.missing_numbers
    )
    layout = table_layout(shape, [index], [header])
    layout = replace(layout, name=str(name) or None, attrs={"pivoted": "true"})
    return StoredArray(array=matrix, layout=layout, locations=numbers.locations)


def _numbered(key: Level, side: str) -> tuple[Level, np.ndarray]:
    """The distinct labels, and each line's place among them."""
    values = key.values
    if (blank := values == "" if values.dtype == object else values != values).any():
        raise InputError(f"entry {blank.argmax() + 1} of the long table does not name its {side}")
    attrs = {name: value for name, value in key.attrs.items() if name != "position"}
    if values.dtype != object:
        distinct, places = np.unique(values, return_inverse=True)
        return Level(distinct, attrs), places
    order = {label: place for place, label in enumerate(sorted(set(values), key=str))}
    places = np.fromiter(map(order.__getitem__, values), np.intp, len(values))
    return Level(np.fromiter(order, object, len(order)), attrs), places


def _warn_if_long(numbers: Any, index: list[Level], header: list[Level]) -> None:
    """Two columns that each repeat, but not as a pair, beside a value or two."""
    count, width = min(numbers.shape[0], _ROWS_JUDGED), numbers.shape[1]
    levels = [level for level in index if len(set(level.values[:count].tolist())) < count][:2]
    unlabelled = 2 - len(levels)  # Keys that were read as data need more evidence.
    if not 1 <= width - unlabelled <= 2:
        return
    data = numbers[slice(0, count), slice(0, width)].T[:unlabelled]
    keys = [key[:count].tolist() for key in (*(level.values for level in levels), *data)]
    distinct = [len(set(key)) for key in keys]
    if min(distinct) < 2 or (unlabelled and (2 * max(distinct) > count or (data % 1).any())):
        return
    if len(set(zip(*keys, strict=True))) >= 0.99 * count:
        names = [level.attrs.get("long_name") for level in levels]
        names += header[-1].values[: unlabelled + 1].tolist() if header else [None]
        example = tuple(map(str, names)) if all(names) else (0, 1, 2)
        warn(
            "this looks like a long table, with a line for each entry of a matrix: if it is, name "
            f"the columns of the row, the column and the value, as in `long={example}`"
        )
