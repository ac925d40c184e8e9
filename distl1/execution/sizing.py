"""The memory that a job takes, and the threads, panels and blocks that keep it within a budget."""

import math
from bisect import bisect_right
from collections.abc import Callable

from distl1.errors import InputError
from distl1.execution import partition
from distl1.execution.budget import Budget
from distl1.execution.limits import format_bytes
from distl1.inputs.source import Source
from distl1.panels import SIDES, Side
from distl1.storage.blocks import Edges
from distl1.storage.staging import PIECE_BYTES, UPLOAD_BYTES

_PANEL_BYTES = 2**26
_EFFICIENT_LINES = 32  # Fewer would not repay a kernel's pass over the fixed factor.
_RANGE_BYTES = 2**20  # Panels and blocks grow with the matrix, so that they meet in about this.
_TILE_ENTRIES = 2**18  # An array in memory is transposed in blocks that fit the CPU's cache.
_LEAST_BLOCK_ENTRIES = 2**21
_BLOCKS_PER_SLOT = 8
_THREAD_WORK = 2**19  # entries x (rank + 2) that pay for waking a thread
_WORKER_ENTRIES = 2**13  # entries that pay for a task


class Sizing:
    """Making one refuses a job that cannot fit. Without `workers`, the driver runs the kernels."""

    def __init__(
        self,
        source: Source,
        rank: int,
        driver: Budget,
        workers: Budget | None,
        remote_scratch: bool,
        task_bytes: Callable[[int, int, int], int],
        method_bytes: int,
    ) -> None:
        self._source, self._rank, self._task_bytes = source, rank, task_bytes
        self._remote_scratch, self._on_cluster = remote_scratch, workers is not None
        self.driver, self.budget = driver, workers or driver
        self.reader = self.budget if source.access in ("shared", "dask") else driver
        self.in_memory = source.access == "memory" and workers is None
        self._entry_bytes = source.dtype.itemsize * (1 + source.may_have_weights)
        self.matrix_bytes = math.prod(source.shape) * self._entry_bytes
        panel_bytes = max(_PANEL_BYTES, math.isqrt(self.matrix_bytes * _RANGE_BYTES))
        self._panel_entries = panel_bytes // self._entry_bytes

        factor = 8 * (rank + 1) * max(source.shape)
        # The engine adds outputs that are not yet joined, and on a cluster what it last sent.
        self.on_driver = method_bytes + (3 if workers else 1) * factor
        # A worker holds the fixed factor and its share of the other, each beside its predecessor.
        self.factors = (
            2 * factor + 3 * factor // len(workers.threads) if workers else self.on_driver
        )
        self._least = max(self._work(side, 1) for side in SIDES)
        self.chunk_bytes = self._reading(partition.read_unit(source))
        self._refuse_what_cannot_fit()

        self.threads, self._slots = self._parallelism()
        # A quarter of what is left goes to larger panels; the cache makes better use of the rest.
        left = self.budget.room - self.factors - self.threads * self._least
        self._allowance = self._least + left // (4 * self.threads)
        self.edges = {side: self._cut(side) for side in SIDES}
        self.block = partition.choose_block(source, self._block_fits)
        self.block_bytes = self._reading(self.block)
        self.busy_workers = min(len(self.budget.threads), self._slots)

    def working(self, side: Side, staged: bool) -> int:
        """A process's arrays during a step over this side, without its cache."""
        reading = 0 if staged else self.block_bytes
        return self.factors + self.threads * self._work(
            side, partition.longest(self.edges[side]), reading
        )

    def uncached(self, staged: tuple[Side, ...]) -> int:
        return max(self.working(side, side in staged) for side in SIDES)

    def cache(self, staged: tuple[Side, ...]) -> int:
        return max(self.budget.comfortable - self.uncached(staged), 0)

    @property
    def panel_share(self) -> int:
        """The bytes of all panels, of both sides, that fall to one process."""
        odd_one = max(
            partition.longest(self.edges[side]) * self._line_bytes(side) for side in SIDES
        )
        return 2 * min(self.matrix_bytes // self.busy_workers + odd_one, self.matrix_bytes)

    def _extent(self, side: Side) -> partition.Shape:
        """The number of lines, and their length."""
        d, n = self._source.shape
        return (d, n) if side == "rows" else (n, d)

    def _line_bytes(self, side: Side) -> int:
        return self._extent(side)[1] * self._entry_bytes

    def _work(self, side: Side, lines: int, reading: int = 0) -> int:
        """One thread's panel, with the temporaries of loading it or of the kernel."""
        count, length = self._extent(side)
        lines, line = min(lines, count), self._line_bytes(side)
        if self.in_memory:
            loading = partition.read_bytes(self._source, (lines, length))
        else:
            piece = max(line, min(PIECE_BYTES, self.matrix_bytes))
            loading = piece + lines * line * self._remote_scratch
        return lines * line + max(self._task_bytes(lines, length, self._rank), loading, reading)

    def _reading(self, block: partition.Shape) -> int:
        uploading = self._remote_scratch and not self.in_memory
        return partition.read_bytes(self._source, block) + 3 * UPLOAD_BYTES * uploading

    def _refuse_what_cannot_fit(self) -> None:
        factors = f"the factors of rank {self._rank}", "lower the rank"
        chunk = "reading one {} x {} chunk".format(*partition.read_unit(self._source))
        needs = [
            (self.driver, self.on_driver, *factors),
            (self.budget, self.factors + self._least, *factors),
            (self.reader, self.chunk_bytes, chunk, "store smaller chunks"),
        ]
        budget, arrays, what, remedy = max(needs, key=lambda need: need[1] - need[0].room)
        if arrays > budget.room:
            raise InputError(
                f"not enough memory for {what}: {budget.holder} needs to allow "
                f"{format_bytes(budget.limit_for(arrays))}, not {format_bytes(budget.limit)}; "
                f"give it more, or {remedy}"
            )

    def _parallelism(self) -> tuple[int, int]:
        """The threads that fit into one process, and those worth using in all."""
        entries, budget = math.prod(self._source.shape), self.budget
        if self._on_cluster:
            useful = -(-entries // _WORKER_ENTRIES)
        else:
            useful = max(entries * (self._rank + 2) // _THREAD_WORK, 1)
        threads = min(max(budget.threads), (budget.room - self.factors) // self._least, useful)
        if self.reader is budget:
            threads = min(threads, budget.room // self.chunk_bytes)
        return threads, min(sum(min(each, threads) for each in budget.threads), useful)

    def _cut(self, side: Side) -> Edges:
        lines, length = self._extent(side)
        comfortable = (self.budget.comfortable - self.factors) // self.threads
        allowance = max(self._allowance, min(self._work(side, _EFFICIENT_LINES), comfortable))
        sizes = range(1, max(self._panel_entries // length, _EFFICIENT_LINES) + 1)
        most = bisect_right(sizes, allowance, key=lambda size: self._work(side, size))
        # Several for each slot, so that an idle thread or a new worker finds some to take over.
        shared = self._slots > 1 or (self._on_cluster and lines * length > _WORKER_ENTRIES)
        each = min(max(lines // (self._slots * _EFFICIENT_LINES), 1), 2 if self._on_cluster else 4)
        chunk = self._source.chunks[SIDES.index(side)]
        if most < 2 * _EFFICIENT_LINES and not 1 < chunk <= most:
            most = min(most, _EFFICIENT_LINES)  # A few more would cost a second such pass.
        return partition.panel_edges(
            lines, most, chunk, self._slots, self._slots * (each if shared else 1)
        )

    def _block_fits(self, block: partition.Shape) -> bool:
        if self.in_memory:
            entries, memory = _TILE_ENTRIES, self._allowance // 2
        else:
            even_share = math.prod(self._source.shape) // (_BLOCKS_PER_SLOT * self._slots)
            entries = min(self._panel_entries, max(even_share, _LEAST_BLOCK_ENTRIES))
            memory = min(self.budget.room, self.reader.room) // (2 * self.threads)
        return math.prod(block) <= entries and self._reading(block) <= memory
