"""Decide panels, staging and cache before any work, and refuse a job that cannot fit."""

import math
import tempfile
import threading
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from distl1.errors import InputError
from distl1.execution import cuts
from distl1.execution.budget import Budget, process_budget, worker_budget
from distl1.execution.limits import format_bytes, parse_memory
from distl1.panels import LINE_GROUP, Side
from distl1.storage import locations
from distl1.storage.blocks import SIDES, Edges
from distl1.storage.source import Source
from distl1.storage.staging import UPLOAD_BYTES, stored_sizes

if TYPE_CHECKING:
    from distributed import Client

_PANEL_BYTES = 2**26
_RANGE_BYTES = 2**20  # Panels and blocks grow with the matrix, so that they meet in about this.
_TILE_ENTRIES = 2**18  # An array in memory is transposed in blocks that fit the CPU's cache.
_THREAD_WORK = 2**19  # entries x (rank + 2) that pay for waking a thread
_WORKER_ENTRIES = 2**13
_FREE_REREADING = 2**24  # Decoding so many entries again is quicker than staging.


@dataclass(frozen=True)
class Plan:
    """Sizes are in bytes. Without workers, the driver is the one process that runs kernels."""

    shape: tuple[int, int]
    dtype: str
    rank: int
    workers: int
    threads: int  # in each process that runs kernels
    memory_limit: int  # of each such process, as are the next three
    resident: int  # held besides the job's arrays
    factors: int
    cache: int  # the most that it may hold
    least_limit: int  # the smallest worker that can take part
    peak: int  # of each process that runs kernels, with `resident`
    driver_peak: int
    cached_share: float
    cuts: dict[Side, Edges]
    block: tuple[int, int]
    staged: tuple[Side, ...]
    staging_threads: int  # on the driver
    scratch: str
    scratch_bytes: int
    read_per_sweep: int
    sent_per_sweep: int

    def panel_lines(self, side: Side) -> int:
        return _longest(self.cuts[side])

    def as_dict(self) -> dict[str, Any]:
        fields = asdict(self) | {"scratch": locations.redact(self.scratch)}
        fields["panels"] = {
            side: {"count": len(edges) - 1, "lines": _longest(edges)}
            for side, edges in fields.pop("cuts").items()
        }
        return {key: list(it) if isinstance(it, tuple) else it for key, it in fields.items()}

    def describe(self) -> str:
        size = format_bytes
        threads = f"{self.threads} thread{'s' * (self.threads > 1)}"
        lines = {
            "matrix": "{} x {} {}, rank {}".format(*self.shape, self.dtype, self.rank),
            "runs on": f"{self.workers} worker{'s' * (self.workers > 1)}, {threads} each"
            if self.workers
            else f"{threads} of this process",
            "memory limit": size(self.memory_limit) + " a worker" * bool(self.workers),
            **{
                f"{side[:-1]} panels": f"{len(edges) - 1} of up to {_longest(edges)} {side}, "
                + ("staged" if side in self.staged else "read from the source")
                for side, edges in self.cuts.items()
            },
            "scratch": f"up to {size(self.scratch_bytes)} in {locations.redact(self.scratch)}"
            if self.staged
            else "none",
            "cache": f"{math.floor(100 * self.cached_share)}% of the panels stay in memory",
            "each sweep": f"reads {size(self.read_per_sweep)}, sends {size(self.sent_per_sweep)}",
            "peak memory": f"{size(self.peak)} a worker, {size(self.driver_peak)} on the driver"
            if self.workers
            else f"{size(self.peak - self.resident)}, besides the {size(self.resident)} "
            "that Python and your own arrays hold",
        }
        return "\n".join(f"{name + ':':<15}{text}" for name, text in lines.items())


