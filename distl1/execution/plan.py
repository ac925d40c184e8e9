"""The plan of a job, and the set-up and refusals that `panel_plan` and `block_plan` share."""

import contextlib
import math
import tempfile
import threading
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

from distl1.core.errors import InputError
from distl1.core.panels import SIDES, Side
from distl1.execution.budget import Budget, process_budget
from distl1.execution.limits import format_bytes, parse_memory
from distl1.execution.memory import MemoryModel
from distl1.execution.partition import longest, read_unit
from distl1.io.inputs.source import Source
from distl1.storage import locations
from distl1.storage.grid import Edges
from distl1.storage.staging import stored_sizes

if TYPE_CHECKING:
    from distributed import Client

_SCRATCH_OVERHEAD = 1.001  # for checksums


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


class Need(NamedTuple):
    """Bytes of arrays that must fit into a budget, and the words for a refusal."""

    budget: Budget
    size: int
    what: str
    remedy: str


@dataclass(frozen=True, kw_only=True)
class Capacity:
    """The memory, threads and disk that one job may use."""

    source: Source
    driver: Budget
    workers: Budget | None  # None if the driver runs the kernels
    scratch: str
    is_kept: bool  # The scratch may hold a copy from an earlier run.
    is_shared: bool  # Every process can be expected to see the scratch.

    @property
    def kernels(self) -> Budget:
        """The budget of a process that runs kernels."""
        return self.workers or self.driver

    @property
    def reader(self) -> Budget:
        """The budget of a process that reads the source."""
        return self.kernels if self.source.access in ("shared", "dask") else self.driver

    @property
    def worker_count(self) -> int:
        return len(self.workers.threads) if self.workers else 0

    def with_threads(self, count: int) -> Self:
        """With this many threads in each process that runs kernels."""
        budget = replace(self.kernels, threads=(count,) * len(self.kernels.threads))
        return replace(self, workers=budget) if self.workers else replace(self, driver=budget)

    def memory_model(
        self, kind: type[MemoryModel], rank: int, kernel_bytes: Callable[..., Any], on_driver: int
    ) -> MemoryModel:
        return kind(
            source=self.source,
            rank=rank,
            workers=self.worker_count,
            remote_scratch=locations.is_url(self.scratch),
            kernel_bytes=kernel_bytes,
            method_bytes=on_driver,
        )

    def require_memory(self, *needs: Need, reading: int) -> None:
        """Refuse the job for its largest shortfall. `reading` is the bytes to read one chunk."""
        chunk = "reading one {} x {} chunk".format(*read_unit(self.source))
        needs += (Need(self.reader, reading, chunk, "store smaller chunks"),)
        budget, size, what, remedy = max(needs, key=lambda need: need.size - need.budget.room)
        if size > budget.room:
            raise InputError(
                f"not enough memory for {what}: {budget.holder} needs to allow "
                f"{format_bytes(budget.limit_for(size))}, not {format_bytes(budget.limit)}; "
                f"give it more, or {remedy}"
            )

    def free_disk(self) -> float:
        """What an earlier run has staged counts as free, since it is reused or replaced."""
        free = locations.free_space(self.scratch)
        if free is None:
            return math.inf
        return free + (sum(stored_sizes(self.scratch).values()) if self.is_kept else 0)

    def plan_fields(
        self, memory: MemoryModel, staged: tuple[Side, ...], working: int
    ) -> dict[str, Any]:
        """The fields that every plan derives alike. `working` is a process's peak without cache."""
        budget = self.kernels
        return {
            "shape": self.source.shape,
            "dtype": self.source.dtype.name,
            "rank": memory.rank,
            "workers": self.worker_count,
            "memory_limit": budget.limit,
            "resident": budget.resident,
            "least_limit": min(budget.limit_for(working), budget.limit),
            "staged": staged,
            "scratch": self.scratch,
            "scratch_bytes": staged_bytes(memory, staged),
            "entry_bytes": memory.entry,
        }

    def staging_threads(self, reading: int) -> int:
        """The driver's threads that can each read a block of `reading` bytes at once."""
        return max(min(*self.driver.threads, self.driver.room // reading), 1)


AnyPlan = TypeVar("AnyPlan", bound=Plan)


def plan_with(
    planner: Callable[[Capacity], AnyPlan],
    source: Source,
    *,
    client: "Client | None" = None,
    min_workers: int | None = None,
    memory_limit: int | str | None = None,
    scratch: locations.Location | None = None,
    keep_as: str | None = None,
    cancel: threading.Event | None = None,
) -> AnyPlan:
    """Measure the capacity, and plan for it. Workers that are too small are left out.

    `keep_as` is what `open_engine` will get: it is staged to in place of `scratch`.
    """
    limit = parse_memory(memory_limit)
    place = keep_as or (tempfile.gettempdir() if scratch is None else scratch)
    capacity = Capacity(
        source=source,
        driver=process_budget(None if client else limit),
        workers=None,
        scratch=locations.normalise(place),
        is_kept=keep_as is not None,
        is_shared=scratch is not None or not client,
    )
    if not client:
        return planner(capacity)
    from distl1.execution.connection import worker_budgets  # Importing `distributed` is slow.

    *smaller, largest = worker_budgets(client, min_workers or 1, limit, cancel)
    for budget in smaller:
        with contextlib.suppress(InputError):
            return planner(replace(capacity, workers=budget))
    return planner(replace(capacity, workers=largest))


def staged_bytes(memory: MemoryModel, staged: tuple[Side, ...]) -> int:
    return round(len(staged) * memory.matrix * _SCRATCH_OVERHEAD)


def no_room(what: str, needed: int, place: str, free: float) -> InputError:
    return InputError(
        f"{what} needs {format_bytes(needed)} in {place}, which has "
        f"{format_bytes(free)} free: make room, or name another place with --scratch"
    )
