"""The memory that a job takes, term by term. `panel_plan` chooses the panels that make it fit.

A process that runs kernels peaks at

    resident + max(factors + threads * task + cache, threads * reading)

where the second half is staging, and `task` is a panel and the largest of three temporaries: the
kernel's, those of loading the panel from the scratch copy, and those of reading a block.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from distl1.core.panels import SIDES, Side
from distl1.execution.partition import Shape, read_unit
from distl1.io.inputs.source import Source
from distl1.storage.imported import SPARSE_ENTRIES_PER_CHUNK
from distl1.storage.staging import PIECE_BYTES, UPLOAD_BYTES

_FACTOR_ENTRY_BYTES = 8
_UNJOINED_COPIES = 1  # of a factor: the kernels' outputs, until they are joined
_SENT_COPIES = 2  # of a factor, on a cluster's driver: on its way out, and on its way back
_FIXED_COPIES = 2  # of the fixed factor, on a worker: as it arrives, and aligned
_OWN_COPIES = 2  # of a worker's lines of the other factor: as they come, and as they leave
_CODEC_COPIES = 3.5  # of a stored block: compressed and decoded chunks, and the block itself
_FLAG_BYTES = 3  # for each entry while decoding: gap, masked and infinite
_MASK_COPIES = 2  # of a mask's block or chunks: as stored and as decoded
_CHUNKS_AT_ONCE = 10  # Zarr's default concurrency
_UPLOAD_COPIES = 3  # of the part that is on its way to an object store
_PLACE_BYTES, _START_BYTES = 4, 8  # of a sparse entry's index, and of a sparse line's offset
_READING_BYTES = 64  # for each sparse entry: as stored, its indices, its weight, and decoded


@dataclass(frozen=True)
class MemoryModel:
    """All sizes are in bytes. `kernel_bytes` and `method_bytes` come from the method."""

    source: Source
    rank: int
    workers: int  # 0 if the driver runs the kernels
    remote_scratch: bool
    kernel_bytes: Callable[..., Any]
    method_bytes: int

    @property
    def in_memory(self) -> bool:
        """Whether panels come straight from the user's array."""
        return self.source.access == "memory" and not self.workers

    @property
    def entry(self) -> int:
        """A value, and its weight if there may be one."""
        return self.source.dtype.itemsize * (1 + self.source.may_have_weights)

    @property
    def matrix(self) -> int:
        return math.prod(self.source.shape) * self.entry

    @property
    def on_driver(self) -> int:
        copies = _UNJOINED_COPIES + (_SENT_COPIES if self.workers else 0)
        return self.method_bytes + copies * self._factor

    @property
    def factors(self) -> int:
        """In a process that runs kernels."""
        if not self.workers:
            return self.on_driver
        return _FIXED_COPIES * self._factor

    @property
    def spillable(self) -> int:
        """A worker's share of the other factor. Dask can move it to disk, so it limits no job."""
        return _OWN_COPIES * self._factor // self.workers if self.workers else 0

    @property
    def least_task(self) -> int:
        """A task on a panel of one line."""
        return max(self.task(side, 1) for side in SIDES)

    @property
    def chunk(self) -> int:
        """Reading one chunk of the source."""
        return self.reading(read_unit(self.source))

    def extent(self, side: Side) -> Shape:
        """The number of lines, and their length."""
        d, n = self.source.shape
        return (d, n) if side == "rows" else (n, d)

    def panel(self, side: Side, lines: int) -> int:
        return lines * self.extent(side)[1] * self.entry

    def task(self, side: Side, lines: int, reading: int = 0) -> int:
        """One thread's panel and temporaries. `reading` is for a panel that is not staged."""
        count, length = self.extent(side)
        lines = min(lines, count)
        panel = self.panel(side, lines)
        if self.in_memory:
            loading = self._decoding((lines, length))
        else:
            piece = max(self.panel(side, 1), min(PIECE_BYTES, self.matrix))
            download = panel if self.remote_scratch else 0
            loading = piece + download
        return panel + max(self.kernel_bytes(lines, length, self.rank), loading, reading)

    def reading(self, block: Shape) -> int:
        """Reading a block of whole chunks from the source, and staging it."""
        uploads = self.remote_scratch and not self.in_memory
        return self._decoding(block) + (_UPLOAD_COPIES * UPLOAD_BYTES if uploads else 0)

    def sent_per_sweep(self, busy_workers: int) -> int:
        """Each factor goes whole to every worker, goes out once more in shares, and comes back."""
        both_factors = _FACTOR_ENTRY_BYTES * self.rank * sum(self.source.shape)
        return both_factors * (busy_workers + 2) if self.workers else 0

    @property
    def _factor(self) -> int:
        """The longer one, with its offset."""
        return _FACTOR_ENTRY_BYTES * (self.rank + 1) * max(self.source.shape)

    def _decoding(self, block: Shape) -> int:
        """The peak of `source.read`: in the data's codec, in the mask's, or in making values."""
        source, entries = self.source, math.prod(block)
        stored = entries * source.values.array.dtype.itemsize
        in_codec = 0 if source.values.access == "memory" else int(_CODEC_COPIES * stored)
        decoded = entries * (self.entry + _FLAG_BYTES)
        if source.mask is None:
            return max(in_codec, stored + decoded)
        itemsize, chunks = source.mask.array.dtype.itemsize, source.mask.chunks
        if chunks == source.chunks or source.mask.unit is None:
            in_flight = entries
        else:
            touched = math.prod(min(c, b) + b for b, c in zip(block, chunks, strict=True))
            in_flight = max(touched, _CHUNKS_AT_ONCE * math.prod(chunks))
        mask = entries * itemsize
        mask_chunks = min(in_flight, math.prod(source.shape)) * itemsize
        in_mask_codec = stored + mask + _MASK_COPIES * mask_chunks
        return max(in_codec, in_mask_codec, stored + decoded + _MASK_COPIES * mask)


@dataclass(frozen=True)
class SparseMemory(MemoryModel):
    """A sparse line costs what its entries cost.

    `kernel_bytes(lines, entries, longest line, rank)` must be linear in its first two arguments.
    """

    @cached_property
    def counts(self) -> dict[Side, np.ndarray]:
        return {side: self.source.values.counts(side) for side in SIDES}

    @cached_property
    def entries(self) -> int:
        return int(self.counts["rows"].sum())

    @property
    def entry(self) -> int:
        return super().entry + _PLACE_BYTES

    @property
    def matrix(self) -> int:
        return self.entries * self.entry + _START_BYTES * max(self.source.shape)

    @cached_property
    def every_task(self) -> int:
        """What does not grow with a panel. Reading decodes a whole chunk at either end."""
        longest = max(int(counts.max()) for counts in self.counts.values())
        ends = 0 if self.in_memory else self.chunk
        return self.kernel_bytes(0, 0, longest, self.rank) + ends

    @property
    def least_task(self) -> int:
        return self.every_task + max(int(self.line_bytes(side).max()) for side in SIDES)

    @property
    def chunk(self) -> int:
        return max(min(self.entries, SPARSE_ENTRIES_PER_CHUNK) * _READING_BYTES, 1)

    def line_bytes(self, side: Side) -> np.ndarray:
        """What each line adds to a task: itself, and the temporaries of a kernel or of reading."""
        counts = self.counts[side]
        kernel = self.kernel_bytes(1, counts, 0, self.rank) - self.kernel_bytes(0, 0, 0, self.rank)
        return _START_BYTES + counts * self.entry + np.maximum(kernel, counts * _READING_BYTES)
