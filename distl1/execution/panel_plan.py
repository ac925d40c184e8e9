"""The plan for a job on row and column panels: the threads, panels, cache and staging that fit."""

import math
from bisect import bisect_right
from collections.abc import Callable
from typing import Any

import numpy as np

from distl1.core.panels import SIDES, Side
from distl1.core.sparse_lines import edges_by_size
from distl1.execution import partition
from distl1.execution.memory import MemoryModel, SparseMemory
from distl1.execution.plan import Capacity, Need, Plan, no_room, plan_with, staged_bytes
from distl1.io.inputs.source import Source
from distl1.storage.grid import Edges

_PANEL_BYTES = 2**26
_EFFICIENT_LINES = 32  # Fewer would not repay a kernel's pass over the fixed factor.
_RANGE_BYTES = 2**20  # Panels and blocks grow with the matrix, so that they meet in about this.
_LEAST_BLOCK_ENTRIES = 2**21
_BLOCKS_PER_SLOT = 8
_PANELS_PER_THREAD, _PANELS_PER_WORKER_THREAD = 4, 2
_LATER_PANELS, _LATER_PANEL_ENTRIES = 256, 2**22  # at most so many, for workers that may yet join
_PANEL_SHARE = 0.25  # of the spare memory, for larger panels; the cache makes better use of more
_BLOCK_SHARE = 0.5  # of a thread's memory, for reading a block
_THREAD_WORK = 2**19  # entries x (rank + 2) that pay for waking a thread
_WORKER_ENTRIES = 2**13  # entries that pay for a task
_SPARSE_PANEL_BYTES = 2**27  # with its temporaries
_SPARSE_THREAD_WORK, _SPARSE_WORKER_ENTRIES = 2**18, 2**11  # as the two above, of stored entries
_SPARSE_PANELS_PER_SLOT = 4
_SPARE_DISK_SHARE = 0.9
_FREE_REREADING = 2**24  # Decoding so many entries again is quicker than staging.


def make_plan(
    source: Source,
    rank: int,
    *,
    task_bytes: Callable[..., Any],
    driver_bytes: Callable[[tuple[int, int], int], int],
    sparse: bool = False,
    **resources: Any,
) -> Plan:
    """`resources` are the keywords of `plan_with`.

    `sparse` asks for the sparse panels of a sparse source, and `task_bytes` must be for those.
    """
    kind, on_driver = SparseMemory if sparse else MemoryModel, driver_bytes(source.shape, rank)

    def planner(capacity: Capacity) -> Plan:
        return _plan(capacity, capacity.memory_model(kind, rank, task_bytes, on_driver))

    return plan_with(planner, source, **resources)


