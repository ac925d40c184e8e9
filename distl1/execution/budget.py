"""How much of a memory limit a job may use for its arrays."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import psutil

from distl1.execution.limits import current_worker, machine_memory, thread_count

RUNTIME_BYTES = 340 * 2**20  # Python with NumPy, Dask, Zarr and Numba's compiler loaded
# By default Dask spills at 70% of a worker's limit and pauses the worker at 80%.
CACHE_SHARE, WORKER_SHARE, MACHINE_SHARE = 0.7, 0.8, 0.9
_LEAST_CACHE_SHARE = 0.5  # of a user's limit that is too small to hold Python as well


class Shares(NamedTuple):
    """The parts of a worker's limit that a job may fill."""

    panels: float  # with cached panels alone
    cache: float  # with everything, while it has a cache
    work: float  # with everything, at most

    @classmethod
    def below(cls, *, target: float, spill: float, pause: float, terminate: float) -> "Shares":
        """From the worker's own thresholds, each of which is False if it is turned off."""
        work = min(pause or WORKER_SHARE, terminate or 1)
        cache = min(spill or 1, work * CACHE_SHARE / WORKER_SHARE)
        return cls(panels=target or cache, cache=cache, work=work)


@dataclass(frozen=True, kw_only=True)
class Budget:
    """The memory of one process that runs kernels."""

    holder: str  # whose limit it is, for messages
    limit: int
    share: float  # of the limit, that may be used
    taken: int  # of that, before the job starts
    resident: int  # held besides the job's arrays, whether the limit counts it or not
    room_with_cache: int  # what the arrays may take if some of them are only a cache
    threads: tuple[int, ...]  # of each such process

    @property
    def room(self) -> int:
        return int(self.limit * self.share) - self.taken

    def limit_for(self, arrays: int) -> int:
        return int((arrays + self.taken) / self.share) + 2


def process_budget(memory_limit: int | None) -> Budget:
    """A user's limit bounds what the job adds to this process, which may hold much else."""
    usage, limit, threads = psutil.Process().memory_info(), machine_memory(), (thread_count(),)
    holder = "this machine"
    if (worker := current_worker()) and 0 < (worker.memory_manager.memory_limit or 0) < limit:
        holder, limit = "this worker", worker.memory_manager.memory_limit
    resident = max(usage.rss - getattr(usage, "shared", 0), RUNTIME_BYTES)
    spare = int(
        min(CACHE_SHARE * limit - resident, CACHE_SHARE * psutil.virtual_memory().available)
    )
    machine = Budget(
        holder=holder,
        limit=limit,
        share=MACHINE_SHARE,
        taken=resident,
        resident=resident,
        room_with_cache=spare,
        threads=threads,
    )
    if memory_limit is None or memory_limit > machine.room:
        return machine
    # The cache leaves room for Python itself, so that a limit of some size holds for the process.
    beside_python = int(MACHINE_SHARE * memory_limit) - RUNTIME_BYTES
    return replace(
        machine,
        holder="the memory limit",
        limit=memory_limit,
        share=1.0,
        taken=0,
        room_with_cache=min(spare, max(beside_python, int(_LEAST_CACHE_SHARE * memory_limit))),
    )
