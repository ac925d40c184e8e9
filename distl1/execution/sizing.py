"""The threads, panels and blocks that keep a job's memory within a budget."""

import math
from bisect import bisect_right

from distl1.core.errors import InputError
from distl1.core.panels import SIDES, Side
from distl1.execution import partition
from distl1.execution.budget import Budget
from distl1.execution.limits import format_bytes
from distl1.execution.memory import MemoryModel
from distl1.storage.grid import Edges

_PANEL_BYTES = 2**26
_EFFICIENT_LINES = 32  # Fewer would not repay a kernel's pass over the fixed factor.
_RANGE_BYTES = 2**20  # Panels and blocks grow with the matrix, so that they meet in about this.
_TILE_ENTRIES = 2**18  # An array in memory is transposed in blocks that fit the CPU's cache.
_LEAST_BLOCK_ENTRIES = 2**21
_BLOCKS_PER_SLOT = 8
_PANELS_PER_THREAD, _PANELS_PER_WORKER_THREAD = 4, 2
_LATER_PANELS, _LATER_PANEL_ENTRIES = 256, 2**22  # at most so many, for workers that may yet join
PANEL_SHARE = 0.25  # of the spare memory, for larger panels; the cache makes better use of more
_BLOCK_SHARE = 0.5  # of a thread's memory, for reading a block
_THREAD_WORK = 2**19  # entries x (rank + 2) that pay for waking a thread
_WORKER_ENTRIES = 2**13  # entries that pay for a task


class Sizing:
    """Making one refuses a job that cannot fit. Without `workers`, the driver runs the kernels.

    A *slot* is a thread, in whichever process.
    """

    entries: dict[Side, tuple[int, ...]] | None = None  # that each panel stores, if they are sparse

    def __init__(self, memory: MemoryModel, driver: Budget, workers: Budget | None) -> None:
        self.memory, self._source, self._rank = memory, memory.source, memory.rank
        self._on_cluster = workers is not None
        self.driver, self.budget = driver, workers or driver
        self.reader = self.budget if self._source.access in ("shared", "dask") else driver
        panel_bytes = max(_PANEL_BYTES, math.isqrt(memory.matrix * _RANGE_BYTES))
        self._panel_entries = panel_bytes // memory.entry
        self._least_task = max(memory.task(side, 1) for side in SIDES)
        self.chunk_bytes = memory.reading(partition.read_unit(self._source))
        self._refuse_what_cannot_fit()

        self.threads, self._slots = self._parallelism(self._useful_slots())
        left = self.budget.room - memory.factors - self.threads * self._least_task
        self._task_allowance = self._least_task + int(PANEL_SHARE * left) // self.threads
        self.edges = {side: self._panel_edges(side) for side in SIDES}
        self.block = partition.choose_block(self._source, self._block_fits)
        self.block_bytes = memory.reading(self.block)
        self.busy_workers = min(len(self.budget.threads), self._slots)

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
        return self.threads * self.block_bytes if staged and self.reader is self.budget else 0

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

    def _refuse_what_cannot_fit(self) -> None:
        fewer = "lower the rank" if self._rank > 1 else "take a part of the matrix"
        factors = f"the factors of rank {self._rank}", fewer
        chunk = "reading one {} x {} chunk".format(*partition.read_unit(self._source))
        needs = [
            (self.driver, self.memory.on_driver, *factors),
            (self.budget, self.memory.factors + self._least_task, *factors),
            (self.reader, self.chunk_bytes, chunk, "store smaller chunks"),
        ]
        budget, arrays, what, remedy = max(needs, key=lambda need: need[1] - need[0].room)
        if arrays > budget.room:
            raise InputError(
                f"not enough memory for {what}: {budget.holder} needs to allow "
                f"{format_bytes(budget.limit_for(arrays))}, not {format_bytes(budget.limit)}; "
                f"give it more, or {remedy}"
            )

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
        if self.reader is budget:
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
            entries, room = _TILE_ENTRIES, self._task_allowance
        else:
            even_share = math.prod(self._source.shape) // (_BLOCKS_PER_SLOT * self._slots)
            entries = min(self._panel_entries, max(even_share, _LEAST_BLOCK_ENTRIES))
            room = min(self.budget.room, self.reader.room) // self.threads
        return math.prod(block) <= entries and self.memory.reading(block) <= _BLOCK_SHARE * room
