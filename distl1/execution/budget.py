"""How much of a memory limit a job may use for its arrays."""

import threading
from dataclasses import dataclass
from typing import TYPE_CHECKING

import psutil

from distl1.execution.limits import machine_memory, thread_count

if TYPE_CHECKING:
    from distributed import Client

RUNTIME_BYTES = 340 * 2**20  # Python with NumPy, Dask, Zarr and Numba's compiler loaded
# Dask spills at 70% of a worker's limit and pauses the worker at 80%.
CACHE_SHARE, WORKER_SHARE, MACHINE_SHARE = 0.7, 0.8, 0.9


@dataclass(frozen=True)
class Budget:
    """The memory of one process that runs kernels."""

    holder: str  # whose limit it is, for messages
    limit: int
    share: float  # of the limit, that may be used
    taken: int  # of that, before the job starts
    resident: int  # held besides the job's arrays, whether the limit counts it or not
    comfortable: int  # what the arrays may take if that includes a cache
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
    machine = Budget("this machine", limit, MACHINE_SHARE, resident, resident, spare, threads)
    if memory_limit is None or memory_limit > machine.room:
        return machine
    # The cache leaves room for Python itself, so that a limit of some size holds for the process.
    spare = min(spare, max(int(MACHINE_SHARE * memory_limit) - RUNTIME_BYTES, memory_limit // 2))
    return Budget("the memory limit", memory_limit, 1.0, 0, resident, spare, threads)


def worker_budget(
    client: "Client", memory_limit: int | None, cancel: threading.Event | None
) -> Budget:
    """That of the smallest worker, once there is one."""
    from distl1.execution.connection import SchedulerConnection

    connection = SchedulerConnection(client, cancel)
    workers = connection.call(connection.wait_for_workers()).values()
    limits = [worker.memory for worker in workers if worker.memory]
    limit = min([*limits, *filter(None, [memory_limit])] or [machine_memory() // len(workers)])
    spare = int(CACHE_SHARE * limit) - RUNTIME_BYTES
    threads = tuple(worker.threads for worker in workers)
    return Budget("each worker", limit, WORKER_SHARE, RUNTIME_BYTES, RUNTIME_BYTES, spare, threads)