def make_plan(
    source: Source,
    rank: int,
    *,
    client: "Client | None" = None,
    memory_limit: int | str | None = None,
    scratch: locations.Location | None = None,
    task_bytes: Callable[[int, int, int], int],
    driver_bytes: Callable[[tuple[int, int], int], int],
    keep_as: str | None = None,
    cancel: threading.Event | None = None,
) -> Plan:
    """`keep_as` is what `open_engine` will get: it is staged to in place of `scratch`."""
    limit, shape, entries = parse_memory(memory_limit), source.shape, math.prod(source.shape)
    place = locations.normalise(keep_as or (tempfile.gettempdir() if scratch is None else scratch))
    driver = process_budget(None if client else limit)
    budget = worker_budget(client, limit, cancel) if client else driver
    workers = len(budget.threads)
    in_memory = source.access == "memory" and not client
    entry_bytes = source.dtype.itemsize * (1 + source.may_have_weights)
    matrix_bytes = entries * entry_bytes
    target = max(_PANEL_BYTES, math.isqrt(matrix_bytes * _RANGE_BYTES)) // entry_bytes

    factor = 8 * (rank + 1) * max(shape)
    on_driver = driver_bytes(shape, rank) + (3 if client else 1) * factor
    # A worker holds the fixed factor and its share of the other, each beside its predecessor.
    held = 2 * factor + 3 * factor // workers if client else on_driver
    _require(driver, on_driver, f"the factors of rank {rank}", "lower the rank")

    def work(side: Side, lines: int, reading: int = 0) -> int:
        length = shape[1 - SIDES.index(side)]
        panel = lines * length * entry_bytes
        loading = cuts.read_bytes(source, (lines, length)) if in_memory else panel
        return panel + max(task_bytes(lines, length, rank), loading, reading)

    least = max(work(side, min(LINE_GROUP, n)) for side, n in zip(SIDES, shape, strict=True))
    _require(budget, held + least, f"the factors of rank {rank}", "lower the rank")
    unit = cuts.read_unit(source)
    buffers = 3 * UPLOAD_BYTES * (locations.is_url(place) and not in_memory)
    chunk = cuts.read_bytes(source, unit) + buffers
    reader = budget if source.access in ("shared", "dask") else driver
    _require(reader, chunk, "reading one {} x {} chunk".format(*unit), "store smaller chunks")

    worthwhile = entries // _WORKER_ENTRIES + 1 if client else entries * (rank + 2) // _THREAD_WORK
    threads = min(max(budget.threads), (budget.room - held) // least, max(worthwhile, 1))
    threads = min(threads, budget.room // chunk) if reader is budget else threads
    slots = min(sum(min(each, threads) for each in budget.threads), max(worthwhile, 1))
    allowance = least + (budget.room - held - threads * least) // (2 * threads)

    def cut(side: Side, lines: int, length: int, chunk_lines: int) -> Edges:
        sizes = range(LINE_GROUP, max(target // length, 4 * LINE_GROUP) + 1, LINE_GROUP)
        fitting = bisect_right(sizes, allowance, key=lambda size: work(side, min(size, lines)))
        # Two for each slot, so that a worker that joins finds some to take over.
        count = 2 * slots if slots > 1 or (client and worthwhile > 1) else 1
        return cuts.panel_edges(lines, sizes[fitting - 1], chunk_lines, slots, count)

    edges = {side: cut(side, shape[i], shape[1 - i], unit[i]) for i, side in enumerate(SIDES)}
    block = cuts.choose_block(
        source,
        lambda block: (
            math.prod(block) <= (_TILE_ENTRIES if in_memory else target)
            and cuts.read_bytes(source, block) <= min(budget.room, reader.room) // (2 * threads)
            and (not in_memory or cuts.read_bytes(source, block) <= allowance // 2)
        ),
    )
    reading = cuts.read_bytes(source, block) + buffers

    def working(side: Side, staged: bool) -> int:
        return held + threads * work(side, _longest(edges[side]), 0 if staged else reading)

    def spare(staged: tuple[Side, ...]) -> int:
        return max(budget.comfortable - max(working(side, side in staged) for side in SIDES), 0)

    largest = max(_longest(edges[side]) * shape[1 - i] for i, side in enumerate(SIDES))
    wanted = 2 * min(matrix_bytes // min(workers, slots) + largest * entry_bytes, matrix_bytes)
    staged: tuple[Side, ...] = () if in_memory else SIDES
    if source.access == "shared":
        staged = tuple(
            side
            for side in SIDES
            if working(side, False) > budget.room
            or _wasteful(source, block, side, edges[side], streams=spare(()) < wanted)
        )
        # Streaming decodes at every step, so a raw copy pays where there is a place for one.
        if spare(staged) < wanted and (staged or scratch is not None or not client):
            staged = SIDES if 2.2 * matrix_bytes < _free_space(place, keep_as) else staged
    scratch_bytes = int(len(staged) * matrix_bytes * 1.001)
    if staged and scratch_bytes > (free := _free_space(place, keep_as)):
        raise InputError(
            f"staging needs {format_bytes(scratch_bytes)} in {place}, which has "
            f"{format_bytes(free)} free: make room, or name another place with --scratch"
        )

    cache = spare(staged)
    share = min(cache / wanted, 1)
    staging = threads * reading * bool(staged and reader is budget)
    uncached = max(working(side, side in staged) for side in SIDES)
    peak = budget.resident + max(uncached + min(cache, wanted), staging)
    staging_threads = threads if reader is budget else min(*driver.threads, driver.room // reading)
    staging_threads = 1 if source.access == "driver" else max(staging_threads, 1)
    on_driver = max(on_driver, staging_threads * reading if reader is driver else chunk)
    return Plan(
        shape=shape,
        dtype=source.dtype.name,
        rank=rank,
        workers=workers if client else 0,
        threads=threads,
        memory_limit=budget.limit,
        resident=budget.resident,
        factors=held,
        cache=cache,
        least_limit=min(budget.limit_for(max(uncached, staging)), budget.limit),
        peak=peak,
        driver_peak=driver.resident + on_driver if client else peak,
        cached_share=share,
        cuts=edges,
        block=block,
        staged=staged,
        staging_threads=staging_threads,
        scratch=place,
        scratch_bytes=scratch_bytes,
        read_per_sweep=0 if in_memory else int(2 * matrix_bytes * (1 - share)),
        sent_per_sweep=8 * rank * sum(shape) * (min(workers, slots) + 2) if client else 0,
    )


def _longest(edges: Edges) -> int:
    return max(stop - start for start, stop in pairwise(edges))


def _require(budget: Budget, arrays: int, what: str, remedy: str) -> None:
    if arrays > budget.room:
        needed = format_bytes(budget.limit_for(arrays))
        raise InputError(
            f"not enough memory for {what}: {budget.holder} needs to allow {needed}, "
            f"not {format_bytes(budget.limit)}; give it more, or {remedy}"
        )


def _wasteful(source: Source, block: cuts.Shape, side: Side, edges: Edges, streams: bool) -> bool:
    grid = cuts.grid_of(source.shape, block)
    once = cuts.read_cost(source, grid)
    direct = cuts.read_cost(source, cuts.split_grid(grid, side, edges))
    return direct > 2 * once + (0 if streams else _FREE_REREADING)


def _free_space(place: str, keep_as: str | None) -> float:
    """What an earlier run has staged counts as free: it is taken up or replaced."""
    free = locations.free_space(place)
    if free is None:
        return math.inf
    return free + (sum(stored_sizes(place).values()) if keep_as else 0)
