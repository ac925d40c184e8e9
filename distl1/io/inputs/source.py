"""The input of a fit: a d x n matrix and its weights, read block by block."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from distl1.core.errors import InputError
from distl1.core.panels import Side
from distl1.core.sparse_lines import SparseLines, edges_by_size
from distl1.io.inputs.encoding import PLAIN
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.stored_array import Access, StoredArray

Block = tuple[np.ndarray, np.ndarray | None]
SparseBlock = tuple[SparseLines, SparseLines | None]

_LAZY_BLOCK_ENTRIES = 2**22
_PIECE_ENTRIES = 2**18  # of a sparse input that is read from end to end


@dataclass(frozen=True, eq=False, repr=False)
class Source:
    """What `distl1.read` returns. Opening a stored one reads none of its values."""

    values: StoredArray
    mask: StoredArray | None = None
    origin: dict[str, Any] | None = None  # the arguments that open it again
    others: tuple["Source", ...] = ()  # of a fill: the groups of variables with other dimensions

    def __repr__(self) -> str:
        masked = "" if self.mask is None else " with a mask"
        return "<distl1 source: {} x {} {}{}>".format(*self.shape, self.dtype, masked)

    @property
    def layout(self) -> Layout:
        return self.values.layout

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.matrix_shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.encoding.dtype(self.values.array.dtype)

    @property
    def chunks(self) -> tuple[int, int]:
        """The rows and columns of the unit that is cheap to read. (1, 1) for memory."""
        return self.values.chunks

    @property
    def mask_chunks(self) -> tuple[int, int] | None:
        return None if self.mask is None else self.mask.chunks

    @property
    def access(self) -> Access:
        """Any thread ("memory"), any process ("shared"), only this one ("driver"), or "dask"."""
        if self.mask is None or self.mask.access == self.values.access:
            return self.values.access
        kinds = {self.values.access, self.mask.access}
        return "dask" if kinds in ({"dask", "memory"}, {"dask", "shared"}) else "driver"

    @property
    def may_have_weights(self) -> bool:
        return self.mask is not None and self.mask.array.dtype.kind != "b"

    @property
    def sparse(self) -> bool:
        """Whether it stores only its observed entries, which `read_lines` gives."""
        return self.values.sparse and bool(np.isnan(self.values.array.absent))

    @property
    def locations(self) -> tuple[str, ...]:
        """Every path or URL that it reads."""
        of_mask = () if self.mask is None else self.mask.locations
        return tuple(dict.fromkeys(self.values.locations + of_mask))

    def read(self, rows: slice, columns: slice, *, transpose: bool = False) -> Block:
        """Values, with NaN wherever missing, and weights unless all observed ones are 1.

        Both are in C order, and columns x rows with `transpose`, which saves a copy. The values
        may be the user's own memory: never write to them.
        """
        d, n = self.shape
        rows, columns = slice(*rows.indices(d)[:2]), slice(*columns.indices(n)[:2])
        shape = max(rows.stop - rows.start, 0), max(columns.stop - columns.start, 0)
        if 0 in shape:
            return np.empty(shape[::-1] if transpose else shape, self.dtype), None
        stored = self.values.read(rows, columns)
        mask = None if self.mask is None else self.mask.read(rows, columns)
        return self._decoder(stored, mask, (rows.start, columns.start), transpose)

    def read_lines(self, side: Side, start: int, stop: int) -> SparseBlock:
        """Like `read`, for whole lines of a sparse input, in time that follows their entries."""
        stored, mask = self.values.lines(side, start, stop), None

        def indices() -> tuple[np.ndarray, ...]:
            return (stored.lines + start, stored.places)[:: 1 if side == "rows" else -1]

        if not stored.size:
            return stored.with_data(np.empty(0, self.dtype)), None
        if self.mask and self.mask.sparse:
            weights = self.mask.lines(side, start, stop)
            mask = weights.at(stored.lines, stored.places, self.mask.array.absent)
        elif self.mask:
            mask = _entries_at(self.mask, *indices())
        values, given = self._decoder.decode(
            stored.data, mask, lambda flags: [int(index[flags.argmax()]) for index in indices()]
        )
        if not (seen := ~np.isnan(values)).all():
            stored, values = stored.where(seen), values[seen]
            given = None if given is None else given[seen]
        return stored.with_data(values), None if given is None else stored.with_data(given)

    def pieces(self, side: Side) -> Iterator[tuple[int, SparseBlock]]:
        """All lines of a sparse input in bounded runs, each with the index of its first."""
        for start, stop in pairwise(edges_by_size(self.values.counts(side) + 1, _PIECE_ENTRIES)):
            yield start, self.read_lines(side, start, stop)

    def lazy(self) -> tuple[Any, Any | None]:
        """The values and, if there may be any, the weights as d x n Dask arrays."""
        import dask.array as da

        stored = as_dask(self.values)
        blocks = [stored] if self.mask is None else [stored, as_dask(self.mask, stored.chunks)]
        both = da.map_blocks(
            _decode_block,
            *blocks,
            decoder=self._decoder,
            new_axis=0,
            chunks=((1 + self.may_have_weights,), *stored.chunks),
            meta=np.empty((0, 0, 0), self.dtype),
            dtype=self.dtype,
        )
        return both[0], both[1] if self.may_have_weights else None

    @property
    def _decoder(self) -> "_Decoder":
        return _Decoder(self)


class _Decoder:
    """Turns stored blocks into panels. It holds no data, so it is cheap to send to a worker."""

    def __init__(self, source: Source) -> None:
        self.dtype, self.weighted = source.dtype, source.may_have_weights
        self.encoding = source.values.encoding
        self.mask_encoding = (source.mask or source.values).encoding
        self.shape, self.sample_axis = source.layout.shape, source.layout.sample_axis

    def __call__(
        self, stored: np.ndarray, mask: np.ndarray | None, corner: tuple[int, int], transpose: bool
    ) -> Block:
        if transpose:
            stored, mask = stored.T, None if mask is None else mask.T

        def locate(flags: np.ndarray) -> list[int]:
            return (np.argwhere(flags.T if transpose else flags)[0] + corner).tolist()

        return self.decode(stored, mask, locate)

    def decode(
        self, stored: np.ndarray, mask: np.ndarray | None, locate: Callable[[np.ndarray], list[int]]
    ) -> Block:
        """`locate` gives the row and the column of the first entry that is flagged."""
        gaps, weights = self.encoding.gaps(stored), None
        if mask is not None:
            unseen = self.mask_encoding.gaps(mask)
            if self.mask_encoding != PLAIN:
                mask = self.mask_encoding.decode(mask, np.dtype(float), None)
            mask = np.ma.getdata(mask) if unseen is None else np.where(unseen, False, mask)
            gaps = mask == 0 if gaps is None else gaps | (mask == 0)
            if self.weighted and not ((mask == 1) | gaps).all():
                with np.errstate(over="ignore"):
                    weights = mask.astype(self.dtype, order="C")
            if self.weighted and not (mask.min() >= 0 and mask.max() <= np.finfo(self.dtype).max):
                bad = ~((mask >= 0) & (mask <= np.finfo(self.dtype).max))
                raise InputError(
                    f"the mask holds {mask[bad][0]} at {self._position(*locate(bad))}: "
                    "weights must be finite and not negative"
                )
            if weights is not None:
                gaps |= weights == 0  # Also those too small for float32.
        values = self.encoding.decode(stored, self.dtype, gaps)
        if (infinite := np.isinf(values)).any():
            raise InputError(
                f"the data holds an infinite value at {self._position(*locate(infinite))}"
                ": make it NaN, or mask it, if it is missing"
            )
        if weights is not None:
            np.putmask(weights, np.isnan(values), 0)
        return values, weights

    def _position(self, row: int, column: int) -> str:
        text = f"row {row}, column {column}"
        if len(self.shape) == 2 and self.sample_axis == 1:
            return text
        sample_shape = Layout(shape=self.shape, sample_axis=self.sample_axis).sample_shape
        index = list(map(int, np.unravel_index(row, sample_shape)))
        index.insert(self.sample_axis, column)
        return f"{text} (index {tuple(index)} of the input)"


def _entries_at(stored: StoredArray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Single stored numbers, from the blocks that hold any. A repeated mask is never copied."""
    shape = stored.layout.matrix_shape
    height, width = block_shape(shape, stored.chunks, _LAZY_BLOCK_ENTRIES)
    blocks = rows.astype(np.int64) // height * shape[1] + columns // width
    order = np.argsort(blocks, kind="stable")
    found = np.ma.zeros(len(rows), stored.array.dtype)
    for group in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1):
        i, j = rows[group], columns[group]
        block = stored.read(slice(i.min(), i.max() + 1), slice(j.min(), j.max() + 1))
        found[group] = block[i - i.min(), j - j.min()]
    return found


