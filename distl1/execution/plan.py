"""Decide panels, staging and cache before any work, and refuse a job that cannot fit."""

import contextlib
import math
import tempfile
import threading
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

from distl1.core.errors import InputError
from distl1.core.panels import SIDES, Side
from distl1.execution.budget import Budget, process_budget, worker_budgets
from distl1.execution.limits import format_bytes, parse_memory
from distl1.execution.memory import MemoryModel
from distl1.execution.partition import grid_of, longest, read_cost, split_grid
from distl1.execution.sizing import Sizing
from distl1.execution.sparse_sizing import SparseMemory, SparseSizing
from distl1.io.inputs.source import Source
from distl1.storage import locations
from distl1.storage.grid import Edges
from distl1.storage.staging import stored_sizes

if TYPE_CHECKING:
    from distributed import Client

SCRATCH_OVERHEAD = 1.001  # checksums
_SPARE_DISK_SHARE = 0.9
_MOST_REREADING = 2  # A side is staged if its panels would decode the source more often than this.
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
    edges: dict[Side, Edges]
    block: tuple[int, int]
    staged: tuple[Side, ...]
    staging_threads: int  # on the driver
    scratch: str
    scratch_bytes: int
    read_per_sweep: int
    sent_per_sweep: int
    entry_bytes: int  # of a panel: a value, and its weight if there may be one
    entries: dict[Side, tuple[int, ...]] | None = None  # that each panel stores, if they are sparse

    @property
    def sparse(self) -> bool:
        return self.entries is not None

    def panel_bytes(self, side: Side, index: int) -> int:
        if self.entries:
            return self.entries[side][index] * self.entry_bytes
        start, stop = self.edges[side][index : index + 2]
        return (stop - start) * self.shape[1 - SIDES.index(side)] * self.entry_bytes

    def as_dict(self) -> dict[str, Any]:
        fields = asdict(self) | {"scratch": locations.redact(self.scratch)}
        del fields["edges"], fields["entry_bytes"], fields["entries"]
        fields["panels"] = {
            side: {"count": len(edges) - 1, "lines": longest(edges)}
            for side, edges in self.edges.items()
        }
        return {key: list(it) if isinstance(it, tuple) else it for key, it in fields.items()}

    def describe(self) -> str:
        size = format_bytes
        threads = f"{self.threads} thread{'s' * (self.threads > 1)}"
        stored = f" with {sum(self.entries['rows']):,} entries" if self.entries else ""
        lines = {
            "matrix": "{} x {} {}{}, rank {}".format(*self.shape, self.dtype, stored, self.rank),
            "runs on": f"{self.workers} worker{'s' * (self.workers > 1)}, {threads} each"
            if self.workers
            else f"{threads} of this process",
            "memory limit": size(self.memory_limit) + " a worker" * bool(self.workers),
            **{
                f"{side[:-1]} panels": f"{len(edges) - 1} of up to {longest(edges)} {side}, "
                + ("staged" if side in self.staged else "read from the source")
                for side, edges in self.edges.items()
            },
            "scratch": f"up to {size(self.scratch_bytes)} in {locations.redact(self.scratch)}"
            if self.staged
            else "none",
            "cache": f"{math.floor(100 * self.cached_share)}% of the panels stay in memory",
            "each sweep": f"reads {size(self.read_per_sweep)}, sends {size(self.sent_per_sweep)}"
            " (dc: for each component)",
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
    min_workers: int | None = None,
    memory_limit: int | str | None = None,
    scratch: locations.Location | None = None,
    task_bytes: Callable[..., Any],
    driver_bytes: Callable[[tuple[int, int], int], int],
    keep_as: str | None = None,
    cancel: threading.Event | None = None,
    sparse: bool = False,
) -> Plan:
    """`keep_as` is what `open_engine` will get: it is staged to in place of `scratch`.

    `sparse` asks for the sparse panels of a sparse source, and `task_bytes` must be for those.
    """
    limit = parse_memory(memory_limit)
    place = locations.normalise(keep_as or (tempfile.gettempdir() if scratch is None else scratch))
    driver = process_budget(None if client else limit)
    memory = (SparseMemory if sparse else MemoryModel)(
        source=source,
        rank=rank,
        workers=0,
        remote_scratch=locations.is_url(place),
        kernel_bytes=task_bytes,
        method_bytes=driver_bytes(source.shape, rank),
    )
    workers = None
    if client:
        workers = _most_workers(
            memory, driver, worker_budgets(client, min_workers or 1, limit, cancel)
        )
        memory = replace(memory, workers=len(workers.threads))
    while True:
        sizes = _sizing(memory, driver, workers)
        free = math.inf if memory.in_memory else free_space(place, kept=keep_as is not None)
        staged = _sides_to_stage(source, sizes, free, has_scratch=scratch is not None or not client)
        scratch_bytes = round(len(staged) * memory.matrix * SCRATCH_OVERHEAD)
        if scratch_bytes <= free:
            break
        if sizes.threads == 1:
            raise no_room("staging", scratch_bytes, place, free)
        # Fewer threads have larger panels, which the source may serve as it is.
        fewer = replace(sizes.budget, threads=(sizes.threads // 2,) * len(sizes.budget.threads))
        driver, workers = (driver, fewer) if workers else (fewer, None)

    budget, threads = sizes.budget, sizes.threads
    cache, uncached = sizes.cache(staged), sizes.uncached(staged)
    share = min(cache / sizes.panels_per_process, 1)
    staging, peak = sizes.staging(staged), sizes.peak(staged)
    staging_threads = max(min(*driver.threads, driver.room // sizes.block_bytes), 1)
    if source.access == "driver" or not client:
        staging_threads = 1 if source.access == "driver" else threads
    # Where workers read the source, the driver reads one chunk, to compare it with theirs.
    reading = staging_threads * sizes.block_bytes if sizes.reader is driver else sizes.chunk_bytes
    return Plan(
        shape=source.shape,
        dtype=source.dtype.name,
        rank=rank,
        workers=memory.workers,
        threads=threads,
        memory_limit=budget.limit,
        resident=budget.resident,
        factors=memory.factors,
        cache=cache,
        least_limit=min(budget.limit_for(max(uncached, staging)), budget.limit),
        peak=peak,
        driver_peak=driver.resident + max(memory.on_driver, reading) if client else peak,
        cached_share=share,
        edges=sizes.edges,
        block=sizes.block,
        staged=staged,
        staging_threads=staging_threads,
        scratch=place,
        scratch_bytes=scratch_bytes,
        read_per_sweep=0 if memory.in_memory else int(len(SIDES) * memory.matrix * (1 - share)),
        sent_per_sweep=memory.sent_per_sweep(sizes.busy_workers),
        entry_bytes=memory.entry,
        entries=sizes.entries,
    )


def _sizing(memory: MemoryModel, driver: Budget, workers: Budget | None) -> Sizing:
    if isinstance(memory, SparseMemory):
        return SparseSizing(memory, driver, workers)
    return Sizing(memory, driver, workers)


def _most_workers(memory: MemoryModel, driver: Budget, budgets: list[Budget]) -> Budget:
    """Workers that are too small for the job are left out, if there are others."""
    for budget in budgets[:-1]:
        with contextlib.suppress(InputError):
            _sizing(replace(memory, workers=len(budget.threads)), driver, budget)
            return budget
    return budgets[-1]


def _sides_to_stage(
    source: Source, sizes: Sizing, free: float, has_scratch: bool
) -> tuple[Side, ...]:
    """`has_scratch`: there is one that every process can be expected to see."""
    if source.access != "shared":
        return () if sizes.memory.in_memory else SIDES
    if sizes.entries:  # Such a store holds both sides already.
        return ()
    grid, streams = grid_of(source.shape, sizes.block), sizes.cache(()) < sizes.panels_per_process
    tolerable = _MOST_REREADING * read_cost(source, grid) + (0 if streams else _FREE_REREADING)
    needed = tuple(
        side
        for side in SIDES
        if sizes.working(side, staged=False) > sizes.budget.room
        or read_cost(source, split_grid(grid, side, sizes.edges[side])) > tolerable
    )
    # Streaming from the source decodes at every step, so a raw copy pays if there is room for it.
    roomy = len(SIDES) * sizes.memory.matrix < _SPARE_DISK_SHARE * free
    return (
        SIDES
        if sizes.cache(needed) < sizes.panels_per_process and roomy and (needed or has_scratch)
        else needed
    )


def no_room(what: str, needed: int, place: str, free: float) -> InputError:
    return InputError(
        f"{what} needs {format_bytes(needed)} in {place}, which has "
        f"{format_bytes(free)} free: make room, or name another place with --scratch"
    )


def free_space(place: str, kept: bool) -> float:
    """What an earlier run has staged counts as free: it is taken up or replaced."""
    free = locations.free_space(place)
    if free is None:
        return math.inf
    return free + (sum(stored_sizes(place).values()) if kept else 0)
