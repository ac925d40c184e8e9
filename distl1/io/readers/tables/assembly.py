"""From a table's numbers and labels, whatever its format, to the matrix with its layout."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from distl1.core.errors import InputError, warn
from distl1.core.options import ReadOptions
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.sparse_matrix import SparseMatrix
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.inputs.tables import Level, table_layout
from distl1.io.readers.input_file import InputFile
from distl1.io.readers.lazy_arrays import RawArray
from distl1.io.readers.tables.labels import find_columns

BYTES_IN_MEMORY = 2**25
_ROWS_JUDGED = 100_000


class Collector:
    """Gathers the rows of a file in memory or, once they are many, in a temporary file."""

    def __init__(self, file: InputFile) -> None:
        self.file, self.rows = file, 0
        self._blocks: list[np.ndarray] = []
        self._spill: InputFile | None = None

    def append(self, block: np.ndarray) -> None:
        self._blocks.append(block)
        self.rows, self._width, self._dtype = self.rows + len(block), block.shape[1], block.dtype
        if self.rows * self._width * block.itemsize > BYTES_IN_MEMORY:
            self._spill = self._spill or InputFile.scratch(self.file.location)
            with Path(self._spill.path).open("ab") as stream:
                stream.writelines(block.data for block in self._blocks)
            self._blocks = []

    def stored(self, width: int) -> StoredArray:
        """The first `width` columns."""
        shape, places = (self.rows, width), (self.file.location,)
        if self._spill is None:
            array = np.concatenate(self._blocks)[:, :width]
            return StoredArray(array=array, layout=Layout(shape), locations=places)
        spilled = RawArray(self._spill.open, 0, (self.rows, self._width), self._dtype)
        spilled.shape = shape
        return self._spill.stored_array(spilled)


def wide_table(numbers: StoredArray, index: list[Level], header: list[Level]) -> StoredArray:
    _warn_if_long(numbers.array, index, header)
    if not (index or header):
        return numbers
    return replace(numbers, layout=table_layout(numbers.array.shape, index, header))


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
        example = " ".join(map(str, names if all(names) else range(3)))
        warn(
            "this looks like a long table, with a line for each entry of a matrix: if it is, name "
            f"the columns of the row, the column and the value, as in --long {example}"
        )
