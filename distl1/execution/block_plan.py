"""The plan for passes over a long matrix: which lines a task covers, and how it reads them.

A task reads *strips* of whole chunks, and cuts them into the blocks that kernels get. Its memory is

    a strip + max(reading the next one, a kernel's work on a block) + its partial summaries
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from distl1.core.blocks import PassCosts, block_lines
from distl1.core.panels import OTHER, SIDES, Side, by_length
from distl1.execution import partition
from distl1.execution.budget import Budget
from distl1.execution.memory import MemoryModel
from distl1.execution.plan import Capacity, Need, Plan, no_room, plan_with, staged_bytes
from distl1.io.inputs.source import Source
from distl1.storage.grid import even_edges

_TASK_ENTRIES, _TASK_LINES = 2**27, 2**18  # A longer task would lose much with its worker.
_TASKS_PER_SLOT = 3
_TASK_OVERHEAD = 2**19  # entries that take as long as starting a task
_FREE_REREADING = 2**25  # Decoding so many entries again is quicker than staging.
_READ_ENTRIES = 2**21, 2**24  # of a block of the source: to read it, and to stage it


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


def make_block_plan(source: Source, rank: int, costs: PassCosts, **resources: Any) -> BlockPlan:
    """`resources` are the keywords of `plan_with`."""
    return plan_with(partial(_plan, rank, costs), source, **resources)


def _plan(rank: int, costs: PassCosts, capacity: Capacity) -> BlockPlan:
    source, workers = capacity.source, capacity.worker_count
    driver, budget, reader = capacity.driver, capacity.kernels, capacity.reader
    side = by_length(source.shape)[1]
    memory = capacity.memory_model(MemoryModel, rank, lambda *_: 0, 0)  # `costs` has these two.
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
    entries = partition.TILE_ENTRIES if memory.in_memory else _READ_ENTRIES[0]
    block = _source_block(memory, entries, budget)
    height = size if memory.in_memory else max(size // chunk, 1) * chunk
    while height > size and beside + task(height, memory.reading(block)) > budget.room:
        height = max(height // 2 // size, 1) * size
    staged = not memory.in_memory and (
        source.access != "shared"
        or beside + task(height, memory.reading(block)) > budget.room
        or partition.rereads(
            source,
            block,
            side,
            [*range(0, lines, height), *range(0, lines, task_lines)],
            _FREE_REREADING,
        )
    )
    if staged:
        block, height = _source_block(memory, _READ_ENTRIES[1], reader), size
    reading = memory.reading(block)
    each = task(height, 0 if staged else reading)
    remedy = "lower the rank" if rank > 1 else "take a part of the matrix"
    capacity.require_memory(
        Need(driver, costs.driver, "a sample of the lines", remedy),
        Need(budget, beside + each, "a block of the lines", remedy),
        reading=reading,
    )
    most = min((budget.room - beside) // each, budget.room // reading if staged else math.inf)
    threads = int(max(min(max(budget.threads), most), 1))
    sides = (side,) * staged
    if staged and (needed := staged_bytes(memory, sides)) > (free := capacity.free_disk()):
        raise no_room("staging", needed, capacity.scratch, free)
    staging = threads * reading if staged and reader is budget else 0
    peak = budget.resident + max(beside + threads * each, staging)
    staging_threads = capacity.staging_threads(reading)
    on_driver = max(costs.driver, reading * (staging_threads if reader is driver else 1))
    return BlockPlan(
        **capacity.plan_fields(memory, sides, max(threads * each, staging)),
        threads=threads,
        factors=0,
        cache=0,
        peak=peak,
        driver_peak=driver.resident + on_driver if workers else peak,
        cached_share=0.0,
        edges={side: even_edges(lines, height)},
        block=block,
        staging_threads=1 if source.access == "driver" else staging_threads,
        read_per_sweep=0 if memory.in_memory else memory.matrix,
        sent_per_sweep=workers and 8 * length * ((rank + 1) * workers + math.comb(rank + 3, 2)),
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
