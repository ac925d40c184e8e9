"""One array of any dimension, wherever it lives, seen as a d x n matrix of stored numbers."""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from distl1.core.errors import JobError, explained
from distl1.core.panels import SIDES, Side
from distl1.core.sparse_lines import LONGEST, SparseLines
from distl1.io.inputs.encoding import PLAIN, Encoding
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.sparse_matrix import SparseArray
from distl1.io.inputs.tables import Table

Access = Literal["memory", "shared", "driver", "dask"]


class SourceFile(NamedTuple):
    location: str
    attrs: dict[str, Any] | None = None  # global ones that the rest of its series does not share
    format: str | None = (
        None  # if the numbers can be replaced in a copy of it: see writers/copies.py
    )
    encoding: Encoding = PLAIN  # of its own numbers
    details: dict[str, Any] | None = None  # what the writer of that format needs to know


class Part(NamedTuple):
    """One of the variables that are joined along `axis`, as (x - centre) / unit or as it is."""

    stored: "StoredArray"
    axis: int
    centre: float | None = None
    unit: float = 1.0


@dataclass(frozen=True, eq=False)
class StoredArray:
    """`array` has a shape and a dtype, and gives a NumPy array for a tuple of slices."""

    array: Any
    layout: Layout
    access: Access = "memory"
    unit: tuple[int, ...] | None = None  # the box that is cheap to read; None for any
    encoding: Encoding = PLAIN
    locations: tuple[str, ...] = ()
    sample_dim: str | int | None = None  # its format's custom, if that is not the first axis
    imported: bool = False  # the array is d x n, whatever shape it stands for
    variable: str | None = None  # its path in a file of several arrays
    files: tuple[SourceFile, ...] = ()  # that hold the numbers, in order; none for a Zarr store
    table: Table | None = None  # where its cells are in its file
    store: SourceFile | None = None  # the Zarr store that holds the numbers
    siblings: tuple[str, ...] = ()  # the names of all the arrays in its file, store or dataset
    parts: tuple[Part, ...] = ()  # if it is several variables

    @property
    def flat(self) -> bool:
        """Whether the array is d x n already."""
        return self.imported or (len(self.layout.shape) == 2 and self.layout.sample_axis == 1)

    @property
    def masked(self) -> bool:
        """Whether blocks may come as masked arrays."""
        example = getattr(self.array, "_meta", self.array)  # Dask's stands for its blocks.
        return np.ma.isMaskedArray(example) or getattr(self.array, "masked", False)

    @property
    def chunks(self) -> tuple[int, int]:
        if self.unit is None:
            return 1, 1
        unit = [min(pair) for pair in zip(self.unit, self.array.shape, strict=True)]
        if self.flat:
            return unit[0], unit[1]
        columns, shape = unit.pop(self.layout.sample_axis), self.layout.sample_shape
        first = next((axis for axis, size in enumerate(unit) if size > 1), len(unit) - 1)
        return unit[first] * math.prod(shape[first + 1 :]), columns

    def with_missing(self, sentinels: tuple[float, ...]) -> "StoredArray":
        """The same, where these stored numbers stand for gaps too."""

        def extended(encoding: Encoding) -> Encoding:
            return replace(encoding, missing=(*encoding.missing, *sentinels))

        files = tuple(file._replace(encoding=extended(file.encoding)) for file in self.files)
        if getattr(self.array, "decodes", False):  # Only it still sees the stored numbers.
            return replace(self, files=files, array=self.array.with_missing(sentinels))
        return replace(self, files=files, encoding=extended(self.encoding))

    def encoded(self, encoding: Encoding) -> "StoredArray":
        """The same, where the numbers of each file stand for values in this way."""
        files = tuple(file._replace(encoding=encoding) for file in self.files)
        return replace(self, files=files, encoding=encoding)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """A block of stored numbers. The slices have both ends and are not empty."""
        place = f"rows {rows.start}-{rows.stop - 1}, columns {columns.start}-{columns.stop - 1}"
        with self._reading(place):
            if self.flat:
                return self.box((rows, columns))
            return self._flattened(rows.start, rows.stop, columns)

    @property
    def sparse(self) -> bool:
        """Whether it has `counts` and `lines`."""
        return isinstance(self.array, SparseArray) and max(self.array.shape) <= LONGEST

    def counts(self, side: Side) -> np.ndarray:
        with self._reading(f"the starts of the {side}"):
            return self.array.counts(self._axis(side))

    def lines(self, side: Side, start: int, stop: int) -> SparseLines:
        with self._reading(f"{side} {start}-{stop - 1}"):
            return self.array.lines(self._axis(side), start, stop)

    def _axis(self, side: Side) -> int:
        return SIDES.index(side) if self.flat else 1 - SIDES.index(side)

    def _reading(self, place: str) -> contextlib.AbstractContextManager[None]:
        if not self.locations:  # What a user's own array or graph raises is best left as it is.
            return contextlib.nullcontext()
        problem = f"the input is corrupt or gone at {place} of {self.locations[0]}"
        return explained(problem, JobError)

    def box(self, box: tuple[slice, ...]) -> np.ndarray:
        block = self.array[box]
        return block.compute() if self.access == "dask" else block

    def _flattened(self, start: int, stop: int, columns: slice) -> np.ndarray:
        """Read the box around a run of rows, in two halves if most of it would be waste."""
        shape, axis = self.layout.sample_shape, self.layout.sample_axis
        first, last = (list(map(int, np.unravel_index(i, shape))) for i in (start, stop - 1))
        split = next((i for i in range(len(shape)) if first[i] != last[i]), len(shape) - 1)
        slab = math.prod(shape[split + 1 :])
        if (last[split] - first[split] + 1) * slab > 2 * (stop - start):
            middle = (start // slab + 1) * slab
            halves = self._flattened(start, middle, columns), self._flattened(middle, stop, columns)
            masked = any(map(np.ma.isMaskedArray, halves))
            return np.ma.concatenate(halves) if masked else np.concatenate(halves)
        box = [slice(first[i], last[i] + 1) for i in range(split + 1)]
        box += [slice(0, size) for size in shape[split + 1 :]]
        box.insert(axis, columns)
        block = np.moveaxis(self.box(tuple(box)), axis, -1)
        return block.reshape(-1, block.shape[-1])[start % slab :][: stop - start]
