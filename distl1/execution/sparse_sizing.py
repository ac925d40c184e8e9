"""Memory and panels for a sparse input, whose lines cost what their entries cost."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distl1.core.panels import SIDES, Side
from distl1.core.sparse_lines import edges_by_size
from distl1.execution.budget import Budget
from distl1.execution.memory import MemoryModel
from distl1.execution.sizing import PANEL_SHARE, Sizing
from distl1.storage.grid import Edges
from distl1.storage.imported import SPARSE_ENTRIES_PER_CHUNK

_PLACE_BYTES, _START_BYTES = 4, 8
_READING_BYTES = 64  # for each entry: as stored, its indices, its weight, and decoded
_PANEL_BYTES = 2**27  # with its temporaries
_PANELS_PER_SLOT = 4
_THREAD_WORK = 2**18  # entries x (rank + 2) that pay for waking a thread
_WORKER_ENTRIES = 2**11  # entries that pay for a task


@dataclass(frozen=True)
class SparseMemory(MemoryModel):
    """`kernel_bytes` is of the lines, their entries, the longest line and the rank, and linear."""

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
    def chunk(self) -> int:
        return min(self.entries, SPARSE_ENTRIES_PER_CHUNK) * _READING_BYTES

    def line_bytes(self, side: Side) -> np.ndarray:
        """What each line adds to a task: itself, and the temporaries of a kernel or of reading."""
        counts = self.counts[side]
        kernel = self.kernel_bytes(1, counts, 0, self.rank) - self.kernel_bytes(0, 0, 0, self.rank)
        return _START_BYTES + counts * self.entry + np.maximum(kernel, counts * _READING_BYTES)


class SparseSizing(Sizing):
    """Its panels hold about as many entries each."""

    entries: dict[Side, tuple[int, ...]]

    def __init__(self, memory: SparseMemory, driver: Budget, workers: Budget | None) -> None:
        self.memory, self._source, self._rank = memory, memory.source, memory.rank
        self.driver, self.budget = driver, workers or driver
        self.reader = self.budget if self._source.access == "shared" else driver
        self.block = self._source.shape
        self.block_bytes = self.chunk_bytes = max(memory.chunk, 1)
        lines = {side: memory.line_bytes(side) for side in SIDES}
        self._least_task = memory.every_task + max(int(each.max()) for each in lines.values())
        self._refuse_what_cannot_fit()

        work = memory.entries * (self._rank + 2) // _THREAD_WORK
        useful = max(memory.entries // _WORKER_ENTRIES if workers else work, 1)
        self.threads, self._slots = self._parallelism(useful)
        self.busy_workers = min(len(self.budget.threads), self._slots)
        left = self.budget.room - memory.factors - self.threads * self._least_task
        most = min(PANEL_SHARE * left / self.threads, _PANEL_BYTES)
        wanted = min(self._slots * _PANELS_PER_SLOT, useful) if self._slots > 1 else 1
        self.edges = {side: _even_edges(lines[side], most, wanted) for side in SIDES}
        self._tasks = {
            side: memory.every_task + int(np.add.reduceat(lines[side], edges[:-1]).max())
            for side, edges in self.edges.items()
        }
        self.entries = {
            side: tuple(np.add.reduceat(memory.counts[side], edges[:-1]).tolist())
            for side, edges in self.edges.items()
        }

    def working(self, side: Side, staged: bool) -> int:
        return self.memory.factors + self.threads * self._tasks[side]

    @property
    def panels_per_process(self) -> int:
        extra_panel = self.memory.entry * max(map(max, self.entries.values()))
        matrix = self.memory.matrix
        return len(SIDES) * min(matrix // self.busy_workers + extra_panel, matrix)


def _even_edges(sizes: np.ndarray, most: float, wanted: int) -> Edges:
    """At least about `wanted` runs of lines, alike in size, none but a single line above `most`."""
    total = int(sizes.sum())
    count = max(wanted, -(-total // max(int(most), 1)))
    return tuple(edges_by_size(sizes, min(most, total / count + sizes.max())))
