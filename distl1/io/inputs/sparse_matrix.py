"""Matrices that hold only their stored entries. They give sparse lines, and dense blocks."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from distl1.core.errors import InputError, warn
from distl1.core.sparse_lines import SparseLines
from distl1.io.inputs.encoding import PLAIN, Encoding


@dataclass(frozen=True, kw_only=True, eq=False)
class SparseArray(ABC):
    """Its lines are the rows on axis 0 and the columns on axis 1."""

    shape: tuple[int, int]
    absent: float = np.nan  # or 0

    @abstractmethod
    def counts(self, axis: int) -> np.ndarray:
        """The entries that each line stores."""

    @abstractmethod
    def lines(self, axis: int, start: int, stop: int) -> SparseLines: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class SparseMatrix(SparseArray):
    """A sparse matrix in memory."""

    places: np.ndarray  # row * n + column of each entry, rising
    values: np.ndarray  # floats, and NaN for an entry that is stored as missing

    @classmethod
    def from_entries(
        cls,
        shape: tuple[int, int],
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        absent: Literal["missing", "zero"],
        sentinels: Sequence[float] = (),
    ) -> Self:
        """An entry that is given several times gets the median of those that are not missing."""
        if values.dtype.kind not in "biuf":
            raise InputError(f"sparse input must hold real numbers, not {values.dtype}")
        if shape[0] * shape[1] >= 2**63:
            raise InputError(f"a matrix of {shape[0]} x {shape[1]} has more than 2^63 entries")
        gaps = Encoding(missing=tuple(sentinels)).gaps(values)
        values = PLAIN.decode(values, PLAIN.dtype(values.dtype), gaps)
        places = rows.astype(np.int64) * shape[1] + columns.astype(np.int64)
        order = np.argsort(places, kind="stable")
        places, values = places[order], values[order]
        if (places[1:] == places[:-1]).any():
            places, values = _medians(places, values)
        fill = np.nan if absent == "missing" else 0.0
        return cls(shape=shape, places=places, values=values, absent=fill)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def counts(self, axis: int) -> np.ndarray:
        return self._columns.counts if axis else np.diff(self._starts(0, self.shape[0]))

    def lines(self, axis: int, start: int, stop: int) -> SparseLines:
        if axis:
            return self._columns[start:stop]
        starts, length = self._starts(start, stop), self.shape[1]
        places, values = (each[starts[0] : starts[-1]] for each in (self.places, self.values))
        return SparseLines.counted(np.diff(starts), places % length, values, length)

    def _starts(self, start: int, stop: int) -> np.ndarray:
        return np.searchsorted(self.places, np.arange(start, stop + 1) * self.shape[1])

    @cached_property
    def _columns(self) -> SparseLines:
        return self.lines(0, 0, self.shape[0]).T

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        rows, columns = (range(size)[part] for size, part in zip(self.shape, box, strict=True))
        corners = np.arange(rows.start, rows.stop) * self.shape[1] + columns.start
        starts = np.searchsorted(self.places, corners)
        counts = np.searchsorted(self.places, corners + len(columns)) - starts
        row = np.repeat(np.arange(len(rows)), counts)
        entries = np.arange(len(row)) + (starts - (np.cumsum(counts) - counts))[row]
        block = np.full((len(rows), len(columns)), self.absent, self.dtype)
        block[row, self.places[entries] - corners[row]] = self.values[entries]
        return block


class Compressed(NamedTuple):
    """The arrays of `SparseLines`, wherever they are stored."""

    starts: Any
    places: Any
    data: Any


@dataclass(frozen=True, kw_only=True, eq=False)
class SparseStore(SparseArray):
    """A sparse matrix that is stored twice, by rows and by columns, and read as it is needed."""

    axes: tuple[Compressed, Compressed]

    @property
    def dtype(self) -> np.dtype:
        return self.axes[0].data.dtype

    def counts(self, axis: int) -> np.ndarray:
        return np.diff(self._starts(axis, 0, self.shape[axis]))

    def lines(self, axis: int, start: int, stop: int) -> SparseLines:
        starts, length = self._starts(axis, start, stop), self.shape[1 - axis]
        places, data = (each[(slice(starts[0], starts[-1]),)] for each in self.axes[axis][1:])
        # Kernels trust a place: a wrong one would lead them out of their arrays.
        if len(places) and not 0 <= places.min() <= places.max() < length:
            raise ValueError("an entry lies outside the matrix")
        return SparseLines.counted(np.diff(starts), places, data, length)

    def _starts(self, axis: int, start: int, stop: int) -> np.ndarray:
        stored = self.axes[axis]
        starts = stored.starts[(slice(start, stop + 1),)].astype(np.int64)
        size = min(stored.places.shape[0], stored.data.shape[0])
        if len(starts) <= stop - start or (np.diff(starts, prepend=0, append=size) < 0).any():
            raise ValueError("its lines do not start in order")
        return starts

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        """From the rows or the columns, whichever are the smaller share."""
        shares = [(span.stop - span.start) / n for span, n in zip(box, self.shape, strict=True)]
        axis = int(np.argmin(shares))
        lines = self.lines(axis, box[axis].start, box[axis].stop)
        block = lines.dense(box[1 - axis], self.absent)
        return block.T if axis else block


def _medians(places: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = values[np.lexsort((values, places))]  # NaN comes last in each run.
    distinct, starts, counts = np.unique(places, return_index=True, return_counts=True)
    seen = np.maximum(np.add.reduceat(~np.isnan(values), starts, dtype=np.intp), 1)
    repeated = int((counts > 1).sum())
    pairs = "1 pair occurs" if repeated == 1 else f"{repeated:,} pairs occur"
    message = f"{pairs} more than once: each such row and column gets the median of its values"
    warn(message)
    low, high = values[starts + (seen - 1) // 2], values[starts + seen // 2]
    return distinct, low / 2 + high / 2