def _decode_block(
    stored: np.ndarray, mask: np.ndarray | None = None, *, decoder: _Decoder, block_info: Any = None
) -> np.ndarray:
    (row, _), (column, _) = block_info[0]["array-location"]
    values, weights = decoder(stored, mask, (row, column), False)
    if not decoder.weighted:
        return values[None]
    return np.stack([values, ~np.isnan(values) if weights is None else weights])


def as_dask(stored: StoredArray, chunks: Any = None) -> Any:
    """The stored numbers as a d x n Dask array."""
    import dask.array as da
    from dask.delayed import delayed

    if stored.access == "dask":
        matrix = stored.array if stored.flat else stored.layout.unfold(stored.array)
        # Filtering leaves empty chunks behind.
        return matrix.rechunk(chunks or tuple(tuple(filter(None, c)) for c in matrix.chunks))
    shape = stored.layout.matrix_shape
    chunks = chunks or block_shape(shape, stored.chunks, _LAZY_BLOCK_ENTRIES)
    return da.map_blocks(
        _read_block,
        delayed(stored, traverse=False),  # One copy in the graph, and no hashing of the data.
        chunks=da.core.normalize_chunks(chunks, shape),
        meta=np.empty((0, 0), stored.array.dtype),
        dtype=stored.array.dtype,
    )


def _read_block(stored: StoredArray, block_info: Any = None) -> np.ndarray:
    return stored.read(*(slice(*ends) for ends in block_info[None]["array-location"]))


def block_shape(shape: tuple[int, int], unit: tuple[int, int], entries: int) -> tuple[int, int]:
    """A block of whole units, at least one, that holds about `entries`. It grows in width first."""
    columns = min(shape[1], unit[1] * max(1, entries // (unit[0] * unit[1])))
    return min(shape[0], unit[0] * max(1, entries // (unit[0] * columns))), columns
