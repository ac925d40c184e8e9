"""Lines that hold only their observed entries: the values of a sparse panel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

LONGEST = 2**31 - 1  # the length of a line, as places have 32 bits
_PIECE_ENTRIES = 2**18  # compressed at a time, so that they stay in the CPU's cache


@dataclass(frozen=True, kw_only=True, eq=False)
class SparseLines:
    """Compressed sparse rows, which stand for an array of lines x length with NaN in its gaps."""

    starts: np.ndarray  # int64, from 0: where each line's entries begin, and where the last's end
    places: np.ndarray  # int32: of each entry along its line, rising within the line
    data: np.ndarray
    length: int

    @classmethod
    def counted(cls, counts: np.ndarray, places: np.ndarray, data: np.ndarray, length: int) -> Self:
        starts = np.zeros(len(counts) + 1, np.int64)
        np.cumsum(counts, out=starts[1:])
        places = places.astype(np.int32, copy=False)
        return cls(starts=starts, places=places, data=data, length=length)

    @classmethod
    def of(cls, dense: np.ndarray) -> Self:
        (lines, length), parts = dense.shape, []
        step = max(_PIECE_ENTRIES // length, 1)
        for piece in (dense[at : at + step] for at in range(0, max(lines, 1), step)):
            found = np.flatnonzero(piece == piece)
            firsts = np.arange(len(piece) + 1) * length
            counts = np.diff(np.searchsorted(found, firsts))
            places = found - np.repeat(firsts[:-1], counts)
            parts.append(cls.counted(counts, places, piece.ravel()[found], length))
        return cls.stacked(parts)

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        arrays = zip(*((part.counts, part.places, part.data) for part in parts), strict=True)
        counts, places, data = map(np.concatenate, arrays)
        return cls.counted(counts, places, data, parts[0].length)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.length

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    @property
    def size(self) -> int:
        """The entries that it holds."""
        return len(self.data)

    @property
    def nbytes(self) -> int:
        return self.starts.nbytes + self.places.nbytes + self.data.nbytes

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def lines(self) -> np.ndarray:
        """The line of each entry."""
        return np.repeat(np.arange(len(self)), self.counts)

    @property
    def T(self) -> Self:
        # Sorting each place with its entry's number is several times as fast as a stable argsort.
        bits = self.size.bit_length()
        order = self.places.astype(np.int64) << bits
        order |= np.arange(self.size)
        order.sort()
        order &= (1 << bits) - 1
        counts = np.bincount(self.places, minlength=self.length)
        lines = np.repeat(np.arange(len(self), dtype=np.int32), self.counts)
        return self.counted(counts, lines[order], self.data[order], len(self))

    def __getitem__(self, lines: slice | np.ndarray) -> Self:
        """A run of lines, which is not copied, or the lines with these indices."""
        entries: slice | np.ndarray
        if isinstance(lines, slice):
            first, stop, _ = lines.indices(len(self))
            starts = self.starts[first : stop + 1]
            counts, entries = np.diff(starts), slice(starts[0], starts[-1])
        else:
            counts = self.starts[lines + 1] - self.starts[lines]
            entries = np.repeat(self.starts[lines] - (np.cumsum(counts) - counts), counts)
            entries += np.arange(len(entries))
        return self.counted(counts, self.places[entries], self.data[entries], self.length)

    def with_data(self, data: np.ndarray) -> Self:
        return replace(self, data=data)

    def where(self, keep: np.ndarray) -> Self:
        """With only the entries that are flagged."""
        starts = np.searchsorted(np.flatnonzero(keep), self.starts)
        return replace(self, starts=starts, places=self.places[keep], data=self.data[keep])

    def at(self, lines: np.ndarray, places: np.ndarray, absent: float) -> np.ndarray:
        """The values at these pairs of indices, which are broadcast against each other."""
        keys = self.lines * self.length + self.places
        wanted = lines * np.int64(self.length) + places
        if not self.size:
            return np.full(wanted.shape, absent, self.dtype)
        found = np.searchsorted(keys, wanted).clip(max=self.size - 1)
        return np.where(keys[found] == wanted, self.data[found], absent)

    def fitted(self, own: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """own.T @ fixed at its entries."""
        total, counts = np.zeros(self.size), self.counts
        for coefficients, component in zip(own, fixed, strict=True):
            total += np.repeat(coefficients, counts) * component[self.places]
        return total

    def dense(self, places: slice = slice(None), absent: float = np.nan) -> np.ndarray:
        """The lines, or this stretch of them, as an array."""
        first, stop, _ = places.indices(self.length)
        inside = (self.places >= first) & (self.places < stop)
        block = np.full((len(self), stop - first), absent, self.dtype)
        block[self.lines[inside], self.places[inside] - first] = self.data[inside]
        return block

    def padded(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Groups of lines, each with their entries as the rows of an array that is padded with NaN.

        A row's width depends on its own line alone, and is less than twice that line's count.
        """
        widths = 2 ** np.ceil(np.log2(np.maximum(self.counts, 1))).astype(np.int64)
        for width in np.unique(widths):
            group = self[lines := np.flatnonzero(widths == width)]
            block = np.full((len(lines), width), np.nan, self.dtype)
            block[np.arange(width) < group.counts[:, None]] = group.data
            yield lines, block


def compressed(
    values: np.ndarray, weights: np.ndarray | None
) -> tuple[SparseLines, SparseLines | None]:
    lines = SparseLines.of(values)
    return lines, None if weights is None else lines.with_data(weights[lines.lines, lines.places])


def observed(values: np.ndarray | SparseLines) -> np.ndarray:
    """The values that are not missing, line after line."""
    return values.data if isinstance(values, SparseLines) else values[~np.isnan(values)]


def edges_by_size(sizes: np.ndarray, most: float) -> list[int]:
    """Cut lines of these sizes into runs of at most `most`. A larger line is a run of its own."""
    ends, edges = np.cumsum(sizes), [0]
    while (first := edges[-1]) < len(sizes):
        stop = np.searchsorted(ends, ends[first] - sizes[first] + most, side="right")
        edges.append(max(int(stop), first + 1))
    return edges
