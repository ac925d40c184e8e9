"""How much of a memory limit a job may use for its arrays."""

import threading
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import psutil

from distl1.execution.limits import machine_memory, thread_count

if TYPE_CHECKING:
    from distributed import Client

RUNTIME_BYTES = 340 * 2**20  # Python with NumPy, Dask, Zarr and Numba's compiler loaded
# Dask spills at 70% of a worker's limit and pauses the worker at 80%.
CACHE_SHARE, WORKER_SHARE, MACHINE_SHARE = 0.7, 0.8, 0.9
_LEAST_CACHE_SHARE = 0.5  # of a user's limit that is too small to hold Python as well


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
    resident = max(usage.rss - getattr(usage, "shared", 0), RUNTIME_BYTES)
    spare = int(
        min(CACHE_SHARE * limit - resident, CACHE_SHARE * psutil.virtual_memory().available)
    )
    machine = Budget(
        holder="this machine",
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


def worker_budget(
    client: "Client", memory_limit: int | None, cancel: threading.Event | None
) -> Budget:
    """That of the smallest worker, once there is one."""
    from distl1.execution.connection import SchedulerConnection

    connection = SchedulerConnection(client, cancel)
    workers = connection.call(connection.wait_for_workers()).values()
    limits = [worker.memory for worker in workers if worker.memory]
    limit = min([*limits, *filter(None, [memory_limit])] or [machine_memory() // len(workers)])
    return Budget(
        holder="each worker",
        limit=limit,
        share=WORKER_SHARE,
        taken=RUNTIME_BYTES,
        resident=RUNTIME_BYTES,
        room_with_cache=int(CACHE_SHARE * limit) - RUNTIME_BYTES,
        threads=tuple(worker.threads for worker in workers),
    )
