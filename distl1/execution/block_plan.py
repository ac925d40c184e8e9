"""The plan for passes over a long matrix: which lines a task covers, and how it reads them.

A task reads *strips* of whole chunks, and cuts them into the blocks that kernels get. Its memory is

    a strip + max(reading the next one, a kernel's work on a block) + its partial summaries
"""

import contextlib
import math
import tempfile
import threading
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from distl1.core.blocks import PassCosts, block_lines
from distl1.core.errors import InputError
from distl1.core.panels import OTHER, SIDES, Side, by_length
from distl1.execution import partition
from distl1.execution.budget import Budget, process_budget, worker_budgets
from distl1.execution.limits import format_bytes, parse_memory
from distl1.execution.memory import MemoryModel
from distl1.execution.plan import SCRATCH_OVERHEAD, Plan, free_space, no_room
from distl1.io.inputs.source import Source
from distl1.storage import locations
from distl1.storage.grid import even_edges

if TYPE_CHECKING:
    from distributed import Client

_TASK_ENTRIES, _TASK_LINES = 2**27, 2**18  # A longer task would lose much with its worker.
_TASKS_PER_SLOT = 3
_TASK_OVERHEAD = 2**19  # entries that take as long as starting a task
_MOST_REREADING, _FREE_REREADING = 2, 2**25
_READ_ENTRIES = 2**21, 2**24  # of a block of the source: to read it, and to stage it
_TILE_ENTRIES = 2**18  # An array in memory is transposed in blocks that fit the CPU's cache.