def _plan(capacity: Capacity, memory: MemoryModel) -> Plan:
    sizes = (SparseSizing if isinstance(memory, SparseMemory) else Sizing)(memory, capacity)
    free = math.inf if memory.in_memory else capacity.free_disk()
    staged = _sides_to_stage(sizes, free, capacity.is_shared)
    if staged_bytes(memory, staged) > free:
        if sizes.threads == 1:
            raise no_room("staging", staged_bytes(memory, staged), capacity.scratch, free)
        # Fewer threads have larger panels, which the source may serve as it is.
        return _plan(capacity.with_threads(sizes.threads // 2), memory)

    driver, cache, peak = capacity.driver, sizes.cache(staged), sizes.peak(staged)
    share = min(cache / sizes.panels_per_process, 1)
    if memory.source.access == "driver":
        stagers = 1
    else:
        stagers = capacity.staging_threads(sizes.block_bytes) if memory.workers else sizes.threads
    # Where workers read the source, the driver reads one chunk, to compare it with theirs.
    reading = stagers * sizes.block_bytes if capacity.reader is driver else sizes.chunk_bytes
    return Plan(
        **capacity.plan_fields(memory, staged, max(sizes.uncached(staged), sizes.staging(staged))),
        threads=sizes.threads,
        factors=memory.factors,
        cache=cache,
        peak=peak,
        driver_peak=driver.resident + max(memory.on_driver, reading) if memory.workers else peak,
        cached_share=share,
        edges=sizes.edges,
        block=sizes.block,
        staging_threads=stagers,
        read_per_sweep=0 if memory.in_memory else int(len(SIDES) * memory.matrix * (1 - share)),
        sent_per_sweep=memory.sent_per_sweep(sizes.busy_workers),
        entries=sizes.entries,
    )


def _sides_to_stage(sizes: "Sizing", free: float, scratch_is_shared: bool) -> tuple[Side, ...]:
    source = sizes.memory.source
    if source.access != "shared":
        return () if sizes.memory.in_memory else SIDES
    if sizes.entries:  # Such a store holds both sides already.
        return ()
    allowance = _FREE_REREADING if sizes.cache(()) >= sizes.panels_per_process else 0
    needed = tuple(
        side
        for side in SIDES
        if sizes.working(side, staged=False) > sizes.budget.room
        or partition.rereads(source, sizes.block, side, sizes.edges[side], allowance)
    )
    # Streaming from the source decodes at every step, so a raw copy pays if there is room for it.
    streams = sizes.cache(needed) < sizes.panels_per_process
    roomy = len(SIDES) * sizes.memory.matrix < _SPARE_DISK_SHARE * free
    return SIDES if streams and roomy and (needed or scratch_is_shared) else needed


class Sizing:
    """The threads, panels and blocks of a dense matrix. Making one refuses a job that cannot fit.

    A *slot* is a thread, in whichever process.
    """

    entries: dict[Side, tuple[int, ...]] | None = None  # that each panel stores, if they are sparse

    def __init__(self, memory: MemoryModel, capacity: Capacity) -> None:
        self.memory, self._source, self._rank = memory, memory.source, memory.rank
        self.budget, self._reader = capacity.kernels, capacity.reader
        self._on_cluster = capacity.workers is not None
        self._least_task, self.chunk_bytes = memory.least_task, memory.chunk
        remedy = "lower the rank" if self._rank > 1 else "take a part of the matrix"
        factors = f"the factors of rank {self._rank}", remedy
        capacity.require_memory(
            Need(capacity.driver, memory.on_driver, *factors),
            Need(self.budget, memory.factors + self._least_task, *factors),
            reading=self.chunk_bytes,
        )
        self.threads, self._slots = self._parallelism(self._useful_slots())
        self.busy_workers = min(len(self.budget.threads), self._slots)
        self._cut(spare=self.budget.room - memory.factors - self.threads * self._least_task)

    def _cut(self, spare: int) -> None:
        """Choose the panels and the block. `spare` is what panels of one line would leave."""
        panel_bytes = max(_PANEL_BYTES, math.isqrt(self.memory.matrix * _RANGE_BYTES))
        self._panel_entries = panel_bytes // self.memory.entry
        self._task_allowance = self._least_task + int(_PANEL_SHARE * spare) // self.threads
        self.edges = {side: self._panel_edges(side) for side in SIDES}
        self.block = partition.choose_block(self._source, self._block_fits)
        self.block_bytes = self.memory.reading(self.block)

    def working(self, side: Side, staged: bool) -> int:
        """A process's arrays during a step over this side, without its cache."""
        lines, reading = partition.longest(self.edges[side]), 0 if staged else self.block_bytes
        return self.memory.factors + self.threads * self.memory.task(side, lines, reading)

    def uncached(self, staged: tuple[Side, ...]) -> int:
        return max(self.working(side, side in staged) for side in SIDES)

    def cache(self, staged: tuple[Side, ...]) -> int:
        return max(self.budget.room_with_cache - self.uncached(staged) - self.memory.spillable, 0)

    def staging(self, staged: tuple[Side, ...]) -> int:
        """The arrays of a process that runs kernels, while it stages."""
        return self.threads * self.block_bytes if staged and self._reader is self.budget else 0

    def peak(self, staged: tuple[Side, ...]) -> int:
        cached = min(self.cache(staged), self.panels_per_process)
        stepping = min(self.uncached(staged) + self.memory.spillable + cached, self.budget.room)
        return self.budget.resident + max(stepping, self.uncached(staged), self.staging(staged))

    @property
    def panels_per_process(self) -> int:
        """The bytes of all panels, of both sides, that fall to one process."""
        memory = self.memory
        extra_panel = max(memory.panel(side, partition.longest(self.edges[side])) for side in SIDES)
        return len(SIDES) * min(memory.matrix // self.busy_workers + extra_panel, memory.matrix)

    def _useful_slots(self) -> int:
        entries = math.prod(self._source.shape)
        if self._on_cluster:
            return -(-entries // _WORKER_ENTRIES)
        return max(entries * (self._rank + 2) // _THREAD_WORK, 1)

    def _parallelism(self, useful: int) -> tuple[int, int]:
        """The threads that fit into one process, and those worth using in all."""
        budget = self.budget
        threads = min(
            max(budget.threads), (budget.room - self.memory.factors) // self._least_task, useful
        )
        if self._reader is budget:
            threads = min(threads, budget.room // self.chunk_bytes)
        return threads, min(sum(min(each, threads) for each in budget.threads), useful)

    def _panel_edges(self, side: Side) -> Edges:
        lines, length = self.memory.extent(side)
        per_thread = (self.budget.room_with_cache - self.memory.factors) // self.threads
        allowance = max(
            self._task_allowance, min(self.memory.task(side, _EFFICIENT_LINES), per_thread)
        )
        largest = min(self._panel_entries // length, max(lines, 2 * _EFFICIENT_LINES))
        sizes = range(1, max(largest, _EFFICIENT_LINES) + 1)
        most = bisect_right(sizes, allowance, key=lambda size: self.memory.task(side, size))
        # Several for each slot, so that an idle thread or a new worker finds some to take over.
        shared = self._slots > 1 or (self._on_cluster and lines * length > _WORKER_ENTRIES)
        wanted = _PANELS_PER_WORKER_THREAD if self._on_cluster else _PANELS_PER_THREAD
        each = min(max(lines // (self._slots * _EFFICIENT_LINES), 1), wanted)
        chunk = self._source.chunks[SIDES.index(side)]
        if most < 2 * _EFFICIENT_LINES and not 1 < chunk <= most:
            most = min(most, _EFFICIENT_LINES)  # Kernels take so many lines in one pass.
        count = self._slots * (each if shared else 1)
        if self._on_cluster:
            worthwhile = min(lines * length // _LATER_PANEL_ENTRIES, lines // _EFFICIENT_LINES)
            count = max(count, min(worthwhile, _LATER_PANELS))
        return partition.panel_edges(lines, most, chunk, self._slots, count)

    def _block_fits(self, block: partition.Shape) -> bool:
        if self.memory.in_memory:
            entries, room = partition.TILE_ENTRIES, self._task_allowance
        else:
            even_share = math.prod(self._source.shape) // (_BLOCKS_PER_SLOT * self._slots)
            entries = min(self._panel_entries, max(even_share, _LEAST_BLOCK_ENTRIES))
            room = min(self.budget.room, self._reader.room) // self.threads
        return math.prod(block) <= entries and self.memory.reading(block) <= _BLOCK_SHARE * room


class SparseSizing(Sizing):
    """The panels of a sparse matrix, which hold about as many entries each."""

    memory: SparseMemory
    entries: dict[Side, tuple[int, ...]]

    def _useful_slots(self) -> int:
        if self._on_cluster:
            return max(self.memory.entries // _SPARSE_WORKER_ENTRIES, 1)
        return max(self.memory.entries * (self._rank + 2) // _SPARSE_THREAD_WORK, 1)

    def _cut(self, spare: int) -> None:
        memory = self.memory
        self.block, self.block_bytes = self._source.shape, self.chunk_bytes
        lines = {side: memory.line_bytes(side) for side in SIDES}
        most = min(_PANEL_SHARE * spare / self.threads, _SPARSE_PANEL_BYTES)
        several = min(self._slots * _SPARSE_PANELS_PER_SLOT, self._useful_slots())
        wanted = several if self._slots > 1 else 1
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