@dataclass(frozen=True, kw_only=True)
class BlockPlan(Plan):
    """`edges` are those of the long side's strips."""

    side: Side
    task_lines: int  # a power of two of blocks, so that a task is one branch of the merging tree
    factor_bytes: int  # of the long factor

    def as_dict(self) -> dict[str, Any]:
        facts = super().as_dict()
        facts["panels"][OTHER[self.side]] = {"count": 0, "lines": 0}
        return facts

    def describe(self) -> str:
        kept = [line for line in super().describe().splitlines() if not line.startswith("cache")]
        tasks = -(-max(self.shape) // self.task_lines)
        passes = f"{tasks} tasks each, over {self.side} alone unless a sample of them will not do"
        return "\n".join([*kept[:3], f"{'passes:':<15}{passes}", *kept[3:]])


def make_block_plan(
    source: Source,
    rank: int,
    costs: PassCosts,
    *,
    client: "Client | None" = None,
    min_workers: int | None = None,
    memory_limit: int | str | None = None,
    scratch: locations.Location | None = None,
    keep_as: str | None = None,
    cancel: threading.Event | None = None,
) -> BlockPlan:
    limit = parse_memory(memory_limit)
    place = locations.normalise(keep_as or (tempfile.gettempdir() if scratch is None else scratch))
    driver = process_budget(None if client else limit)
    budgets = worker_budgets(client, min_workers or 1, limit, cancel) if client else [driver]
    for budget in budgets[:-1]:  # Workers that are too small are left out, if there are others.
        with contextlib.suppress(InputError):
            return _plan(source, rank, costs, driver, budget, place, keep_as is not None)
    return _plan(source, rank, costs, driver, budgets[-1], place, keep_as is not None)


def _plan(
    source: Source,
    rank: int,
    costs: PassCosts,
    driver: Budget,
    budget: Budget,
    place: str,
    is_kept: bool,
) -> BlockPlan:
    side = by_length(source.shape)[1]
    workers = 0 if budget is driver else len(budget.threads)
    memory = MemoryModel(
        source=source,
        rank=rank,
        workers=workers,
        remote_scratch=locations.is_url(place),
        kernel_bytes=lambda *_: 0,  # `costs` has these two.
        method_bytes=0,
    )
    (lines, length), size = memory.extent(side), block_lines(source.shape)
    chunk = partition.read_unit(source)[SIDES.index(side)]
    task_lines = _task_lines(lines, length, size, chunk, sum(budget.threads))
    # On threads, the driver's own arrays lie beside those of the tasks.
    beside = 0 if workers else costs.driver + memory.in_memory * 2 * costs.line * lines
    summaries = costs.summary * ((task_lines // size).bit_length() + 1)

    def task(height: int, reading: int) -> int:
        strip = memory.panel(side, min(height, task_lines)) + memory.panel(side, size)
        return strip + max(reading, costs.block) + summaries

    # Whole chunks if they fit, or else as many blocks as do.
    block = _source_block(memory, _TILE_ENTRIES if memory.in_memory else _READ_ENTRIES[0], budget)
    height = size if memory.in_memory else max(size // chunk, 1) * chunk
    while height > size and beside + task(height, memory.reading(block)) > budget.room:
        height = max(height // 2 // size, 1) * size
    staged = not memory.in_memory and (
        source.access != "shared"
        or beside + task(height, memory.reading(block)) > budget.room
        or _rereads(source, side, block, [*range(0, lines, height), *range(0, lines, task_lines)])
    )
    reader = budget if source.access in ("shared", "dask") else driver
    if staged:
        block, height = _source_block(memory, _READ_ENTRIES[1], reader), size
    reading = memory.reading(block)
    each = task(height, 0 if staged else reading)
    _require_room(driver, costs.driver, "a sample of the lines")
    _require_room(budget, beside + each, "a block of the lines")
    _require_room(reader, reading, "reading one {} x {} chunk".format(*partition.read_unit(source)))
    most = min((budget.room - beside) // each, budget.room // reading if staged else math.inf)
    threads = int(max(min(max(budget.threads), most), 1))
    scratch_bytes = round(staged * memory.matrix * SCRATCH_OVERHEAD)
    if staged and scratch_bytes > (free := free_space(place, kept=is_kept)):
        raise no_room("staging", scratch_bytes, place, free)
    staging = threads * reading if staged and reader is budget else 0
    peak = budget.resident + max(beside + threads * each, staging)
    staging_threads = max(min(*driver.threads, driver.room // reading), 1)
    on_driver = max(costs.driver, reading * (staging_threads if reader is driver else 1))
    return BlockPlan(
        shape=source.shape,
        dtype=source.dtype.name,
        rank=rank,
        workers=workers,
        threads=threads,
        memory_limit=budget.limit,
        resident=budget.resident,
        factors=0,
        cache=0,
        least_limit=min(budget.limit_for(max(threads * each, staging)), budget.limit),
        peak=peak,
        driver_peak=driver.resident + on_driver if workers else peak,
        cached_share=0.0,
        edges={side: even_edges(lines, height)},
        block=block,
        staged=(side,) * staged,
        staging_threads=1 if source.access == "driver" else staging_threads,
        scratch=place,
        scratch_bytes=scratch_bytes,
        read_per_sweep=0 if memory.in_memory else memory.matrix,
        sent_per_sweep=workers and 8 * length * ((rank + 1) * workers + math.comb(rank + 3, 2)),
        entry_bytes=memory.entry,
        side=side,
        task_lines=task_lines,
        factor_bytes=costs.line * lines,
    )


def _task_lines(lines: int, length: int, size: int, chunk: int, slots: int) -> int:
    """The quickest, if each task also decodes the chunk that it shares with its neighbour."""
    most = min(_TASK_ENTRIES // length, _TASK_LINES, lines // (_TASKS_PER_SLOT * slots))
    overhead = chunk / 2 + _TASK_OVERHEAD / length

    def duration(task: int) -> float:
        whole, rest = divmod(lines, task)
        rounds, idle = -(-whole // slots), whole % slots
        return rounds * (task + overhead) + (0 if idle or not rest else rest + overhead)

    return min((size << power for power in range(max(most // size, 1).bit_length())), key=duration)


def _source_block(memory: MemoryModel, entries: int, budget: Budget) -> partition.Shape:
    room = budget.room // (2 * max(budget.threads))
    return partition.choose_block(
        memory.source, lambda block: math.prod(block) <= entries and memory.reading(block) <= room
    )


def _rereads(source: Source, side: Side, block: partition.Shape, cuts: list[int]) -> bool:
    """Whether strips that end there would decode the source's chunks too often."""
    grid = partition.grid_of(source.shape, block)
    cost = partition.read_cost(source, partition.split_grid(grid, side, cuts))
    return cost > _MOST_REREADING * partition.read_cost(source, grid) + _FREE_REREADING


def _require_room(budget: Budget, arrays: int, what: str) -> None:
    if arrays > budget.room:
        raise InputError(
            f"not enough memory for {what}: {budget.holder} needs to allow "
            f"{format_bytes(budget.limit_for(arrays))}, not {format_bytes(budget.limit)}"
        )
